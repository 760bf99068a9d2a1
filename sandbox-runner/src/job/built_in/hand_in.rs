//! Gives the agent the files that have changed. It makes the commit itself, with a `.git` that no step has had.

use std::{fs, path::Path};

use towline_archive::FAST;
use towline_protocol::{
    clip,
    forge_text::not_quoted,
    one_line,
    runner::{Changes, Errand, HandedIn},
    task::is_jobs_branch,
};

use super::{
    Setback, Turn,
    history::History,
    transfer::{GoOn, Packing},
};
use crate::job::{NO_COMMIT, survey::Difference};

const MAX_TITLE_BYTES: usize = 72;
const MAX_QUOTED_BYTES: usize = 10_000;
const MAX_REMARKS: usize = 20;

impl Turn<'_, '_> {
    pub(in crate::job) fn hand_in(&mut self, has_passed: bool) -> Result<(), Setback> {
        let root = self.job.state.workspace.path.clone();
        let survey = self.job.survey.as_ref().ok_or_else(|| NO_COMMIT.to_owned())?;
        let History { commits, mut remarks, unfinished, index, mut submodules } = History::of(&root, &self.fact("sha"));
        let Difference { changed, deleted, remarks: more } =
            survey.difference(&root, &index).map_err(|error| format!("cannot read the workspace: {error}"))?;
        // The files of a repository that is no submodule are handed in as files.
        submodules.retain(|(path, _)| !changed.iter().any(|file| file.starts_with(path)));
        remarks.splice(..0, more);
        remarks.iter().take(MAX_REMARKS).for_each(|remark| self.warn(remark));
        let list = self.job.state.next_file();
        let pack = |packer: &mut Packing<'_, '_>, go_on: GoOn<'_>| {
            let names = deleted.iter().flat_map(|name| name.as_os_str().as_encoded_bytes().iter().chain(b"\0"));
            fs::write(&list, names.copied().collect::<Vec<_>>())?;
            packer.add(&list, Path::new(Changes::DELETED), false)?;
            let files = Path::new(Changes::FILES);
            changed.iter().try_for_each(|name| go_on().and(packer.add(&root.join(name), &files.join(name), false)))
        };
        let (_parcel, checksum, _) = self.pack_parcel(FAST, pack)?;

        let objection = self.objection(has_passed);
        let unfinished = unfinished.filter(|_| objection.is_none());
        let objection = objection.or(unfinished.as_deref());
        let (prompted, summary) = (&self.job.prompted, self.job.prompted.conversation.summary.as_deref());
        let prompt = prompted.first_prompt.as_deref().unwrap_or_default().trim();
        let quoted: String = clip(prompt, MAX_QUOTED_BYTES).lines().map(|line| format!("> {line}\n")).collect();
        let changes = Changes {
            checksum,
            are_to_be_pushed: objection.is_none(),
            title: one_line(prompt.lines().next().unwrap_or_default(), MAX_TITLE_BYTES),
            commits: commits.into_iter().map(|(sha, subject)| (sha, self.job.output.mask(&subject))).collect(),
            submodules,
            body: format!("{}\n\n{quoted}", not_quoted(summary.unwrap_or_default())).trim().to_owned(),
        };
        let reply = self.ask(Errand::HandIn(changes))?.reply;
        let HandedIn { lines, error } = serde_json::from_value(*reply).map_err(|error| error.to_string())?;
        let why = objection.filter(|_| !lines.is_empty()).map(|why| format!("Nothing is pushed, since {why}"));
        let nothing = (lines.is_empty() && error.is_none()).then(|| "Nothing has changed".to_owned());
        why.iter().chain(&lines).chain(&nothing).for_each(|line| self.say(line));
        error.or(unfinished).map_or(Ok(()), |error| Err(error.into()))
    }

    fn objection(&self, has_passed: bool) -> Option<&'static str> {
        let execution = self.job.execution;
        // Each push would start the workflow again, and open one more pull request.
        let is_echo =
            execution.job.task.is_none() && ["ref", "head_ref"].iter().any(|key| is_jobs_branch(&self.fact(key)));
        let objections = [
            (!has_passed, "the job has not passed"),
            (!execution.job.proposes_changes(), "`auto_pr` is off"),
            (!execution.is_trusted, "the run is of a fork or a working tree"),
            (is_echo, "the run is of a coding agent's own branch"),
        ];
        objections.into_iter().find_map(|(holds, why)| holds.then_some(why))
    }
}
