//! Actions for agents: a ref is resolved once for each run, and its commit is kept as an archive.

mod local_copies;
mod resolution;
mod sources;

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use futures_util::{
    FutureExt,
    future::{self, BoxFuture},
};
use tokio::sync::Semaphore;
use towline_git::Address;
use towline_protocol::{
    RunId, matches_pattern,
    uses::{ActionRepo, ActionRequest, ResolvedAction},
};

pub(crate) use self::sources::other_repo;
use self::{local_copies::LocalCopies, resolution::Resolution};
use crate::{Options, Shared, StartError, api::problem::Problem, store::Pass};

const DEFAULT_URL: &str = "https://github.com";
const MAX_PENDING: usize = 2_000;
/// Each is a git process.
const MAX_AT_ONCE: usize = 16;

type Pending = future::Shared<BoxFuture<'static, Result<ResolvedAction, Problem>>>;

pub(crate) struct Actions {
    /// `owner/repo` lies below it.
    base: Address,
    /// Patterns; none for all.
    allowed: Vec<String>,
    /// Under `towline run`, where also the user's own git logins may be used.
    local_copies: Option<LocalCopies>,
    scratch: PathBuf,
    /// A fetch goes on when the request for it has timed out, and the next request joins it.
    pending: Mutex<HashMap<(RunId, ActionRepo), Pending>>,
    /// By source and commit, so that two runs do not fetch the same.
    fetches: Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>,
    turns: Semaphore,
}

impl Actions {
    pub(crate) fn new(options: Options, data: &Path) -> Result<Self, StartError> {
        let base = Address::parse(options.actions_url.as_deref().unwrap_or(DEFAULT_URL));
        let scratch = data.join("action-drafts");
        // What a crash has cut short.
        let _ = std::fs::remove_dir_all(&scratch);
        Ok(Self {
            base: base.map_err(StartError::ActionsUrl)?,
            allowed: options.allowed_actions,
            local_copies: options.action_folder.map(LocalCopies),
            scratch,
            pending: Mutex::default(),
            fetches: Mutex::default(),
            turns: Semaphore::new(MAX_AT_ONCE),
        })
    }

    /// A pattern without an `@` allows every ref.
    pub(crate) fn allows(&self, repo: &ActionRepo) -> bool {
        let matches = |pattern: &String| {
            if pattern.contains('@') {
                matches_pattern(pattern, &repo.to_string())
            } else {
                matches_pattern(pattern, &repo.repository)
            }
        };
        self.allowed.is_empty() || self.allowed.iter().any(matches)
    }
}

/// `None` where too many are under way.
pub(crate) fn resolve(shared: &Arc<Shared>, pass: Pass, request: ActionRequest) -> Option<Pending> {
    let (key, mut pending) = ((pass.run, request.repo.clone()), lock(&shared.actions.pending));
    if let Some(known) = pending.get(&key) {
        return Some(known.clone());
    } else if pending.len() >= MAX_PENDING {
        return None;
    }
    let (own, own_key) = (shared.clone(), key.clone());
    let work = async move {
        let result = Resolution::run(&own, &pass, &request).await;
        lock(&own.actions.pending).remove(&own_key);
        result
    };
    let work = work.boxed().shared();
    shared.spawn_until_shutdown(work.clone().map(drop));
    pending.insert(key, work.clone());
    Some(work)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
