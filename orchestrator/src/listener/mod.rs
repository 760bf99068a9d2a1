//! Takes connections, with or without TLS, and bounds those that have not signed in.

pub(crate) mod rates;
mod strangers;
mod tls;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{Router, extract::Request};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket},
    time::{sleep, timeout},
};
use tower::ServiceExt;

pub(crate) use self::strangers::sign_in;
use self::strangers::{Strangers, Visitor};
pub use self::tls::Certificate;
pub(crate) use self::tls::Tls;
use crate::Shared;

/// For a handshake, and for a request's head. A connection that is idle for longer is closed, so it is above the time
/// for which load balancers commonly keep one.
const PATIENCE: Duration = Duration::from_secs(95);
const MAX_HEAD_BYTES: usize = 64 * 1024;
/// A whole fleet comes back at once after a restart. The kernel may allow less.
const BACKLOG: u32 = 4_096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Runs for ever.
pub(crate) async fn serve(shared: Arc<Shared>, listener: TcpListener, tls: Option<Arc<Tls>>, router: Router) {
    let (strangers, mut was_failing) = (Strangers::default(), false);
    loop {
        strangers.make_room().await;
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                if !std::mem::replace(&mut was_failing, true) {
                    tracing::warn!("cannot take a connection: {error}");
                }
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        was_failing = false;
        // Acknowledgements are small, and a job waits for them.
        let _ = stream.set_nodelay(true);
        let (own, tls, router, visitor) = (shared.clone(), tls.clone(), router.clone(), strangers.admit());
        shared.tasks.spawn(visitor.evicted().run_until_cancelled_owned(async move {
            let Some(tls) = tls else { return converse(&own, stream, router, (visitor, peer)).await };
            if let Some(Ok(Ok(stream))) =
                own.shutdown.run_until_cancelled(timeout(PATIENCE, tls.acceptor().accept(stream))).await
            {
                // Boxed, so that a connection without TLS needs no room for it.
                Box::pin(converse(&own, stream, router, (visitor, peer))).await;
            }
        }));
    }
}

async fn converse(
    shared: &Shared,
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
    (visitor, peer): (Visitor, SocketAddr),
) {
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(visitor.clone());
        request.extensions_mut().insert(peer.ip());
        router.clone().oneshot(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEAD_BYTES);
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service).with_upgrades());
    if shared.shutdown.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
