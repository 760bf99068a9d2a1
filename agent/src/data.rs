//! The agent's data folder, and the identity that it holds.

use std::{
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use sha2::{Digest, Sha256};
use towline_protocol::Secret;

const KEY_FILE: &str = "agent.key";

pub(crate) struct Data {
    pub(crate) root: PathBuf,
    /// Tells the orchestrator that this is the same agent as before.
    pub(crate) key: Secret,
    /// Locked for as long as the agent runs.
    _key_file: File,
}

impl Data {
    pub(crate) fn open(path: &Path) -> anyhow::Result<Self> {
        let context = || format!("cannot use the data folder `{}`", path.display());
        for folder in ["journals", "custody", "spares"] {
            DirBuilder::new().recursive(true).mode(0o700).create(path.join(folder)).with_context(context)?;
        }
        let root = fs::canonicalize(path).with_context(context)?;
        let mut options = OpenOptions::new();
        let mut file =
            options.read(true).append(true).create(true).mode(0o600).open(root.join(KEY_FILE)).with_context(context)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("another agent is using the data folder `{}`; give each agent its own --data", path.display())
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(context),
        }
        let key = read_or_make_key(&mut file).with_context(context)?;
        Ok(Self { root, key, _key_file: file })
    }

    /// A key is written only under the lock, so an agent that is just starting is never taken for one that has ended.
    pub(crate) fn abandoned(path: &Path) -> Option<Self> {
        fs::metadata(path.join(KEY_FILE)).ok().filter(|key| key.len() > 0).and_then(|_| Self::open(path).ok())
    }

    pub(crate) fn journals(&self) -> PathBuf {
        self.root.join("journals")
    }

    pub(crate) fn custody(&self) -> PathBuf {
        self.root.join("custody")
    }

    pub(crate) fn spares(&self) -> PathBuf {
        self.root.join("spares")
    }

    /// Marks this agent's containers and work folders, without giving its key away.
    pub(crate) fn tag(&self) -> String {
        hex::encode(&Sha256::digest(self.key.expose())[..6])
    }
}

fn read_or_make_key(file: &mut File) -> io::Result<Secret> {
    let mut key = String::new();
    file.read_to_string(&mut key)?;
    if key.trim().is_empty() {
        towline_archive::cipher::new_key()?.expose().clone_into(&mut key);
        writeln!(file, "{key}")?;
    }
    Ok(Secret::new(key.trim()))
}
