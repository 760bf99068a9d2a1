//! Actions in containers.

use super::*;

#[tokio::test]
#[ignore = "needs Docker"]
async fn an_image_without_node_or_its_libraries_runs_actions_that_start_node() {
    let site = Site::new().await;
    site.publish("public/stages", &STAGES);
    let code = "const {execFileSync, fork} = require('child_process'), env = process.env;
if (process.send) process.send('forked', () => process.exit());
else fork(__filename).on('message', async (word) => {
  const {status} = await fetch(env.ACTIONS_CACHE_URL + '_apis/artifactcache/cache?keys=a&version=v', {headers: {authorization: 'Bearer ' + env.ACTIONS_RUNTIME_TOKEN}});
  console.log(word, execFileSync(process.execPath, ['-p', 'process.env[`INPUT_DRY-RUN`]']).toString().trim(), status);
});";
    push_script(&site, 20, code);
    let check = "run: 'command -v node || touch /__e/new 2>/dev/null || echo ${{ job.container.id }} | cut -c1-8'";
    for user in ["0", "1234"] {
        let container = format!("container: {{image: {BUSYBOX}, options: --user {user}}}");
        let log = site
            .passes(&format!(
                "{container}, steps: [{{{}}}, {{uses: ./js, with: {{dry-run: 42}}}}, {check}]",
                stages("a", "")
            ))
            .await;
        assert!(
            log.contains("pre a -\nmain a r\n") && log.ends_with("\nforked 42 204\ntowline-\npost a ra\n"),
            "{log}"
        );
    }
}

#[tokio::test]
#[ignore = "needs Docker"]
async fn the_tool_cache_outlives_containers_and_a_fork_cannot_write_to_it() {
    let (site, container) = (Site::new().await, format!("container: {BUSYBOX},"));
    tool_cache::a_fork_reads_it_and_changes_nothing(&site, &container).await;
    let direct = "steps: [run: 'ls $RUNNER_TOOL_CACHE; touch /__t/tool/poison 2>&1 | cut -d: -f3']";
    assert_eq!(site.run_as_fork(&format!("{container} {direct}"), "title").await.1, "tool\n Read-only file system\n");
    let of_another = site.fleet.run_yaml(&workflow(&format!("{container} steps: [run: ls $RUNNER_TOOL_CACHE]"))).await;
    assert_eq!((of_another.0.status, of_another.1.as_str()), (Status::Success, ""));
}
