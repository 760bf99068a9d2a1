//! The queue, and the one claim that takes a job from it.

use std::{collections::BTreeMap, time::Duration};

use towline_protocol::{
    AgentId, JobId, RepoId, RunId, Secret, Status, Timestamp, capability,
    input::json_depth,
    journal::AttemptRef,
    session::{Dispatch, JOB_TOKEN, JOB_TOKEN_TO_COME, MAX_DISPATCH_BYTES},
    source::{Merge, Source},
    spec::Contexts,
    task::Profile,
};
use towline_workflow::{JobTemplate, Leg, Scope};

use super::{
    Demand, Error, Result, Store,
    change::{Change, JobState},
    column::{Fields, sql},
    driver::{Row, Transaction},
    new_id,
};
use crate::{credentials, repo::Settings};

/// A claim's first lease. The agent's acknowledgement extends it to the full one.
pub(crate) const ACK_TIMEOUT: Duration = Duration::from_secs(10);

/// For what is added to a dispatch once it is claimed.
const CREDENTIAL_ROOM_BYTES: usize = 64 * 1024;

/// With room for the messages around it, below the depth at which an agent stops reading.
const MAX_DISPATCH_DEPTH: usize = 110;

/// A job at the front of its queue, which has one repository's jobs that ask for these labels and capabilities.
#[derive(Debug)]
pub(crate) struct QueueHead {
    pub(crate) run: RunId,
    pub(crate) job: JobId,
    pub(crate) labels: Vec<String>,
    pub(crate) capabilities: Vec<String>,
    pub(crate) repo: String,
    pub(crate) repo_id: Option<RepoId>,
}

impl QueueHead {
    pub(crate) fn demand(&self) -> Demand<'_> {
        Demand { labels: &self.labels, capabilities: &self.capabilities, known_labels: None }
    }

    pub(super) fn of(row: &Row) -> Result<Self> {
        Ok(Self {
            run: row.field("run_id")?,
            job: row.field("id")?,
            labels: row.json("labels")?,
            capabilities: row.json("capabilities")?,
            repo: row.field("repo")?,
            repo_id: row.field("repo_id")?,
        })
    }
}

impl Store {
    /// One job for each repository and set of labels, oldest first. Each costs one probe, however long its queue.
    pub(crate) async fn queue_heads(&self) -> Result<Vec<QueueHead>> {
        self.heads_in(None, 1).await
    }

    /// Up to `depth` of each queue. On SQLite also those that wait for their commit: a claim of one is committed with
    /// it or after it.
    pub(crate) async fn claimable_heads(&self, depth: usize) -> Result<Vec<QueueHead>> {
        self.heads_in(if self.is_shared() { None } else { Some(self.begin().await?) }, depth).await
    }

    async fn heads_in(&self, mut transaction: Option<Transaction>, depth: usize) -> Result<Vec<QueueHead>> {
        let (mut heads, mut queue) = (Vec::new(), String::new());
        loop {
            let next = sql!(
                "SELECT j.id, j.run_id, j.labels, j.capabilities, j.queue, COALESCE(r.repo, '') AS repo, r.repo_id
                 FROM jobs j LEFT JOIN runs r ON r.id = j.run_id
                 WHERE j.status = 'queued' AND j.queue > $1 ORDER BY j.queue, j.id LIMIT $2",
                queue,
                depth
            );
            let rows = match &mut transaction {
                Some(transaction) => next.fetch_all(transaction).await?,
                None => next.fetch_all(&self.pool).await?,
            };
            let queues = rows.iter().map(|row| row.field("queue")).collect::<Result<Vec<String>>>()?;
            // The limit may have cut the last queue short. Unless it is the only one, the next probe begins with it.
            let are_all = rows.len() < depth;
            let cut_short = queues.last().filter(|&last| !are_all && *last != queues[0]);
            for (row, its_queue) in rows.iter().zip(&queues).filter(|&(_, it)| Some(it) != cut_short) {
                queue.clone_from(its_queue);
                heads.push(QueueHead::of(row)?);
            }
            if are_all {
                break;
            }
        }
        heads.sort_by_key(|head| head.job);
        Ok(heads)
    }

