//! A job's folders. The runner makes them, so they belong to whichever user the sandbox runs as.

use std::{
    env,
    fs::{self, File},
    io::{self, BufReader},
    path::{Path, PathBuf},
};

use nix::unistd::{AccessFlags, access};
use towline_protocol::{runner::Execution, spec::Env};

pub(crate) struct Workspace {
    pub(crate) path: PathBuf,
    pub(crate) temp: PathBuf,
    /// A home for a user who has none that it can write, such as `--user 1234`.
    spare_home: Option<PathBuf>,
}

impl Workspace {
    pub(crate) fn create(execution: &Execution) -> io::Result<Self> {
        let folder = |name| {
            let path = execution.root.join(name);
            fs::create_dir(&path).map(|()| path)
        };
        let has_home = env::var_os("HOME").is_some_and(|home| access(Path::new(&home), AccessFlags::W_OK).is_ok());
        let spare_home = if has_home { None } else { Some(folder("home")?) };
        let workspace = Self { path: folder("workspace")?, temp: folder("temp")?, spare_home };
        if let Some(seed) = &execution.seed {
            tar::Archive::new(BufReader::new(File::open(seed)?)).unpack(&workspace.path)?;
        }
        Ok(workspace)
    }

    /// What a step gets on top of the sandbox's own environment. Later sources win.
    pub(crate) fn env(&self, execution: &Execution, step_env: &Env) -> Env {
        let variable = |name: &str, path: &Path| (name.to_owned(), path.display().to_string());
        let mut env = Env::from([("CI".to_owned(), "true".to_owned())]);
        env.extend(self.spare_home.iter().map(|home| variable("HOME", home)));
        env.extend([&execution.job.env, step_env, &execution.standard_env].into_iter().flatten().map(clone_pair));
        env.extend([
            variable("GITHUB_WORKSPACE", &self.path),
            variable("TOWLINE_WORKSPACE", &self.path),
            variable("RUNNER_TEMP", &self.temp),
        ]);
        env
    }
}

fn clone_pair((name, value): (&String, &String)) -> (String, String) {
    (name.clone(), value.clone())
}
