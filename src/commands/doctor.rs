//! `doctor`: what this machine has of what Towline uses, and what to do about the rest.

use std::{process::ExitCode, time::Duration};

use tokio::{process::Command, time::timeout};
use towline_protocol::{AgentStatus, Secret, Status, api::Agent};

use crate::{
    arguments::{Connection, TOKEN_ADVICE},
    client::{ALL, Client, Error},
    failure::{Failure, TOWLINE_FAILED},
    terminal,
};

const PATIENCE: Duration = Duration::from_secs(10);

enum Finding {
    Good(String),
    /// Only some work needs it. With what to do.
    Missing(String, &'static str),
    Fault(String, &'static str),
}

pub(super) async fn doctor(connection: &Connection) -> Result<ExitCode, Failure> {
    let (git, docker, node, claude, server) = tokio::join!(git(), docker(), node(), claude(), orchestrator(connection));
    let findings =
        [("git", git), ("Docker", docker), ("Node", node), ("Claude Code", claude), ("orchestrator", server?)];
    let mut code = ExitCode::SUCCESS;
    for (subject, finding) in findings {
        let (status, fact, advice) = match finding {
            Finding::Good(fact) => (Status::Success, fact, None),
            Finding::Missing(fact, advice) => (Status::Skipped, fact, Some(advice)),
            Finding::Fault(fact, advice) => {
                code = TOWLINE_FAILED.into();
                (Status::Failed, fact, Some(advice))
            }
        };
        terminal::print(terminal::finding(status, subject, &fact, advice))?;
    }
    Ok(code)
}

async fn git() -> Finding {
    version_of("git", [2, 31])
        .await
        .map_or_else(|fact| Finding::Fault(fact, "Install git 2.31 or later."), Finding::Good)
}

async fn node() -> Finding {
    let advice = "Only workflows in TypeScript need it; actions download their own. Install Node 20.6 or later.";
    version_of("node", [20, 6]).await.map_or_else(|fact| Finding::Missing(fact, advice), Finding::Good)
}

async fn claude() -> Finding {
    let advice = "Only tasks and prompt steps need it, where they run. For those, install `claude`.";
    version_of("claude", [0, 0]).await.map_or_else(|fact| Finding::Missing(fact, advice), Finding::Good)
}

async fn docker() -> Finding {
    let advice = "Only jobs in containers need it. For those, start the engine and join the group `docker`, or set \
                  DOCKER_HOST.";
    let version = towline_agent::docker_api_version().await;
    version.map_or_else(|error| Finding::Missing(format!("{error:#}"), advice), |it| Finding::Good(format!("API {it}")))
}

/// An error says what is wrong with it.
async fn version_of(program: &str, oldest: [u32; 2]) -> Result<String, String> {
    let output = timeout(PATIENCE, Command::new(program).arg("--version").kill_on_drop(true).output()).await;
    let output = output.map_err(|_| "it does not answer")?.map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => "it is not in PATH".to_owned(),
        _ => format!("it cannot be started: {error}"),
    })?;
    let text = String::from_utf8_lossy(&output.stdout);
    let version = text.trim_start_matches(|it: char| !it.is_ascii_digit()).split_whitespace().next();
    let version = version.ok_or("it names no version")?;
    let numbers: Vec<u32> = version.split('.').map_while(|number| number.parse().ok()).collect();
    if numbers[..] >= oldest[..] { Ok(version.to_owned()) } else { Err(format!("{version} is too old")) }
}

async fn orchestrator(connection: &Connection) -> Result<Finding, Failure> {
    let (url, token) = (&connection.url, connection.token().ok());
    let has_token = token.is_some();
    let client = Client::connect_as(connection, token.unwrap_or_else(|| Secret::new("none")))?;
    let agents = timeout(PATIENCE, client.list::<Agent>("agents", &(), ALL)).await;
    let start = "Start one with `towline up`, or set TOWLINE_URL to its address. `towline run` needs none.";
    Ok(match agents.unwrap_or_else(|_| Err(Error::Unavailable(format!("{url} does not answer")))) {
        Ok(agents) => match agents.items.iter().filter(|agent| agent.status == AgentStatus::Online).count() {
            0 => Finding::Missing(format!("{url} has no agent online"), "Jobs wait for one: start `towline agent`."),
            count => Finding::Good(format!("{url}, agents online: {count}")),
        },
        // The one role that may not list them.
        Err(Error::Refused(problem)) if problem.status == 403 => {
            Finding::Good(format!("{url} takes the agent's token"))
        }
        Err(Error::Refused(problem)) if problem.status == 401 => Finding::Fault(
            format!("{url} {}", if has_token { "refuses the token" } else { "needs a token" }),
            TOKEN_ADVICE,
        ),
        Err(Error::Unavailable(fact)) if !has_token => Finding::Missing(fact, start),
        Err(error) => Finding::Fault(error.to_string(), start),
    })
}
