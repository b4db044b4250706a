//! Faults of an input or an output as a whole. The fault of one row is a [`Rejection`](crate::Rejection).

use std::io;

use arrow::error::ArrowError;

/// The result of reading or writing.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why nothing more can be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input lacks a column that cannot be NULL.
    #[error("there is no column {column}, which the stream needs in every row; the input has {found}")]
    MissingColumn {
        /// The declared name.
        column: String,
        /// The names in the input.
        found: String,
    },
    /// Two columns of the input have the name of a declared one.
    #[error("two columns are named {0}; rename one of them")]
    RepeatedColumn(String),
    /// The input is in a format or an encoding that is not read.
    #[error("this is {0}; the input must be CSV or JSON lines in UTF-8, plain or gzip")]
    OtherFormat(&'static str),
    /// No row ends within the limit.
    #[error("a line is longer than {0} MiB; the input must be CSV, or JSON with one object a line")]
    LineTooLong(usize),
    /// The bytes are not an Arrow IPC stream, or a value cannot be written.
    #[error(transparent)]
    Arrow(#[from] ArrowError),
    /// The file or the pipe failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}
