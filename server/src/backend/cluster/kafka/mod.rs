//! The Kafka clients that all of a node shares. Unless a function is async, it blocks.

mod admin;
mod producer;
mod reading;

use std::{path::Path, time::Duration};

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
};

const MAX_NAME_CHARS: usize = 64;

pub(super) struct Kafka {
    pub(super) topics: Topics,
    /// Unique to this process.
    pub(super) node: String,
    pub(super) slots: usize,
    pub(super) config: ClientConfig,
    retention: (Duration, u64),
    admin: AdminClient<LastError>,
    /// Its ends stop at the first open transaction.
    pub(super) committed: MetadataClient,
    pub(super) written: MetadataClient,
    pub(super) producer: SharedProducer,
    /// For short reads here and there.
    seeker: Mutex<Option<PartitionConsumer>>,
}

impl Kafka {
    /// Makes the topics that are missing.
    pub(super) fn open(cluster: ClusterConfig, allowed_folder: Option<&Path>) -> Result<Self> {
        let is_safe = |character: char| character.is_ascii_alphanumeric() || matches!(character, '_' | '-');
        if !(1..=MAX_NAME_CHARS).contains(&cluster.name.len()) || !cluster.name.chars().all(is_safe) {
            return Err(Error::BadRequest(format!(
                "a cluster's name has 1 to {MAX_NAME_CHARS} ASCII letters, digits, underscores and hyphens"
            )));
        }
        let mut config = client_config(&cluster.brokers, &cluster.properties, allowed_folder)?;
        config.set("allow.auto.create.topics", "false");
        if config.get("compression.type").is_none() {
            config.set("compression.type", "zstd");
        }
        let topics = Topics { prefix: format!("weir.{}", cluster.name) };
        config.set("group.id", &topics.prefix);
        let mut kafka = Self {
            node: format!("{}/{:04x}", cluster.node, fastrand::u16(..)),
            slots: cluster.slots.get().into(),
            retention: (cluster.retention, cluster.retention_bytes),
            admin: config.create_with_context(LastError::default()).map_err(failed("make a Kafka client"))?,
            committed: MetadataClient::new(&config, topics.slots())?,
            written: MetadataClient::of_uncommitted(&config, topics.slots())?,
            producer: SharedProducer::new(config.clone()),
            seeker: Mutex::default(),
            topics,
            config,
        };
        // This tells why a broker is out of reach, which the admin client does not.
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

    /// A writer in the name of `role`, which fences the last and has its open transaction decided.
    ///
    /// Only this role writes to `own_places`, so none may have an open transaction now. If one does, a broker has lost
    /// the marker that ends it. A reader would miss a commit that holds elsewhere, and go on from the one before.
    pub(super) fn fence(&self, role: &str, own_places: &[TopicPartition]) -> Result<Transactions> {
        let writer = Transactions::open(self.config.clone(), &format!("{}.{role}", self.topics.prefix))?;
        let written = self.written.bounds_of(own_places, Offset::End)?;
        let decided = self.committed.bounds_of(own_places, Offset::End)?;
        for ((topic, partition), (decided, written)) in own_places.iter().zip(decided.into_iter().zip(written)) {
            if decided < written {
                return Err(Error::Cluster(format!(
                    "partition {partition} of the topic {topic} has an open transaction at offset {decided}; \
                     {HANGING_TRANSACTION}"
                )));
            }
        }
        Ok(writer)
    }

    /// The first offset that `place` has, and the one after the last that is committed.
    pub(super) fn bounds(&self, place: &TopicPartition) -> Result<(i64, i64)> {
        let bound = |side| Ok::<_, Error>(self.committed.bounds_of(std::slice::from_ref(place), side)?[0]);
        Ok((bound(Offset::Beginning)?, bound(Offset::End)?))
    }

    /// Lends an consumer at `offset` of `place`. If the one that was kept fails, `read` starts over with a new one.
    pub(super) fn read_at<T>(
        &self,
        place: &TopicPartition,
        offset: i64,
        read: impl Fn(&mut PartitionConsumer) -> Result<T>,
    ) -> Result<T> {
        let attempt = |mut consumer: PartitionConsumer| {
            consumer.seek(place, offset)?;
            let outcome = read(&mut consumer)?;
            consumer.unassign().map(|()| (outcome, consumer))
        };
        let mut seeker = self.seeker.lock();
        // While it lay idle, it has collected the errors of any outage, and these say nothing about the present.
        let (outcome, consumer) = match seeker.take().map(attempt) {
            Some(Ok(done)) => done,
            Some(Err(_)) | None => attempt(PartitionConsumer::for_seeking(&self.config)?)?,
        };
        *seeker = Some(consumer);
        Ok(outcome)
    }
}

pub(super) fn commit(writer: &Transactions, messages: &[TopicMessage]) -> Result<()> {
    let transaction = writer.begin()?;
    for TopicMessage { partition: (topic, partition), key, value } in messages {
        transaction.send(BaseRecord {
            key: key.as_deref(),
            payload: value.as_deref(),
            ..BaseRecord::to(topic).partition(*partition)
        })?;
    }
    transaction.commit(None)
}
