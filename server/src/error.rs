//! What can go wrong in a call, and its gRPC status.

use std::path::PathBuf;

use arrow::error::ArrowError;
use rdkafka::error::RDKafkaErrorCode;
use tonic::{Code, Status};
use weir_engine::ErrorKind;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Engine(#[from] weir_engine::Error),
    #[error(transparent)]
    Format(#[from] weir_formats::Error),
    /// The caller must correct the request.
    #[error("{0}")]
    BadRequest(String),
    #[error("{0}")]
    NotFound(String),
    #[error("the stream {0} is finished, and takes no more rows; drop it and create it again to start over")]
    Finished(String),
    #[error("the stream {0} is paused; RESUME STREAM {0} lets it take rows again")]
    Paused(String),
    #[error("the query {query} cannot be altered so: {reason}; CREATE OR REPLACE starts it afresh")]
    CannotAlter { query: String, reason: String },
    #[error("batch {got} came after batch {last}; send the batches of a producer in order, from {}", last + 1)]
    SequenceGap { last: u64, got: u64 },
    #[error("offset {offset} is not retained; the earliest is {earliest} and the next will be {next}")]
    OutOfRange { offset: u64, earliest: u64, next: u64 },
    #[error("the query stopped on a fault: {0}")]
    Faulted(String),
    /// The text names the file, and what the system said.
    #[error("cannot use the disk: {0}. If it is full, make room and try again")]
    Disk(String),
    #[error("{} is damaged: {what}. Put back a copy of the data folder, or start from a savepoint", .path.display())]
    Damaged { path: PathBuf, what: String },
    /// A checkpoint is intact, but is not one of the query's plan.
    #[error("its checkpoint does not fit the plan: {0}")]
    CheckpointMismatch(weir_engine::Error),
    /// A connector cannot use its topic or its file.
    #[error("{0}")]
    Connector(String),
    /// A topic does not take a message as it is.
    #[error("{text}")]
    Refused { text: String, code: RDKafkaErrorCode, bytes: usize },
    #[error("Kafka has no topic {0}; create it")]
    NoTopic(String),
    #[error(
        "the topic {0} ends before what has been read of it, or has other records there: a broker has lost the end of its \
         log, or the topic was made again; replace the stream, with a start at the time of the loss"
    )]
    TopicRewound(String),
    /// Kafka or the other nodes are unavailable. The call can be tried again.
    #[error("{0}")]
    Cluster(String),
    #[error("{0}")]
    Limit(String),
    #[error("the SELECT was ended by CANCEL {0}")]
    Cancelled(u64),
    #[error("the ALTER was cancelled, and the old SQL stays active")]
    AlterCancelled,
    #[error("{0}; the CLI takes it from WEIR_TOKEN or --token-file")]
    Unauthenticated(&'static str),
    #[error("this needs a token with the role {needed}, and this one has {given}")]
    Forbidden { needed: &'static str, given: &'static str },
    #[error("the server is stopping; try again when it is back")]
    Stopping,
    #[error("this server keeps nothing on disk; start it without --in-memory")]
    InMemory,
    #[error("a cluster has no savepoints: all that it knows is in its Kafka topics")]
    InCluster,
    #[error("a bug in Weir: {0}")]
    Panicked(String),
    #[error(
        "{error}\nThat was statement {number}, not counting SET. Those before it ran, and all definitions are in force."
    )]
    InScript { number: usize, error: Box<Error> },
    #[error("{0}\nThe script's definitions before its last other statement are active, and no later one was made.")]
    AfterDefinitions(Box<Error>),
    /// The transport has failed the call.
    #[error("{}", .0.message())]
    Status(#[from] Status),
}

impl Error {
    fn code(&self) -> Code {
        match self {
            Error::Engine(error) => match error.kind() {
                ErrorKind::Invalid => Code::InvalidArgument,
                ErrorKind::Unsupported => Code::Unimplemented,
                ErrorKind::NotFound => Code::NotFound,
                ErrorKind::AlreadyExists => Code::AlreadyExists,
                ErrorKind::InUse => Code::FailedPrecondition,
                ErrorKind::Limit => Code::ResourceExhausted,
                ErrorKind::Storage => Code::Unavailable,
                ErrorKind::Interrupted => Code::Cancelled,
                ErrorKind::Internal => Code::Internal,
            },
            Error::Format(_) | Error::BadRequest(_) => Code::InvalidArgument,
            Error::NotFound(_) => Code::NotFound,
            Error::Finished(_)
            | Error::CannotAlter { .. }
            | Error::SequenceGap { .. }
            | Error::InMemory
            | Error::InCluster
            | Error::Connector(_)
            | Error::Refused { .. }
            | Error::NoTopic(_)
            | Error::TopicRewound(_) => Code::FailedPrecondition,
            Error::OutOfRange { .. } => Code::OutOfRange,
            Error::Faulted(_) | Error::CheckpointMismatch(_) => Code::Aborted,
            Error::Disk(_) | Error::Limit(_) => Code::ResourceExhausted,
            Error::Cancelled(_) | Error::AlterCancelled => Code::Cancelled,
            Error::Unauthenticated(_) => Code::Unauthenticated,
            Error::Forbidden { .. } => Code::PermissionDenied,
            Error::Damaged { .. } => Code::DataLoss,
            Error::Stopping | Error::Paused(_) | Error::Cluster(_) => Code::Unavailable,
            Error::Panicked(_) => Code::Internal,
            Error::InScript { error, .. } | Error::AfterDefinitions(error) => error.code(),
            Error::Status(status) => status.code(),
        }
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::Engine(error.into())
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        // The message travels in a header, and clients refuse those past 8 KiB. An escaped byte takes three.
        let mut message = error.to_string();
        message.truncate(message.floor_char_boundary(2000));
        Self::new(error.code(), message)
    }
}
