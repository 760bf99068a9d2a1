//! What each command does.

mod fleet;
mod local;
mod logs;
mod runs;
mod servers;

use std::process::ExitCode;

use crate::{arguments::Command, failure::Failure};

pub(crate) async fn execute(command: Command) -> Result<ExitCode, Failure> {
    match command {
        Command::Run(arguments) => return local::run(*arguments).await,
        Command::Submit(arguments) => return runs::submit(arguments).await,
        Command::Logs(arguments) => return logs::logs(arguments).await,
        Command::Up(arguments) => servers::up(*arguments).await?,
        Command::Orchestrator(arguments) => servers::orchestrator(arguments).await?,
        Command::Agent(arguments) => servers::agent(*arguments).await?,
        Command::Runs(arguments) => runs::list(arguments).await?,
        Command::Show(arguments) => runs::show(arguments).await?,
        Command::Cancel(arguments) => runs::cancel(arguments).await?,
        Command::Agents(arguments) => fleet::agents(arguments).await?,
        Command::Token(command) => fleet::token(command).await?,
    }
    Ok(ExitCode::SUCCESS)
}
