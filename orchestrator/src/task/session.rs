//! Resumes and forks: the earlier job's transcript, and its files as it left them.

use axum::http::StatusCode;
use towline_git::{Error, Tip};
use towline_protocol::{
    JobId,
    api::Run,
    task::{EarlierSession, TaskSpec},
};

use super::footing::{Footing, repo_of, run_of, tip_of};
use crate::{
    Shared,
    api::{
        problem::{Problem, Result},
        reference, runs,
    },
    forge, launcher, now,
    store::{Ancestor, Lineage, Resumed},
    trigger::Code,
};

const GO_ON: &str = "Go on with the task.";

/// From the session's last job, whichever of its jobs is named.
pub(super) async fn resume(shared: &Shared, reference: &str) -> Result<Footing> {
    let (_, end) = find(shared, reference).await?;
    let (earlier, footing) = go_on_from(shared, end.job, false).await?;
    let lineage = Lineage { resumes: Some(end), session_name: earlier.facts.session_name, ..Lineage::default() };
    Ok(Footing { lineage, prompt: Some(GO_ON.to_owned()), ..footing })
}

/// From the job that is named, or else from the session's last.
pub(super) async fn fork(shared: &Shared, reference: &str) -> Result<Footing> {
    let (job, end) = find(shared, reference).await?;
    let (earlier, footing) = go_on_from(shared, job.unwrap_or(end.job), true).await?;
    let lineage = Lineage { forked_from: Some(earlier.id), ..Lineage::default() };
    Ok(Footing { lineage, prompt: earlier.prompt.or(Some(GO_ON.to_owned())), ..footing })
}

/// The job, where one is named, and the end of its session.
async fn find(shared: &Shared, reference: &str) -> Result<(Option<JobId>, Resumed)> {
    let (store, reference) = (&shared.store, reference.trim_start_matches('#'));
    let (job, thread) = match store.session_called(reference).await? {
        Some(thread) => (None, thread),
        None if !store.launcher_sessions(Some(reference), 1).await?.is_empty() => return Err(of_launcher()),
        None => {
            let job = job_called(shared, reference).await?;
            let silent = || Problem::invalid(format!("job {job} has had no coding agent"));
            (Some(job), store.thread_of(job).await?.ok_or_else(silent)?)
        }
    };
    Ok((job, store.end_of_thread(thread).await?.ok_or_else(|| Problem::not_found("session", reference))?))
}

async fn job_called(shared: &Shared, reference: &str) -> Result<JobId> {
    let is_missing = |problem: &Problem| problem.status == StatusCode::NOT_FOUND;
    let run = match reference::run(&shared.store, reference).await {
        Err(problem) if is_missing(&problem) => {
            let unknown = |it| if is_missing(&it) { Problem::not_found("session, run or job", reference) } else { it };
            return reference::job(&shared.store, reference).await.map_err(unknown);
        }
        run => runs::view(shared, run?).await?,
    };
    match &run.jobs.iter().filter(|job| job.task.conversation.profile.is_some()).collect::<Vec<_>>()[..] {
        [job] => Ok(job.id),
        [] => Err(Problem::invalid(format!("run {} has had no coding agent", run.number))),
        _ => Err(Problem::invalid(format!("several jobs of run {} have had a coding agent; name one", run.number))),
    }
}

