//! Keeps a job's secrets out of what it hands in.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::{BufWriter, Write},
    path::Path,
};

use aho_corasick::AhoCorasick;
use tokio::task::spawn_blocking;
use towline_protocol::Secret;
use walkdir::WalkDir;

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
    let lines: Vec<_> = lines.filter(|(_, line)| line.len() >= MIN_SECRET_BYTES).collect();
    if lines.is_empty() {
        return Ok(None);
    }
    let (all, folder) = (AhoCorasick::new(lines.iter().map(|(_, line)| line))?, files.to_owned());
    let search = move || {
        let (mut found, mut holders) = (BTreeSet::new(), BTreeSet::new());
        for entry in WalkDir::new(folder) {
            let entry = entry?;
            for hit in entry
                .file_type()
                .is_file()
                .then(|| File::open(entry.path()))
                .transpose()?
                .into_iter()
                .flat_map(|file| all.stream_find_iter(file))
            {
                found.insert(hit?.pattern().as_usize());
                holders.insert(entry.path().to_owned());
            }
        }
        anyhow::Ok((found, holders))
    };
    let ((found, holders), mut leaks) = (spawn_blocking(search).await??, Vec::new());
    for (name, line) in found.into_iter().map(|index| lines[index]) {
        leaks.extend((!draft.had(line).await?).then_some((name, line)));
    }
    let Some(&(name, _)) = leaks.first() else { return Ok(None) };
    let (new, scratch) = (AhoCorasick::new(leaks.iter().map(|(_, line)| line))?, files.with_extension("masked"));
    let replace = move || {
        for file in holders {
            let mut masked = BufWriter::new(File::create(&scratch)?);
            new.try_stream_replace_all_with(File::open(&file)?, &mut masked, |_, _, out| out.write_all(b"***"))?;
            masked.into_inner()?.set_permissions(file.metadata()?.permissions())?;
            fs::rename(&scratch, file)?;
        }
        anyhow::Ok(())
    };
    spawn_blocking(replace).await?.map(|()| Some(name.as_str()))
}
