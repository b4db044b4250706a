//! The one reader of a Kafka partition. It reads sources, and the topics of a cluster, and sees only committed records.

use std::{
    mem,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer, base_consumer::PartitionQueue},
    error::{
        KafkaError,
        RDKafkaErrorCode::{
            AutoOffsetReset, BrokerTransportFailure, Resolve, UnknownPartition, UnknownTopicOrPartition,
        },
    },
    message::BorrowedMessage,
};
use weir_formats::Messages;

use super::{TopicPartition, failed, fetch_meter::FetchMeter, leader_epoch, source_client::SourceClient};
use crate::{
    connector::{PartitionReader, ReadFrom},
    error::{Error, Result},
    storage::format::LastRecord,
};

const BATCH_MESSAGES: usize = 4096;
/// Each batch costs every query a job, so even wide messages must come some thousands at a time.
pub(super) const BATCH_BYTES: usize = 4 << 20;
/// A reader that has stood at a partition's end for this long, and yet before the end offset, looks for the reason.
const STANDSTILL: Duration = Duration::from_secs(1);

/// A client of librdkafka, which several partitions can share.
#[derive(Clone)]
pub(super) struct SharedConsumer(Option<Arc<BaseConsumer<FetchMeter>>>);

impl SharedConsumer {
    /// `config` must name a consumer group, though the client never joins it.
    pub(super) fn create(config: &mut ClientConfig, meter: FetchMeter) -> Result<BaseConsumer<FetchMeter>> {
        config.set("enable.auto.commit", "false").set("isolation.level", "read_committed").set("check.crcs", "true");
        // An offset that is gone must be reported as lost, never skipped. A full queue holds up all of its broker.
        config.set("auto.offset.reset", "error").set("fetch.queue.backoff.ms", "5");
        config.create_with_context(meter).map_err(failed("make a Kafka client"))
    }

    pub(super) fn get(&self) -> Result<&Arc<BaseConsumer<FetchMeter>>> {
        self.0.as_ref().ok_or(Error::Stopping)
    }

    fn is(&self, other: &Self) -> bool {
        self.0.as_ref().map(Arc::as_ptr) == other.0.as_ref().map(Arc::as_ptr)
    }
}

impl From<BaseConsumer<FetchMeter>> for SharedConsumer {
    fn from(consumer: BaseConsumer<FetchMeter>) -> Self {
        Self(Some(consumer.into()))
    }
}

impl Drop for SharedConsumer {
    /// Closing a client takes a tenth of a second, or longer without its broker, so it gets a thread of its own.
    fn drop(&mut self) {
        if let Some(consumer) = self.0.take().and_then(Arc::into_inner) {
            let _ = thread::Builder::new().spawn(move || drop(consumer));
        }
    }
}

pub(crate) struct PartitionConsumer {
    /// The partition's own queue. Without one, the client reads only this partition, through its main queue.
    queue: Option<PartitionQueue<FetchMeter>>,
    /// The client is dropped after the queue, which refers to it.
    consumer: SharedConsumer,
    /// A source's reader moves on to each new client that this makes.
    source: Option<Arc<SourceClient>>,
    pub(crate) partition: TopicPartition,
    position: i64,
    is_lost: bool,
    /// The size of the last batch, if it was full.
    backlog_bytes: usize,
    /// The record before the position, until the consumer knows that the partition has not lost it.
    unverified: Option<LastRecord>,
    /// Whether that record is gone, and the broker has been asked where its leader's epoch ends.
    is_checking_epoch: bool,
    tail: Tail,
}

/// Aborted records move the client's position only with their marker, which can be hidden behind a transaction that is
/// still open. The client then reports the end of the partition, but not at which offset.
#[derive(Clone, Copy)]
enum Tail {
    /// The last event was no end of the partition.
    NotReached,
    /// The client has reported the end. If the position is before the end offset, it has been so since this time.
    Reached(Option<Instant>),
    /// The client fetches anew, so the next end that it reports is at this offset or later.
    Confirming(i64),
}

impl From<SharedConsumer> for PartitionConsumer {
    fn from(consumer: SharedConsumer) -> Self {
        Self {
            queue: None,
            consumer,
            source: None,
            partition: Default::default(),
            position: 0,
            is_lost: false,
            backlog_bytes: 0,
            unverified: None,
            is_checking_epoch: false,
            tail: Tail::NotReached,
        }
    }
}

