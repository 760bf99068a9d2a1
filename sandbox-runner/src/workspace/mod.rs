//! A job's folders. The runner makes them, so they belong to whichever user the sandbox runs as.

mod checkout;
mod tool_cache;

use std::{
    collections::HashMap,
    env, fs, io,
    path::{Path, PathBuf},
};

use nix::unistd::{AccessFlags, access};
use towline_protocol::runner::Execution;

use self::tool_cache::ToolCache;
pub(crate) use self::tool_cache::versions_of;

pub(crate) struct Workspace {
    pub(crate) path: PathBuf,
    pub(crate) temp: PathBuf,
    /// A home for a user who has none that it can write, such as `--user 1234`.
    pub(crate) spare_home: Option<PathBuf>,
    /// `github.event`, as JSON.
    pub(crate) event: PathBuf,
    /// Where a step declares what is to be attested, and where it reads what has been.
    pub(crate) artifacts: PathBuf,
    pub(crate) artifacts_list: PathBuf,
    pub(crate) tool_cache: ToolCache,
    /// By its folder, the files of each checkout, in a job that may put another in its place.
    checkouts: Option<HashMap<PathBuf, Vec<PathBuf>>>,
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
        let event = execution.root.join("event.json");
        let payload = execution.contexts.get("github").and_then(|github| github.get("event"));
        fs::write(&event, payload.map_or_else(|| "{}".to_owned(), ToString::to_string))?;
        let [artifacts, artifacts_list] = ["artifacts", "artifacts.json"].map(|name| execution.root.join(name));
        fs::write(&artifacts, "")?;
        fs::write(&artifacts_list, r#"{"version":1,"subjects":[]}"#)?;
        let tool_cache = ToolCache::open(execution, temp.join("tools"))
            .map_err(|error| io::Error::new(error.kind(), format!("the tool cache: {error}")))?;
        let job = &execution.job;
        let checkouts = (job.uses_actions() || job.checkouts().any(|step| !step.with.is_null())).then(HashMap::new);
        let mut workspace =
            Self { path: path.clone(), temp, spare_home, event, artifacts, artifacts_list, tool_cache, checkouts };
        if let Some(folder) = execution.checkout.as_ref().and_then(|checkout| checkout.folder.as_ref()) {
            workspace.adopt(&execution.root.join(folder), &path)?;
        } else if let Some(seed) = execution.seed.as_ref().filter(|_| execution.job.starts_checked_out()) {
            Self::unpack(seed, &path)?;
        }
        Ok(workspace)
    }

    /// Tells whether a step has written any since the last call.
    pub(crate) fn take_declared_artifacts(&self) -> bool {
        self.artifacts.symlink_metadata().is_ok_and(|file| file.len() > 0)
            && fs::remove_file(&self.artifacts).and_then(|()| fs::write(&self.artifacts, "")).is_ok()
    }
}
