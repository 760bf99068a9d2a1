//! How many requests a client may make. A token or a session that has been found good has an allowance of its own, so
//! that no stranger can use it up. All other requests share that of their address.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
    num::NonZeroU32,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use axum::{
    extract::{Request, State},
    http::StatusCode,
    middleware::Next,
    response::{IntoResponse, Response},
};

use crate::{
    api::{App, Caller, auth, problem::Problem},
    credentials, launcher,
};

/// So many seconds' worth may come at once.
const BURST: Duration = Duration::from_secs(10);
/// An address has this much less than a token.
const STRANGERS_SHARE: u32 = 20;
const MAX_CLIENTS: usize = 50_000;

pub(crate) struct Rates {
    /// For a token.
    per_second: Option<NonZeroU32>,
    /// When each client has its whole allowance again.
    rested_at: Mutex<HashMap<Client, Instant>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Client {
    Known(String),
    Address(IpAddr),
    /// Apart, so that agents with an old token cannot keep a forge out that comes through the same proxy.
    Forge(IpAddr),
}

impl Rates {
    pub(crate) fn new(per_second: Option<NonZeroU32>) -> Self {
        Self { per_second, rested_at: Mutex::default() }
    }

    /// What the store says of the token or the session with this key.
    pub(crate) fn judge(&self, key: &str, is_good: bool) {
        let (mut clients, client) = (self.clients(Instant::now()), Client::Known(key.to_owned()));
        if is_good {
            clients.entry(client).or_insert_with(Instant::now);
        } else {
            clients.remove(&client);
        }
    }

    /// Tells whether there was room for it.
    fn take(&self, client: &Client, rate: u32, now: Instant) -> bool {
        let mut clients = self.clients(now);
        let rested_at = clients.entry(client.clone()).or_insert(now);
        let later = now.max(*rested_at) + Duration::from_secs(1) / rate;
        let has_room = later <= now + BURST;
        *rested_at = if has_room { later } else { *rested_at };
        has_room
    }

    fn give_back(&self, client: Client, rate: u32) {
        self.clients(Instant::now()).entry(client).and_modify(|rested_at| *rested_at -= Duration::from_secs(1) / rate);
    }

    fn knows(&self, client: &Client) -> bool {
        self.clients(Instant::now()).contains_key(client)
    }

    /// With room for one more.
    fn clients(&self, now: Instant) -> MutexGuard<'_, HashMap<Client, Instant>> {
        let mut clients = self.rested_at.lock().unwrap_or_else(PoisonError::into_inner);
        if clients.len() >= MAX_CLIENTS {
            clients.retain(|client, rested_at| matches!(client, Client::Known(_)) || *rested_at > now);
            if clients.len() > MAX_CLIENTS / 2 {
                clients.retain(|client, _| matches!(client, Client::Known(_)));
            }
            if clients.len() > MAX_CLIENTS / 2 {
                clients.clear();
            }
        }
        clients
    }
}

/// Before the body is read, and before the store is asked.
pub(crate) async fn limit(State(shared): App, request: Request, next: Next) -> Response {
    let (rates, path) = (&shared.rates, request.uri().path());
    let (Some(rate), Some(&peer)) = (rates.per_second, request.extensions().get::<IpAddr>()) else {
        return next.run(request).await;
    };
    // A load balancer must not take a flood for a failure.
    if ["/healthz", "/readyz"].contains(&path) {
        return next.run(request).await;
    }
    let launchers = path.strip_prefix(launcher::PREFIX).and_then(|rest| rest.split('/').find(|part| !part.is_empty()));
    let shown = launchers.map(credentials::hash).or_else(|| auth::credential_key(&shared, request.headers()));
    let shown = shown.map(Client::Known);
    let known = || shown.as_ref().filter(|client| rates.knows(client));
    let stranger = if path.starts_with("/webhooks/") { Client::Forge } else { Client::Address }(network_of(peer));
    let (client, rate, who) = match known() {
        Some(client) => (client, rate.get(), "a token"),
        None => (&stranger, rate.get().div_ceil(STRANGERS_SHARE), "an address that shows no good token"),
    };
    if !rates.take(client, rate, Instant::now()) {
        let detail = format!("{who} may make {rate} requests a second; see --max-request-rate");
        return Problem::new(StatusCode::TOO_MANY_REQUESTS, detail).into_response();
    }
    let headers = request.headers().clone();
    let response = next.run(request).await;
    match known() {
        // The refusal may be of something else, such as a signature. This has the store judge what was shown.
        Some(_) if response.status() == StatusCode::UNAUTHORIZED => drop(Caller::of(&shared, &headers).await),
        Some(_) if *client == stranger => rates.give_back(stranger, rate),
        _ => {}
    }
    response
}

/// One host commonly has a whole /64.
fn network_of(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_the_rate() {
        let (rates, client, start) = (Rates::new(None), Client::Known(String::new()), Instant::now());
        let passing =
            |seconds| (0..999).filter(|_| rates.take(&client, 5, start + Duration::from_secs(seconds))).count();
        assert_eq!([0, 0, 1, 3, 100].map(passing), [50, 0, 5, 10, 50]);
    }

    #[test]
    fn many_addresses_take_bounded_memory() {
        let (rates, now) = (Rates::new(None), Instant::now());
        for address in 0..2 * MAX_CLIENTS as u32 {
            assert!(rates.take(&Client::Address(IpAddr::V4(address.into())), 1, now));
        }
        assert!(rates.rested_at.lock().unwrap().len() <= MAX_CLIENTS);
    }

    #[test]
    fn a_host_cannot_go_on_under_another_of_its_addresses() {
        let network = |address: &str| network_of(address.parse().unwrap()).to_string();
        assert_eq!(["2001:db8::1", "::ffff:192.0.2.1"].map(network), ["2001:db8::", "192.0.2.1"]);
    }
}
