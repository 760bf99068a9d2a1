//! A whole cluster as containers on a network of its own, and what is in `docker/`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use tempfile::TempDir;

use super::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const JOBS: usize = 300;

/// The Dockerfile's, from local images and the binary under test.
static IMAGE: LazyLock<&str> = LazyLock::new(|| {
    let (context, image) = (tempfile::tempdir().unwrap(), "towline-test/towline");
    let bases = "--build-arg BUILD_IMAGE=towline-test/busybox --build-arg RUNTIME_IMAGE=towline-test/git";
    let build = format!(
        "docker build --quiet --force-rm --network none --label towline.test=1 {bases} -f {ROOT}/docker/Dockerfile -t {image} ."
    );
    run_in(context.path(), &format!("strip -o towline {}; {build}", binary()));
    image
});

struct Cluster {
    name: String,
    folder: TempDir,
    http: reqwest::Client,
}

impl Cluster {
    fn new() -> Self {
        let name = format!("towline-test-{}", uuid::Uuid::now_v7().simple());
        docker(&["network", "create", "--internal", &name]);
        let http = client_builder().timeout(DEADLINE).build().unwrap();
        Self { name, folder: tempfile::tempdir().unwrap(), http }
    }

    fn container(&self, host: &str) -> String {
        format!("{}-{host}", self.name)
    }

    /// `words` has flags, an image and its arguments, as a shell reads them.
    fn start(&self, host: &str, words: &str) {
        let (name, network) = (self.container(host), &self.name);
        run_in(
            self.folder.path(),
            &format!("docker run -d --name {name} -l {network} --network {network} --network-alias {host} {words}"),
        );
    }

    /// A program of this machine's.
    fn start_own(&self, host: &str, flags: &str, script: &str) {
        let python = PathBuf::from(std::env::var("TOWLINE_TEST_PYTHON").unwrap());
        let folders = [
            Path::new("/usr"),
            python.ancestors().nth(2).unwrap(),
            fs::canonicalize(&python).unwrap().ancestors().nth(2).unwrap(),
        ]
        .map(|folder| folder.display().to_string());
        let mut mounts: Vec<_> =
            folders.iter().map(String::as_str).chain(["/lib", "/lib64", "/etc/passwd", "/etc/group"]).collect();
        mounts.sort_unstable();
        mounts.dedup();
        let mounts: String = mounts.iter().map(|path| format!("-v {path}:{path}:ro ")).collect();
        self.start(host, &format!("{mounts} --tmpfs /tmp {flags} {BUSYBOX} sh -ec '{script}'"));
    }

    fn url(&self, host: &str, port: u16) -> String {
        let address = docker(&[
            "inspect",
            "-f",
            "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}",
            &self.container(host),
        ]);
        format!("http://{address}:{port}")
    }

    async fn until_status(&self, status: u16, request: impl Fn() -> RequestBuilder) -> reqwest::Response {
        let ask = async || request().bearer_auth(ADMIN_TOKEN).send().await.ok().filter(|it| it.status() == status);
        eventually(&format!("{:?} is answered with {status}", request()), ask).await
    }

    fn count(&self) -> usize {
        fs::read_to_string(self.folder.path().join("out/ran")).unwrap_or_default().lines().count()
    }

