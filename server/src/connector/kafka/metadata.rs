//! Asking about a topic. It has connections of its own: a broker answers in order, and a fetch can wait for long.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::{
    ClientConfig, ClientContext, Offset, TopicPartitionList,
    config::RDKafkaLogLevel,
    consumer::{BaseConsumer, Consumer, ConsumerContext},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode},
};

use super::{TIMEOUT, failed};
use crate::{
    base::retry,
    error::{Error, Result},
};

/// How often a wait for a first answer looks for a refusal.
const FIRST_TRY: Duration = Duration::from_secs(1);

pub(crate) struct MetadataClient {
    pub(crate) consumer: BaseConsumer<LastError>,
    pub(crate) topic: String,
    brokers: String,
}

/// A call only says that it timed out. Why, such as a wrong password, comes this way.
#[derive(Default)]
pub(crate) struct LastError(Mutex<Option<String>>);

impl ClientContext for LastError {
    /// It would log every attempt, and the link logs each new trouble once.
    fn log(&self, _: RDKafkaLogLevel, _: &str, _: &str) {}

    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            // Its end says how long the attempt took, which would make news of every one.
            *self.0.lock() = reason.split(" (after ").next().map(Into::into);
        }
    }
}

impl ConsumerContext for LastError {}

impl MetadataClient {
    /// Its ends stop at the first open transaction, and it gives a group's offsets only once they are decided.
    pub(crate) fn new(config: &ClientConfig, topic: String) -> Result<Self> {
        Self::at_level(config, topic, "read_committed")
    }

    /// One whose ends include open transactions.
    pub(crate) fn of_uncommitted(config: &ClientConfig, topic: String) -> Result<Self> {
        Self::at_level(config, topic, "read_uncommitted")
    }

    fn at_level(config: &ClientConfig, topic: String, level: &str) -> Result<Self> {
        let mut config = config.clone();
        config.set("isolation.level", level).set("enable.auto.commit", "false");
        let consumer = config.create_with_context(LastError::default()).map_err(failed("make a Kafka client"))?;
        Ok(Self { consumer, topic, brokers: config.get("bootstrap.servers").unwrap_or_default().into() })
    }

    pub(crate) fn partitions(&self) -> Result<usize> {
        let (began, mut patience) = (Instant::now(), FIRST_TRY);
        let metadata = loop {
            match self.consumer.fetch_metadata(Some(&self.topic), patience) {
                Ok(metadata) => break metadata,
                Err(_) if self.reason().is_none() && began.elapsed() < TIMEOUT => patience = TIMEOUT,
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

    /// The offset in each partition at `time`: its beginning, its end, or a timestamp. If it has nothing that late, `None`.
    pub(crate) fn offsets_at(&self, partitions: usize, time: Offset) -> Result<Vec<Option<i64>>> {
        self.offsets_in(&self.look_up(self.list(vec![time; partitions])?)?)
    }

    fn look_up(&self, asked: TopicPartitionList) -> Result<TopicPartitionList> {
        let found = through_election(|| self.consumer.offsets_for_times(asked.clone(), TIMEOUT)).map_err(|error| {
            self.unreachable_topic(asked.elements().first().map_or(&self.topic, |entry| entry.topic()), error)
        })?;
        // What has been overcome must not pass for the reason of a later failure.
        self.reason();
        self.consumer.context().0.lock().take();
        Ok(found)
    }

    /// The first offsets or the ends of these partitions, each of any topic and given once.
    pub(crate) fn bounds_of(&self, places: &[(String, i32)], side: Offset) -> Result<Vec<i64>> {
        let mut asked = TopicPartitionList::new();
        for (topic, partition) in places {
            asked.add_partition_offset(topic, *partition, side).map_err(failed("use an offset"))?;
        }
        let found = self.look_up(asked)?;
        let bound = |(topic, partition): &(String, i32)| {
            let entry = found.find_partition(topic, *partition);
            entry.iter().try_for_each(|entry| entry.error()).map_err(|error| self.unreachable_topic(topic, error))?;
            let offset = entry.and_then(|entry| entry.offset().to_raw()).filter(|&offset| offset >= 0);
            offset.ok_or_else(|| Error::Connector(format!("a partition of the topic {topic} has no leader")))
        };
        places.iter().map(bound).collect()
    }

    /// The first offsets, or the ends.
    pub(crate) fn bounds(&self, partitions: usize, side: Offset) -> Result<Vec<i64>> {
        self.bounds_of(&Vec::from_iter((0..partitions as i32).map(|partition| (self.topic.clone(), partition))), side)
    }

    /// The first partitions, each at one of `offsets`.
    pub(crate) fn list(&self, offsets: impl IntoIterator<Item = Offset>) -> Result<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in (0..).zip(offsets) {
            list.add_partition_offset(&self.topic, partition, offset).map_err(failed("use an offset"))?;
        }
        Ok(list)
    }

    /// By partition.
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

/// Asks a partition's leader for offsets. After a change of leader, as after any restart of a broker, librdkafka forgets
/// the old one but leaves it to its caller to ask again.
fn through_election<T>(ask: impl Fn() -> KafkaResult<T>) -> KafkaResult<T> {
    retry::within(TIMEOUT, ask, has_new_leader)
}

fn has_new_leader(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::*;
    matches!(
        error.rdkafka_error_code(),
        Some(FencedLeaderEpoch | UnknownLeaderEpoch | NotLeaderForPartition | LeaderNotAvailable | OffsetNotAvailable)
    )
}

/// Takes the errors, logs and answers that wait in a consumer's main queue, which would otherwise grow.
pub(crate) fn serve_events<C: ConsumerContext>(consumer: &BaseConsumer<C>) {
    /// A poll gives nothing for a log line too, so that does not say that the queue is empty.
    const POLLS: usize = 32;
    (0..POLLS).for_each(|_| drop(consumer.poll(Duration::ZERO)));
}
