//! The connections that have shown no token yet. When there are too many, the oldest gives way, so that whoever holds
//! them open shuts nobody out.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use axum::extract::Request;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

const MAX_STRANGERS: usize = 1_000;
/// Enough to sign in.
const SHORTEST_STAY: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Default)]
pub(super) struct Strangers(Arc<Mutex<Lobby>>);

#[derive(Default)]
struct Lobby {
    admitted: u64,
    waiting: BTreeMap<u64, (Instant, CancellationToken)>,
}

/// One connection. Each of its requests has it as an extension.
#[derive(Clone)]
pub(super) struct Visitor(Arc<Place>);

struct Place {
    strangers: Strangers,
    number: u64,
    evicted: CancellationToken,
}

impl Strangers {
    pub(super) async fn make_room(&self) {
        while !self.try_to_make_room() {
            sleep(PAUSE).await;
        }
    }

    pub(super) fn admit(&self) -> Visitor {
        let (mut lobby, evicted) = (self.lobby(), CancellationToken::new());
        lobby.admitted += 1;
        let number = lobby.admitted;
        lobby.waiting.insert(number, (Instant::now(), evicted.clone()));
        Visitor(Arc::new(Place { strangers: self.clone(), number, evicted }))
    }

    fn try_to_make_room(&self) -> bool {
        let waiting = &mut self.lobby().waiting;
        if waiting.len() >= MAX_STRANGERS
            && let Some(oldest) = waiting.first_entry().filter(|it| it.get().0.elapsed() >= SHORTEST_STAY)
        {
            oldest.remove().1.cancel();
        }
        waiting.len() < MAX_STRANGERS
    }

    fn lobby(&self) -> MutexGuard<'_, Lobby> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Visitor {
    pub(super) fn evicted(&self) -> CancellationToken {
        self.0.evicted.clone()
    }
}

/// The request's connection has shown a good token.
pub(crate) fn sign_in(request: &Request) {
    if let Some(Visitor(place)) = request.extensions().get() {
        place.leave();
    }
}

impl Place {
    fn leave(&self) {
        self.strangers.lobby().waiting.remove(&self.number);
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.leave();
    }
}
