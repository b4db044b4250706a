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
    #[error(
        "a line is longer than {0} MiB, or a JSON object is; check that the input is CSV or JSON with smaller rows"
    )]
    LineTooLong(usize),
    /// The input exceeds a limit. The message names the limit and the way out.
    #[error("{0}")]
    TooLarge(String),
    /// An archive has no file with one of these extensions.
    #[error("the archive has no file that ends in .{0}; unpack it, and name its data files")]
    NoData(String),
    /// Why the schema of Avro messages cannot be used.
    #[error("cannot use the avro_schema: {0}")]
    AvroSchema(String),
    /// A Parquet file is damaged, or has a feature that is not read.
    #[error("this Parquet file is damaged or unsupported in {place} ({cause}); get another copy, or write it again")]
    Parquet {
        /// The part of the file.
        place: String,
        /// What is wrong there.
        cause: String,
    },
    /// Bytes that should be Arrow are damaged, or have a feature that is not read.
    #[error("this Arrow data is damaged or unsupported ({0}); get another copy, or write it again")]
    Ipc(String),
    /// The values of a column cannot be read at all.
    #[error("cannot read the column {0}: {1}; write it as another type, or do not declare it")]
    InColumn(String, String),
    /// The fault of a file in an archive.
    #[error("{0} in it: {1}")]
    InMember(String, Box<Error>),
    /// A value cannot be converted or written.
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
