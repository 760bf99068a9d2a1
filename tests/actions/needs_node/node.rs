//! Which Node runs an action.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use tokio::net::TcpListener;

use super::*;

const WHICH: &str = "console.log(process.env.WHICH)";

/// A script at `path` that claims this version, and is otherwise the machine's Node with `$WHICH` set.
fn pretend(path: &Path, version: &str, which: &str) {
    let node = run_in(Path::new("/"), "command -v node");
    let script = format!("#!/bin/sh\ncase $1 in -*) echo v{version};; *) WHICH={which} exec {node} \"$@\";; esac");
    write_files(path.parent().unwrap(), &[("node.txt", &script)]);
    // By another process: a file that this one has had open for writing may be too busy to execute.
    run_in(path.parent().unwrap(), "install node.txt node; rm node.txt");
}

async fn restart_agent(site: &mut Site, flags: &[&str]) {
    site.agent.kill();
    let path = format!("{}:{}", site.fleet.path("machine").display(), std::env::var("PATH").unwrap());
    site.agent = Fleet::connected(site.fleet.agent_command("first").args(flags).env("PATH", path)).await;
}

#[tokio::test]
#[ignore = "needs Node"]
async fn the_tool_cache_comes_before_the_machine_and_another_version_is_a_warning() {
    let mut site = Site::new().await;
    push_script(&site, 24, WHICH);
    let (tools, machine) = (site.fleet.path("tools"), site.fleet.path("machine/node"));
    pretend(&machine, "18.0.0", "machine");
    restart_agent(&mut site, &["--tool-cache", tools.to_str().unwrap()]).await;
    assert_contains(
        &site.fails("steps: [uses: ./js]").await,
        "there is no Node 24 in the tool cache or on the machine",
    );

    pretend(&machine, "22.1.0", "machine");
    let (run, log) = site.run("steps: [uses: ./js, uses: ./js]").await;
    assert!(log.ends_with("\nmachine\nmachine\n"), "{log}");
    assert!(matches!(annotations(&run)[..], [warning] if warning.starts_with("Actions run on Node 22: ")));

    pretend(&machine, "24.1.0", "machine");
    for version in ["24.9.0", "24.10.0", "24.11.0"] {
        pretend(&tools.join(format!("node/{version}/x64/bin/node")), version, version);
    }
    assert_eq!(site.passes("steps: [uses: ./js]").await, "machine\n", "none of them is complete");
    write_files(&tools, &[("node/24.9.0/x64.complete", ""), ("node/24.10.0/x64.complete", "")]);
    let on_path = format!("run: 'echo {} >$GITHUB_PATH'", site.fleet.path("machine").display());
    assert_eq!(site.passes(&format!("steps: [{on_path}, uses: ./js]")).await, "24.10.0\n");
}

#[tokio::test]
#[ignore = "needs Node"]
async fn it_is_downloaded_once_and_only_with_the_right_checksum() {
    let mut site = Site::new().await;
    push_script(&site, 20, WHICH);
    pretend(&site.fleet.path("machine/node"), "18.0.0", "machine");
    let (mirror, name) = (site.fleet.path("mirror"), "node-v24.2.0-linux-x64");
    pretend(&mirror.join(format!("v24.2.0/{name}/bin/node")), "24.2.0", "downloaded");
    write_files(&mirror, &[("index.json", r#"[{"version": "v25.0.0"}, {"version": "v24.2.0"}]"#)]);
    let release = mirror.join("v24.2.0");
    run_in(&release, &format!("tar czf {name}.tar.gz {name}; printf '%064d  {name}.tar.gz\\n' 0 >SHASUMS256.txt"));

    let (listener, downloads) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(AtomicUsize::new(0)));
    let (url, count) = (format!("--node-url=http://{}/", listener.local_addr().unwrap()), downloads.clone());
    let serve = async move |uri: axum::http::Uri| {
        count.fetch_add(uri.path().ends_with(".tar.gz").into(), Ordering::Relaxed);
        fs::read(mirror.join(&uri.path()[1..])).map_err(|_| axum::http::StatusCode::NOT_FOUND)
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(serve)).into_future());
    restart_agent(&mut site, &[&url, "--slots=2"]).await;
    assert_contains(&site.fails("steps: [uses: ./js]").await, &format!("{name}.tar.gz does not match its checksum"));

    run_in(&release, &format!("sha256sum {name}.tar.gz >SHASUMS256.txt"));
    // A failure that took long would be remembered.
    run_in(&site.fleet.path("first/tools/node"), "rm -f *.failure");
    for run in [site.submit("steps: [uses: ./js]").await, site.submit("steps: [uses: ./js]").await] {
        assert_eq!(site.finish(&run).await.1, "downloaded\n");
    }
    restart_agent(&mut site, &[&url]).await;
    assert_eq!(site.passes("steps: [uses: ./js]").await, "downloaded\n");
    assert_eq!(downloads.load(Ordering::Relaxed), 2);
}
