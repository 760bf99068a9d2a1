//! The orchestrator as `tests/simulation` runs it: its own sessions, scheduler and store, with another's clock, disk
//! and links.

use std::{cell::RefCell, error::Error, io, net::Ipv4Addr, path::Path, sync::Arc, time::Duration};

use axum::extract::ws::Message;
use futures_util::{StreamExt, future::BoxFuture, sink, stream};
use tokio::sync::mpsc::{Receiver, Sender};
use towline_protocol::{AttemptId, RunId, Secret, Timestamp, api::LogRecord};

use crate::{
    Config, Database, Housekeeping, Leases, Shared,
    api::Caller,
    lock_data, now, session,
    store::{Idempotency, Origin, Submission, Submitted},
};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

pub trait World {
    fn now(&self) -> Timestamp;

    /// Before each commit and after it. The commit then fails, without or with its effect.
    fn use_disk(self: Arc<Self>) -> BoxFuture<'static, io::Result<()>>;
}

thread_local! {
    static WORLD: RefCell<Option<Arc<dyn World + Send + Sync>>> = const { RefCell::new(None) };
}

pub(crate) fn world() -> Option<Arc<dyn World + Send + Sync>> {
    WORLD.with_borrow(Clone::clone)
}

/// Its own tasks end when it is dropped. Those of its sessions are the caller's.
pub struct Simulated {
    shared: Arc<Shared>,
}

impl Simulated {
    /// The runtime must have only this thread.
    pub async fn start(world: Arc<dyn World + Send + Sync>, data: &Path, lease: Duration) -> Result<Self> {
        WORLD.set(Some(world));
        let (listen, key) = ((Ipv4Addr::LOCALHOST, 0).into(), Secret::new("0".repeat(64)));
        let config = Config {
            listen,
            public_url: None,
            data: data.to_owned(),
            database: Database::Throwaway,
            blob_url: None,
            certificate: None,
            leases: Leases { default: lease, bounds: lease..=lease },
            default_retry: None,
            max_held_requests: 0,
            max_request_rate: None,
            admin_token: None,
            secrets_key: Some(key.clone()),
            housekeeping: Housekeeping::default(),
            profiles: None,
            collector: None,
        };
        let shared = Arc::new(Shared::open(config, Default::default(), listen, &lock_data(data)?, &key).await?);
        shared.start_work(false);
        Ok(Self { shared })
    }

    /// One agent's session. A ping is an empty frame.
    pub fn serve(&self, sender: Sender<String>, mut receiver: Receiver<String>) -> BoxFuture<'static, ()> {
        let sink = sink::unfold(sender, |sender, message: Message| async move {
            // As on a socket, it is the reader that learns of the end.
            let _ = sender.send(message.into_text()?.to_string()).await;
            Ok(sender)
        });
        let source = stream::poll_fn(move |context| receiver.poll_recv(context)).map(|text| Ok(Message::text(text)));
        let shared = self.shared.clone();
        Box::pin(async move {
            if let Ok(caller) = Caller::of_token(&shared, shared.own_token_hash.clone()).await {
                session::serve(shared, Box::pin(sink), source.boxed(), caller).await;
            }
        })
    }

    pub fn submit(&self, workflow: &str, key: String) -> BoxFuture<'static, Result<RunId>> {
        let (store, workflow) = (self.shared.store.clone(), towline_workflow::check(workflow).workflow);
        Box::pin(async move {
            let workflow = workflow.map_err(|faults| format!("{faults:?}"))?;
            let mut submission = Submission::new(workflow, Default::default(), String::new(), Origin::default())?;
            submission.idempotency = Some(Idempotency { key, request_hash: String::new() });
            match store.submit(&submission, now()).await? {
                Submitted::Run(run, _) => Ok(run),
                refusal => Err(format!("{refusal:?}").into()),
            }
        })
    }

    pub fn cancel(&self, run: RunId, force: bool) -> BoxFuture<'static, Result<bool>> {
        let store = self.shared.store.clone();
        Box::pin(async move { Ok(store.cancel(run, None, force, now()).await?) })
    }

    pub async fn log(&self, attempt: AttemptId) -> Result<String> {
        let (mut log, mut cursor) = (String::new(), 0);
        loop {
            let records = self.shared.logs.read(attempt, cursor).await?;
            let Some(&(last, _)) = records.last() else { return Ok(log) };
            cursor = last;
            for (_, record) in records {
                if let LogRecord::Output { text, .. } = record {
                    log.push_str(&text);
                }
            }
        }
    }

    pub fn free_slots(&self) -> usize {
        self.shared.fleet.free_slots(usize::MAX, tokio::time::Instant::now())
    }
}

impl Drop for Simulated {
    fn drop(&mut self) {
        self.shared.shutdown.cancel();
    }
}
