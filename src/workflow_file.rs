//! Finds and reads a workflow file.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use towline_protocol::{api::NewRun, clip, spec::MAX_NAME_BYTES};
use towline_workflow::MAX_WORKFLOW_BYTES;

use crate::failure::Failure;

const FOLDERS: [&str; 2] = [".towline/workflows", ".github/workflows"];

/// A request to run the file, or `-` for standard input. It is checked here, where its faults can be
/// shown in their lines.
pub(crate) fn read(path: &Path, job: Option<String>) -> Result<NewRun, Failure> {
    let is_stdin = path == Path::new("-");
    let file = if is_stdin { "standard input".to_owned() } else { path.display().to_string() };
    // UTF-16 takes twice the bytes.
    let limit = 2 * MAX_WORKFLOW_BYTES + 2;
    let mut bytes = Vec::new();
    let source: io::Result<Box<dyn Read>> =
        if is_stdin { Ok(Box::new(io::stdin())) } else { File::open(path).map(|file| Box::new(file) as _) };
    source
        .and_then(|source| source.take(limit as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Failure::Usage(format!("cannot read {file}: {error}")))?;
    if bytes.len() > limit {
        return Err(Failure::Usage(format!(
            "{file} is larger than the {MAX_WORKFLOW_BYTES} bytes that a workflow may have"
        )));
    }

    let invalid = |text: &str, errors| Failure::InvalidWorkflow { file: file.clone(), text: text.to_owned(), errors };
    let workflow =
        towline_workflow::decode(&bytes).map_err(|error| invalid(&String::from_utf8_lossy(&bytes), vec![error]))?;
    let mut plan = towline_workflow::parse(&workflow).map_err(|errors| invalid(&workflow, errors))?;
    if let Some(job) = &job {
        plan.keep_only(job).map_err(Failure::Usage)?;
    }
    let name = path.file_name().filter(|_| !is_stdin).map(|name| name.to_string_lossy().replace(char::is_control, " "));
    Ok(NewRun { workflow, path: name.map(|name| clip(&name, MAX_NAME_BYTES / 2)), job, ..NewRun::default() })
}

/// The one workflow of the repository at `root`.
pub(crate) fn find_only(root: &Path) -> Result<PathBuf, Failure> {
    let Some(folder) = FOLDERS.into_iter().find(|folder| root.join(folder).is_dir()) else {
        return Err(Failure::Usage(format!("there is no {} here; name a workflow file", FOLDERS.join(" or "))));
    };
    let entries =
        fs::read_dir(root.join(folder)).map_err(|error| Failure::Usage(format!("cannot read {folder}: {error}")))?;
    let mut names: Vec<_> = entries.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    names.retain(|name| name.ends_with(".yml") || name.ends_with(".yaml"));
    names.sort();
    match &names[..] {
        [] => Err(Failure::Usage(format!("{folder} has no .yml or .yaml file"))),
        [name] => {
            let path = root.join(folder).join(name);
            let relative = std::env::current_dir().ok().and_then(|here| Some(path.strip_prefix(here).ok()?.to_owned()));
            Ok(relative.unwrap_or(path))
        }
        _ => {
            Err(Failure::Usage(format!("{folder} has several workflows; name one of {folder}/{{{}}}", names.join(","))))
        }
    }
}
