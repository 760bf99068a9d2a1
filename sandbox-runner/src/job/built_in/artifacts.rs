//! `actions/upload-artifact` and `actions/download-artifact`.

use std::{io, path::Path};

use globset::Glob;
use towline_archive::{FAST, unpack};
use towline_protocol::{
    archive::{Archive, Artifact, NewArchive, OtherRun, Upload, check_artifact_name, is_own_artifact},
    human_size,
    runner::{Fetched, Transfer},
};
use walkdir::{DirEntry, WalkDir};

use super::{
    Inputs, Setback, Turn,
    transfer::{GoOn, Packing},
};
use crate::patterns::Patterns;

impl Turn<'_, '_> {
    pub(super) fn upload_artifact(&mut self, inputs: &Inputs) -> Result<(), Setback> {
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
        let (overwrite, with_hidden) = (inputs.flag("overwrite")?, inputs.flag("include-hidden-files")?);

        let patterns = self.patterns(&paths)?;
        let describe =
            |checksum| NewArchive { overwrite, retention_days, ..NewArchive::artifact(name.clone(), checksum) };
        let none = format!("no file matches {}", paths.lines().collect::<Vec<_>>().join(", "));
        match self.send(level, |packer, go_on| pack(packer, &patterns, with_hidden, go_on), describe)? {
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

/// Files only, with links followed, and named from the deepest folder that has all the search paths in it.
fn pack(packer: &mut Packing<'_, '_>, patterns: &Patterns, with_hidden: bool, go_on: GoOn<'_>) -> io::Result<()> {
    let bases = patterns.search_paths(Path::new("/"));
    let holds_all = |folder: &&Path| !folder.is_file() && bases.iter().all(|(_, base)| base.starts_with(folder));
    let Some(root) = bases.first().and_then(|(_, base)| base.ancestors().find(holds_all)) else { return Ok(()) };
    let is_hidden = |entry: &DirEntry| entry.depth() > 0 && entry.file_name().as_encoded_bytes().starts_with(b".");
    let is_wanted = |entry: &DirEntry| (with_hidden || !is_hidden(entry)) && patterns.may_reach(entry.path());
    for (_, base) in &bases {
        for entry in WalkDir::new(base).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_wanted) {
            go_on()?;
            match entry {
                Ok(entry) if entry.file_type().is_file() && patterns.choose(entry.path()) => {
                    packer.add(entry.path(), entry.path().strip_prefix(root).unwrap_or(entry.path()), true)?;
                }
                // A link that leads nowhere or in a circle has no file to give, but a folder that is shut may have.
                Err(error)
                    if error.io_error().is_some_and(|it| it.kind() == io::ErrorKind::PermissionDenied)
                        && error.path().is_some_and(|path| patterns.choose(path)) =>
                {
                    return Err(error.into());
                }
                _ => {}
            }
        }
    }
    Ok(())
}
