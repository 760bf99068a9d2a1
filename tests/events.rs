//! Events that steps and outsiders send, the event stream, and outgoing webhooks.

use reqwest::{RequestBuilder, Response};

use crate::kit::*;

const LISTEN: &str = "
on: {repository_dispatch: {types: [built]}}
jobs: {a: {runs-on: linux, steps: [{run: 'echo $P $(cat version)', env: {P: '${{ toJSON(github.event.client_payload) }}'}}]}}
";

/// Reads server-sent events.
struct Events {
    response: Response,
    buffer: Vec<u8>,
    last_id: String,
}

impl Events {
    async fn open(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap().error_for_status().unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self { response, buffer: Vec::new(), last_id: String::new() }
    }

    /// `None` at the stream's end.
    async fn next(&mut self) -> Option<Value> {
        loop {
            let Some(end) = self.buffer.windows(2).position(|bytes| bytes == b"\n\n") else {
                self.buffer.extend(self.response.chunk().await.ok()??);
                continue;
            };
            let block = String::from_utf8(self.buffer.drain(..end + 2).collect()).unwrap();
            let field = |name: &str| block.lines().find_map(|line| line.strip_prefix(name));
            if let Some(id) = field("id: ") {
                id.clone_into(&mut self.last_id);
            }
            if let Some(data) = field("data: ") {
                let event: Value = serde_json::from_str(data).unwrap();
                assert_eq!((event["type"].as_str(), event["id"].to_string()), (field("event: "), self.last_id.clone()));
                return Some(event);
            }
        }
    }

    async fn until(&mut self, kind: &str) -> Vec<Value> {
        let mut events = Vec::<Value>::new();
        while events.last().is_none_or(|last| last["type"] != kind) {
            events.push(self.next().await.unwrap());
        }
        events
    }
}

fn kinds(events: &[Value]) -> String {
    let mut kinds: Vec<_> = events.iter().map(|event| event["type"].as_str().unwrap()).collect();
    kinds.dedup();
    kinds.join(" ")
}

#[tokio::test]
async fn a_step_emits_once_and_gets_its_delivery_although_the_response_is_lost() {
    let fleet = Fleet::without_agent(&[]).await;
    let relay = Relay::to(fleet.address).await;
    let _agent = Fleet::connected(fleet.agent_command("first").env("TOWLINE_URL", &relay.url)).await;
    let (_forge, _project) = Project::added(&fleet, LISTEN).await;
    fleet.say("secret set KEY very-secret").await;
    relay.set(Mode::CutAt("event.emit.response"));
    let emit =
        "{id: e, emit: {event: built, payload: {number: 7, ref: '${{ github.ref }}', key: '${{ secrets.KEY }}'}}}";
    let steps = format!("[{emit}, run: 'printf %s ${{{{ steps.e.outputs.delivery-id }}}}']");
    let mend = async {
        relay.wait_until_cut().await;
        relay.set(Mode::Forward);
    };
    let (id, ()) = tokio::join!(fleet.passes(&steps), mend);
    let (run, log) = fleet.outcome(&fleet.settled(&id).await).await;
    assert_eq!(
        (run.trigger.as_str(), log.as_str()),
        ("event", "{ \"number\": 7, \"ref\": \"refs/heads/trunk\", \"key\": \"***\" } 0\n")
    );
    assert_eq!(fleet.list::<Delivery>("deliveries").await.len(), 1);

    let id = fleet.passes(&steps.replace("built", "other")).await;
    assert_eq!(fleet.settled(&id).await.outcome[0], "no workflow matches the event other");
    let (run, log) = fleet.run_yaml("jobs: {a: {runs-on: linux, steps: [emit: {event: built}]}}").await;
    assert_eq!(run.jobs[0].steps[0].name, "Emit built");
    assert_contains(
        &fleet.settled(log.trim().rsplit(' ').next().unwrap()).await.outcome[0],
        "its run has no repository",
    );
}

