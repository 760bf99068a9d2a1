//! The process inside the sandbox: runs a job and reports to its agent on standard output.
//!
//! Plain threads, no async runtime: it starts for many jobs anew, and must stop a step on time even
//! while its output is blocked.

mod cache_service;
mod hash_files;
mod inbox;
mod job;
mod link;
mod memory;
mod node;
mod output;
mod patterns;
mod readiness;
mod reuse;
mod shell;
mod supervisor;
mod tree;
mod workspace;

use std::io::{self, Write};

use nix::{sys::prctl, unistd::setsid};
use towline_protocol::{Status, runner::Execution};

pub use crate::{
    hash_files::hash_files,
    node::{NPM_CI, SDK_TYPES, compile},
};
use crate::{
    inbox::Inbox,
    link::{Commands, Link},
    output::Output,
    reuse::{Attributes, leaves_nothing},
    supervisor::Supervisor,
};

/// Serves a job, and after some a further one. An error means that there was no job to serve, or no way to report on it.
pub fn run() -> io::Result<()> {
    // Leaves the agent's terminal, so that its Ctrl-C is not a step's. This fails only for a process that
    // leads a group already, as in a container.
    let _ = setsid();
    // Orphans become children of this process, so no daemon can slip out of the tree.
    prctl::set_child_subreaper(true)?;
    // Keeps steps of the same user out of /proc/PID/fd, where a write would pass for a message.
    prctl::set_dumpable(false)?;

    let (mut commands, mut at_start) = (Commands::open()?, None);
    while let Some(execution) = commands.await_job()? {
        match serve(&execution, commands, &mut at_start)? {
            Some(unread) => commands = unread,
            None => break,
        }
    }
    Ok(())
}

/// Gives `commands` back where the runner has offered to serve another job.
fn serve(execution: &Execution, commands: Commands, at_start: &mut Option<Attributes>) -> io::Result<Option<Commands>> {
    let at_start = leaves_nothing(execution).then(|| &*at_start.get_or_insert_with(Attributes::now));
    // For each job anew: a signal for a runner that has none must not stop the one that it gets later.
    let inbox = Inbox::listen_to_signals()?;
    let (link, keeper) = Link::open(execution, commands, inbox.sender())?;

    let output = Output::start(execution, link, inbox.sender())?;
    let mut supervisor = Supervisor::new(inbox, execution.grace_ms);
    let outcome = job::run(execution, &mut supervisor, &output);
    let are_gone = supervisor.end_all_processes();
    if !are_gone {
        // Its reader may have died, and `eprintln!` would then panic.
        let _ = writeln!(io::stderr(), "some of the job's processes survived SIGKILL");
    }
    let is_fit = are_gone && outcome.status == Status::Success && at_start.is_some_and(|it| *it == Attributes::now());
    // With it goes the inbox, which would fill while the result waits, and hold the link's reader up.
    drop(supervisor);
    let is_spare = output.finish(outcome, is_fit)?;
    Ok(if is_spare { keeper.join().ok() } else { None })
}
