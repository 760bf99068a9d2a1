//! Runs, agents and tokens as text.

use std::time::{Duration, SystemTime};

use console::style;
use towline_protocol::{
    AgentStatus, Status, Timestamp,
    api::{Agent, Job, Run, Setting, Step, Token},
    archive::Artifact,
    human_duration, human_size,
    journal::Annotation,
    one_line,
};

use super::{
    inert, mark,
    nesting::Nesting,
    table::{columns, table},
    tasks::task,
};

const MAX_VALUE_BYTES: usize = 80;

pub(crate) fn runs(runs: &[Run]) -> String {
    let row = |run: &Run| {
        let passed = run.jobs.iter().filter(|job| job.status == Status::Success).count();
        let waiting = run
            .jobs
            .iter()
            .filter(|job| job.status != Status::Pending || run.awaits_approval)
            .find_map(|job| job.waiting_reason.clone());
        let source: Vec<_> = run.repo.clone().into_iter().chain(run.git_ref.as_deref().map(short_ref)).collect();
        [
            run.number.to_string(),
            status(run.status),
            match run.title.as_ref().filter(|_| run.jobs.iter().any(Job::is_task)) {
                Some(prompt) => format!("{}: {}", inert(&run.name), one_line(prompt, MAX_VALUE_BYTES / 2)),
                None => inert(&run.name),
            },
            inert(&source.join(" ")),
            format!("{passed}/{}", run.jobs.len()),
            ago(run.created_at),
            elapsed(run.started_at, run.finished_at),
            inert(&waiting.unwrap_or_default()),
        ]
    };
    table(["RUN", "STATUS", "WORKFLOW", "FOR", "PASSED", "CREATED", "TIME", "WAITING"], runs.iter().map(row))
}

pub(crate) fn run(run: &Run) -> String {
    let title = style(format!("Run {}: {}", run.number, inert(&run.name))).bold();
    let sha = run.sha.as_ref().map(|sha| sha.chars().take(12).collect());
    let facts = [
        Some(run.id.to_string()),
        Some(run.trigger.to_string()),
        run.repo.clone(),
        run.git_ref.clone(),
        sha,
        Some(ago(run.created_at)),
    ];
    let facts = style(inert(&facts.into_iter().flatten().collect::<Vec<_>>().join(" · "))).dim();
    let heading = format!("{title}  {}  {}", status(run.status), elapsed(run.started_at, run.finished_at));
    let jobs: Vec<_> = run.jobs.iter().map(job).collect();
    let cause = [run.title.clone(), run.actor.as_ref().map(|actor| format!("by {actor}")), run.forge_url.clone()];
    let cause = run
        .title
        .as_ref()
        .map(|_| format!("\n{}", inert(&cause.into_iter().flatten().collect::<Vec<_>>().join(" · "))));
    format!("{}{}\n{facts}\n\n{}", heading.trim_end(), cause.unwrap_or_default(), jobs.join("\n\n"))
}

pub(crate) fn agents(agents: &[Agent]) -> String {
    let row = |agent: &Agent| {
        let status = match agent.status {
            AgentStatus::Online => style(agent.status).green(),
            AgentStatus::Draining => style(agent.status).yellow(),
            AgentStatus::Offline => style(agent.status).dim(),
        };
        let jobs = format!("{}/{}", agent.active_jobs, agent.slots);
        [
            inert(&agent.name),
            agent
                .problem
                .as_ref()
                .map_or_else(|| status.to_string(), |problem| format!("{status}: {}", inert(problem))),
            ago(agent.since),
            jobs,
            inert(&agent.labels.join(", ")),
            agent.id.to_string(),
        ]
    };
    table(["NAME", "STATUS", "SINCE", "JOBS", "LABELS", "ID"], agents.iter().map(row))
}

pub(crate) fn artifacts(artifacts: &[Artifact]) -> String {
    let row = |Artifact { archive, created_at, expires_at, .. }: &Artifact| {
        [
            inert(&archive.name),
            human_size(archive.checksum.size),
            ago(*created_at),
            expires_at.to_string(),
            archive.id.to_string(),
        ]
    };
    table(["NAME", "SIZE", "MADE", "EXPIRES", "ID"], artifacts.iter().map(row))
}

pub(crate) fn tokens(tokens: &[Token]) -> String {
    let row = |token: &Token| {
        let revoked = token.revoked_at.map(ago).unwrap_or_default();
        [token.id.to_string(), inert(&token.name), token.role.to_string(), ago(token.created_at), revoked]
    };
    table(["ID", "NAME", "ROLE", "CREATED", "REVOKED"], tokens.iter().map(row))
}

pub(crate) fn settings(settings: &[Setting]) -> String {
    let row = |setting: &Setting| {
        let value = setting.value.as_deref().map_or_else(|| "***".to_owned(), |value| one_line(value, MAX_VALUE_BYTES));
        [setting.name.clone(), inert(setting.repo.as_deref().unwrap_or("all")), ago(setting.updated_at), value]
    };
    table(["NAME", "REPOSITORY", "UPDATED", "VALUE"], settings.iter().map(row))
}