impl PartitionConsumer {
    /// Reads a partition of a source, and unparks this thread when a message comes.
    pub(super) fn of_source(source: &Arc<SourceClient>, topic: &str, start: &ReadFrom) -> Result<Self> {
        let mut reader = Self {
            source: Some(Arc::clone(source)),
            partition: (topic.into(), start.partition as i32),
            position: start.offset,
            unverified: start.after,
            ..source.current()?.into()
        };
        reader.assign_with_own_queue()?;
        Ok(reader)
    }

    fn assign_with_own_queue(&mut self) -> Result<()> {
        let (topic, partition) = &self.partition;
        // A queue that is split off before the assignment stays so, and no message gets into the main one.
        let queue = self.consumer.get()?.split_partition_queue(topic, *partition);
        let queue = self.queue.insert(queue.ok_or_else(|| Error::NoTopic(topic.clone()))?);
        let thread = thread::current();
        queue.set_nonempty_callback(move || thread.unpark());
        self.consumer.get()?.incremental_assign(&self.assignment()?).map_err(failed("read the topic"))
    }

    /// Lists the partition with the first offset to fetch.
    fn assignment(&self) -> Result<TopicPartitionList> {
        let offset = self.unverified.map_or(self.position, |record| record.offset);
        list_of(&self.partition.0, &[(self.partition.1 as usize, offset)])
    }

    /// Moves to the source's current client. What the old one has prefetched is fetched again.
    fn follow_source(&mut self) -> Result<()> {
        let Some(source) = &self.source else { return Ok(()) };
        let current = source.current()?;
        if current.is(&self.consumer) {
            return Ok(());
        }
        self.consumer.get()?.incremental_unassign(&self.assignment()?).map_err(failed("stop reading a topic"))?;
        self.queue = None;
        self.consumer = current;
        self.tail = Tail::NotReached;
        self.is_checking_epoch = false;
        self.assign_with_own_queue()
    }

    /// Follows `partition` from `offset`, and unparks this thread when a message comes.
    pub(crate) fn follow(config: &ClientConfig, partition: &TopicPartition, offset: i64) -> Result<Self> {
        let mut consumer =
            SharedConsumer::create(config.clone().set("queued.max.messages.kbytes", "4096"), FetchMeter::default())?;
        let thread = thread::current();
        consumer.set_nonempty_callback(move || thread.unpark());
        let mut reader = Self::from(SharedConsumer::from(consumer));
        reader.seek(partition, offset)?;
        Ok(reader)
    }

    /// Returns a consumer for short reads here and there. It must not wait behind a fetch of the place that it has left.
    pub(crate) fn for_seeking(config: &ClientConfig) -> Result<Self> {
        let mut config = config.clone();
        config.set("fetch.wait.max.ms", "10").set("queued.max.messages.kbytes", "1024");
        Ok(SharedConsumer::from(SharedConsumer::create(&mut config, FetchMeter::default())?).into())
    }

    /// Moves a consumer that has its client to itself.
    pub(crate) fn seek(&mut self, partition: &TopicPartition, offset: i64) -> Result<()> {
        let list = list_of(&partition.0, &[(partition.1 as usize, offset)])?;
        self.partition = partition.clone();
        self.position = offset;
        self.is_lost = false;
        // Otherwise the client can report its old position for a moment after it has moved.
        self.unassign()?;
        self.consumer.get()?.assign(&list).map_err(failed("read a topic"))
    }

    pub(crate) fn unassign(&self) -> Result<()> {
        self.consumer.get()?.unassign().map_err(failed("stop reading a topic"))
    }

