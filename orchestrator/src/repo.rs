//! A repository: where its code is, where its forge's API is, and what lets Towline in.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use towline_git::Address;
use towline_protocol::{
    Forge, RepoId, Secret, Timestamp,
    api::{PullRequests, RepoFields},
    input::without_mark,
    matches_pattern, parse_duration,
    spec::check_name,
};
use towline_workflow::Launch;
use url::Url;

use crate::forge;

/// For a repository that has had a webhook, whose deliveries may be lost.
const DEFAULT_POLL: Duration = Duration::from_secs(5 * 60);
const NO_POLL: &str = "off";
const MAX_PATTERNS: usize = 200;
const MAX_SECRET_BYTES: usize = 16 * 1024;

#[derive(Clone)]
pub(crate) struct Repo {
    pub(crate) id: RepoId,
    pub(crate) name: String,
    pub(crate) settings: Settings,
    /// `None` where they were encrypted under another key.
    pub(crate) secrets: Option<Secrets>,
    pub(crate) seen_forge: Option<Forge>,
    pub(crate) has_webhook: bool,
    pub(crate) poll_error: Option<String>,
    pub(crate) default_branch: Option<String>,
    pub(crate) error: Option<String>,
    pub(crate) refused_at: Option<Timestamp>,
    pub(crate) status_error: Option<String>,
    pub(crate) edits: u64,
    pub(crate) surveys_asked: u64,
    pub(crate) created_at: Timestamp,
}

/// As they were given.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Settings {
    pub(crate) url: String,
    /// From the address.
    pub(crate) username: Option<String>,
    forge: Option<Forge>,
    api_url: Option<String>,
    project: Option<String>,
    pub(crate) app_id: Option<String>,
    #[serde(default)]
    pub(crate) public_badge: bool,
    #[serde(default)]
    pub(crate) skip_labels: Vec<String>,
    #[serde(default)]
    pub(crate) shared_with: Vec<String>,
    #[serde(default)]
    pub(crate) pull_requests: PullRequests,
    pub(crate) poll: Option<String>,
    #[serde(default)]
    pub(crate) dependabot_secrets: bool,
    #[serde(default)]
    pub(crate) task_workflows: bool,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Secrets {
    pub(crate) webhook: Option<Secret>,
    pub(crate) token: Option<Secret>,
    pub(crate) app_key: Option<Secret>,
}

/// A repository at its forge's API.
#[derive(Clone, PartialEq)]
pub(crate) struct Site {
    pub(crate) forge: Forge,
    /// Without a slash at its end.
    pub(crate) api_url: String,
    pub(crate) project: String,
}

impl Settings {
    pub(crate) fn has_address_of(&self, other: &Self) -> bool {
        matches!([self, other].map(|it| Address::parse(&it.url)), [Ok(one), Ok(other)] if one.is_same_as(&other))
    }

    /// Why a job with these labels is skipped, if it is.
    pub(crate) fn skips(&self, labels: &[String]) -> Option<String> {
        let label =
            labels.iter().find(|label| self.skip_labels.iter().any(|pattern| matches_pattern(pattern, label)))?;
        Some(format!("its label `{label}` is among the repository's `skipLabels`"))
    }
}

impl Repo {
    /// Whether the jobs of the repository with this name may read its code and its artifacts.
    pub(crate) fn is_open_to(&self, name: &str) -> bool {
        self.name == name || self.settings.shared_with.iter().any(|pattern| matches_pattern(pattern, name))
    }

    /// `None` where it is not polled.
    pub(crate) fn poll_interval(&self) -> Option<Duration> {
        self.settings.poll.as_deref().map_or(self.has_webhook.then_some(DEFAULT_POLL), |it| parse_duration(it).ok())
    }

    /// For `github.api_url`. Without one the toolkit would send a job's token to GitHub, whatever the forge.
    pub(crate) fn api_url(&self) -> Option<String> {
        let known = self.site().map(|site| site.api_url).or_else(|| self.settings.api_url.clone());
        known.or_else(|| Some(format!("{}/api/v3", self.server_url()?)))
    }

