//! One action for one run: from its ref to its commit, and from that to its archive.

use std::{fs, io, path::Path, sync::Arc, time::Duration};

use axum::{body::Body, http::StatusCode};
use tokio::{task::spawn_blocking, time::timeout};
use tokio_util::io::ReaderStream;
use towline_archive::Summing;
use towline_git::{Error, Remote, Tip};
use towline_protocol::{
    archive::{Archive, Checksum},
    human_duration,
    source::is_sha,
    uses::{ActionRequest, MAX_ACTION_BYTES, ResolvedAction},
};

use super::{lock, sources::Source};
use crate::{
    Shared,
    api::problem::{Problem, Result},
    now,
    store::{Pass, Pin},
};

/// For the host's answer where the commit of the last use could stand in.
const SHORT_LIMIT: Duration = Duration::from_secs(10);
const LONG_LIMIT: Duration = Duration::from_secs(5 * 60);
/// Between the tries at a host that fails.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(2)];
const CHUNK_BYTES: usize = 256 * 1024;

pub(super) struct Resolution<'a> {
    shared: &'a Shared,
    pass: &'a Pass,
    request: &'a ActionRequest,
    source: Source,
}

impl<'a> Resolution<'a> {
    pub(super) async fn run(shared: &'a Shared, pass: &'a Pass, request: &'a ActionRequest) -> Result<ResolvedAction> {
        let source = Source::of_action(shared, pass, &request.repo.repository).await?;
        let (this, uses) = (Self { shared, pass, request, source }, request.repo.to_string());
        let (pin, whole_ref) = match shared.store.pinned_action(pass.run, &uses).await? {
            Some(pin) => (pin, String::new()),
            None => this.find_commit().await?,
        };
        let Pin { sha, warning } = shared.store.pin_action(pass.run, &uses, &this.source.key, &pin).await?;
        let archive = this.archive_of(&Tip { git_ref: whole_ref.clone(), sha: sha.clone() }).await?;
        // Only now, so that the commit that stands in during an outage is one that is here.
        if !whole_ref.is_empty() {
            this.note_last_commit(&sha).await?;
        }
        Ok(ResolvedAction { sha, archive, warning })
    }

    /// With the whole name of its ref, where the host has just named that.
    async fn find_commit(&self) -> Result<(Pin, String)> {
        let repo = &self.request.repo;
        if is_sha(&repo.git_ref) {
            return Ok((Pin { sha: repo.git_ref.to_ascii_lowercase(), warning: None }, String::new()));
        }
        let last = self.last_commit().await?;
        let (limit, pauses) = if last.is_some() { (SHORT_LIMIT, &[][..]) } else { (LONG_LIMIT, &PAUSES[..]) };
        let resolve = |remote: Remote| async move { remote.resolve_version(&repo.git_ref).await };
        match (self.ask_host(limit, pauses, resolve).await, last) {
            (Ok(Tip { git_ref, sha }), last) => {
                let moved = last.filter(|last| *last != sha && git_ref.starts_with("refs/tags/"));
                let warning =
                    moved.map(|last| format!("The tag {repo} has moved since its last use, from {last} to {sha}"));
                Ok((Pin { sha, warning }, git_ref))
            }
            (Err(Error::Failed(cause)), Some(sha)) => {
                let warning = format!("{repo} is the commit of its last use, and may be out of date: {cause}");
                Ok((Pin { sha, warning: Some(warning) }, String::new()))
            }
            (Err(error), _) => Err(self.refusal(&error)),
        }
    }

    async fn last_commit(&self) -> Result<Option<String>> {
        let (source, git_ref) = (&self.source.key, &self.request.repo.git_ref);
        match &self.shared.actions.local_copies {
            Some(copies) => Ok(copies.last_commit_of(source, git_ref)),
            None => Ok(self.shared.store.last_commit_of(source, git_ref, &self.pass.repo).await?),
        }
    }

    async fn note_last_commit(&self, sha: &str) -> Result<()> {
        let (source, git_ref) = (&self.source.key, &self.request.repo.git_ref);
        match &self.shared.actions.local_copies {
            Some(copies) => copies.note_commit_of(source, git_ref, sha),
            None => self.shared.store.note_commit_of((source, git_ref, &self.pass.repo), sha, now()).await?,
        }
        Ok(())
    }

