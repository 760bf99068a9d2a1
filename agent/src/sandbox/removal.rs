//! Deletes a tree that a job has made, whatever its shape.
//!
//! Not `fs::remove_dir_all`: that overflows the stack on a deep tree, stops at a folder that its owner has
//! locked, and empties whatever a job has left mounted.

use std::{
    ffi::{CStr, CString},
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    path::Path,
};

use rustix::{
    fs::{AtFlags, Dir, Mode, OFlags, chmodat, open, openat, renameat, unlinkat},
    io::Errno,
};

/// Anything deeper is moved to the top and deleted from there, which bounds the stack and the open files.
const MAX_DEPTH: usize = 32;
const FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// Deletes all that it can in `folder`, following no link and entering no mount. The error is the first one.
pub fn empty_folder(folder: &Path) -> io::Result<()> {
    let top = open(folder, FOLDER, Mode::empty())?;
    let mut removal = Removal { top: top.as_fd(), moved: Vec::new() };
    let mut result = removal.empty(top.try_clone()?, 0);
    while let Some(name) = removal.moved.pop() {
        result = result.and(removal.remove(top.as_fd(), &name, 0));
    }
    result.map_err(|error| match error {
        Errno::BUSY => io::Error::other("something is still mounted in it"),
        other => other.into(),
    })
}

struct Removal<'a> {
    top: BorrowedFd<'a>,
    moved: Vec<CString>,
}

impl Removal<'_> {
    fn empty(&mut self, folder: OwnedFd, depth: usize) -> Result<(), Errno> {
        let mut result = Ok(());
        for entry in Dir::read_from(&folder)? {
            let entry = entry?;
            if ![c".", c".."].contains(&entry.file_name()) {
                result = result.and(self.remove(folder.as_fd(), entry.file_name(), depth));
            }
        }
        result
    }

    fn remove(&mut self, parent: BorrowedFd<'_>, name: &CStr, depth: usize) -> Result<(), Errno> {
        let remove_folder = || unlinkat(parent, name, AtFlags::REMOVEDIR);
        // A mount point answers BUSY before it would answer NOTEMPTY, so none is entered.
        match unlinkat(parent, name, AtFlags::empty())
            .or_else(|error| if error == Errno::ISDIR { remove_folder() } else { Err(error) })
        {
            Ok(()) | Err(Errno::NOENT) => return Ok(()),
            Err(Errno::NOTEMPTY | Errno::EXIST) => {}
            Err(error) => return Err(error),
        }
        // Some tools, Go among them, leave folders that their own user cannot write. Root needs no leave, and
        // must not change the mode of whatever has taken the name since.
        if !rustix::process::geteuid().is_root() {
            let _ = chmodat(parent, name, Mode::RWXU, AtFlags::empty());
        }
        if depth == MAX_DEPTH {
            let new_name = CString::new(format!("deep-{:032x}", fastrand::u128(..))).map_err(|_| Errno::INVAL)?;
            renameat(parent, name, self.top, &new_name)?;
            self.moved.push(new_name);
            return Ok(());
        }
        self.empty(openat(parent, name, FOLDER, Mode::empty())?, depth + 1)?;
        remove_folder()
    }
}