    pub(crate) fn secrets(&self) -> Result<&Secrets, String> {
        let lost = || {
            format!("the secrets of {} were encrypted under another key; restore that, or set them again", self.name)
        };
        self.secrets.as_ref().ok_or_else(lost)
    }

    pub(crate) fn forge(&self) -> Option<Forge> {
        let of_host = || match Address::parse(&self.settings.url).ok()?.host()? {
            "github.com" => Some(Forge::Github),
            "gitlab.com" => Some(Forge::Gitlab),
            "codeberg.org" | "gitea.com" => Some(Forge::Gitea),
            _ => None,
        };
        let of_app = self.settings.app_id.as_ref().map(|_| Forge::Github);
        self.settings.forge.or(of_app).or_else(of_host).or(self.seen_forge)
    }

    /// `owner/name`.
    pub(crate) fn project(&self) -> Option<String> {
        self.settings.project.clone().or_else(|| Some(self.place()?.1))
    }

    pub(crate) fn server_url(&self) -> Option<String> {
        Some(self.place()?.0)
    }

    /// It follows from what an admin has said, and never from an address in a payload.
    pub(crate) fn site(&self) -> Option<Site> {
        let forge = self.forge()?;
        let api_url = self.settings.api_url.clone().or_else(|| {
            Some(match (forge, self.server_url()?) {
                (Forge::Github, server) if server == "https://github.com" => "https://api.github.com".to_owned(),
                (Forge::Github, server) => format!("{server}/api/v3"),
                (Forge::Gitlab, server) => format!("{server}/api/v4"),
                (Forge::Gitea, server) => format!("{server}/api/v1"),
            })
        });
        Some(Site { forge, api_url: api_url?, project: self.project()? })
    }

    /// The name of a workflow's check, where statuses can be sent. It is known also of a file that cannot be read.
    /// `others` are the commit's workflows.
    pub(crate) fn status_context(&self, path: &str, others: &[String], event: &str) -> Option<String> {
        let can_sign_in = self.secrets.as_ref().is_none_or(|it| it.token.is_some() || it.app_key.is_some());
        // TypeScript keeps its extension and its export, and `ci.yaml` keeps its own beside `ci.yml`.
        let is_taken = |stem: &&str| {
            others.iter().any(|other| other != path && (other == stem || other.strip_suffix(".yml") == Some(stem)))
        };
        let stem = [".yml", ".yaml"].into_iter().find_map(|extension| path.strip_suffix(extension));
        let name = stem.filter(|stem| !is_taken(stem)).unwrap_or(path).rsplit('/').next()?;
        (can_sign_in && self.site().is_some()).then(|| format!("towline/{name} ({event})"))
    }

    pub(crate) fn page_of_commit(&self, sha: &str) -> Option<String> {
        self.page(&format!("{}commit/{sha}", if self.forge()? == Forge::Gitlab { "-/" } else { "" }))
    }

    pub(crate) fn page_of_pull(&self, number: u64) -> Option<String> {
        self.page(&match self.forge()? {
            Forge::Github => format!("pull/{number}"),
            Forge::Gitlab => format!("-/merge_requests/{number}"),
            Forge::Gitea => format!("pulls/{number}"),
        })
    }

    fn page(&self, below: &str) -> Option<String> {
        let (server, project) = self.place()?;
        Some(Url::parse(&format!("{server}/{project}/{below}")).ok()?.into())
    }

    /// The forge's own address, and the project below it. Only GitLab has more than two levels of names.
    fn place(&self) -> Option<(String, String)> {
        let address = Address::parse(&self.settings.url).ok()?;
        let origin = address.http_origin().or_else(|| Some(format!("https://{}", address.host()?)))?;
        let path = percent_decode_str(address.path()?).decode_utf8_lossy();
        Some(match path.rmatch_indices('/').nth(1).filter(|_| self.forge().is_some_and(|it| it != Forge::Gitlab)) {
            Some((cut, _)) => (format!("{origin}/{}", &path[..cut]), path[cut + 1..].to_owned()),
            None => (origin, path.into_owned()),
        })
    }
}

