//! All jobs of a run at once: which may go on, which are skipped, and which a failure or a cancel stops.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde_json::Value as Json;
use towline_protocol::{ExitReason, Status, journal::JobReport, typescript::INIT_JOB};
use towline_workflow::{Expansion, JobTemplate, Leg, MAX_JOBS, Needed, Room, Scope, Standing, needs_context};

use super::{
    Error, Result,
    change::{Change, JobState},
    column::{Fields, sql},
};

/// One row of `jobs`.
struct Card {
    job: JobState,
    position: usize,
    key: String,
    needs: Vec<String>,
    /// Read only for a job that waits or has failed: no other's is needed.
    leg: Option<Leg>,
    is_in_group: bool,
}

/// The run's jobs in the order of the file.
struct Board {
    cards: Vec<Card>,
    /// The run's own contexts, once they have been needed.
    scope: Option<Scope>,
}

impl Card {
    fn result(&self) -> Status {
        counted(self.job.status, self.leg.as_ref())
    }

    /// Its `if` and its matrix have not been evaluated yet.
    fn is_undecided(&self) -> bool {
        self.job.status == Status::Pending && self.leg.is_none()
    }

    fn waits_for_turn(&self) -> bool {
        self.job.status == Status::Pending && self.leg.is_some() && !self.is_in_group
    }
}

impl Board {
    /// For each job that has ended with all its legs, how.
    fn results(&self) -> HashMap<&str, Status> {
        let mut jobs = HashMap::<&str, Needed>::new();
        self.cards.iter().for_each(|card| jobs.entry(&card.key).or_default().add(card.result(), BTreeMap::new()));
        jobs.into_iter().filter_map(|(key, job)| Some((key, job.result()?))).collect()
    }

    /// The jobs that `card` needs, directly or not, that did not succeed. As on GitHub, a skip or a failure
    /// reaches past a job that ran in spite of it.
    fn setbacks(&self, card: &Card) -> Vec<(String, Status)> {
        if card.needs.is_empty() {
            return Vec::new();
        }
        let (results, mut seen, mut setbacks) = (self.results(), HashSet::new(), Vec::new());
        let needs: HashMap<_, _> = self.cards.iter().map(|card| (&card.key, &card.needs)).collect();
        let mut unvisited: Vec<_> = card.needs.iter().rev().collect();
        while let Some(key) = unvisited.pop() {
            if seen.insert(key) {
                setbacks.extend(
                    results
                        .get(key.as_str())
                        .filter(|&&result| result != Status::Success)
                        .map(|&result| (key.clone(), result)),
                );
                unvisited.extend(needs.get(key).copied().into_iter().flatten());
            }
        }
        setbacks
    }
}