#[tokio::test]
async fn a_chain_of_events_ends() {
    let (fleet, _agent) = Fleet::start().await;
    let (_forge, _project) =
        Project::added(&fleet, "on: repository_dispatch\njobs: {a: {runs-on: linux, steps: [emit: {event: again}]}}")
            .await;
    fleet.say("submit --repo app").await;
    let last = eventually("a run fails", async || fleet.list::<Run>("runs?status=failed").await.pop()).await;
    assert_eq!((last.number, error_of(&last)), (6, "step `Emit again` failed: a chain of events is at most 5 long"));

    let many = format!("jobs: {{a: {{runs-on: linux, steps: [{}]}}}}", "emit: {event: x}, ".repeat(201));
    fleet.say("repo disable app ci.yml").await;
    assert_contains(error_of(&fleet.finish(&fleet.submit_at("trunk", &many).await).await), "emits at most 200 events");
}

#[tokio::test]
async fn a_signed_generic_event_starts_its_subscribers_each_time() {
    let (fleet, _agent) = Fleet::start().await;
    let (_forge, _project) = Project::added(&fleet, LISTEN).await;
    let named = || fleet.webhook("generic", "", r#"{"event_type": "built", "client_payload": [1]}"#);
    for webhook in [named(), named(), fleet.webhook("generic", "", r#"{"event": "built", "payload": [1]}"#)] {
        assert_eq!(fleet.outcome(&fleet.settled(&Fleet::accepted(webhook).await).await).await.1, "[ 1 ] 0\n");
    }
    let bare = || {
        fleet.webhook("generic", "", r#"{"a": 1}"#).header("X-Towline-Event", "built").header("X-Towline-Delivery", "1")
    };
    let id = Fleet::accepted(bare()).await;
    assert_eq!(Fleet::accepted(bare()).await, id);
    assert_eq!(fleet.outcome(&fleet.settled(&id).await).await.1, "{ \"a\": 1 } 0\n");
}

async fn follow_through_a_restart(mut fleet: Fleet) {
    let mut stream = Events::open(fleet.get("events")).await;
    let mut agent = fleet.agent("first", &[]).await;
    let run = fleet.submit(&steps(&["seq 30000; until [ -e $OUT/go ]; do sleep 0.05; done; seq 30001 60000"])).await;
    let mut events = stream.until("job.output").await;
    assert_eq!(kinds(&events), "agent.online run.created job.created job.started job.output");
    assert_eq!(
        (&events[3]["agent"], &events[3]["jobId"], &events[3]["name"]),
        (&json!("first"), &json!(run.jobs[0].id), &json!("test"))
    );

    fleet.restart_orchestrator().await;
    until("the agent is back", async || fleet.now(&run).await.jobs[0].status == Status::Running).await;
    fleet.open_gate("go");
    fleet.finish(&run).await;
    let mut stream = Events::open(fleet.get("events").header("Last-Event-ID", &stream.last_id)).await;
    events.extend(stream.until("run.finished").await);
    assert!(events.windows(2).all(|pair| pair[0]["id"].as_u64() < pair[1]["id"].as_u64()));
    let chunks = events.iter().filter_map(|event| event["output"].as_array()).flatten();
    assert_same_log(&chunks.map(|chunk| chunk["text"].as_str().unwrap()).collect::<String>(), &numbered_output(60_000));
    events.retain(|event| event["type"] != "job.output");
    assert_eq!(kinds(&events[4..]), "agent.offline agent.online job.completed run.finished");

    fleet.run(&steps(&["exit 3"])).await;
    fleet.cancel(&fleet.submit(&job_with(json!({"runs-on": "nobody"}), &["true"])).await, false).await;
    agent.kill();
    stream.until("agent.offline").await;
    let mut endings = Events::open(fleet.get("events?after=0&types=job.failed,job.cancelled")).await;
    let endings = endings.until("job.cancelled").await;
    assert_eq!(
        (kinds(&endings).as_str(), &endings[0]["error"]),
        ("job.failed job.cancelled", &json!("step `Run exit 3` exited with code 3"))
    );
    let mut of_run = Events::open(fleet.get("events?after=0&run=3")).await;
    assert_eq!(kinds(&of_run.until("run.finished").await), "run.created job.created job.cancelled run.finished");
}

#[tokio::test]
async fn the_stream_tells_all_once_and_resumes_after_a_restart() {
    follow_through_a_restart(Fleet::without_agent(&[]).await).await;
}

#[tokio::test]
async fn a_follower_hears_of_what_it_can_no_longer_get_and_ends_with_its_token() {
    let mut fleet = Fleet::without_agent(&[]).await;
    fleet.submit(&steps(&["true"])).await;
    sqlx::query("UPDATE stream SET at = 0").execute(&mut fleet.database().await).await.unwrap();
    fleet.restart_orchestrator().await;
    let first =
        async |after: &str| Events::open(fleet.get(&format!("events?after={after}"))).await.next().await.unwrap();
    until("old events are deleted", async || first("0").await == json!({"id": 2, "type": "stream.gap"})).await;
    assert_eq!(first("99").await["type"], "stream.gap");
    Fleet::answer::<Value>(fleet.get("events").header("Last-Event-ID", "x"), 400).await;
    Fleet::answer::<Value>(fleet.get("events?types=job.sung"), 400).await;

    let viewer = fleet.token("viewer").await.token;
    let mut stream = Events::open(fleet.request_as(viewer.expose(), reqwest::Method::GET, "events")).await;
    fleet.say("token revoke viewer").await;
    assert_eq!(stream.next().await, None);
}

#[tokio::test]
async fn outgoing_webhooks_are_signed_and_arrive_in_order_through_failures_and_a_restart() {
    let (mut fleet, _agent) = Fleet::start().await;
    let (all, some) = (Forge::start().await, Forge::start().await);
    let secret =
        fleet.say(&format!("webhook add {}/hook", all.url())).await.split_whitespace().last().unwrap().to_owned();
    fleet.say(&format!("webhook add {}/hook --event job.output --secret given", some.url())).await;
    all.api().failures.extend([500, 503, 404]);
    fleet.run(&steps(&["echo hello"])).await;
    until("its failure shows", async || fleet.say("webhook list").await.contains("the answer was")).await;
    fleet.restart_orchestrator().await;

    let arrived = async |receiver: &Forge, secret: &str, kind: &str| {
        until("it has arrived", async || {
            receiver.api().hooks.iter().any(|(headers, _)| headers["x-towline-event"] == kind)
        })
        .await;
        let read = |(headers, body): &(reqwest::header::HeaderMap, Vec<u8>)| {
            assert_eq!(headers["x-towline-signature-256"], format!("sha256={}", hmac(secret, body)));
            serde_json::from_slice(body).unwrap()
        };
        receiver.api().hooks.iter().map(read).collect::<Vec<Value>>()
    };
    assert!(
        kinds(&arrived(&all, &secret, "run.finished").await)
            .starts_with("run.created job.created job.started job.completed run.finished")
    );
    let output = arrived(&some, "given", "job.output").await;
    assert_eq!((kinds(&output).as_str(), &output[0]["output"][0]["text"]), ("job.output", &json!("hello\n")));

    for webhook in fleet.list::<Value>("webhooks").await {
        assert!(webhook["secret"].is_null());
        fleet.say(&format!("webhook remove {}", webhook["id"].as_str().unwrap())).await;
    }
    assert!(fleet.list::<Value>("webhooks").await.is_empty());
}

mod needs_postgres {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL, which tests/run starts"]
    async fn the_stream_tells_all_once_and_resumes_after_a_restart() {
        follow_through_a_restart(Fleet::on_postgres().await).await;
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL, which tests/run starts"]
    async fn no_event_is_passed_over_while_many_transactions_commit() {
        let fleet = Fleet::on_postgres().await;
        let mut stream = Events::open(fleet.get("events?types=job.cancelled")).await;
        let one = async || fleet.cancel(&fleet.submit(&steps(&["true"])).await, false).await;
        futures_util::future::join_all((0..100).map(|_| one())).await;
        for _ in 0..100 {
            stream.next().await.unwrap();
        }
    }
}

#[tokio::test]
async fn an_agent_that_pulls_is_announced_when_it_is_back() {
    let fleet = Fleet::without_agent(&[]).await;
    let mut stream = Events::open(fleet.get("events")).await;
    let new = json!({"name": "worker", "labels": [], "leaseSeconds": 1});
    let agent: Value = Fleet::answer(fleet.post("pull/agents").json(&new), 201).await;
    assert_eq!(kinds(&stream.until("agent.offline").await), "agent.online agent.offline");
    Fleet::answer::<Value>(fleet.get(&format!("pull/agents/{}/jobs", agent["id"].as_str().unwrap())), 200).await;
    assert_eq!(stream.next().await.unwrap()["type"], "agent.online");
}
