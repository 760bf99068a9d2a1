//! Waits until one of some descriptors is ready.

use std::time::Instant;

use nix::{
    errno::Errno,
    poll::{PollFd, PollTimeout, poll},
};

/// For each descriptor, whether what it waits for would return at once.
pub(crate) fn wait<'a>(descriptors: impl IntoIterator<Item = PollFd<'a>>, deadline: Option<Instant>) -> Vec<bool> {
    let mut polled: Vec<_> = descriptors.into_iter().collect();
    let timeout = || {
        deadline.map_or(PollTimeout::NONE, |deadline| {
            // Rounded up: waking early would spin.
            let millis = deadline.saturating_duration_since(Instant::now()).as_micros().div_ceil(1_000);
            PollTimeout::try_from(millis).unwrap_or(PollTimeout::MAX)
        })
    };
    // A signal, such as the SIGCHLD of the very step that is being drained, must not pass for an empty pipe.
    while poll(&mut polled, timeout()) == Err(Errno::EINTR) {}
    polled.iter().map(|descriptor| descriptor.any().unwrap_or(true)).collect()
}
