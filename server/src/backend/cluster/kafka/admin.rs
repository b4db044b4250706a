//! Creates, trims and deletes topics. New topics get the broker's default replication.

use rdkafka::{
    admin::{AdminOptions, NewTopic, TopicReplication},
    error::RDKafkaErrorCode,
};
use weir_engine::Definition;

use super::Kafka;
use crate::{
    backend::cluster::format::Manifest,
    base::retry,
    connector::kafka::{TIMEOUT, TopicPartition, failed, list_of},
    error::{Error, Result},
};

/// Small segments are compacted soon, which keeps a restore short.
const COMPACTED: [(&str, &str); 3] =
    [("cleanup.policy", "compact"), ("segment.bytes", "33554432"), ("segment.ms", "600000")];
/// Shuffle batches that have been read are deleted long before these seven days.
const SHUFFLE: [(&str, &str); 3] =
    [("cleanup.policy", "delete"), ("retention.ms", "604800000"), ("retention.bytes", "-1")];
const NAME_CHARS_IN_TOPIC: usize = 100;

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(2 * TIMEOUT)).operation_timeout(Some(TIMEOUT))
}

impl Kafka {
    /// Creates the topics that all nodes share. The node that creates the first of them decides the number of slots.
    pub(super) async fn create_shared_topics(&mut self) -> Result<()> {
        self.create(&self.committed.topic, self.slots, &[]).await?;
        // A new topic takes a moment to be known.
        self.slots =
            retry::within(TIMEOUT, || self.committed.partitions(), |error| matches!(error, Error::NoTopic(_)))?;
        for ((topic, _), partitions, settings) in [
            (self.topics.catalog(), 1, COMPACTED),
            (self.topics.status(0), self.slots, COMPACTED),
            (self.topics.state(0), self.slots, COMPACTED),
            (self.topics.shuffle(0), self.slots, SHUFFLE),
        ] {
            self.create(&topic, partitions, &settings).await?;
        }
        Ok(())
    }

    /// Creates a topic for a definition that becomes active with the manifest `version`, and returns its name.
    pub(in crate::backend::cluster) async fn create_rows_topic(
        &self,
        definition: &Definition,
        partitions: usize,
        version: u64,
    ) -> Result<String> {
        let name = definition.name().chars().filter(|character| character.is_ascii()).take(NAME_CHARS_IN_TOPIC);
        // Nodes that race for one version must not share a topic.
        let topic =
            format!("{}.rows.{}.{version}.{:08x}", self.topics.prefix, String::from_iter(name), fastrand::u32(..));
        let retention = definition.retention();
        let (default_age, default_bytes) = self.retention;
        let age = retention.age.unwrap_or(default_age).as_millis();
        let bytes = retention.bytes.unwrap_or(default_bytes).min(i64::MAX as u64);
        // Only whole segments expire.
        let segment_age = (age / 8).max(60_000);
        let segment_bytes = (bytes / 8).clamp(4 << 20, 1 << 30);
        let values = [age.to_string(), bytes.to_string(), segment_age.to_string(), segment_bytes.to_string()];
        let names = ["retention.ms", "retention.bytes", "segment.ms", "segment.bytes"];
        let settings = names.into_iter().zip(values.iter().map(String::as_str)).chain([("cleanup.policy", "delete")]);
        self.create(&topic, partitions, &settings.collect::<Vec<_>>()).await?;
        Ok(topic)
    }

    async fn create(&self, name: &str, partitions: usize, settings: &[(&str, &str)]) -> Result<()> {
        let topic = NewTopic {
            config: settings.to_vec(),
            ..NewTopic::new(name, partitions as i32, TopicReplication::Fixed(-1))
        };
        let made = self.admin.create_topics([&topic], &options());
        match made.await.map_err(failed("make a topic"))?.pop() {
            Some(Err((_, code))) if code != RDKafkaErrorCode::TopicAlreadyExists => {
                Err(Error::Connector(format!("cannot make the topic {name}: {code}")))
            }
            _ => Ok(()),
        }
    }

    /// Deletes the topics that were made for `manifest` or an earlier one, and that it does not use.
    pub(in crate::backend::cluster) fn delete_unused_topics(&self, manifest: &Manifest) -> Result<()> {
        let previous = manifest.entries.iter().flat_map(|entry| &entry.previous_versions).map(|old| old.topic.as_str());
        let used: Vec<&str> = manifest.entries.iter().map(|entry| entry.topic.as_str()).chain(previous).collect();
        let metadata = self.admin.inner().fetch_metadata(None, TIMEOUT).map_err(failed("list the topics"))?;
        let prefix = format!("{}.rows.", self.topics.prefix);
        let made_for = |topic: &str| topic.strip_prefix(&prefix)?.split('.').nth(1)?.parse::<u64>().ok();
        let topics = metadata.topics().iter().map(|topic| topic.name());
        let unused: Vec<&str> = topics
            .filter(|topic| made_for(topic).is_some_and(|made| made <= manifest.version) && !used.contains(topic))
            .collect();
        if unused.is_empty() {
            return Ok(());
        }
        let outcomes = futures::executor::block_on(self.admin.delete_topics(&unused, &options()));
        let mut refusals = outcomes.map_err(failed("delete topics"))?.into_iter().filter_map(Result::err);
        match refusals.find(|&(_, code)| code != RDKafkaErrorCode::UnknownTopicOrPartition) {
            Some((topic, code)) => Err(Error::Connector(format!("cannot delete the topic {topic}: {code}"))),
            None => Ok(()),
        }
    }

    /// Deletes the messages before `offset`, without waiting for the outcome: the next call makes up for a failure.
    pub(in crate::backend::cluster) fn delete_before(&self, (topic, partition): &TopicPartition, offset: i64) {
        if let Ok(list) = list_of(topic, &[(*partition as usize, offset)]) {
            drop(self.admin.delete_records(&list, &options()));
        }
    }
}
