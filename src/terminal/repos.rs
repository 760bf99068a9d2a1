//! Repositories, deliveries, schedules and outgoing webhooks as text.

use console::style;
use towline_protocol::{
    DeliveryStatus, EventKind, Forge, Timestamp,
    api::{Delivery, PullRequests, Repo, Schedule, Subscription},
    human_duration, one_line,
};
use url::Url;

use super::{
    aside, inert,
    table::{columns, table},
    views::{ago, now, short_ref},
};

const MAX_CELL_BYTES: usize = 100;

pub(crate) fn repos(repos: &[Repo]) -> String {
    let row = |repo: &Repo| {
        let problem =
            repo.error.as_ref().or(repo.status_error.as_ref()).map(|problem| one_line(problem, MAX_CELL_BYTES));
        [
            repo.name.clone(),
            text(repo.default_branch.as_ref()),
            inert(&repo.url),
            style(problem.unwrap_or_default()).red().to_string(),
        ]
    };
    table(["NAME", "BRANCH", "ADDRESS", "PROBLEM"], repos.iter().map(row))
}

pub(crate) fn repo(repo: &Repo) -> String {
    let statuses = why_no_statuses(repo).map_or_else(
        || format!("to {} at {}", text(repo.project.as_ref()), text(repo.api_url.as_ref())),
        |why| format!("none: {why}"),
    );
    let facts = [
        ("address", inert(&repo.url)),
        ("default branch", text(repo.default_branch.as_ref())),
        ("webhook", repo.webhook_url.clone()),
        ("statuses", statuses),
        ("disabled", inert(&repo.disabled.join(", "))),
        ("skips labels", inert(&repo.skip_labels.join(", "))),
        ("shared with", inert(&repo.shared_with.join(", "))),
        ("pull requests", if repo.pull_requests == PullRequests::Merge { "built as merged" } else { "" }.to_owned()),
        ("poll", text(repo.poll.as_ref())),
        ("last poll", text(repo.poll_error.as_ref())),
        ("problem", text(repo.error.as_ref())),
        ("last status", text(repo.status_error.as_ref())),
        ("wrong signature", repo.refused_at.map(ago).unwrap_or_default()),
    ];
    let rows: Vec<_> = facts
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| [name.to_owned(), value])
        .collect();
    format!("{}\n{}", style(&repo.name).bold(), columns("  ", &rows))
}

/// In the words of its forge's own form.
pub(crate) fn webhook_form(repo: &Repo) -> String {
    let (place, [url, secret], events) = match repo.forge {
        Some(Forge::Github) => ("Settings > Webhooks", ["Payload URL", "Secret"], "Pushes, Pull requests, Releases"),
        Some(Forge::Gitlab) => {
            ("Settings > Webhooks", ["URL", "Secret token"], "Push, Tag push, Merge request, Releases")
        }
        Some(Forge::Gitea) => {
            ("Settings > Webhooks", ["Target URL", "Secret"], "Push, Release, and all of Pull request")
        }
        None => ("its forge", ["URL", "Secret"], "pushes, tags, pull or merge requests, releases"),
    };
    let value = repo.webhook_secret.as_ref().map_or("the one you gave", |secret| secret.expose());
    let rows = [[url, &repo.webhook_url], [secret, value], ["Events", events]].map(|row| row.map(str::to_owned));
    let once = if repo.webhook_secret.is_some() { " The secret is shown only this once." } else { "" };
    let advice = if is_plain_folder(repo) {
        "If a forge serves this folder, add a webhook there".to_owned()
    } else {
        format!("Add a webhook in {place}")
    };
    format!("\n{advice}.{once}\n\n{}\n", columns("  ", &rows))
}

/// Of what stands between a push and its check.
pub(crate) fn warn_of_repo(repo: &Repo, is_new: bool) {
    let is_local = Url::parse(&repo.webhook_url).is_ok_and(|url| towline_agent::is_loopback(&url));
    if is_local && is_new && !is_plain_folder(repo) {
        aside("only this machine reaches that address; the orchestrator's --public-url says where a forge does");
    }
    if let Some(why) = why_no_statuses(repo).filter(|_| !is_plain_folder(repo)) {
        aside(&format!("no commit statuses: {why}"));
    }
    // Last, where it is seen.
    match &repo.error {
        Some(error) => aside(&format!("warning: {}", inert(error))),
        None if is_new => aside(&inert(&match &repo.workflows[..] {
            [] => "its default branch has no workflow yet; `towline init` writes one".to_owned(),
            [_] => format!("`towline submit --repo {} -f` runs it now", repo.name),
            [first, ..] => {
                format!("`towline submit --repo {} --path {first} -f` runs one of its workflows now", repo.name)
            }
        })),
        None => {}
    }
}