    /// Makes an attempt, whose lease first lasts for `patience`. `None` where the job is no longer queued; either way
    /// it has left the queue.
    pub(crate) async fn claim(
        &self,
        head: &QueueHead,
        agent: AgentId,
        patience: Duration,
        now: Timestamp,
    ) -> Result<Option<Dispatch>> {
        let mut profiles = None;
        let (mut change, row, template) = loop {
            let Some(mut change) = self.change(head.run, now).await? else {
                self.fail_orphan(head.job, now).await?;
                return Ok(None);
            };
            let Some(row) = change.queued_job(head.job, agent).await? else { return Ok(None) };
            match (change.template(row.field("position")?).await, profiles.take()) {
                (Ok(template), None) if template.spec.prompts().next().is_some() => {
                    // They are read from a disk, for which no other writer is to wait.
                    drop(change);
                    profiles = Some(self.profiles.for_job(&template.spec).await);
                }
                (template, profiles) => break (change, row, template.map(|template| (template, profiles))),
            }
        };
        let mut job = JobState { id: head.job, status: Status::Queued };
        let attempt = AttemptRef { run_id: head.run, job_id: job.id, attempt_id: new_id() };
        let dispatch = match template {
            Ok((_, Some(Err(fault)))) => Ok(Err(fault)),
            Ok((template, profiles)) => {
                let profiles = profiles.and_then(std::result::Result::ok).unwrap_or_default();
                self.dispatch_of(&mut change, attempt, &row, template, profiles).await
            }
            Err(error) => Err(error),
        };
        let dispatch = match dispatch {
            Err(error @ Error::Damaged { .. }) => Err(error.to_string()),
            other => other?,
        };
        let dispatch = match dispatch {
            Ok(dispatch) => dispatch,
            // Left in the queue, it would block every job behind it.
            Err(fault) => {
                change.fail_job(&mut job, fault).await?;
                return change.commit().await.map(|()| None);
            }
        };

        let (attempt_id, number) = (attempt.attempt_id, row.field::<u32>("attempt")? + 1);
        change.move_job(&mut job, Status::Claimed, None).await?;
        sql!("UPDATE jobs SET attempt = $2 WHERE id = $1", job.id, number).execute(change.db()).await?;
        sql!(
            "INSERT INTO attempts (id, job_id, number, agent_id, agent_name, claimed_at)
             VALUES ($1, $2, $3, $4, (SELECT name FROM agents WHERE id = $4), $5)",
            attempt_id,
            job.id,
            number,
            agent,
            now
        )
        .execute(change.db())
        .await?;
        sql!(
            "INSERT INTO leases (attempt_id, agent_id, expires_at, key_hash, length_ms)
             VALUES ($1, $2, $3, $4, (SELECT lease_ms FROM agents WHERE id = $2))",
            attempt_id,
            agent,
            now + patience,
            dispatch.attempt_key.as_ref().map(|key| credentials::hash(key.expose()))
        )
        .execute(change.db())
        .await?;
        change.commit().await?;
        self.meters.queue_wait.observe(now.since(row.field::<Option<_>>("queued_at")?.unwrap_or(now)).as_secs_f64());
        Ok(Some(dispatch))
    }

    /// The inner error is the job's own fault. Secrets are put in only here, so they are stored nowhere else.
    async fn dispatch_of(
        &self,
        change: &mut Change<'_>,
        attempt: AttemptRef,
        row: &Row,
        mut template: JobTemplate,
        profiles: BTreeMap<String, Profile>,
    ) -> Result<std::result::Result<Dispatch, String>> {
        let (leg, withheld) = (row.json::<Leg>("leg")?, row.field::<Option<String>>("withheld")?);
        let (contexts, settings) = (change.job_contexts(row, &template, &leg).await?, change.repo_settings().await?);
        let mut scope = Scope::of(&contexts);
        let (mut names, source) =
            match (template.secret_names(&scope), change.source(row, settings.as_ref(), &contexts)?) {
                (Ok(names), Ok(source)) => (names, source),
                (Err(fault), _) | (_, Err(fault)) => return Ok(Err(fault)),
            };
        let wants_token = template.wants_token();
        names.extend(profiles.values().flat_map(|profile| profile.secrets.iter().cloned()));
        template.spec.profiles = profiles;
        let warning =
            withheld.as_ref().filter(|_| !names.is_empty()).map(|why| format!("This job gets no secrets: {why}"));
        names.extend(wants_token.then(|| JOB_TOKEN.to_owned()));
        if row.field("is_fork")? || withheld.is_some() {
            names.clear();
        }
        let (overlay, attempt_key) = (self.overlay_of(row)?, Some(credentials::generate_token()?));
        let source = source.map(|source| Source { overlay, ..source });
        let secrets = self.secrets(change.db(), &row.field::<String>("repo")?, &names).await?;
        let has_app = settings.is_some_and(|settings| settings.app_id.is_some());
        let has_job_token = wants_token && has_app && !secrets.contains_key(JOB_TOKEN);
        let mut for_container = secrets.clone();
        for_container.extend(has_job_token.then(|| (JOB_TOKEN.to_owned(), Secret::new(JOB_TOKEN_TO_COME))));
        scope.set_secrets(&for_container);
        let token = for_container.get(JOB_TOKEN).map_or("", Secret::expose);
        scope.set("github", scope.context("github").with([("token", token.into())]));

        let (run_number, git_ref, max_log_size_bytes) =
            (row.field("number")?, row.field("git_ref")?, row.field("max_log_size_bytes")?);
        let job = template.into_spec(&leg, row.field::<Option<bool>>("holds_group")? == Some(true), scope);
        // An error may quote a value that was made from a secret.
        let hide = |fault: String| {
            secrets
                .values()
                .filter(|it| !it.expose().is_empty())
                .fold(fault, |fault, it| fault.replace(it.expose(), "***"))
        };
        Ok(job.map_err(hide).and_then(|job| {
            let dispatch = Dispatch {
                attempt,
                run_number,
                labels: leg.labels,
                git_ref,
                max_log_size_bytes,
                source,
                job,
                contexts,
                secrets,
                attempt_key,
                lease_ms: None,
                has_job_token,
                warnings: warning.into_iter().collect(),
            };
            match serde_json::to_vec(&dispatch).unwrap_or_default() {
                json if json.len() >= MAX_DISPATCH_BYTES - CREDENTIAL_ROOM_BYTES => {
                    Err(format!("the job, its contexts and its secrets are larger than {MAX_DISPATCH_BYTES} bytes"))
                }
                json if json_depth(&json) > MAX_DISPATCH_DEPTH => {
                    Err(format!("the job and its contexts are nested more than {MAX_DISPATCH_DEPTH} levels deep"))
                }
                _ => Ok(dispatch),
            }
        }))
    }

