//! Reads a log's rows from its topic, by their offsets in the log.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use super::{
    chunks::Assembler,
    format::{Chunk, Results},
    kafka::Kafka,
};
use crate::{
    connector::{PartitionReader, kafka::TopicPartition},
    error::{Error, Result},
    log::{Archive, Position},
    storage::{Cursor, LogBatch},
};

/// One read returns about this much.
const READ_BYTES: usize = 1 << 20;

/// The partition that has a log's rows.
pub(super) struct TopicArchive {
    kafka: Arc<Kafka>,
    partition: TopicPartition,
    /// The log's earliest retained offset, as last seen.
    earliest: AtomicU64,
    /// The result of the last read, which the log's other subscribers will want too.
    latest: Mutex<(Vec<(Position, LogBatch)>, Cursor)>,
}

impl TopicArchive {
    /// `first` is the offset of the log's first row.
    pub(super) fn new(kafka: Arc<Kafka>, partition: TopicPartition, first: u64) -> Self {
        Self { kafka, partition, earliest: first.into(), latest: Mutex::default() }
    }

    /// Returns the first chunk from the Kafka offset `offset` on, with the chunk's own offset.
    fn probe(&self, offset: i64, end: i64) -> Result<Option<(i64, Chunk)>> {
        self.kafka.read_at(&self.partition, offset, |consumer| {
            let mut first = None;
            consumer.read_until(|consumer, timeout| {
                first = consumer.poll_chunks(end, timeout)?.into_iter().next();
                Ok(first.is_some() || consumer.position() >= end)
            })?;
            Ok(first)
        })
    }

    /// Updates the earliest offset to what retention has left. The log is known to have reached `head`.
    pub(super) fn find_earliest(&self, head: u64) -> Result<()> {
        let (mut first, end) = self.kafka.bounds(&self.partition)?;
        if first > 0 {
            let earliest = loop {
                match self.probe(first, end)? {
                    Some((offset, chunk)) if chunk.index > 0 => first = offset + 1,
                    found => break found.map_or(head, |(_, chunk)| chunk.label.min(head)),
                }
            };
            self.earliest.fetch_max(earliest, Relaxed);
        }
        Ok(())
    }

    /// Returns the Kafka offset of the results that have the row `offset`, or of some before them.
    fn search(&self, offset: u64) -> Result<i64> {
        /// Reading this many messages is quicker than another probe.
        const NEAR: i64 = 8;
        let (mut low, end) = self.kafka.bounds(&self.partition)?;
        let mut found = low;
        let mut high = end;
        while high - low > NEAR && offset > self.earliest() {
            let middle = low.midpoint(high);
            match self.probe(middle, end)? {
                Some((at, chunk)) if chunk.label <= offset => {
                    found = found.max(at - i64::from(chunk.index));
                    low = at;
                }
                _ => high = middle,
            }
        }
        Ok(found)
    }

    fn fetch(
        &self,
        Range { start: offset, end }: Range<u64>,
        cursor: &mut Cursor,
    ) -> Result<Vec<(Position, LogBatch)>> {
        let start = if cursor.segment > 0 { cursor.position as i64 } else { self.search(offset)? };
        let (batches, next) = self.kafka.read_at(&self.partition, start, |consumer| {
            let mut assembler = Assembler::default();
            let mut batches = Vec::new();
            let mut next = start;
            let mut bytes = 0;
            consumer.read_until(|consumer, timeout| {
                for (kafka_offset, chunk) in consumer.poll_chunks(i64::MAX, timeout)? {
                    let Some(Results { at, rows }) = assembler.add(kafka_offset, chunk)? else { continue };
                    next = kafka_offset + 1;
                    let size = rows.len();
                    let Some(batch) =
                        LogBatch::from_bytes(rows)?.map(|batch| (at, batch)).filter(|batch| end_of(batch) > offset)
                    else {
                        continue;
                    };
                    let is_last = end_of(&batch) >= end;
                    batches.push(batch);
                    bytes += size;
                    if is_last {
                        return Ok(true);
                    }
                }
                Ok(bytes >= READ_BYTES)
            })?;
            Ok((batches, next))
        })?;
        *cursor = Cursor { segment: 1, position: next as u64 };
        match batches.first() {
            Some((at, _)) if at.offset <= offset => Ok(batches),
            _ => Err(Error::Cluster(format!("the topic {} lacks the row at offset {offset}", self.partition.0))),
        }
    }
}

impl Archive for TopicArchive {
    fn earliest(&self) -> u64 {
        self.earliest.load(Relaxed)
    }

    fn read(&self, offsets: Range<u64>, cursor: &mut Cursor) -> Result<Vec<(Position, LogBatch)>> {
        let offset = offsets.start;
        let mut latest = self.latest.lock();
        if !latest.0.iter().any(|batch| (batch.0.offset..end_of(batch)).contains(&offset)) {
            let batches = self.fetch(offsets, cursor).map_err(|error| {
                // If the row has expired, this lets the reader report that instead.
                let _ = self.find_earliest(offset + 1);
                Error::Cluster(error.to_string())
            })?;
            *latest = (batches, *cursor);
        }
        *cursor = latest.1;
        Ok(latest.0.iter().filter(|batch| end_of(batch) > offset).cloned().collect())
    }
}

fn end_of((at, batch): &(Position, LogBatch)) -> u64 {
    at.offset + batch.rows.num_rows() as u64
}
