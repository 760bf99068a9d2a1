//! The `mise` preset, with its tools in a cache where the sandbox has no folder of its own for them.

use std::{env, path::PathBuf};

use serde_json::json;
use towline_protocol::{Status, archive::CacheQuery, spec::StepSpec};

use super::cache::Cache;
use crate::{
    hash_files,
    job::{
        Job,
        process::{Notes, Role, Run},
    },
    patterns::Patterns,
};

/// `auto` runs it where one of these is in the workspace.
const CONFIGS: [&str; 8] = [
    "mise.toml",
    ".mise.toml",
    ".tool-versions",
    "mise/config.toml",
    ".mise/config.toml",
    ".config/mise.toml",
    ".config/mise/config.toml",
    ".config/mise/conf.d/*.toml",
];
/// These choose tools too.
const FURTHER_CONFIGS: [&str; 4] = ["mise.*.toml", ".mise.*.toml", "mise*.lock", ".*-version"];
const DATA_VARIABLE: &str = "MISE_DATA_DIR";

impl Job<'_> {
    /// An error is why it could not start.
    pub(in crate::job) fn run_preset(
        &mut self,
        name: &str,
        role: Role,
        index: i32,
        notes: &mut Notes,
    ) -> Result<Run, String> {
        match name {
            "auto"
                if hash_files(&self.state.workspace.path, &[&["--follow-symbolic-links"], &CONFIGS[..]].concat())?
                    .is_empty() =>
            {
                return Ok(Run::SUCCESS);
            }
            "auto" | "mise" => {}
            _ => return Err(format!("this agent has no preset `{name}`")),
        }
        let mut spec = StepSpec {
            run: Some(include_str!("../mise.sh").to_owned()),
            shell: Some("sh".to_owned()),
            ..StepSpec::default()
        };
        notes.is_preset = true;
        if self.has_mise_folder() {
            return Ok(self.run_once(&spec, role, index, notes));
        }
        let folder = self.execution.root.join("mise");
        spec.env = json!({DATA_VARIABLE: folder});
        let (cache, mut is_hit) = (self.mise_cache()?, false);
        let restored = self.take_turn(&StepSpec::default(), role, index, notes, |turn| {
            is_hit = turn.find(&cache, false)?.is_some();
            turn.say(&format!(
                "{} the tools {}",
                if is_hit { "Restored" } else { "No cache has" },
                cache.query.keys[0]
            ));
            Ok(())
        });
        if restored.outcome.status != Status::Success {
            return Ok(restored);
        }
        let run = self.run_once(&spec, role, index, notes);
        if !is_hit && run.outcome.status == Status::Success && folder.join("installs").exists() {
            self.take_turn(&StepSpec::default(), role, index, notes, |turn| turn.save_cache(&cache));
        }
        Ok(run)
    }

    /// The machine's or the image's own, with tools and plugins that a job counts on.
    fn has_mise_folder(&mut self) -> bool {
        let standing = self.standing();
        let own = self.state.process_env(&self.state.scope(standing));
        let folder = |name: &str| own.get(name).map(PathBuf::from).or_else(|| env::var_os(name).map(PathBuf::from));
        let data = folder("XDG_DATA_HOME").or_else(|| Some(folder("HOME")?.join(".local/share")));
        folder(DATA_VARIABLE).is_some() || data.is_some_and(|data| data.join("mise").exists())
    }

    fn mise_cache(&self) -> Result<Cache, String> {
        let root = &self.execution.root;
        let configs = hash_files(&self.state.workspace.path, &[&CONFIGS[..], &FURTHER_CONFIGS].concat())?;
        // Tools have their own path in them, and are built for one system.
        let system = std::fs::read_to_string("/etc/os-release").unwrap_or_default();
        let mut version = towline_archive::Summing::default();
        let _ = std::io::Write::write_all(&mut version, format!("mise {} {system}", root.display()).as_bytes());
        let query = CacheQuery {
            version: version.checksum().sha256,
            keys: vec![format!("mise-{}-{configs:.32}", env::consts::ARCH)],
        };
        Ok(Cache { query, patterns: Patterns::parse(root, ["mise"].into_iter())?, overwrite: false })
    }
}