async fn go_on_from(shared: &Shared, job: JobId, forks: bool) -> Result<(Ancestor, Footing)> {
    let run = run_of(shared, job).await?;
    if run.jobs.iter().any(|it| it.id == job && !it.status.is_final()) {
        return Err(Problem::new(StatusCode::CONFLICT, format!("that session goes on in run {}", run.number)));
    }
    let earlier = shared.store.ancestor(job, now()).await?.ok_or_else(|| Problem::not_found("job", job))?;
    if earlier.transcript.is_none()
        && run.jobs.iter().any(|job| job.labels.iter().any(|label| label == launcher::LABEL))
    {
        return Err(of_launcher());
    }
    let (id, transcript) = Option::zip(earlier.facts.conversation.session_id.clone(), earlier.transcript.clone())
        .ok_or_else(|| Problem::invalid(format!("the coding agent of run {} has left no transcript", run.number)))?;
    let mut footing = match repo_of(shared, &earlier).await? {
        Some(repo) => files_of(shared, &Code::of(shared, &repo).await?, &earlier, &run, forks).await?,
        None => Footing { repo: run.repo.clone().unwrap_or_default(), ..Footing::default() },
    };
    footing.origin.is_fork = run.fork;
    footing.profile = earlier.facts.conversation.profile.clone();
    footing.task.session = Some(EarlierSession { id, transcript, forks });
    let TaskSpec { overrides, runs_on, .. } = *earlier.spec.task.clone().unwrap_or_default();
    (footing.task.overrides, footing.task.runs_on) = (overrides, runs_on);
    Ok((earlier, footing))
}

fn of_launcher() -> Problem {
    Problem::invalid(
        "that session has run on a launcher, which keeps its transcript; resume it with a `resume_session` job of the \
         launcher's API",
    )
}

/// A resumed session stays on the branch that it has pushed, and so in the same pull request.
async fn files_of(shared: &Shared, code: &Code<'_>, earlier: &Ancestor, run: &Run, forks: bool) -> Result<Footing> {
    let (own, pushed) = (earlier.spec.task.clone().unwrap_or_default(), &earlier.facts.proposal);
    let base_branch = own.base_branch.or_else(|| earlier.branch.clone());
    let (mut tip, patch) = match pushed.branch.as_ref().zip(pushed.commit.clone()) {
        Some((branch, sha)) => (Tip { git_ref: format!("refs/heads/{branch}"), sha }, None),
        None => (tip_of(run), earlier.patch.clone()),
    };
    let mut branch = pushed.branch.clone().or(own.branch).filter(|_| !forks);
    if let Some(name) = &branch {
        let base =
            async || code.resolve(base_branch.as_ref().map(|base| format!("refs/heads/{base}")).as_deref()).await;
        let newest = match code.resolve(Some(&format!("refs/heads/{name}"))).await {
            Err(Error::Missing(_)) => None,
            newest => Some(newest?),
        };
        let page = pushed.pr_url.as_deref().or(own.pr_url.as_deref());
        let is_merged = match (&newest, is_merged(shared, code, page).await) {
            (_, Some(true)) => true,
            // A squash merge leaves nothing in the history to go by.
            (Some(newest), None) => match base().await {
                Ok(base) => code.contains(base, newest.clone()).await?,
                Err(_) => false,
            },
            (Some(_), Some(false)) => false,
            // Merged and deleted, most likely. A patch fits only the commit that it was made on.
            (None, _) => patch.is_none(),
        };
        match newest {
            _ if is_merged => (tip, branch) = (base().await?, None),
            // With what others have added.
            Some(newest) if patch.is_none() => tip = newest,
            Some(_) => {}
            None => branch = None,
        }
    }
    let pr_url = pushed.pr_url.clone().or(own.pr_url).filter(|_| branch.is_some());
    // Without it, the pull request would be for the earlier job's branch.
    let base_branch = base_branch.or_else(|| code.repo.default_branch.clone());
    let is_unopened = pushed.pr_url.is_none() && code.repo.site().is_some();
    let unopened_title = own.unopened_title.or(run.title.clone().filter(|_| pushed.branch.is_some()));
    let unopened_title = unopened_title.filter(|_| is_unopened && branch.is_some());
    Ok(Footing {
        task: TaskSpec { patch, branch, base_branch, unopened_title, pr_url, ..TaskSpec::default() },
        ..Footing::at(code, &tip)
    })
}

/// `None` where the forge does not say.
async fn is_merged(shared: &Shared, code: &Code<'_>, page: Option<&str>) -> Option<bool> {
    let number = page?.rsplit('/').next()?.parse().ok()?;
    forge::pull(shared, code.repo, number).await.ok()??["merged"].as_bool()
}
