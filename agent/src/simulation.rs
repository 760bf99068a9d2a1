//! The agent as `tests/simulation` runs it: its own session, jobs, journals and adoption, on another's machine.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use async_trait::async_trait;
use futures_util::{StreamExt, future::BoxFuture, sink, stream};
use tokio::{
    io::DuplexStream,
    sync::mpsc::{Receiver, Sender},
};
use tokio_tungstenite::tungstenite::Message;
use towline_protocol::{AttemptId, SandboxKind};

use crate::{
    Agent, Config,
    journal::Journal,
    sandbox::{Layout, Link, Remains, Sandbox, Whereabouts},
    session::Socket,
};

const GRACE: Duration = Duration::from_secs(3);

pub trait Machine: Send + Sync {
    /// As a task of the agent's process.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// A little time, in which anything may happen.
    fn pause(&self) -> BoxFuture<'static, ()>;

    /// A ping is an empty frame.
    fn connect(&self) -> Option<(Sender<String>, Receiver<String>)>;

    fn start_runner(&self, attempt: AttemptId) -> DuplexStream;

    /// `None` where the runner has ended.
    fn attach(&self, attempt: AttemptId) -> Option<DuplexStream>;

    fn remove_sandboxes(&self, is_doomed: &dyn Fn(AttemptId) -> bool);
}

tokio::task_local! {
    static MACHINE: Arc<dyn Machine>;
}

pub fn start(machine: &Arc<dyn Machine>, config: Config) {
    spawn(machine, async {
        let result = async { Agent::open(config).await?.run().await }.await;
        panic!("the agent has ended: {result:?}");
    });
}

pub(crate) fn machine() -> Option<Arc<dyn Machine>> {
    MACHINE.try_with(Clone::clone).ok()
}

pub(crate) fn spawn(machine: &Arc<dyn Machine>, task: impl Future<Output = ()> + Send + 'static) {
    machine.spawn(Box::pin(MACHINE.scope(machine.clone(), task)));
}

pub(crate) fn connect(machine: &dyn Machine) -> anyhow::Result<Socket> {
    let (sender, mut receiver) = machine.connect().context("it cannot be reached")?;
    let sink = sink::unfold(sender, |sender, message: Message| async move {
        // As on a socket, it is the reader that learns of the end.
        let _ = sender.send(message.into_text()?.to_string()).await;
        Ok(sender)
    });
    let message = |text: String| Ok(if text.is_empty() { Message::Ping(text.into()) } else { Message::text(text) });
    let source = stream::poll_fn(move |context| receiver.poll_recv(context)).map(message);
    Ok(Socket { sink: Box::pin(sink), source: source.boxed() })
}

pub(crate) fn sandbox(attempt: AttemptId) -> Option<Box<dyn Sandbox>> {
    Some(Box::new(SimulatedSandbox { machine: machine()?, attempt }))
}

struct SimulatedSandbox {
    machine: Arc<dyn Machine>,
    attempt: AttemptId,
}

#[async_trait]
impl Sandbox for SimulatedSandbox {
    fn layout(&self) -> Layout {
        Layout { kind: SandboxKind::BareMetal, image: None, root: PathBuf::new(), seed: None, grace: GRACE }
    }

    async fn set_up(&mut self, _: &Journal) -> anyhow::Result<()> {
        self.machine.pause().await;
        Ok(())
    }

    async fn execute(&mut self) -> anyhow::Result<Link> {
        Ok(link(self.machine.start_runner(self.attempt)))
    }

    async fn attach(&mut self) -> anyhow::Result<Link> {
        self.machine.attach(self.attempt).map(link).context("its runner has ended")
    }

    fn whereabouts(&self) -> Whereabouts {
        Whereabouts::Process { kind: SandboxKind::BareMetal, grace: GRACE, runner: None }
    }

    async fn abort(&mut self) -> Remains {
        self.machine.remove_sandboxes(&|attempt| attempt == self.attempt);
        Remains { cause: "it was killed".to_owned(), out_of_memory: false }
    }

    async fn tear_down(&mut self, _: bool) -> anyhow::Result<()> {
        self.machine.pause().await;
        self.abort().await;
        Ok(())
    }
}

fn link(stream: DuplexStream) -> Link {
    let (output, input) = tokio::io::split(stream);
    Link { input: Box::pin(input), output: Box::pin(output) }
}
