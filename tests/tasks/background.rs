//! Work that a coding agent leaves running after its result.

use super::*;

const STARTS: &str =
    r#"event '"type":"system","subtype":"task_started","task_id":"1","description":"the rest"'; finish half"#;

#[tokio::test]
async fn it_is_waited_for_and_its_tokens_are_counted() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    let ends = r#"event '"type":"system","subtype":"task_notification","task_id":"1","status":"completed"'
        event '"type":"assistant","message":{"id":"m","usage":{"output_tokens":7},"content":"all"}'
        result '"subtype":"success","result":"all","modelUsage":{"a":{"outputTokens":30},"b":{"outputTokens":12}}'"#;
    let job = fleet.passing_task(on_app(&format!("touch first; {STARTS}; sleep 4; touch second; {ends}"))).await;
    assert_eq!((&*project.changed_by(&job), summary_of(&job)), ("first second", "all"));
    assert_eq!(job.task.conversation.tokens.unwrap().output, 42);
    let usage: Vec<_> = fleet.messages(&job).await.iter().filter_map(|line| Some(line.message.usage?.output)).collect();
    assert_eq!(usage, [7]);
}

#[tokio::test]
async fn an_exit_before_its_end_fails_the_task() {
    let (fleet, _agent, forge, _project) = Fleet::for_tasks().await;
    let job = fleet.task(on_app(&format!("touch first; {STARTS}"))).await;
    assert_contains(fault_of(&job), "ended before its background work did: `the rest`");
    assert!(forge.api().pulls.open.is_empty());
}
