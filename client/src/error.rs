//! What can go wrong in a call.

use tonic::{Code, Status};

use crate::Plan;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Nothing was sent. Start the server, or correct its address.
    #[error("cannot reach a server at {url}: {cause}")]
    #[non_exhaustive]
    Connect {
        /// The address that was tried, or a placeholder if the transport does not report the address.
        url: String,
        /// The root cause of the failure.
        cause: String,
    },
    /// TLS could not be set up. Trust the server's certificate authority, or correct the address.
    #[error("cannot speak TLS with the server: {0}")]
    Tls(String),
    /// The server refused the call, or the connection broke. `weir.proto` says what each code means.
    #[error("{message}")]
    #[non_exhaustive]
    Status {
        /// The gRPC status code.
        code: Code,
        /// What went wrong, where, and how to fix it.
        message: String,
    },
    /// Nothing was done. Add these files of static tables with [`Script::file`](crate::Script::file), and run it again.
    #[error("the script needs the files {}", .0.join(", "))]
    MissingFiles(Vec<String>),
    /// Nothing was done, because this plan loses data. Change the script, or apply it with
    /// [`ApplyOptions::force`](crate::ApplyOptions::force).
    #[error("nothing was applied, because the plan loses data: {}", losses(.0))]
    NeedsForce(Plan),
    /// The server came back from an outage with different data, so the call cannot resume. Start afresh.
    #[error("the server no longer has {0}; it was started without its data, or that was dropped or put back")]
    Discontinuity(String),
    /// Rows could not be encoded, or the server's answer could not be decoded.
    #[error("cannot convert a message: {0}")]
    Encoding(String),
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // Only a status that the transport made has a source.
        match std::error::Error::source(&status) {
            Some(source) if is_connect_error(source) => {
                Self::Connect { url: "its address".into(), cause: root_cause(source) }
            }
            Some(source) => Self::Status {
                code: Code::Unavailable,
                message: format!("the connection to the server broke: {}", root_cause(source)),
            },
            None => Self::Status { code: status.code(), message: status.message().into() },
        }
    }
}

impl Error {
    /// Converts an error of `weir-formats`. A `From` would make that crate a part of this crate's public API.
    pub(crate) fn encoding(error: weir_formats::Error) -> Self {
        Self::Encoding(error.to_string())
    }
}

fn losses(plan: &Plan) -> String {
    let steps = plan.steps.iter().filter(|step| !step.loses.is_empty());
    steps.map(|step| format!("{} {}: {}", step.kind, step.name, step.loses.join(", "))).collect::<Vec<_>>().join("; ")
}

pub(crate) fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

fn is_connect_error(error: &(dyn std::error::Error + 'static)) -> bool {
    error.is::<tonic::ConnectError>() || error.source().is_some_and(is_connect_error)
}
