//! How long to wait before connecting again.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(5);
/// A session that ends sooner, as on a failing store, does not count as a success.
const STABLE: Duration = Duration::from_secs(2);

pub(super) struct Backoff {
    next: Duration,
    longest: Duration,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { next: FIRST, longest: LONGEST }
    }
}

impl Backoff {
    pub(super) fn session_ended(&mut self, lasted: Duration, heartbeat: Duration) {
        // No longer than a heartbeat, so that waiting never uses up a short lease.
        self.longest = LONGEST.min(heartbeat);
        if lasted >= STABLE {
            self.next = FIRST;
        }
    }

    /// `jitter`, from 0 to 1, keeps a fleet from coming back all at once.
    pub(super) fn next_delay(&mut self, jitter: f64) -> Duration {
        let ceiling = self.next.min(self.longest);
        self.next = ceiling * 2;
        ceiling.mul_f64(0.5 + jitter / 2.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delays(backoff: &mut Backoff, jitter: f64, count: usize) -> Vec<u128> {
        (0..count).map(|_| backoff.next_delay(jitter).as_millis()).collect()
    }

    #[test]
    fn it_doubles_up_to_five_seconds_and_jitter_takes_off_up_to_half() {
        assert_eq!(delays(&mut Backoff::default(), 1.0, 8), [100, 200, 400, 800, 1_600, 3_200, 5_000, 5_000]);
        assert_eq!(delays(&mut Backoff::default(), 0.0, 3), [50, 100, 200]);
    }

    #[test]
    fn only_a_session_that_lasted_starts_it_anew() {
        let mut backoff = Backoff::default();
        delays(&mut backoff, 1.0, 3);
        backoff.session_ended(Duration::from_millis(10), Duration::from_secs(1));
        assert_eq!(delays(&mut backoff, 1.0, 2), [800, 1_000]);
        backoff.session_ended(STABLE, Duration::from_secs(1));
        assert_eq!(delays(&mut backoff, 1.0, 1), [100]);
    }
}