    async fn archive_of(&self, tip: &Tip) -> Result<Archive> {
        let Shared { store, actions, .. } = self.shared;
        let fetch = {
            let mut fetches = lock(&actions.fetches);
            fetches.retain(|_, fetch| Arc::strong_count(fetch) > 1);
            fetches.entry(format!("{} {}", self.source.key, tip.sha)).or_default().clone()
        };
        let _only_one = fetch.lock().await;
        match store.action_archive(&self.source.key, &tip.sha, now()).await? {
            Some(archive) if Some(archive.id) != self.request.damaged => return Ok(archive),
            Some(damaged) => store.delete_archives(vec![damaged.id]).await?,
            None => {}
        }

        fs::create_dir_all(&actions.scratch).map_err(unusable)?;
        let scratch = tempfile::tempdir_in(&actions.scratch).map_err(unusable)?;
        let copies = actions.local_copies.as_ref();
        if let Some((file, sha256)) = copies.and_then(|copies| copies.find(&self.source.key, &tip.sha))
            && let Some(checksum) = checksum_of(&file).await.ok().filter(|it| it.sha256 == sha256)
        {
            return self.store(&tip.sha, &file, checksum).await;
        }
        let (repository, file) = (&scratch.path().join("git"), &scratch.path().join("files.tar.gz"));
        let snapshot = |remote: Remote| async move { remote.snapshot(tip, repository, file, MAX_ACTION_BYTES).await };
        self.ask_host(LONG_LIMIT, &PAUSES, snapshot).await.map_err(|error| self.refusal(&error))?;
        let checksum = checksum_of(file).await.map_err(unusable)?;
        copies.inspect(|copies| copies.keep(&self.source.key, &tip.sha, file, &checksum.sha256));
        self.store(&tip.sha, file, checksum).await
    }

    async fn store(&self, sha: &str, file: &Path, checksum: Checksum) -> Result<Archive> {
        let Shared { store, blobs, .. } = self.shared;
        let content = ReaderStream::with_capacity(tokio::fs::File::open(file).await.map_err(unusable)?, CHUNK_BYTES);
        let id = store.announce_action(&self.source.key, sha, &checksum, now()).await?;
        blobs.receive(id, &checksum, Body::from_stream(content)).await?;
        store.keep_action(id, now()).await?;
        Ok(Archive { id, name: sha.to_owned(), checksum })
    }

    async fn ask_host<T, F: Future<Output = towline_git::Result<T>>>(
        &self,
        limit: Duration,
        pauses: &[Duration],
        ask: impl Fn(Remote) -> F,
    ) -> towline_git::Result<T> {
        let _turn = self.shared.actions.turns.acquire().await;
        let mut pauses = pauses.iter();
        let tries = async {
            loop {
                let remote = self.source.remote(self.shared).await?;
                let is_local = remote.address.is_local();
                match (ask(remote).await, pauses.next()) {
                    (Err(Error::Failed(cause)), Some(pause)) if !is_local && !is_refusal(&cause) => {
                        tokio::time::sleep(*pause).await;
                    }
                    (result, _) => return result,
                }
            }
        };
        let late = |_| Error::Failed(format!("its host has taken longer than {}", human_duration(limit)));
        timeout(limit, tries).await.map_err(late)?
    }

    /// Not a 5xx, after which the agent would ask again.
    fn refusal(&self, error: &Error) -> Problem {
        let advice = if matches!(error, Error::Failed(_)) { &*self.source.advice } else { "" };
        Problem::new(StatusCode::FAILED_DEPENDENCY, format!("{error}{advice}"))
    }
}

fn is_refusal(cause: &str) -> bool {
    ["does not exist", "not found", "refuses the token"].iter().any(|sign| cause.contains(sign))
}

async fn checksum_of(file: &Path) -> io::Result<Checksum> {
    let (mut file, mut sum) = (fs::File::open(file)?, Summing::default());
    spawn_blocking(move || io::copy(&mut file, &mut sum).map(|_| sum.checksum())).await?
}

fn unusable(error: io::Error) -> Problem {
    Problem::new(StatusCode::FAILED_DEPENDENCY, format!("the orchestrator cannot use its data folder: {error}"))
}
