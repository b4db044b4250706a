//! What a connector implements to feed a stream.

use std::{ops::Range, sync::Arc};

use arrow::datatypes::DataType;
use weir_engine::{MAX_PARTITIONS, Stream};
use weir_formats::Messages;
use xxhash_rust::xxh3::Xxh3;

use super::Decoder;
use crate::{
    error::{Error, Result},
    runtime::{Environment, Resources},
    storage::format::LastRecord,
};

/// A partitioned log of messages, as a stream's options describe it. Partitions can be added, but never removed, and
/// reading an offset again must give the same message, or recovery would lose or repeat rows.
pub(crate) trait Source: Send + Sync {
    /// Returns the name of the system for messages, such as `Kafka`.
    fn system(&self) -> &'static str;

    /// Returns the name of the log in that system.
    fn topic(&self) -> &str;

    /// Refuses options that could never work on this server. It must not open a connection. Without an
    /// `environment`, files and secrets go unchecked.
    fn check(&self, environment: Option<&Environment>) -> Result<()>;

    /// Returns the type of a column that is `METADATA FROM key`, or `None` if any will do.
    fn metadata_type(&self, key: &str) -> weir_engine::Result<Option<DataType>>;

    fn decoder(&self, stream: &Arc<Stream>) -> Result<Decoder>;

    fn connect(&self, stream_name: &str, resources: &Resources) -> Result<Box<dyn Connection>>;
}

/// An offset of a partition that a connection can look up.
#[derive(Clone, Copy)]
pub(crate) enum Bound {
    /// The first offset that is retained.
    First,
    /// Where a new stream begins. `was_missing` says that the log did not exist when the stream was created.
    Start { was_missing: bool },
    /// The offset after the last message that can be read now.
    Committed,
    /// The offset after the last message that was written, even if an open transaction still hides it.
    Written,
}

/// Where a reader begins.
#[derive(Clone, Copy)]
pub(crate) struct ReadFrom {
    pub(crate) partition: usize,
    pub(crate) offset: i64,
    /// The reader fails with [`Error::TopicRewound`] if the partition has lost this record, and not just deleted it.
    /// Offsets alone cannot tell, since a log that has lost its end soon grows past them again.
    pub(crate) after: Option<LastRecord>,
}

impl LastRecord {
    pub(crate) fn new(offset: i64, millis: Option<i64>, key_and_value: [Option<&[u8]>; 2]) -> Self {
        let mut hash = Xxh3::new();
        hash.update(&millis.unwrap_or(-1).to_le_bytes());
        for bytes in key_and_value {
            hash.update(bytes.unwrap_or_default());
        }
        Self { offset, hash: hash.digest(), leader_epoch: None }
    }

    pub(crate) fn of(messages: &Messages) -> Option<Self> {
        Some(Self { leader_epoch: messages.leader_epoch, ..messages.with_last(Self::new)? })
    }
}

pub(crate) trait Connection {
    fn partition_count(&mut self) -> Result<usize>;

    /// Returns one offset for each of the first `count` partitions.
    fn offsets(&mut self, count: usize, bound: Bound) -> Result<Vec<i64>>;

    /// Begins to read each partition at its offset. The readers unpark this thread when messages come.
    /// `sharing` is the number of partitions, these included, that share the bound on prefetched messages.
    fn read(&mut self, starts: &[ReadFrom], sharing: usize) -> Result<Vec<Box<dyn PartitionReader>>>;

    /// Returns whether a secret that the connection was opened with has changed since.
    fn is_outdated(&self) -> bool;

    /// Tells the system how far these partitions have been stored, for its lag tools. It may fail in silence.
    fn report_positions(&mut self, positions: &[(usize, i64)]);
}

pub(crate) trait PartitionReader {
    /// Returns the offset after all that the reader has returned or skipped.
    fn position(&self) -> i64;

    /// Returns whether the partition no longer has that offset.
    fn is_lost(&self) -> bool;

    /// Returns a batch of the messages before `end` that have been fetched. It does not wait for any.
    fn poll(&mut self, end: i64) -> Result<Messages>;

    /// Moves the position past offsets before `end` that hold no message. Call it only after an empty poll.
    fn skip_gaps(&mut self, end: i64) -> Result<()>;

    /// Learns that the partition can be read up to `end`, so that the position must get there even if the last offsets
    /// hold no message. Call it only after an empty poll.
    fn expect(&mut self, end: i64) -> Result<()>;
}

/// Returns how many partitions `topic` has, unless that is too many for a stream, or fewer than were `known`.
pub(crate) fn count_partitions(connection: &mut dyn Connection, topic: &str, known: usize) -> Result<usize> {
    match connection.partition_count()? {
        count if count > MAX_PARTITIONS => Err(Error::Connector(format!(
            "the topic {topic} has {count} partitions, and a stream {MAX_PARTITIONS} at most"
        ))),
        count if count < known => Err(Error::TopicRewound(topic.into())),
        count => Ok(count),
    }
}

/// Where reading goes on in each partition.
pub(crate) struct Resumption {
    pub(crate) offsets: Vec<i64>,
    pub(crate) ends: Vec<i64>,
    /// The offsets before those that retention has deleted, by partition.
    pub(crate) lost: Vec<(usize, Range<i64>)>,
}

impl Resumption {
    /// `stored` has the stream's positions, or none if it is new. For `was_missing`, see [`Bound::Start`].
    pub(crate) fn find(
        connection: &mut dyn Connection,
        topic: &str,
        stored: &[i64],
        was_missing: bool,
    ) -> Result<Self> {
        let count = count_partitions(connection, topic, stored.len())?;
        let firsts = connection.offsets(count, Bound::First)?;
        let ends = connection.offsets(count, Bound::Committed)?;
        if stored.iter().zip(&ends).any(|(position, end)| position > end) {
            return Err(Error::TopicRewound(topic.into()));
        }
        // A partition that was added is read whole.
        let resumed = |(partition, &first): (usize, &i64)| stored.get(partition).map_or(first, |&at| at.max(first));
        let offsets = match stored {
            [] => connection.offsets(count, Bound::Start { was_missing })?,
            _ => firsts.iter().enumerate().map(resumed).collect(),
        };
        let lost = stored.iter().zip(firsts).map(|(&position, first)| position..first).enumerate();
        Ok(Self { offsets, ends, lost: lost.filter(|(_, offsets)| !offsets.is_empty()).collect() })
    }
}
