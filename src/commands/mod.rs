//! What each command does.

mod artifacts;
mod caches;
mod compile;
mod database;
mod doctor;
mod events;
mod fleet;
mod init;
mod language;
mod local;
mod logs;
mod messages;
mod repos;
mod runs;
mod servers;
mod settings;
mod tasks;

use std::process::ExitCode;

use crate::{
    arguments::{self, Command},
    failure::Failure,
    terminal,
};

pub(crate) async fn execute(command: Command) -> Result<ExitCode, Failure> {
    match command {
        Command::Run(arguments) => return local::run(*arguments).await,
        Command::Submit(arguments) => return runs::submit(arguments).await,
        Command::Task(arguments) => return tasks::task(*arguments).await,
        Command::Logs(arguments) => return logs::logs(arguments).await,
        Command::Rerun(arguments) => return runs::rerun(arguments).await,
        Command::Check(arguments) => return language::check(&arguments),
        Command::Compile(arguments) => return compile::compile(&arguments),
        Command::Doctor(connection) => return doctor::doctor(&connection).await,
        Command::Init { force } => init::init(force)?,
        Command::Completions { shell } => print_completions(shell)?,
        Command::Eval(arguments) => language::eval(&arguments)?,
        Command::Schema => terminal::print_json(&towline_workflow::json_schema())?,
        Command::Secret(command) => settings::execute(settings::SECRETS, command).await?,
        Command::Variable(command) => settings::execute(settings::VARIABLES, command).await?,
        Command::Up(arguments) => servers::up(*arguments).await?,
        Command::Orchestrator(arguments) => servers::orchestrator(*arguments).await?,
        Command::Agent(arguments) => servers::agent(*arguments).await?,
        Command::Profiles(arguments) => tasks::profiles(arguments).await?,
        Command::Worktree(arguments) => tasks::worktree(arguments).await?,
        Command::Mcp(connection) => tasks::mcp(&connection).await?,
        Command::Runs(arguments) => runs::list(arguments).await?,
        Command::Show(arguments) => runs::show(arguments).await?,
        Command::Cancel(arguments) => runs::cancel(arguments).await?,
        Command::Requeue(arguments) => runs::requeue(arguments).await?,
        Command::Db(command) => database::execute(command).await?,
        Command::Approve(arguments) => runs::approve(arguments).await?,
        Command::Delete(arguments) => runs::delete(arguments).await?,
        Command::Repo(command) => repos::execute(command).await?,
        Command::Deliveries(arguments) => events::deliveries(arguments).await?,
        Command::Replay(arguments) => events::replay(arguments).await?,
        Command::Schedules(arguments) => events::schedules(arguments).await?,
        Command::Webhook(command) => events::webhook(command).await?,
        Command::Artifacts(arguments) => artifacts::list(arguments).await?,
        Command::Download(arguments) => artifacts::download(arguments).await?,
        Command::Cache(command) => caches::execute(command).await?,
        Command::Agents(arguments) => fleet::agents(arguments).await?,
        Command::Drain(arguments) => fleet::drain(arguments).await?,
        Command::Dashboard(arguments) => fleet::dashboard(arguments).await?,
        Command::Token(command) => fleet::token(command).await?,
    }
    Ok(ExitCode::SUCCESS)
}

fn print_completions(shell: clap_complete::Shell) -> Result<(), Failure> {
    // Not straight to the output, on whose failure it would panic.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut arguments::command_line()?, "towline", &mut script);
    terminal::print(String::from_utf8_lossy(&script).trim_end())
}
