//! The cache service, as a client uses it that is written from the toolkit's requests.

use super::*;

/// `$SCRIPT` calls these.
const CLIENT: &str = r#"
const fs = require('fs'), env = process.env, base = env.ACTIONS_CACHE_URL + '_apis/artifactcache/';
const call = (method, route, body, headers) =>
  fetch(base + route, {method, body, duplex: 'half', headers: {authorization: `Bearer ${env.ACTIONS_RUNTIME_TOKEN}`, ...headers}});
const reserve = (key) => call('POST', 'caches', JSON.stringify({key, version: 'v'}));
const patch = (id, start, text) =>
  call('PATCH', `caches/${id}`, new Blob([text]).stream(), {'content-range': `bytes ${start}-${start + text.length - 1}/*`});
const commit = (id, size) => call('POST', `caches/${id}`, JSON.stringify({size}));
async function save(key, text, beforeCommit) {
  const reserved = await reserve(key), {cacheId, message} = await reserved.json(), half = text.length >> 1;
  if (!cacheId) return console.log(reserved.status, message);
  await Promise.all([patch(cacheId, half, text.slice(half)), patch(cacheId, 0, text.slice(0, half))]);
  await beforeCommit?.();
  console.log('saved', (await commit(cacheId, text.length)).status);
}
async function restore(keys, version = 'v') {
  const found = await call('GET', `cache?keys=${encodeURIComponent(keys)}&version=${version}`);
  if (found.status == 204) return console.log('miss');
  const {cacheKey, archiveLocation} = await found.json(), text = await (await fetch(archiveLocation)).text();
  console.log(cacheKey, text.length > 20 ? text == 'ab'.repeat(3e6) : text);
}
eval(`(async () => { ${env.SCRIPT} })()`);"#;

fn client(script: &str) -> String {
    format!("steps: [{{uses: ./js, env: {{SCRIPT: \"{script}\"}}}}]")
}

#[tokio::test]
#[ignore = "needs Node"]
async fn an_entry_is_saved_in_pieces_and_found_within_its_scope() {
    let site = Site::new().await;
    push_script(&site, 20, CLIENT);
    let save = "await restore('npm 1'); await save('npm 1', 'ab'.repeat(3e6)); await save('npm 1', 'other')";
    assert_eq!(site.passes(&client(save)).await, "miss\nsaved 204\n409 the cache npm 1 is there already\n");
    let restore = "await restore('npm 2,npm '); await restore('npm 1', 'other version')";
    assert_eq!(site.passes(&client(restore)).await, "npm 1 true\nmiss\n");
    assert_contains(&site.fleet.say("cache list").await, "npm 1");

    let log = site.run_as_fork(&client("await restore('npm 1'); await save('fork', 'poison')"), "title").await.1;
    assert_eq!(log, "npm 1 true\n403 no cache is saved from a fork or a working tree\n");
    site.app.sh("git push -q origin HEAD:topic");
    let own = workflow(&client("await save('npm 1', 'topic'); await restore('npm 1')"));
    assert_eq!(site.finish(&site.fleet.submit_at("topic", &own).await).await.1, "saved 204\nnpm 1 topic\n");
    assert_eq!(site.passes(&client("await restore('npm 1')")).await, "npm 1 true\n");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn what_is_not_whole_or_has_no_token_is_refused() {
    let site = Site::new().await;
    push_script(&site, 20, CLIENT);
    let script = "const {cacheId: id} = await (await reserve('gap')).json();
        for (const ask of [
          () => fetch(base + 'cache?keys=a&version=v'), () => fetch(env.ACTIONS_CACHE_URL + 'downloads/1'),
          () => call('POST', 'caches', '{'), () => reserve('x'.repeat(513)), () => patch(99, 0, 'a'),
          () => call('PATCH', `caches/${id}`, 'short', {'content-range': 'bytes 0-9/*'}), () => patch(id, 2 ** 50, 'a'),
          () => patch(id, 1, 'b'), () => commit(id, 2),
        ]) console.log((await ask()).status);
        await restore('gap')";
    assert_eq!(site.passes(&client(script)).await.replace('\n', " "), "401 404 400 400 404 400 400 204 400 miss ");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_save_outlasts_a_restart_of_both_ends() {
    let mut site = Site::new().await;
    push_script(&site, 20, CLIENT);
    let gate = "async () => { console.log('sent'); while (!fs.existsSync(env.OUT + '/go')) await new Promise((go) => setTimeout(go, 20)) }";
    let run = site.submit(&client(&format!("await save('k', 'kept', {gate}); await restore('k')"))).await;
    site.fleet.wait_for_log(&run, "sent").await;
    site.fleet.orchestrator.kill();
    site.fleet.open_gate("go");
    site.agent.wait_for("a transfer has failed").await;
    site.agent.kill();
    site.fleet.restart_orchestrator().await;
    site.agent = site.fleet.agent("first", &[]).await;
    assert_eq!(site.finish(&run).await.1, "sent\nsaved 204\nk kept\n");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_step_that_ends_while_its_call_is_carried_out_keeps_its_exit_code() {
    let mut site = Site::new().await;
    push_script(&site, 20, CLIENT);
    let script = "console.log('ready'); while (!fs.existsSync(env.OUT + '/go')); restore('k');
                  setInterval(() => fs.existsSync(env.OUT + '/exit') && process.exit(7), 20)";
    let run = site.submit(&client(&format!("fs.writeFileSync(env.OUT + '/pid', `${{process.pid}}`); {script}"))).await;
    site.fleet.wait_for_log(&run, "ready").await;
    site.fleet.orchestrator.kill();
    site.fleet.open_gate("go");
    site.agent.wait_for("a transfer has failed").await;
    site.fleet.open_gate("exit");
    until("Node has ended", async || alive(&site.fleet.out("pid")).is_empty()).await;
    site.fleet.restart_orchestrator().await;
    assert_contains(error_of(&site.finish(&run).await.0), "exited with code 7");
}