    /// Visits a batch of the messages before `end` that have come, or that come within `timeout`. Returns whether it
    /// stopped because none was left. Once the position is `end`, a later message may have been consumed and lost.
    pub(crate) fn visit(
        &mut self,
        end: i64,
        mut timeout: Duration,
        mut visit: impl FnMut(&BorrowedMessage),
    ) -> Result<bool> {
        let consumer = Arc::clone(self.consumer.get()?);
        let mut bytes = 0;
        for _ in 0..BATCH_MESSAGES {
            if self.position >= end || bytes >= BATCH_BYTES {
                break;
            }
            let timeout = mem::take(&mut timeout);
            let event = self.queue.as_ref().map_or_else(|| consumer.poll(timeout), |queue| queue.poll(timeout));
            let is_past_record = match &event {
                Some(Ok(message)) => message.offset() >= self.position,
                other => matches!(other, Some(Err(KafkaError::PartitionEOF(_)))),
            };
            if is_past_record && let Some(record) = self.unverified {
                match record.leader_epoch.filter(|_| !self.is_checking_epoch) {
                    Some(epoch) => {
                        leader_epoch::seek(&consumer, &self.partition, record.offset + 1, epoch)?;
                        self.is_checking_epoch = true;
                        continue;
                    }
                    None => self.unverified = None,
                }
            }
            match event {
                None => return Ok(true),
                Some(Ok(message)) if message.offset() < self.position && self.unverified.is_some() => {
                    let found = LastRecord::new(
                        message.offset(),
                        message.timestamp().to_millis(),
                        [message.key(), message.payload()],
                    );
                    if self.unverified.take().is_some_and(|last| (last.offset, last.hash) != (found.offset, found.hash))
                    {
                        return Err(Error::TopicRewound(self.partition.0.clone()));
                    }
                }
                Some(Ok(message)) if message.offset() >= end => self.position = end,
                Some(Ok(message)) => {
                    self.tail = Tail::NotReached;
                    self.position = message.offset() + 1;
                    bytes += message.key_len() + message.payload_len();
                    visit(&message);
                }
                Some(Err(KafkaError::PartitionEOF(_))) => {
                    if let Tail::Confirming(confirmed) = mem::replace(&mut self.tail, Tail::Reached(None)) {
                        self.position = self.position.max(confirmed.min(end));
                    }
                }
                Some(Err(error)) => match error.rdkafka_error_code() {
                    // The client finds another broker by itself, and a new topic takes a moment to be known.
                    Some(BrokerTransportFailure | Resolve | UnknownTopicOrPartition | UnknownPartition) => {}
                    // If only the record to verify has just expired, the next session goes without it.
                    Some(AutoOffsetReset) if self.unverified.is_none() => self.is_lost = true,
                    Some(AutoOffsetReset) if self.is_checking_epoch => {
                        return Err(Error::TopicRewound(self.partition.0.clone()));
                    }
                    _ => {
                        let (topic, partition) = &self.partition;
                        return Err(failed(&format!("read partition {partition} of the topic {topic}"))(error));
                    }
                },
            }
        }
        Ok(false)
    }
}

impl PartitionReader for PartitionConsumer {
    fn position(&self) -> i64 {
        self.position
    }

    fn is_lost(&self) -> bool {
        self.is_lost
    }

    fn poll(&mut self, end: i64) -> Result<Messages> {
        self.follow_source()?;
        let mut messages = Messages::new(self.partition.1);
        // In a backlog this batch will be as large as the last, and growing to that size would copy it once more.
        messages.reserve(self.backlog_bytes + self.backlog_bytes / 8);
        let is_drained = self.visit(end, Duration::ZERO, |message| {
            messages.push(message.offset(), message.timestamp().to_millis(), message.key(), message.payload());
            messages.leader_epoch = leader_epoch::of(message);
        })?;
        self.backlog_bytes = if is_drained { 0 } else { messages.bytes() };
        Ok(messages)
    }

    /// Aborted records and transaction markers never come out of a queue, but the client's position passes them.
    fn skip_gaps(&mut self, end: i64) -> Result<()> {
        if self.unverified.is_some() {
            return Ok(());
        }
        let positions = self.consumer.get()?.position().map_err(failed("read a topic"))?;
        let (topic, partition) = &self.partition;
        let passed = positions.find_partition(topic, *partition).and_then(|entry| entry.offset().to_raw());
        self.position = self.position.max(passed.unwrap_or(-1).min(end));
        Ok(())
    }

    fn expect(&mut self, end: i64) -> Result<()> {
        match self.tail {
            Tail::Reached(_) if self.position >= end => self.tail = Tail::Reached(None),
            Tail::Reached(None) => self.tail = Tail::Reached(Some(Instant::now())),
            Tail::Reached(Some(since)) if since.elapsed() >= STANDSTILL => {
                // A seek makes the client drop the events that it has queued, and report the end again.
                let (topic, partition) = &self.partition;
                let sought =
                    self.consumer.get()?.seek(topic, *partition, Offset::Offset(self.position), Duration::ZERO);
                sought.map_err(failed("read a topic"))?;
                self.tail = Tail::Confirming(end);
            }
            Tail::Reached(Some(_)) | Tail::NotReached | Tail::Confirming(_) => {}
        }
        Ok(())
    }
}

/// Lists partitions of `topic`, each with an offset.
pub(crate) fn list_of(topic: &str, offsets: &[(usize, i64)]) -> Result<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for &(partition, offset) in offsets {
        list.add_partition_offset(topic, partition as i32, Offset::Offset(offset)).map_err(failed("use an offset"))?;
    }
    Ok(list)
}
