//! Starts a step's script in its shell.

use std::{
    env,
    ffi::OsString,
    fs,
    io::{self, PipeReader},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use nix::unistd::{AccessFlags, access};
use towline_protocol::spec::{Env, StepSpec};

use crate::workspace::Workspace;

/// The shell's process id and its output, or why it could not start.
pub(crate) fn start(
    index: u32,
    step: &StepSpec,
    env: &Env,
    workspace: &Workspace,
) -> Result<(u32, PipeReader), String> {
    let directory = match &step.working_directory {
        Some(directory) => workspace.path.join(directory),
        None => workspace.path.clone(),
    };
    if !directory.is_dir() {
        return Err(format!("its working directory `{}` does not exist", directory.display()));
    }

    let default_shell = || {
        let name = if find("bash", env, &directory).is_some() { "bash" } else { "sh" };
        [name, "-e", "{0}"].map(str::to_owned).to_vec()
    };
    let shell = step.shell.clone().unwrap_or_else(default_shell);
    let (name, arguments) = shell.split_first().ok_or("its shell is empty")?;
    let program =
        find(name, env, &directory).ok_or_else(|| format!("the shell `{name}` is not in the sandbox's PATH"))?;

    let script = workspace.temp.join(format!("step-{index}{}", extension(name)));
    fs::write(&script, &step.run).map_err(|error| format!("cannot write `{}`: {error}", script.display()))?;

    let mut command = Command::new(program);
    command
        .arg0(name)
        .args(arguments.iter().map(|argument| argument.replace("{0}", &script.to_string_lossy())))
        .envs(env)
        .current_dir(directory)
        // A group of its own, so that the script's `kill 0` spares the runner.
        .process_group(0);
    spawn(command).map_err(|error| format!("cannot start `{name}`: {error}"))
}

/// Takes `command` by value: it holds the pipe's writing end, which must close for the output to end.
fn spawn(mut command: Command) -> io::Result<(u32, PipeReader)> {
    // One pipe for both streams keeps them in the order in which they were written.
    let (reader, writer) = io::pipe()?;
    let child = command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer).spawn()?;
    Ok((child.id(), reader))
}

/// Looks in the step's PATH, then in the sandbox's, so that a step which sets PATH keeps its shell.
fn find(name: &str, env: &Env, directory: &Path) -> Option<PathBuf> {
    if name.contains('/') {
        return Some(directory.join(name));
    }
    let paths = [env.get("PATH").map(OsString::from), env::var_os("PATH"), Some("/usr/bin:/bin".into())];
    paths
        .iter()
        .flatten()
        .flat_map(env::split_paths)
        .map(|folder| directory.join(folder).join(name))
        .find(|path| path.is_file() && access(path, AccessFlags::X_OK).is_ok())
}

/// PowerShell refuses a script without its extension.
fn extension(shell: &str) -> &'static str {
    match shell.rsplit('/').next() {
        Some("bash" | "sh") => ".sh",
        Some("python" | "python3") => ".py",
        Some("pwsh") => ".ps1",
        _ => "",
    }
}
