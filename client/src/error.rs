//! What can go wrong in a call.

use tonic::{Code, Status};

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Start the server, or correct its address.
    #[error("cannot reach a server at {url}: {cause}")]
    Connect {
        /// The address that was tried.
        url: String,
        /// What happened.
        cause: String,
    },
    /// The server refused the call, or the connection broke. `weir.proto` says what each code means.
    #[error("{message}")]
    Status {
        /// The gRPC status code.
        code: Code,
        /// The cause, the place and the way out.
        message: String,
    },
    /// Nothing was done. Add these files of static tables with [`Script::file`](crate::Script::file), and run it again.
    #[error("the script needs the files {}", .0.join(", "))]
    MissingFiles(Vec<String>),
    /// Rows could not be encoded, or the server's answer could not be decoded.
    #[error("cannot convert a message: {0}")]
    Encoding(String),
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // Only a status that the transport made has a source.
        match std::error::Error::source(&status) {
            Some(source) => Self::Status {
                code: Code::Unavailable,
                message: format!("the connection to the server broke: {}", root_cause(source)),
            },
            None => Self::Status { code: status.code(), message: status.message().into() },
        }
    }
}

impl From<weir_formats::Error> for Error {
    fn from(error: weir_formats::Error) -> Self {
        Self::Encoding(error.to_string())
    }
}

pub(crate) fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
