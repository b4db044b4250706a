//! A cluster's topics, and the clients that all of a node shares. Unless it is async, all of this blocks.
//!
//! ```text
//! weir.NAME.slots       empty; the group shares out its partitions
//! weir.NAME.catalog     the manifest
//! weir.NAME.status      a partition for each slot, like the next two
//! weir.NAME.state       the checkpoints of its tasks
//! weir.NAME.shuffle     its mail
//! weir.NAME.rows.…      one for each stream and each query
//! ```

mod admin;
mod inlet;
mod outlet;

use std::{path::Path, time::Duration};

use bytes::Bytes;
use futures::executor::block_on;
use parking_lot::Mutex;
use rdkafka::{ClientConfig, Offset, admin::AdminClient, producer::BaseRecord};

pub(super) use self::inlet::{Inlet, payload};
use self::outlet::Outlet;
use super::ClusterConfig;
use crate::{
    connector::kafka::{HANGING_TRANSACTION, Reasons, Scout, Transactions, client_config, failed},
    error::{Error, Result},
};

const MAX_NAME_CHARS: usize = 64;

/// A topic and a partition of it.
pub(super) type Place = (String, i32);

/// A message to be written; without a value, the removal of its key.
pub(super) struct Post {
    pub(super) place: Place,
    pub(super) key: Option<String>,
    pub(super) value: Option<Bytes>,
}

impl Post {
    /// The pieces of a whole that replaces the last in a compacted partition.
    pub(super) fn replacing(place: &Place, pieces: Vec<Bytes>) -> impl Iterator<Item = Self> {
        (0..).zip(pieces).map(|(index, piece): (u32, _)| Self {
            place: place.clone(),
            key: Some(index.to_string()),
            value: Some(piece),
        })
    }

    pub(super) fn appending(place: &Place, pieces: Vec<Bytes>) -> impl Iterator<Item = Self> {
        pieces.into_iter().map(|piece| Self { place: place.clone(), key: None, value: Some(piece) })
    }
}

pub(super) struct Kafka {
    /// Of the group, and the start of all other names.
    pub(super) name: String,
    /// Unique to this process.
    pub(super) node: String,
    pub(super) slots: usize,
    pub(super) config: ClientConfig,
    retention: (Duration, u64),
    admin: AdminClient<Reasons>,
    /// Its ends stop at the first open transaction.
    pub(super) committed: Scout,
    pub(super) written: Scout,
    pub(super) outlet: Outlet,
    /// For short reads here and there.
    browser: Mutex<Option<Inlet>>,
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
        let name = format!("weir.{}", cluster.name);
        config.set("group.id", &name);
        let mut kafka = Self {
            node: format!("{}/{:04x}", cluster.node, fastrand::u16(..)),
            slots: cluster.slots.get().into(),
            retention: (cluster.retention, cluster.retention_bytes),
            admin: config.create_with_context(Reasons::default()).map_err(failed("make a Kafka client"))?,
            committed: Scout::new(&config, format!("{name}.slots"))?,
            written: Scout::of_uncommitted(&config, format!("{name}.slots"))?,
            outlet: Outlet::new(config.clone()),
            browser: Mutex::default(),
            name,
            config,
        };
        // This tells why a broker is out of reach, which the admin client does not.
        if let Err(error @ Error::Connector(_)) = kafka.committed.partitions() {
            return Err(error);
        }
        block_on(kafka.make_shared_topics())?;
        Ok(kafka)
    }

    pub(super) fn place(&self, kind: &str, partition: usize) -> Place {
        (format!("{}.{kind}", self.name), partition as i32)
    }

    /// A writer in the name of `role`, which fences the last and has its open transaction decided.
    ///
    /// Only this role writes to `own_places`, so none may have an open transaction now. If one does, a broker has lost
    /// the marker that ends it. A reader would miss a commit that holds elsewhere, and go on from the one before.
    pub(super) fn fence(&self, role: &str, own_places: &[Place]) -> Result<Transactions> {
        let writer = Transactions::open(self.config.clone(), &format!("{}.{role}", self.name))?;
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
    pub(super) fn bounds(&self, place: &Place) -> Result<(i64, i64)> {
        let bound = |side| Ok::<_, Error>(self.committed.bounds_of(std::slice::from_ref(place), side)?[0]);
        Ok((bound(Offset::Beginning)?, bound(Offset::End)?))
    }

    pub(super) fn restless(&self) -> Result<Inlet> {
        Inlet::restless(&self.config)
    }

    /// Lends an inlet at `offset` of `place`. If the one that was kept fails, `read` starts over with a new one.
    pub(super) fn browse<T>(&self, place: &Place, offset: i64, read: impl Fn(&mut Inlet) -> Result<T>) -> Result<T> {
        let attempt = |mut inlet: Inlet| {
            inlet.go_to(place, offset)?;
            let outcome = read(&mut inlet)?;
            inlet.rest().map(|()| (outcome, inlet))
        };
        let mut browser = self.browser.lock();
        // While it lay idle, it has collected the errors of any outage, and these say nothing about the present.
        let (outcome, inlet) = match browser.take().map(attempt) {
            Some(Ok(done)) => done,
            Some(Err(_)) | None => attempt(self.restless()?)?,
        };
        *browser = Some(inlet);
        Ok(outcome)
    }
}

pub(super) fn commit(writer: &Transactions, posts: &[Post]) -> Result<()> {
    let transaction = writer.begin()?;
    for Post { place: (topic, partition), key, value } in posts {
        transaction.send(BaseRecord {
            key: key.as_deref(),
            payload: value.as_deref(),
            ..BaseRecord::to(topic).partition(*partition)
        })?;
    }
    transaction.commit(None)
}
