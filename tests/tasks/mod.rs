//! Coding-agent tasks. Each agent here has a `claude` of the tests' own at the front of its PATH.

mod background;
mod conversations;
mod endings;
mod history;
mod needs_claude;
mod needs_docker;
mod profiles;
mod proposals;
mod sessions;
mod worktrees;

use std::{fs, process::Command};

use towline_protocol::api::{Job, MessageLine};

use crate::kit::*;

const STAND_IN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tasks/stand_in.sh");

impl Fleet {
    /// With an agent named `first`, and `acme/app` at a forge that is GitHub.
    async fn for_tasks() -> (Self, Process, Forge, Project) {
        let fleet = Self::without_agent(&[]).await;
        let agent = fleet.coding_agent("first", &[]).await;
        let (forge, project) = fleet.add_app("github").await;
        (fleet, agent, forge, project)
    }

    async fn add_app(&self, kind: &str) -> (Forge, Project) {
        let forge = Forge::start().await;
        let project = Project::at(&forge, "acme/app");
        project.push("echo 0 >version; echo ignored >.gitignore");
        self.add_repo(json!({"url": project.url, "forge": kind})).await;
        (forge, project)
    }

    /// It has its name for a label.
    pub(crate) async fn coding_agent(&self, name: &str, flags: &[&str]) -> Process {
        Self::connected(self.agent_with(name, &format!("sh {STAND_IN}")).args(flags)).await
    }

    fn agent_with(&self, name: &str, claude: &str) -> Command {
        let folder = format!("bin-{name}");
        // A shell writes it: a file that this process had open for writing could be too busy to execute.
        let script = format!(r#"mkdir -p {folder}; printf '#!/bin/sh\nexec {claude} "$@"\n' >{folder}/claude"#);
        run_in(&self.path(""), &format!("{script}; chmod +x {folder}/claude"));
        let mut agent = self.agent_command(name);
        agent.args(["--label", name]).env("PATH", format!("{}:/usr/bin:/bin", self.path(&folder).display()));
        agent
    }

    /// `path` is below the folder of profiles.
    fn profile_file(&self, path: &str, text: &str) {
        let file = self.path("orchestrator/profiles").join(path);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }

    async fn start_task(&self, request: Value) -> Run {
        Self::answer(self.post("tasks").json(&request), 201).await
    }

    /// Its job, once that has ended.
    async fn task(&self, request: Value) -> Job {
        self.finish(&self.start_task(request).await).await.jobs.remove(0)
    }

    pub(crate) async fn passing_task(&self, request: Value) -> Job {
        let run = self.finish(&self.start_task(request).await).await;
        assert_eq!(run.status, Status::Success, "{}\n{}", error_of(&run), self.log(&run).await);
        run.jobs[0].clone()
    }

    /// The problem's detail.
    async fn refused_task(&self, request: Value, status: u16) -> String {
        Self::answer::<Value>(self.post("tasks").json(&request), status).await["detail"].as_str().unwrap().to_owned()
    }

    async fn messages(&self, job: &Job) -> Vec<MessageLine> {
        let text = self.get(&format!("jobs/{}/messages", job.id)).send().await.unwrap().text().await.unwrap();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    async fn patch_of(&self, job: &Job) -> String {
        self.say(&format!("download {} --name {} --to {}", job.run_id, job.id.patch_artifact(), job.id)).await;
        fs::read_to_string(self.path(&format!("{}/changes.patch", job.id))).unwrap()
    }
}

impl Project {
    /// What git prints at the forge.
    #[track_caller]
    fn git(&self, arguments: &str) -> String {
        run_in(&self.bare, &format!("git {arguments}"))
    }

    /// The files that the job's branch has changed since `trunk`, with spaces between.
    #[track_caller]
    fn changed_by(&self, job: &Job) -> String {
        self.git(&format!("diff --name-only trunk...{}", branch_of(job))).replace('\n', " ")
    }
}

fn on_app(prompt: &str) -> Value {
    json!({"repo": "app", "prompt": prompt})
}

#[track_caller]
fn branch_of(job: &Job) -> &str {
    job.task.proposal.branch.as_deref().unwrap()
}

fn summary_of(job: &Job) -> &str {
    job.task.conversation.summary.as_deref().unwrap_or_default()
}

fn fault_of(job: &Job) -> &str {
    job.error.as_deref().unwrap_or_default()
}

/// No child of the agent `first`, also none that has ended, and no folder.
async fn assert_left_nothing(fleet: &Fleet, agent: &Process) {
    let has_child = || {
        procfs::process::all_processes().unwrap().flatten().flat_map(|it| it.stat()).any(|it| it.ppid == agent.pid())
    };
    until("the agent has no child", async || !has_child()).await;
    fleet.assert_no_work_folder("first");
}
