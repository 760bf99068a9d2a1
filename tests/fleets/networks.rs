//! TLS at the orchestrator, a private authority, and a proxy.

use std::{
    fs,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use super::*;

/// It resolves to nothing, so only the proxy leads there.
const NAME: &str = "towline.invalid";

/// Writes `NAME-ca.pem`, and a certificate of that authority as `cert.pem` and `key.pem`.
fn issue(fleet: &Fleet, name: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, name);
    let (authority, key) =
        (CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap(), KeyPair::generate().unwrap());
    let certificate = CertificateParams::new([NAME.to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    for (file, text) in
        [(&*format!("{name}-ca"), authority.pem()), ("cert", certificate.pem()), ("key", key.serialize_pem())]
    {
        fs::write(fleet.path(&format!("{file}.pem")), text).unwrap();
    }
}

/// Its address with its login, and how many tunnels it has made.
async fn proxy_to(target: SocketAddr) -> (String, Arc<AtomicUsize>) {
    let (listener, tunnels) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(AtomicUsize::new(0)));
    let result = (format!("http://me:pw@{}", listener.local_addr().unwrap()), tunnels.clone());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let (mut client, mut head, tunnels) = (BufReader::new(client), String::new(), tunnels.clone());
            tokio::spawn(async move {
                while client.read_line(&mut head).await? > 2 {}
                assert!(head.starts_with(&format!("CONNECT {NAME}:443 ")) && head.contains("Basic bWU6cHc="), "{head}");
                tunnels.fetch_add(1, Ordering::Relaxed);
                client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
                tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(target).await?).await
            });
        }
    });
    result
}

#[tokio::test]
async fn both_transports_reach_its_own_tls_through_a_proxy_and_a_new_certificate_needs_no_restart() {
    let mut fleet = Fleet::without_agent(&[]).await;
    issue(&fleet, "old");
    fleet.add_flag(&format!("--tls-cert={}", fleet.path("cert.pem").display()));
    fleet.add_flag(&format!("--tls-key={}", fleet.path("key.pem").display()));
    fleet.restart_orchestrator().await;
    let (proxy, tunnels) = proxy_to(fleet.address).await;
    let start = |command: &mut std::process::Command, authority: &str| {
        let trusted = fleet.path(&format!("{authority}-ca.pem"));
        Process::start(
            command
                .env("TOWLINE_URL", format!("https://{NAME}"))
                .env("HTTPS_PROXY", &proxy)
                .env("TOWLINE_CA_FILE", trusted),
        )
    };
    let job =
        json!({"jobs": {"a": job_of(json!(["seq 50000 | tee a", action("upload-artifact", json!({"path": "a"}))]))}});
    fs::write(fleet.path("ci.yml"), job.to_string()).unwrap();
    for (transport, authority) in [("websocket", "old"), ("poll", "new")] {
        let before = tunnels.load(Ordering::Relaxed);
        let agent = start(fleet.agent_command(transport).args(["--transport", transport]), authority);
        agent.wait_for("connected to").await;
        assert!(tunnels.load(Ordering::Relaxed) > before);
        let mut viewer = start(&mut fleet.cli(&["submit", "-f", "ci.yml"]), authority);
        assert_eq!(viewer.exit_code().await, Some(0));
        assert!(viewer.stdout().starts_with(&numbered_output(50_000)));
        issue(&fleet, "new");
    }
    start(&mut fleet.agent_command("wary"), "old").wait_for("invalid peer certificate").await;
}

#[tokio::test]
async fn up_runs_jobs_beside_its_tls_and_a_bad_certificate_is_named() {
    let fleet = Fleet::without_agent(&[]).await;
    issue(&fleet, "own");
    fs::write(fleet.path("ci.yml"), steps(&["echo hello-$((1 + 1))"]).to_string()).unwrap();
    let up = |key| {
        fleet.cli(&["up", "--data=up", "--listen=127.0.0.1:0", "--tls-cert=cert.pem", "--tls-key", key, "ci.yml"])
    };
    assert_contains(
        &Process::finished(&mut up("cert.pem"), 3).await.stderr(),
        "cannot use the certificate: `cert.pem`",
    );
    let up = Process::start(&mut up("key.pem"));
    up.wait_for("hello-2").await;
    assert_contains(&up.stdout(), "listening on https://");
}
