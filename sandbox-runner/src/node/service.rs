//! What Node asks for while it waits: a module's code, and pipes.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
    thread,
};

use nix::{sys::stat::Mode, unistd::mkfifo};
use serde::Deserialize;

use super::{Link, strip::strip};

const MAX_SOURCE_BYTES: u64 = 2 * 1024 * 1024;
/// The parser recurses as deep as its text is nested. Only what is used of this is ever in memory.
const STACK_BYTES: usize = 512 * 1024 * 1024;
const MAX_FILES: usize = 10_000;

pub(super) struct Service {
    folder: PathBuf,
    fifos: AtomicU64,
    loaded: Mutex<Loaded>,
}

/// What a workflow has been seen to import.
#[derive(Default)]
pub(super) struct Loaded {
    /// For those of a package, only their `node_modules`.
    pub(super) files: BTreeSet<PathBuf>,
    pub(super) has_package: bool,
    /// Its code could import more while it runs.
    pub(super) may_import_later: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum Wish {
    /// The answer is the code of a file that is TypeScript, and else null.
    Load(PathBuf),
    Package,
    /// The answer is its path.
    Fifo,
}

impl Service {
    pub(super) fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), fifos: AtomicU64::new(0), loaded: Mutex::default() }
    }

    /// Until Node ends.
    pub(super) fn serve(self: Arc<Self>, link: Link) -> io::Result<()> {
        let serve = move || {
            while let Some(wish) = link.receive()? {
                link.send(&self.grant(wish))?;
            }
            io::Result::Ok(())
        };
        thread::Builder::new().stack_size(STACK_BYTES).spawn(serve).map(drop)
    }

    pub(super) fn loaded(&self) -> MutexGuard<'_, Loaded> {
        self.loaded.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn grant(&self, wish: Wish) -> Result<Option<String>, String> {
        match wish {
            Wish::Load(path) => self.load(&path),
            Wish::Package => {
                self.loaded().has_package = true;
                Ok(None)
            }
            Wish::Fifo => {
                let path = self.folder.join(format!("pipe-{}", self.fifos.fetch_add(1, Ordering::Relaxed)));
                mkfifo(&path, Mode::S_IRUSR | Mode::S_IWUSR).map_err(|error| format!("cannot make a pipe: {error}"))?;
                Ok(Some(path.to_string_lossy().into_owned()))
            }
        }
    }

    fn load(&self, path: &Path) -> Result<Option<String>, String> {
        let packages = path.ancestors().filter(|folder| folder.ends_with("node_modules")).last();
        let mut loaded = self.loaded();
        if loaded.files.len() < MAX_FILES {
            loaded.files.insert(packages.unwrap_or(path).to_owned());
        }
        if !path.extension().is_some_and(|extension| extension == "ts" || extension == "mts") {
            // Nothing is known of what it requires.
            loaded.may_import_later |= path.extension().is_none_or(|extension| extension != "json");
            return Ok(None);
        }
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_SOURCE_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(|error| format!("cannot read {}: {error}", path.display()))? as u64 > MAX_SOURCE_BYTES {
            return Err(format!("{} is larger than {MAX_SOURCE_BYTES} bytes", path.display()));
        }
        let code = towline_workflow::decode(&bytes).and_then(|source| strip(path, &source));
        let code = code.map_err(|it| it.in_file(path.display()))?;
        loaded.may_import_later |= code.contains("import(") || code.contains("createRequire");
        Ok(Some(code))
    }
}
