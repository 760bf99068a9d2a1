//! Work beside its caller's. A simulation takes it over here.

use std::io;

const FEW_BYTES: usize = 16 * 1024;

pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::simulation::machine() {
        return crate::simulation::spawn(&machine, task);
    }
    tokio::spawn(task);
}

/// On another thread, so that a slow disk holds up no heartbeat. For a few `bytes`, which the kernel's cache takes or
/// has, the way there would be all the cost.
pub(crate) async fn on_disk<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    #[cfg(feature = "simulation")]
    if let Some(machine) = crate::simulation::machine() {
        machine.pause().await;
        let result = work();
        machine.pause().await;
        return result;
    }
    if bytes <= FEW_BYTES { work() } else { tokio::task::spawn_blocking(work).await? }
}
