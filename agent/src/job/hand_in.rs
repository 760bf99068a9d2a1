//! What a coding agent has changed becomes a commit, a push and a pull request, or else a patch.

use std::{fs::File, io::Seek, path::Path, time::UNIX_EPOCH};

use anyhow::{Context, ensure};
use serde_json::json;
use towline_archive::{FAST, Packer, Summing};
use towline_protocol::{
    archive::{Checksum, NewArchive},
    forge_text::{inert, without_skip_marks},
    one_line,
    runner::{Changes, HandedIn, archive_file},
    source::{GitCredential, Source, is_sha},
    task::{PATCH_FILE, Proposal, Pushed},
};

use super::{Job, leaks};
use crate::{
    archives::Archives,
    checkout::{Draft, remote_of},
    sandbox::WorkFolder,
};

const MAX_SUBJECTS: usize = 100;

impl Job<'_> {
    pub(super) async fn hand_in(&self, id: u32, mut changes: Changes) -> anyhow::Result<HandedIn> {
        let source = self.dispatch.source.as_ref().context("the run has no repository")?;
        let work = self.shared.sandboxes.folder_of(self.dispatch);
        let (parcel, folder) = (work.open(&archive_file(id))?, work.stage_anew(&format!("changes-{id}"))?);
        // The commit's time. An agent that was restarted then makes the same commit, and its second push changes nothing.
        let packed = parcel.metadata()?.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let (checksum, target, files) = (changes.checksum.clone(), folder.clone(), folder.join(Changes::FILES));
        tokio::task::spawn_blocking(move || unpack_checked(parcel, &checksum, &target)).await??;
        let mut draft = self.shared.mirrors.draft(source, work.stage_anew("draft")?).await?;
        if let Some(patch) = self.earlier_patch()? {
            draft.apply(&patch).await?;
        }
        let (leaked, mut lines) = (leaks::mask(&self.dispatch.secrets, &files, &draft).await?, Vec::new());
        let has_merged = self.follow_history(source, &mut draft, &mut changes, &mut lines).await?;
        if !draft.take(&files, &folder.join(Changes::DELETED)).await? && !has_merged {
            // Its branch has the earlier job's commit, and that job could not open the pull request.
            let owed = self.dispatch.job.task.as_ref().and_then(|task| task.unopened_title.clone());
            let Some(title) = owed.filter(|_| changes.are_to_be_pushed) else { return Ok(HandedIn::default()) };
            let pushed = Pushed { commit: source.sha.clone(), title, body: changes.body, own_branch: false };
            return Ok(HandedIn { lines: vec![self.open_pull_request(pushed).await?], error: None });
        }

        lines.push(draft.extent().await?);
        let result = match leaked {
            Some(name) => Err(anyhow::anyhow!("the changes contain the secret {name}, which is masked in the patch")),
            None if changes.are_to_be_pushed => self.propose(source, &draft, &changes, packed, &mut lines).await,
            None => Ok(()),
        };
        let mut error = result.err().map(|error| format!("{error:#}"));
        if error.is_some() || !changes.are_to_be_pushed {
            let name = self.dispatch.attempt.job_id.patch_artifact();
            match self.keep_patch(&work, &name, &draft).await {
                Ok(()) => lines.push(format!("The patch is kept as the artifact {name}")),
                Err(cause) => {
                    let causes: Vec<_> =
                        error.into_iter().chain([format!("cannot keep the patch: {cause:#}")]).collect();
                    error = Some(causes.join("; "));
                }
            }
        }
        Ok(HandedIn { lines, error })
    }

    /// Keeps what the coding agent has merged, and leaves only its own commits in `changes`. Tells whether it has merged.
    async fn follow_history(
        &self,
        source: &Source,
        draft: &mut Draft,
        changes: &mut Changes,
        lines: &mut Vec<String>,
    ) -> anyhow::Result<bool> {
        for (path, commit) in &changes.submodules {
            draft.move_submodule(path, commit).await?;
        }
        let commits: Vec<_> = changes.commits.iter().map(|(sha, _)| sha.as_str()).filter(|sha| is_sha(sha)).collect();
        if commits.is_empty() {
            return Ok(false);
        }
        let published = self.shared.mirrors.published(source, &commits).await?;
        changes.commits.retain(|(sha, _)| !published.contains(sha));
        if changes.commits.len() > 1 {
            lines.push(format!("Its {} commits become one, whose message lists them", changes.commits.len()));
        }
        let merged = draft.merge(&published).await?;
        let fate = if changes.are_to_be_pushed { "becomes a parent of the commit" } else { "a patch cannot record" };
        lines.extend(merged.iter().map(|sha| format!("It has merged {sha}, which {fate}")));
        Ok(!merged.is_empty())
    }

    async fn propose(
        &self,
        source: &Source,
        draft: &Draft,
        changes: &Changes,
        seconds: u64,
        lines: &mut Vec<String>,
    ) -> anyhow::Result<()> {
        let (job, archives) = (self.dispatch.attempt.job_id, Archives::of(self.shared, self.dispatch)?);
        let Changes { title, body, .. } = changes.clone();
        let subjects = changes.commits.iter().take(MAX_SUBJECTS).rev();
        let subjects: String = subjects.map(|(_, subject)| format!("* {}\n", one_line(subject, 200))).collect();
        let text = inert(format!("{body}\n\n{subjects}").trim());
        let commit =
            draft.commit(&format!("{}\n\n{text}\n\nTowline-Job: {job}", without_skip_marks(&title)), seconds).await?;
        // Asked for now: the job's own may only read, or have run out, and a superseded attempt gets none.
        let credential: Option<GitCredential> = archives.post("push-credential", &json!({})).await?;
        let remote = remote_of(source, credential)?;
        // On its own branch there can only be an earlier attempt's commit.
        let (mut branch, own) = (self.branch(), job.branch());
        match draft.push(&remote, &commit, &branch, branch == own).await {
            Err(error) if branch != own && format!("{error:#}").contains("[rejected]") => {
                lines.push(format!("Others have pushed to {branch}, so this gets a branch of its own"));
                draft.push(&remote, &commit, &own, true).await?;
                branch.clone_from(&own);
            }
            result => result?,
        }
        lines.push(format!("Pushed {commit} to {branch}"));
        let title = self.dispatch.job.task.as_ref().and_then(|task| task.unopened_title.clone()).unwrap_or(title);
        lines.push(self.open_pull_request(Pushed { commit, title, body, own_branch: branch == own }).await?);
        Ok(())
    }

    /// Returns a line for the log.
    async fn open_pull_request(&self, pushed: Pushed) -> anyhow::Result<String> {
        let proposal: Proposal = Archives::of(self.shared, self.dispatch)?.post("pull-request", &json!(pushed)).await?;
        Ok(proposal.pr_url.map_or_else(
            || "The repository has no forge with a token, so no pull request is opened".to_owned(),
            |url| format!("The pull request is {url}"),
        ))
    }

    async fn keep_patch(&self, work: &WorkFolder, name: &str, draft: &Draft) -> anyhow::Result<()> {
        let (file, packed) = (work.stage(PATCH_FILE)?, work.stage("patch.tar.gz")?);
        draft.write_patch(&file).await?;
        let target = File::create(&packed)?;
        let pack = move || {
            let mut sum = Summing::new(target);
            let mut packer = Packer::new(&mut sum, FAST);
            packer.add(&file, Path::new(PATCH_FILE), false)?;
            packer.finish()?;
            std::io::Result::Ok(sum.checksum())
        };
        let new = NewArchive::artifact(name.to_owned(), tokio::task::spawn_blocking(pack).await??);
        Archives::of(self.shared, self.dispatch)?.store(&new, || File::open(&packed)).await.map(drop)
    }
}

fn unpack_checked(mut parcel: File, checksum: &Checksum, target: &Path) -> anyhow::Result<()> {
    let mut sum = Summing::default();
    std::io::copy(&mut std::io::Read::take(&mut parcel, checksum.size.saturating_add(1)), &mut sum)?;
    ensure!(sum.checksum() == *checksum, "the workspace's files were changed while they were handed in");
    parcel.rewind()?;
    towline_archive::unpack(parcel, target).context("cannot unpack the workspace's files")?;
    let files = target.join(Changes::FILES);
    ensure!(!files.is_symlink(), "the workspace's files are a link");
    Ok(std::fs::create_dir_all(files)?)
}
