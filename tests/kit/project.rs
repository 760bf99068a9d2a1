//! A repository at the forge, a clone to commit in, and the deliveries that tell an orchestrator of it.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use reqwest::RequestBuilder;
use towline_protocol::api::Repo;

use super::*;

pub(crate) const WEBHOOK_SECRET: &str = "the secret of the webhook";

pub(crate) struct Project {
    pub(crate) url: String,
    pub(crate) bare: PathBuf,
    pub(crate) work: PathBuf,
}

/// What a shell's script prints that must succeed.
#[track_caller]
pub(crate) fn run_in(folder: &Path, script: &str) -> String {
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", script])
        .current_dir(folder)
        .envs([("GIT_CONFIG_GLOBAL", "/dev/null"), ("GIT_CONFIG_NOSYSTEM", "1")]);
    for role in ["AUTHOR", "COMMITTER"] {
        shell.env(format!("GIT_{role}_NAME"), "Tests").env(format!("GIT_{role}_EMAIL"), "tests@example.com");
    }
    let output = shell.output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

pub(crate) fn hmac(secret: &str, body: &[u8]) -> String {
    hex::encode(ring::hmac::sign(&ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret.as_bytes()), body))
}

impl Project {
    /// Empty, with `trunk` for its default branch. Those named `public/…` need no token.
    pub(crate) fn at(forge: &Forge, name: &str) -> Self {
        run_in(
            &forge.path(""),
            &format!(
                "git init -q --bare -b trunk {name}.git; git init -q -b trunk {name}; git -C {name} remote add origin $PWD/{name}.git"
            ),
        );
        Self {
            url: format!("{}/{name}.git", forge.url()),
            bare: forge.path(&format!("{name}.git")),
            work: forge.path(name),
        }
    }

    /// `acme/app` with this `ci.yml`, pushed, and added to the fleet as `app`.
    pub(crate) async fn added(fleet: &Fleet, workflow: &str) -> (Forge, Self) {
        let forge = Forge::start().await;
        let project = Self::at(&forge, "acme/app");
        project.workflow("ci.yml", workflow);
        project.push("echo 0 >version");
        fleet.add_repo(json!({"url": project.url})).await;
        (forge, project)
    }

    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        run_in(&self.work, script)
    }

    pub(crate) fn head(&self) -> String {
        self.sh("git rev-parse HEAD")
    }

    /// For the next commit.
    pub(crate) fn workflow(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::create_dir_all(self.work.join(".towline/workflows")).unwrap();
        fs::write(self.work.join(".towline/workflows").join(name), text).unwrap();
    }

    /// Commits what `script` does, and returns the commit.
    pub(crate) fn commit(&self, script: &str) -> String {
        self.sh(&format!("{script}; git add -A; git commit -q --allow-empty -m change; git rev-parse HEAD"))
    }

    /// Commits and pushes, by force if need be, and returns GitHub's payload for that.
    pub(crate) fn push(&self, script: &str) -> Value {
        let git_ref = self.sh("git symbolic-ref HEAD");
        let before = run_in(&self.bare, &format!("git rev-parse -q --verify {git_ref} || printf %040d 0"));
        let after = self.commit(script);
        self.sh("git push -qf origin HEAD");
        json!({"ref": git_ref, "before": before, "after": after})
    }

    /// Commits as the head of pull request 1, for `trunk`, and returns GitHub's payload for that.
    pub(crate) fn pull_request(&self, script: &str, action: &str, from: &str) -> Value {
        let sha = self.commit(script);
        self.sh("git push -qf origin HEAD:refs/pull/1/head");
        let side = |branch, repo| json!({"ref": branch, "sha": sha, "repo": {"full_name": repo}});
        json!({"action": action, "pull_request": {"number": 1, "head": side("topic", from), "base": side("trunk", "acme/app")}})
    }
}

impl Fleet {
    /// As `app`, with the forge's token, unless `fields` say otherwise.
    pub(crate) async fn add_repo(&self, fields: Value) -> Repo {
        let mut body = json!({"name": "app", "token": FORGE_TOKEN, "webhookSecret": WEBHOOK_SECRET});
        body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        Self::answer(self.post("repos").json(&body), 201).await
    }

    /// Signed as `forge` signs, and without an id.
    pub(crate) fn webhook(&self, forge: &str, event: &str, body: impl Into<Vec<u8>>) -> RequestBuilder {
        let (body, request) = (body.into(), self.http.post(format!("{}/webhooks/app", self.url())));
        let signature = hmac(WEBHOOK_SECRET, &body);
        match forge {
            "github" => {
                request.header("X-GitHub-Event", event).header("X-Hub-Signature-256", format!("sha256={signature}"))
            }
            "gitlab" => request.header("X-Gitlab-Event", event).header("X-Gitlab-Token", WEBHOOK_SECRET),
            "gitea" => request
                .header("X-GitHub-Event", event)
                .header("X-Gitea-Event", event)
                .header("X-Gitea-Signature", signature),
            _ => request.header("X-Towline-Signature-256", format!("sha256={signature}")),
        }
        .body(body)
    }

    /// Returns the delivery's id.
    pub(crate) async fn accepted(webhook: RequestBuilder) -> String {
        Self::answer::<Value>(webhook, 202).await["id"].as_str().unwrap().to_owned()
    }

    pub(crate) async fn delivery_when(&self, id: &str, holds: impl Fn(&Delivery) -> bool) -> Delivery {
        let ask = async || Some(Self::answer(self.get(&format!("deliveries/{id}")), 200).await).filter(&holds);
        eventually("the delivery has come so far", ask).await
    }

    pub(crate) async fn settled(&self, id: &str) -> Delivery {
        self.delivery_when(id, |delivery| delivery.status != DeliveryStatus::Pending).await
    }

    /// As from GitHub, until something has come of it.
    pub(crate) async fn deliver(&self, event: &str, payload: &Value) -> Delivery {
        self.settled(&Self::accepted(self.webhook("github", event, payload.to_string())).await).await
    }

    /// The delivery's only run, as it is now.
    pub(crate) async fn run_of(&self, delivery: &Delivery) -> Run {
        assert_eq!(delivery.runs.len(), 1, "{delivery:#?}");
        Self::answer(self.get(&format!("runs/{}", delivery.runs[0])), 200).await
    }

    /// The delivery's only run once it has ended, and what its first job's first step wrote.
    pub(crate) async fn outcome(&self, delivery: &Delivery) -> (Run, String) {
        let run = self.finish(&self.run_of(delivery).await).await;
        let log = if run.jobs[0].steps.is_empty() { String::new() } else { self.log_part(&run, "step=0").await };
        (run, log)
    }

    /// Submits a workflow that checks `app` out at `git_ref`.
    pub(crate) async fn submit_at(&self, git_ref: &str, workflow: &str) -> Run {
        Self::answer(self.post("runs").json(&json!({"repo": "app", "ref": git_ref, "workflow": workflow})), 201).await
    }

    /// Runs these steps on the default branch of `app`. They must succeed. Returns what the last one wrote.
    pub(crate) async fn passes(&self, steps: &str) -> String {
        let run = self
            .finish(&self.submit_at("HEAD", &format!("jobs: {{a: {{runs-on: linux, steps: {steps}}}}}")).await)
            .await;
        assert_eq!(run.status, Status::Success, "{}\n{}", error_of(&run), self.log(&run).await);
        self.log_part(&run, &format!("step={}", run.jobs[0].steps.len() - 1)).await
    }
}
