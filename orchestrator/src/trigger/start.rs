//! Starts each of a commit's workflows that a delivery matches, and says of each what came of it.

use std::{sync::Arc, time::Duration};

use towline_protocol::{
    DeliverySource, Trigger,
    api::{Diagnostic, PullRequests},
    clip, one_line,
    spec::MAX_NAME_BYTES,
};
use towline_workflow::{FOLDERS, Happening, Launch, Workflow};

use super::{Code, Occurrence, Subject, files::WorkflowFile, revision::Revision};
use crate::{
    Shared, credentials, now,
    store::{Idempotency, Origin, Pending, Result, Submission, Submitted},
};

/// Within this time, a second delivery of one change starts no second run.
const TWIN_WINDOW: Duration = Duration::from_secs(60);
/// Each job is sent the names. Past this, they count as unknown.
const MAX_CHANGES_BYTES: usize = 512 * 1024;
const MAX_LINE_BYTES: usize = 2_000;

pub(super) struct Start<'a> {
    pub(super) shared: &'a Shared,
    pub(super) code: &'a Code<'a>,
    pub(super) pending: &'a Pending,
    pub(super) occurrence: &'a Occurrence,
    pub(super) revision: &'a Revision,
    /// Of all the commit's workflows.
    pub(super) paths: Vec<String>,
    pub(super) message: &'a str,
    /// `None` where they are not known, or nothing asks for them.
    pub(super) changed_files: Option<Arc<[String]>>,
}

enum Decision {
    Run(Box<Workflow>),
    /// A run that shows this fault.
    Fail(String),
    Pass(String),
    /// It is not for this event at all, which needs no saying.
    Unconcerned,
}

