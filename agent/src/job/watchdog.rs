//! When a runner should have been heard from. It keeps its steps' time itself; this is for one that is frozen.

use std::time::Duration;

use tokio::time::Instant;
use towline_protocol::{
    ExitReason,
    journal::JobReport,
    runner::{Event, LIMIT_AFTER_ABORT, Urgency},
};

/// For the runner's own work between processes, such as unpacking the workspace or hashing files.
const IDLE_LIMIT: Duration = Duration::from_secs(30 * 60);

#[derive(Clone)]
pub(super) struct Abort {
    pub(super) outcome: JobReport,
    pub(super) urgency: Urgency,
    pub(super) at: Instant,
}

pub(super) struct Watchdog {
    grace: Duration,
    /// When the runner last began or ended something.
    since: Instant,
    limit: Option<Duration>,
    outlasts_cancel: bool,
}

impl Watchdog {
    pub(super) fn new(grace: Duration, now: Instant) -> Self {
        Self { grace, since: now, limit: Some(IDLE_LIMIT), outlasts_cancel: false }
    }

    /// For a runner that may be in the middle of anything.
    pub(super) fn lenient(grace: Duration, now: Instant) -> Self {
        Self { grace, since: now, limit: None, outlasts_cancel: true }
    }

    pub(super) fn note(&mut self, event: &Event, now: Instant) {
        match *event {
            Event::Output { .. } | Event::Errand { .. } | Event::Message { .. } | Event::Conversation(_) => {}
            Event::Busy { limit_ms, outlasts_cancel } => {
                *self =
                    Self { grace: self.grace, since: now, limit: limit_ms.map(Duration::from_millis), outlasts_cancel };
            }
            _ => *self = Self::new(self.grace, now),
        }
    }

    /// With how the job then ends. `None` where only the job's own limit applies, which makes an abort.
    pub(super) fn deadline(&self, abort: Option<&Abort>) -> Option<(Instant, JobReport)> {
        let Some(Abort { outcome, urgency, at }) = abort else {
            let frozen =
                JobReport::failed(ExitReason::Timeout, "a step ran out of time, and its runner did not answer");
            return Some((self.since.checked_add(self.limit? + self.grace)?, frozen));
        };
        let deadline = match urgency {
            Urgency::Force => *at,
            Urgency::Orderly if self.outlasts_cancel => self.since.max(*at) + LIMIT_AFTER_ABORT + self.grace,
            _ => self.since.max(*at) + self.grace,
        };
        Some((deadline, outcome.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hook_after_a_cancel_has_its_time_and_a_forced_cancel_leaves_none() {
        let start = Instant::now();
        let mut watchdog = Watchdog::new(Duration::from_secs(30), start);
        let seconds = |watchdog: &Watchdog, urgency: Option<Urgency>| {
            let abort = urgency.map(|urgency| Abort { outcome: JobReport::CANCELLED, urgency, at: start });
            watchdog.deadline(abort.as_ref()).map(|(deadline, _)| (deadline - start).as_secs())
        };
        assert_eq!(seconds(&watchdog, None), Some(1_830), "also before the first step");
        watchdog.note(&Event::Busy { limit_ms: None, outlasts_cancel: false }, start);
        assert_eq!((seconds(&watchdog, None), seconds(&watchdog, Some(Urgency::Orderly))), (None, Some(30)));
        watchdog.note(&Event::Busy { limit_ms: Some(300_000), outlasts_cancel: true }, start + Duration::from_secs(20));
        assert_eq!(
            [Urgency::Orderly, Urgency::Force].map(|urgency| seconds(&watchdog, Some(urgency))),
            [Some(350), Some(0)]
        );
    }
}
