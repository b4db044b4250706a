//! The metadata client looks up partitions and offsets. It has its own connections, since a broker answers in order
//! and a fetch can wait for long.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{
    ClientConfig, ClientContext, Offset, TopicPartitionList,
    config::RDKafkaLogLevel,
    consumer::{BaseConsumer, Consumer, ConsumerContext},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode},
};

use super::{TIMEOUT, TopicPartition, failed};
use crate::{
    base::retry,
    error::{Error, Result},
};

/// The first request for metadata has a short timeout, so that a refused connection is reported soon.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct MetadataClient {
    pub(crate) consumer: BaseConsumer<LastError>,
    pub(crate) topic: String,
    brokers: String,
}

/// Keeps a client's last error. A failed call only says that it timed out; the cause, such as a bad password, is here.
#[derive(Default)]
pub(crate) struct LastError(Mutex<Option<String>>);

impl ClientContext for LastError {
    /// Discards librdkafka's log, which has every attempt. The connector's health logs each new error once.
    fn log(&self, _: RDKafkaLogLevel, _: &str, _: &str) {}

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            // The reason ends with the duration of the attempt, which would make every error look new.
            *self.0.lock() = reason.split(" (after ").next().map(Into::into);
        }
    }
}

impl ConsumerContext for LastError {}

impl MetadataClient {
    /// Creates a client whose end offsets stop at the first open transaction. It returns a group's offsets only once
    /// their transaction is decided.
    pub(crate) fn new(config: &ClientConfig, topic: String) -> Result<Self> {
        Self::with_isolation_level(config, topic, "read_committed")
    }

    /// Creates a client whose end offsets include open transactions.
    pub(crate) fn of_uncommitted(config: &ClientConfig, topic: String) -> Result<Self> {
        Self::with_isolation_level(config, topic, "read_uncommitted")
    }

    fn with_isolation_level(config: &ClientConfig, topic: String, level: &str) -> Result<Self> {
        let mut config = config.clone();
        config.set("isolation.level", level).set("enable.auto.commit", "false");
        let consumer = config.create_with_context(LastError::default()).map_err(failed("make a Kafka client"))?;
        Ok(Self { consumer, topic, brokers: config.get("bootstrap.servers").unwrap_or_default().into() })
    }

    pub(crate) fn partitions(&self) -> Result<usize> {
        let began = Instant::now();
        let mut timeout = FIRST_TIMEOUT;
        let metadata = loop {
            match self.consumer.fetch_metadata(Some(&self.topic), timeout) {
                Ok(metadata) => break metadata,
                Err(_) if self.reason().is_none() && began.elapsed() < TIMEOUT => timeout = TIMEOUT,
                Err(error) => return Err(self.unreachable(error)),
            }
        };
        let topic = metadata.topics().first();
        match topic.map(|topic| (topic.error().map(RDKafkaErrorCode::from), topic.partitions().len())) {
            Some((None, count @ 1..)) => Ok(count),
            None | Some((None | Some(RDKafkaErrorCode::UnknownTopicOrPartition), _)) => {
                Err(Error::NoTopic(self.topic.clone()))
            }
            Some((Some(code), _)) => Err(Error::Connector(format!("cannot use the topic {}: {code}", self.topic))),
        }
    }

    /// Returns each partition's offset at `time`, which is the beginning, the end or a timestamp. A partition with no
    /// message that late has `None`.
    pub(crate) fn offsets_at(&self, partitions: usize, time: Offset) -> Result<Vec<Option<i64>>> {
        self.offsets_in(&self.look_up(self.list(vec![time; partitions])?)?)
    }

    fn look_up(&self, asked: TopicPartitionList) -> Result<TopicPartitionList> {
        let found = retry::within(TIMEOUT, || self.ask_leaders(&asked), has_new_leader).map_err(|error| {
            self.unreachable_topic(asked.elements().first().map_or(&self.topic, |entry| entry.topic()), error)
        })?;
        // An error that has passed must not be reported as the cause of a later failure.
        serve_events(&self.consumer);
        self.consumer.context().0.lock().take();
        Ok(found)
    }

    /// Asks the leaders of partitions for offsets, once. librdkafka caches each leader, and even the lack of one, for
    /// many minutes, so after a failure this asks for the leaders afresh.
    fn ask_leaders(&self, asked: &TopicPartitionList) -> KafkaResult<TopicPartitionList> {
        let found = self.consumer.offsets_for_times(asked.clone(), TIMEOUT).and_then(|found| {
            let moved = found.elements().iter().filter_map(|entry| entry.error().err()).find(has_new_leader);
            moved.map_or(Ok(found), Err)
        });
        found.map_err(|error| {
            let is_missing = self.refresh_leaders(asked);
            // librdkafka also calls a partition unknown if its cached leader is a broker that has since left.
            match error.rdkafka_error_code() {
                Some(RDKafkaErrorCode::UnknownPartition) if !is_missing => {
                    KafkaError::MetadataFetch(RDKafkaErrorCode::LeaderNotAvailable)
                }
                _ => error,
            }
        })
    }

