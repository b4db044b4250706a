//! The one port: TLS if there is a certificate, then the guard, then gRPC or HTTP.

use std::{io, sync::Arc, time::Duration};

use axum::middleware;
use futures::{Stream, StreamExt};
use parking_lot::RwLock;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig, crypto,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
    server::TlsStream,
};
use tonic::transport::{Server, server::TcpIncoming};

use super::{
    Tokens, grpc,
    http::{self, Guard},
    uploads::Uploads,
};
use crate::service::Service;

/// A producer may have this much in flight before it meets backpressure.
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
/// The window has room for many stalled calls, so that they do not stall the others on their connection.
const CONNECTION_WINDOW_BYTES: u32 = 256 << 20;
/// Keep-alive pings find clients that vanished, whose namespaces and backfill holds would otherwise stay.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// A connection is closed when its client has read nothing of what waits for it for this long.
#[cfg(target_os = "linux")]
const UNREAD_TIMEOUT: Duration = Duration::from_mins(10);
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TLS_HANDSHAKES: usize = 10_000;
/// The pause after a connection could not be accepted, as when no file descriptor is left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// What guards a socket. By default nothing does.
#[derive(Default)]
#[non_exhaustive]
pub struct Access {
    /// The tokens of which every call needs one.
    pub tokens: Option<Tokens>,
    /// Whether probes of health and readiness need no token. Without one, they learn only the status.
    pub open_probes: bool,
    /// A chain of certificates and its private key, both in PEM.
    pub tls: Option<(Vec<u8>, Vec<u8>)>,
    /// A clone of this replaces the tokens and the certificate, once [`serve`] has returned.
    pub reloader: Reloader,
}

/// A handle on the active tokens and certificate of a socket.
#[derive(Clone, Default)]
pub struct Reloader {
    tokens: Arc<RwLock<Option<Tokens>>>,
    tls: Arc<RwLock<Option<TlsAcceptor>>>,
}

impl Reloader {
    /// Replaces the tokens for new calls. Calls that have begun keep their role.
    pub fn set_tokens(&self, tokens: Tokens) {
        *self.tokens.write() = Some(tokens);
    }

    /// Replaces the chain of certificates and its key for new connections, or fails and keeps the old ones. This does
    /// not turn on TLS for a socket that began without it.
    pub fn set_certificate(&self, certificates: &[u8], key: &[u8]) -> io::Result<()> {
        let tls = acceptor(certificates, key).map_err(|cause| {
            io::Error::other(format!(
                "cannot use the TLS certificate and key, which must be PEM and belong together: {cause}"
            ))
        })?;
        *self.tls.write() = Some(tls);
        Ok(())
    }
}

/// Serves gRPC and HTTP on `listener` while the returned future lasts. An unusable certificate is an error at once.
pub fn serve(
    service: Service,
    listener: TcpListener,
    access: Access,
) -> io::Result<impl Future<Output = io::Result<()>>> {
    let Access { tokens, open_probes, tls, reloader } = access;
    let has_tls = tls.is_some();
    let trusts_loopback = listener.local_addr()?.ip().is_loopback() && tokens.is_none() && !has_tls;
    if let Some((certificates, key)) = tls {
        reloader.set_certificate(&certificates, &key)?;
    }
    if let Some(tokens) = tokens {
        reloader.set_tokens(tokens);
    }
    let guard = Arc::new(Guard { tokens: Arc::clone(&reloader.tokens), open_probes, trusts_loopback });
    let tls = has_tls.then_some(reloader.tls);
    Ok(async move {
        let (routes, health) = grpc::routes(service.clone())?;
        let routes = routes.merge(http::routes(service)).fallback(http::no_route);
        let routes = routes
            .layer(middleware::map_request_with_state(Uploads::default(), Uploads::limit))
            .layer(middleware::from_fn_with_state(guard, Guard::admit));
        let server = Server::builder()
            .accept_http1(true)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(1 << 20)
            .http2_keepalive_interval(Some(KEEP_ALIVE))
            .http2_keepalive_timeout(Some(KEEP_ALIVE))
            .add_routes(routes.into());
        let connections = TcpIncoming::from(listener).with_nodelay(Some(true)).with_keepalive(Some(KEEP_ALIVE));
        let connections = connections.filter_map(async |accepted| {
            if accepted.is_err() {
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
            #[cfg(target_os = "linux")]
            if let Ok(connection) = &accepted {
                let _ = socket2::SockRef::from(connection).set_tcp_user_timeout(Some(UNREAD_TIMEOUT));
            }
            accepted.ok()
        });
        let serving = async {
            match tls {
                None => server.serve_with_incoming(connections.map(io::Result::Ok)).await,
                Some(tls) => server.serve_with_incoming(secured(connections, tls)).await,
            }
        };
        // The health service has its first status before the first call.
        tokio::select! { biased; never = health => match never {}, outcome = serving => outcome.map_err(io::Error::other) }
    })
}

/// Builds the TLS acceptor. Tonic's own offers only HTTP/2, which turns away many HTTP clients.
fn acceptor(certificates: &[u8], key: &[u8]) -> Result<TlsAcceptor, Box<dyn std::error::Error>> {
    let certificates = CertificateDer::pem_slice_iter(certificates).collect::<Result<_, _>>()?;
    #[allow(deprecated, reason = "tonic uses ring too, and the other provider takes far longer to build")]
    let mut config = ServerConfig::builder_with_provider(crypto::ring::default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(certificates, PrivateKeyDer::from_pem_slice(key)?)?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}

/// Shakes hands on each connection, with the certificate that is active when it arrives.
fn secured(
    connections: impl Stream<Item = TcpStream>,
    tls: Arc<RwLock<Option<TlsAcceptor>>>,
) -> impl Stream<Item = io::Result<TlsStream<TcpStream>>> {
    connections
        .filter_map(move |connection| {
            let handshake = tls.read().as_ref().map(|tls| tls.accept(connection));
            std::future::ready(handshake)
        })
        .map(|handshake| tokio::time::timeout(TLS_HANDSHAKE_TIMEOUT, handshake))
        .buffer_unordered(MAX_TLS_HANDSHAKES)
        .filter_map(|handshake| std::future::ready(handshake.ok().filter(Result::is_ok)))
}
