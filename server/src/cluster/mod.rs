//! Several servers as one service. They never talk to each other, only to Kafka.
//!
//! A cluster has a fixed number of slots, which a consumer `group` shares out among the nodes. The `definitions` say
//! which tasks each slot has. A `slot` reads its partitions of the sources and its mail from the others, runs its
//! tasks, and commits all that follows in one transaction: mail, results, state, and a status with its offsets.
//!
//! Every node follows the catalog and the statuses on its `board`, and answers calls from that: `define` changes the
//! catalog, an `intake` writes a producer's rows to their stream's topic, `results` are read back from their query's,
//! and `report` adds up the statuses. `stored` has every message in those topics.

mod board;
mod daemon;
mod define;
mod definitions;
mod group;
mod intake;
mod kafka;
mod pieces;
mod report;
mod results;
mod slot;
mod stored;
mod survey;
mod waits;

use std::{collections::BTreeMap, num::NonZeroU8, sync::Arc, time::Duration};

use parking_lot::Mutex;

use self::{board::Board, daemon::Daemon, kafka::Kafka};
use crate::{
    StorageConfig,
    error::{Error, Result},
    query::Resources,
    storage::blocking,
};

/// How long a node that stops waits for its slots to end their commits, and for the group to hear that it has left.
const LEAVING_TIME: Duration = Duration::from_secs(5);

/// How a [`Service`](crate::Service) finds the other nodes of its cluster.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClusterConfig {
    /// Nodes with the same name and brokers are one cluster.
    pub name: String,
    /// Kafka's addresses, with commas between them.
    pub brokers: String,
    /// For the Kafka clients, as in a connector's `properties.…`.
    pub properties: BTreeMap<String, String>,
    /// What SHOW NODES calls this node, before a random suffix.
    pub node: String,
    /// The most nodes that can have work. The first node fixes it for good.
    pub slots: NonZeroU8,
    /// How long a new stream or query keeps its rows, unless its definition says otherwise.
    pub retention: Duration,
    /// How many bytes of them it keeps in each partition.
    pub retention_bytes: u64,
}

impl ClusterConfig {
    /// The defaults.
    pub fn new(name: impl Into<String>, brokers: impl Into<String>) -> Self {
        const SLOTS: NonZeroU8 = NonZeroU8::new(6).unwrap();
        let StorageConfig { retention, retention_bytes, .. } = StorageConfig::new("");
        let (name, brokers, properties, node) = (name.into(), brokers.into(), BTreeMap::new(), "weir".into());
        Self { name, brokers, properties, node, slots: SLOTS, retention, retention_bytes }
    }
}

/// This node, as its calls see it.
pub(crate) struct Cluster {
    pub(crate) resources: Resources,
    /// Held by a script of this node until its last definition is in force.
    pub(crate) defining: Arc<tokio::sync::Mutex<()>>,
    kafka: Arc<Kafka>,
    board: Arc<Board>,
    /// `None` once it stops.
    membership: Mutex<Option<Daemon>>,
    _follower: Daemon,
}

impl Cluster {
    pub(crate) async fn join(config: ClusterConfig, resources: Resources) -> Result<Self> {
        let folder = resources.allowed_folder.clone();
        let kafka = Arc::new(blocking(move || Kafka::open(config, folder.as_deref())).await?);
        let (board, _follower) = Board::follow(Arc::clone(&kafka), resources.clone())?;
        let mut cluster =
            Self { resources, defining: Arc::default(), kafka, board, membership: Mutex::default(), _follower };
        cluster.resources.history = cluster.found().await?;
        let (kafka, board) = (Arc::clone(&cluster.kafka), Arc::clone(&cluster.board));
        *cluster.membership.lock() = Some(group::join(kafka, board, cluster.resources.clone())?);
        Ok(cluster)
    }

    /// Hands its slots over at once, and not only when the group misses it.
    pub(crate) async fn leave(&self) {
        let Some(membership) = self.membership.lock().take() else { return };
        let _ = tokio::time::timeout(LEAVING_TIME, membership.stop()).await;
    }

    fn check_is_member(&self) -> Result<()> {
        if self.membership.lock().is_some() { Ok(()) } else { Err(Error::Stopping) }
    }

    /// Why it should be sent no rows now, if so.
    pub(crate) fn unreadiness(&self) -> Option<String> {
        self.check_is_member().err().map(|error| error.to_string()).or_else(|| self.board.view().trouble)
    }
}