impl Start<'_> {
    /// Tells whether any run was started.
    pub(super) async fn all(&self, files: Vec<WorkflowFile>) -> Result<(bool, Vec<String>)> {
        if files.is_empty() {
            let why = match &self.occurrence.subject {
                Subject::Slot { path, .. } => format!("the default branch no longer has {path}"),
                _ => {
                    format!("the commit has no workflow in {}", FOLDERS.join(" or, where that folder is missing, in "))
                }
            };
            return Ok((false, vec![why]));
        }
        let disabled = self.shared.store.disabled_workflows(self.code.repo.id).await?;
        let (occurrence, git_ref) = (self.occurrence.clone(), self.filtered_ref().to_owned());
        let changed_files = self.changed_files.clone();
        // Many patterns against many files take their time.
        let decisions = tokio::task::spawn_blocking(move || {
            let Occurrence { event, actions, .. } = &occurrence;
            let happening = Happening { event, actions, git_ref: &git_ref, changed_files: changed_files.as_deref() };
            let decide = |file: WorkflowFile| (file.path.clone(), decide(file, &occurrence, happening, &disabled));
            files.into_iter().map(decide).collect::<Vec<_>>()
        });
        let decisions = decisions.await.map_err(|error| crate::store::Error::Database(error.into()))?;

        let (mut has_started, mut lines) = (false, Vec::new());
        if decisions.iter().all(|(_, decision)| matches!(decision, Decision::Pass(_) | Decision::Unconcerned)) {
            lines.push(format!("no workflow matches {}", self.description()));
        }
        for (path, decision) in decisions {
            let (is_started, line) = self.one(&path, decision).await?;
            has_started |= is_started;
            lines.extend((!line.is_empty()).then(|| clip(&line, MAX_LINE_BYTES)));
        }
        Ok((has_started, lines))
    }

    async fn one(&self, path: &str, decision: Decision) -> Result<(bool, String)> {
        let (store, name) = (&self.shared.store, path.rsplit('/').next().unwrap_or_default());
        let fingerprint =
            self.occurrence.change().map(|it| credentials::hash(format!("{} {path} {it}", self.code.repo.id)));
        let before = if let Subject::Push { before, .. } = &self.occurrence.subject { before.as_deref() } else { None };
        if let Some(fingerprint) = fingerprint.as_ref().filter(|_| !self.pending.is_replay)
            && matches!(decision, Decision::Run(_) | Decision::Fail(_))
            && let Some(twin) =
                store.twin_run(fingerprint, self.pending.id, before, self.pending.received_at - TWIN_WINDOW).await?
        {
            return Ok((false, format!("{name}: run {twin} has just been started for the same change")));
        }
        let fault = match decision {
            Decision::Pass(why) => return Ok((false, format!("{name}: {why}"))),
            Decision::Unconcerned => return Ok((false, String::new())),
            Decision::Fail(fault) => fault,
            Decision::Run(_) if self.revision.conflict.is_some() => self.revision.conflict.clone().unwrap_or_default(),
            Decision::Run(workflow) => match self.submit(path, *workflow, fingerprint.clone()).await? {
                Ok(number) => return Ok((true, format!("{name}: run {number}"))),
                Err(fault) => format!("{name}: {fault}"),
            },
        };
        let is_started = self.submit(path, Workflow::broken(fault.clone()), fingerprint).await?.is_ok();
        Ok((is_started, fault))
    }

    /// Returns the run's number. The inner error is a fault of the workflow.
    async fn submit(
        &self,
        path: &str,
        workflow: Workflow,
        fingerprint: Option<String>,
    ) -> Result<std::result::Result<u64, String>> {
        let (repo, Occurrence { event, subject, payload, .. }) = (self.code.repo, self.occurrence);
        let trigger = match self.pending.source {
            DeliverySource::Schedule => Trigger::Schedule,
            DeliverySource::Emit => Trigger::Event,
            _ => Trigger::Webhook,
        };
        let mut origin = Origin {
            trigger,
            path: Some(path.to_owned()),
            delivery: Some(self.pending.id),
            fingerprint,
            status_context: self.kind_of_check().and_then(|kind| repo.status_context(path, &self.paths, &kind)),
            chain: self.occurrence.chain(),
            head_sha: self.revision.head.clone(),
            merged_into: self.revision.merged_into.clone(),
            withheld: self.why_no_secrets().map(str::to_owned),
            ..self.code.origin(&self.revision.tip, self.message)
        };
        if let Subject::PullRequest { number, is_fork, .. } = *subject {
            let text =
                |pointer| self.occurrence.text("pull_request", pointer).map(|text| one_line(text, MAX_NAME_BYTES));
            // What has been merged is the project's own, and needs no approval.
            origin.is_fork = is_fork && self.occurrence.merged_commit().is_none();
            origin.title = text("/title").or(origin.title);
            origin.forge_url = repo.page_of_pull(number);
            // A fork's branch may have the name of one of the project's own.
            origin.status_ref =
                text("/head/ref").filter(|_| !is_fork).or(Some(format!("refs/merge-requests/{number}/head")));
        }
        let launch = Launch {
            workflow_name: path.to_owned(),
            event: Some(event.clone()),
            actor: super::OWN_ACTOR.to_owned(),
            ..self.code.launch(&self.revision.tip, payload.clone())
        };
        // No caller's key can have a tab in it.
        let idempotency =
            Some(Idempotency { key: format!("{}\t{path}", self.pending.id), request_hash: String::new() });
        let fits = |files: &&[String]| files.iter().map(|file| file.len() + 3).sum::<usize>() <= MAX_CHANGES_BYTES;
        let changed_files = self.changed_files.as_deref().filter(|_| workflow.has_functions()).filter(fits);
        let mut submission = match Submission::new(workflow, launch, repo.name.clone(), origin) {
            Ok(submission) => Submission { idempotency, ..submission },
            Err(fault) => return Ok(Err(fault)),
        };
        submission.contexts.extend(changed_files.map(|files| ("changedFiles".to_owned(), files.into())));
        Ok(match self.shared.store.submit(&submission, now()).await? {
            Submitted::Run(_, number) => Ok(number),
            Submitted::Invalid(fault) | Submitted::Conflict(fault) => Err(fault),
            Submitted::KeyReused => Err("its key belongs to another run".to_owned()),
        })
    }

    /// What stands in brackets in the check's name. `None` where the run has no check.
    fn kind_of_check(&self) -> Option<String> {
        let (repo, occurrence) = (self.code.repo, self.occurrence);
        // A schedule or an event says nothing about the commit, and would soon use up the checks that one can have.
        occurrence.place().0?;
        match &occurrence.subject {
            Subject::Push { git_ref, .. } if git_ref.starts_with("refs/tags/") => Some("tag".to_owned()),
            Subject::PullRequest { base, .. } if repo.settings.pull_requests == PullRequests::Merge => {
                // Only the head was built, which says nothing about the merge.
                if occurrence.is_closed() && occurrence.merged_commit().is_none() {
                    return None;
                }
                // One head may be proposed for several bases, and each merge is other code.
                let base = base.trim_start_matches("refs/heads/");
                let is_default = repo.default_branch.as_deref().is_none_or(|default| default == base);
                Some(if is_default { occurrence.event.clone() } else { format!("pull_request into {base:.100}") })
            }
            _ => Some(occurrence.event.clone()),
        }
    }

    /// As on GitHub.
    fn why_no_secrets(&self) -> Option<&'static str> {
        if matches!(self.occurrence.subject, Subject::PullRequest { is_fork: true, .. }) {
            self.occurrence.merged_commit().map(|_| "its pull request came from a fork; the run of the push gets them")
        } else {
            (self.occurrence.is_by_dependabot() && !self.code.repo.settings.dependabot_secrets)
                .then_some("Dependabot has started it; `towline repo set --dependabot-secrets` allows them")
        }
    }

    /// What `branches` and `tags` look at.
    fn filtered_ref(&self) -> &str {
        if let Subject::PullRequest { base, .. } = &self.occurrence.subject { base } else { &self.revision.tip.git_ref }
    }

    fn description(&self) -> String {
        let action = self.occurrence.actions.first().map_or("", String::as_str);
        let place = self.filtered_ref().replacen("refs/heads/", "branch ", 1).replacen("refs/tags/", "tag ", 1);
        match &self.occurrence.subject {
            Subject::Push { .. } => place,
            Subject::PullRequest { number, .. } => format!("pull request {number} ({action}) for {place}"),
            Subject::Tag { .. } => format!("the release ({action}) of {place}"),
            Subject::Slot { schedule, .. } => format!("the schedule {}", schedule.text()),
            _ => format!("the event {action}"),
        }
    }
}

