//! What a delivery is about, in the same terms for every source. It is stored as it stands here.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};
use towline_protocol::{RunId, Timestamp, journal::Emission, source::is_sha};
use towline_workflow::{CODE_ACTIONS, Schedule};

use crate::credentials;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Occurrence {
    /// `github.event_name`.
    pub(crate) event: String,
    /// It counts as each of these `types`. The first is its own.
    pub(crate) actions: Vec<String>,
    pub(crate) subject: Subject,
    /// `github.event`.
    pub(crate) payload: Map<String, Json>,
}

/// Which commit it asks to have built.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub(crate) enum Subject {
    /// `sha` may be a tag's own.
    Push {
        git_ref: String,
        before: Option<String>,
        sha: String,
    },
    PullRequest {
        number: u64,
        sha: String,
        base: String,
        is_fork: bool,
    },
    Tag {
        git_ref: String,
    },
    DefaultBranch {
        chain: Option<Chain>,
    },
    Slot {
        path: String,
        schedule: Schedule,
        slot: Timestamp,
    },
    Nothing {
        why: String,
    },
}

/// Runs that have started one another by their events.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Chain {
    pub(crate) root: RunId,
    /// How many events lie between the root and here.
    pub(crate) depth: u32,
}

impl Occurrence {
    pub(crate) fn dispatch(Emission { event, payload }: Emission, chain: Option<Chain>) -> Self {
        let payload = if payload.is_null() { Map::new().into() } else { payload };
        Self {
            event: "repository_dispatch".to_owned(),
            payload: Map::from_iter([
                ("action".to_owned(), event.as_str().into()),
                ("client_payload".to_owned(), payload),
            ]),
            actions: vec![event],
            subject: Subject::DefaultBranch { chain },
        }
    }

    pub(crate) fn slot(path: String, schedule: Schedule, slot: Timestamp) -> Self {
        let payload = [("schedule", schedule.text().to_owned()), ("scheduled_at", slot.to_string())];
        Self {
            event: "schedule".to_owned(),
            actions: Vec::new(),
            payload: payload.into_iter().map(|(key, value)| (key.to_owned(), value.into())).collect(),
            subject: Subject::Slot { path, schedule, slot },
        }
    }

    /// Its ref and its commit, as far as they are known without git.
    pub(crate) fn place(&self) -> (Option<String>, Option<&str>) {
        match &self.subject {
            Subject::Push { git_ref, sha, .. } => (Some(git_ref.clone()), Some(sha)),
            Subject::PullRequest { number, sha, .. } => (Some(format!("refs/pull/{number}/merge")), Some(sha)),
            Subject::Tag { git_ref } => (Some(git_ref.clone()), None),
            _ => (None, None),
        }
    }

    /// Deliveries with the same one keep their order: a ref, or a schedule.
    pub(crate) fn lane(&self) -> String {
        match &self.subject {
            Subject::Slot { path, schedule, .. } => {
                credentials::hash(format!("{path} {} {:?}", schedule.text(), schedule.timezone))
            }
            _ => self.place().0.unwrap_or_default(),
        }
    }

    pub(crate) fn chain(&self) -> Option<Chain> {
        if let Subject::DefaultBranch { chain } = self.subject { chain } else { None }
    }

    /// A text of its payload, by a JSON pointer.
    pub(super) fn text(&self, key: &str, pointer: &str) -> Option<&str> {
        self.payload.get(key)?.pointer(pointer)?.as_str()
    }

    /// Of its pull request.
    pub(crate) fn labels(&self) -> Option<Vec<Json>> {
        self.payload.get("pull_request")?["labels"].as_array().cloned()
    }

    /// Of its pull request. One that is merged is closed too.
    pub(crate) fn is_closed(&self) -> bool {
        self.text("pull_request", "/state") == Some("closed")
    }

    /// The commit that its pull request has become.
    pub(super) fn merged_commit(&self) -> Option<&str> {
        let Subject::PullRequest { sha, .. } = &self.subject else { return None };
        let is_merged = self.payload.get("pull_request")?["merged"] == true;
        is_merged.then(|| self.text("pull_request", "/merge_commit_sha").filter(|it| is_sha(it)).unwrap_or(sha))
    }

    /// What a poll has found has no sender, and goes by its author. Only a person puts that on another branch.
    pub(super) fn is_by_dependabot(&self) -> bool {
        let pusher =
            self.text("head_commit", "/author/name").filter(|_| self.lane().starts_with("refs/heads/dependabot"));
        let author = || self.text("pull_request", "/user/login").filter(|_| self.merged_commit().is_none()).or(pusher);
        let actor = self.text("sender", "/login").or_else(author).unwrap_or_default();
        matches!(self.subject, Subject::Push { .. } | Subject::PullRequest { .. })
            && ["dependabot[bot]", "dependabot-preview[bot]"].iter().any(|name| actor.eq_ignore_ascii_case(name))
    }

    /// Whether it brings a commit that may not have been built.
    pub(crate) fn brings_code(&self) -> bool {
        match self.subject {
            Subject::Push { .. } => true,
            Subject::PullRequest { .. } => self.actions.iter().any(|action| CODE_ACTIONS.contains(&action.as_str())),
            _ => false,
        }
    }

    /// The same for two deliveries that tell of one change. `None` where each delivery is a change of its own.
    pub(super) fn change(&self) -> Option<String> {
        let detail = match &self.subject {
            // With where it came from, so that going back to an earlier commit is built.
            Subject::Push { before, .. } => before.clone().unwrap_or_default(),
            Subject::PullRequest { .. } if self.brings_code() => String::new(),
            Subject::PullRequest { .. } | Subject::Tag { .. } => {
                credentials::hash(Json::from(self.payload.clone()).to_string())
            }
            _ => return None,
        };
        Some(format!("{} {:?} {detail}", self.event, self.place()))
    }
}
