//! Whole Arrow IPC streams in memory.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use arrow::{
    array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, make_array},
    buffer::Buffer,
    compute::concat_batches,
    datatypes::DataType,
    error::ArrowError,
    ipc::{reader::StreamDecoder, root_as_message, writer::StreamWriter},
};
use bytes::{Buf, Bytes};

use crate::{Error, Result};

/// In one stream from a producer, since a row can take no bytes at all.
const MAX_ROWS: u64 = 1 << 24;

/// The schema of `batch`, then its rows.
pub fn encode(batch: &RecordBatch) -> Result<Bytes> {
    let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
    writer.write(batch)?;
    Ok(writer.into_inner()?.into())
}

/// All the rows of a stream. A single, aligned batch is not copied.
pub fn decode(data: Bytes) -> Result<RecordBatch> {
    let (mut decoder, mut rest) = (StreamDecoder::new(), Buffer::from(data));
    guarded(|| {
        let mut batches = Vec::new();
        while !rest.is_empty() {
            batches.extend(decoder.decode(&mut rest)?);
        }
        decoder.finish()?;
        concat_batches(&decoder.schema().ok_or_else(|| malformed("it has no schema"))?, &batches)
    })
}

/// The same for a stream from anyone, whose few bytes may claim to be any number.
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

/// The stream that an IPC file has between its magic number and its index.
pub(crate) fn stream_in_file(file: &Bytes) -> Result<Bytes> {
    let place = || {
        let start = 6 + file.get(6..)?.iter().position(|&byte| byte != 0)?;
        let (before, index_length) = file.strip_suffix(b"ARROW1")?.split_last_chunk()?;
        Some(start..before.len().checked_sub(u32::from_le_bytes(*index_length) as usize).filter(|&end| end >= start)?)
    };
    Ok(file.slice(place().ok_or_else(|| malformed("the file is cut short"))?))
}

/// Arrow's and Parquet's readers panic on some malformed input.
pub(crate) fn guarded<T>(read: impl FnOnce() -> Result<T, ArrowError>) -> Result<T> {
    Ok(catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err(malformed("its parts do not fit together")))?)
}

fn malformed(why: &str) -> ArrowError {
    ArrowError::IpcError(format!("malformed Arrow data: {why}"))
}

/// The rows that the messages of a stream claim, and the bytes of their values once they are decompressed.
fn claimed_size(mut rest: &[u8]) -> Result<(u64, u64), ArrowError> {
    let cut_short = || malformed("it is cut short, or is no IPC stream");
    let (mut rows, mut bytes) = (0_u64, 0_u64);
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

/// At least about the size of `columns` once no value is shared between rows.
pub(crate) fn expanded_size(columns: &[ArrayRef]) -> u64 {
    columns.iter().map(|column| expanded_column_size(column)).fold(0, u64::saturating_add)
}

fn expanded_column_size(column: &dyn Array) -> u64 {
    let (data, rows) = (column.to_data(), column.len() as u64);
    let children = || {
        data.child_data()
            .iter()
            .map(|child| expanded_column_size(&make_array(child.clone())))
            .fold(0, u64::saturating_add)
    };
    match column.data_type() {
        DataType::Utf8View => column.as_string_view().lengths().map(u64::from).sum(),
        DataType::BinaryView => column.as_binary_view().lengths().map(u64::from).sum(),
        DataType::Dictionary(_, values) if values.is_primitive() => 16 * rows,
        DataType::Dictionary(..) if let Some(lengths) = text_lengths(column.as_any_dictionary().values()) => {
            let keys = if lengths.is_empty() { Vec::new() } else { column.as_any_dictionary().normalized_keys() };
            keys.into_iter().map(|key| lengths[key] as u64).sum()
        }
        DataType::Dictionary(..)
        | DataType::RunEndEncoded(..)
        | DataType::ListView(_)
        | DataType::LargeListView(_)
        | DataType::Union(..) => rows.saturating_mul(children()),
        _ => data.buffers().iter().map(|buffer| buffer.len() as u64).fold(children(), u64::saturating_add),
    }
}

fn text_lengths(values: &ArrayRef) -> Option<Vec<usize>> {
    match values.data_type() {
        DataType::Utf8 => Some(values.as_string::<i32>().offsets().lengths().collect()),
        DataType::LargeUtf8 => Some(values.as_string::<i64>().offsets().lengths().collect()),
        DataType::Utf8View => Some(values.as_string_view().lengths().map(|length| length as usize).collect()),
        _ => None,
    }
}

/// A slice without the text of the other rows, which a view array would carry along.
pub fn compacted(slice: &RecordBatch) -> Result<RecordBatch> {
    let compact =
        |column: &ArrayRef| column.as_string_view_opt().map_or_else(|| Arc::clone(column), |text| Arc::new(text.gc()));
    let options = RecordBatchOptions::new().with_row_count(Some(slice.num_rows()));
    Ok(RecordBatch::try_new_with_options(slice.schema(), slice.columns().iter().map(compact).collect(), &options)?)
}