fn decide(file: WorkflowFile, occurrence: &Occurrence, happening: Happening<'_>, disabled: &[String]) -> Decision {
    let name = file.name().to_owned();
    if disabled.contains(&name) {
        return Decision::Pass("it is disabled".to_owned());
    }
    let workflow = match file.workflow {
        Ok(workflow) => workflow,
        Err(errors) => {
            let line = |error: Diagnostic| error.in_file(&name);
            // What it runs on cannot be known. New code shows its fault, and so does any event that it names.
            let is_named =
                !matches!(occurrence.subject, Subject::PullRequest { .. }) && file.text.contains(happening.event);
            return if occurrence.brings_code() || is_named {
                Decision::Fail(errors.into_iter().map(line).collect::<Vec<_>>().join("\n"))
            } else {
                Decision::Pass(format!("it is invalid at {}", errors.into_iter().map(line).next().unwrap_or_default()))
            };
        }
    };
    if let Subject::Slot { schedule, .. } = &occurrence.subject
        && !workflow.schedules().iter().any(|it| (it.text(), &it.timezone) == (schedule.text(), &schedule.timezone))
    {
        return Decision::Pass("it no longer has this schedule".to_owned());
    }
    match workflow.objection(happening) {
        Ok(None) => Decision::Run(Box::new(workflow)),
        Ok(Some(_)) if !workflow.listens_to(happening.event) => Decision::Unconcerned,
        Ok(Some(why)) => Decision::Pass(why),
        Err(fault) => Decision::Fail(format!("{name}: {fault}")),
    }
}
