//! `logs --jsonl`: a coding agent's messages, also across restarts of the orchestrator.

use std::{process::ExitCode, time::Duration};

use towline_protocol::api::{Job, MessageLine, Run};

use crate::{
    client::{Client, Error},
    failure::{Failure, exit_code_of},
    terminal::{self, Choice},
};

const RETRY_DELAY: Duration = Duration::from_millis(500);

pub(super) async fn print(client: &Client, run: &Run, choice: &Choice, follow: bool) -> Result<ExitCode, Failure> {
    let mut jobs: Vec<_> = run.jobs.iter().filter(|job| choice.takes(job)).collect();
    if jobs.len() > 1 {
        jobs.retain(|job| job.task.conversation.profile.is_some());
    }
    let [job] = jobs[..] else {
        return Err(Failure::Usage(format!("run {} has several jobs; name the one with the coding agent", run.number)));
    };
    let mut cursor = None;
    loop {
        let printed = match print_after(client, job, choice, follow, &mut cursor).await? {
            Ok(()) if !follow => return Ok(ExitCode::SUCCESS),
            Ok(()) => client.job(&job.id.to_string()).await,
            Err(error) => Err(error),
        };
        match printed {
            Ok(job) if job.status.is_final() => return Ok(exit_code_of(job.status)),
            Err(error) if !(follow && matches!(error, Error::Unavailable(_))) => return Err(error.into()),
            _ => tokio::time::sleep(RETRY_DELAY).await,
        }
    }
}

/// The inner error is the connection's.
async fn print_after(
    client: &Client,
    job: &Job,
    choice: &Choice,
    follow: bool,
    cursor: &mut Option<String>,
) -> Result<Result<(), Error>, Failure> {
    let mut response = match client.messages(job.id, cursor.as_deref(), follow).await {
        Ok(response) => response,
        Err(error) => return Ok(Err(error)),
    };
    let mut rest = Vec::new();
    loop {
        match response.chunk().await {
            Ok(Some(chunk)) => rest.extend(chunk),
            Ok(None) => return Ok(Ok(())),
            Err(error) => return Ok(Err(client.unreachable(&error))),
        }
        let whole: Vec<_> =
            rest.drain(..rest.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1)).collect();
        for text in String::from_utf8_lossy(&whole).lines() {
            let line: MessageLine = serde_json::from_str(text).map_err(Failure::internal)?;
            if choice.step.is_none_or(|step| step == line.message.step_index.cast_signed()) {
                terminal::print(text)?;
            }
            *cursor = Some(line.cursor);
        }
    }
}
