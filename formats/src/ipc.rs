//! Whole Arrow IPC streams in memory.

use arrow::{
    array::RecordBatch,
    buffer::Buffer,
    compute::concat_batches,
    error::ArrowError,
    ipc::{reader::StreamDecoder, writer::StreamWriter},
};
use bytes::Bytes;

use crate::Result;

/// The schema of `batch`, then its rows.
pub fn encode(batch: &RecordBatch) -> Result<Bytes> {
    let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
    writer.write(batch)?;
    Ok(writer.into_inner()?.into())
}

/// All the rows of a stream. A single, aligned batch is not copied.
pub fn decode(data: Bytes) -> Result<RecordBatch> {
    let (mut decoder, mut rest) = (StreamDecoder::new(), Buffer::from(data));
    let mut batches = Vec::new();
    while !rest.is_empty() {
        batches.extend(decoder.decode(&mut rest)?);
    }
    decoder.finish()?;
    let schema = decoder.schema().ok_or_else(|| ArrowError::IpcError("the stream has no schema".into()))?;
    Ok(concat_batches(&schema, &batches)?)
}