    /// Fetches the metadata of each topic in `asked`. Returns whether a broker said that a partition does not exist.
    fn refresh_leaders(&self, asked: &TopicPartitionList) -> bool {
        let entries = asked.elements();
        let mut is_missing = false;
        for topic in entries.iter().map(|entry| entry.topic()).collect::<BTreeSet<_>>() {
            if let Ok(metadata) = self.consumer.fetch_metadata(Some(topic), FIRST_TIMEOUT) {
                let count = metadata.topics().first().map_or(0, |topic| topic.partitions().len());
                is_missing |= asked.elements_for_topic(topic).iter().any(|entry| entry.partition() as usize >= count);
            }
        }
        is_missing
    }

    /// Returns the first offsets or the end offsets of `partitions`, which may be of any topics but must not repeat.
    pub(crate) fn bounds_of(&self, partitions: &[TopicPartition], side: Offset) -> Result<Vec<i64>> {
        let mut asked = TopicPartitionList::new();
        for (topic, partition) in partitions {
            asked.add_partition_offset(topic, *partition, side).map_err(failed("use an offset"))?;
        }
        let found = self.look_up(asked)?;
        let bound = |(topic, partition): &TopicPartition| {
            let entry = found.find_partition(topic, *partition);
            if let Some(entry) = &entry {
                entry.error().map_err(|error| self.unreachable_topic(topic, error))?;
            }
            let offset = entry.and_then(|entry| entry.offset().to_raw()).filter(|&offset| offset >= 0);
            offset.ok_or_else(|| Error::Connector(format!("a partition of the topic {topic} has no leader")))
        };
        partitions.iter().map(bound).collect()
    }

    /// Returns the first offsets or the end offsets of the client's own topic.
    pub(crate) fn bounds(&self, partitions: usize, side: Offset) -> Result<Vec<i64>> {
        self.bounds_of(&Vec::from_iter((0..partitions as i32).map(|partition| (self.topic.clone(), partition))), side)
    }

    /// Returns the offsets that the client's group has committed for the first partition of any topic.
    pub(crate) fn committed_in_any_topic(&self) -> Result<Vec<u64>> {
        let metadata = self.consumer.fetch_metadata(None, TIMEOUT).map_err(|error| self.unreachable(error))?;
        let mut asked = TopicPartitionList::new();
        for topic in metadata.topics() {
            asked.add_partition(topic.name(), 0);
        }
        let found = self.consumer.committed_offsets(asked, TIMEOUT).map_err(|error| self.unreachable(error))?;
        Ok(found.elements().iter().filter_map(|entry| entry.offset().to_raw()?.try_into().ok()).collect())
    }

    /// Lists the topic's partitions from 0 on, each with the next of `offsets`.
    pub(crate) fn list(&self, offsets: impl IntoIterator<Item = Offset>) -> Result<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in (0..).zip(offsets) {
            list.add_partition_offset(&self.topic, partition, offset).map_err(failed("use an offset"))?;
        }
        Ok(list)
    }

    /// Returns the topic's offsets in `list`, in the order of their partitions.
    pub(crate) fn offsets_in(&self, list: &TopicPartitionList) -> Result<Vec<Option<i64>>> {
        let mut entries = list.elements_for_topic(&self.topic);
        entries.sort_by_key(|entry| entry.partition());
        let offset = |entry: &rdkafka::topic_partition_list::TopicPartitionListElem| {
            entry.error().map_err(|error| self.unreachable(error))?;
            Ok(entry.offset().to_raw().filter(|&offset| offset >= 0))
        };
        entries.iter().map(offset).collect()
    }

    pub(crate) fn unreachable(&self, error: KafkaError) -> Error {
        self.unreachable_topic(&self.topic, error)
    }

    fn unreachable_topic(&self, topic: &str, error: KafkaError) -> Error {
        let why = self.reason().unwrap_or_else(|| error.to_string());
        Error::Connector(format!("cannot reach the topic {topic} at {}: {why}", self.brokers))
    }

    fn reason(&self) -> Option<String> {
        serve_events(&self.consumer);
        self.consumer.context().0.lock().clone()
    }
}

/// After a change of leader, as after any restart of a broker, librdkafka leaves the retry to its caller.
fn has_new_leader(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::*;
    matches!(
        error.rdkafka_error_code(),
        Some(FencedLeaderEpoch | UnknownLeaderEpoch | NotLeaderForPartition | LeaderNotAvailable | OffsetNotAvailable)
    )
}

/// Drains the errors, logs and answers that wait in a consumer's main queue, which would otherwise grow.
pub(crate) fn serve_events<C: ConsumerContext>(consumer: &BaseConsumer<C>) {
    /// A poll also returns nothing for a log line, so an empty poll does not mean that the queue is empty.
    const POLLS: usize = 32;
    for _ in 0..POLLS {
        drop(consumer.poll(Duration::ZERO));
    }
}
