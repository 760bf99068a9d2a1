//! Moves an attempt's archives between its folder and the orchestrator. No byte is used before its checksum holds.

mod copies;
mod route;

use std::{fs, io, path::Path, time::Duration};

use anyhow::{Context, anyhow, bail};
use futures_util::{Stream, StreamExt, TryStreamExt};
use reqwest::{Body, Method, StatusCode, header};
use serde::de::DeserializeOwned;
use serde_json::{Value as Json, json};
use tokio::{
    fs::File,
    io::{AsyncReadExt, AsyncWriteExt},
    sync::watch,
    time::timeout,
};
use tokio_util::io::ReaderStream;
use towline_archive::Summing;
use towline_protocol::{
    ArchiveId,
    archive::{Checksum, NewArchive, OtherRun, Upload},
    human_duration,
    runner::{Fetched, Transfer},
    session::Dispatch,
};

pub(crate) use self::copies::{Copies, Offered};
use self::route::{ANSWER_TIMEOUT, Hitch, Route, persist};
use crate::{Shared, sandbox::WorkFolder};

/// How long a cache waits for an orchestrator that is away. All else waits for as long as its step does.
const CACHE_PATIENCE: Option<Duration> = Some(Duration::from_secs(60));
/// It also covers the answer to an upload, before which the blob is synced.
const MAX_STALL: Duration = Duration::from_secs(120);
const CHUNK_BYTES: usize = 256 * 1024;

pub(crate) struct Archives<'a> {
    route: Route<'a>,
    copies: &'a Copies,
    /// Whose copies they are.
    owner: &'a str,
}

impl<'a> Archives<'a> {
    pub(crate) fn of(shared: &'a Shared, dispatch: &'a Dispatch) -> anyhow::Result<Self> {
        let owner = dispatch.source.as_ref().map_or("", |source| &source.repo);
        Ok(Self { route: Route::new(shared, dispatch)?, copies: &shared.copies, owner })
    }

    /// `file` is the errand's, in the sandbox's root. Returns the reply.
    pub(crate) async fn carry_out(
        &self,
        transfer: Transfer,
        offered: &Offered,
        work: &WorkFolder,
        file: &str,
    ) -> anyhow::Result<Json> {
        let route = &self.route;
        match transfer {
            Transfer::FindCache(query) => {
                let find = || route.json(route.request(Method::POST, &["cache-lookups"]).json(&query));
                persist(CACHE_PATIENCE, find).await.inspect(|entry| offered.note(entry))
            }
            Transfer::FindOwnCache(query) => {
                let find = || route.json(route.request(Method::POST, &["own-cache-lookups"]).json(&query));
                persist(CACHE_PATIENCE, find).await
            }
            Transfer::EvictCache(id) => {
                let evict = || {
                    route.send(route.request(Method::DELETE, &["archives", &id.to_string()]).timeout(ANSWER_TIMEOUT))
                };
                persist(CACHE_PATIENCE, evict).await.map(|_| Json::Null)
            }
            Transfer::ListArtifacts => self.list_artifacts(&OtherRun::default(), offered).await,
            Transfer::ListArtifactsOf(run) => self.list_artifacts(&run, offered).await,
            Transfer::Fetch { archive, is_cache } => {
                let (patience, target) = (CACHE_PATIENCE.filter(|_| is_cache), work.stage_anew(file)?);
                let fetched = if offered.has(&archive.checksum) {
                    self.fetch(archive.id, &archive.checksum, &target, patience).await?
                } else {
                    self.fetch_anew(archive.id, &archive.checksum, &target, patience).await?
                };
                if fetched == Fetched::Whole {
                    work.hand_over(file).await?;
                }
                Ok(json!(fetched))
            }
            Transfer::Store(new) => Ok(json!(self.store(&new, || work.open(file)).await?)),
        }
    }

    async fn list_artifacts(&self, run: &OtherRun, offered: &Offered) -> anyhow::Result<Json> {
        let list = || self.route.json(self.route.request(Method::GET, &["artifacts"]).query(run));
        let page: Json = persist(None, list).await?;
        page["items"].as_array().into_iter().flatten().for_each(|artifact| offered.note(artifact));
        Ok(page["items"].clone())
    }

    pub(crate) async fn store(
        &self,
        new: &NewArchive,
        open: impl Fn() -> io::Result<fs::File>,
    ) -> anyhow::Result<Upload> {
        let (open, is_cache) = (|| open().map(File::from_std), new.cache_version.is_some());
        let upload = persist(CACHE_PATIENCE.filter(|_| is_cache), || self.upload(new, open())).await?;
        if is_cache && upload != Upload::Taken {
            self.copies.keep(self.owner, &new.checksum, open()?).await;
        }
        Ok(upload)
    }

    /// To another of the attempt's routes, for as long as the orchestrator is away.
    pub(crate) async fn post<T: DeserializeOwned>(&self, route: &str, body: &Json) -> anyhow::Result<T> {
        persist(None, || self.route.json(self.route.request(Method::POST, &[route]).json(body))).await
    }