    /// Foreign keys rule this out, but the `sqlite3` shell has them off.
    async fn fail_orphan(&self, job: JobId, now: Timestamp) -> Result<()> {
        sql!(
            "UPDATE jobs SET status = 'failed', exit_reason = 'setup_failed', error = 'its run was deleted',
             finished_at = $2
             WHERE id = $1 AND status = 'queued'",
            job,
            now
        )
        .execute(&self.pool)
        .await?;
        Ok(())
    }
}

impl Change<'_> {
    async fn queued_job(&mut self, job: JobId, agent: AgentId) -> Result<Option<Row>> {
        let queued = sql!(
            "SELECT j.attempt, j.position, j.leg, j.needs, j.queued_at, r.number, r.repo, r.git_ref, r.repo_id,
                    r.max_log_size_bytes, r.is_fork, r.overlay, r.withheld, r.head_sha, r.merged_into,
                    (SELECT capabilities FROM agents WHERE id = $2) AS offered,
                    (SELECT holds FROM group_members WHERE job_id = j.id) AS holds_group
             FROM jobs j JOIN runs r ON r.id = j.run_id WHERE j.id = $1 AND j.status = 'queued'",
            job,
            agent
        );
        queued.fetch_optional(self.db()).await
    }

    async fn job_contexts(&mut self, job: &Row, template: &JobTemplate, leg: &Leg) -> Result<Contexts> {
        let mut contexts = self.contexts().await?;
        contexts.insert("needs".to_owned(), self.needs_context(&job.json::<Vec<String>>("needs")?).await?);
        contexts.extend(leg.contexts());
        let offered = job.json::<Option<Vec<String>>>("offered")?.unwrap_or_default();
        if let Some(github) = contexts.get_mut("github").and_then(|github| github.as_object_mut()) {
            github.insert("job".to_owned(), template.key().into());
            // Such an agent makes `TOWLINE_RUN_ID` of it, which is to stay the UUID.
            if !offered.iter().any(|it| it == capability::ACTIONS)
                && !template.spec.mentions(&["github.run_id", "github_run_id"])
            {
                github.insert("run_id".to_owned(), self.run.to_string().into());
            }
        }
        Ok(contexts)
    }

    /// Still without its credential. The inner error is the job's own fault.
    fn source(
        &self,
        run: &Row,
        settings: Option<&Settings>,
        contexts: &Contexts,
    ) -> Result<std::result::Result<Option<Source>, String>> {
        if run.field::<Option<RepoId>>("repo_id")?.is_none() {
            return Ok(Ok(None));
        }
        let Some(settings) = settings else { return Ok(Err(format!("its repository {} was removed", self.repo))) };
        let fact = |key| contexts.get("github").and_then(|github| github[key].as_str()).unwrap_or_default().to_owned();
        Ok(Ok(Some(Source {
            repo: self.repo.clone(),
            url: settings.url.clone(),
            sha: fact("sha"),
            git_ref: fact("ref"),
            fork: run.field("is_fork")?,
            overlay: None,
            merge: Option::zip(run.field("merged_into")?, run.field("head_sha")?)
                .map(|(base, head)| Merge { base, head }),
            credential: None,
            credential_error: None,
        })))
    }
}
