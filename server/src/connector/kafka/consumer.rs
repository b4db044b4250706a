//! The one reader of a Kafka partition. It reads sources, and the topics of a cluster, and sees only committed records.

use std::{mem, sync::Arc, thread, time::Duration};

use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer, base_consumer::PartitionQueue},
    error::RDKafkaErrorCode::{
        AutoOffsetReset, BrokerTransportFailure, Resolve, UnknownPartition, UnknownTopicOrPartition,
    },
    message::BorrowedMessage,
};
use weir_formats::Messages;

use super::{LastError, TopicPartition, failed};
use crate::{
    connector::PartitionReader,
    error::{Error, Result},
};

const BATCH_MESSAGES: usize = 4096;
/// Each batch costs every query a job, so even wide messages must come some thousands at a time.
const BATCH_BYTES: usize = 4 << 20;
/// The bound on what is prefetched for one source, though each partition gets at least a MiB.
const SOURCE_QUEUE_KIB: usize = 32 << 10;

/// A client of librdkafka, which several partitions can share.
#[derive(Clone)]
pub(super) struct SharedConsumer(Option<Arc<BaseConsumer<LastError>>>);

impl SharedConsumer {
    /// `config` must name a consumer group, though the client never joins it.
    fn create(config: &mut ClientConfig) -> Result<BaseConsumer<LastError>> {
        config.set("enable.auto.commit", "false").set("isolation.level", "read_committed").set("check.crcs", "true");
        // An offset that is gone must be reported as lost, never skipped. A full queue holds up all of its broker.
        config.set("auto.offset.reset", "error").set("fetch.queue.backoff.ms", "5");
        config.create_with_context(LastError::default()).map_err(failed("make a Kafka client"))
    }

    pub(super) fn for_source(mut config: ClientConfig, partitions: usize, sharing: usize) -> Result<Self> {
        let queue_kib = (SOURCE_QUEUE_KIB / sharing).max(1 << 10);
        config.set("queued.max.messages.kbytes", queue_kib.to_string());
        // Large fetches are cheaper, but a queue can pass its bound by one.
        config.set("max.partition.fetch.bytes", ((queue_kib << 10) / 4).clamp(1 << 20, BATCH_BYTES).to_string());
        if partitions > 1 {
            // While a fetch waits on an idle partition, no other partition on that broker is fetched.
            config.set("fetch.wait.max.ms", "50");
        }
        Ok(Self(Some(Self::create(&mut config)?.into())))
    }

    fn get(&self) -> Result<&Arc<BaseConsumer<LastError>>> {
        self.0.as_ref().ok_or(Error::Stopping)
    }

    /// Assigns the partitions, each with a bounded queue of its own, which unparks this thread when it gets a message.
    pub(super) fn read(&self, topic: &str, starts: &[(usize, i64)]) -> Result<Vec<PartitionConsumer>> {
        // A queue that is split off before the assignment stays so, and no message gets into the main one.
        let mut readers = Vec::new();
        for &(partition, position) in starts {
            let queue = self.get()?.split_partition_queue(topic, partition as i32);
            let mut queue = queue.ok_or_else(|| Error::NoTopic(topic.into()))?;
            let thread = thread::current();
            queue.set_nonempty_callback(move || thread.unpark());
            let partition = (topic.into(), partition as i32);
            readers.push(PartitionConsumer { queue: Some(queue), partition, position, ..self.clone().into() });
        }
        self.get()?.assign(&list_of(topic, starts)?).map_err(failed("read the topic"))?;
        Ok(readers)
    }

    /// Commits `positions` for the client's group, and does not wait for the outcome.
    pub(super) fn commit(&self, topic: &str, positions: &[(usize, i64)]) {
        if let (Ok(consumer), Ok(list)) = (self.get(), list_of(topic, positions)) {
            let _ = consumer.commit(&list, CommitMode::Async);
        }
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
    queue: Option<PartitionQueue<LastError>>,
    /// The client is dropped after the queue, which refers to it.
    consumer: SharedConsumer,
    pub(crate) partition: TopicPartition,
    position: i64,
    is_lost: bool,
    /// The size of the last batch, if it was full.
    backlog_bytes: usize,
}

impl From<SharedConsumer> for PartitionConsumer {
    fn from(consumer: SharedConsumer) -> Self {
        Self { queue: None, consumer, partition: Default::default(), position: 0, is_lost: false, backlog_bytes: 0 }
    }
}

impl PartitionConsumer {
    /// Follows `partition` from `offset`, and unparks this thread when a message comes.
    pub(crate) fn follow(config: &ClientConfig, partition: &TopicPartition, offset: i64) -> Result<Self> {
        let mut consumer = SharedConsumer::create(config.clone().set("queued.max.messages.kbytes", "4096"))?;
        let thread = thread::current();
        consumer.set_nonempty_callback(move || thread.unpark());
        let mut reader = Self::from(SharedConsumer(Some(consumer.into())));
        reader.seek(partition, offset)?;
        Ok(reader)
    }

    /// Returns a consumer for short reads here and there. It must not wait behind a fetch of the place that it has left.
    pub(crate) fn for_seeking(config: &ClientConfig) -> Result<Self> {
        let mut config = config.clone();
        config.set("fetch.wait.max.ms", "10").set("queued.max.messages.kbytes", "1024");
        Ok(SharedConsumer(Some(SharedConsumer::create(&mut config)?.into())).into())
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
        let consumer = self.consumer.get()?;
        let mut bytes = 0;
        for _ in 0..BATCH_MESSAGES {
            if self.position >= end || bytes >= BATCH_BYTES {
                break;
            }
            let timeout = mem::take(&mut timeout);
            match self.queue.as_ref().map_or_else(|| consumer.poll(timeout), |queue| queue.poll(timeout)) {
                None => return Ok(true),
                Some(Ok(message)) if message.offset() >= end => self.position = end,
                Some(Ok(message)) => {
                    self.position = message.offset() + 1;
                    bytes += message.key_len() + message.payload_len();
                    visit(&message);
                }
                Some(Err(error)) => match error.rdkafka_error_code() {
                    // The client finds another broker by itself, and a new topic takes a moment to be known.
                    Some(BrokerTransportFailure | Resolve | UnknownTopicOrPartition | UnknownPartition) => {}
                    Some(AutoOffsetReset) => self.is_lost = true,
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
        let mut messages = Messages::new(self.partition.1);
        // In a backlog this batch will be as large as the last, and growing to that size would copy it once more.
        messages.reserve(self.backlog_bytes + self.backlog_bytes / 8);
        let is_drained = self.visit(end, Duration::ZERO, |message| {
            messages.push(message.offset(), message.timestamp().to_millis(), message.key(), message.payload());
        })?;
        if messages.count() == 0 && self.queue.is_some() {
            // The client's main queue gets errors and answers, and would grow if nobody took them.
            self.consumer.get()?.poll(Duration::ZERO);
        }
        self.backlog_bytes = if is_drained { 0 } else { messages.bytes() };
        Ok(messages)
    }

    /// Aborted records and transaction markers never come out of a queue, but the client's position passes them.
    fn skip_gaps(&mut self, end: i64) -> Result<()> {
        let positions = self.consumer.get()?.position().map_err(failed("read a topic"))?;
        let (topic, partition) = &self.partition;
        let passed = positions.find_partition(topic, *partition).and_then(|entry| entry.offset().to_raw());
        self.position = self.position.max(passed.unwrap_or(-1).min(end));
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
