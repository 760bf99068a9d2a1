//! Schedules, on the real clock. The rules of slots and clock changes are tested in the workflow crate.

use std::time::{Duration, SystemTime};

use towline_protocol::{Timestamp, api::Schedule};

use crate::kit::*;

fn on(schedule: &str) -> String {
    format!(
        "on: {{schedule: [{{{schedule}}}]}}\njobs: {{a: {{runs-on: linux, steps: [run: 'echo $(cat version) ${{{{ github.event.schedule }}}}']}}}}"
    )
}

async fn schedules(fleet: &Fleet, count: usize) -> Vec<Schedule> {
    eventually("the schedules are known", async || {
        Some(fleet.list::<Schedule>("schedules").await).filter(|all| all.len() == count)
    })
    .await
}

fn slot_of(delivery: &Delivery) -> i64 {
    delivery.payload.as_ref().unwrap()["scheduled_at"].as_str().unwrap().parse::<Timestamp>().unwrap().millis()
}

/// The slots of its deliveries that were not missed, oldest first.
async fn slots(fleet: &Fleet) -> Vec<i64> {
    let mut slots = Vec::new();
    for delivery in fleet.list::<Delivery>("deliveries?limit=500").await.iter().rev() {
        let delivery = fleet.settled(&delivery.id.to_string()).await;
        assert_eq!(delivery.runs.len(), 1, "{delivery:#?}");
        slots.push(slot_of(&delivery));
    }
    slots
}

#[tokio::test]
async fn each_slot_runs_once_across_restarts() {
    let mut fleet = Fleet::without_agent(&[]).await;
    let (_forge, _project) = Project::added(&fleet, &on("every: 1s, missed: all")).await;
    for count in [1, 3, 5] {
        until("slots have come", async || fleet.list::<Run>("runs?trigger=schedule").await.len() >= count).await;
        fleet.orchestrator.kill();
        tokio::time::sleep(Duration::from_millis(1_200)).await;
        fleet.restart_orchestrator().await;
    }
    let slots = slots(&fleet).await;
    assert!(slots.len() >= 5 && slots.windows(2).all(|pair| pair[1] - pair[0] == 1_000), "{slots:?}");
}

#[tokio::test]
async fn a_schedule_follows_the_default_branch_and_stops_when_it_is_disabled_or_removed() {
    let (fleet, _agent) = Fleet::start().await;
    let (_forge, project) = Project::added(&fleet, &on("every: 1s")).await;
    let newest_says = async |text: &str| {
        let says = async || match fleet.list::<Run>("runs?status=success&limit=1").await.first() {
            Some(run) => fleet.log(run).await == text,
            None => false,
        };
        until(&format!("a run says {text}"), says).await;
    };
    newest_says("0 1s\n").await;
    // No webhook tells of this.
    project.push("echo 1 >version");
    newest_says("1 1s\n").await;

    fleet.say("repo disable app ci.yml").await;
    schedules(&fleet, 0).await;
    assert_contains(&fleet.deliver("push", &project.push("echo 2 >version")).await.outcome[1], "it is disabled");
    fleet.say("repo enable app ci.yml").await;
    newest_says("2 1s\n").await;

    project.workflow("ci.yml", "on: {schedule: [every: 1s]}\njobs: 1");
    project.push("true");
    let failed = eventually("its fault shows", async || fleet.list::<Run>("runs?status=failed").await.pop()).await;
    assert_contains(error_of(&failed), "ci.yml:2:");
    project.push("git rm -q .towline/workflows/ci.yml");
    schedules(&fleet, 0).await;

    // On another branch it counts for nothing, and a push to the default one is heard at once.
    project.sh("git checkout -qb topic");
    project.workflow("night.yml", on("cron: '30 2 * * *', timezone: Asia/Kolkata"));
    fleet.deliver("push", &project.push("true")).await;
    schedules(&fleet, 0).await;
    project.sh("git checkout -q trunk; git merge -q topic");
    fleet.deliver("push", &project.push("true")).await;
    assert!(schedules(&fleet, 1).await[0].next_at.unwrap().to_string().ends_with("T21:00:00.000Z"));
    assert_contains(&fleet.say("schedules").await, "30 2 * * * Asia/Kolkata  2");
}

