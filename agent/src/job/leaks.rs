//! Keeps a job's secrets out of what it hands in.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufWriter},
    path::{Path, PathBuf},
};

use aho_corasick::AhoCorasick;
use tokio::task::spawn_blocking;
use towline_protocol::Secret;
use walkdir::{DirEntry, WalkDir};

use crate::checkout::Draft;

/// A shorter one may be a plain word.
const MIN_SECRET_BYTES: usize = 12;

/// Masks them in `files`, and returns the name of one that was there. One that the repository has already is no news.
pub(super) async fn mask<'a>(
    secrets: &'a BTreeMap<String, Secret>,
    files: &Path,
    draft: &Draft,
) -> anyhow::Result<Option<&'a str>> {
    let lines = secrets.iter().flat_map(|(name, secret)| secret.expose().lines().map(move |line| (name, line.trim())));
    let mut lines: Vec<_> = lines.filter(|(_, line)| line.len() >= MIN_SECRET_BYTES).collect();
    if lines.is_empty() {
        return Ok(None);
    }
    let (all, folder) = (AhoCorasick::new(lines.iter().map(|(_, line)| line))?, files.to_owned());
    let suspects = spawn_blocking(move || holders(&all, files_in(&folder)?)).await??;
    if suspects.is_empty() {
        return Ok(None);
    }
    // One by one and the longest first, since a search for all finds only the inner of two that overlap.
    lines.sort_by_key(|(_, line)| Reverse(line.len()));
    let mut leaked = None;
    for (name, line) in lines {
        let (own, suspects) = (AhoCorasick::new([line])?, suspects.clone());
        let (found, own) = spawn_blocking(move || (holders(&own, suspects), own)).await?;
        let (found, scratch) = (found?, files.with_extension("masked"));
        if !found.is_empty() && !draft.had(line).await? {
            spawn_blocking(move || found.iter().try_for_each(|file| replace(&own, file, &scratch))).await??;
            leaked = leaked.or(Some(name.as_str()));
        }
    }
    Ok(leaked)
}

fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = WalkDir::new(folder).into_iter().collect::<Result<Vec<_>, _>>()?;
    Ok(entries.into_iter().filter(|entry| entry.file_type().is_file()).map(DirEntry::into_path).collect())
}

fn holders(secrets: &AhoCorasick, files: Vec<PathBuf>) -> io::Result<Vec<PathBuf>> {
    let mut holders = Vec::new();
    for file in files {
        let first = secrets.stream_find_iter(File::open(&file)?).next().transpose()?;
        holders.extend(first.map(|_| file));
    }
    Ok(holders)
}

fn replace(secret: &AhoCorasick, file: &Path, scratch: &Path) -> io::Result<()> {
    let mut masked = BufWriter::new(File::create(scratch)?);
    secret.try_stream_replace_all(File::open(file)?, &mut masked, &["***"])?;
    masked.into_inner()?.set_permissions(file.metadata()?.permissions())?;
    fs::rename(scratch, file)
}
