//! Actions, all of them written for these tests.

mod built_in;
mod composite;
mod fetching;
mod labels;
mod local_run;
mod needs_node;
mod tokens;
mod tool_cache;

use std::{fs, path::Path};

use crate::kit::*;

/// A fleet with the repository `app`, at a forge that is also where its actions are.
struct Site {
    fleet: Fleet,
    agent: Process,
    forge: Forge,
    app: Project,
}

impl Site {
    async fn new() -> Self {
        Self::with(&[], &[]).await
    }

    async fn with(orchestrator_flags: &[&str], agent_flags: &[&str]) -> Self {
        Self::on(orchestrator_flags, Vec::new(), agent_flags).await
    }

    async fn on(flags: &[&str], variables: Vec<(String, String)>, agent_flags: &[&str]) -> Self {
        let forge = Forge::start().await;
        let fleet = Fleet::new(&[flags, &["--actions-url", forge.url()]].concat(), variables).await;
        let (agent, app) = (fleet.agent("first", agent_flags).await, Project::at(&forge, "acme/app"));
        app.push("echo 0 >version");
        fleet.add_repo(json!({"url": app.url})).await;
        Self { fleet, agent, forge, app }
    }

    /// A new repository with these files, at the tag `v1`. Those named `public/…` need no token.
    fn publish(&self, name: &str, files: &[(&str, &str)]) -> Project {
        let project = Project::at(&self.forge, name);
        release(&project, files);
        project
    }

    /// Pushes these files to `app`.
    fn push(&self, files: &[(&str, &str)]) {
        write_files(&self.app.work, files);
        self.app.push("true");
    }

    /// `keys` are those of its one job, in YAML's flow style.
    async fn submit(&self, keys: &str) -> Run {
        self.fleet.submit_at("trunk", &workflow(keys)).await
    }

    async fn run(&self, keys: &str) -> (Run, String) {
        self.finish(&self.submit(keys).await).await
    }

    /// With its first job's log, less the lines about checkouts and actions' commits.
    async fn finish(&self, run: &Run) -> (Run, String) {
        let run = self.fleet.finish(run).await;
        let log = self.fleet.log(&run).await;
        let is_own = |line: &&str| !line.starts_with("The action ") && !line.starts_with("Checked out ");
        (run, log.split_inclusive('\n').filter(is_own).collect())
    }

    /// Returns its log.
    async fn passes(&self, keys: &str) -> String {
        let (run, log) = self.run(keys).await;
        assert_eq!(run.status, Status::Success, "{}\n{log}", error_of(&run));
        log
    }

    /// Returns its error.
    async fn fails(&self, keys: &str) -> String {
        let (run, log) = self.run(keys).await;
        assert_eq!(run.status, Status::Failed, "{log}");
        error_of(&run).to_owned()
    }

    /// As an approved pull request from a fork, with this title.
    async fn run_as_fork(&self, keys: &str, title: &str) -> (Run, String) {
        self.app.workflow("ci.yml", workflow(keys));
        let mut payload = self.app.pull_request("true", "synchronize", "stranger/app");
        payload["pull_request"]["title"] = title.into();
        let delivery = self.fleet.deliver("pull_request", &payload).await;
        self.app.sh("git reset -q --hard HEAD^");
        self.fleet.say(&format!("approve {}", delivery.runs[0])).await;
        self.finish(&self.fleet.run_of(&delivery).await).await
    }
}

fn workflow(keys: &str) -> String {
    format!("on: [pull_request, workflow_dispatch]\njobs: {{test: {{runs-on: linux, {}}}}}", keys.replace('\n', "\n "))
}

fn write_files(folder: &Path, files: &[(&str, &str)]) {
    for (name, text) in files {
        fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        fs::write(folder.join(name), text).unwrap();
    }
}

/// Moves the annotated tag `v1` to a commit with these files, and returns that.
fn release(project: &Project, files: &[(&str, &str)]) -> String {
    write_files(&project.work, files);
    project.push("true");
    project.sh("git tag -fam release v1 >/dev/null; git push -qf origin v1; git rev-parse HEAD")
}

/// The manifest of a composite action with these steps, in YAML's flow style.
fn composite(steps: &str) -> String {
    format!("runs: {{using: composite, steps: [{}]}}\n", steps.replace('\n', "\n "))
}

/// Likewise, with one script.
fn saying(text: &str) -> String {
    composite(&format!("{{shell: sh, run: 'echo {text}'}}"))
}

/// One line for each row of the first job, indented by its depth.
fn rows(run: &Run) -> String {
    let steps = &run.jobs[0].steps;
    let parent_of = |index: &u32| steps.iter().find(|step| step.index == *index)?.parent;
    let row = |step: &towline_protocol::api::Step| {
        let depth = std::iter::successors(step.parent, parent_of).count();
        format!("{}{}: {}\n", "  ".repeat(depth), step.name, step.status)
    };
    steps.iter().map(row).collect()
}

/// Of all rows of the first job.
fn annotations(run: &Run) -> Vec<&str> {
    run.jobs[0].steps.iter().flat_map(|step| &step.annotations).map(|it| it.message.as_str()).collect()
}