#[tokio::test]
async fn slots_that_pass_without_an_orchestrator_follow_their_policy_and_are_recorded() {
    let mut fleet = Fleet::without_agent(&[]).await;
    let forge = Forge::start().await;
    let project = Project::at(&forge, "acme/app");
    // Each day, twelve hours from now.
    let now = Timestamp::from(SystemTime::now());
    let hour = (now.millis() / 3_600_000 + 12) % 24;
    for policy in ["skip", "latest", "all"] {
        project.workflow(
            &format!("{policy}.yml"),
            on(&format!("cron: '0 {hour} * * *', missed: {policy}, missed-within: 2d")),
        );
    }
    project.push("true");
    fleet.add_repo(json!({"url": project.url})).await;
    let next = schedules(&fleet, 3).await[0].next_at;

    // As though it had been down for three days.
    fleet.orchestrator.kill();
    sqlx::query("UPDATE schedules SET next_at = next_at - 3 * 86400000")
        .execute(&mut fleet.database().await)
        .await
        .unwrap();
    fleet.restart_orchestrator().await;
    until("all have moved on", async || schedules(&fleet, 3).await.iter().all(|schedule| schedule.next_at == next))
        .await;
    let mut outcomes = Vec::new();
    for delivery in fleet.list::<Delivery>("deliveries").await {
        outcomes.extend(fleet.settled(&delivery.id.to_string()).await.outcome);
    }
    let count = |start: &str| outcomes.iter().filter(|line| line.starts_with(start)).count();
    assert_eq!(
        ["skip.yml: run", "latest.yml: run", "all.yml: run", "missed: the slots of"].map(count),
        [0, 1, 2, 3],
        "{outcomes:#?}"
    );
}

#[tokio::test]
async fn an_orchestrator_that_wakes_up_runs_no_burst_of_slots() {
    let fleet = Fleet::without_agent(&[]).await;
    let (_forge, _project) = Project::added(&fleet, &on("every: 1s")).await;
    schedules(&fleet, 1).await;
    let now = || Timestamp::from(SystemTime::now()).millis();
    fleet.orchestrator.signal(Signal::SIGSTOP);
    let stopped = now();
    // Not a wait for something to happen: slots must pass.
    tokio::time::sleep(Duration::from_secs(5)).await;
    let sleep = stopped + 1_000..now();
    fleet.orchestrator.signal(Signal::SIGCONT);

    let (slots, outcomes) = eventually("a later slot has run", async || {
        let (mut slots, mut outcomes) = (Vec::new(), Vec::new());
        for delivery in fleet.list::<Delivery>("deliveries?limit=500").await {
            let delivery = fleet.settled(&delivery.id.to_string()).await;
            slots.extend(delivery.runs.iter().map(|_| slot_of(&delivery)));
            outcomes.extend(delivery.outcome);
        }
        slots.iter().any(|&slot| slot > sleep.end).then_some((slots, outcomes))
    })
    .await;
    assert!(slots.iter().filter(|slot| sleep.contains(slot)).count() <= 1, "{sleep:?}: {slots:?}");
    assert_contains(&outcomes.join("\n"), "missed: the slots of");
}

#[tokio::test]
async fn the_zone_of_the_host_moves_no_slot() {
    let fleet = Fleet::with_variable("TZ", "Pacific/Auckland").await;
    let entries = "cron: '30 2 * * *'}, {cron: '30 2 * * *', timezone: Asia/Kolkata";
    let (_forge, _project) = Project::added(&fleet, &on(entries)).await;
    let mut times: Vec<_> =
        schedules(&fleet, 2).await.iter().map(|it| it.next_at.unwrap().to_string()[11..16].to_owned()).collect();
    times.sort();
    assert_eq!(times, ["02:30", "21:00"]);
}
