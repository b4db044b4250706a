//! What a stream or a query adds to its wal in one step, and its bytes.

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

    pub(crate) fn offset(self, head: &mut EndOffsets) -> &mut u64 {
        match self {
            Self::Rows => &mut head.rows,
            Self::DeadLetters => &mut head.dead_letters,
        }
    }
}

/// Stamped rows, at least one.
#[derive(Clone)]
pub(crate) struct LogBatch {
    pub(crate) channel: Channel,
    pub(crate) rows: RecordBatch,
    /// Where the rows of a stream came from.
    pub(crate) lines: Arc<[LineRun]>,
}

impl LogBatch {
    /// One whose lines are not known.
    pub(crate) fn of(channel: Channel, rows: RecordBatch) -> Self {
        Self { channel, rows, lines: Arc::default() }
    }

    /// On its own, outside a record.
    pub(crate) fn to_bytes(&self) -> Result<Bytes> {
        let (part, batch) = self.encode()?;
        let mut bytes = part.encode_length_delimited_to_vec();
        put_batch(&ipc::compacted(&batch)?, &mut bytes).map(|()| bytes.into())
    }

    /// No bytes are no part.
    pub(crate) fn from_bytes(mut bytes: Bytes) -> Result<Option<Self>> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let part = format::BatchHeader::decode_length_delimited(&mut bytes)
            .map_err(|error| Error::BadRequest(error.to_string()))?;
        part.decode(take_batch(&mut bytes)?).map(Some)
    }

    /// Its description, and the batch that goes with that.
    fn encode(&self) -> Result<(format::BatchHeader, RecordBatch)> {
        let (batch, columns) = pack_columns(without_stamps(&self.rows)?)?;
        let (arrivals, watermarks) = stamps(&self.rows);
        let part = format::BatchHeader {
            is_dead_letters: self.channel == Channel::DeadLetters,
            count: self.rows.num_rows() as u64,
            arrivals: pack(arrivals, u64::cast_signed),
            watermarks: pack(watermarks, identity),
            lines: self.lines.to_vec(),
            columns,
        };
        Ok((part, batch))
    }
}

pub(crate) struct Record {
    pub(crate) batches: Vec<LogBatch>,
    /// After the rows.
    pub(crate) watermark: Time,
    /// `None` for a watermark that a replay would find again, which is not worth a write.
    pub(crate) state: Option<WriterState>,
    /// When the input that it follows from came to the server. This is not stored.
    pub(crate) arrived: Option<Instant>,
}

impl Record {
    pub(crate) fn empty(watermark: Time) -> Self {
        Self { batches: Vec::new(), watermark, state: None, arrived: None }
    }

    pub(super) fn advance(&self, head: &mut EndOffsets) {
        self.batches.iter().for_each(|part| *part.channel.offset(head) += part.rows.num_rows() as u64);
        head.watermark = head.watermark.max(self.watermark);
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
        let mut head = EndOffsets { watermark: self.watermark, ..self.before };
        self.batches.iter().for_each(|part| *part.channel().offset(&mut head) += part.count);
        head
    }
}

impl format::BatchHeader {
    pub(super) fn channel(&self) -> Channel {
        if self.is_dead_letters { Channel::DeadLetters } else { Channel::Rows }
    }

    /// What the stamps and the packed columns take in memory.
    pub(super) fn unpacked_bytes(&self) -> u64 {
        let columns = 2 + self.columns.iter().filter(|column| !column.is_empty()).count();
        self.count * (columns * size_of::<i64>()) as u64
    }

    /// The part itself, from the bytes of its batch.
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

/// Adds the length of a batch's Arrow IPC stream, then the stream.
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
