//! A producer's way into a stream of this server.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use weir_engine::Time;
use weir_proto::v1::IngestStart;

use super::Stream;
use crate::{
    backend::{InFlight, PartitionWriter, check_producer},
    error::Result,
    log::CommitFuture,
    runtime::AppendRequest,
};

pub(in crate::backend::local) struct LocalWriter {
    stream: Arc<Stream>,
    partition: usize,
    last_sequence: u64,
    /// Whether the writer holds the partition's watermark for a backfill.
    is_backfilling: AtomicBool,
    /// The commit of the last rows that were appended.
    last_commit: Mutex<Option<CommitFuture>>,
}

impl LocalWriter {
    pub(in crate::backend::local) async fn open(stream: Arc<Stream>, start: &IngestStart) -> Result<Self> {
        check_producer(stream.name(), &stream.spec(), start)?;
        stream.check_not_paused()?;
        let partition = start.partition as usize;
        let mut last_sequence = 0;
        let commit = stream.update(|state| {
            last_sequence =
                state.sequencer.producers.get(&start.producer_id, partition).map_or(0, |last| last.sequence);
        })?;
        // A producer that lost its last acknowledgement may still ask for it.
        if last_sequence == 0 {
            stream.check_open()?;
        }
        // The producer takes the sequence number as an acknowledgement, so that must be durable.
        commit.durable().await?;
        if start.backfill {
            let _ = stream.update(|state| state.sequencer.begin_backfill(partition, &start.producer_id));
        }
        Ok(Self { stream, partition, last_sequence, is_backfilling: start.backfill.into(), last_commit: None.into() })
    }

    fn end_backfill(&self, is_complete: bool) -> Option<Result<CommitFuture>> {
        let end = || self.stream.update(|state| state.sequencer.end_backfill(self.partition, is_complete));
        self.is_backfilling.swap(false, Relaxed).then(end)
    }
}

impl Drop for LocalWriter {
    fn drop(&mut self) {
        self.end_backfill(false);
    }
}

#[tonic::async_trait]
impl PartitionWriter for LocalWriter {
    fn stream(&self) -> Arc<weir_engine::Stream> {
        self.stream.spec()
    }

    fn last_sequence(&self) -> u64 {
        self.last_sequence
    }

    fn watermark(&self) -> Time {
        self.stream.state.lock().sequencer.watermarks.partition_watermark(self.partition)
    }

    fn announce(&self, bytes: usize) -> InFlight {
        self.stream.received_bytes.fetch_add(bytes as u64, Relaxed);
        self.stream.keep_busy(self.partition)
    }

    fn repeated_units(&self, request: &AppendRequest) -> Result<Option<u64>> {
        self.stream.state.lock().sequencer.repeated_units(self.partition, request.producer.as_ref())
    }

    async fn append(&self, request: &AppendRequest, rows: Range<usize>) -> Result<()> {
        let previous = self.last_commit.lock().clone();
        let commit = self.stream.append(request, rows, None, previous).await?;
        *self.last_commit.lock() = Some(commit);
        Ok(())
    }

    fn close_batch(&self) {
        self.stream.close_batch();
    }

    fn committed(&self) -> BoxFuture<'static, Result<Option<Time>>> {
        // Without a disk, a batch is as safe as it will get.
        let commit = self.last_commit.lock().clone().filter(|_| self.stream.writer.segments.is_some());
        Box::pin(async move {
            if let Some(commit) = commit {
                commit.durable().await?;
            }
            Ok(None)
        })
    }

    async fn finish(&self) -> Result<()> {
        match self.end_backfill(true) {
            Some(commit) => commit?.durable().await,
            None => Ok(()),
        }
    }
}
