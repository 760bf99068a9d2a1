//! The monorepo example, and the two tarballs of `__build__`.

use super::*;

const USES_PACKAGE: &str = "import { affected } from 'affected'; import { readdirSync } from 'node:fs';";
const STEPS: &str = "steps: [({ log }) => log(affected({ a: [] }, ['packages/a/x']).join(), readdirSync('.').length)]";

impl Site {
    fn copy_example(&self) {
        self.project.sh(&format!("cp -R '{}/examples/monorepo/.' .", env!("CARGO_MANIFEST_DIR")));
    }

    /// With the example's package.
    async fn with_package() -> Self {
        let site = Self::new().await;
        site.copy_example();
        site
    }
}

/// `edit` changes the example first.
async fn the_example_runs_from_a_webhook_and_finds_its_dependencies_the_second_time(edit: Option<&str>) -> Run {
    let site = Site::with_package().await;
    site.towline("compile --check", 0).await;
    if let Some(edit) = edit {
        site.project.sh(edit);
        site.towline("compile", 0).await;
    }
    let first = site.fleet.finish(&site.push("true").await).await;
    assert_passed(&first);
    let helpers = "__build__=success __init__=success __init__test=success test (cart)=success test (money)=success";
    assert_eq!(summary(&first), format!("{helpers} test (slug)=success announce=success"));
    assert_contains(&site.logs(&first.jobs[0]).await[1], "so `npm ci` installs them");

    let second = site.fleet.finish(&site.push("echo >>packages/money/index.js").await).await;
    assert_eq!(summary(&second), format!("{helpers} announce=success"));
    assert!(site.logs(&second.jobs[0]).await[1].starts_with("A hit: found the dependencies node_modules-linux-"));
    assert_eq!(first.jobs[0].outputs["depsHash"], second.jobs[0].outputs["depsHash"]);
    for job in &second.jobs[1..] {
        assert!(site.log(job, "step=-1").await.starts_with("Restored the dependencies"), "{}", job.name);
    }
    let test = job(&second, "test (cart)");
    assert_eq!(rows(test), "Test=success hook:on-failure=skipped hook:cleanup=success");
    assert_eq!(site.logs(test).await[2], "The job has ended as success\n");
    assert!(job(&second, "announce").rules[0].passed);

    let broken = site.project.pull_request("echo 'throw 1' >>packages/slug/index.js", "opened", "acme/app");
    let (third, _) = site.fleet.outcome(&site.fleet.deliver("pull_request", &broken).await).await;
    assert_eq!(statuses(&third), "success success success failed skipped");
    assert_eq!(third.jobs[3].steps[1].annotations[0].message, "The tests of slug have failed");
    second
}

#[tokio::test]
#[ignore = "needs Node"]
async fn the_example_runs_on_bare_metal() {
    the_example_runs_from_a_webhook_and_finds_its_dependencies_the_second_time(None).await;
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_job_without_a_checkout_needs_no_clone_and_falls_back_when_the_tarballs_are_gone() {
    let site = Site::with_package().await;
    let code = format!(
        "{USES_PACKAGE} export default workflow('ci', {{ on: push(), build: {{ runsOn: 'linux' }},
             jobs: [job('a', {{ runsOn: 'far', checkout: false, {STEPS} }})] }});"
    );
    let built = async |run: &Run| site.fleet.wait_for_job(run, Status::Success).await;
    let run = built(&site.start(&code, "true").await).await;
    let mut far = site.fleet.agent("far", &["--label=far"]).await;
    let run = site.fleet.finish(&run).await;
    assert_eq!(site.logs(job(&run, "a")).await, ["a 0\n"]);
    assert!(!site.fleet.path("far/mirrors").read_dir().is_ok_and(|mut mirrors| mirrors.next().is_some()));
    assert_eq!(site.towline("download", 2).await.stderr().trim(), "error: the run has no artifacts");
    far.kill();

    let run = built(&site.push("true").await).await;
    site.fleet.archives().iter().for_each(|blob| std::fs::write(blob, "damaged").unwrap());
    let _fresh = site.fleet.agent("fresh", &["--label=far"]).await;
    let run = site.fleet.finish(&run).await;
    let log = site.log(job(&run, "a"), "").await;
    for part in ["so it is checked out", "has been evicted", "so `npm ci` installs them", "Saved the cache", "\na 0\n"]
    {
        assert_contains(&log, part);
    }
}

#[tokio::test]
#[ignore = "needs Node"]
async fn a_working_tree_installs_once_and_saves_no_cache_and_a_failed_install_says_why() {
    let site = Site::with_package().await;
    site.write(&on_push(USES_PACKAGE, &format!("job('a', {{ {STEPS} }})")));
    let tried = site.towline("submit --repo app --working-tree --follow --json", 0).await;
    let run: Run = serde_json::from_str(&tried.stdout()).unwrap();
    assert!(site.log(job(&run, "a"), "step=-1").await.starts_with("Restored the dependencies"));
    assert_contains(&site.fleet.say("artifacts").await, "__dependencies__");

    site.towline("compile", 0).await;
    let run = site
        .fleet
        .finish(&site.push("rm .towline/vendor/*.tgz; sed -i 's/sha512-./sha512-A/' .towline/*-lock.json").await)
        .await;
    assert_eq!(summary(&run), "__build__=failed a=skipped");
    assert_contains(error(&run.jobs[0]), "`npm ci` exited with code");
}

mod needs_docker {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Node and Docker"]
    async fn the_example_runs_in_containers() {
        let edit = format!(
            "sed -i 's|runsOn: \"linux\",|container: {{ image: \"{NODE_IMAGE}\", options: \"--user 1234\" }},|' \
             .towline/workflows/ci.ts"
        );
        let run = the_example_runs_from_a_webhook_and_finds_its_dependencies_the_second_time(Some(&edit)).await;
        let images: Vec<_> = run.jobs.iter().map(|job| json!(job)["context"]["image"].clone()).collect();
        assert_eq!(images, [NODE_IMAGE; 6]);
    }
}
