//! Whether an event starts a workflow, by its `on`.

mod pattern;
mod schedule;

use serde_json::Value as Json;
use towline_protocol::forge_text::SKIP_MARKS;

use self::pattern::Patterns;
pub use self::schedule::{DueSlots, Missed, Schedule};
use crate::Workflow;

/// The events that something other than a person can start.
pub(crate) const DELIVERED: &[&str] = &["push", "pull_request", "release", "repository_dispatch", "schedule"];
/// What a pull request does that brings other code, and so starts a workflow without `types`.
pub const CODE_ACTIONS: &[&str] = &["opened", "reopened", "synchronize"];

/// What the filters of `on` look at.
#[derive(Clone, Copy, Debug, Default)]
pub struct Happening<'a> {
    pub event: &'a str,
    /// It counts as each of these `types`.
    pub actions: &'a [String],
    /// What was pushed, or the branch that a pull request is for.
    pub git_ref: &'a str,
    /// `None` where they are not known, which passes any filter.
    pub changed_files: Option<&'a [String]>,
}

impl Workflow {
    pub fn listens_to(&self, event: &str) -> bool {
        self.on.get(event).is_some()
    }

    /// Whether it is worth finding out which files `event` has changed.
    pub fn filters_paths(&self, event: &str) -> bool {
        ["paths", "paths-ignore"].iter().any(|key| !self.on[event][key].is_null())
    }

    /// `None` where `happening` starts it, and else why not. An error is a fault of the workflow.
    pub fn objection(&self, happening: Happening<'_>) -> Result<Option<String>, String> {
        let Happening { event, actions, git_ref, changed_files } = happening;
        let Some(filters) = self.on.get(event) else { return Ok(Some(format!("it does not run on {event}"))) };
        let types = list(filters, "types").or_else(|| (event == "pull_request").then(|| CODE_ACTIONS.to_vec()));
        if types.is_some_and(|types| !actions.iter().any(|action| types.contains(&action.as_str()))) {
            return Ok(Some(format!("its `types` do not have {}", actions.first().map_or("this one", String::as_str))));
        }

        let (branches, tags) = (Filter::read(filters, "branches")?, Filter::read(filters, "tags")?);
        let (own, other, noun, name) = match git_ref.strip_prefix("refs/tags/") {
            Some(tag) => (tags, branches, "tag", tag),
            None => (branches, tags, "branch", git_ref.strip_prefix("refs/heads/").unwrap_or(git_ref)),
        };
        // Filters for branches alone keep all tags out, and the other way round.
        if !own.admits(name) || (own.is_empty() && !other.is_empty()) {
            return Ok(Some(format!("its filters do not match {noun} {name}")));
        }

        let paths = Filter::read(filters, "paths")?;
        let files = changed_files.filter(|_| !paths.is_empty() && noun != "tag");
        let is_untouched = files.is_some_and(|files| !files.iter().any(|file| paths.admits(file)));
        Ok(is_untouched.then(|| "its filters match none of the changed files".to_owned()))
    }

    pub fn schedules(&self) -> Vec<Schedule> {
        self.on["schedule"].as_array().into_iter().flatten().filter_map(|it| Schedule::read(it).ok()).collect()
    }
}

/// The words by which a commit's message asks not to be built.
pub fn skip_mark(message: &str) -> Option<&'static str> {
    let message = message.to_lowercase();
    let has_trailer = message.lines().any(|line| line.replace(' ', "") == "skip-checks:true");
    SKIP_MARKS.iter().copied().find(|mark| message.contains(mark)).or(has_trailer.then_some("skip-checks: true"))
}

/// A key and its `-ignore` form.
struct Filter {
    only: Option<Patterns>,
    ignored: Option<Patterns>,
}

impl Filter {
    fn read(filters: &Json, key: &str) -> Result<Self, String> {
        let patterns = |key: &str| {
            list(filters, key).map(|list| Patterns::new(&list).map_err(|fault| format!("`{key}`: {fault}"))).transpose()
        };
        Ok(Self { only: patterns(key)?, ignored: patterns(&format!("{key}-ignore"))? })
    }

    fn is_empty(&self) -> bool {
        self.only.is_none() && self.ignored.is_none()
    }

    fn admits(&self, name: &str) -> bool {
        self.only.as_ref().is_none_or(|only| only.admit(name))
            && !self.ignored.as_ref().is_some_and(|it| it.admit(name))
    }
}

