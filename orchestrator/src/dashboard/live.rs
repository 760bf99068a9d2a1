//! A tab's one WebSocket. It says when to ask for the page again, and carries the end of a log.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{
        State, WebSocketUpgrade,
        ws::{Message, WebSocket},
    },
    http::HeaderMap,
    response::Response,
};
use futures_util::{SinkExt, StreamExt, stream::SplitSink};
use serde::Deserialize;
use tokio::time::{Instant, sleep_until, timeout};
use towline_protocol::{JobId, Role, RunId, error_chain};

use super::{
    log_ends::{self, REST},
    sign_in::check_origin,
    tail::Tail,
};
use crate::{
    Shared,
    api::{App, Caller, input::Query, problem::Result},
    store::Topic,
};

/// Also what has no notice of its own is then shown, and the tab knows that its socket lives.
const LONGEST_SILENCE: Duration = Duration::from_secs(15);
const SEND_TIMEOUT: Duration = Duration::from_secs(30);
/// A tab has nothing to say.
const MAX_FRAME_BYTES: usize = 1_024;
const CHANGED: &str = r#"{"type":"changed"}"#;

#[derive(Deserialize)]
pub(super) struct Subject {
    run: Option<RunId>,
    job: Option<JobId>,
    /// Without it the log goes on from each attempt to the next.
    attempt: Option<u32>,
    /// The attempt that the tab has, and the first of its lines that it has not had whole. Without it, no log is sent.
    resume: Option<u32>,
    line: Option<u64>,
}

pub(super) async fn connect(
    State(shared): App,
    Query(subject): Query<Subject>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Result<Response> {
    check_origin(&shared, &headers)?;
    let caller = Caller::of(&shared, &headers).await?;
    caller.require(Role::Viewer)?;
    let upgrade =
        upgrade.read_buffer_size(MAX_FRAME_BYTES).max_frame_size(MAX_FRAME_BYTES).max_message_size(MAX_FRAME_BYTES);
    Ok(upgrade.on_upgrade(|socket| serve(shared, socket, caller, subject)))
}

async fn serve(shared: Arc<Shared>, socket: WebSocket, mut caller: Caller, subject: Subject) {
    let (mut sink, mut source) = socket.split();
    tokio::select! {
        _ = tell(&shared, &mut sink, subject) => {}
        () = async { while let Some(Ok(_)) = source.next().await {} } => {}
        () = caller.revoked() => {}
        () = shared.shutdown.cancelled() => {}
    }
}

/// Until something fails. The tab then connects again.
async fn tell(shared: &Arc<Shared>, sink: &mut SplitSink<WebSocket, Message>, subject: Subject) -> Option<()> {
    let mut page = shared.store.watch(subject.run.map_or(Topic::Overview, Topic::Run));
    let mut log = subject
        .job
        .map(|job| (log_ends::watch(shared, (job, subject.attempt)), Tail::new(job, subject.resume, subject.line)));
    let mut send = async |text: String| timeout(SEND_TIMEOUT, sink.send(Message::text(text))).await.ok()?.ok();
    // Something may have changed since the page was rendered.
    let (mut rested, mut due) = (Instant::now(), Instant::now());
    loop {
        let has_changed = tokio::select! {
            Some(news) = async { Some(log.as_mut()?.0.changed().await) } => {
                let (ends, tail) = news.ok().and(log.as_mut())?;
                let Some(end) = ends.borrow_and_update().clone() else { continue };
                let frame = tail.frame(&shared.store, &end).await;
                let frame = frame.inspect_err(|error| tracing::warn!("cannot follow a log: {}", error_chain(error))).ok()?;
                if subject.resume.is_some() {
                    send(serde_json::to_string(&frame).ok()?).await?;
                }
                frame.has_new_steps()
            }
            () = async { sleep_until(rested).await; page.changed().await } => true,
            () = sleep_until(due) => true,
        };
        if has_changed {
            send(CHANGED.to_owned()).await?;
            (rested, due) = (Instant::now() + REST, Instant::now() + LONGEST_SILENCE);
        }
    }
}
