//! A TCP relay on loopback that can break the link between an agent and its orchestrator, or wrap it in TLS.

use std::{net::SocketAddr, sync::Arc};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::{JoinHandle, JoinSet},
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{ServerConfig, crypto::CryptoProvider, pki_types::PrivateKeyDer},
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Forward,
    /// Forwards nothing more, and closes nothing.
    Freeze,
    /// Cuts every link, and answers new ones as a proxy does whose server is down.
    BadGateway,
    /// Goes to `BadGateway` in place of forwarding this text from the orchestrator.
    CutAt(&'static str),
}

pub(crate) struct Relay {
    pub(crate) url: String,
    mode: watch::Sender<Mode>,
    task: JoinHandle<()>,
}

impl Relay {
    pub(crate) async fn to(target: SocketAddr) -> Self {
        Self::start(target, None).await
    }

    /// With the certificate, as PEM, that a client must trust.
    pub(crate) async fn with_tls(target: SocketAddr) -> (Self, String) {
        let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let provider = CryptoProvider::get_default().unwrap().clone();
        let key = PrivateKeyDer::Pkcs8(issued.signing_key.serialize_der().into());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![issued.cert.der().clone()], key);
        (Self::start(target, Some(Arc::new(config.unwrap()).into())).await, issued.cert.pem())
    }

    pub(crate) fn set(&self, mode: Mode) {
        self.mode.send_replace(mode);
    }

    pub(crate) async fn wait_until_cut(&self) {
        super::until("the link is cut", async || *self.mode.borrow() == Mode::BadGateway).await;
    }

    async fn start(target: SocketAddr, tls: Option<TlsAcceptor>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("{}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr().unwrap());
        let mode = watch::Sender::new(Mode::Forward);
        let shared = mode.clone();
        let task = tokio::spawn(async move {
            let mut links = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let (mode, tls) = (shared.clone(), tls.clone());
                links.spawn(async move {
                    match tls {
                        Some(tls) => link(tls.accept(client).await?, target, mode).await,
                        None => link(client, target, mode).await,
                    }
                });
            }
        });
        Self { url, mode, task }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn link(
    mut client: impl AsyncRead + AsyncWrite + Unpin,
    target: SocketAddr,
    mode: watch::Sender<Mode>,
) -> std::io::Result<()> {
    let (mut up, mut down) = (vec![0; 64 * 1024], vec![0; 64 * 1024]);
    if *mode.borrow() == Mode::BadGateway {
        let _request = client.read(&mut up).await?;
        return client.write_all(b"HTTP/1.1 502 Bad Gateway\r\ncontent-length: 0\r\n\r\n").await;
    }
    let (mut server, mut changes) = (TcpStream::connect(target).await?, mode.subscribe());
    loop {
        let now = *changes.borrow_and_update();
        match now {
            Mode::BadGateway => return Ok(()),
            // A frozen link stays dead, also once new ones work again.
            Mode::Freeze => std::future::pending().await,
            Mode::Forward | Mode::CutAt(_) => {}
        }
        tokio::select! {
            biased;
            _ = changes.changed() => {}
            length = server.read(&mut down) => match (&down[..length?], now) {
                ([], _) => return Ok(()),
                (bytes, Mode::CutAt(text)) if String::from_utf8_lossy(bytes).contains(text) => drop(mode.send_replace(Mode::BadGateway)),
                (bytes, _) => {
                    client.write_all(bytes).await?;
                    client.flush().await?;
                }
            },
            length = client.read(&mut up) => match &up[..length?] {
                [] => return Ok(()),
                bytes => server.write_all(bytes).await?,
            },
        }
    }
}
