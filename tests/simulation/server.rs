//! The orchestrator's process, and its disk.

use std::{
    io,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::{
    sync::oneshot,
    task::JoinSet,
    time::{Instant, sleep},
};
use towline_orchestrator::simulation::{self, Simulated};
use towline_protocol::Timestamp;

use crate::world::{World, one_in};

const RETRY_DELAY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Server {
    /// Its start, its sessions and its requests.
    pub(crate) tasks: JoinSet<()>,
    pub(crate) process: Option<Arc<Simulated>>,
    /// Until when, and one use in how many.
    pub(crate) disk_fails: Option<(Instant, u32)>,
    starts: u32,
}

/// As one process has it.
struct Surroundings {
    world: Weak<World>,
    start: u32,
}

/// Kills it, if it runs.
pub(crate) fn start(world: &Arc<World>, delay: Duration) {
    let (own, server) = (world.clone(), &mut world.state().server);
    *server = Server { disk_fails: server.disk_fails, starts: server.starts + 1, ..Server::default() };
    let surroundings = Arc::new(Surroundings { world: Arc::downgrade(world), start: server.starts });
    server.tasks.spawn(async move {
        sleep(delay).await;
        loop {
            match Simulated::start(surroundings.clone(), &own.folder, own.lease).await {
                Ok(process) => return own.state().server.process = Some(process.into()),
                Err(error) => own.note("the orchestrator cannot start:", error),
            }
            sleep(RETRY_DELAY).await;
        }
    });
}

pub(crate) async fn wait_until_up(world: &World) -> Arc<Simulated> {
    for _ in 0..1_000 {
        if let Some(process) = world.state().server.process.clone() {
            return process;
        }
        sleep(RETRY_DELAY).await;
    }
    panic!("the orchestrator does not start");
}

/// As a client does: again and again, until there is an answer.
pub(crate) async fn request<T: Send + 'static, E: std::fmt::Display + Send + 'static>(
    world: &World,
    ask: impl Fn(&Simulated) -> BoxFuture<'static, Result<T, E>>,
) -> T {
    for _ in 0..1_000 {
        let (answer, (sender, receiver)) = (ask(&*wait_until_up(world).await), oneshot::channel());
        world.state().server.tasks.spawn(async move { drop(sender.send(answer.await)) });
        match receiver.await {
            Ok(Ok(answer)) => return answer,
            Ok(Err(error)) => world.note("a request fails:", error),
            Err(_) => {}
        }
        sleep(RETRY_DELAY).await;
    }
    panic!("a request never succeeds");
}

impl simulation::World for Surroundings {
    fn now(&self) -> Timestamp {
        self.world.upgrade().map(|world| world.now()).unwrap_or_default()
    }

    fn use_disk(self: Arc<Self>) -> BoxFuture<'static, io::Result<()>> {
        Box::pin(async move {
            let world = self.world.upgrade().unwrap();
            world.pass_moment().await;
            let Server { starts, disk_fails, .. } = world.state().server;
            if starts != self.start || disk_fails.is_some_and(|(end, times)| Instant::now() < end && one_in(times)) {
                world.note("a commit fails", "");
                return Err(io::Error::other("the disk has failed"));
            }
            Ok(())
        })
    }
}
