//! `actions/upload-artifact` and `actions/download-artifact`.

use std::{
    collections::HashSet,
    io,
    path::{Path, PathBuf},
};

use globset::Glob;
use towline_archive::{FAST, unpack};
use towline_protocol::{
    ArchiveId,
    archive::{Archive, Artifact, NewArchive, OtherRun, Upload, check_artifact_name, is_own_artifact},
    human_size, one_line,
    runner::{Fetched, Transfer},
};
use walkdir::WalkDir;

use super::{
    Inputs, Setback, Turn,
    transfer::{GoOn, Packing},
};
use crate::patterns::Patterns;

/// Each try but the last has lost to another job's upload, and a matrix has no more legs.
const MAX_MERGES: usize = 256;
const MAX_NAMED: usize = 10;

/// Some of what a pattern has chosen, and an artifact does not get.
#[derive(Default)]
struct LeftOut {
    hidden: Vec<PathBuf>,
    /// A pattern begins with one of those.
    was_named: bool,
    /// Such as a socket, or a link that leads nowhere.
    odd: Vec<PathBuf>,
}

impl Turn<'_, '_> {
    pub(super) fn upload_artifact(&mut self, inputs: &Inputs, version: u32) -> Result<(), Setback> {
        let name = inputs.text("name").unwrap_or_else(|| "artifact".to_owned());
        check_artifact_name(&name)?;
        if is_own_artifact(&name) {
            return Err(format!("the name {name} is reserved").into());
        }
        if self.job.output.mask(&name) != name {
            return Err("an artifact's name is shown to all, and this one has a secret in it".to_owned().into());
        }
        let (paths, if_none) = (inputs.required("path")?, inputs.text("if-no-files-found"));
        let if_none = if_none.as_deref().unwrap_or("warn");
        if !["warn", "error", "ignore"].contains(&if_none) {
            return Err("`if-no-files-found` is warn, error or ignore".to_owned().into());
        }
        let level = inputs.parsed("compression-level", "from 0 to 9")?.unwrap_or(FAST);
        if level > 9 {
            return Err("`compression-level` is from 0 to 9".to_owned().into());
        }
        let retention_days = inputs.parsed("retention-days", "a whole number")?.filter(|&days| days > 0);
        let (overwrite, with_hidden) = (inputs.flag("overwrite")?, version < 3 || inputs.flag("include-hidden-files")?);

        let patterns = self.patterns(&paths)?;
        let none = format!("no file matches {}", paths.lines().collect::<Vec<_>>().join(", "));
        let (mut left_out, mut tries) = (LeftOut::default(), 0);
        let sent = loop {
            // Up to v3, an artifact gets the files of all steps that name it.
            let earlier = if version <= 3 && !overwrite { self.unpack_namesake(&name)? } else { None };
            let extends = earlier.as_ref().map(|(id, _)| *id);
            let describe = |checksum| NewArchive {
                overwrite,
                retention_days,
                extends,
                ..NewArchive::artifact(name.clone(), checksum)
            };
            let folder = earlier.as_ref().map(|(_, folder)| folder.as_path());
            let sent = self.send(
                level,
                |packer, go_on| pack(packer, &patterns, with_hidden, folder, go_on).map(|it| left_out = it),
                describe,
            );
            let _ = folder.map(std::fs::remove_dir_all);
            tries += 1;
            match sent? {
                Some((upload, _)) if version <= 3 && !matches!(upload, Upload::Stored { .. }) && tries < MAX_MERGES => {
                }
                sent => break sent,
            }
        };
        self.tell_of(&left_out);
        match sent {
            Some((Upload::Stored { id, url }, checksum)) => {
                self.say(&format!("Uploaded the artifact {name} ({})", human_size(checksum.size)));
                self.set_output("artifact-id", id);
                self.set_output("artifact-url", url);
                self.set_output("artifact-digest", checksum.sha256);
            }
            Some(_) => {
                return Err(format!("the run has an artifact {name}; give another name, or `overwrite: true`").into());
            }
            None if if_none == "error" => return Err(none.into()),
            None if if_none == "warn" => self.warn(&format!("The artifact {name} is not uploaded: {none}")),
            None => {}
        }
        Ok(())
    }

