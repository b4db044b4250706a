//! The one port of a server, and the protocols on it. Each is a thin adapter on the service.

mod auth;
mod grpc;
mod http;
mod socket;
mod uploads;

pub use auth::Tokens;
pub use socket::{Access, Reloader, serve};

const MAX_REQUEST_BYTES: usize = 64 << 20;
