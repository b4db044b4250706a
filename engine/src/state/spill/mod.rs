//! The forms in which a shard's state lies on the disk.
//!
//! Each part that is read alone ends with a checksum. The files die with the process, so their format is free to change.

mod by_key;
mod by_time;

use std::ops::Range;

use arrow::{
    array::RecordBatch,
    buffer::Buffer,
    ipc::{reader::StreamDecoder, writer::StreamWriter},
};
pub(super) use by_key::Run;
pub(super) use by_time::Blocks;
use xxhash_rust::xxh3::xxh3_64;

use super::context::{Spilled, StateContext};
use crate::{Error, ErrorKind, Result, rows};

const CHECKSUM_BYTES: usize = size_of::<u64>();

/// Ends the part of `bytes` that begins at `start` with its checksum.
fn seal(bytes: &mut Vec<u8>, start: usize) {
    let checksum = xxh3_64(&bytes[start..]);
    bytes.extend(checksum.to_le_bytes());
}

/// Returns a sealed part without its checksum.
fn verified(part: &[u8]) -> Result<&[u8]> {
    match part.split_last_chunk() {
        Some((content, &checksum)) if xxh3_64(content) == u64::from_le_bytes(checksum) => Ok(content),
        _ => Err(unreadable("its checksum does not match")),
    }
}

fn read(spilled: &Spilled, range: Range<usize>) -> Result<Vec<u8>> {
    spilled.blob.read(range).map_err(unreadable)
}

fn unreadable(cause: impl std::fmt::Display) -> Error {
    let advice = "check the disk, and restart the server so that the query recovers";
    Error::new(ErrorKind::Storage, format!("cannot read state that was spilled to the disk: {cause}; {advice}"))
}

/// Spills `rows` as a sealed Arrow stream. Returns `None` if the disk refuses.
pub(super) fn write_batch(rows: &RecordBatch, context: &StateContext) -> Result<Option<Spilled>> {
    let mut bytes = Vec::with_capacity(rows::bytes(rows) * 9 / 8);
    StreamWriter::try_new(&mut bytes, rows.schema_ref())?.write(rows)?;
    seal(&mut bytes, 0);
    Ok(context.spill(&bytes))
}

/// Reverses [`write_batch`].
pub(super) fn read_batch(spilled: &Spilled) -> Result<RecordBatch> {
    let mut bytes = read(spilled, 0..spilled.len)?;
    bytes.truncate(verified(&bytes)?.len());
    StreamDecoder::new().decode(&mut Buffer::from_vec(bytes))?.ok_or_else(|| unreadable("it has no rows"))
}
