//! Creates, checks, trims and deletes topics.

use rdkafka::{
    admin::{AdminOptions, AlterConfig, ConfigSource, NewTopic, ResourceSpecifier, TopicReplication},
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

/// Confluent Cloud refuses smaller segments.
const MIN_SEGMENT_BYTES: u64 = 50 << 20;
/// Small segments are compacted soon, which keeps a restore short. A restore also reads the marker of every commit,
/// and compaction keeps those for as long as tombstones: by default a day. A restore must end within that time.
const COMPACTED: [(&str, &str); 4] = [
    ("cleanup.policy", "compact"),
    ("segment.bytes", "52428800"),
    ("segment.ms", "600000"),
    ("delete.retention.ms", "3600000"),
];
/// Shuffle batches that have been read are deleted long before these seven days.
const SHUFFLE: [(&str, &str); 3] =
    [("cleanup.policy", "delete"), ("retention.ms", "604800000"), ("retention.bytes", "-1")];
const NAME_CHARS_IN_TOPIC: usize = 100;

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(2 * TIMEOUT)).operation_timeout(Some(TIMEOUT))
}

fn unfit(topic: &str, why: &str) -> Error {
    Error::BadRequest(format!("the topic {topic} {why}; change that, or delete the topic if it is new"))
}

impl Kafka {
    /// Creates the topics that all nodes share. The node that creates the first of them decides the number of slots.
    pub(super) async fn create_shared_topics(&mut self) -> Result<()> {
        self.create(&self.committed.topic, self.slots, &[]).await?;
        // A new topic takes a moment to be known.
        self.slots =
            retry::within(TIMEOUT, || self.committed.partitions(), |error| matches!(error, Error::NoTopic(_)))?;
        for ((topic, _), partitions, settings) in [
            (self.topics.catalog(), 1, &COMPACTED[..]),
            (self.topics.status(0), self.slots, &COMPACTED),
            (self.topics.state(0), self.slots, &COMPACTED),
            (self.topics.shuffle(0), self.slots, &SHUFFLE),
        ] {
            self.create(&topic, partitions, settings).await?;
            self.check_partitions(&topic, partitions)?;
            self.check_settings(&topic, settings).await?;
        }
        Ok(())
    }

    /// Refuses a topic that was made by hand with too few or too many partitions, and warns of a single replica.
    fn check_partitions(&self, topic: &str, needed: usize) -> Result<()> {
        let replicas = || {
            let metadata =
                self.admin.inner().fetch_metadata(Some(topic), TIMEOUT).map_err(failed("look up a topic"))?;
            let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
            let counts: Vec<usize> = partitions.map(|partition| partition.replicas().len()).collect();
            if counts.is_empty() { Err(Error::NoTopic(topic.into())) } else { Ok(counts) }
        };
        let replicas = retry::within(TIMEOUT, replicas, |error| matches!(error, Error::NoTopic(_)))?;
        if replicas.len() != needed {
            let found = replicas.len();
            return Err(unfit(topic, &format!("has {found} partitions, and needs {needed}")));
        } else if replicas.contains(&1) {
            tracing::warn!(
                "the topic {topic} has one replica, so the loss of one broker loses data; see --replication-factor"
            );
        }
        Ok(())
    }

    /// Refuses a topic that would lose messages which the cluster still needs.
    async fn check_settings(&self, topic: &str, settings: &[(&str, &str)]) -> Result<()> {
        let described = self.admin.describe_configs([&ResourceSpecifier::Topic(topic)], &options()).await;
        let config = described.map_err(failed("read the settings of a topic"))?.pop().and_then(Result::ok);
        // An ACL may hide the settings.
        let Some(config) = config.filter(|config| !config.entries.is_empty()) else {
            tracing::warn!("cannot read the settings of the topic {topic}, which go unchecked");
            return Ok(());
        };
        for &(name, needed) in settings.iter().filter(|(name, _)| matches!(*name, "cleanup.policy" | "retention.bytes"))
        {
            if let Some(found) =
                config.get(name).and_then(|entry| entry.value.as_deref()).filter(|&found| found != needed)
            {
                return Err(unfit(topic, &format!("has {name}={found}, and needs {name}={needed}")));
            }
        }
        Ok(())
    }

    /// Returns whether any topic of a stream or a query exists.
    pub(in crate::backend::cluster) fn has_rows_topics(&self) -> Result<bool> {
        let metadata = self.admin.inner().fetch_metadata(None, TIMEOUT).map_err(failed("list the topics"))?;
        let prefix = format!("{}.rows.", self.topics.prefix);
        Ok(metadata.topics().iter().any(|topic| topic.name().starts_with(&prefix)))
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
        let retention = self.retention_settings(definition);
        let settings =
            retention.iter().map(|(name, value)| (*name, value.as_str())).chain([("cleanup.policy", "delete")]);
        self.create(&topic, partitions, &settings.collect::<Vec<_>>()).await?;
        Ok(topic)
    }

    fn retention_settings(&self, definition: &Definition) -> [(&'static str, String); 4] {
        let retention = definition.retention();
        let (default_age, default_bytes) = self.retention;
        let age = retention.age.unwrap_or(default_age).as_millis();
        let bytes = retention.bytes.unwrap_or(default_bytes).min(i64::MAX as u64);
        // Only whole segments expire.
        [
            ("retention.ms", age.to_string()),
            ("retention.bytes", bytes.to_string()),
            ("segment.ms", (age / 8).max(60_000).to_string()),
            ("segment.bytes", (bytes / 8).clamp(MIN_SEGMENT_BYTES, 1 << 30).to_string()),
        ]
    }

    /// Gives `topic` the retention of `definition`.
    pub(in crate::backend::cluster) async fn set_retention(&self, topic: &str, definition: &Definition) -> Result<()> {
        let refused = |code| Error::Connector(format!("cannot change the topic {topic}: {code}"));
        let described = self.admin.describe_configs([&ResourceSpecifier::Topic(topic)], &options()).await;
        let described =
            described.map_err(failed("read the settings of a topic"))?.pop().transpose().map_err(refused)?;
        // This call resets each setting that it does not name, so it names all that were ever set for the topic.
        let own =
            described.iter().flat_map(|config| &config.entries).filter(|it| it.source == ConfigSource::DynamicTopic);
        let own = own.filter_map(|entry| Some((entry.name.as_str(), entry.value.as_deref()?)));
        let retention = self.retention_settings(definition);
        let entries = own.chain(retention.iter().map(|(name, value)| (*name, value.as_str()))).collect();
        let change = AlterConfig { specifier: ResourceSpecifier::Topic(topic), entries };
        let altered = self.admin.alter_configs([&change], &options()).await.map_err(failed("change a topic"))?.pop();
        altered.transpose().map(drop).map_err(|(_, code)| refused(code))
    }

    async fn create(&self, name: &str, partitions: usize, settings: &[(&str, &str)]) -> Result<()> {
        let topic = NewTopic {
            config: settings.to_vec(),
            ..NewTopic::new(
                name,
                partitions as i32,
                TopicReplication::Fixed(self.replication_factor.map_or(-1, |factor| factor.get().into())),
            )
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
