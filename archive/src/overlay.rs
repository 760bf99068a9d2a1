//! What a working tree has changed since a commit.
//!
//! Below its encryption it is the deleted names, each ended by NUL, one more NUL, and an archive of the other files.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Seek, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use towline_protocol::Secret;

use crate::{
    FAST, Packer, about, cipher, invalid,
    unpack::{inside, unpack},
};

const MAX_NAME_BYTES: u64 = 4_096;

/// Names are below `root`, and `scratch` is an empty file. Returns the key.
pub fn write(
    root: &Path,
    deleted: &[PathBuf],
    changed: &[PathBuf],
    mut scratch: File,
    target: impl Write,
) -> io::Result<Secret> {
    for name in deleted {
        scratch.write_all(&[name.as_os_str().as_bytes(), b"\0"].concat())?;
    }
    scratch.write_all(b"\0")?;
    let mut packer = Packer::new(&scratch, FAST);
    changed.iter().try_for_each(|name| packer.add(&root.join(name), name, false))?;
    packer.finish()?.rewind()?;
    cipher::encrypt(scratch, target)
}

/// `scratch` is an empty file.
pub fn apply(overlay: impl Read, key: &Secret, mut scratch: File, root: &Path) -> io::Result<()> {
    cipher::decrypt(overlay, &scratch, key)?;
    scratch.rewind()?;
    let (mut plain, root) = (BufReader::new(scratch), root.canonicalize()?);
    loop {
        let mut name = Vec::new();
        plain.by_ref().take(MAX_NAME_BYTES).read_until(0, &mut name)?;
        match name.strip_suffix(b"\0").ok_or_else(|| invalid("a name has no end"))? {
            b"" => return unpack(plain, &root),
            name => delete(&root, Path::new(OsStr::from_bytes(name)))?,
        }
    }
}

/// With the folders that it leaves empty, since a file may come in their place.
fn delete(root: &Path, name: &Path) -> io::Result<()> {
    let path = root.join(inside(name).ok_or_else(|| invalid("it lies outside the checkout")).map_err(about(name))?);
    let folders = path.ancestors().skip(1).take_while(|&folder| folder != root);
    // What lies behind a link is no file of the checkout.
    if folders.clone().all(|folder| !folder.is_symlink()) && fs::remove_file(&path).is_ok() {
        let _ = folders.into_iter().try_for_each(fs::remove_dir);
    }
    Ok(())
}
