//! The `node_modules` of a workflow in TypeScript: a cache entry for each package lock and platform.

use towline_archive::{FAST, unpack_numbered};
use towline_protocol::{
    Status,
    archive::{CacheQuery, DEPENDENCIES_ARTIFACT, NewArchive, Upload},
    human_size,
    runner::Fetched,
    spec::StepSpec,
    typescript::FOLDER,
};

use super::{Cache, Notes, Role, Run, Setback, Turn, cache::pack};
use crate::{
    hash_files,
    node::{NPM_CI, Task},
    patterns::Patterns,
};

/// How the names of the outputs begin that say where they are.
const OUTPUTS: &str = "deps";
const KEY_OUTPUT: &str = "depsKey";
/// No hash of a step's paths can be this.
const VERSION: &str = "node_modules";

impl Turn<'_, '_> {
    /// For `__build__`, which itself has no use for them.
    pub(super) fn build_dependencies(&mut self) -> Result<(), Setback> {
        let Some(cache) = self.dependencies()? else { return Ok(()) };
        let (key, mut found) = (cache.query.keys[0].clone(), self.find(&cache, true)?);
        if let Some(entry) = &found {
            self.say(&format!("A hit: found the dependencies {key} ({})", human_size(entry.checksum.size)));
        } else {
            self.install(&key)?;
            if self.job.execution.is_trusted {
                self.save_cache(&cache)?;
                found = self.find(&cache, true)?;
            }
        }
        let stored = match found {
            Some(entry) => Some((entry.id, entry.checksum)),
            None => {
                let describe = |checksum| NewArchive::artifact(DEPENDENCIES_ARTIFACT.to_owned(), checksum);
                match self.send(FAST, |packer, go_on| pack(packer, &cache.patterns, go_on), describe)? {
                    Some((Upload::Stored { id, .. }, checksum)) => Some((id, checksum)),
                    _ => None,
                }
            }
        };
        if let Some((id, checksum)) = stored {
            self.set_archive_outputs(OUTPUTS, id, checksum);
            self.set_output(KEY_OUTPUT, key);
        }
        Ok(())
    }

    pub(in crate::job) fn provide_dependencies(&mut self) -> Result<(), Setback> {
        if let Some(cache) = self.dependencies()? {
            let key = &cache.query.keys[0];
            if self.restore_built(&cache)? || self.find(&cache, false)?.is_some() {
                self.say(&format!("Restored the dependencies {key}"));
            } else {
                self.install(key)?;
                self.save_cache(&cache)?;
            }
        }
        self.job.has_dependencies = true;
        Ok(())
    }

    /// `None` where there is nothing to install.
    fn dependencies(&mut self) -> Result<Option<Cache>, Setback> {
        let folder = self.job.source.join(FOLDER);
        let has_packages = self.job.execution.job.module.as_ref().is_some_and(|module| module.packages);
        if !has_packages || folder.join("node_modules").exists() {
            return Ok(None);
        }
        if !folder.join("package-lock.json").exists() {
            let remedy = format!("run `npm install` in {FOLDER}, and commit its package-lock.json");
            return Err(format!("the workflow imports a package, and there is no package lock; {remedy}").into());
        }
        let mut notes = Notes::default();
        let asked = self.job.ask_node(Task::Platform, &StepSpec::default(), Role::Init, self.index, &mut notes);
        succeeded(asked, "Node")?;
        let platform = notes.outputs.pop().unwrap_or_default().1;
        let lock = hash_files(&folder, &["package.json", "package-lock.json", ".npmrc"])?;
        let key = format!("node_modules-{platform}-{lock:.32}");
        let query = CacheQuery { version: VERSION.to_owned(), keys: vec![key] };
        query.check()?;
        let patterns = Patterns::parse(&folder, ["node_modules"].into_iter())?;
        Ok(Some(Cache { query, patterns, overwrite: false }))
    }

    /// Those of the run's `__build__` job, if that had this platform.
    fn restore_built(&mut self, cache: &Cache) -> Result<bool, Setback> {
        let fits = self.built(KEY_OUTPUT) == Some(&cache.query.keys[0]);
        let Some(archive) = self.built_archive(OUTPUTS).filter(|_| fits) else { return Ok(false) };
        match self.receive(&archive, true, |file| unpack_numbered(file, &cache.patterns.bases())) {
            Ok(fetched) => Ok(matches!(fetched, Ok(Fetched::Whole))),
            Err(setback) => self.put_up_with(setback, "The dependencies are not restored").map(|()| false),
        }
    }

    fn install(&mut self, key: &str) -> Result<(), Setback> {
        self.say(&format!("A miss: no dependencies are found for {key}, so `npm ci` installs them"));
        let spec = StepSpec {
            run: Some(NPM_CI.to_owned()),
            shell: Some("sh".to_owned()),
            working_directory: Some(self.job.source.join(FOLDER).display().to_string()),
            ..StepSpec::default()
        };
        succeeded(self.job.run_once(&spec, Role::Init, self.index, self.notes), "`npm ci`")?;
        // The install has had a limit of its own.
        self.restart_clock();
        Ok(())
    }
}

fn succeeded(run: Run, what: &str) -> Result<(), Setback> {
    match &run.outcome.error {
        _ if run.outcome.status == Status::Success => Ok(()),
        Some(error) if !run.was_aborted => Err(format!("{what} {error}").into()),
        _ => Err(Setback::Ended(run.into())),
    }
}
