//! `compile`: writes the lock file, and the SDK's types for editors.

use std::{fs, io, path::Path, process::ExitCode};

use towline_protocol::typescript::{Compiled, FOLDER, LOCK_FILE, OUT_OF_DATE, REMEDY, SCHEMA_VERSION, is_source};
use towline_sandbox_runner::SDK_TYPES;
use towline_workflow::{FOLDERS, Lock, MAX_LOCK_BYTES};

use crate::{
    arguments::CompileArgs,
    failure::{BAD_USAGE, Failure},
    terminal, typescript,
    working_tree::WorkingTree,
};

const TYPES_FILE: &str = "sdk.d.ts";
const TSCONFIG: &str = r#"{
  "compilerOptions": {
    "strict": true,
    "noEmit": true,
    "target": "es2023",
    "module": "preserve",
    "allowImportingTsExtensions": true,
    "paths": { "@towline/sdk": ["./sdk.d.ts"] }
  }
}
"#;

pub(super) fn compile(CompileArgs { check }: &CompileArgs) -> Result<ExitCode, Failure> {
    let root = WorkingTree::here().map_err(Failure::Internal)?.root;
    let sources = sources(&root);
    if sources.is_empty() && !root.join(LOCK_FILE).exists() {
        return Err(Failure::Usage(format!("there is no .ts file in {}", FOLDERS[0])));
    }
    if !check {
        // First, since an editor helps most while a file has faults.
        write(&root, &format!("{FOLDER}/{TYPES_FILE}"), SDK_TYPES)?;
        if !root.join(FOLDER).join("tsconfig.json").exists() {
            write(&root, &format!("{FOLDER}/tsconfig.json"), TSCONFIG)?;
        }
    }
    let Some(lock) = lock_of(&root, sources) else { return Ok(BAD_USAGE.into()) };
    let text = serde_json::to_string_pretty(&lock).map_err(Failure::internal)? + "\n";
    if text.len() > MAX_LOCK_BYTES {
        return Err(Failure::Usage(format!("the lock file would be larger than {MAX_LOCK_BYTES} bytes")));
    }
    if *check {
        compare(&root, &lock).map_err(|difference| Failure::Usage(format!("{OUT_OF_DATE}: {difference}; {REMEDY}")))?;
    } else {
        write(&root, LOCK_FILE, &text)?;
    }
    let names: Vec<_> =
        lock.workflows.iter().map(|it| it.module.path().replace(&format!("{}/", FOLDERS[0]), "")).collect();
    let names = if names.is_empty() { "no workflow".to_owned() } else { names.join(", ") };
    terminal::print(format!("{LOCK_FILE} {} {names}", if *check { "is up to date, with" } else { "now has" }))?;
    Ok(ExitCode::SUCCESS)
}

/// By their paths from `root`.
fn sources(root: &Path) -> Vec<String> {
    let entries = fs::read_dir(root.join(FOLDERS[0])).into_iter().flatten().flatten();
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok()).filter(|name| is_source(name));
    let mut sources: Vec<_> = names.map(|name| format!("{}/{name}", FOLDERS[0])).collect();
    sources.sort();
    sources
}

/// `None` where a file has a fault. Those of all files are shown.
fn lock_of(root: &Path, sources: Vec<String>) -> Option<Lock> {
    let mut lock = Lock { schema_version: SCHEMA_VERSION, workflows: Vec::new(), helpers: Vec::new() };
    let mut is_whole = true;
    for source in sources {
        match typescript::compile(&root.join(&source)).map_err(Failure::report) {
            Ok(exports) if exports.is_empty() => lock.helpers.push(source),
            Ok(exports) => lock.workflows.extend(exports.into_iter().map(|export| export.compiled)),
            Err(_) => is_whole = false,
        }
    }
    let is_imported = |file: &&String| lock.workflows.iter().any(|it| it.module.imports.contains(file));
    for file in lock.helpers.iter().filter(|file| is_whole && !is_imported(file)) {
        terminal::aside(&format!("warning: {file} exports no workflow, and none imports it"));
    }
    is_whole.then_some(lock)
}

/// An error is the first difference.
fn compare(root: &Path, fresh: &Lock) -> Result<(), String> {
    let stored = fs::read(root.join(LOCK_FILE)).map_err(|error| format!("cannot read {LOCK_FILE}: {error}"))?;
    let stored = Lock::parse(&stored).map_err(|_| format!("{LOCK_FILE} is damaged, or from a newer Towline"))?;
    for Compiled { module, plan } in &fresh.workflows {
        let (path, hash) = (module.path(), &module.content_hash);
        match stored.workflows.iter().find(|it| it.module.path() == path) {
            None => return Err(format!("it does not have {path}")),
            Some(it) if it.module.content_hash != *hash => {
                return Err(format!("it has {} for {path}, whose files here give {hash}", it.module.content_hash));
            }
            Some(it) if (&it.module, &it.plan) != (module, plan) => {
                return Err(format!("{path} gives another plan, although its files are the same"));
            }
            Some(_) => {}
        }
    }
    if stored == *fresh { Ok(()) } else { Err(format!("it names other files than {} has", FOLDERS[0])) }
}

/// Never half a file, and no new time for one that has not changed.
fn write(root: &Path, name: &str, text: &str) -> Result<(), Failure> {
    let (path, draft) = (root.join(name), root.join(format!("{name}.new")));
    if fs::read_to_string(&path).is_ok_and(|there| there.replace("\r\n", "\n") == text) {
        return Ok(());
    }
    let written: io::Result<()> = fs::write(&draft, text).and_then(|()| fs::rename(&draft, path));
    written.map_err(|error| Failure::Usage(format!("cannot write {name}: {error}")))
}
