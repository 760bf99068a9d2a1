//! The Nodes that the agent provides. Each has its loader and libraries beside it, so that it runs in any image.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use sha2::{Digest, Sha256};
use tokio::{process::Command, sync::Mutex, task::spawn_blocking};
use towline_protocol::uses::NodeSource;
use walkdir::WalkDir;

use super::{NODES_MOUNT, download::download, elf::relocate, make_folder};
use crate::sandbox::runtime::{Dependencies, dependencies, fingerprint};

const DEFAULT_URL: &str = "https://nodejs.org/dist";
/// A download that has failed after this long is not tried again for a while, or every job would wait for it.
const SLOW_FAILURE: Duration = Duration::from_secs(3);
const FAILURE_LIFE: Duration = Duration::from_secs(10 * 60);
/// An older draft is of a process that has died.
const DRAFT_LIFE: Duration = Duration::from_secs(60 * 60);
const DRAFT: &str = "draft-";
const PROGRAM: &str = "node";
/// Has a copy of the program that needs nothing of the image, with its libraries.
const PORTABLE: &str = "bin";
const LOADER: &str = "ld";

pub(crate) struct Nodes {
    tools: PathBuf,
    url: String,
    installing: Mutex<()>,
}

/// A folder that is removed unless it has become a Node's.
struct Draft(PathBuf);

impl Nodes {
    pub(super) fn new(tools: PathBuf, url: Option<&str>) -> Self {
        Self { tools, url: url.unwrap_or(DEFAULT_URL).trim_end_matches('/').to_owned(), installing: Mutex::default() }
    }

    /// Only the agent writes there.
    pub(super) fn folder(&self) -> io::Result<PathBuf> {
        make_folder(&self.tools, "node", 0o755)
    }

    /// The ways to start it, as the sandbox sees them.
    pub(crate) async fn offer(&self, source: NodeSource, in_container: bool) -> anyhow::Result<Vec<PathBuf>> {
        let _only_one = self.installing.lock().await;
        let folder = self.folder().context("the agent has no folder for it")?;
        let name = match source {
            NodeSource::Machine => copy_machines(&folder).await?,
            NodeSource::Download(major) => self.download_once(&folder, major).await?,
        };
        Ok(if in_container {
            let own = Path::new(NODES_MOUNT).join(name);
            vec![own.join(PROGRAM), own.join(PORTABLE).join(PROGRAM)]
        } else {
            vec![folder.join(name).join(PROGRAM)]
        })
    }

    async fn download_once(&self, folder: &Path, major: u32) -> anyhow::Result<String> {
        let name = format!("v{major}");
        if folder.join(&name).join(PROGRAM).exists() {
            return Ok(name);
        }
        // A file, since each `towline run` is a new process.
        let failure = folder.join(format!("{name}-{}.failure", hex::encode(&Sha256::digest(&self.url)[..8])));
        if age_of(&failure).is_some_and(|age| age < FAILURE_LIFE) {
            bail!("{}", fs::read_to_string(&failure)?);
        }
        let (began, draft) = (Instant::now(), Draft::new(folder)?);
        let downloaded = download(&self.url, major, &draft.0.join(PROGRAM)).await;
        if let Err(error) = downloaded.with_context(|| format!("none can be downloaded from {}", self.url)) {
            if began.elapsed() > SLOW_FAILURE {
                let _ = fs::write(failure, format!("{error:#}"));
            }
            return Err(error);
        }
        let target = folder.join(&name);
        spawn_blocking(move || draft.finish(&draft.0.join(PROGRAM), &target)).await?.map(|()| name)
    }
}

/// Returns the name of the copy's folder.
async fn copy_machines(folder: &Path) -> anyhow::Result<String> {
    let listing = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&listing).map(|it| it.join(PROGRAM)).find(|it| it.is_file());
    let mut program = on_path.context("the agent's machine has no Node")?.canonicalize()?;
    if !program.ends_with(PROGRAM) || program.metadata()?.len() < 10_000 {
        // It is a version manager's stand-in.
        let asked = Command::new(PROGRAM).args(["--print", "process.execPath"]).kill_on_drop(true).output().await?;
        ensure!(asked.status.success(), "the Node of the agent's machine does not start");
        program = String::from_utf8_lossy(&asked.stdout).trim_end().into();
    }
    // Short enough for the loader's path.
    let name = format!("{:.8}", fingerprint(&[(PROGRAM.to_owned(), program.clone())])?);
    let target = folder.join(&name);
    if !target.exists() {
        let draft = Draft::new(folder)?;
        let copy = move || fs::copy(&program, draft.0.join(PROGRAM)).map(|_| draft.finish(&program, &target));
        spawn_blocking(copy).await???;
    }
    Ok(name)
}

impl Draft {
    fn new(folder: &Path) -> io::Result<Self> {
        for entry in fs::read_dir(folder)?.flatten().filter(|it| it.file_name().to_string_lossy().starts_with(DRAFT)) {
            if age_of(&entry.path()).is_some_and(|age| age > DRAFT_LIFE) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
        make_folder(folder, &format!("{DRAFT}{}", fastrand::u64(..)), 0o755).map(Self)
    }

    /// It has the program. Adds what `original` needs, and moves to `target` as a whole.
    fn finish(&self, original: &Path, target: &Path) -> anyhow::Result<()> {
        let executable = |path: PathBuf| fs::set_permissions(path, Permissions::from_mode(0o755));
        executable(self.0.join(PROGRAM))?;
        // A machine with another C library cannot even list them, and an image may still run it as it is.
        if let Ok(Dependencies { loader: Some(loader), libraries }) = dependencies(original) {
            let folder = make_folder(&self.0, PORTABLE, 0o755)?;
            let files = libraries.into_iter().map(|(name, source)| (source, folder.join(name)));
            for (source, copy) in files.chain([(loader, self.0.join(LOADER)), (original.into(), folder.join(PROGRAM))])
            {
                fs::copy(source, &copy).and_then(|_| executable(copy))?;
            }
            let loader = Path::new(NODES_MOUNT).join(target.file_name().unwrap_or_default()).join(LOADER);
            let program = fs::File::options().read(true).write(true).open(folder.join(PROGRAM))?;
            if let Err(error) = relocate(&program, &loader.to_string_lossy()) {
                tracing::warn!("`{}` runs only in images that have its libraries: {error}", original.display());
            }
        }
        // After a power cut, an empty file must not pass for a Node.
        for file in WalkDir::new(&self.0) {
            fs::File::open(file?.path())?.sync_all()?;
        }
        // Another process may have been first.
        Ok(fs::rename(&self.0, target).or_else(|error| if target.exists() { Ok(()) } else { Err(error) })?)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

fn age_of(path: &Path) -> Option<Duration> {
    Some(path.metadata().and_then(|it| it.modified()).ok()?.elapsed().unwrap_or_default())
}
