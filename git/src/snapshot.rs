//! The files of one commit as an archive, without its history.

use std::{path::Path, time::Duration};

use towline_protocol::{human_size, source::is_sha};
use walkdir::WalkDir;

use crate::{Error, Git, Remote, Result, Tip};

const SIZE_CHECK_INTERVAL: Duration = Duration::from_millis(250);

impl Remote {
    /// Writes a gzipped tar `file`, as a forge would give it out. `scratch` is an empty folder to work in.
    pub async fn snapshot(&self, tip: &Tip, scratch: &Path, file: &Path, max_bytes: u64) -> Result<()> {
        let missing = || Error::Missing(format!("{} has no commit {}", self.address, tip.sha));
        let too_large = || Error::Missing(format!("its files are larger than {} together", human_size(max_bytes)));
        if !is_sha(&tip.sha) {
            return Err(missing());
        }
        Git::init(&tip.sha).args(["--bare"]).args([scratch]).output().await?;
        let fetch = async |name: &str| {
            let git = || self.git(scratch).set("fetch.unpackLimit", "1").args(["--git-dir=."]).fetch();
            self.run(|address| Ok(git().args(["--depth=1", "--", address, name]))).await
        };
        let fetched = async {
            match fetch(&tip.sha).await {
                // A host may give out only what a ref names.
                Err(_) if !tip.git_ref.is_empty() => fetch(&tip.git_ref).await,
                other => other,
            }
        };
        tokio::select! {
            fetched = fetched => fetched.map_err(|error| match error.to_string() {
                cause if cause.contains("not our ref") || cause.contains("unadvertised object") => missing(),
                _ => self.explain(&error),
            })?,
            () = outgrown(scratch, max_bytes) => return Err(too_large()),
        };

        let commit = format!("{}^{{commit}}", tip.sha);
        Git::at(scratch).args(["cat-file", "-e", &commit]).output().await.map_err(|_| missing())?;
        let listing = Git::at(scratch).args(["ls-tree", "-r", "--long", &commit]).text().await?;
        let sizes = listing.lines().filter_map(|entry| entry.split_whitespace().nth(3)?.parse::<u64>().ok());
        if sizes.fold(0, u64::saturating_add) > max_bytes {
            return Err(too_large());
        }
        let archive = Git::at(scratch).set("tar.umask", "022").args(["archive", "--format=tar.gz", "--output"]);
        archive.args([file]).args([&commit]).output().await.map(drop)
    }
}

/// Returns once the folder holds more.
async fn outgrown(folder: &Path, max_bytes: u64) {
    let size =
        || WalkDir::new(folder).into_iter().flatten().flat_map(|it| it.metadata()).map(|it| it.len()).sum::<u64>();
    while size() <= max_bytes {
        tokio::time::sleep(SIZE_CHECK_INTERVAL).await;
    }
}
