//! The HTTP API.

mod actions;
mod agents;
mod archives;
mod attempts;
pub(crate) mod auth;
mod caches;
mod deliveries;
mod events;
pub(crate) mod input;
pub(crate) mod jobs;
mod lines;
mod messages;
mod openapi;
pub(crate) mod problem;
mod proposals;
mod pull;
pub(crate) mod reference;
pub(crate) mod repos;
pub(crate) mod runs;
mod settings;
mod status;
pub(crate) mod submit;
mod subscriptions;
mod tasks;
pub(crate) mod tokens;
pub(crate) mod wait;
pub(crate) mod warnings;
mod webhooks;

use std::sync::{Arc, OnceLock};

use axum::{
    Router,
    extract::{DefaultBodyLimit, State},
    http::header,
    middleware,
    routing::get,
};
use towline_protocol::Role;
use utoipa_axum::{router::OpenApiRouter, routes};

pub(crate) use self::auth::Caller;
use crate::Shared;

pub(crate) type App = State<Arc<Shared>>;
type Routes = OpenApiRouter<Arc<Shared>>;

/// Each group's routes, and the role that they need.
pub(crate) struct Routers(Vec<(Option<Role>, Router<Arc<Shared>>)>);

impl Routers {
    /// It needs no database, and so can go on while that is opened.
    pub(crate) fn build() -> Self {
        Self(groups().map(|(role, group)| (role, group.into())).collect())
    }

    pub(crate) fn guard(self, shared: &Arc<Shared>) -> Router<Arc<Shared>> {
        let mut router = Router::new();
        for (role, routes) in self.0 {
            router = router.merge(match role {
                Some(role) => routes.route_layer(middleware::from_fn_with_state((shared.clone(), role), auth::require)),
                None => routes,
            });
        }
        // Made when it is first asked for, which in most processes is never.
        let document = Arc::new(OnceLock::new());
        let describe = async move |State(shared): App| {
            let text = document.get_or_init(|| openapi::document(groups(), &shared.public_url).to_string());
            ([(header::CONTENT_TYPE, "application/json")], text.clone())
        };
        router.route("/api/v1/openapi.json", get(describe))
    }
}

/// A route is served and described from one declaration, and is in one of these groups, so that none can be left
/// open or undocumented by mistake.
fn groups() -> impl Iterator<Item = (Option<Role>, Routes)> {
    let groups: [(_, fn() -> Routes); 5] = [
        (None, open),
        (Some(Role::Viewer), viewer),
        (Some(Role::Operator), operator),
        (Some(Role::Admin), admin),
        (Some(Role::Agent), agent),
    ];
    groups.into_iter().map(|(role, routes)| (role, routes()))
}

/// A delivery's signature stands in for a token.
fn open() -> Routes {
    Routes::new().routes(routes!(status::health)).routes(routes!(status::readiness)).routes(routes!(webhooks::receive))
}

fn viewer() -> Routes {
    Routes::new()
        .routes(routes!(runs::list))
        .routes(routes!(runs::get))
        .routes(routes!(archives::list))
        .routes(routes!(archives::download))
        .routes(routes!(caches::list_caches))
        .routes(routes!(jobs::get))
        .routes(routes!(jobs::log))
        .routes(routes!(jobs::log_records))
        .routes(routes!(messages::messages))
        .routes(routes!(tasks::profiles))
        .routes(routes!(lines::lines))
        .routes(routes!(lines::search))
        .routes(routes!(agents::list))
        .routes(routes!(repos::list))
        .routes(routes!(repos::get))
        .routes(routes!(repos::schedules))
        .routes(routes!(deliveries::list))
        .routes(routes!(deliveries::get))
        .routes(routes!(events::follow))
        .routes(routes!(tokens::sign_in_link))
        .routes(routes!(status::metrics))
}

fn operator() -> Routes {
    Routes::new()
        .routes(routes!(submit::submit))
        .routes(routes!(submit::rerun))
        .routes(routes!(tasks::submit))
        .routes(routes!(tasks::prepare_worktree))
        .routes(routes!(jobs::cancel))
        .routes(routes!(jobs::requeue))
        .routes(routes!(archives::add_overlay))
        .routes(routes!(caches::delete_cache))
        .routes(routes!(runs::delete))
        .routes(routes!(runs::approve))
        .routes(routes!(runs::cancel))
        .routes(routes!(agents::set_drained))
        .routes(routes!(deliveries::replay))
        .routes(routes!(repos::set_disabled))
        .routes(routes!(settings::secrets))
        .routes(routes!(settings::variables))
}

fn admin() -> Routes {
    Routes::new()
        .routes(routes!(tokens::list, tokens::create))
        .routes(routes!(tokens::revoke))
        .routes(routes!(repos::add))
        .routes(routes!(repos::change, repos::remove))
        .routes(routes!(subscriptions::list, subscriptions::subscribe))
        .routes(routes!(subscriptions::unsubscribe))
        .routes(routes!(settings::set_secret, settings::delete_secret))
        .routes(routes!(settings::set_variable, settings::delete_variable))
}

fn agent() -> Routes {
    Routes::new()
        .routes(routes!(pull::messages))
        // Only for the route before it.
        .layer(DefaultBodyLimit::max(towline_protocol::pull::MAX_MESSAGES_BYTES))
        .routes(routes!(pull::register))
        .routes(routes!(pull::leave))
        .routes(routes!(pull::list))
        .routes(routes!(pull::claim))
        .routes(routes!(pull::heartbeat))
        .routes(routes!(pull::set_status))
        .routes(routes!(agents::connect))
        .routes(routes!(attempts::find_cache))
        .routes(routes!(attempts::find_own_cache))
        .routes(routes!(actions::resolve_action))
        .routes(routes!(actions::job_token))
        .routes(routes!(actions::other_repo))
        .routes(routes!(attempts::artifacts))
        .routes(routes!(attempts::announce))
        .routes(routes!(attempts::upload, attempts::download, attempts::evict))
        .routes(routes!(proposals::push_credential))
        .routes(routes!(proposals::pull_request))
}
