//! Holds a request until there is something to answer.

use std::time::Duration;

use axum::http::StatusCode;
use tokio::{
    sync::SemaphorePermit,
    time::{Instant, sleep_until},
};

use super::problem::{Problem, Result};
use crate::{
    Shared,
    store::{Topic, Watch},
};

const MAX_WAIT: Duration = Duration::from_secs(3_600);

pub(crate) struct Wait<'a> {
    shared: &'a Shared,
    watch: Watch,
    deadline: Instant,
}

impl<'a> Wait<'a> {
    /// Make it before the first read.
    pub(crate) fn new(shared: &'a Shared, topic: Topic, seconds: Option<f64>) -> Self {
        let seconds = seconds.unwrap_or(0.0).clamp(0.0, MAX_WAIT.as_secs_f64());
        let deadline = Instant::now() + Duration::try_from_secs_f64(seconds).unwrap_or_default();
        Self { shared, watch: shared.store.watch(topic), deadline }
    }

    /// Whether it would still wait.
    pub(super) fn has_time(&self) -> bool {
        Instant::now() < self.deadline
    }

    /// Tells whether to read again. If not, it is time to answer with what there is.
    pub(crate) async fn changed(&mut self) -> bool {
        self.has_time()
            && tokio::select! {
                () = self.watch.changed() => true,
                () = sleep_until(self.deadline) => false,
                () = self.shared.shutdown.cancelled() => false,
            }
    }
}

/// Takes one of the places for requests that wait, unless it has one.
pub(crate) fn hold<'a>(shared: &'a Shared, place: &mut Option<SemaphorePermit<'a>>) -> Result<()> {
    if place.is_none() {
        let full = |_| Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many requests are being held; ask again later");
        *place = Some(shared.held_requests.try_acquire().map_err(full)?);
    }
    Ok(())
}
