//! The routes of repositories and their schedules. No route gives a stored secret back.

use axum::{
    Json,
    extract::State,
    http::{Method, StatusCode},
};
use serde::Deserialize;
use towline_protocol::{
    RepoId, Secret,
    api::{self, NewRepo, Page, RepoFields, Schedule},
};
use utoipa::IntoParams;
use uuid::Uuid;

use super::{
    App,
    input::{PageParams, Paging, Query, Reference, Written, check_text},
    problem::{Problem, Result},
    warnings::warn,
};
use crate::{
    Shared, credentials, now,
    repo::{self, Repo, Secrets, Settings},
    store::Kind,
    trigger,
};

const MAX_NAME_BYTES: usize = 100;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct OfRepo {
    repo: Option<String>,
}

/// Add a repository
#[utoipa::path(post, path = "/api/v1/repos", request_body = NewRepo, responses((status = 201, body = api::Repo)))]
pub(super) async fn add(
    State(shared): App,
    Written(NewRepo { name, fields }): Written<NewRepo>,
) -> Result<(StatusCode, Json<api::Repo>)> {
    if !is_name(&name) {
        let rule = format!("at most {MAX_NAME_BYTES} letters, digits, `.`, `_` and `-`, in parts with `/` between");
        return Err(Problem::invalid(format!("`{name}` cannot be a repository's name, which has {rule}")));
    }
    let (mut settings, mut secrets) = Default::default();
    let made = apply(fields, &mut settings, &mut secrets)?;
    if shared.store.add_repo(&name, &settings, &secrets, now()).await?.is_none() {
        return Err(Problem::new(StatusCode::CONFLICT, format!("there is a repository {name} already")));
    }
    // Those of a repository that 0.1 has removed may be another's: it kept no address to tell by.
    let inherited = shared.store.settings(Kind::Secret, Some(&name)).await?;
    if !inherited.is_empty() {
        let names: Vec<_> = inherited.into_iter().map(|secret| secret.name).collect();
        warn(format!("{name} gets the secrets that were set for that name before: {}", names.join(", ")));
    }
    Ok((StatusCode::CREATED, probed(&shared, &name, made).await?))
}

/// Change a repository
#[utoipa::path(
    patch, path = "/api/v1/repos/{name}", request_body = RepoFields,
    responses((status = 200, body = api::Repo))
)]
pub(super) async fn change(
    State(shared): App,
    Reference(name): Reference,
    Written(fields): Written<RepoFields>,
) -> Result<Json<api::Repo>> {
    let repo = find(&shared, &name).await?;
    let (mut settings, mut secrets) = (repo.settings.clone(), repo.secrets.clone().unwrap_or_default());
    let made = apply(fields, &mut settings, &mut secrets)?;
    if !settings.has_address_of(&repo.settings) {
        warn(format!("{name} has another address now, and keeps its secrets and caches"));
    }
    shared.store.change_repo(&repo, &settings, &secrets, now()).await?;
    probed(&shared, &name, made).await
}

