//! The stages and inner steps of actions, as the terminal shows them.

use crate::kit::*;

/// The second step is an action with a JavaScript action and a failing composite one inside.
fn workflow() -> Value {
    let write = |folder: &str, runs: Value| {
        let manifest = json!({"name": folder, "description": folder, "runs": runs});
        format!("mkdir {folder}; echo '{manifest}' >{folder}/action.yml\n")
    };
    let build = json!({"name": "Build", "shell": "sh", "run": "echo building; echo ::error::broken; exit 3"});
    let outer = json!([{"name": "Tool", "uses": "./tool"}, {"name": "Inner", "uses": "./inner"}]);
    let script = write("tool", json!({"using": "node20", "main": "main.js", "post": "main.js"}))
        + &write("inner", json!({"using": "composite", "steps": [build]}))
        + &write("outer", json!({"using": "composite", "steps": outer}))
        + "echo 'console.log(\"node\")' >tool/main.js";
    let last = json!({"name": "Last", "if": "always()", "run": "echo last"});
    json!({"jobs": {"test": job_of(json!([{"name": "Write", "run": script}, {"name": "Outer", "uses": "./outer"}, last]))}})
}

/// The lines that begin or end a step, without their times.
fn headings(text: &str) -> Vec<&str> {
    let is_heading = |line: &&str| line.trim_start().starts_with(['▶', '✓', '✗']) && !line.contains(" Job ");
    text.lines().filter(is_heading).filter_map(|line| line.split(" (").next()).collect()
}

mod needs_node {
    use super::*;

    #[tokio::test]
    async fn logs_and_show_indent_inner_steps_below_their_action() {
        let (fleet, _agent) = Fleet::start().await;
        let (run, log) = fleet.run(&workflow()).await;
        assert_eq!(run.status, Status::Failed, "{log}");

        let logs = Process::finished(&mut fleet.cli(&["logs", "1", "--step", "1"]), 0).await;
        let expected = [
            "▶ Outer",
            "  ▶ Outer › Tool",
            "  ✓ Outer › Tool",
            "  ▶ Outer › Inner",
            "    ▶ Outer › Inner › Build",
            "    ✗ Outer › Inner › Build",
            "  ✗ Outer › Inner",
            "✗ Outer",
        ];
        assert_eq!(headings(&logs.stderr()), expected);
        assert_contains(&logs.stderr(), "\n      error: broken\n");
        assert!(logs.stdout().ends_with("node\nbuilding\n::error::broken\n"), "{}", logs.stdout());
        assert_eq!(fleet.log_part(&run, "step=1").await, logs.stdout());
        assert_eq!(fleet.log_part(&run, "step=4").await, "building\n::error::broken\n");

        let shown = fleet.say("show 1").await;
        let rows = ["0  Write", "1  Outer", "3    Tool", "4    Inner", "5      Build", "2  Last", "6  Post Outer"];
        let places = rows.map(|row| shown.find(row));
        assert!(places[0].is_some() && places.is_sorted(), "{shown}");
        assert_contains(&shown, "7    Post Tool");
    }

    #[tokio::test]
    async fn run_shows_post_stages_after_the_last_step() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("ci.yml"), workflow().to_string()).unwrap();
        let shown = Process::finished(towline().args(["run", "ci.yml"]).current_dir(folder.path()), 1).await.stderr();
        let expected = "✓ Last\n▶ Post Outer\n  ▶ Post Outer › Post Tool\n  ✓ Post Outer › Post Tool\n✓ Post Outer";
        assert_contains(&headings(&shown).join("\n"), expected);
    }
}
