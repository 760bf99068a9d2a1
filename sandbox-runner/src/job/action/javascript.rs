//! One stage of a JavaScript action: a Node of its own, with its inputs and its state as variables.

use std::process::Command;

use towline_protocol::{Stage, Status, spec::Env};
use towline_workflow::{JavaScript, MANIFEST_NAMES, Scope};

use super::Work;
use crate::{
    cache_service::CacheService,
    job::{
        Job,
        process::{Notes, Run},
    },
    shell,
};

impl Job<'_> {
    /// An error is why it could not start.
    pub(super) fn run_javascript(
        &mut self,
        work: Work<'_>,
        runs: &JavaScript,
        notes: &mut Notes,
    ) -> Result<Run, String> {
        let Work { call, action, spec, role, index } = work;
        let Some(entry) = runs.entry_point(call.stage) else { return Ok(Run::SUCCESS) };
        let file = action.folder.join(&entry.file);
        // Node adds `.js` by itself.
        if !file.exists() && !file.with_added_extension("js").exists() {
            let (uses, name, manifest) = (&action.uses, &entry.file, MANIFEST_NAMES[0]);
            return Err(format!(
                "the action `{uses}` has no file `{name}`, which its {manifest} names as `{}`",
                call.stage
            ));
        }
        let mut node = None;
        let found = self.take_turn(spec, role, index, notes, |turn| turn.node_for(runs.node).map(|it| node = Some(it)));
        let Some(node) = node.filter(|_| found.outcome.status == Status::Success) else { return Ok(found) };

        let mut setting = self.setting(spec, role)?;
        setting.env.extend(self.variables_of(work, &setting.scope)?);
        if call.stage != Stage::Post && runs.entry_point(Stage::Post).is_some() {
            self.actions.records.queue_post(call.record);
        }
        let start = || {
            let mut command = Command::new(&node);
            command.arg(&file);
            shell::start(command, &setting.env, &setting.directory)
                .map_err(|error| format!("cannot start Node: {error}"))
        };
        let ending = self.run_process(spec, role, index, &setting.scope, start)?;
        // A hook around the step may have left some.
        notes.state.clear();
        let run = self.conclude(&setting, ending, notes);
        self.actions.records[call.record].state.append(&mut notes.state);
        Ok(run)
    }

    /// Those that a script would not have.
    fn variables_of(&mut self, Work { call, action, spec, .. }: Work<'_>, scope: &Scope) -> Result<Env, String> {
        let mut env = Env::new();
        for (prefix, values) in [("GITHUB", action.facts()), ("INPUT", action.inputs(spec, scope)?)] {
            let name = |name: &str| format!("{prefix}_{}", name.replace(' ', "_").to_uppercase());
            env.extend(values.entries().iter().map(|(key, value)| (name(key), value.to_text().to_string())));
        }
        let state = &self.actions.records[call.record].state;
        env.extend(state.iter().map(|(name, value)| (format!("STATE_{name}"), value.clone())));
        if let Some((name, _)) = env.iter().find(|(name, value)| name.contains(['=', '\0']) || value.contains('\0')) {
            return Err(format!("`{name}` cannot be a variable: its name has a `=`, or it has a NUL character"));
        }

        let service = match &mut self.actions.cache_service {
            Some(service) => service,
            none => {
                let service = CacheService::start(self.execution, self.supervisor.notices());
                let service = service.map_err(|error| format!("cannot start the cache service: {error}"))?;
                self.output.add_mask(&service.token);
                none.insert(service)
            }
        };
        env.extend(service.variables());
        Ok(env)
    }
}