/// What the `github` context has of a repository that Towline knows only by its address.
pub(crate) fn launch_at(url: String) -> Launch {
    let repo = unsaved(Settings { url, ..Settings::default() }, None);
    Launch { repo: repo.project(), server_url: repo.server_url(), api_url: repo.api_url(), ..Launch::default() }
}

/// What is left out stays, and empty text clears. An error quotes no secret.
pub(crate) fn apply(fields: RepoFields, settings: &mut Settings, secrets: &mut Secrets) -> Result<(), String> {
    let RepoFields { url, webhook_secret, token, forge, api_url, project, app_id, app_key, public_badge, .. } = fields;
    if let Some(url) = url {
        let (url, username, password) = split_login(url.trim());
        settings.url = Address::parse(&url)?.to_string();
        // A name alone can only be a token, unless one is given beside it.
        let (username, password) =
            if password.is_none() && token.is_none() { (None, username) } else { (username, password) };
        settings.username = username;
        secrets.token = password.map(Secret::new).or(secrets.token.take());
    }
    let given = [
        ("webhookSecret", webhook_secret, &mut secrets.webhook),
        ("token", token.map(|token| Secret::new(without_mark(token.expose()).trim())), &mut secrets.token),
        ("appKey", app_key, &mut secrets.app_key),
    ];
    for (field, value, kept) in given {
        if value.as_ref().is_some_and(|value| value.expose().len() > MAX_SECRET_BYTES) {
            return Err(format!("`{field}` is longer than {MAX_SECRET_BYTES} bytes"));
        }
        *kept = value
            .map(|value| Secret::new(without_mark(value.expose())))
            .or(kept.take())
            .filter(|value| !value.expose().is_empty());
    }
    let given = [
        ("apiUrl", api_url, &mut settings.api_url),
        ("project", project, &mut settings.project),
        ("appId", app_id, &mut settings.app_id),
        ("poll", fields.poll, &mut settings.poll),
    ];
    for (field, value, kept) in given {
        *kept =
            value.map(|value| value.trim().trim_matches('/').to_owned()).or(kept.take()).filter(|it| !it.is_empty());
        kept.as_deref().map_or(Ok(()), check_name).map_err(|fault| format!("`{field}` {fault}"))?;
    }
    let given = [
        ("skipLabels", fields.skip_labels, &mut settings.skip_labels),
        ("sharedWith", fields.shared_with, &mut settings.shared_with),
    ];
    for (field, patterns, kept) in given {
        let Some(patterns) = patterns else { continue };
        *kept = patterns.iter().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty()).collect();
        kept.iter().try_for_each(|it| check_name(it)).map_err(|fault| format!("a pattern of `{field}` {fault}"))?;
        if kept.len() > MAX_PATTERNS {
            return Err(format!("`{field}` has at most {MAX_PATTERNS} patterns"));
        }
    }
    settings.public_badge = public_badge.unwrap_or(settings.public_badge);
    settings.pull_requests = fields.pull_requests.unwrap_or(settings.pull_requests);
    settings.dependabot_secrets = fields.dependabot_secrets.unwrap_or(settings.dependabot_secrets);
    settings.task_workflows = fields.task_workflows.unwrap_or(settings.task_workflows);
    settings.forge = forge.or(settings.forge);
    check(settings, secrets)
}

