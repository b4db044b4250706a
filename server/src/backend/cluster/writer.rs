//! A producer's way into a cluster: any node decodes the rows, and writes them to the stream's topic.
//!
//! The slot of their partition sequences them. They are acknowledged once it has committed that, so an acknowledgement
//! means what it does on a single server, and a slot that is behind pushes back.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed},
    },
};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use prost::Message;
use weir_engine::{END_OF_TIME, NO_WATERMARK, Time};
use weir_formats::ipc;
use weir_proto::v1::IngestStart;

use super::{
    Cluster,
    chunks::CHUNK_BYTES,
    definitions::Entry,
    format::{ProducerMessage, SplitState},
    view::View,
};
use crate::{
    backend::{InFlight, PartitionWriter, check_producer},
    base::now,
    connector::kafka::TopicPartition,
    error::{Error, Result},
    runtime::{AppendRequest, repeated_units},
    storage::{Channel, LogBatch, format::ProducerState},
};

/// One row alone may come this near to the size that brokers take by default.
const MAX_MESSAGE_BYTES: usize = 980_000;

pub(super) struct TopicWriter {
    partition: StreamPartition,
    /// The latest form of the stream that the partition's slot is known to have.
    stream: Mutex<Arc<weir_engine::Stream>>,
    /// The fields that all messages of the call share.
    header: ProducerMessage,
    /// Whether the call is a backfill that no later call can resume, and that has not ended.
    must_end_backfill: AtomicBool,
    /// The producer's last batch that was sent whole.
    sequence: AtomicU64,
    /// The size of the input since the last batch that was sent whole.
    received_bytes: AtomicU64,
    /// The offset after the last message, or 0.
    end: AtomicI64,
}

#[derive(Clone)]
struct StreamPartition {
    cluster: Arc<Cluster>,
    stream: Arc<Entry>,
    index: usize,
}

impl StreamPartition {
    fn in_topic(&self) -> TopicPartition {
        (self.stream.rows_topic().into(), self.index as i32)
    }

    fn finished(&self) -> Error {
        Error::Finished(self.stream.name().into())
    }

    /// Waits until the partition's slot has read up to `offset` or has ended, and returns what `read` finds there.
    async fn once_at<T>(&self, offset: i64, read: impl FnOnce(&SplitState) -> T) -> Result<T> {
        let has_come = |split: &SplitState| split.offset >= offset || split.watermark == END_OF_TIME;
        let holds =
            |view: &View| view.is_gone(&self.stream) || view.split(&self.stream, self.index).is_some_and(has_come);
        let view = self.cluster.wait_for("take the rows", holds).await?;
        let split = view.split(&self.stream, self.index).filter(|_| !view.is_gone(&self.stream));
        split
            .map(read)
            .ok_or_else(|| Error::NotFound(format!("the stream {} was dropped or replaced", self.stream.name())))
    }

    /// Sends one message at a time, so that none can follow one that failed. Returns the offset after it.
    async fn send(&self, payload: &[u8]) -> Result<i64> {
        self.cluster.check_is_member()?;
        if self.once_at(0, |split| split.watermark).await? == END_OF_TIME {
            return Err(self.finished());
        }
        Ok(self.cluster.kafka.producer.send(&self.in_topic(), payload).await? + 1)
    }
}

impl TopicWriter {
    pub(super) async fn open(cluster: Arc<Cluster>, start: &IngestStart) -> Result<Self> {
        cluster.check_is_member()?;
        let entry = Arc::clone(cluster.fresh_view().await?.definitions.stream(&start.stream)?);
        let stream = Arc::clone(entry.stream().ok_or(Error::Stopping)?);
        check_producer(entry.name(), &stream, start)?;
        if entry.is_paused() {
            return Err(Error::Paused(entry.name().into()));
        }
        cluster.wait_for("alter the stream", |view| has_form(view, &entry, start.partition as usize)).await?;
        let partition = StreamPartition { cluster, stream: entry, index: start.partition as usize };

        // What an earlier call of the producer has sent must count first.
        let is_anonymous = start.producer_id.is_empty();
        let in_topic = partition.in_topic();
        let end =
            if is_anonymous { 0 } else { partition.cluster.with_kafka(move |kafka| kafka.bounds(&in_topic)).await?.1 };
        let read = |split: &SplitState| {
            let known = split.writer.producers.iter().find(|producer| producer.id == start.producer_id);
            (known.map_or(0, |producer| producer.sequence), split.watermark)
        };
        let (sequence, watermark) = partition.once_at(end, read).await?;
        // A producer that lost its last acknowledgement may still ask for it.
        if watermark == END_OF_TIME && sequence == 0 {
            return Err(partition.finished());
        }
        // Holds go by the producer's id, so backfills without one would end each other's.
        let needs_id = is_anonymous && start.backfill;
        let producer = if needs_id { format!("\0{:032x}", fastrand::u128(..)) } else { start.producer_id.clone() };
        Ok(Self {
            partition,
            stream: stream.into(),
            header: ProducerMessage { producer, is_backfill: start.backfill, ..ProducerMessage::default() },
            must_end_backfill: needs_id.into(),
            sequence: sequence.into(),
            received_bytes: AtomicU64::default(),
            end: AtomicI64::default(),
        })
    }

    fn header(&self) -> ProducerMessage {
        ProducerMessage { sent_at: now(), ..self.header.clone() }
    }
}

