//! Bytes to Arrow batches and back.
//!
//! To read a file, [`read_input`] unpacks it and cuts it into chunks of whole rows. A [`Source`] sees them in order,
//! only to keep track of the CSV header, and returns a [`Piece`] for each. Pieces decode on any thread, each to a batch
//! in the [`Target`]'s schema and a list of the rows that did not fit. A [`MessageDecoder`] does that for Kafka's
//! messages.
//!
//! A [`Writer`] encodes batches for output.

mod arrays;
mod error;
mod guard;
mod input;
pub mod ipc;
mod read;
mod write;

pub use error::{Error, Result};
pub use input::{Chunk, Input, Listener, is_json, read_input};
pub use read::{
    Avro, Codec, DateOrder, Decoded, Format, Inferred, MessageDecoder, MessagePart, Messages, Piece, Rejection,
    Rejections, Source, Target, TimeOptions, Warning, infer,
};
pub use write::{Style, Writer, cells, messages, printable};

/// The most bytes of one batch, or of a static table, once it is decompressed.
const MAX_DECOMPRESSED_BYTES: u64 = 256 << 20;
