//! Repositories, and what comes in and goes out for them.

use serde_json::json;
use towline_protocol::{
    DeliverySource, DeliveryStatus, EventKind,
    api::{NewSubscription, RepoFields},
    journal::Emission,
};
use towline_workflow::Launch;

use super::*;
use crate::{
    repo::{self, Repo},
    trigger::Occurrence,
};

impl Bench {
    async fn repo(&self) -> Repo {
        let (mut settings, mut secrets) = Default::default();
        let fields =
            RepoFields { url: Some("/srv/app".to_owned()), token: Some(Secret::new("t")), ..Default::default() };
        repo::apply(fields, &mut settings, &mut secrets).unwrap();
        let id = self.store.add_repo("app", &settings, &secrets, at(0)).await.unwrap().unwrap();
        assert_eq!(self.store.add_repo("app", &settings, &secrets, at(0)).await.unwrap(), None);
        self.store.repo(id).await.unwrap().unwrap()
    }

    async fn submit_commit(&self, repo: &Repo, sha: &str, is_fork: bool) -> RunId {
        let origin =
            Origin { repo_id: Some(repo.id), is_fork, status_context: Some("ci".to_owned()), ..Origin::default() };
        let launch =
            Launch { git_ref: Some("refs/pull/1/merge".to_owned()), sha: Some(sha.to_owned()), ..Launch::default() };
        let workflow = towline_workflow::check(ONE_JOB).workflow.unwrap();
        let submission = Submission::new(workflow, launch, repo.name.clone(), origin).unwrap();
        let Submitted::Run(run, _) = self.store.submit(&submission, at(0)).await.unwrap() else { panic!() };
        run
    }

    async fn deliveries(&self) -> Vec<DeliveryStatus> {
        let all = self.store.deliveries(Some("app"), None, u64::MAX, 100).await.unwrap();
        all.iter().rev().map(|(_, delivery)| delivery.status).collect()
    }
}