/// Returns whether the slot of a partition knows `stream` in this form. Otherwise it would drop the new columns of a row.
fn has_form(view: &View, stream: &Entry, partition: usize) -> bool {
    view.statuses[stream.split(partition).1].version >= stream.state.stored.altered_in
}

/// Returns the messages for some `units` of a request. Each stands alone, since other producers' can come between them.
pub(super) fn encode(header: &ProducerMessage, request: &AppendRequest, units: Range<usize>) -> Result<Vec<Vec<u8>>> {
    let slice = request.slice(units.clone());
    let mut message = ProducerMessage {
        sequence: slice.producer.map_or(0, |(_, sequence)| sequence),
        first_unit: slice.first_unit,
        lines: slice.lines,
        rejected: slice.rejected,
        received_bytes: if slice.rejected.is_some() { header.received_bytes } else { 0 },
        ..header.clone()
    };
    if let Some(rows) = slice.rows {
        message.rows = ipc::encode(&ipc::compacted(&rows)?)?;
    }
    if let Some(dead_letters) = slice.dead_letters {
        message.dead_letters = LogBatch::of(Channel::DeadLetters, dead_letters).to_bytes()?;
    }
    let size = message.encoded_len();
    if size > CHUNK_BYTES && units.len() > 1 && !request.is_atomic {
        let step = units.len().div_ceil(size / CHUNK_BYTES + 1);
        let parts =
            units.clone().step_by(step).map(|first| encode(header, request, first..units.end.min(first + step)));
        Ok(parts.collect::<Result<Vec<_>>>()?.concat())
    } else if size > MAX_MESSAGE_BYTES {
        let what = if request.is_atomic { "the INSERT" } else { "a row" };
        Err(Error::BadRequest(format!("{what} takes {size} bytes, and a cluster takes {MAX_MESSAGE_BYTES} at most")))
    } else {
        Ok(vec![message.encode_to_vec()])
    }
}

impl Drop for TopicWriter {
    fn drop(&mut self) {
        if self.must_end_backfill.load(Relaxed)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let message = ProducerMessage { abandons_backfill: true, ..self.header() }.encode_to_vec();
            let partition = self.partition.clone();
            // If this fails, the hold expires.
            runtime.spawn(async move { partition.send(&message).await });
        }
    }
}

#[tonic::async_trait]
impl PartitionWriter for TopicWriter {
    fn stream(&self) -> Arc<weir_engine::Stream> {
        let StreamPartition { cluster, stream, index } = &self.partition;
        let view = cluster.cache.views.borrow();
        let mut known = self.stream.lock();
        let latest = view.definitions.get(stream.id).filter(|latest| has_form(&view, latest, *index));
        if let Some(latest) = latest.and_then(|latest| latest.stream()) {
            known.clone_from(latest);
        }
        Arc::clone(&known)
    }

    fn last_sequence(&self) -> u64 {
        self.sequence.load(Relaxed)
    }

    fn watermark(&self) -> Time {
        let StreamPartition { cluster, stream, index } = &self.partition;
        cluster.cache.views.borrow().split(stream, *index).map_or(NO_WATERMARK, |split| split.watermark)
    }

    fn announce(&self, bytes: usize) -> InFlight {
        self.received_bytes.fetch_add(bytes as u64, Relaxed);
        // A slot sees from the topic's end whether a partition is idle.
        Box::new(())
    }

    fn repeated_units(&self, request: &AppendRequest) -> Result<Option<u64>> {
        let Some((_, sequence)) = request.producer else { return Ok(Some(0)) };
        let last = ProducerState { sequence: self.last_sequence(), ..ProducerState::default() };
        repeated_units(Some(&last).filter(|last| last.sequence > 0), sequence)
    }

    async fn append(&self, request: &AppendRequest, rows: Range<usize>) -> Result<()> {
        if self.repeated_units(request)?.is_none() {
            return Ok(());
        }
        let StreamPartition { cluster, stream, .. } = &self.partition;
        if cluster.cache.views.borrow().definitions.get(stream.id).is_some_and(|latest| latest.is_paused()) {
            return Err(Error::Paused(stream.name().into()));
        }
        let ends_batch = rows.end == request.row_count();
        let received_bytes = if ends_batch { self.received_bytes.swap(0, Relaxed) } else { 0 };
        let header = ProducerMessage { received_bytes, ..self.header() };
        let own = request.clone();
        let workers = &self.partition.cluster.resources.workers;
        for message in workers.run(move || encode(&header, &own, own.units(rows))).await? {
            self.end.store(self.partition.send(&message).await?, Relaxed);
        }
        if let Some((_, sequence)) = request.producer.as_ref().filter(|_| ends_batch) {
            self.sequence.store(*sequence, Relaxed);
        }
        Ok(())
    }

    fn committed(&self) -> BoxFuture<'static, Result<Option<Time>>> {
        let partition = self.partition.clone();
        let end = self.end.load(Relaxed);
        Box::pin(async move {
            let (offset, watermark) = partition.once_at(end, |split| (split.offset, split.watermark)).await?;
            if offset >= end { Ok(Some(watermark)) } else { Err(partition.finished()) }
        })
    }

    async fn finish(&self) -> Result<()> {
        if !self.header.is_backfill {
            return Ok(());
        }
        let message = ProducerMessage { ends_backfill: true, ..self.header() }.encode_to_vec();
        let end = match self.partition.send(&message).await {
            Err(Error::Finished(_)) => 0,
            sent => sent?,
        };
        self.must_end_backfill.store(false, Relaxed);
        self.partition.once_at(end, |_| ()).await
    }
}