fn check(settings: &Settings, secrets: &Secrets) -> Result<(), String> {
    settings.api_url.as_deref().map(|url| http_url("apiUrl", url)).transpose()?;
    let poll = settings.poll.as_deref().filter(|poll| *poll != NO_POLL).map(parse_duration);
    poll.transpose().map_err(|fault| format!("`poll` is `{NO_POLL}` or a duration, and {fault}"))?;
    secrets.app_key.as_ref().map(forge::check_app_key).transpose()?;
    let is_printable = |token: &Secret| token.expose().bytes().all(|byte| byte.is_ascii_graphic());
    if settings.url.is_empty() {
        Err("`url` is missing".to_owned())
    } else if !secrets.token.as_ref().is_none_or(is_printable) {
        Err("`token` has a space, or a character that is not ASCII".to_owned())
    } else if settings.app_id.is_some() != secrets.app_key.is_some() {
        Err("a GitHub App needs both its id and its key".to_owned())
    } else if settings.app_id.is_some() && settings.forge.is_some_and(|forge| forge != Forge::Github) {
        Err("only GitHub has Apps".to_owned())
    } else {
        Ok(())
    }
}

/// One that requests can go to, and that can be shown.
pub(crate) fn http_url(field: &str, text: &str) -> Result<Url, String> {
    Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none())
        .ok_or_else(|| format!("`{field}` must be an http or https address without a login"))
}

/// An HTTP address without its user's name and password, and those two.
fn split_login(text: &str) -> (String, Option<String>, Option<String>) {
    let Some(mut url) = Url::parse(text).ok().filter(|url| url.scheme().starts_with("http")) else {
        return (text.to_owned(), None, None);
    };
    let decode = |part: &str| (!part.is_empty()).then(|| percent_decode_str(part).decode_utf8_lossy().into_owned());
    let (username, password) = (decode(url.username()), url.password().and_then(decode));
    let _ = (url.set_username(""), url.set_password(None));
    (url.into(), username, password)
}

fn unsaved(settings: Settings, secrets: Option<Secrets>) -> Repo {
    Repo {
        id: uuid::Uuid::nil().into(),
        name: String::new(),
        settings,
        secrets,
        seen_forge: None,
        has_webhook: false,
        poll_error: None,
        default_branch: None,
        error: None,
        refused_at: None,
        status_error: None,
        edits: 0,
        surveys_asked: 0,
        created_at: Timestamp::default(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repo(url: &str, forge: Option<Forge>) -> Repo {
        let (mut settings, mut secrets) = Default::default();
        apply(RepoFields { url: Some(url.to_owned()), forge, ..Default::default() }, &mut settings, &mut secrets)
            .unwrap();
        unsaved(settings, Some(secrets))
    }

    #[test]
    fn the_api_follows_from_the_address() {
        for (url, forge, expected) in [
            ("git@github.com:o/n.git", None, "https://api.github.com o/n"),
            ("https://ghe.test/o/n", Some(Forge::Github), "https://ghe.test/api/v3 o/n"),
            ("https://gitlab.com/g/sub/n.git", None, "https://gitlab.com/api/v4 g/sub/n"),
            ("http://a.test:3000/git/o/n.git", Some(Forge::Gitea), "http://a.test:3000/git/api/v1 o/n"),
            ("ssh://git@codeberg.org:22/o/n", None, "https://codeberg.org/api/v1 o/n"),
            ("https://a.test/o/n", None, ""),
            ("/srv/o/n", Some(Forge::Gitea), ""),
        ] {
            let site = repo(url, forge).site().map(|site| format!("{} {}", site.api_url, site.project));
            assert_eq!(site.unwrap_or_default(), expected);
        }
    }

    #[test]
    fn a_token_is_taken_out_of_its_address() {
        for (url, username) in [("https://me:t%2Fk@a.test/n", Some("me")), ("https://t%2Fk@a.test/n", None)] {
            let Repo { settings, secrets, .. } = repo(url, None);
            assert_eq!((settings.url.as_str(), settings.username.as_deref()), ("https://a.test/n", username));
            assert_eq!(secrets.unwrap().token, Some(Secret::new("t/k")));
        }
    }
}