    /// The run's artifact of this name, if it has one, with the folder of its files.
    fn unpack_namesake(&mut self, name: &str) -> Result<Option<(ArchiveId, PathBuf)>, Setback> {
        let all: Vec<Artifact> = self.request(Transfer::ListArtifacts)?;
        let Some(Artifact { archive, .. }) = all.into_iter().find(|it| it.archive.name == name) else {
            return Ok(None);
        };
        let folder = self.job.state.next_file().with_extension("artifact");
        match self.receive(&archive, false, |file| unpack(file, &folder))? {
            Ok(Fetched::Whole) => Ok(Some((archive.id, folder))),
            // The upload then finds the one that has replaced it in its way.
            Ok(Fetched::Gone) => Ok(None),
            _ => Err(format!("the artifact {name}, to which this step adds, cannot be unpacked").into()),
        }
    }

    fn tell_of(&mut self, left_out: &LeftOut) {
        let root = self.job.state.workspace.path.clone();
        let names = |paths: &[PathBuf]| {
            let names: Vec<_> =
                paths.iter().take(MAX_NAMED).map(|it| it.strip_prefix(&root).unwrap_or(it).to_string_lossy()).collect();
            format!("{}{}", one_line(&names.join(", "), 1_000), if paths.len() > MAX_NAMED { " and more" } else { "" })
        };
        if !left_out.hidden.is_empty() {
            let text = format!("Left out, since `include-hidden-files` is not set: {}", names(&left_out.hidden));
            if left_out.was_named { self.warn(&text) } else { self.say(&text) }
        }
        if !left_out.odd.is_empty() {
            self.warn(&format!("Left out, since they are no files and lead to none: {}", names(&left_out.odd)));
        }
    }

    pub(super) fn download_artifacts(&mut self, inputs: &Inputs, version: u32) -> Result<(), Setback> {
        let other = |input, fact| inputs.text(input).filter(|other| !other.eq_ignore_ascii_case(&self.fact(fact)));
        let run = OtherRun { run: other("run-id", "run_id"), repository: other("repository", "repository") };
        let all: Vec<Artifact> = match run {
            OtherRun { run: None, repository: None } => self.request(Transfer::ListArtifacts)?,
            OtherRun { run: None, .. } => return Err("another `repository` needs a `run-id`".to_owned().into()),
            other => self.request(Transfer::ListArtifactsOf(other))?,
        };
        let all = all.into_iter().map(|artifact| artifact.archive).filter(|it| !is_own_artifact(&it.name));
        let chosen = choose(all.collect(), inputs)?;
        // From its version 5 on, the action gives a lone artifact no folder of its own.
        let is_flat =
            inputs.text("name").is_some() || inputs.flag("merge-multiple")? || (chosen.len() == 1 && version >= 5);

        let path = self.locate(&inputs.text("path").unwrap_or_default());
        for archive in &chosen {
            let (name, folder) = (&archive.name, if is_flat { path.clone() } else { path.join(&archive.name) });
            let fault = match self.receive(archive, false, |file| unpack(file, &folder))? {
                Ok(Fetched::Whole) => {
                    self.say(&format!(
                        "Downloaded the artifact {name} ({}) to {}",
                        human_size(archive.checksum.size),
                        folder.display()
                    ));
                    continue;
                }
                Ok(Fetched::Gone) => "has just been replaced or deleted".to_owned(),
                Ok(Fetched::Damaged) => "is damaged: it does not match its checksum".to_owned(),
                Err(error) => format!("cannot be unpacked: {error}"),
            };
            return Err(format!("the artifact {name} {fault}").into());
        }
        if chosen.is_empty() {
            self.say("The run has no such artifact");
        }
        self.set_output("download-path", path.display());
        Ok(())
    }
}