    async fn start_all(&self) {
        run_in(self.folder.path(), "mkdir out postgres; chown postgres postgres");
        let bin = std::env::var("TOWLINE_TEST_POSTGRES_BIN").unwrap();
        let postgres = format!(
            "[ -e /data/PG_VERSION ] || {{ {bin}/initdb -D /data -U towline -A trust -E UTF8 --no-locale --no-sync
             echo host all all all trust >>/data/pg_hba.conf; }}; exec {bin}/postgres -D /data -h 0.0.0.0 -k /data"
        );
        self.start_own("postgres", "-u $(id -u postgres) -v $PWD/postgres:/data --stop-signal INT", &postgres);
        let moto = Path::new(&std::env::var("TOWLINE_TEST_PYTHON").unwrap()).with_file_name("moto_server");
        self.start_own("s3", "", &format!("exec {} --host 0.0.0.0 --port 9000", moto.display()));
        let bucket = format!("{}/bucket", self.url("s3", 9_000));
        eventually("there is a bucket", async || self.http.put(&bucket).send().await.ok()?.error_for_status().ok())
            .await;
        let settings = format!(
            "--restart on-failure -e TOWLINE_ADMIN_TOKEN={ADMIN_TOKEN} -e AWS_ENDPOINT=http://s3:9000 -e AWS_ALLOW_HTTP=true \
             -e AWS_ACCESS_KEY_ID=a -e AWS_SECRET_ACCESS_KEY=b {} orchestrator --blob-url s3://bucket/ci \
             --database-url postgres://towline@postgres/postgres",
            *IMAGE
        );
        for host in ["orchestrator-1", "orchestrator-2"] {
            self.start(host, &settings);
            self.until_status(200, || self.http.get(format!("{}/readyz", self.url(host, 7_420)))).await;
        }
        let nginx =
            "mkdir -p /var/lib/nginx /var/log/nginx /run; exec /usr/sbin/nginx -c /nginx.conf -g \"daemon off;\"";
        self.start_own("balancer", &format!("-v {ROOT}/docker/nginx.conf:/nginx.conf:ro"), nginx);
        for (host, transport) in [("one", "websocket"), ("two", "websocket"), ("three", "poll")] {
            let agent = format!("agent --url http://balancer:7420 --name {host} --slots 2 --transport {transport}");
            self.start(host, &format!("--init -v $PWD/out:/out -e TOWLINE_TOKEN={ADMIN_TOKEN} {} {agent}", *IMAGE));
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let all = format!("$(docker ps -aq -f label={})", self.name);
        let show = if std::thread::panicking() {
            format!("for it in {all}; do docker logs --tail 15 $it; done")
        } else {
            String::new()
        };
        let script = format!("{show}\ndocker rm -fv {all}; docker network rm {}", self.name);
        let output = Command::new("sh").args(["-c", &format!("exec 2>&1\n{script}")]).output().unwrap();
        eprintln!("{}", String::from_utf8_lossy(&output.stdout));
    }
}

#[tokio::test]
#[ignore = "needs Docker, PostgreSQL, moto and nginx, which tests/run provides"]
async fn three_hundred_jobs_run_once_with_whole_logs_through_three_faults() {
    let cluster = Cluster::new();
    cluster.start_all().await;
    let api = format!("{}/api/v1", cluster.url("balancer", 7_420));
    let get = |route: String| cluster.http.get(format!("{api}/{route}"));
    // Some are in the middle of their logs during each fault, and some logs are large enough to move to S3.
    let script = "echo $N >>/out/ran; seq 20; [ $((N % 75)) != 50 ] || { echo $HOSTNAME >/out/at-$N; until [ -e /out/go-$N ]; do sleep 0.1; done; }
                  seq 21 $((N % 25 ? 40 : 100000))";
    let mut runs = Vec::new();
    for first in (0..JOBS).step_by(25) {
        let keys = json!({"strategy": {"matrix": {"n": (first..first + 25).collect::<Vec<_>>()}}, "env": {"N": "${{ matrix.n }}"}});
        let body = json!({"workflow": job_with(keys, &[script]).to_string()});
        let submit = || cluster.http.post(format!("{api}/runs")).header("Idempotency-Key", first).json(&body);
        runs.push(cluster.until_status(201, submit).await.json::<Run>().await.unwrap());
    }
    let out = |name: String| cluster.folder.path().join("out").join(name);
    let reached = async |job: usize| {
        let host = async || fs::read_to_string(out(format!("at-{job}"))).ok().filter(|host| host.ends_with('\n'));
        eventually(&format!("job {job} is under way"), host).await.trim().to_owned()
    };
    let go_on = |job: usize| fs::write(out(format!("go-{job}")), "").unwrap();

    reached(50).await;
    docker(&["kill", &cluster.container("orchestrator-1")]);
    go_on(50);
    reached(125).await;
    docker(&["kill", &cluster.container("postgres")]);
    cluster.until_status(503, || get("runs".to_owned())).await;
    go_on(125);
    docker(&["start", &cluster.container("postgres")]);
    let agent = reached(200).await;
    docker(&["network", "disconnect", &cluster.name, &agent]);
    go_on(200);
    let before = cluster.count();
    until("the others have gone on", async || cluster.count() >= (before + 20).min(JOBS)).await;
    docker(&["network", "connect", &cluster.name, &agent]);
    go_on(275);

    for run in runs {
        let ended = async || {
            let run: Run = get(format!("runs/{}?wait=20", run.id))
                .bearer_auth(ADMIN_TOKEN)
                .send()
                .await
                .ok()?
                .json()
                .await
                .ok()?;
            run.status.is_final().then_some(run)
        };
        for job in eventually("the run has ended", ended).await.jobs {
            assert_eq!(job.status, Status::Success, "{:?}", job.error);
            let log = cluster.until_status(200, || get(format!("jobs/{}/log", job.id))).await.text().await.unwrap();
            assert_same_log(
                &log,
                &numbered_output(if job.matrix.unwrap()["n"].as_u64().unwrap() % 25 == 0 { 100_000 } else { 40 }),
            );
        }
    }
    let mut ran: Vec<usize> =
        fs::read_to_string(out("ran".to_owned())).unwrap().lines().map(|it| it.parse().unwrap()).collect();
    ran.sort_unstable();
    assert_eq!(ran, (0..JOBS).collect::<Vec<_>>());
    let bucket = format!("{}/bucket?list-type=2", cluster.url("s3", 9_000));
    until("logs are in S3", async || {
        cluster.http.get(&bucket).send().await.unwrap().text().await.unwrap().contains("ci/logs/")
    })
    .await;
}

