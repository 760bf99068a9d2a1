//! What a coding agent has changed becomes a commit, a push and a pull request, or else a patch.

use std::{fs::File, io::Seek, path::Path};

use anyhow::{Context, ensure};
use serde_json::json;
use towline_archive::{FAST, Packer, Summing};
use towline_git::{Address, Remote};
use towline_protocol::{
    archive::{Checksum, NewArchive},
    runner::{Changes, HandedIn, archive_file},
    source::{GitCredential, Source},
    task::{PATCH_FILE, Proposal, Pushed},
};

use super::Job;
use crate::{archives::Archives, checkout::Draft, sandbox::WorkFolder};

/// A shorter one may be a plain word.
const MIN_SECRET_BYTES: usize = 12;

impl Job<'_> {
    pub(super) async fn hand_in(&self, id: u32, changes: Changes) -> anyhow::Result<HandedIn> {
        let source = self.dispatch.source.as_ref().context("the run has no repository")?;
        let work = self.shared.sandboxes.folder_of(self.dispatch);
        let (parcel, files) = (work.open(&archive_file(id))?, work.stage(&format!("changes-{id}"))?);
        let (checksum, target) = (changes.checksum.clone(), files.clone());
        tokio::task::spawn_blocking(move || unpack_checked(parcel, &checksum, &target)).await??;
        let Some(draft) = self.shared.mirrors.draft(source, &files).await? else { return Ok(HandedIn::default()) };

        let mut lines = vec![draft.extent().await?];
        let (patch, leaked) = self.without_secrets(draft.patch().await?);
        let result = match leaked {
            Some(name) => Err(anyhow::anyhow!("the changes contain the secret {name}, which is masked in the patch")),
            None if changes.are_to_be_pushed => self.propose(source, &draft, &changes, &mut lines).await,
            None => Ok(()),
        };
        let mut error = result.err().map(|error| format!("{error:#}"));
        if error.is_some() || !changes.are_to_be_pushed {
            let name = self.dispatch.attempt.job_id.patch_artifact();
            match self.keep_patch(&work, &name, patch).await {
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

    async fn propose(
        &self,
        source: &Source,
        draft: &Draft,
        changes: &Changes,
        lines: &mut Vec<String>,
    ) -> anyhow::Result<()> {
        let (job, archives) = (self.dispatch.attempt.job_id, Archives::of(self.shared, self.dispatch)?);
        let Changes { title, body, .. } = changes.clone();
        let commit = draft.commit(&format!("{title}\n\n{body}\n\nTowline-Job: {job}")).await?;
        // Asked for now: the job's own may only read, or have run out, and a superseded attempt gets none.
        let credential: Option<GitCredential> = archives.post("push-credential", &json!({})).await?;
        let remote = Remote::new(Address::parse(&source.url).map_err(anyhow::Error::msg)?, credential);
        let branch = self.branch();
        // On its own branch there can only be an earlier attempt's commit.
        draft.push(&remote, &commit, &branch, branch == job.branch()).await?;
        lines.push(format!("Pushed {commit} to {branch}"));
        let proposal: Proposal = archives.post("pull-request", &json!(Pushed { commit, title, body })).await?;
        lines.push(proposal.pr_url.map_or_else(
            || "The repository has no forge with a token, so no pull request is opened".to_owned(),
            |url| format!("The pull request is {url}"),
        ));
        Ok(())
    }

    /// Returns the name of one that it adds. One that the repository has already is no news.
    fn without_secrets(&self, patch: Vec<u8>) -> (Vec<u8>, Option<&str>) {
        let text = String::from_utf8_lossy(&patch);
        let long_lines = |(name, secret): (_, &'_ towline_protocol::Secret)| {
            let lines = secret.expose().lines().map(str::trim).filter(|line| line.len() >= MIN_SECRET_BYTES);
            lines.map(|line| (name, line.to_owned())).collect::<Vec<_>>()
        };
        let is_added = |value: &str| text.lines().any(|line| line.starts_with('+') && line.contains(value));
        let leaks: Vec<(&String, String)> =
            self.dispatch.secrets.iter().flat_map(long_lines).filter(|(_, value)| is_added(value)).collect();
        let Some(&(name, _)) = leaks.first() else { return (patch, None) };
        (leaks.iter().fold(text.into_owned(), |text, (_, value)| text.replace(value, "***")).into_bytes(), Some(name))
    }

    async fn keep_patch(&self, work: &WorkFolder, name: &str, patch: Vec<u8>) -> anyhow::Result<()> {
        let (file, packed) = (work.stage(PATCH_FILE)?, work.stage("patch.tar.gz")?);
        let target = File::create(&packed)?;
        let pack = move || {
            std::fs::write(&file, patch)?;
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
    towline_archive::unpack(parcel, target).context("cannot unpack the workspace's files")
}
