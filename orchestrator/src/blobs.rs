//! The blob store, a folder or a bucket, and archives' way into it and out.

use std::{fs, path::Path, sync::Arc, time::Duration};

use axum::{body::Body, http::StatusCode};
use futures_util::StreamExt;
use object_store::{
    ClientConfigKey, ObjectStore, ObjectStoreExt, RetryConfig, WriteMultipart,
    aws::{AmazonS3Builder, AmazonS3ConfigKey},
    local::LocalFileSystem,
    prefix::PrefixStore,
};
use tokio::{sync::Semaphore, time::timeout};
use towline_archive::Summing;
use towline_protocol::{
    ArchiveId,
    archive::{Archive, Checksum},
    error_chain,
};
use url::Url;

use crate::{
    StartError,
    api::problem::{Problem, Result},
    store::blob_of,
};

/// Each holds up to three parts in memory. Further ones wait.
const MAX_UPLOADS: usize = 16;
const MAX_SILENCE: Duration = Duration::from_secs(60);
/// A younger one may be another orchestrator's.
const SHARED_DRAFT_LIFE: Duration = Duration::from_secs(60 * 60);
/// The least that S3 takes.
const S3_PART_BYTES: usize = 5 << 20;
const FILE_PART_BYTES: usize = 512 << 10;
const FOLDER: &str = "blobs";

pub(crate) struct Blobs {
    pub(crate) store: Arc<dyn ObjectStore>,
    /// Of an upload, which are held in memory.
    pub(crate) part_bytes: usize,
    uploads: Semaphore,
}

impl Blobs {
    pub(crate) async fn open(url: Option<&Url>, data: &Path) -> std::result::Result<Self, StartError> {
        let store = match url.map(|url| (url, url.scheme())) {
            None => open_folder(&data.join(FOLDER), Duration::ZERO),
            Some((url, "s3")) => open_bucket(url).await.map_err(Into::into),
            Some((url, scheme)) => match url.to_file_path() {
                Ok(folder) if scheme == "file" => open_folder(&folder, SHARED_DRAFT_LIFE),
                _ => Err("its address is s3://BUCKET/PREFIX or file:///FOLDER".into()),
            },
        };
        let part_bytes = if url.is_some_and(|url| url.scheme() == "s3") { S3_PART_BYTES } else { FILE_PART_BYTES };
        Ok(Self { store: store.map_err(StartError::Blobs)?, part_bytes, uploads: Semaphore::new(MAX_UPLOADS) })
    }

    /// The blob exists only once all of `body` has come, and has this checksum.
    pub(crate) async fn receive(&self, id: ArchiveId, checksum: &Checksum, body: Body) -> Result<()> {
        let _turn = self.uploads.acquire().await;
        let mut upload = WriteMultipart::new_with_chunk_size(
            self.store.put_multipart(&blob_of(id).into()).await.map_err(failed)?,
            self.part_bytes,
        );
        let copy = async {
            let (mut chunks, mut sum) = (body.into_data_stream(), Summing::default());
            let broken = || Problem::new(StatusCode::REQUEST_TIMEOUT, "the body broke off");
            while let Some(chunk) = timeout(MAX_SILENCE, chunks.next()).await.map_err(|_| broken())? {
                let chunk = chunk.map_err(|_| broken())?;
                if sum.add(&chunk) > checksum.size {
                    break;
                }
                upload.wait_for_capacity(2).await.map_err(failed)?;
                // Copied: a small chunk may hold on to a large buffer.
                upload.write(&chunk);
            }
            (sum.checksum() == *checksum)
                .then_some(())
                .ok_or_else(|| Problem::invalid("the body does not match its checksum"))
        };
        if let Err(problem) = copy.await {
            let _ = upload.abort().await;
            return Err(problem);
        }
        upload.finish().await.map(drop).map_err(failed)
    }

