//! `orchestrator`, `agent` and `up`.

use std::{convert::Infallible, time::Duration};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind};
use towline_agent::Agent;
use towline_orchestrator::Orchestrator;
use towline_protocol::api::{NewRun, Run};
use url::Url;

use crate::{
    arguments::{AgentArgs, LaunchArgs, OrchestratorArgs, UpArgs},
    client::Client,
    failure::Failure,
    follow::follow,
    signals::{self, Termination},
    terminal::{self, Destination, LiveView},
    typescript, workflow_file,
};

/// The labels of GitHub's own Linux runners, which a workflow that has just moved here asks for.
const HOSTED_LINUX: &str = "ubuntu-*";
const LINGER: Duration = Duration::from_millis(750);

pub(super) async fn orchestrator(arguments: OrchestratorArgs) -> Result<(), Failure> {
    let mut termination = Termination::listen()?;
    // Each agent has a connection. Not under `up`, whose jobs would inherit it.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let options = arguments.actions.options();
    let orchestrator = Orchestrator::start_with(arguments.config()?, options).await.map_err(Failure::internal)?;
    announce(&orchestrator)?;
    termination.next().await;
    orchestrator.shut_down().await;
    Ok(())
}

pub(super) async fn agent(arguments: AgentArgs) -> Result<(), Failure> {
    let signals = AgentSignals::listen()?;
    let options = arguments.options();
    let agent = Agent::open_with(arguments.config()?, options).await.map_err(Failure::Internal)?;
    signals.work(&agent).await
}

pub(super) async fn up(arguments: UpArgs) -> Result<(), Failure> {
    let signals = AgentSignals::listen()?;
    let requests = arguments
        .files
        .iter()
        .map(|file| workflow_file::request(file, LaunchArgs::default()))
        .collect::<Result<Vec<_>, _>>()?;
    if requests.iter().any(|request| request.compiled.is_some()) {
        return Err(typescript::needs_repository());
    }
    let (options, mut agent_options) = (arguments.orchestrator.actions.options(), arguments.worker.sandbox.options());
    agent_options.fallback_labels = vec![HOSTED_LINUX.to_owned()];
    let config = arguments.orchestrator.config()?;
    let agent_data = config.data.join("built-in-agent");
    let orchestrator = Orchestrator::start_with(config, options).await.map_err(Failure::internal)?;
    let result = async {
        announce(&orchestrator)?;
        let (url, token) = (local_url(&orchestrator)?, orchestrator.own_token());
        let client = Client::new(url.clone(), token.clone())?;
        let link = client.sign_in_link(None).await?;
        terminal::print(format!("This link signs you in to the dashboard, once:\n\n  {}\n", link.expose()))?;
        let config = arguments.worker.config(url, token.clone(), agent_data);
        let agent = Agent::open_with(config, agent_options).await.map_err(Failure::Internal)?;
        // On a task of its own: a terminal that takes no output must not hold the agent up.
        let showing = tokio::spawn(async move { submit_and_show(&client, &requests).await.map_err(Failure::report) });
        let result = signals.work(&agent).await;
        // Whoever follows the last job needs a moment to fetch its end, and would else wait for the next start.
        tokio::time::sleep(LINGER).await;
        showing.abort();
        result
    };
    let result = result.await;
    orchestrator.shut_down().await;
    result
}

/// Where this machine reaches the orchestrator.
pub(super) fn local_url(orchestrator: &Orchestrator) -> Result<Url, Failure> {
    orchestrator.own_url().parse().map_err(Failure::internal)
}

fn announce(orchestrator: &Orchestrator) -> Result<(), Failure> {
    if let Some(token) = orchestrator.new_admin_token() {
        let has_tls = orchestrator.url().starts_with("https");
        let (url, token) =
            (if has_tls { orchestrator.public_url().to_owned() } else { orchestrator.own_url() }, token.expose());
        terminal::print(format!(
            "The admin token is shown only this once:\n\n  export TOWLINE_URL={url} TOWLINE_TOKEN={token}\n"
        ))?;
    }
    terminal::print(format!("Towline is listening on {}", orchestrator.url()))
}

async fn submit_and_show(client: &Client, requests: &[NewRun]) -> Result<(), Failure> {
    let mut runs = Vec::<Run>::new();
    for request in requests {
        runs.push(client.start_run(&["runs"], request).await?);
    }
    for run in runs {
        let mut view = LiveView::new(Destination::Stdout);
        view.note(None, &format!("Run {}: {}", run.number, run.name))?;
        let run = follow(client, run, &mut view).await?;
        view.run_ended(&run)?;
    }
    if !requests.is_empty() {
        terminal::aside("Towline stays up for `towline submit`; Ctrl-C stops it");
    }
    Ok(())
}

/// Listened for from the start, since until then each would end the process.
struct AgentSignals {
    termination: Termination,
    drain: Signal,
}

impl AgentSignals {
    fn listen() -> Result<Self, Failure> {
        Ok(Self { termination: Termination::listen()?, drain: signals::listen(SignalKind::user_defined1())? })
    }

    async fn work(self, agent: &Agent) -> Result<(), Failure> {
        // On the threads of its jobs, so that no report has to wake this one.
        let own = agent.clone();
        tokio::select! {
            result = tokio::spawn(async move { own.run().await }) => {
                result.map_err(Failure::internal)?.map_err(Failure::Internal)
            }
            never = self.obey(agent) => match never {},
        }
    }

    async fn obey(mut self, agent: &Agent) -> Infallible {
        let mut terminations = 0_u32;
        loop {
            tokio::select! {
                () = self.termination.next() => terminations = terminations.saturating_add(1),
                _ = self.drain.recv() => {}
            }
            match terminations {
                0 | 1 => {
                    agent.drain();
                    terminal::aside("Draining: jobs in hand will finish; a second SIGTERM or Ctrl-C cancels them");
                }
                2 => {
                    agent.cancel();
                    terminal::aside("Cancelling the jobs in hand; a third SIGTERM or Ctrl-C kills them");
                }
                _ => agent.kill(),
            }
        }
    }
}