impl Change<'_> {
    /// Returns how the run has ended, if it has.
    pub(super) async fn advance_jobs(&mut self) -> Result<Option<Status>> {
        let mut board = self.board().await?;
        // A run that waits for an approval or its concurrency group starts nothing.
        let mut has_moved = self.run_status != Status::Pending && !self.rejoin_late_group(&mut board).await?;
        while has_moved {
            self.fail_fast(&mut board).await?;
            has_moved = self.expand_ready(&mut board).await? || self.give_turns(&mut board).await?;
        }
        let results: Vec<_> = board.cards.iter().map(Card::result).collect();
        let worst = [Status::Failed, Status::Expired, Status::Cancelled].into_iter().find(|bad| results.contains(bad));
        Ok(results.iter().all(|result| result.is_final()).then(|| worst.unwrap_or(Status::Success)))
    }

    /// As on GitHub, a job whose `if` still holds goes on, unless the cancel is forced.
    pub(super) async fn cancel_run(&mut self, why: Option<&str>) -> Result<()> {
        let spares_none = self.cancel_forced || self.run_status == Status::Pending;
        self.move_run(Status::Cancelling);
        let mut board = self.board().await?;
        let mut verdicts = HashMap::new();
        for index in 0..board.cards.len() {
            let Card { mut job, position, .. } = board.cards[index];
            if job.status.is_final() {
                continue;
            }
            let goes_on = match verdicts.get(&position) {
                Some(&known) => known,
                None => !spares_none && self.outlasts_cancel(&mut board, index).await?,
            };
            verdicts.insert(position, goes_on);
            if !goes_on {
                self.cancel_job(&mut job, why).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn needs_context(&mut self, needs: &[String]) -> Result<Json> {
        let mut jobs = Vec::new();
        for key in needs {
            let legs = sql!(
                "SELECT status, outputs, CASE WHEN status = 'failed' THEN leg END AS leg FROM jobs
                 WHERE run_id = $1 AND job_key = $2 ORDER BY finished_at, leg_index",
                self.run,
                key
            );
            let mut job = Needed::default();
            for row in legs.fetch_all(self.db()).await? {
                let status = counted(row.field("status")?, row.json::<Option<Leg>>("leg")?.as_ref());
                job.add(status, row.json::<Option<_>>("outputs")?.unwrap_or_default());
            }
            jobs.push((key.as_str(), job));
        }
        Ok(needs_context(jobs.iter().map(|(key, job)| (*key, job))))
    }

    async fn board(&mut self) -> Result<Board> {
        let rows = sql!(
            "SELECT j.id, j.status, j.position, j.job_key, j.needs, g.id AS membership,
                    CASE WHEN j.status IN ('pending', 'failed') THEN j.leg END AS leg
             FROM jobs j LEFT JOIN group_members g ON g.job_id = j.id
             WHERE j.run_id = $1 ORDER BY j.position, j.leg_index",
            self.run
        );
        let mut cards = Vec::new();
        for row in rows.fetch_all(self.db()).await? {
            cards.push(Card {
                job: JobState { id: row.field("id")?, status: row.field("status")? },
                position: row.field("position")?,
                key: row.field("job_key")?,
                needs: row.json("needs")?,
                leg: row.json("leg")?,
                is_in_group: row.field::<Option<u64>>("membership")?.is_some(),
            });
        }
        Ok(Board { cards, scope: None })
    }

    /// What the `if` and the matrix of the job at `index` see.
    async fn scope_of(&mut self, board: &mut Board, index: usize) -> Result<Scope> {
        let mut scope = match &board.scope {
            Some(scope) => scope.clone(),
            None => {
                let mut scope = Scope::of(&self.contexts().await?);
                // One limit for all jobs and legs, since the store's lock is held meanwhile.
                scope.share_room_with(&Room::default());
                board.scope.insert(scope).clone()
            }
        };
        let (card, cancelled) = (&board.cards[index], self.run_status == Status::Cancelling);
        scope.set("needs", (&self.needs_context(&card.needs).await?).into());
        let setbacks = board.setbacks(card);
        let failure = setbacks.iter().any(|(_, result)| matches!(result, Status::Failed | Status::Expired));
        scope.standing = Standing { success: setbacks.is_empty() && !cancelled, failure, cancelled };
        Ok(scope)
    }

    async fn outlasts_cancel(&mut self, board: &mut Board, index: usize) -> Result<bool> {
        let card = &board.cards[index];
        let is_undecided = card.is_undecided();
        let template = match self.template(card.position).await {
            Err(Error::Damaged { .. }) => return Ok(false),
            other => other?,
        };
        Ok(template.may_outlast_cancel()
            && (is_undecided || template.is_due(&self.scope_of(board, index).await?) == Ok(true)))
    }

    /// A re-run's kept legs are not expanded, which is where a run otherwise joins its late group. Tells whether it
    /// now waits.
    async fn rejoin_late_group(&mut self, board: &mut Board) -> Result<bool> {
        let is_named = board.cards.iter().any(|card| card.key == INIT_JOB && card.result() == Status::Success);
        let reader = board.cards.iter().position(|card| card.needs.iter().any(|need| need == INIT_JOB));
        let Some(index) = reader.filter(|_| is_named && board.cards.iter().any(Card::waits_for_turn)) else {
            return Ok(false);
        };
        let scope = self.scope_of(board, index).await?;
        Ok(self.join_late_group(&scope).await? == Ok(true))
    }

    /// Decides on the jobs whose needs have ended, and tells whether there were any.
    async fn expand_ready(&mut self, board: &mut Board) -> Result<bool> {
        let results = if board.cards.iter().any(Card::is_undecided) { board.results() } else { return Ok(false) };
        let is_ready =
            |card: &&Card| card.is_undecided() && card.needs.iter().all(|need| results.contains_key(need.as_str()));
        let ready: Vec<_> = board.cards.iter().filter(is_ready).map(|card| card.position).collect();
        let mut has_moved = false;
        for position in ready {
            let index = board.cards.partition_point(|card| card.position < position);
            if !self.expand(board, index).await? {
                break;
            }
            has_moved = true;
        }
        Ok(has_moved)
    }

    /// Tells whether it has been decided on. Otherwise the run now waits for its group.
    async fn expand(&mut self, board: &mut Board, index: usize) -> Result<bool> {
        let template = match self.template(board.cards[index].position).await {
            Err(error @ Error::Damaged { .. }) => {
                return self.fail_job(&mut board.cards[index].job, error.to_string()).await.map(|()| true);
            }
            other => other?,
        };
        let scope = self.scope_of(board, index).await?;
        // All of the workflow's own jobs need it, so none of them has begun.
        let waits = if template.needs.iter().any(|need| need == INIT_JOB) {
            self.join_late_group(&scope).await?
        } else {
            Ok(false)
        };
        if waits == Ok(true) {
            return Ok(false);
        }
        let outcome = match waits.and_then(|_| template.expand(&scope)) {
            Ok(Expansion::Legs(legs)) if board.cards.len() + legs.len() <= MAX_JOBS + 1 => {
                return self.add_legs(board, index, &template, legs).await.map(|()| true);
            }
            Ok(Expansion::Legs(_)) => {
                JobReport::failed(ExitReason::SetupFailed, format!("a run has at most {MAX_JOBS} jobs"))
            }
            Ok(Expansion::Skipped) if self.run_status == Status::Cancelling => JobReport::CANCELLED,
            Ok(Expansion::Skipped) => JobReport::skipped(match board.setbacks(&board.cards[index]).first() {
                Some((need, result)) if !template.may_outlast_cancel() => {
                    format!("it needs `{need}`, which ended as {result}")
                }
                _ => "its `if` is false".to_owned(),
            }),
            Err(fault) => JobReport::failed(ExitReason::SetupFailed, fault),
        };
        self.finish_job(&mut board.cards[index].job, &outcome).await.map(|()| true)
    }

    async fn add_legs(
        &mut self,
        board: &mut Board,
        index: usize,
        template: &JobTemplate,
        legs: Vec<Leg>,
    ) -> Result<()> {
        let Card { job: first, position, key, needs, .. } = board.cards.remove(index);
        let settings = self.repo_settings().await?.unwrap_or_default();
        let capabilities = self.capabilities(template, &settings);
        for (leg_index, leg) in legs.into_iter().enumerate() {
            let id = if leg_index == 0 { first.id } else { self.insert_job(position, leg_index, template).await? };
            self.set_leg(id, &leg, &capabilities).await?;
            let mut job = JobState { id, ..first };
            if let Some(why) = template.leaves_out(&leg).or_else(|| settings.skips(&leg.labels)) {
                self.finish_job(&mut job, &JobReport::skipped(why)).await?;
            }
            let card =
                Card { job, position, key: key.clone(), needs: needs.clone(), leg: Some(leg), is_in_group: false };
            board.cards.insert(index + leg_index, card);
        }
        Ok(())
    }

    async fn fail_fast(&mut self, board: &mut Board) -> Result<()> {
        for legs in board.cards.chunk_by_mut(|one, other| one.position == other.position) {
            let failed = legs.iter().filter(|card| card.result() == Status::Failed).find_map(|card| card.leg.as_ref());
            let Some(why) = failed
                .filter(|leg| leg.fail_fast)
                .map(|leg| format!("`{}` failed, and the matrix has `fail-fast`", leg.name))
            else {
                continue;
            };
            for card in
                legs.iter_mut().filter(|card| !card.job.status.is_final() && card.job.status != Status::Cancelling)
            {
                self.cancel_job(&mut card.job, Some(&why)).await?;
            }
        }
        Ok(())
    }

    /// Lets legs go on as far as `max-parallel` allows. Tells whether one has failed instead.
    async fn give_turns(&mut self, board: &mut Board) -> Result<bool> {
        for legs in board.cards.chunk_by_mut(|one, other| one.position == other.position) {
            let under_way = legs.iter().filter(|card| !card.job.status.is_final() && !card.waits_for_turn()).count();
            for (ahead, card) in (under_way..).zip(legs.iter_mut().filter(|card| card.waits_for_turn())) {
                let Some(leg) = card.leg.as_ref().filter(|leg| ahead < leg.max_parallel) else { break };
                match &leg.concurrency {
                    None => self.move_job(&mut card.job, Status::Queued, None).await?,
                    Some(concurrency) => match self.join_group(Some(card.job.id), concurrency).await? {
                        Ok(()) => card.is_in_group = true,
                        Err(fault) => return self.fail_job(&mut card.job, fault).await.map(|()| true),
                    },
                }
            }
        }
        Ok(false)
    }
}

/// A leg's status as the run and other jobs count it.
fn counted(status: Status, leg: Option<&Leg>) -> Status {
    let is_tolerated = status == Status::Failed && leg.is_some_and(|leg| leg.continue_on_error);
    if is_tolerated { Status::Success } else { status }
}