fn choose(mut all: Vec<Archive>, inputs: &Inputs) -> Result<Vec<Archive>, String> {
    let find = |wanted: &str, is: fn(&Archive) -> String| {
        let names = || all.iter().map(|it| &*it.name).collect::<Vec<_>>().join(", ");
        let missing = || {
            format!(
                "the run has no artifact {wanted}; it has {}",
                if all.is_empty() { "none".to_owned() } else { names() }
            )
        };
        all.iter().find(|it| is(it) == wanted).cloned().ok_or_else(missing)
    };
    match (inputs.text("name"), inputs.text("artifact-ids"), inputs.text("pattern")) {
        (Some(_), Some(_), _) => Err("`name` and `artifact-ids` do not go together".to_owned()),
        (Some(name), ..) => Ok(vec![find(&name, |it| it.name.clone())?]),
        (_, Some(ids), _) => ids.split(',').map(|id| find(id.trim(), |it| it.id.to_string())).collect(),
        (.., Some(pattern)) => {
            let glob =
                Glob::new(pattern.trim_start_matches('!')).map_err(|error| format!("`pattern`: {}", error.kind()))?;
            let glob = glob.compile_matcher();
            all.retain(|it| glob.is_match(&it.name) != pattern.starts_with('!'));
            Ok(all)
        }
        _ => Ok(all),
    }
}

/// Files only, with links followed, and named from the deepest folder that has all the search paths in it. Those in the
/// folder `earlier` are added, unless one has their name.
fn pack(
    packer: &mut Packing<'_, '_>,
    patterns: &Patterns,
    with_hidden: bool,
    earlier: Option<&Path>,
    go_on: GoOn<'_>,
) -> io::Result<LeftOut> {
    let (bases, mut left_out, mut names) = (patterns.search_paths(Path::new("/")), LeftOut::default(), HashSet::new());
    let holds_all = |folder: &&Path| !folder.is_file() && bases.iter().all(|(_, base)| base.starts_with(folder));
    let Some(root) = bases.first().and_then(|(_, base)| base.ancestors().find(holds_all)) else { return Ok(left_out) };
    let note = |list: &mut Vec<PathBuf>, path: &Path| list.extend((list.len() <= MAX_NAMED).then(|| path.to_owned()));
    for (_, base) in &bases {
        let mut entries = WalkDir::new(base).follow_links(true).sort_by_file_name().into_iter();
        while let Some(entry) = entries.next() {
            go_on()?;
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    let Some(path) = error.path().filter(|path| patterns.choose(path)) else { continue };
                    // A link that leads nowhere or in a circle has no file to give, but a folder that is shut may have.
                    if error.loop_ancestor().is_some() || (path.is_symlink() && !path.exists()) {
                        note(&mut left_out.odd, path);
                    } else if !error
                        .io_error()
                        .is_some_and(|it| matches!(it.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory))
                    {
                        return Err(error.into());
                    }
                    continue;
                }
            };
            let (path, is_chosen) = (entry.path(), patterns.choose(entry.path()));
            let is_hidden = !with_hidden && entry.file_name().as_encoded_bytes().starts_with(b".");
            if is_hidden && (is_chosen || entry.depth() == 0) {
                note(&mut left_out.hidden, path);
                left_out.was_named |= entry.depth() == 0;
            }
            if entry.file_type().is_dir() {
                if is_hidden || !patterns.may_reach(path) {
                    entries.skip_current_dir();
                }
            } else if is_chosen && !is_hidden && entry.file_type().is_file() {
                let name = path.strip_prefix(root).unwrap_or(path);
                packer.add(path, name, true)?;
                names.extend(earlier.map(|_| name.to_owned()));
            } else if is_chosen && !is_hidden {
                note(&mut left_out.odd, path);
            }
        }
    }
    let folders: HashSet<_> = names.iter().flat_map(|name: &PathBuf| name.ancestors().skip(1)).collect();
    for folder in earlier.iter().filter(|_| !names.is_empty()) {
        for entry in WalkDir::new(folder).sort_by_file_name() {
            let entry = entry?;
            let name = entry.path().strip_prefix(folder).unwrap_or(entry.path());
            let is_file = entry.file_type().is_file();
            let clashes = if is_file { folders.contains(name) } else { names.contains(name) };
            if clashes {
                return Err(io::Error::other(format!("{} would be both a file and a folder", name.display())));
            } else if is_file && !names.contains(name) {
                go_on().and(packer.add(entry.path(), name, true))?;
            }
        }
    }
    Ok(left_out)
}
