//! How much may be on its way to the orchestrator: about what it has lately acknowledged in two seconds.
//!
//! That keeps a fast link full. On a slow one, it keeps a heartbeat or a `job.ack` from waiting long behind logs.

use std::time::Duration;

use tokio::time::Instant;

const SMALLEST: u64 = 64 * 1024;
const LARGEST: u64 = 4 * 1024 * 1024;
const PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Window {
    period_began: Option<Instant>,
    this_period: u64,
    last_period: u64,
}

impl Window {
    /// Notes newly acknowledged bytes, and returns the window's size.
    pub(super) fn size_after(&mut self, acknowledged: u64, now: Instant) -> u64 {
        let age = now - *self.period_began.get_or_insert(now);
        if age >= PERIOD {
            self.last_period = if age < 2 * PERIOD { self.this_period } else { 0 };
            (self.period_began, self.this_period) = (Some(now), 0);
        }
        self.this_period += acknowledged;
        (self.this_period + self.last_period).clamp(SMALLEST, LARGEST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_on_a_fast_link_and_shrinks_when_that_slows() {
        let (mut window, start) = (Window::default(), Instant::now());
        let mut size = |bytes, millis| window.size_after(bytes, start + Duration::from_millis(millis));
        assert_eq!([size(0, 0), size(300_000, 5), size(9_000_000, 10)], [SMALLEST, 300_000, LARGEST]);
        assert_eq!([size(100_000, 1_000), size(100_000, 2_000), size(0, 5_000)], [LARGEST, 200_000, SMALLEST]);
    }
}