on_both_databases! {
    async fn deliveries_that_come_at_once_with_one_id_are_one(bench) {
        let repo = bench.repo().await;
        let occurrence = Occurrence::dispatch(Emission { event: "a\0".to_owned(), payload: json!("\0") }, None);
        let arrival = || Arrival { repo: "app", source: DeliverySource::Gitea, external_id: Some("1"), replay_of: None, occurrence: &occurrence };
        let mut ids: Vec<_> = join_all((0..8).map(|_| bench.store.receive(arrival(), &[], at(0)))).await.into_iter().map(|id| id.unwrap().unwrap()).collect();
        ids.dedup();
        assert_eq!(ids.len(), 1);

        bench.store.postpone_delivery(ids[0], Hitch::Host, "down", at(60)).await.unwrap();
        assert_eq!(bench.store.deliveries_due().await.unwrap(), [("app".to_owned(), at(60))]);
        let repo = bench.store.repo(repo.id).await.unwrap().unwrap();
        bench.store.change_repo(&repo, &repo.settings, repo.secrets().unwrap(), at(5)).await.unwrap();
        assert_eq!(bench.store.next_delivery("app", at(5)).await.unwrap().unwrap().tries, 1);
        assert!(!bench.store.prune_deliveries(at(100)).await.unwrap(), "it is pending");
        bench.store.finish_delivery(ids[0], DeliveryStatus::Ignored, &[], None).await.unwrap();
        assert!(bench.store.prune_deliveries(at(100)).await.unwrap());
    }

    async fn a_slot_fires_once_and_those_that_wait_for_a_host_do_not_pile_up(bench) {
        use DeliveryStatus::{Ignored, Pending};
        let repo = bench.repo().await;
        let workflow = towline_workflow::check(&format!("on: {{schedule: [every: 10s]}}\n{ONE_JOB}")).workflow.unwrap();
        let found = [("ci.yml".to_owned(), workflow.schedules().remove(0))];
        for now in [at(1), at(15)] {
            bench.store.set_schedules(repo.id, &found, &[], now).await.unwrap();
        }
        let [(id, due_at)] = &bench.store.schedules_due().await.unwrap()[..] else { panic!() };
        assert_eq!(*due_at, at(10), "a survey moves no slot");
        join_all((0..4).map(|_| bench.store.fire(id, at(15)))).await.into_iter().for_each(Result::unwrap);
        assert_eq!(bench.deliveries().await, [Pending]);

        bench.store.fire(id, at(20)).await.unwrap();
        assert_eq!(bench.deliveries().await, [Ignored, Pending]);
        assert_eq!(bench.store.schedules(None).await.unwrap()[0].next_at, Some(at(30)));
        bench.store.set_disabled(repo.id, "ci.yml", true).await.unwrap();
        assert_eq!(bench.store.disabled_workflows(repo.id).await.unwrap(), ["ci.yml"]);
    }

    async fn a_status_waits_only_for_those_of_its_own_check_and_for_a_pause(bench) {
        let repo = bench.repo().await;
        bench.submit_commit(&repo, "a", false).await;
        bench.finish_next(JobReport::SUCCESS).await;
        bench.submit_commit(&repo, "b", false).await;
        let mut sent = Vec::new();
        for (now, again_at) in [(0, Some(at(10))), (0, None), (10, None), (10, None)] {
            let status = bench.store.next_status(repo.id, at(now)).await.unwrap().unwrap();
            bench.store.settle_status(repo.id, status.id, None, again_at, again_at.map(|_| at(30))).await.unwrap();
            assert!(again_at.is_none() || bench.store.statuses_due().await.unwrap() == [(repo.id, at(30))]);
            sent.push(format!("{} {}", status.sha, status.status));
        }
        assert_eq!(sent, ["a queued", "b queued", "a queued", "a success"]);
    }

    async fn an_approval_starts_its_commit_and_the_others_end_in_time(bench) {
        let repo = bench.repo().await;
        let mut runs = Vec::new();
        for sha in ["a", "a", "b", "c"] {
            runs.push(bench.submit_commit(&repo, sha, true).await);
        }
        assert!(bench.store.queue_heads().await.unwrap().is_empty());
        bench.store.approve(runs[1], "me", at(1)).await.unwrap();
        let subject = crate::trigger::Subject::PullRequest { number: 1, sha: "c".to_owned(), base: String::new(), is_fork: true };
        let occurrence = Occurrence { event: String::new(), actions: Vec::new(), subject, payload: Default::default() };
        let arrival = Arrival { repo: "app", source: DeliverySource::Gitea, external_id: None, replay_of: None, occurrence: &occurrence };
        let newer = bench.store.receive(arrival, &[], at(2)).await.unwrap().unwrap();
        bench.store.withdraw(repo.id, newer, "c", "newer", at(2)).await.unwrap();
        bench.store.give_up_approvals(at(0), at(3)).await.unwrap();
        let statuses = async || join_all(runs.iter().map(async |&run| bench.statuses(run).await.0)).await;
        assert_eq!(statuses().await, [Status::Queued, Status::Queued, Status::Cancelled, Status::Pending]);
        bench.store.give_up_approvals(at(1), at(3)).await.unwrap();
        assert_eq!(statuses().await[3], Status::Cancelled);
    }

    async fn an_event_that_is_sent_twice_is_one_delivery_with_one_response(bench) {
        let repo = bench.repo().await;
        bench.submit_commit(&repo, "a", false).await;
        let attempt = bench.claim(at(0)).await;
        let reports = [RUNNING, Report::Emit(Emission { event: "built".to_owned(), payload: json!({}) })];
        let (first, second) = (bench.report(attempt, 1, &reports).await, bench.report(attempt, 1, &reports).await);
        assert!(first.emitted[0].delivery_id.is_some() && first == second);
        bench.reap(1_000).await;
        bench.report(attempt, 3, &reports[1..]).await;
        assert_eq!(bench.deliveries().await.len(), 1, "a superseded attempt starts nothing");
    }

    async fn a_removed_repository_stays_until_its_last_status_has_gone_out(bench) {
        let repo = bench.repo().await;
        let run = bench.submit_commit(&repo, "a", false).await;
        bench.store.remove_repo(&repo, at(0)).await.unwrap();
        let again = bench.repo().await;
        bench.store.cancel(run, None, false, at(1)).await.unwrap();
        while let Some(status) = bench.store.next_status(repo.id, at(1)).await.unwrap() {
            assert_eq!(bench.store.purge_repos().await.unwrap(), [again.id]);
            assert!(bench.store.repo(repo.id).await.unwrap().is_some());
            bench.store.settle_status(repo.id, status.id, None, None, None).await.unwrap();
        }
        bench.store.purge_repos().await.unwrap();
        assert!(bench.store.repo(repo.id).await.unwrap().is_none());
    }

    async fn a_subscriber_begins_at_the_end_and_a_forked_job_says_so(bench) {
        let new = NewSubscription { url: "http://x".to_owned(), secret: None, events: Vec::new(), repo: None };
        let id = bench.store.subscribe(&new, &Secret::new("s"), at(0)).await.unwrap().unwrap();
        assert!(bench.store.subscribers_behind().await.unwrap().is_empty());
        let origin = Origin { trigger: towline_protocol::Trigger::Fork, ..Origin::default() };
        bench.store.submit(&Submission { origin, ..submission(ONE_JOB) }, at(0)).await.unwrap();
        let cursor = bench.store.subscriber(id).await.unwrap().unwrap().subscription.cursor;
        let events = bench.store.events_after(cursor, 10).await.unwrap();
        let kinds: Vec<_> = events.iter().map(|stored| stored.event.kind).collect();
        assert_eq!(kinds, [EventKind::RunCreated, EventKind::JobCreated, EventKind::JobForked]);
        bench.store.settle_webhook(id, events[1].event.id, Some("down"), Some(at(9))).await.unwrap();
        assert_eq!(bench.store.subscribers_behind().await.unwrap(), [(id, at(9))]);
        assert_eq!(bench.store.subscriptions().await.unwrap()[0].cursor, events[0].event.id);
    }
}
