//! Gets a job's `GITHUB_TOKEN` from the orchestrator, which has its forge make one.

use serde_json::Value as Json;
use towline_protocol::{
    session::{Dispatch, JOB_TOKEN, JOB_TOKEN_TO_COME, JobToken},
    spec::RegistryLogin,
};

use crate::{Shared, archives::Archives, journal::Journal};

/// From then on it is one of the job's secrets. Without it the job goes on, and its log says why.
pub(super) async fn add_to(shared: &Shared, dispatch: &mut Dispatch, journal: &Journal) {
    let ask = async { Archives::of(shared, dispatch)?.post::<JobToken>("token", &Json::Null).await };
    let answer = tokio::select! {
        answer = ask => answer,
        _ = journal.attempt().wait_until(|progress| progress.stop.is_some()) => return,
    };
    let JobToken { token, permissions, warning } = answer.unwrap_or_else(|error| JobToken {
        warning: Some(format!("{JOB_TOKEN} is empty: {error:#}")),
        ..JobToken::default()
    });
    if let Some(container) = &mut dispatch.job.container
        && let Some(login) = container.credentials.take_if(|login| login.password.expose() == JOB_TOKEN_TO_COME)
    {
        container.credentials = token.clone().map(|password| RegistryLogin { password, ..login });
    }
    if let Some(token) = token {
        let permissions: Vec<_> = permissions.iter().map(|(scope, level)| format!("{scope}: {level}")).collect();
        journal.say(&format!("{JOB_TOKEN} is valid for an hour at most, with {}", permissions.join(", "))).await;
        dispatch.secrets.insert(JOB_TOKEN.to_owned(), token);
    }
    if let Some(warning) = warning {
        journal.say(&format!("::warning::{warning}")).await;
    }
}
