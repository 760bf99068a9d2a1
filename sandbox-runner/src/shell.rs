//! Starts a step's script in its shell.

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    io::{self, PipeReader, Write},
    os::unix::{
        fs::{MetadataExt, OpenOptionsExt},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use nix::{
    libc::{O_NOFOLLOW, O_NONBLOCK},
    unistd::{AccessFlags, access},
};
use towline_protocol::spec::Env;

/// As on GitHub: an error ends the script, and the last program's exit code is the step's.
const POWERSHELL: &str = "$ErrorActionPreference = 'stop'\n{0}\nif ((Test-Path -LiteralPath variable:\\LASTEXITCODE)) { exit $LASTEXITCODE }\n";

/// A program that has been found, and its arguments, in which `{0}` stands for the script's file.
pub(crate) struct Shell {
    pub(crate) name: String,
    program: PathBuf,
    arguments: Vec<String>,
}

impl Shell {
    /// `None` is bash where there is one, and else sh.
    pub(crate) fn find(written: Option<&str>, env: &Env, directory: &Path) -> Result<Self, String> {
        let Some(written) = written else {
            return Self::find(Some("bash -e {0}"), env, directory).or_else(|_| Self::find(Some("sh"), env, directory));
        };
        let mut arguments = towline_workflow::shell_command(written)?;
        let name = arguments.remove(0);
        let program =
            find(&name, env, directory).ok_or_else(|| format!("the shell `{name}` is not in the sandbox's PATH"))?;
        Ok(Self { name, program, arguments })
    }

    /// Writes `script` to `file`, with the shell's extension. Returns the shell's process id and its output.
    pub(crate) fn start(
        &self,
        script: &str,
        file: &Path,
        env: &Env,
        directory: &Path,
    ) -> Result<(u32, PipeReader), String> {
        let file = file.with_extension(extension(&self.name));
        let script =
            if file.extension().is_some_and(|it| it == "ps1") { &POWERSHELL.replace("{0}", script) } else { script };
        write_over(&file, script).map_err(|error| format!("cannot write `{}`: {error}", file.display()))?;

        let mut command = Command::new(&self.program);
        command
            .arg0(&self.name)
            .args(self.arguments.iter().map(|argument| argument.replace("{0}", &file.to_string_lossy())));
        start(command, env, directory).map_err(|error| format!("cannot start `{}`: {error}", self.name))
    }
}

/// A step's process. Returns its id and its output.
pub(crate) fn start(mut command: Command, env: &Env, directory: &Path) -> io::Result<(u32, PipeReader)> {
    // A group of its own, so that the script's `kill 0` spares the runner.
    command.envs(env).current_dir(directory).process_group(0).stdin(Stdio::null());
    let output = pipe_output(&mut command)?;
    Ok((command.spawn()?.id(), output))
}

/// An earlier step's file is used again, which costs less than a new one, unless that step has made something else of it.
fn write_over(path: &Path, script: &str) -> io::Result<()> {
    let opened =
        File::options().write(true).create(true).truncate(false).custom_flags(O_NOFOLLOW | O_NONBLOCK).open(path);
    match opened.and_then(|file| Ok((file.metadata()?, file))) {
        Ok((old, mut file)) if old.is_file() && old.nlink() == 1 && old.mode() & 0o400 != 0 => {
            file.write_all(script.as_bytes())?;
            // Not to nothing beforehand: ext4 would then write the file out when it is closed.
            if old.len() > script.len() as u64 { file.set_len(script.len() as u64) } else { Ok(()) }
        }
        _ => {
            let _ = fs::remove_file(path);
            fs::write(path, script)
        }
    }
}

/// `command` then holds the pipe's writing end, and must be dropped for the output to end.
pub(crate) fn pipe_output(command: &mut Command) -> io::Result<PipeReader> {
    // One pipe for both streams keeps them in the order in which they were written.
    let (reader, writer) = io::pipe()?;
    command.stdout(writer.try_clone()?).stderr(writer);
    Ok(reader)
}

/// Looks in the step's PATH, then in the sandbox's, so that a step which sets PATH keeps its shell.
pub(crate) fn find(name: &str, env: &Env, directory: &Path) -> Option<PathBuf> {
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
        Some("bash" | "sh") => "sh",
        Some("python" | "python3") => "py",
        Some("pwsh" | "powershell") => "ps1",
        _ => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_keeps_nothing_of_the_last_and_changes_no_file_that_a_step_has_linked() {
        let folder = tempfile::tempdir().unwrap();
        let [script, kept] = ["script", "kept"].map(|name| folder.path().join(name));
        let write = |text| {
            write_over(&script, text).unwrap();
            assert_eq!(fs::read_to_string(&script).unwrap(), text);
        };
        write("a long one");
        write("short");
        fs::hard_link(&script, &kept).unwrap();
        write("other");
        fs::remove_file(&script).unwrap();
        std::os::unix::fs::symlink(&kept, &script).unwrap();
        write("third");
        assert_eq!(fs::read_to_string(kept).unwrap(), "short");
    }
}
