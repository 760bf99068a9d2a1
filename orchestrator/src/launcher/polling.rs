//! A launcher's registration, its poll, and its heartbeat.

use std::time::Duration;

use axum::{
    Json,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use serde_json::{Value, json};
use towline_protocol::{
    Status, Transport,
    journal::JobReport,
    one_line,
    session::{PROTOCOL_VERSION, Registration},
    spec::MAX_NAME_BYTES,
};

use super::{LABEL, LEASE, jobs, ok, reports};
use crate::{
    Shared,
    api::{
        App,
        input::{Body, Query, Reference},
        problem::{Problem, Result},
        wait::{Wait, hold},
    },
    credentials, now,
    store::{Lease, Puller, Topic},
};

const POLL: Duration = Duration::from_secs(30);
/// It polls again at once, so an order to stop is repeated only after this long.
const STOP_PAUSE: Duration = Duration::from_secs(20);
/// A report follows its session's stop within this time, or it has been lost.
const REPORT_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default, Deserialize)]
pub(super) struct Introduction {
    hostname: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Named {
    pub(super) launcher_id: String,
}

#[derive(Deserialize)]
pub(super) struct Departure {
    #[serde(default, rename = "self")]
    is_own: bool,
}

pub(super) async fn register(State(shared): App, Body(given): Body<Option<Introduction>>) -> Result<Json<Value>> {
    let name = given.unwrap_or_default().hostname.map(|name| one_line(&name, MAX_NAME_BYTES));
    let registration = Registration {
        protocol_version: PROTOCOL_VERSION,
        key: None,
        name: name.filter(|name| !name.is_empty()).unwrap_or_else(|| LABEL.to_owned()),
        labels: vec![LABEL.to_owned()],
        any_label: false,
        fallback_labels: Vec::new(),
        capabilities: Vec::new(),
        slots: 1,
        draining: false,
        problem: None,
        attempts: Vec::new(),
        lease_seconds: None,
    };
    // Several may run on one machine, and each registers once.
    let (identity, lease) =
        (credentials::hash(credentials::generate_token()?.expose()), Lease { length: LEASE, is_own: true });
    let id = shared.store.register(&identity, &registration, (Transport::Launcher, lease), now()).await?.agent;
    Ok(Json(json!({
        "launcher_id": id,
        "poll_endpoint": "/launcher/jobs",
        "poll_timeout_seconds": POLL.as_secs(),
        "heartbeat_interval_seconds": LEASE.as_secs() / 2,
    })))
}

pub(super) async fn poll(State(shared): App, Query(Named { launcher_id }): Query<Named>) -> Result<Response> {
    let mut wait = Wait::new(&shared, Topic::Queue, Some(POLL.as_secs_f64()));
    let mut orders = shared.store.watch(Topic::Agent(find(&shared, &launcher_id).await?.id));
    let mut place = None;
    keep_alive(&shared, &find(&shared, &launcher_id).await?).await?;
    loop {
        // On a task of its own, since a claim must be finished although its launcher hangs up.
        let (own, id) = (shared.clone(), launcher_id.clone());
        let news = shared.tasks.spawn(async move { news_for(&own, &find(&own, &id).await?).await });
        if let Some(news) = news.await.map_err(|_| Problem::no_database())?? {
            return Ok(Json(news).into_response());
        }
        hold(&shared, &mut place)?;
        tokio::select! {
            is_news = wait.changed() => if !is_news { return Ok(StatusCode::NO_CONTENT.into_response()) },
            () = orders.changed() => {}
        }
    }
}

pub(super) async fn heartbeat(State(shared): App, Body(Named { launcher_id }): Body<Named>) -> Result<Json<Value>> {
    keep_alive(&shared, &find(&shared, &launcher_id).await?).await.map(|()| ok())
}

pub(super) async fn deregister(
    State(shared): App,
    Reference((_, id)): Reference<(String, String)>,
    Query(Departure { is_own }): Query<Departure>,
) -> Result<Json<Value>> {
    let launcher = find(&shared, &id)
        .await
        .map_err(|it| if it.status.is_client_error() { Problem::not_found("launcher", id) } else { it })?;
    shared.store.dismiss_launcher(launcher.id).await?;
    if is_own {
        shared.store.note_departure(&launcher, now()).await?;
    }
    Ok(ok())
}

pub(super) async fn find(shared: &Shared, id: &str) -> Result<Puller> {
    let unknown = || Problem::new(StatusCode::UNAUTHORIZED, "this launcher is not registered");
    let launcher = shared.store.puller(id.parse().map_err(|_| unknown())?, LEASE).await?;
    launcher.filter(|it| it.transport == Transport::Launcher).ok_or_else(unknown)
}

/// It speaks for itself and for no job, and repeats no report. So only a job that it is known to run is kept by that:
/// one whose answer was lost on its way, or that it does not say it has stopped, runs out.
async fn keep_alive(shared: &Shared, launcher: &Puller) -> Result<()> {
    if !launcher.is_dismissed {
        shared.store.note_presence(launcher, POLL, now()).await?;
    }
    for work in shared.store.work_of_launcher(launcher.id).await?.iter().filter(|it| it.status == Status::Running) {
        match work.stopped {
            Some((time, is_success)) if now().since(time) > REPORT_PATIENCE => {
                let outcome = if is_success { JobReport::SUCCESS } else { reports::failure("its session has failed") };
                reports::finish(shared, work, outcome).await?;
            }
            _ => drop(shared.store.report(launcher.id, work.attempt, Vec::new(), LEASE, now()).await?),
        }
    }
    Ok(())
}

async fn news_for(shared: &Shared, launcher: &Puller) -> Result<Option<Value>> {
    let (store, mut stops) = (&shared.store, Vec::new());
    if launcher.is_dismissed {
        store.note_departure(launcher, now()).await?;
        return Ok(Some(json!({"deregistered": true})));
    }
    for work in store.work_of_launcher(launcher.id).await? {
        if work.status == Status::Cancelling && work.stop_sent_at.is_none_or(|time| now().since(time) > STOP_PAUSE) {
            store.note_stop_sent(work.attempt, now()).await?;
            stops.push(work.job);
        }
    }
    if !stops.is_empty() {
        return Ok(Some(json!({"stop_jobs": stops})));
    }
    while let Some(opening) = store.openings(launcher, 1).await?.pop() {
        let Some((head, _)) = store.as_head(opening.id).await? else { continue };
        let Some(dispatch) = store.claim(&head, launcher.id, LEASE, now()).await? else { continue };
        let attempt = dispatch.attempt.attempt_id;
        if dispatch.job.task.is_none() {
            store.set_status(attempt, reports::failure("a launcher runs only tasks"), LEASE, now()).await?;
            continue;
        }
        let job = jobs::view(shared, &opening.id.to_string()).await?;
        store.add_launcher_work(attempt, job["session_name"].as_str().unwrap_or_default()).await?;
        return Ok(Some(json!({"job": job})));
    }
    Ok(None)
}
