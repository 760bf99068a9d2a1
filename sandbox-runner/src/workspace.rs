//! A job's folders. The runner makes them, so they belong to whichever user the sandbox runs as.

use std::{
    env,
    fs::{self, File},
    io::{self, BufReader},
    path::{Path, PathBuf},
};

use nix::unistd::{AccessFlags, access};
use towline_protocol::runner::Execution;

pub(crate) struct Workspace {
    pub(crate) path: PathBuf,
    pub(crate) temp: PathBuf,
    /// A home for a user who has none that it can write, such as `--user 1234`.
    pub(crate) spare_home: Option<PathBuf>,
    /// `github.event`, as JSON.
    pub(crate) event: PathBuf,
}

impl Workspace {
    pub(crate) fn create(execution: &Execution) -> io::Result<Self> {
        let folder = |name| {
            let path = execution.root.join(name);
            fs::create_dir(&path).map(|()| path)
        };
        let has_home = env::var_os("HOME").is_some_and(|home| access(Path::new(&home), AccessFlags::W_OK).is_ok());
        let spare_home = if has_home { None } else { Some(folder("home")?) };
        let (path, temp) = (folder("workspace")?, folder("temp")?);
        if let Some(seed) = execution.seed.as_ref().filter(|_| !execution.job.starts_empty) {
            tar::Archive::new(BufReader::new(File::open(seed)?)).unpack(&path)?;
        }
        let event = execution.root.join("event.json");
        let payload = execution.contexts.get("github").and_then(|github| github.get("event"));
        fs::write(&event, payload.map_or_else(|| "{}".to_owned(), ToString::to_string))?;
        Ok(Self { path, temp, spare_home, event })
    }
}
