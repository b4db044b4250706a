//! Reading chunks from the cluster's own topics, for callers that wait for what they know to be there.

use std::time::{Duration, Instant};

use prost::Message as Protobuf;
use rdkafka::{Message, message::BorrowedMessage};

use crate::{
    backend::cluster::{
        chunks::Assembler,
        format::{Chunk, decode},
    },
    connector::{
        PartitionReader,
        kafka::{PartitionConsumer, TIMEOUT},
    },
    error::{Error, Result},
};

const POLL: Duration = Duration::from_millis(2);

impl PartitionConsumer {
    /// Visits a batch of the messages before `end`, and moves past the gaps behind them.
    pub(in crate::backend::cluster) fn poll_each(
        &mut self,
        end: i64,
        timeout: Duration,
        visit: impl FnMut(&BorrowedMessage),
    ) -> Result<()> {
        if self.visit(end, timeout, visit)? { self.skip_gaps(end) } else { Ok(()) }
    }

    /// Returns a batch of the chunks before `end`, each with its offset.
    pub(in crate::backend::cluster) fn poll_chunks(
        &mut self,
        end: i64,
        timeout: Duration,
    ) -> Result<Vec<(i64, Chunk)>> {
        let mut chunks = Vec::new();
        self.poll_each(end, timeout, |message| {
            chunks.push(decode(message.payload().unwrap_or_default()).map(|chunk| (message.offset(), chunk)));
        })?;
        chunks.into_iter().collect()
    }

    /// Calls `step`, which polls with the given timeout, until that returns true. Fails if the position stops moving.
    pub(in crate::backend::cluster) fn read_until(
        &mut self,
        mut step: impl FnMut(&mut Self, Duration) -> Result<bool>,
    ) -> Result<()> {
        let mut moved = Instant::now();
        let mut position = self.position();
        while !step(self, POLL)? {
            if position != self.position() {
                position = self.position();
                moved = Instant::now();
            } else if self.is_lost() || moved.elapsed() > TIMEOUT {
                return Err(Error::Cluster(format!("cannot read the topic {} at offset {position}", self.partition.0)));
            }
        }
        Ok(())
    }

    /// Returns the last whole message within these bounds, without reading all before it, and then goes on at their end.
    pub(in crate::backend::cluster) fn last_message<M: Protobuf + Default>(
        &mut self,
        (first, end): (i64, i64),
    ) -> Result<Option<M>> {
        let partition = self.partition.clone();
        let mut found = None;
        let mut start = end;
        while found.is_none() && start > first {
            start = first.max(end - 8 * (end - start).max(1));
            self.seek(&partition, start)?;
            let mut assembler = Assembler::default();
            self.read_until(|consumer, timeout| {
                for (offset, chunk) in consumer.poll_chunks(end, timeout)? {
                    found = assembler.add(offset, chunk)?.or(found.take());
                }
                Ok(consumer.position() >= end)
            })?;
        }
        self.seek(&partition, end)?;
        Ok(found)
    }
}
