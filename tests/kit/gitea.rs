//! A real Gitea on loopback, with the users `owner` and `guest` and the private repository `owner/app`.

use std::{fs, path::PathBuf, process::Command};

use reqwest::Method;
use tempfile::TempDir;

use super::{
    Fleet, Process, Project, Value, WEBHOOK_SECRET, conda_programs, json, own_address, run_in, session::plain_client,
    until,
};

const PASSWORD: &str = "the-password-1";

pub(crate) struct Gitea {
    pub(crate) url: String,
    pub(crate) token: String,
    _server: Process,
    folder: TempDir,
}

impl Gitea {
    pub(crate) async fn start() -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), own_address());
        let (home, user, url) = (folder.path().display(), run_in(folder.path(), "id -un"), format!("http://{address}"));
        let settings = [
            format!("RUN_USER = {user}\nWORK_PATH = {home}\nI_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true"),
            format!("[server]\nHTTP_ADDR = {}\nHTTP_PORT = {}\nROOT_URL = {url}/", address.ip(), address.port()),
            "OFFLINE_MODE = true\nDISABLE_SSH = true\nLFS_START_SERVER = true".to_owned(),
            "[database]\nDB_TYPE = sqlite3\nSQLITE_JOURNAL_MODE = WAL\nSQLITE_TIMEOUT = 20000".to_owned(),
            "[security]\nINSTALL_LOCK = true\nPASSWORD_HASH_ALGO = bcrypt$4\n[cron]\nENABLED = false".to_owned(),
            "[cron.update_checker]\nENABLED = false\n[webhook]\nALLOWED_HOST_LIST = loopback".to_owned(),
            "[queue]\nTYPE = channel\n[indexer]\nISSUE_INDEXER_TYPE = db\n[log]\nLEVEL = Warn".to_owned(),
        ];
        fs::write(folder.path().join("app.ini"), settings.join("\n")).unwrap();
        let gitea = format!(
            "env -i PATH=/usr/bin:/bin HOME={home} USER={user} {}/gitea -c {home}/app.ini",
            conda_programs().display()
        );
        let add = format!("{gitea} admin user create --password {PASSWORD} --must-change-password=false");
        let set_up = format!(
            "{gitea} migrate >log; for user in owner guest; do {add} --username $user --email $user@example.invalid >log; done
             {gitea} admin user generate-access-token --username owner --scopes all --raw | tail -n 1"
        );
        let token = run_in(folder.path(), &set_up);
        let server = Process::start(Command::new("sh").args(["-c", &format!("exec {gitea} web")]));
        until("Gitea is up", async || plain_client().get(format!("{url}/api/healthz")).send().await.is_ok()).await;
        Self { url, token, _server: server, folder }
    }

    /// With this `ci.yml` on `trunk`, added to the fleet as `app`, and with its webhook.
    pub(crate) async fn project(&self, fleet: &Fleet, workflow: &str, content_type: &str) -> Project {
        self.call("owner", "POST user/repos", json!({"name": "app", "private": true, "default_branch": "trunk"})).await;
        let project = self.clone_of("owner");
        project.workflow("ci.yml", workflow);
        project.commit("echo 0 >version");
        project.sh("git push -q origin HEAD");
        // Gitea works a push off in the background, and would tell a later webhook of it.
        until("Gitea has the branch", async || {
            self.call("owner", "GET repos/owner/app", Value::Null).await["empty"] == false
        })
        .await;
        fleet.add_repo(json!({"url": project.url, "token": self.token})).await;
        let config = json!({"url": format!("{}/webhooks/app", fleet.url()), "content_type": content_type, "secret": WEBHOOK_SECRET});
        let events = ["push", "pull_request", "release"];
        self.api("POST hooks", json!({"type": "gitea", "active": true, "events": events, "config": config})).await;
        project
    }

    pub(crate) fn clone_of(&self, user: &str) -> Project {
        let (url, work) = (format!("{}/{user}/app.git", self.url), self.folder.path().join(user));
        let remote = url.replace("://", &format!("://{user}:{PASSWORD}@"));
        run_in(self.folder.path(), &format!("git clone -q {remote} {user}; git -C {user} checkout -qB trunk"));
        Project { url, bare: PathBuf::new(), work }
    }

    /// `request` is a method and a route below `owner/app`.
    pub(crate) async fn api(&self, request: &str, body: Value) -> Value {
        self.call("owner", &request.replacen(' ', " repos/owner/app/", 1), body).await
    }

    pub(crate) async fn call(&self, user: &str, request: &str, body: Value) -> Value {
        let (method, route) = request.split_once(' ').unwrap();
        super::eventually(request, async || {
            let request =
                plain_client().request(method.parse::<Method>().unwrap(), format!("{}/api/v1/{route}", self.url));
            let response = request.basic_auth(user, Some(PASSWORD)).json(&body).send().await.unwrap();
            let (status, text) = (response.status(), response.text().await.unwrap());
            // It has not yet seen a branch, or checked whether a pull request can be merged.
            let is_early = route.contains("pulls") && matches!(status.as_u16(), 404 | 405);
            assert!(status.is_success() || is_early, "{route}: {status} {text}");
            (!is_early).then(|| serde_json::from_str(&text).unwrap_or_default())
        })
        .await
    }

    /// Until the commit's check of this event has a description that begins like this. Returns its state.
    pub(crate) async fn check(&self, sha: &str, event: &str, description: &str) -> String {
        super::eventually(&format!("the check says {description}"), async || {
            let combined = self.api(&format!("GET commits/{sha}/status"), Value::Null).await;
            let check =
                combined["statuses"].as_array()?.iter().find(|it| it["context"] == format!("towline/ci ({event})"))?;
            check["description"]
                .as_str()?
                .starts_with(description)
                .then(|| check["status"].as_str().unwrap().to_owned())
        })
        .await
    }
}
