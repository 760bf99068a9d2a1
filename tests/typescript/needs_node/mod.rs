//! A repository whose workflows are compiled, pushed and run.

mod build;
mod compile;
mod dynamic;
mod failures;
mod slips;
mod steps;

use towline_protocol::api::Job;

use crate::kit::*;

const IMPORTS: &str = "import { workflow, job, step, rule, expr, push, pr, schedule, event } from '@towline/sdk';";
const NODE_IMAGE: &str = "towline-test/node";

struct Site {
    fleet: Fleet,
    project: Project,
    _agent: Process,
    _forge: Forge,
}

impl Site {
    async fn new() -> Self {
        Self::on(Fleet::without_agent(&[]).await).await
    }

    async fn on(fleet: Fleet) -> Self {
        let agent = fleet.agent("first", &["--slots=4"]).await;
        let forge = Forge::start().await;
        let project = Project::at(&forge, "acme/app");
        project.push("echo node_modules >.gitignore");
        fleet.add_repo(json!({"url": project.url})).await;
        Self { fleet, project, _agent: agent, _forge: forge }
    }

    /// `code` begins on the file's first line.
    fn write(&self, code: &str) {
        self.project.workflow("ci.ts", format!("{IMPORTS} {code}"));
    }

    async fn towline(&self, words: &str, code: i32) -> Process {
        let mut command = self.fleet.cli(&words.split(' ').collect::<Vec<_>>());
        Process::finished(command.current_dir(&self.project.work), code).await
    }

    /// Compiles `code`, and pushes it with what `script` does.
    async fn start(&self, code: &str, script: &str) -> Run {
        self.write(code);
        self.towline("compile", 0).await;
        self.push(script).await
    }

    async fn push(&self, script: &str) -> Run {
        self.fleet.run_of(&self.fleet.deliver("push", &self.project.push(script)).await).await
    }

    /// Until it has ended. `jobs` is what stands in that list, after the statements in `before`.
    async fn run(&self, before: &str, jobs: &str) -> Run {
        self.fleet.finish(&self.start(&on_push(before, jobs), "true").await).await
    }

    async fn log(&self, job: &Job, query: &str) -> String {
        self.fleet.get(&format!("jobs/{}/log?{query}", job.id)).send().await.unwrap().text().await.unwrap()
    }

    /// Of each of the job's rows.
    async fn logs(&self, job: &Job) -> Vec<String> {
        let mut logs = Vec::new();
        for step in &job.steps {
            logs.push(self.log(job, &format!("step={}", step.index)).await);
        }
        logs
    }
}

fn on_push(before: &str, jobs: &str) -> String {
    format!("{before} export default workflow('ci', {{ on: push(), jobs: [{jobs}] }});")
}

#[track_caller]
fn job<'a>(run: &'a Run, name: &str) -> &'a Job {
    run.jobs.iter().find(|job| job.name == name).unwrap_or_else(|| panic!("no job {name} in {}", summary(run)))
}

/// Each job as `name=status`.
fn summary(run: &Run) -> String {
    run.jobs.iter().map(|job| format!("{}={}", job.name, job.status)).collect::<Vec<_>>().join(" ")
}

fn rows(job: &Job) -> String {
    job.steps.iter().map(|step| format!("{}={}", step.name, step.status)).collect::<Vec<_>>().join(" ")
}

fn error(job: &Job) -> &str {
    job.error.as_deref().unwrap_or_default()
}

#[track_caller]
fn assert_passed(run: &Run) {
    assert_eq!(run.status, Status::Success, "{:#?}", run.jobs.iter().map(error).collect::<Vec<_>>());
}