/// A Compose project, which is removed at the end.
struct Composed(String);

impl Composed {
    fn run(&self, words: &str) -> String {
        run_in(&Path::new(ROOT).join("docker"), &format!("{} {words}", self.0))
    }
}

impl Drop for Composed {
    fn drop(&mut self) {
        self.run("down --volumes --timeout 0 || true");
    }
}

#[tokio::test]
#[ignore = "needs Docker and Compose, which tests/run provides"]
async fn the_compose_file_for_one_machine_runs_container_jobs_and_that_for_a_cluster_is_valid() {
    let (address, project) = (own_address(), uuid::Uuid::now_v7().simple());
    let variables = format!("TOWLINE_IMAGE={} TOWLINE_PUBLISH={address} TOWLINE_ADMIN_TOKEN={ADMIN_TOKEN}", *IMAGE);
    let composed = Composed(format!("{variables} docker-compose -p towline-test-{project} -f compose.yml"));
    composed.run("up --detach --no-build");
    until("it is up", async || composed.run("logs").contains("signs you in")).await;

    let folder = tempfile::tempdir().unwrap();
    let job = job_of(json!([
        "echo made >a; ls /var/run/docker.sock /data || echo apart",
        action("upload-artifact", json!({"path": "a"}))
    ]));
    let workflow = json!({"jobs": {"a": job}})
        .to_string()
        .replace("\"runs-on\"", &format!("\"container\": \"{BUSYBOX}\", \"runs-on\""));
    fs::write(folder.path().join("ci.yml"), workflow).unwrap();
    let client = format!("TOWLINE_URL=http://{address} TOWLINE_TOKEN={ADMIN_TOKEN} {}", binary());
    let output = run_in(folder.path(), &format!("{client} submit -f ci.yml; {client} download; cat artifact/a"));
    assert!(output.contains("\napart\n") && output.ends_with("made"), "{output}");

    let needed = "POSTGRES_PASSWORD=a TOWLINE_BLOB_URL=s3://b TOWLINE_SECRETS_KEY=c";
    let cluster = run_in(
        Path::new(ROOT),
        &format!("{variables} {needed} docker-compose -f docker/compose.cluster.yml config --services"),
    );
    assert_eq!(cluster.lines().count(), 5);
}
