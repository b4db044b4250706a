//! Bytes to Arrow batches and back.
//!
//! A file's way in: [`Chunks`] cuts it into pieces of whole rows. A [`Source`] sees them in order, only to keep track
//! of the CSV header, and gives a [`Piece`] for each. Pieces decode on any thread, each to a batch in the [`Target`]'s
//! schema and a list of the rows that did not fit.
//!
//! The way out is a [`Writer`].

mod chunks;
mod error;
pub mod ipc;
mod read;
mod write;

pub use chunks::Chunks;
pub use error::{Error, Result};
pub use read::{DateOrder, Decoded, Format, Piece, Rejection, Rejections, Source, Target, TimeOptions};
pub use write::{Style, Writer, cells, printable};