    /// For a checksum that the orchestrator has named. `target` is out of the sandbox's reach, and is there afterwards
    /// only if it is whole.
    pub(crate) async fn fetch(
        &self,
        id: ArchiveId,
        checksum: &Checksum,
        target: &Path,
        patience: Option<Duration>,
    ) -> anyhow::Result<Fetched> {
        if let Some(copy) = self.copies.open(self.owner, checksum).await {
            if matches!(save(chunks(copy), checksum, target).await, Ok(true)) {
                return Ok(Fetched::Whole);
            }
            self.copies.forget(self.owner, checksum).await;
        }
        self.fetch_anew(id, checksum, target, patience).await
    }

    /// Likewise, but from the orchestrator, which decides whether the attempt may have it.
    async fn fetch_anew(
        &self,
        id: ArchiveId,
        checksum: &Checksum,
        target: &Path,
        patience: Option<Duration>,
    ) -> anyhow::Result<Fetched> {
        let fetched = persist(patience, || self.download(id, checksum, target)).await;
        if matches!(fetched, Ok(Fetched::Whole)) {
            self.copies.keep(self.owner, checksum, File::open(target).await?).await;
        } else {
            let _ = tokio::fs::remove_file(target).await;
        }
        fetched
    }

    async fn download(&self, id: ArchiveId, checksum: &Checksum, target: &Path) -> Result<Fetched, Hitch> {
        let request = self.route.request(Method::GET, &["archives", &id.to_string()]);
        let response = match timeout(ANSWER_TIMEOUT, self.route.send(request)).await.map_err(Hitch::passing)? {
            Err(Hitch::Refused(StatusCode::NOT_FOUND, _)) => return Ok(Fetched::Gone),
            Err(Hitch::Refused(StatusCode::GONE, _)) => return Ok(Fetched::Damaged),
            other => other?,
        };
        let is_whole = save(response.bytes_stream().map_err(Hitch::passing), checksum, target).await?;
        Ok(if is_whole { Fetched::Whole } else { Fetched::Damaged })
    }

    /// It is announced first, since a refusal in the middle of a body would look like a broken link.
    async fn upload(&self, new: &NewArchive, source: io::Result<File>) -> Result<Upload, Hitch> {
        let id = match self.route.json(self.route.request(Method::POST, &["archives"]).json(new)).await? {
            Upload::Wanted { id } => id,
            settled => return Ok(settled),
        };
        let progress = watch::Sender::new(());
        let (reporter, mut progressed) = (progress.clone(), progress.subscribe());
        let content = ReaderStream::with_capacity(source?.take(new.checksum.size), CHUNK_BYTES);
        let body = Body::wrap_stream(content.inspect(move |_| reporter.send_replace(())));
        let request = self.route.request(Method::PUT, &["archives", &id.to_string()]);
        let request = request.header(header::CONTENT_LENGTH, new.checksum.size).body(body);
        tokio::select! {
            upload = async { self.route.send(request).await?.json().await.map_err(Hitch::passing) } => upload,
            () = async { while timeout(MAX_STALL, progressed.changed()).await.is_ok() {} } => {
                Err(Hitch::Passing(anyhow!("the orchestrator has taken nothing for {}", human_duration(MAX_STALL))))
            }
        }
    }
}

/// Changes a checkout that no sandbox has had yet.
pub(crate) async fn apply_overlay(shared: &Shared, dispatch: &Dispatch, checkout: &Path) -> anyhow::Result<()> {
    let Some(overlay) = dispatch.source.as_ref().and_then(|source| source.overlay.clone()) else { return Ok(()) };
    let [sealed, plain, checkout] = ["sealed", "plain", ""].map(|extension| checkout.with_extension(extension));
    match Archives::of(shared, dispatch)?.fetch(overlay.id, &overlay.checksum, &sealed, None).await? {
        Fetched::Whole => {}
        Fetched::Gone => bail!("the changes of its working tree are no longer kept; submit them again"),
        Fetched::Damaged => bail!("the changes of its working tree are damaged; submit them again"),
    }
    let apply = move || {
        let scratch = fs::File::options().read(true).write(true).create(true).truncate(true).open(plain)?;
        towline_archive::overlay::apply(fs::File::open(sealed)?, &overlay.key, scratch, &checkout)
    };
    tokio::task::spawn_blocking(apply).await?.context("cannot apply the changes of its working tree")
}

fn chunks(file: File) -> impl Stream<Item = Result<bytes::Bytes, Hitch>> + Unpin {
    ReaderStream::with_capacity(file, CHUNK_BYTES).map_err(Hitch::from)
}

/// Tells whether what came has this checksum.
async fn save(
    mut chunks: impl Stream<Item = Result<bytes::Bytes, Hitch>> + Unpin,
    checksum: &Checksum,
    target: &Path,
) -> Result<bool, Hitch> {
    let (mut file, mut sum) = (File::create(target).await?, Summing::default());
    while let Some(chunk) = timeout(ANSWER_TIMEOUT, chunks.next()).await.map_err(Hitch::passing)?.transpose()? {
        if sum.add(&chunk) > checksum.size {
            return Ok(false);
        }
        file.write_all(&chunk).await?;
    }
    file.flush().await?;
    Ok(sum.checksum() == *checksum)
}
