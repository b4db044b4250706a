//! Faults of an input or an output as a whole. The fault of one row is a [`Rejection`](crate::Rejection).

use std::io;

use arrow::error::ArrowError;

use crate::MAX_DECOMPRESSED_BYTES;

/// The result of reading or writing.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why nothing more can be read or written.
#[derive(Debug, thiserror::Error)]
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
    #[error("this is {0}; save it as CSV, JSON, Parquet or Arrow, which may be in gzip, zstd, tar or zip")]
    OtherFormat(&'static str),
    /// No row ends within the limit.
    #[error("a line is longer than {0} MiB; check that the input is CSV or JSON")]
    LineTooLong(usize),
    /// It is past a limit: which, and the way out.
    #[error("{0}")]
    TooLarge(String),
    /// An archive has no file with one of these extensions.
    #[error("the archive has no file that ends in .{0}; unpack it, and name its data files")]
    NoData(String),
    /// Why the schema of Avro messages cannot be used.
    #[error("cannot use the avro_schema: {0}")]
    AvroSchema(String),
    /// The fault of a file in an archive.
    #[error("{0} in it: {1}")]
    InMember(String, Box<Error>),
    /// The bytes are not an Arrow IPC stream, or a value cannot be written.
    #[error(transparent)]
    Arrow(#[from] ArrowError),
    /// The file or the pipe failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    pub(crate) fn check_decompressed(bytes: u64) -> Result<()> {
        if bytes <= MAX_DECOMPRESSED_BYTES {
            return Ok(());
        }
        Err(Self::TooLarge(format!(
            "it is larger than {} MiB once it is decompressed; split it",
            MAX_DECOMPRESSED_BYTES >> 20
        )))
    }
}