    /// Whoever receives it checks its hash.
    pub(crate) async fn send(&self, archive: &Archive) -> Result<Body> {
        match self.store.get(&blob_of(archive.id).into()).await {
            Ok(blob) if blob.meta.size == archive.checksum.size => Ok(Body::from_stream(blob.into_stream())),
            Ok(_) | Err(object_store::Error::NotFound { .. }) => {
                Err(Problem::new(StatusCode::GONE, format!("the blob of {} is missing or damaged", archive.name)))
            }
            Err(error) => Err(failed(error)),
        }
    }
}

/// All those of a data folder. Returns how many.
pub async fn copy_blobs(data: &Path, to: &Url) -> std::result::Result<u64, StartError> {
    let (source, target) = (Blobs::open(None, data).await?.store, Blobs::open(Some(to), data).await?.store);
    let copy = async {
        let (mut blobs, mut count) = (source.list(None), 0_u64);
        while let Some(blob) = blobs.next().await.transpose()? {
            let mut chunks = source.get(&blob.location).await?.into_stream();
            let mut upload = WriteMultipart::new(target.put_multipart(&blob.location).await?);
            while let Some(chunk) = chunks.next().await.transpose()? {
                upload.wait_for_capacity(2).await?;
                upload.write(&chunk);
            }
            upload.finish().await?;
            count += 1;
        }
        Ok::<_, object_store::Error>(count)
    };
    copy.await.map_err(|error| StartError::Blobs(error.into()))
}

fn open_folder(
    folder: &Path,
    draft_life: Duration,
) -> std::result::Result<Arc<dyn ObjectStore>, Box<dyn std::error::Error + Send + Sync>> {
    fs::create_dir_all(folder).map_err(|error| format!("`{}`: {error}", folder.display()))?;
    let is_old = |entry: &fs::DirEntry| {
        entry.metadata().and_then(|it| it.modified()).is_ok_and(|time| time.elapsed().unwrap_or_default() >= draft_life)
    };
    // The drafts of uploads that a crash cut off.
    for entry in ["archives", "logs"].into_iter().flat_map(|kind| fs::read_dir(folder.join(kind))).flatten().flatten() {
        if entry.file_name().as_encoded_bytes().contains(&b'#') && is_old(&entry) {
            fs::remove_file(entry.path())?;
        }
    }
    // Synced, because a log's rows are deleted once its blob is written.
    Ok(Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)))
}

async fn open_bucket(url: &Url) -> object_store::Result<Arc<dyn ObjectStore>> {
    let client = AmazonS3ConfigKey::Client;
    let mut bucket = AmazonS3Builder::new();
    // As `from_env` does, but an empty variable is none, and a line end is no part of one.
    for (name, value) in
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
    {
        if let Ok(key) = name.to_ascii_lowercase().parse()
            && name.starts_with("AWS_")
            && !value.trim().is_empty()
        {
            bucket = bucket.with_config(key, value.trim());
        }
    }
    let is_plain = bucket.get_config_value(&AmazonS3ConfigKey::Endpoint).is_some_and(|it| it.starts_with("http://"));
    if is_plain && bucket.get_config_value(&client(ClientConfigKey::AllowHttp)).is_none_or(|it| it == "false") {
        let source = "its endpoint is plain HTTP; use https, or set AWS_ALLOW_HTTP=true".into();
        return Err(object_store::Error::Generic { store: "S3", source });
    }
    let bucket = bucket
        .with_bucket_name(url.host_str().unwrap_or_default())
        // The default, 30 s, is for a whole download.
        .with_config(client(ClientConfigKey::Timeout), "24h")
        .with_config(client(ClientConfigKey::ReadTimeout), "120s")
        .with_retry(RetryConfig { max_retries: 4, retry_timeout: MAX_SILENCE, ..RetryConfig::default() });
    let store = PrefixStore::new(bucket.build()?, object_store::path::Path::from_url_path(url.path())?);
    // So that a wrong name or key shows now, and not in the first job.
    store.put(&"probe".into(), "Towline can write here.\n".into()).await?;
    Ok(Arc::new(store))
}

fn failed(error: object_store::Error) -> Problem {
    tracing::warn!("the blob store failed a request: {}", error_chain(&error));
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the blob store failed; the orchestrator's log says how")
}
