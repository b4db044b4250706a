//! Whole Arrow IPC streams in memory.

use std::{io::ErrorKind, sync::Arc};

use arrow::{
    array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions},
    buffer::Buffer,
    compute::concat_batches,
    error::ArrowError,
    ipc::{reader::StreamDecoder, root_as_message, writer::StreamWriter},
};
use bytes::{Buf, Bytes};

use crate::{Error, Result, arrays::expanded_size, guard::without_panic};

/// The most rows in one stream from a producer. A limit on bytes is not enough, since a row can take no bytes at all.
const MAX_ROWS: u64 = 1 << 24;

/// Encodes `batch` as an IPC stream: its schema, then its rows.
pub fn encode(batch: &RecordBatch) -> Result<Bytes> {
    // A vector that grows would copy the rows again. The room beyond the values is for their bitmaps and the schema.
    let size = |column: &ArrayRef| column.to_data().get_slice_memory_size().unwrap_or(0) + column.len() / 8 + 256;
    let size = batch.columns().iter().map(size).sum::<usize>().min(8 << 20);
    let mut writer = StreamWriter::try_new(Vec::with_capacity(size), batch.schema_ref())?;
    writer.write(batch)?;
    Ok(writer.into_inner()?.into())
}

/// Decodes all the rows of a stream into one batch. A single, aligned batch is not copied.
pub fn decode(data: Bytes) -> Result<RecordBatch> {
    let mut decoder = StreamDecoder::new();
    let mut rest = Buffer::from(data);
    let mut batches = Vec::new();
    while !rest.is_empty() {
        batches.extend(guarded(|| decoder.decode(&mut rest))?);
    }
    decoder.finish().map_err(|_| malformed("it is cut short"))?;
    let schema = decoder.schema().ok_or_else(|| malformed("it has no schema"))?;
    guarded(|| concat_batches(&schema, &batches))
}

/// Decodes an untrusted stream, checking its size first: a few bytes can claim to hold any number of rows.
pub(crate) fn decode_within_limits(data: Bytes) -> Result<RecordBatch> {
    let (rows, bytes) = claimed_size(&data)?;
    if rows > MAX_ROWS {
        return Err(Error::TooLarge(format!("a batch has {MAX_ROWS} rows at most; send smaller ones")));
    }
    Error::check_decompressed(bytes)?;
    let batch = decode(data)?;
    Error::check_decompressed(expanded_size(batch.columns()))?;
    Ok(batch)
}

/// Returns the stream that an IPC file holds between its magic number and its index.
pub(crate) fn stream_in_file(file: &Bytes) -> Result<Bytes> {
    let place = || {
        let start = 6 + file.get(6..)?.iter().position(|&byte| byte != 0)?;
        let (before, index_length) = file.strip_suffix(b"ARROW1")?.split_last_chunk()?;
        Some(start..before.len().checked_sub(u32::from_le_bytes(*index_length) as usize).filter(|&end| end >= start)?)
    };
    Ok(file.slice(place().ok_or_else(|| malformed("the file is cut short"))?))
}

/// Runs a step of Arrow's reader. Its errors are mostly dumps of its own structures, so their text is not passed on.
pub(crate) fn guarded<T>(read: impl FnOnce() -> Result<T, ArrowError>) -> Result<T> {
    match without_panic(read) {
        Some(Ok(value)) => Ok(value),
        Some(Err(ArrowError::IoError(_, error))) if error.kind() == ErrorKind::UnexpectedEof => {
            Err(malformed("it is cut short"))
        }
        Some(Err(ArrowError::IoError(_, error))) if error.kind() != ErrorKind::InvalidInput => Err(error.into()),
        _ => Err(malformed("its parts do not fit together")),
    }
}

fn malformed(why: &str) -> Error {
    Error::Ipc(why.into())
}

/// Returns the number of rows that the messages of a stream claim, and the bytes of their values once decompressed.
fn claimed_size(mut rest: &[u8]) -> Result<(u64, u64)> {
    let cut_short = || malformed("it is cut short, or is no IPC stream");
    let mut rows = 0_u64;
    let mut bytes = 0_u64;
    while !rest.is_empty() {
        let length =
            rest.try_get_u32_le().and_then(|first| if first == u32::MAX { rest.try_get_u32_le() } else { Ok(first) });
        let header = rest.split_off(..length.map_err(|_| cut_short())? as usize).ok_or_else(cut_short)?;
        if header.is_empty() {
            break;
        }
        let message = root_as_message(header).map_err(|_| cut_short())?;
        let body = usize::try_from(message.bodyLength())
            .ok()
            .and_then(|length| rest.split_off(..length))
            .ok_or_else(cut_short)?;
        let Some(batch) = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data())
        else {
            continue;
        };
        rows = rows.saturating_add(batch.length() as u64);
        bytes = batch.nodes().iter().flatten().map(|node| node.length() as u64).fold(bytes, u64::saturating_add);
        for buffer in batch.buffers().iter().flatten() {
            let stored = body.get(buffer.offset() as usize..).and_then(|from| from.get(..buffer.length() as usize));
            let mut stored = stored.ok_or_else(|| malformed("a buffer lies outside its message"))?;
            let length = stored.len() as u64;
            // A compressed buffer begins with its real length, or with -1 if it was left as it is.
            let claimed =
                batch.compression().and_then(|_| stored.try_get_i64_le().ok()).filter(|&claimed| claimed != -1);
            bytes = bytes.saturating_add(claimed.map_or(length, |claimed| claimed as u64));
        }
    }
    Ok((rows, bytes))
}

/// Copies the text of the rows in `slice`. A sliced view array would otherwise carry along the text of all other rows.
pub fn compacted(slice: &RecordBatch) -> Result<RecordBatch> {
    let compact = |column: &ArrayRef| -> ArrayRef {
        match (column.as_string_view_opt(), column.as_binary_view_opt()) {
            (Some(text), _) => Arc::new(text.gc()),
            (_, Some(binary)) => Arc::new(binary.gc()),
            _ => Arc::clone(column),
        }
    };
    let options = RecordBatchOptions::new().with_row_count(Some(slice.num_rows()));
    Ok(RecordBatch::try_new_with_options(slice.schema(), slice.columns().iter().map(compact).collect(), &options)?)
}
