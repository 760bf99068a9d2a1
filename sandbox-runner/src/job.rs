//! The step loop.

use std::{
    collections::BTreeSet,
    env,
    os::unix::process::ExitStatusExt,
    process::ExitStatus,
    time::{Duration, Instant},
};

use nix::sys::signal::Signal;
use towline_protocol::{
    ExitReason, Status, error_chain,
    journal::{JobReport, StepReport},
    runner::{Event, Execution},
    spec::{Env, StepSpec},
};

use crate::{
    memory,
    output::Output,
    shell,
    supervisor::{Supervisor, Timeout},
    workspace::Workspace,
};

/// Runs the steps in order, up to the first that does not succeed.
pub(crate) fn run(execution: &Execution, supervisor: &mut Supervisor, output: &Output) -> JobReport {
    let workspace = match Workspace::create(execution) {
        Ok(workspace) => workspace,
        Err(error) => {
            let error = format!("cannot make the workspace in `{}`: {}", execution.root.display(), error_chain(&error));
            return JobReport::failed(ExitReason::SetupFailed, error);
        }
    };
    let inherited = env::vars_os().map(|(name, _)| name.to_string_lossy().into_owned());
    let env_names: BTreeSet<_> = inherited.chain(workspace.env(execution, &Env::new()).into_keys()).collect();
    output.report(Event::Ready {
        working_directory: workspace.path.display().to_string(),
        env_names: env_names.into_iter().collect(),
    });

    let mut steps = Steps { execution, workspace, supervisor, output };
    for (index, step) in (0..).zip(&execution.job.steps) {
        let outcome = steps.supervisor.aborted().unwrap_or_else(|| steps.run(index, step));
        if outcome.status != Status::Success {
            return outcome;
        }
    }
    JobReport::SUCCESS
}

struct Steps<'a> {
    execution: &'a Execution,
    workspace: Workspace,
    supervisor: &'a mut Supervisor,
    output: &'a Output,
}

impl Steps<'_> {
    /// Runs and reports one step. The result is how the job would end after it.
    fn run(&mut self, index: u32, step: &StepSpec) -> JobReport {
        let running = StepReport {
            step_index: index,
            name: step.name.clone(),
            status: Status::Running,
            exit_code: None,
            signal: None,
            duration_ms: None,
        };
        self.output.report(Event::Step(running.clone()));

        let started = Instant::now();
        let (exit, outcome) = self.execute(index, step, started);
        self.output.end_step(StepReport {
            status: outcome.status,
            exit_code: exit.and_then(|exit| exit.code()),
            signal: exit.and_then(|exit| exit.signal()).map(signal_name),
            duration_ms: u64::try_from(started.elapsed().as_millis()).ok(),
            ..running
        });
        self.supervisor.wait_until_step_is_reported();
        outcome
    }

    fn execute(&mut self, index: u32, step: &StepSpec, started: Instant) -> (Option<ExitStatus>, JobReport) {
        let failed = |reason, what: String| JobReport::failed(reason, format!("step `{}` {what}", step.name));
        let memory_kills = || self.execution.own_cgroup.then(memory::kill_count).flatten();
        let memory_kills_before = memory_kills();

        let env = self.workspace.env(self.execution, &step.env);
        let (shell, pipe) = match shell::start(index, step, &env, &self.workspace) {
            Ok(started) => started,
            Err(cause) => return (None, failed(ExitReason::Error, format!("could not start: {cause}"))),
        };
        self.output.capture(index, pipe);
        let timeout = self
            .execution
            .job
            .step_timeout_ms(step)
            .map(Duration::from_millis)
            .map(|limit| Timeout { at: started + limit, outcome: step.timed_out(limit) });
        let exit = self.supervisor.wait_for_step(shell, timeout);

        let outcome = self.supervisor.aborted().unwrap_or_else(|| {
            match (exit.and_then(|exit| exit.code()), exit.and_then(|exit| exit.signal())) {
                (Some(0), _) => JobReport::SUCCESS,
                _ if memory_kills() > memory_kills_before => self.execution.job.out_of_memory(),
                (Some(code), _) => failed(ExitReason::Error, format!("exited with code {code}")),
                (_, Some(signal)) => failed(ExitReason::Error, format!("was ended by {}", signal_name(signal))),
                (None, None) => failed(ExitReason::Error, "ended without an exit status".to_owned()),
            }
        });
        (exit, outcome)
    }
}

fn signal_name(signal: i32) -> String {
    Signal::try_from(signal).map_or_else(|_| format!("signal {signal}"), |signal| signal.as_str().to_owned())
}
