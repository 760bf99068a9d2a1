//! A rule, a step or a hook that is a function. All of a job's run in one Node, as long as that lives.

use std::{
    env,
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Command, ExitStatus},
    thread,
};

use serde_json::{Value as Json, json};
use towline_protocol::{
    Status,
    journal::Emission,
    runner::Errand,
    spec::{Env, StepSpec},
};

use super::{
    Job,
    process::{Ending, Notes, Role, Run, Setting},
};
use crate::{
    inbox::Notice,
    node::{Call, Link, Node, Reply, Request, Task},
    shell,
    supervisor::{End, Watch},
};

const CONTEXTS: [&str; 7] = ["github", "inputs", "vars", "needs", "matrix", "steps", "job"];
pub(super) const NO_NODE: &str = "TypeScript needs Node 20.6 or later, and there is no `node` on the sandbox's PATH; \
                                  install it, or choose a `container` that has it";

impl Job<'_> {
    pub(super) fn run_function(&mut self, spec: &StepSpec, role: Role, index: i32, notes: &mut Notes) -> Run {
        // Left until now where an init entry brings Node.
        if !self.has_dependencies {
            let provided = self.take_turn(&StepSpec::default(), role, index, notes, |turn| turn.provide_dependencies());
            if provided.outcome.status != Status::Success {
                return provided;
            }
        }
        self.ask_node(Task::Call, spec, role, index, notes)
    }

    /// What Node writes meanwhile goes to the log of row `index`.
    pub(super) fn ask_node(&mut self, task: Task, spec: &StepSpec, role: Role, index: i32, notes: &mut Notes) -> Run {
        let run = self.converse(task, spec, role, index, notes);
        run.unwrap_or_else(|cause| self.unstarted(&cause))
    }

    pub(super) fn can_find_node(&mut self) -> bool {
        let standing = self.standing();
        let env = self.state.process_env(&self.state.scope(standing));
        shell::find("node", &env, &self.state.workspace.path).is_some()
    }

    /// An error is why it could not start.
    fn converse(
        &mut self,
        task: Task,
        spec: &StepSpec,
        role: Role,
        index: i32,
        notes: &mut Notes,
    ) -> Result<Run, String> {
        let module = self.execution.job.module.as_ref().ok_or("its job has no module")?;
        let setting = self.setting(spec, role)?;
        let inherited =
            env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let env: Env = inherited.chain(setting.env.clone()).collect();
        let contexts = self.contexts_for(spec, &setting)?;
        let call = Call { function: spec.function.as_deref(), env: &env, directory: &setting.directory, contexts };
        let request = Request { task, root: &self.source, module, call: Some(call) };
        let mut message = serde_json::to_value(request).map_err(|error| error.to_string())?;

        let (limit, outlasts_cancel) = self.announce(spec, role, &setting.scope)?;
        let mut watch = self.supervisor.watch(limit, outlasts_cancel);
        let (pid, link) = self.node(index)?;
        let (exit, end) = loop {
            self.tell(pid, link.clone(), message)?;
            match self.wait_for(pid, &mut watch) {
                (_, End::Replied(Reply::Emit(emission))) => message = json!(self.emit_for_node(emission, &watch)),
                (_, End::Replied(Reply::Done { outputs })) => {
                    notes.outputs.extend(outputs);
                    break (Some(exited(0)), End::ByItself);
                }
                (_, end @ End::Replied(Reply::Failed { exit_code, .. })) => {
                    break (Some(exited(exit_code.max(1))), end);
                }
                ended => break ended,
            }
        };
        Ok(self.conclude(&setting, Ending { exit, end, limit }, notes))
    }

    fn contexts_for(&self, spec: &StepSpec, setting: &Setting) -> Result<Json, String> {
        let mut contexts: Json =
            CONTEXTS.into_iter().map(|name| (name, setting.scope.context(name).to_json())).collect();
        contexts["secrets"] = setting.scope.render(&spec.with)?.to_json();
        contexts["changedFiles"] = self.execution.contexts.get("changedFiles").cloned().into();
        contexts["runId"] = self.execution.attempt.run_id.to_string().into();
        contexts["hasCheckout"] = self.is_checked_out.into();
        Ok(contexts)
    }

    /// The one that is running, or else a new one.
    fn node(&mut self, index: i32) -> Result<(u32, Link), String> {
        if let Some(running) = self.node.clone().filter(|_| self.supervisor.has_node()) {
            self.output.capture_node(index, None);
            return Ok(running);
        }
        // Without the step's own variables, which the next step must not find.
        let standing = self.standing();
        let env = self.state.process_env(&self.state.scope(standing));
        let mut command = Command::new(shell::find("node", &env, &self.state.workspace.path).ok_or(NO_NODE)?);
        command.envs(env).current_dir(&self.execution.root).process_group(0);
        let folder = self.state.next_file().with_extension("sdk");
        let started = shell::pipe_output(&mut command).and_then(|pipe| Ok((Node::start(command, &folder)?, pipe)));
        let (Node { child, link, .. }, pipe) = started.map_err(|error| format!("cannot start Node: {error}"))?;
        self.supervisor.adopt_node(child.id());
        self.output.capture_node(index, Some(pipe));
        Ok(self.node.insert((child.id(), link)).clone())
    }

    /// On a thread of its own: a Node that is busy reads nothing, and must still be stopped on time.
    fn tell(&self, pid: u32, link: Link, message: Json) -> Result<(), String> {
        let notices = self.supervisor.notices();
        let exchange = move || {
            // One that has ended says nothing, and its exit is noticed.
            let _ = link.send(&message);
            let reply = link.receive().unwrap_or_else(|error| {
                let error = format!("gave an answer that cannot be read: {error}");
                Some(Reply::Failed { error, details: String::new(), exit_code: 1 })
            });
            reply.map(|reply| notices.send(Notice::Reply(pid, reply)))
        };
        thread::Builder::new().spawn(exchange).map(drop).map_err(|error| format!("cannot talk to Node: {error}"))
    }

    /// Returns the delivery's id. Where the step is stopped meanwhile, the wait for Node finds that out next.
    fn emit_for_node(&mut self, Emission { event, payload }: Emission, watch: &Watch) -> Result<String, String> {
        let errand = Errand::Emit(self.emission(&event, payload)?);
        let answer = self.run_errand(errand, watch.deadline, watch.outlasts_cancel);
        Ok(answer.map_err(|_| "the step was stopped")??.outputs.pop().unwrap_or_default().1)
    }
}

fn exited(code: u8) -> ExitStatus {
    ExitStatus::from_raw(i32::from(code) << 8)
}
