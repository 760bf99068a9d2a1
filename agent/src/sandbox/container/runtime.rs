//! A copy of this binary with its dynamic loader and libraries, so that it runs in any image.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::Context;
use sha2::{Digest, Sha256};

/// Where a container sees the copy.
pub(super) const MOUNT: &str = "/opt/towline";
/// The running binary, also after an upgrade has replaced its file.
const OWN_BINARY: &str = "/proc/self/exe";
const FOLDER: &str = "runtime";

pub(super) struct Runtime {
    pub(super) folder: PathBuf,
    /// Starts the binary in a container.
    pub(super) command: Vec<String>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Dependencies {
    /// `None` for a static binary.
    pub(crate) loader: Option<PathBuf>,
    /// Each by the name under which it is asked for.
    pub(crate) libraries: Vec<(String, PathBuf)>,
}

pub(super) fn was_ever_installed(data: &Path) -> bool {
    data.join(FOLDER).exists()
}

/// Call it once in a process, before any container: it deletes the copies of other versions.
pub(super) async fn install(data: PathBuf) -> anyhow::Result<Runtime> {
    tokio::task::spawn_blocking(move || {
        let Dependencies { loader, libraries: mut files } = dependencies(Path::new(OWN_BINARY))?;
        // The loader is told of the libraries by an argument: a variable would reach the steps.
        let mut command = match loader {
            Some(loader) => {
                files.push(("ld.so".to_owned(), loader));
                vec![format!("{MOUNT}/ld.so"), "--library-path".to_owned(), MOUNT.to_owned()]
            }
            None => Vec::new(),
        };
        files.push(("towline".to_owned(), OWN_BINARY.into()));
        command.push(format!("{MOUNT}/towline"));

        let parent = data.join(FOLDER);
        let folder = parent.join(fingerprint(&files)?);
        if !is_whole(&folder, &files) {
            copy(&files, &parent, &folder).with_context(|| format!("cannot write `{}`", folder.display()))?;
        }
        Ok(Runtime { folder, command })
    })
    .await?
}

/// Asks the loader, as `ldd` does. A static binary prints its version instead, in which no path is found.
pub(crate) fn dependencies(program: &Path) -> anyhow::Result<Dependencies> {
    let mut command = Command::new(program);
    let listing = command.arg("--version").env("LD_TRACE_LOADED_OBJECTS", "1").env_remove("LD_PRELOAD").output();
    let listing = listing.with_context(|| format!("cannot list the libraries of `{}`", program.display()))?;
    Ok(parse_listing(&String::from_utf8_lossy(&listing.stdout)))
}

fn parse_listing(listing: &str) -> Dependencies {
    let mut dependencies = Dependencies::default();
    for (object, _address) in listing.lines().filter_map(|line| line.trim().rsplit_once(" (")) {
        match object.split_once(" => ").unwrap_or((object, object)) {
            (name, path) if name.starts_with('/') => dependencies.loader = Some(path.into()),
            (name, path) if path.starts_with('/') => dependencies.libraries.push((name.to_owned(), path.into())),
            _ => {}
        }
    }
    dependencies
}

/// Of the files' sizes and times, which tells versions apart without reading them.
pub(crate) fn fingerprint(files: &[(String, PathBuf)]) -> anyhow::Result<String> {
    let mut hash = Sha256::new();
    for (name, path) in files {
        let file = fs::metadata(path).with_context(|| format!("cannot read `{}`", path.display()))?;
        hash.update(format!("{name} {} {} {} {}\n", file.ino(), file.size(), file.mtime(), file.mtime_nsec()));
    }
    Ok(hex::encode(&hash.finalize()[..8]))
}

/// A crash in the middle of a copy leaves a file missing or short.
fn is_whole(folder: &Path, files: &[(String, PathBuf)]) -> bool {
    let size = |path: &Path| fs::metadata(path).map(|file| file.size()).ok();
    files.iter().all(|(name, source)| size(&folder.join(name)) == size(source))
}

fn copy(files: &[(String, PathBuf)], parent: &Path, folder: &Path) -> std::io::Result<()> {
    for other in fs::read_dir(parent).into_iter().flatten() {
        fs::remove_dir_all(other?.path())?;
    }
    fs::create_dir_all(folder)?;
    // Whatever the agent's umask, any user of a container must be able to run them.
    fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    for (name, source) in files {
        fs::copy(source, folder.join(name))?;
        fs::set_permissions(folder.join(name), Permissions::from_mode(0o755))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_listing_gives_the_loader_and_the_libraries() {
        let listing =
            "\tlinux-vdso.so.1 (0x7ffd)\n\tlibc.so.6 => /lib/my libs/libc.so.6 (0x7f1)\n\t/lib64/ld.so.2 (0x7f2)\n";
        let libraries = vec![("libc.so.6".to_owned(), "/lib/my libs/libc.so.6".into())];
        assert_eq!(parse_listing(listing), Dependencies { loader: Some("/lib64/ld.so.2".into()), libraries });
        assert_eq!(parse_listing("towline 0.1.0\n"), Dependencies::default());
    }
}
