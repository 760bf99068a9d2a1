//! The `towline` binary: arguments, wiring and terminal output.

mod arguments;
mod client;
mod commands;
mod failure;
mod follow;
mod overlay;
mod signals;
mod terminal;
mod typescript;
mod workflow_file;
mod working_tree;

use std::{env, io, path::Path, process::ExitCode};

use towline_protocol::runner;
use tracing_subscriber::{filter::Targets, prelude::*};

use crate::{
    arguments::{Command, LogFormat},
    failure::Failure,
};

fn main() -> ExitCode {
    run_in_sandbox().unwrap_or_else(|| run().unwrap_or_else(Failure::report))
}

/// The hidden subcommands that an agent starts. They come first, since every job waits for them.
fn run_in_sandbox() -> Option<ExitCode> {
    let mut arguments = env::args_os().skip(1);
    let result = match arguments.next()?.to_str()? {
        runner::SUBCOMMAND => towline_sandbox_runner::run(),
        runner::WIPE_SUBCOMMAND => towline_agent::empty_folder(Path::new(&arguments.next()?)),
        _ => return None,
    };
    Some(result.map_or_else(|error| Failure::Internal(error.into()).report(), |()| ExitCode::SUCCESS))
}

fn run() -> Result<ExitCode, Failure> {
    let command = arguments::parse()?;
    start_logging(&command)?;
    // It fails only where a provider is installed already.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but aws-lc is far dearer to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let runtime = tokio::runtime::Runtime::new().map_err(Failure::internal)?;
    let result = runtime.block_on(commands::execute(command));
    runtime.shutdown_background();
    result
}

fn start_logging(command: &Command) -> Result<(), Failure> {
    let (default, format) = match command {
        Command::Orchestrator(arguments) => ("warn,towline=info", arguments.log.log_format),
        Command::Agent(arguments) => ("warn,towline=info", arguments.log.log_format),
        Command::Up(arguments) => ("warn", arguments.orchestrator.log.log_format),
        _ => ("warn", LogFormat::Text),
    };
    let filter = arguments::tidy_variable("TOWLINE_LOG").unwrap_or_else(|| default.to_owned());
    let filter: Targets = filter.parse().map_err(|error| Failure::Usage(format!("TOWLINE_LOG: {error}")))?;
    let layer = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(format == LogFormat::Text && console::colors_enabled_stderr())
        .with_target(false)
        // It would report them on the very stream that failed, and panic.
        .log_internal_errors(false);
    let layer = if format == LogFormat::Json { layer.json().flatten_event(true).boxed() } else { layer.boxed() };
    tracing_subscriber::registry().with(layer).with(filter).init();
    Ok(())
}
