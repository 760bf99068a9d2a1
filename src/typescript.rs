//! Compiles the workflows of a working tree that are written in TypeScript.

use std::{
    io,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use towline_protocol::typescript::{Compiled, FOLDER, is_source};
use towline_sandbox_runner::NPM_CI;
use towline_workflow::{Workflow, check_compiled};

use crate::{failure::Failure, terminal, working_tree::WorkingTree};

/// A workflow that has passed the checks.
pub(crate) struct Export {
    pub(crate) compiled: Compiled,
    pub(crate) workflow: Workflow,
    pub(crate) warnings: usize,
}

/// The file and the export, where `path` is such as `ci.ts` or `ci.ts#deploy`.
pub(crate) fn split(path: &Path) -> Option<(PathBuf, Option<&str>)> {
    let written = path.to_str()?;
    let named = written.rsplit_once('#').filter(|(file, _)| is_source(file) && !is_source(written));
    let (file, export) = named.map_or((written, None), |(file, export)| (file, Some(export)));
    is_source(file).then(|| (file.into(), export))
}

/// All that `file` exports, unchecked.
pub(crate) fn load(file: &Path) -> Result<Vec<Compiled>, Failure> {
    let (root, source) = locate(file)?;
    let fault = |cause: String| Failure::Usage(format!("{source}: {cause}"));
    let attempt = || {
        let scratch = tempfile::tempdir().map_err(|error| format!("cannot make a temporary folder: {error}"))?;
        towline_sandbox_runner::compile(&root, &source, &scratch.path().join("sdk"))
    };
    let compiled = match attempt() {
        Err(cause) if cause.contains("Cannot find package") => match install(&root.join(FOLDER)) {
            Ok(()) => attempt(),
            Err(advice) => Err(format!("{cause}\n{advice}")),
        },
        other => other,
    };
    // A fault of its syntax has the file's name already.
    compiled.map_err(|cause| if cause.contains(&source) { Failure::Usage(cause) } else { fault(cause) })
}

/// All that `file` exports. Their warnings are shown.
pub(crate) fn compile(file: &Path) -> Result<Vec<Export>, Failure> {
    let check = |compiled: Compiled| {
        let (verdict, path) = (check_compiled(&compiled), compiled.module.path());
        let mut warnings: Vec<_> = verdict.warnings.into_iter().map(|warning| warning.message).collect();
        if compiled.plan.to_string().contains("${{ '${{' }}") {
            warnings.push("`${{ }}` in a string stays as it is; for an expression, write expr(\"…\")".to_owned());
        }
        warnings.iter().for_each(|warning| terminal::aside(&format!("warning: {path}: {warning}")));
        let workflow = verdict.workflow.map_err(|errors| {
            let lines: Vec<_> = errors.iter().map(|error| format!("{path}: {}", error.message)).collect();
            Failure::Usage(lines.join("\n"))
        })?;
        Ok(Export { compiled, workflow, warnings: warnings.len() })
    };
    load(file)?.into_iter().map(check).collect()
}

/// The one that is named, or else the default export or the only one.
pub(crate) fn choose(file: &Path, export: Option<&str>) -> Result<Export, Failure> {
    let mut all = compile(file)?;
    let names = all.iter().map(|it| it.compiled.module.export.as_str()).collect::<Vec<_>>().join(", ");
    let named = all.iter().position(|it| it.compiled.module.export == export.unwrap_or("default"));
    let file = file.display();
    match named.or((export.is_none() && all.len() == 1).then_some(0)) {
        Some(index) => Ok(all.swap_remove(index)),
        None if all.is_empty() => Err(Failure::Usage(format!("{file} exports no workflow"))),
        None => Err(Failure::Usage(format!("{file} exports {names}; name one as {file}#NAME"))),
    }
}

pub(crate) fn needs_repository() -> Failure {
    Failure::Usage(
        "the jobs of a workflow in TypeScript load it from its repository; use `towline run`, or `towline submit` \
         with --repo, and --working-tree for what has not been pushed"
            .to_owned(),
    )
}

/// The top of the working tree, and the file's path from there.
fn locate(file: &Path) -> Result<(PathBuf, String), Failure> {
    let root = WorkingTree::here().map_err(Failure::Internal)?.root.canonicalize().map_err(Failure::internal)?;
    let unreadable = |error| Failure::Usage(format!("cannot read {}: {error}", file.display()));
    file.metadata().map_err(unreadable)?;
    // The file itself may be a link, and is known by its own name.
    let folder = file.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let path = folder.canonicalize().map_err(unreadable)?.join(file.file_name().unwrap_or_default());
    let Some(source) = path.strip_prefix(&root).ok().and_then(Path::to_str).map(str::to_owned) else {
        let (file, root) = (file.display(), root.display());
        return Err(Failure::Usage(format!("{file} lies outside the working tree {root}, where its jobs look for it")));
    };
    Ok((root, source))
}

/// For a fresh clone. What has been installed by hand is left alone. An error is what to do instead.
fn install(folder: &Path) -> Result<(), String> {
    if folder.join("node_modules").exists() || !folder.join("package-lock.json").exists() {
        return Err(format!("Packages come from {FOLDER}/package.json; run `npm install` in that folder."));
    }
    terminal::aside(&format!("Running `npm ci` in {FOLDER}"));
    let mut npm = Command::new("sh");
    npm.args(["-c", NPM_CI]).current_dir(folder).stdin(Stdio::null()).stdout(io::stderr());
    let has_passed = npm.status().is_ok_and(|status| status.success());
    has_passed.then_some(()).ok_or_else(|| format!("`npm ci` has failed in {FOLDER}."))
}
