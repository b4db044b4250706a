//! A record is what a stream or a query adds to its write-ahead log in one step. This module also encodes records.

use std::{convert::identity, sync::Arc, time::Instant};

use arrow::{array::RecordBatch, datatypes::SchemaRef, ipc::writer::StreamWriter};
use bytes::{Buf, Bytes};
use prost::Message;
use weir_engine::{Time, stamps, with_stamps, without_stamps};
use weir_formats::ipc;

use super::{
    format::{self, EndOffsets, LineRun, WriterState},
    packed::{pack, pack_columns, unpack, unpack_columns},
};
use crate::{
    base::now,
    error::{Error, Result},
};

/// The two logs of a stream or a query. Each has its own offsets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Channel {
    Rows,
    DeadLetters,
}

impl Channel {
    pub(crate) const BOTH: [Self; 2] = [Self::Rows, Self::DeadLetters];

    pub(crate) fn offset(self, end: &mut EndOffsets) -> &mut u64 {
        match self {
            Self::Rows => &mut end.rows,
            Self::DeadLetters => &mut end.dead_letters,
        }
    }
}

/// A batch of one or more stamped rows.
#[derive(Clone)]
pub(crate) struct LogBatch {
    pub(crate) channel: Channel,
    pub(crate) rows: RecordBatch,
    /// Where the rows of a stream came from.
    pub(crate) lines: Arc<[LineRun]>,
}

impl LogBatch {
    /// Creates a batch whose input lines are not known.
    pub(crate) fn of(channel: Channel, rows: RecordBatch) -> Self {
        Self { channel, rows, lines: Arc::default() }
    }

    /// Encodes the batch on its own, outside a record.
    pub(crate) fn to_bytes(&self) -> Result<Bytes> {
        let (header, batch) = self.encode()?;
        let mut bytes = header.encode_length_delimited_to_vec();
        put_batch(&ipc::compacted(&batch)?, &mut bytes).map(|()| bytes.into())
    }

    /// Decodes the result of [`Self::to_bytes`]. Returns `None` if `bytes` is empty.
    pub(crate) fn from_bytes(mut bytes: Bytes) -> Result<Option<Self>> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let header = format::BatchHeader::decode_length_delimited(&mut bytes)
            .map_err(|error| Error::BadRequest(error.to_string()))?;
        header.decode(take_batch(&mut bytes)?).map(Some)
    }

    /// Returns the batch's header, and its rows without the stamps and the values that are packed into the header.
    fn encode(&self) -> Result<(format::BatchHeader, RecordBatch)> {
        let (batch, columns) = pack_columns(without_stamps(&self.rows)?)?;
        let (arrivals, watermarks) = stamps(&self.rows);
        let header = format::BatchHeader {
            is_dead_letters: self.channel == Channel::DeadLetters,
            count: self.rows.num_rows() as u64,
            arrivals: pack(arrivals, u64::cast_signed),
            watermarks: pack(watermarks, identity),
            lines: self.lines.to_vec(),
            columns,
        };
        Ok((header, batch))
    }
}

pub(crate) struct Record {
    pub(crate) batches: Vec<LogBatch>,
    /// The watermark after the rows.
    pub(crate) watermark: Time,
    /// The writer state after the record. Without one, the record is not written: a replay finds its watermark again.
    pub(crate) state: Option<WriterState>,
    /// When the input that caused the record arrived at the server. This is not stored.
    pub(crate) arrived: Option<Instant>,
}

impl Record {
    pub(crate) fn empty(watermark: Time) -> Self {
        Self { batches: Vec::new(), watermark, state: None, arrived: None }
    }

    pub(super) fn advance(&self, end: &mut EndOffsets) {
        for batch in &self.batches {
            *batch.channel.offset(end) += batch.rows.num_rows() as u64;
        }
        end.watermark = end.watermark.max(self.watermark);
    }

    pub(super) fn encode(&self, before: EndOffsets, state: WriterState, out: &mut Vec<u8>) -> Result<()> {
        let (headers, batches): (_, Vec<_>) = self.batches.iter().map(LogBatch::encode).collect::<Result<_>>()?;
        let watermark = before.watermark.max(self.watermark);
        let record = format::RecordHeader { before, watermark, batches: headers, state, written_at: now() };
        record.encode_length_delimited(out).map_err(|error| Error::Disk(error.to_string()))?;
        batches.iter().try_for_each(|batch| put_batch(batch, out))
    }
}

impl format::RecordHeader {
    pub(super) fn after(&self) -> EndOffsets {
        let mut end = EndOffsets { watermark: self.watermark, ..self.before };
        for batch in &self.batches {
            *batch.channel().offset(&mut end) += batch.count;
        }
        end
    }
}

impl format::BatchHeader {
    pub(super) fn channel(&self) -> Channel {
        if self.is_dead_letters { Channel::DeadLetters } else { Channel::Rows }
    }

    /// Returns the size that the stamps and the packed columns have in memory.
    pub(super) fn unpacked_bytes(&self) -> u64 {
        let columns = 2 + self.columns.iter().filter(|column| !column.is_empty()).count();
        self.count * (columns * size_of::<i64>()) as u64
    }

    /// Decodes the log batch from this header and its Arrow IPC stream.
    pub(super) fn decode(self, batch: Bytes) -> Result<LogBatch> {
        let rows = unpack_columns(ipc::decode(batch)?, &self.columns)?;
        let stamp = |packed: &[u8]| unpack(packed, rows.num_rows());
        let arrivals = stamp(&self.arrivals)?.into_iter().map(i64::cast_unsigned).collect();
        let rows = with_stamps(&rows, arrivals, stamp(&self.watermarks)?)?;
        Ok(LogBatch { channel: self.channel(), rows, lines: self.lines.into() })
    }
}

/// Encodes a schema as an Arrow IPC stream without rows.
pub(crate) fn encode_columns(columns: &SchemaRef) -> Result<Bytes> {
    Ok(ipc::encode(&RecordBatch::new_empty(Arc::clone(columns)))?)
}

pub(crate) fn decode_columns(bytes: &Bytes) -> Result<SchemaRef> {
    Ok(ipc::decode(bytes.clone())?.schema())
}

/// Appends the length of a batch's Arrow IPC stream, then the stream.
pub(super) fn put_batch(batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len() + size_of::<u64>();
    out.resize(start, 0);
    let mut writer = StreamWriter::try_new(&mut *out, batch.schema_ref())?;
    writer.write(batch).and_then(|()| writer.finish())?;
    let length = (out.len() - start) as u64;
    out[start - size_of::<u64>()..start].copy_from_slice(&length.to_le_bytes());
    Ok(())
}

/// Takes the stream of the next batch off `rest`.
pub(super) fn take_batch(rest: &mut Bytes) -> Result<Bytes> {
    let length = rest.try_get_u64_le().ok().filter(|&length| length <= rest.len() as u64);
    Ok(rest.split_to(length.ok_or_else(|| Error::BadRequest("a batch is cut short".into()))? as usize))
}
