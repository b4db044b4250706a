//! The Kafka clients that all of a node shares. Unless a function is async, it blocks.

mod admin;
mod producer;
mod reading;

use std::{num::NonZeroU8, path::Path, time::Duration};

use futures::executor::block_on;
use parking_lot::Mutex;
use rdkafka::{ClientConfig, Offset, admin::AdminClient, producer::BaseRecord};

use self::producer::SharedProducer;
use super::{ClusterConfig, chunks::TopicMessage, definitions::Entry, topics::Topics};
use crate::{
    connector::{
        Connection,
        kafka::{
            HANGING_TRANSACTION, LastError, MetadataClient, PartitionConsumer, TopicConnection, TopicPartition,
            Transactions, client_config, failed,
        },
    },
    error::{Error, Result},
    runtime::Resources,
    storage::Staged,
};

const MAX_NAME_CHARS: usize = 64;

pub(super) struct Kafka {
    pub(super) topics: Topics,
    /// The node's name, which is unique to this process.
    pub(super) node: String,
    pub(super) slots: usize,
    pub(super) config: ClientConfig,
    retention: (Duration, u64),
    replication_factor: Option<NonZeroU8>,
    admin: AdminClient<LastError>,
    /// The metadata client whose end offsets stop at the first open transaction.
    pub(super) committed: MetadataClient,
    /// The metadata client whose end offsets include open transactions.
    pub(super) written: MetadataClient,
    pub(super) producer: SharedProducer,
    /// The consumer that is kept for short reads at any offset.
    seek_consumer: Mutex<Option<PartitionConsumer>>,
}

impl Kafka {
    /// Connects to the brokers, and creates the topics that are missing.
    pub(super) fn open(cluster: ClusterConfig, allowed_folder: Option<&Path>) -> Result<Self> {
        let is_safe = |character: char| character.is_ascii_alphanumeric() || matches!(character, '_' | '-');
        if !(1..=MAX_NAME_CHARS).contains(&cluster.name.len()) || !cluster.name.chars().all(is_safe) {
            return Err(Error::BadRequest(format!(
                "a cluster's name has 1 to {MAX_NAME_CHARS} ASCII letters, digits, underscores and hyphens"
            )));
        }
        let mut config = client_config(&cluster.brokers, &cluster.properties, allowed_folder)?;
        config.set("allow.auto.create.topics", "false");
        // These clients last as long as the node, so they must find brokers that have moved.
        config.set("metadata.recovery.strategy", "rebootstrap");
        if config.get("compression.type").is_none() {
            config.set("compression.type", "zstd");
        }
        let topics = Topics { prefix: format!("weir.{}", cluster.name) };
        config.set("group.id", &topics.prefix);
        let mut kafka = Self {
            node: format!("{}/{:04x}", cluster.node, fastrand::u16(..)),
            slots: cluster.slots.get().into(),
            retention: (cluster.retention, cluster.retention_bytes),
            replication_factor: cluster.replication_factor,
            admin: config.create_with_context(LastError::default()).map_err(failed("make a Kafka client"))?,
            committed: MetadataClient::new(&config, topics.slots())?,
            written: MetadataClient::of_uncommitted(&config, topics.slots())?,
            producer: SharedProducer::new(config.clone()),
            seek_consumer: Mutex::default(),
            topics,
            config,
        };
        // The metadata client tells why a broker is unavailable, which the admin client does not.
        if let Err(error @ Error::Connector(_)) = kafka.committed.partitions() {
            return Err(error);
        }
        block_on(kafka.create_shared_topics())?;
        Ok(kafka)
    }

    /// Returns a connection to the rows of a stream or a query, which are in its source or in its own topic.
    pub(super) fn connect(&self, entry: &Entry, resources: &Resources) -> Result<Box<dyn Connection>> {
        match &entry.state.source {
            Some(source) => source.connect(entry.name(), resources),
            None => Ok(Box::new(TopicConnection::new(self.config.clone(), entry.rows_topic().into()))),
        }
    }

    /// Opens the transactional producer of `role`, which fences the previous one and has its open transaction decided.
    ///
    /// Only this role writes to `own_partitions`, so none may have an open transaction now. If one does, a broker has
    /// lost the marker that ends it. A reader would miss a commit that holds elsewhere, and resume from the one before.
    pub(super) fn fence(&self, role: &str, own_partitions: &[TopicPartition]) -> Result<Transactions> {
        let writer = Transactions::open(self.config.clone(), &format!("{}.{role}", self.topics.prefix))?;
        let written = self.written.bounds_of(own_partitions, Offset::End)?;
        let decided = self.committed.bounds_of(own_partitions, Offset::End)?;
        for ((topic, partition), (decided, written)) in own_partitions.iter().zip(decided.into_iter().zip(written)) {
            if decided < written {
                return Err(Error::Cluster(format!(
                    "partition {partition} of the topic {topic} has an open transaction at offset {decided}; \
                     {HANGING_TRANSACTION}"
                )));
            }
        }
        Ok(writer)
    }

    /// Returns the first offset of `partition`, and the offset after its last committed message.
    pub(super) fn bounds(&self, partition: &TopicPartition) -> Result<(i64, i64)> {
        let bound = |side| Ok::<_, Error>(self.committed.bounds_of(std::slice::from_ref(partition), side)?[0]);
        Ok((bound(Offset::Beginning)?, bound(Offset::End)?))
    }

    /// Lends `read` a consumer at `offset` of `partition`. If the kept one fails, `read` starts over with a new one.
    pub(super) fn read_at<T>(
        &self,
        partition: &TopicPartition,
        offset: i64,
        read: impl Fn(&mut PartitionConsumer) -> Result<T>,
    ) -> Result<T> {
        let attempt = |mut consumer: PartitionConsumer| {
            consumer.seek(partition, offset)?;
            let outcome = read(&mut consumer)?;
            consumer.unassign().map(|()| (outcome, consumer))
        };
        let mut seek_consumer = self.seek_consumer.lock();
        // An idle consumer collects the errors of any outage, and these say nothing about the present.
        let (outcome, consumer) = match seek_consumer.take().map(attempt) {
            Some(Ok(done)) => done,
            Some(Err(_)) | None => attempt(PartitionConsumer::for_seeking(&self.config)?)?,
        };
        *seek_consumer = Some(consumer);
        Ok(outcome)
    }
}

pub(super) fn commit(writer: &Transactions, messages: &[TopicMessage]) -> Result<()> {
    let transaction = writer.begin()?;
    for TopicMessage { partition: (topic, partition), key, value } in messages {
        let value = value.as_ref().map(Staged::read).transpose()?;
        transaction.send(BaseRecord {
            key: key.as_deref(),
            payload: value.as_deref(),
            ..BaseRecord::to(topic).partition(*partition)
        })?;
    }
    transaction.commit(None)
}