fn list<'a>(filters: &'a Json, key: &str) -> Option<Vec<&'a str>> {
    Some(filters[key].as_array().filter(|items| !items.is_empty())?.iter().filter_map(Json::as_str).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `happening` is the event, its ref, its action and its changed files, with spaces between.
    fn starts(on: &str, happening: &str) -> bool {
        let workflow =
            crate::check(&format!("on: {on}\njobs: {{a: {{runs-on: x, steps: [run: x]}}}}")).workflow.unwrap();
        let words: Vec<_> = happening.split(' ').map(str::to_owned).collect();
        let changed_files = words.get(3..).filter(|files| !files.is_empty());
        let happening = Happening { event: &words[0], git_ref: &words[1], actions: &words[2..3], changed_files };
        workflow.objection(happening).unwrap().is_none()
    }

    #[test]
    fn filters_mean_what_they_do_on_github() {
        for (on, happening, expected) in [
            ("push", "push refs/tags/v1 -", true),
            ("[push]", "release refs/tags/v1 published", false),
            ("{push: {branches: main}}", "push refs/heads/main -", true),
            ("{push: {branches: main}}", "push refs/tags/main -", false),
            ("{push: {tags: 'v*'}}", "push refs/heads/v1 -", false),
            ("{push: {tags-ignore: 'v*'}}", "push refs/tags/w -", true),
            ("{push: {tags-ignore: 'v*'}}", "push refs/heads/w -", false),
            ("{push: {branches-ignore: ['wip/**']}}", "push refs/heads/wip/a -", false),
            ("{push: {paths: 'src/**'}}", "push refs/heads/a - docs/a src/b", true),
            ("{push: {paths: 'src/**'}}", "push refs/heads/a - docs/a", false),
            ("{push: {paths: 'src/**'}}", "push refs/heads/a -", true),
            ("{push: {paths: 'src/**'}}", "push refs/tags/a - docs/a", true),
            ("{push: {paths-ignore: 'docs/**'}}", "push refs/heads/a - docs/a docs/b", false),
            ("{push: {paths-ignore: 'docs/**'}}", "push refs/heads/a - docs/a src/b", true),
            ("pull_request", "pull_request refs/heads/main synchronize", true),
            ("pull_request", "pull_request refs/heads/main labeled", false),
            ("{pull_request: {types: labeled}}", "pull_request refs/heads/main opened", false),
            ("{pull_request: {branches: dev}}", "pull_request refs/heads/main opened", false),
            ("{repository_dispatch: {types: [built]}}", "repository_dispatch refs/heads/main built", true),
            ("{repository_dispatch: {types: [built]}}", "repository_dispatch refs/heads/main tested", false),
        ] {
            assert_eq!(starts(on, happening), expected, "{on} at {happening}");
        }
    }

    #[test]
    fn check_warns_of_what_can_never_start_or_apply() {
        let on = "on:\n  issues:\n  push: {branches: [refs/heads/a], tags: ['!a'], paths: [./src/**]}\n  schedule: [cron: 0 0 30 2 *]";
        let verdict = crate::check(&format!(
            "{on}\njobs: {{a: {{runs-on: x, steps: [{{uses: actions/checkout@v4, with: {{lf: 1}}}}]}}}}"
        ));
        assert_eq!(verdict.warnings.iter().map(|warning| warning.line).collect::<Vec<_>>(), [2, 3, 3, 3, 4, 5]);
        for schedule in ["{every: 5}", "{cron: '* * * * *', timezone: Europe/Berln}", "{cron: '* * * * *', every: 1m}"]
        {
            assert!(
                crate::check(&format!("on: {{schedule: [{schedule}]}}\njobs: {{a: {{runs-on: x}}}}")).workflow.is_err()
            );
        }
    }

    #[test]
    fn too_many_schedules_are_refused_before_each_is_searched() {
        let schedules = "every: 1h, ".repeat(100) + "cron: 0 0 30 2 *";
        let verdict = crate::check(&format!("on: {{schedule: [{schedules}]}}\njobs: {{a: {{runs-on: x}}}}"));
        assert!(verdict.workflow.unwrap_err()[0].message.contains("at most 100 schedules"));
        assert!(!verdict.warnings.iter().any(|warning| warning.message.contains("never comes")));
    }

    #[test]
    fn a_message_can_ask_not_to_be_built() {
        let marks = ["Fix it [Skip CI]", "Fix it\n\nskip-checks:true\n", "skip ci"].map(skip_mark);
        assert_eq!(marks, [Some("[skip ci]"), Some("skip-checks: true"), None]);
    }
}
