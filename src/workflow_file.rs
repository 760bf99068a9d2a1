//! Finds and reads a workflow, and the files that go with it.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use serde_json::{Map, Value};
use towline_protocol::{api::NewRun, input::is_litter, one_line, spec::MAX_NAME_BYTES, typescript::is_source};
use towline_workflow::{FOLDERS, MAX_WORKFLOW_BYTES, is_yaml};

use crate::{
    arguments::LaunchArgs,
    failure::Failure,
    terminal,
    typescript::{self, Export},
};

/// A request has room for this beside a workflow.
const MAX_JSON_BYTES: usize = 1024 * 1024;

/// A file's text, and its name for messages.
pub(crate) struct Source {
    pub(crate) file: String,
    pub(crate) text: String,
}

/// A request to run the workflow. It is checked here, where its faults can be shown in their lines.
pub(crate) fn request(path: &Path, launch: LaunchArgs) -> Result<NewRun, Failure> {
    let (mut workflow, text, compiled) = if let Some((file, export)) = typescript::split(path) {
        let Export { workflow, compiled, .. } = typescript::choose(&file, export)?;
        (workflow, String::new(), Some(compiled))
    } else {
        let Source { file, text } = read(path, MAX_WORKFLOW_BYTES)?;
        match towline_workflow::check(&text).workflow {
            Ok(workflow) => (workflow, text, None),
            Err(errors) => return Err(Failure::InvalidWorkflow { file, text, errors }),
        }
    };
    if let Some(job) = &launch.job {
        workflow.keep_only(job).map_err(Failure::Usage)?;
    }
    Ok(NewRun {
        workflow: text,
        compiled,
        path: path
            .file_name()
            .filter(|name| *name != "-")
            .map(|name| one_line(&name.to_string_lossy(), MAX_NAME_BYTES)),
        ..launch.request()?
    })
}

impl LaunchArgs {
    /// Still without a workflow.
    pub(crate) fn request(self) -> Result<NewRun, Failure> {
        Ok(NewRun {
            payload: self.payload.as_deref().map(read_json).transpose()?,
            inputs: Some(self.inputs.into_iter().map(|(name, value)| (name, value.into())).collect()),
            event: self.event,
            git_ref: self.git_ref,
            job: self.job,
            ..NewRun::default()
        })
    }
}

/// However an editor saved it; `-` is standard input.
pub(crate) fn read(path: &Path, max_bytes: usize) -> Result<Source, Failure> {
    let is_stdin = path == Path::new("-");
    let file = if is_stdin { "standard input".to_owned() } else { terminal::inert(&path.display().to_string()) };
    // UTF-16 takes twice the bytes.
    let limit = 2 * max_bytes + 2;
    let mut bytes = Vec::new();
    let source: io::Result<Box<dyn Read>> =
        if is_stdin { Ok(Box::new(io::stdin())) } else { File::open(path).map(|file| Box::new(file) as _) };
    source
        .and_then(|source| source.take(limit as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Failure::Usage(format!("cannot read {file}: {error}")))?;
    if bytes.len() > limit {
        return Err(Failure::Usage(format!("{file} is larger than {max_bytes} bytes")));
    }
    match towline_workflow::decode(&bytes) {
        Ok(text) => Ok(Source { file, text }),
        Err(error) => Err(Failure::InvalidWorkflow {
            file,
            text: String::from_utf8_lossy(&bytes).into_owned(),
            errors: vec![error],
        }),
    }
}

pub(crate) fn read_json(path: &Path) -> Result<Map<String, Value>, Failure> {
    let Source { file, text } = read(path, MAX_JSON_BYTES)?;
    serde_json::from_str(&text).map_err(|error| Failure::Usage(format!("{file} is no JSON object: {error}")))
}

/// The workflows of the repository at `root`, by their paths from the current folder. There is at least one.
pub(crate) fn find_all(root: &Path) -> Result<Vec<PathBuf>, Failure> {
    let Some(folder) = FOLDERS.into_iter().find(|folder| root.join(folder).is_dir()) else {
        return Err(Failure::Usage(format!(
            "there is no {} here; name a workflow file, or write one with `towline init`",
            FOLDERS.join(" or ")
        )));
    };
    let entries =
        fs::read_dir(root.join(folder)).map_err(|error| Failure::Usage(format!("cannot read {folder}: {error}")))?;
    let here = std::env::current_dir().unwrap_or_default();
    let mut paths: Vec<_> = entries
        .flatten()
        .map(|entry| entry.path())
        .map(|path| path.strip_prefix(&here).unwrap_or(&path).to_owned())
        .collect();
    paths.retain(|path| {
        let name = path.to_string_lossy();
        (is_yaml(&name) || (folder == FOLDERS[0] && is_source(&name)))
            && !path.file_name().is_some_and(|name| is_litter(&name.to_string_lossy()))
    });
    paths.sort();
    if paths.is_empty() { Err(Failure::Usage(format!("{folder} has no .yml, .yaml or .ts file"))) } else { Ok(paths) }
}

pub(crate) fn find_only(root: &Path) -> Result<PathBuf, Failure> {
    let mut all = find_all(root)?;
    if all.len() > 1 {
        // Only loading it tells a helper from a workflow.
        let is_helper = |file: &Path| typescript::load(file).is_ok_and(|exports| exports.is_empty());
        let workflows: Vec<_> =
            all.iter().filter(|file| typescript::split(file).is_none() || !is_helper(file)).collect();
        all = if workflows.is_empty() { all } else { workflows.into_iter().cloned().collect() };
    }
    match <[_; 1]>::try_from(all) {
        Ok([only]) => Ok(only),
        Err(all) => {
            let names: Vec<_> = all.iter().map(|path| path.display().to_string()).collect();
            Err(Failure::Usage(format!("there are several workflows; name one of {}", names.join(", "))))
        }
    }
}
