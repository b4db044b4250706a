//! HTTP as a thin adapter on the service, with the console and the routes for operators.

mod calls;
mod console;
mod events;
mod failure;
mod guard;
mod json;

use axum::{
    Extension, Router,
    extract::{FromRequestParts, State},
    http::{HeaderMap, Uri, header::CONTENT_TYPE, request::Parts},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use tonic::Status;

use self::failure::Failure;
pub(crate) use self::guard::Guard;
use crate::service::{Role, Service};

type Result<T, E = Failure> = std::result::Result<T, E>;

pub(crate) fn routes(service: Service) -> Router {
    Router::new()
        .route("/", get(console::page))
        .route("/console/{*path}", get(console::file))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .route("/v1/sql", post(calls::sql))
        .route("/v1/streams", get(calls::streams))
        .route("/v1/streams/{name}", post(calls::ingest))
        .route("/v1/queries", get(calls::queries))
        .route("/v1/queries/{name}/results", get(events::results))
        .with_state(service)
}

pub(crate) async fn no_route(uri: Uri, headers: HeaderMap) -> Response {
    let message = format!("there is no route {}; docs/http.md lists them", uri.path());
    if is_grpc(&headers) {
        Status::unimplemented(message).into_http()
    } else {
        Failure::from(Status::not_found(message)).into_response()
    }
}

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

async fn readiness(State(service): State<Service>, role: Option<Extension<Role>>) -> Result<&'static str> {
    let Some(why) = service.unreadiness() else { return Ok("ok\n") };
    // The reason can name queries and files, so a probe without a token does not get it.
    Err(Status::unavailable(if role.is_some() { why } else { "not ready".into() }).into())
}

async fn scrape(State(service): State<Service>) -> Result<impl IntoResponse> {
    let text = service.scrape().await.map_err(|error| Status::internal(error.to_string()))?;
    Ok(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}

/// The service, with the role that the guard has found.
struct Caller(Service);

impl FromRequestParts<Service> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, service: &Service) -> Result<Self> {
        Ok(Self(service.for_role(request.extensions.get().copied().unwrap_or(Role::Read))))
    }
}
