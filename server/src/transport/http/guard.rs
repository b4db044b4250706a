//! The checks on every request, gRPC too: no page of another site may call the server, and a token grants a role.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{
        HeaderValue, Version,
        header::{AUTHORIZATION, CONTENT_SECURITY_POLICY, HOST, ORIGIN, X_CONTENT_TYPE_OPTIONS},
        uri::Authority,
    },
    middleware::Next,
    response::{IntoResponse, Response},
};
use parking_lot::RwLock;
use tonic::Status;

use super::{Failure, console, is_grpc};
use crate::{service::Role, transport::Tokens};

const POLICY: &str = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'";
const PROBES: [&str; 3] = ["/healthz", "/readyz", "/grpc.health.v1.Health/Check"];

pub(crate) struct Guard {
    /// The tokens are read for each request, because they can be replaced while the server runs.
    pub(crate) tokens: Arc<RwLock<Option<Tokens>>>,
    pub(crate) open_probes: bool,
    /// Whether being on this machine is enough to be let in. The host name is then checked, since a foreign page could
    /// point its own name at loopback (DNS rebinding).
    pub(crate) trusts_loopback: bool,
}

impl Guard {
    pub(crate) async fn admit(State(guard): State<Arc<Self>>, mut request: Request, next: Next) -> Response {
        let is_grpc = is_grpc(request.headers());
        let mut response = match guard.check_site(&request).and_then(|()| guard.role(&request)) {
            Ok(role) => {
                if let Some(role) = role {
                    request.extensions_mut().insert(role);
                }
                next.run(request).await
            }
            Err(status) if is_grpc => status.into_http(),
            Err(status) => Failure::from(status).into_response(),
        };
        if !is_grpc {
            let headers = [(CONTENT_SECURITY_POLICY, POLICY), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
            response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        }
        response
    }

    /// Returns the caller's role, or `None` for a probe that is let in without a token.
    fn role(&self, request: &Request) -> tonic::Result<Option<Role>> {
        let path = request.uri().path();
        let token = request.headers().get(AUTHORIZATION).map(HeaderValue::as_bytes);
        let tokens = self.tokens.read();
        match &*tokens {
            None => Ok(Some(Role::Admin)),
            // A browser cannot send a token for the console's files, and they hold no data.
            Some(_) if console::has(path) => Ok(Some(Role::Read)),
            Some(tokens) if self.open_probes && PROBES.contains(&path) => Ok(tokens.role(token).ok()),
            Some(tokens) => Ok(Some(tokens.role(token)?)),
        }
    }

    fn check_site(&self, request: &Request) -> tonic::Result<()> {
        let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        let host = request.uri().authority().map(Authority::as_str).or(header(HOST)).unwrap_or_default();
        // No browser speaks HTTP/2 without TLS, so gRPC clients may use any name.
        if self.trusts_loopback && request.version() != Version::HTTP_2 && !is_loopback(host) {
            let way_out = "use localhost or 127.0.0.1, or give the server --tokens";
            return Err(Status::permission_denied(format!("this server does not answer to that host name; {way_out}")));
        }
        let is_own = |origin: &str| origin.split_once("://").is_some_and(|(_, site)| site.eq_ignore_ascii_case(host));
        // The browser's own verdict comes first, since it also holds behind a proxy that changes the host.
        let is_foreign = match request.headers().get("sec-fetch-site").map(HeaderValue::as_bytes) {
            Some(b"same-origin" | b"none") => false,
            Some(_) => !console::has(request.uri().path()),
            None => header(ORIGIN).is_some_and(|origin| !is_own(origin)),
        };
        if is_foreign {
            Err(Status::permission_denied("a page of another origin may not call this server"))
        } else {
            Ok(())
        }
    }
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    })
}
