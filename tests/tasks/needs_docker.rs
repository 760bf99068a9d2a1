//! Tasks in containers.

use super::*;

#[tokio::test]
#[ignore = "needs Docker, and the images that tests/run builds"]
async fn in_a_root_image_the_coding_agent_is_not_root_and_has_a_home() {
    let (fleet, _agent, _forge, project) = Fleet::for_tasks().await;
    let command = ["sh", "-c", &fs::read_to_string(STAND_IN).unwrap(), "-"];
    fleet.profile_file(
        "boxed/profile.yml",
        &json!({"extends": "code", "container": BUSYBOX, "command": command}).to_string(),
    );
    let script = "[ $(id -u) != 0 ] && touch ~/own new && echo 1 >version && remember one && finish \"$earlier\"";
    let job = fleet.passing_task(json!({"repo": "app", "profile": "boxed", "prompt": script})).await;
    assert_eq!((project.changed_by(&job), job.context.unwrap().image.unwrap()), ("new version".into(), BUSYBOX.into()));
    assert_eq!(summary_of(&fleet.passing_task(json!({"fork": job.id})).await), "one ");
    fleet.assert_no_work_folder("first");
}