pub(crate) fn deliveries(deliveries: &[Delivery]) -> String {
    let entry = |delivery: &Delivery| {
        let status = match delivery.status {
            DeliveryStatus::Started => style(delivery.status).green(),
            DeliveryStatus::Pending => style(delivery.status).yellow(),
            DeliveryStatus::Ignored => style(delivery.status).dim(),
            DeliveryStatus::Failed => style(delivery.status).red(),
        };
        let facts = [
            delivery.repo.clone(),
            Some(format!("{} {}", delivery.event, text(delivery.action.as_ref())).trim_end().to_owned()),
            delivery.git_ref.as_deref().map(short_ref),
            delivery.sha.as_ref().map(|sha| sha.chars().take(12).collect()),
            Some(ago(delivery.received_at)),
            delivery.next_try_at.filter(|_| delivery.tries > 0).map(|time| format!("again {}", ahead(time))),
        ];
        let facts = inert(&facts.into_iter().flatten().collect::<Vec<_>>().join(" · "));
        let outcome =
            delivery.outcome.iter().flat_map(|lines| lines.lines()).map(|line| format!("\n  {}", inert(line)));
        format!("{status:7}  {facts}  {}{}", style(delivery.id).dim(), outcome.collect::<String>())
    };
    deliveries.iter().map(entry).collect::<Vec<_>>().join("\n")
}

pub(crate) fn schedules(schedules: &[Schedule]) -> String {
    let row = |schedule: &Schedule| {
        let when = match &schedule.every {
            Some(interval) => format!("every {interval}"),
            None => format!("{} {}", text(schedule.cron.as_ref()), text(schedule.timezone.as_ref())),
        };
        let next = schedule.next_at.map(|time| format!("{} ({})", time.to_string().replace(".000", ""), ahead(time)));
        [
            schedule.repo.clone(),
            inert(schedule.path.rsplit('/').next().unwrap_or_default()),
            inert(&when),
            next.unwrap_or_else(|| "never".to_owned()),
            schedule.last_at.map(ago).unwrap_or_default(),
            schedule.missed.clone(),
        ]
    };
    table(["REPOSITORY", "WORKFLOW", "SCHEDULE", "NEXT", "LAST", "IF MISSED"], schedules.iter().map(row))
}

pub(crate) fn webhooks(webhooks: &[Subscription]) -> String {
    let row = |webhook: &Subscription| {
        let events: Vec<_> = webhook.events.iter().map(|kind| kind.as_str()).collect();
        let is_usual = events.len() + 1 == EventKind::ALL.len() && !webhook.events.contains(&EventKind::JobOutput);
        let repo = inert(webhook.repo.as_deref().unwrap_or("all"));
        [
            webhook.id.to_string(),
            inert(&webhook.url),
            repo,
            if is_usual { "all but job.output".to_owned() } else { events.join(",") },
            text(webhook.error.as_ref()),
        ]
    };
    table(["ID", "ADDRESS", "REPOSITORY", "EVENTS", "PROBLEM"], webhooks.iter().map(row))
}

/// Nothing says that it has a forge.
fn is_plain_folder(repo: &Repo) -> bool {
    repo.url.starts_with('/') && matches!(repo, Repo { forge: None, api_url: None, has_token: false, .. })
}

fn why_no_statuses(repo: &Repo) -> Option<&'static str> {
    match repo {
        Repo { has_token: false, app_id: None, .. } => Some("they need --forge-token, or a GitHub App"),
        Repo { api_url: Some(_), .. } => None,
        Repo { project: None, .. } | Repo { forge: Some(_), .. } => Some("a local path needs --api-url and --project"),
        _ => Some("the forge is unknown; set it with --forge"),
    }
}

fn ahead(time: Timestamp) -> String {
    format!("in {}", human_duration(std::time::Duration::from_secs(time.since(now()).as_secs().max(1))))
}

fn text(text: Option<&String>) -> String {
    text.map(|text| inert(text)).unwrap_or_default()
}