pub(super) fn annotation(annotation: &Annotation) -> String {
    let line = annotation.line.map(|line| format!(":{line}")).unwrap_or_default();
    let place = annotation.file.as_ref().map(|file| format!("{file}{line}"));
    let parts = [Some(annotation.level.to_string()), place, annotation.title.clone(), Some(annotation.message.clone())];
    inert(&parts.into_iter().flatten().collect::<Vec<_>>().join(": "))
}

/// How long something took, or has taken so far. Empty if it has not started.
pub(super) fn elapsed(started: Option<Timestamp>, finished: Option<Timestamp>) -> String {
    started.map(|started| human_duration(finished.unwrap_or_else(now).since(started))).unwrap_or_default()
}

pub(super) fn step_time(step: &Step) -> String {
    step.duration_ms.map(|millis| human_duration(Duration::from_millis(millis))).unwrap_or_default()
}

/// How a step ended, where that was not well.
pub(super) fn step_exit(step: &Step) -> String {
    match (&step.error, step.exit_code, &step.signal) {
        (Some(error), ..) if !error.starts_with("exited") && !error.starts_with("was ended") => inert(error),
        (_, Some(code), _) if code != 0 => format!("exit code {code}"),
        (.., signal) => signal.as_deref().map(inert).unwrap_or_default(),
    }
}

fn job(job: &Job) -> String {
    let (sign, colour) = mark(job.status);
    let reason = job.exit_reason.filter(|reason| !["success", "error", "cancelled"].contains(&reason.as_str()));
    let facts = [
        Some(job.status.to_string()),
        reason.map(|reason| reason.to_string()),
        job.started_at.map(|_| elapsed(job.started_at, job.finished_at)),
        job.agent.as_ref().map(|agent| format!("on {}", inert(agent))),
        job.reused_from.map(|earlier| format!("taken over from job {earlier}")),
        (job.attempt > 1).then(|| format!("attempt {}", job.attempt)),
    ];
    let facts = facts.into_iter().flatten().collect::<Vec<_>>().join(" · ");
    let mut lines =
        vec![format!("{} {}  {facts}  {}", colour.apply_to(sign), style(inert(&job.name)).bold(), style(job.id).dim())];
    let why = job.error.clone().or_else(|| job.waiting_reason.as_ref().map(|reason| format!("waiting: {reason}")));
    lines.extend(why.iter().flat_map(|why| why.lines()).map(|why| format!("  {}", colour.apply_to(inert(why)))));

    let mut nesting = Nesting::default();
    job.steps.iter().for_each(|step| nesting.learn(step));
    let step = |step: &Step| {
        let (sign, colour) = mark(step.status);
        let name = nesting.indent(step.index) + &inert(&step.name);
        [format!("{} {}", colour.apply_to(sign), step.index), name, step_time(step), step_exit(step)]
    };
    let rules = job.rules.iter().map(|rule| {
        let (sign, colour) = mark(if rule.passed { Status::Success } else { Status::Skipped });
        let time = human_duration(Duration::from_millis(rule.duration_ms));
        [
            format!("{} rule", colour.apply_to(sign)),
            inert(&rule.name),
            time,
            inert(rule.error.as_deref().unwrap_or_default()),
        ]
    });
    lines.extend(
        Some(columns("  ", &rules.chain(job.steps.iter().map(step)).collect::<Vec<_>>()))
            .filter(|rows| !rows.is_empty()),
    );
    lines.extend(job.steps.iter().flat_map(|step| &step.annotations).map(|it| format!("  {}", annotation(it))));
    lines.extend(
        job.outputs
            .iter()
            .map(|(name, value)| format!("  output {} = {}", inert(name), one_line(value, MAX_VALUE_BYTES))),
    );
    lines.extend(task(&job.task));
    lines.join("\n")
}

fn status(status: Status) -> String {
    let (sign, colour) = mark(status);
    colour.apply_to(format!("{sign} {status}")).to_string()
}

/// A branch or a tag by its name, and a pull request by its number.
pub(super) fn short_ref(git_ref: &str) -> String {
    match git_ref.splitn(3, '/').collect::<Vec<_>>()[..] {
        ["refs", "pull", rest] => format!("#{}", rest.split('/').next().unwrap_or_default()),
        ["refs", _, name] => name.to_owned(),
        _ => git_ref.to_owned(),
    }
}

pub(super) fn ago(time: Timestamp) -> String {
    let age = Duration::from_secs(now().since(time).as_secs());
    let largest_unit = human_duration(age).split(' ').next().unwrap_or_default().to_owned();
    if age.is_zero() { "just now".to_owned() } else { format!("{largest_unit} ago") }
}

pub(super) fn now() -> Timestamp {
    SystemTime::now().into()
}
