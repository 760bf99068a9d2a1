//! Chooses the Node that runs a JavaScript action. It is never one that a step has put on the PATH.

use std::{
    cmp::Reverse,
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use towline_protocol::{
    runner::Errand,
    spec::Env,
    uses::{NodeSource, node_architecture},
};

use crate::{
    job::built_in::{Setback, Turn},
    shell,
    workspace::versions_of,
};

/// GitHub runs every action on this one.
const CURRENT: u32 = 24;
/// And on this one where it is asked to, unless the action names the current one.
const OLDEST: u32 = 20;
const PREFER_OLDEST: &str = "ACTIONS_ALLOW_USE_UNSECURE_NODE_VERSION";

#[derive(Default)]
pub(super) struct Nodes {
    /// By the versions that were wanted.
    chosen: HashMap<&'static [u32], PathBuf>,
    /// Each that has been tried, with its major version if it starts here.
    tried: Vec<(PathBuf, Option<u32>)>,
}

impl Nodes {
    fn try_out(
        &mut self,
        programs: impl IntoIterator<Item = PathBuf>,
        wanted: &[u32],
        argument: &str,
    ) -> Option<PathBuf> {
        programs.into_iter().find_map(|program| {
            let known = self.tried.iter().find(|(known, _)| *known == program).map(|(_, major)| *major);
            let major = known.unwrap_or_else(|| major_of(&program, argument));
            self.tried.push((program.clone(), major));
            wanted.contains(&major?).then_some(program)
        })
    }
}

impl Turn<'_, '_> {
    /// For an action that names this major version.
    pub(super) fn node_for(&mut self, named: u32) -> Result<PathBuf, Setback> {
        let prefers_oldest = self.scope.context("env").get(PREFER_OLDEST).is_some_and(|it| &*it.to_text() == "true");
        let wanted: &[u32] = match named {
            CURRENT.. => &[CURRENT],
            _ if prefers_oldest => &[OLDEST],
            _ => &[CURRENT, OLDEST],
        };
        if let Some(chosen) = self.job.actions.nodes.chosen.get(wanted) {
            return Ok(chosen.clone());
        }
        // Node would otherwise go by the `package.json` of a project that the agent's folders lie in. Only then, since
        // npm takes any above the workspace for its project.
        let root = &self.job.execution.root;
        if root.ancestors().any(|folder| folder.join("package.json").exists()) {
            let _ = fs::write(root.join("package.json"), "{}\n");
        }
        let program = self.find_node(wanted)?;
        self.job.actions.nodes.chosen.insert(wanted, program.clone());
        Ok(program)
    }

    fn find_node(&mut self, wanted: &[u32]) -> Result<PathBuf, Setback> {
        let mut cached = versions_of(&self.job.state.workspace.tool_cache.path, "node", node_architecture());
        cached.sort_by_key(|(version, _)| Reverse(numbers(version)));
        let (fitting, others): (Vec<_>, Vec<_>) =
            cached.into_iter().partition(|(version, _)| numbers(version).first().is_some_and(|it| wanted.contains(it)));
        let program = |(_, folder): (String, PathBuf)| folder.join("bin/node");
        let own = shell::find("node", &Env::new(), Path::new("/"));
        if let Some(found) = self.job.actions.nodes.try_out(fitting.into_iter().map(program).chain(own), wanted, "-v") {
            return Ok(found);
        }

        let (machine, mut why) = (self.job.execution.in_container.then_some(NodeSource::Machine), String::new());
        for source in machine.into_iter().chain([NodeSource::Download(wanted[0])]) {
            let offered: Vec<PathBuf> = match self.ask(Errand::Node(source)) {
                Ok(answer) => serde_json::from_value(*answer.reply).unwrap_or_default(),
                Err(Setback::Fault(fault)) => {
                    why = fault;
                    continue;
                }
                Err(ended) => return Err(ended),
            };
            // One that is brought into an image may know its version and still lack its own modules.
            match self.job.actions.nodes.try_out(offered, wanted, "--eval=console.log(process.version)") {
                Some(found) => return Ok(found),
                None => why = "the one that was downloaded does not start here".to_owned(),
            }
        }

        self.job.actions.nodes.try_out(others.into_iter().map(program), &[], "-v");
        let usable = self.job.actions.nodes.tried.iter().filter_map(|(program, major)| Some((program, (*major)?)));
        let missing = format!("there is no Node {} in the tool cache or on the machine, and {why}", wanted[0]);
        match usable.filter(|(_, major)| *major >= OLDEST).min_by_key(|(_, major)| major.abs_diff(wanted[0])) {
            Some((program, major)) => {
                let program = program.clone();
                self.warn(&format!("Actions run on Node {major}: {missing}"));
                Ok(program)
            }
            None => Err(format!("{missing}; install Node {OLDEST} or later, or give the agent a --node-url").into()),
        }
    }
}

fn numbers(version: &str) -> Vec<u32> {
    version.trim().trim_start_matches('v').split('.').map_while(|part| part.parse().ok()).collect()
}

fn major_of(program: &Path, argument: &str) -> Option<u32> {
    let mut command = Command::new(program);
    let output = command.arg(argument).current_dir("/").stdin(Stdio::null()).output().ok()?;
    numbers(&String::from_utf8_lossy(&output.stdout)).first().copied().filter(|_| output.status.success())
}