/// Remove a repository
#[utoipa::path(delete, path = "/api/v1/repos/{name}", responses((status = 204)))]
pub(super) async fn remove(State(shared): App, Reference(name): Reference) -> Result<StatusCode> {
    shared.store.remove_repo(&find(&shared, &name).await?, now()).await?;
    shared.store.give_up_approvals(Default::default(), now()).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// A repository
#[utoipa::path(get, path = "/api/v1/repos/{name}", responses((status = 200, body = api::Repo)))]
pub(super) async fn get(State(shared): App, Reference(name): Reference) -> Result<Json<api::Repo>> {
    view(&shared, find(&shared, &name).await?).await.map(Json)
}

/// List repositories
#[utoipa::path(get, path = "/api/v1/repos", params(PageParams), responses((status = 200, body = Page<api::Repo>)))]
pub(super) async fn list(State(shared): App, Query(paging): Query<Paging<RepoId>>) -> Result<Json<Page<api::Repo>>> {
    let mut repos = Vec::new();
    for repo in shared.store.repos(paging.cursor.unwrap_or(Uuid::max().into()), paging.rows_to_read()).await? {
        repos.push(view(&shared, repo).await?);
    }
    Ok(Json(paging.page(repos, |repo| repo.id)))
}

/// Disable a workflow, or with DELETE enable it
#[utoipa::path(method(put, delete), path = "/api/v1/repos/{name}/disabled/{file}", responses((status = 204)))]
pub(super) async fn set_disabled(
    State(shared): App,
    method: Method,
    Reference((name, file)): Reference<(String, String)>,
) -> Result<StatusCode> {
    check_text("file", Some(&file))?;
    let (repo, file) = (find(&shared, &name).await?, file.rsplit('/').next().unwrap_or_default());
    let mut known = shared.store.disabled_workflows(repo.id).await?;
    if !known.iter().any(|known| known == file) {
        let (_, files) = trigger::workflows_at(&shared, &repo, None).await?;
        known = files.iter().map(|file| file.name().to_owned()).collect();
    }
    if !known.iter().any(|known| known == file) {
        return Err(Problem::not_found(
            "workflow",
            format!("{file} on the default branch, which has {}", known.join(", ")),
        ));
    }
    shared.store.set_disabled(repo.id, file, method == Method::PUT).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List schedules, the next first
#[utoipa::path(get, path = "/api/v1/schedules", params(OfRepo), responses((status = 200, body = Page<Schedule>)))]
pub(super) async fn schedules(State(shared): App, Query(of): Query<OfRepo>) -> Result<Json<Page<Schedule>>> {
    if let Some(name) = &of.repo {
        find(&shared, name).await?;
    }
    Ok(Json(Page { items: shared.store.schedules(of.repo.as_deref()).await?, next: None }))
}

pub(crate) async fn find(shared: &Shared, name: &str) -> Result<Repo> {
    let repo = if is_name(name) { shared.store.repo_named(name).await? } else { None };
    repo.ok_or_else(|| Problem::not_found("repository", name))
}

/// It stands in an address as it is.
fn is_name(name: &str) -> bool {
    let is_part = |part: &str| {
        !part.trim_matches('.').is_empty() && part.chars().all(|it| it.is_ascii_alphanumeric() || "._-".contains(it))
    };
    name.len() <= MAX_NAME_BYTES && name.split('/').all(is_part)
}

/// Returns the webhook's secret where it had to be made.
fn apply(fields: RepoFields, settings: &mut Settings, secrets: &mut Secrets) -> Result<Option<Secret>> {
    repo::apply(fields, settings, secrets).map_err(Problem::invalid)?;
    if secrets.webhook.is_some() {
        return Ok(None);
    }
    secrets.webhook = Some(credentials::generate_token()?);
    Ok(secrets.webhook.clone())
}

async fn probed(shared: &Shared, name: &str, webhook_secret: Option<Secret>) -> Result<Json<api::Repo>> {
    let workflows = trigger::probe(shared, &find(shared, name).await?).await?;
    Ok(Json(api::Repo { webhook_secret, workflows, ..view(shared, find(shared, name).await?).await? }))
}

pub(crate) async fn view(shared: &Shared, repo: Repo) -> Result<api::Repo> {
    Ok(api::Repo {
        id: repo.id,
        webhook_url: format!("{}/webhooks/{}", shared.public_url, repo.name),
        webhook_secret: None,
        forge: repo.forge(),
        api_url: repo.site().map(|site| site.api_url),
        project: repo.project(),
        has_token: repo.secrets.as_ref().is_some_and(|secrets| secrets.token.is_some()),
        disabled: shared.store.disabled_workflows(repo.id).await?,
        error: repo.secrets().err().or(repo.error),
        refused_at: repo.refused_at,
        public_badge: repo.settings.public_badge,
        skip_labels: repo.settings.skip_labels.clone(),
        shared_with: repo.settings.shared_with.clone(),
        pull_requests: repo.settings.pull_requests,
        poll: repo.settings.poll,
        poll_error: repo.poll_error,
        dependabot_secrets: repo.settings.dependabot_secrets,
        task_workflows: repo.settings.task_workflows,
        workflows: Vec::new(),
        status_error: repo.status_error,
        name: repo.name,
        url: repo.settings.url,
        app_id: repo.settings.app_id,
        default_branch: repo.default_branch,
        created_at: repo.created_at,
    })
}
