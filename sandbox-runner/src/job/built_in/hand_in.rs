//! Gives the agent the workspace's files. It works out the changes itself, with a `.git` that no step has had.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use ignore::WalkBuilder;
use towline_archive::FAST;
use towline_protocol::{
    clip, one_line,
    runner::{Changes, Errand, HandedIn},
    task::is_jobs_branch,
};

use super::{
    Setback, Turn,
    transfer::{GoOn, Packing},
};

const MAX_TITLE_BYTES: usize = 72;
const MAX_QUOTED_BYTES: usize = 10_000;
/// The CLI may write it for itself.
const LOCAL_SETTINGS: &str = ".claude/settings.local.json";

impl Turn<'_, '_> {
    pub(in crate::job) fn hand_in(&mut self, has_passed: bool) -> Result<(), Setback> {
        if !self.job.is_checked_out {
            return Err("the workspace does not hold the run's own commit".to_owned().into());
        }
        let root = self.job.state.workspace.path.clone();
        let mut files = files_in(&root, true).map_err(|error| format!("cannot read the workspace: {error}"))?;
        files.remove(Path::new(LOCAL_SETTINGS));
        // Git tracks these even where it is told to ignore them.
        files.extend(self.job.first_files.iter().filter(|name| is_in_place(&root, name)).cloned());
        let pack = |packer: &mut Packing<'_, '_>, go_on: GoOn<'_>| {
            files.iter().try_for_each(|name| go_on().and(packer.add(&root.join(name), name, false)))
        };
        let (_parcel, checksum, _) = self.pack_parcel(FAST, pack)?;

        let objection = self.objection(has_passed);
        let (prompted, summary) = (&self.job.prompted, self.job.prompted.conversation.summary.as_deref());
        let prompt = prompted.first_prompt.as_deref().unwrap_or_default().trim();
        let quoted: String = clip(prompt, MAX_QUOTED_BYTES).lines().map(|line| format!("> {line}\n")).collect();
        let changes = Changes {
            checksum,
            are_to_be_pushed: objection.is_none(),
            title: one_line(prompt.lines().next().unwrap_or_default(), MAX_TITLE_BYTES),
            body: format!("{}\n\n{quoted}", summary.unwrap_or_default()).trim().to_owned(),
        };
        let reply = self.ask(Errand::HandIn(changes))?.reply;
        let HandedIn { lines, error } = serde_json::from_value(*reply).map_err(|error| error.to_string())?;
        let why = objection.filter(|_| !lines.is_empty()).map(|why| format!("Nothing is pushed, since {why}"));
        let nothing = (lines.is_empty() && error.is_none()).then(|| "Nothing has changed".to_owned());
        why.iter().chain(&lines).chain(&nothing).for_each(|line| self.say(line));
        error.map_or(Ok(()), |error| Err(error.into()))
    }

    fn objection(&self, has_passed: bool) -> Option<&'static str> {
        let execution = self.job.execution;
        // Each push would start the workflow again, and open one more pull request.
        let is_echo =
            execution.job.task.is_none() && ["ref", "head_ref"].iter().any(|key| is_jobs_branch(&self.fact(key)));
        let objections = [
            (!has_passed, "the job has not passed"),
            (!execution.job.proposes_changes(), "`auto_pr` is off"),
            (!execution.saves_caches, "the run is of a fork or a working tree"),
            (is_echo, "the run is of a coding agent's own branch"),
        ];
        objections.into_iter().find_map(|(holds, why)| holds.then_some(why))
    }
}

/// Folders too, so that a submodule's empty one stays. Without any `.git`.
pub(in crate::job) fn files_in(root: &Path, minds_gitignore: bool) -> Result<BTreeSet<PathBuf>, ignore::Error> {
    let mut walk = WalkBuilder::new(root);
    walk.standard_filters(false).git_ignore(minds_gitignore).require_git(false);
    let entries = walk.filter_entry(|entry| entry.file_name() != ".git").build().skip(1);
    entries.map(|entry| Ok(entry?.path().strip_prefix(root).unwrap_or(Path::new("")).to_owned())).collect()
}

/// Not where a link has taken the place of one of its folders.
fn is_in_place(root: &Path, name: &Path) -> bool {
    let is_folder = |folder: &Path| root.join(folder).symlink_metadata().is_ok_and(|it| it.is_dir());
    root.join(name).symlink_metadata().is_ok() && name.ancestors().skip(1).all(is_folder)
}
