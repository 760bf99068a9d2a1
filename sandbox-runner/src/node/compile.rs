//! Loads a file on the machine of its author, for the plans of its workflows.

use std::{
    io,
    path::Path,
    process::{Command, Stdio},
};

use serde::Deserialize;
use serde_json::Value as Json;
use towline_protocol::typescript::{Compiled, FOLDER, Module};

use super::{Node, Reply, Request, Task, sources::content_hash};

/// For editors.
pub const SDK_TYPES: &str = include_str!("../../sdk/types.d.ts");

#[derive(Deserialize)]
struct Export {
    export: String,
    assets: Vec<String>,
    plan: Json,
}

/// The workflows that `source` exports. `root` is the top of its repository, without links, and `scratch` does not
/// exist yet. What the file prints goes to standard error.
pub fn compile(root: &Path, source: &str, scratch: &Path) -> Result<Vec<Compiled>, String> {
    let mut command = Command::new("node");
    command.stdout(Stdio::from(io::stderr())).current_dir(root);
    let mut node = Node::start(command, scratch).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => "TypeScript needs Node 20.6 or later, and there is no `node` on the PATH".to_owned(),
        _ => format!("cannot start Node: {error}"),
    })?;
    let result = ask_for_plans(&node, root, source);
    // The file may have left a timer or a server running.
    let _ = node.child.kill().and_then(|()| node.child.wait());
    result
}

fn ask_for_plans(node: &Node, root: &Path, source: &str) -> Result<Vec<Compiled>, String> {
    let ask = |task, module: &Module| {
        // One that has ended says nothing, and that is the error.
        let _ = node.link.send(&Request { task, root, module, call: None });
        match node.link.receive().map_err(|error| format!("Node's answer is broken: {error}"))? {
            Some(Reply::Done { outputs }) => Ok(outputs),
            Some(Reply::Failed { details, .. }) => Err(details),
            _ => Err("Node ended while it loaded the file".to_owned()),
        }
    };
    let mut module = Module { source: source.to_owned(), ..Module::default() };
    ask(Task::Import, &module)?;
    note_imports(node, root, &mut module)?;

    let exports = ask(Task::Compile, &module)?.pop().map(|(_, json)| json).unwrap_or_default();
    let exports: Vec<Export> = serde_json::from_str(&exports).map_err(|error| format!("it has no plan: {error}"))?;
    let complete = |Export { export, assets, plan }| {
        let module = Module { export, assets, ..module.clone() };
        Ok(Compiled { module: Module { content_hash: content_hash(root, &module)?, ..module }, plan })
    };
    exports.into_iter().map(complete).collect()
}

/// What no job would find is refused here, where it is still easy to mend.
fn note_imports(node: &Node, root: &Path, module: &mut Module) -> Result<(), String> {
    let (loaded, folder) = (node.service.loaded(), root.join(FOLDER));
    module.packages = loaded.has_package || (loaded.may_import_later && folder.join("package-lock.json").exists());
    let known = [root.join(&module.source), folder.join("node_modules")].map(|path| path.canonicalize().ok());
    for file in loaded.files.iter().filter(|&file| !known.iter().flatten().any(|known| known == file)) {
        match file.strip_prefix(root).ok().and_then(Path::to_str) {
            _ if file.ends_with("node_modules") => {
                return Err(format!(
                    "it imports a package from {}, and its jobs get only those of {FOLDER}/package.json",
                    file.display()
                ));
            }
            Some(name) => module.imports.push(name.to_owned()),
            None => return Err(format!("it imports {}, which does not lie in the repository", file.display())),
        }
    }
    Ok(())
}
