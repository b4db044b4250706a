//! The backend of several servers that are one service. They never talk to each other, only to Kafka.
//!
//! A cluster has a fixed number of slots, which a consumer `group` shares out among the nodes. The `definitions` say
//! which tasks each slot has. A `slot` reads its partitions of the sources and of the shuffle topic, runs its tasks, and
//! commits all that follows in one transaction: shuffle batches, results, state, and a status with its offsets.
//!
//! Every node follows the manifest and the statuses in its metadata `cache`, and answers calls from a `view` of that.
//! `ddl` and `streams` change the `manifest`, a `writer` sends a producer's rows to their stream's topic, `results` are
//! read back from their query's topic, and `status` adds up the slots' statuses. A `cutover` gives a running
//! query a new plan.

mod archive;
mod cache;
mod chunks;
mod cutover;
mod daemon;
mod ddl;
mod definitions;
mod draft;
mod format;
mod group;
mod kafka;
mod manifest;
mod pause;
mod poller;
mod progress;
mod results;
mod slot;
mod status;
mod streams;
mod topics;
mod view;
mod waits;
mod watermark_rules;
mod writer;

use std::{collections::BTreeMap, num::NonZeroU8, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::timeout;
use weir_engine::{Catalog, Change, Time};
use weir_proto::v1::IngestStart;

use self::{cache::MetadataCache, daemon::Daemon, kafka::Kafka, view::View, writer::TopicWriter};
use super::{
    Assessment, Backend, Ddl, DdlLock, Figures, Freshness, NodeStatus, PartitionWriter, QueryStatus, STATUS_TIMEOUT,
    StreamStatus, TaskStatus,
};
use crate::{
    base::{TaskHandle, blocking},
    error::{Error, Result},
    log::LogVersions,
    runtime::{Meters, Resources},
    storage::{StorageConfig, format::ChangeRecord},
};

/// A node that stops waits this long for its slots to end their commits, and for the group to hear that it has left.
const LEAVING_TIMEOUT: Duration = Duration::from_secs(5);

/// How a [`Service`](crate::Service) finds the other nodes of its cluster.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClusterConfig {
    /// Nodes with the same name and brokers are one cluster.
    pub name: String,
    /// Kafka's addresses, with commas between them.
    pub brokers: String,
    /// Settings for the Kafka clients, as in a connector's `properties.…`.
    pub properties: BTreeMap<String, String>,
    /// What SHOW NODES calls this node, before a random suffix.
    pub node: String,
    /// The most nodes that can have work. The first node fixes the number for good.
    pub slots: NonZeroU8,
    /// How many replicas each new topic gets. Without a number, the brokers decide.
    pub replication_factor: Option<NonZeroU8>,
    /// How long a new stream or query keeps its rows, unless its definition says otherwise.
    pub retention: Duration,
    /// How many bytes of rows a new stream or query keeps in each partition, unless its definition says otherwise.
    pub retention_bytes: u64,
}

impl ClusterConfig {
    /// Returns the defaults, for the cluster `name` on these `brokers`.
    pub fn new(name: impl Into<String>, brokers: impl Into<String>) -> Self {
        const SLOTS: NonZeroU8 = NonZeroU8::new(6).unwrap();
        let StorageConfig { retention, retention_bytes, .. } = StorageConfig::new("");
        Self {
            name: name.into(),
            brokers: brokers.into(),
            properties: BTreeMap::new(),
            node: "weir".into(),
            slots: SLOTS,
            replication_factor: None,
            retention,
            retention_bytes,
        }
    }
}

/// This node of the cluster.
pub(crate) struct Cluster {
    resources: Resources,
    /// The lock orders only this node's scripts. Those of different nodes meet at the manifest.
    ddl_lock: DdlLock,
    kafka: Arc<Kafka>,
    cache: Arc<MetadataCache>,
    /// A node that stops has left the group, and no longer looks for new partitions.
    membership: Mutex<Option<(Daemon, TaskHandle)>>,
    _cache_daemon: Daemon,
}

impl Cluster {
    pub(crate) async fn join(config: ClusterConfig, resources: Resources) -> Result<Arc<Self>> {
        let folder = resources.environment.allowed_folder.clone();
        let kafka = Arc::new(blocking(move || Kafka::open(config, folder.as_deref())).await?);
        let (cache, _cache_daemon) = MetadataCache::start(Arc::clone(&kafka), resources.clone())?;
        let mut cluster =
            Self { resources, ddl_lock: Default::default(), kafka, cache, membership: Mutex::default(), _cache_daemon };
        cluster.resources.history = cluster.bootstrap().await?;
        let cluster = Arc::new(cluster);
        let group = group::join(Arc::clone(&cluster.kafka), Arc::clone(&cluster.cache), cluster.resources.clone())?;
        *cluster.membership.lock() = Some((group, cluster.watch_manifest()));
        Ok(cluster)
    }

    fn check_is_member(&self) -> Result<()> {
        if self.membership.lock().is_some() { Ok(()) } else { Err(Error::Stopping) }
    }

    /// Returns a fresh view or, while Kafka is unavailable, the last one, which says why.
    async fn best_view(&self) -> View {
        match timeout(STATUS_TIMEOUT, self.fresh_view()).await {
            Ok(Ok(view)) => view,
            _ => self.cache.view(),
        }
    }
}

#[tonic::async_trait]
impl Backend for Cluster {
    fn resources(&self) -> &Resources {
        &self.resources
    }

    fn ddl_lock(&self) -> &DdlLock {
        &self.ddl_lock
    }

    async fn catalog(&self) -> Catalog {
        // Without Kafka, SHOW must still be planned, so that it can say why.
        self.fresh_view().await.unwrap_or_else(|_| self.cache.view()).definitions.catalog.clone()
    }

    async fn define(&self, ddl: Ddl<'_>) -> Result<Vec<String>> {
        self.run_ddl(ddl).await
    }

    async fn assess(&self, changes: &[Change]) -> Result<Vec<(String, Result<Assessment>)>> {
        self.assess_changes(changes).await
    }

    async fn changes(&self) -> Vec<ChangeRecord> {
        self.best_view().await.definitions.manifest.changes.clone()
    }

    async fn advance(&self, stream: &str, watermark: Time) -> Result<()> {
        self.advance_stream(stream, watermark).await
    }

    async fn partition_writer(self: Arc<Self>, start: &IngestStart) -> Result<Box<dyn PartitionWriter>> {
        Ok(Box::new(TopicWriter::open(self, start).await?))
    }

    async fn logs(&self, name: &str) -> Result<LogVersions> {
        self.open_logs(name).await
    }

    async fn wait_for_log(&self, name: &str) -> Result<Option<String>> {
        let entry = Arc::clone(self.fresh_view().await?.definitions.log_named(name)?.0);
        self.catch_up(std::slice::from_ref(&entry)).await?;
        let fault = self.cache.view().fault(&entry);
        let fault = fault.map(|fault| format!("the query {} has stopped on a fault: {fault}", entry.name()));
        let paused = entry.upstream().into_iter().find(|upstream| upstream.query().is_some() && upstream.is_paused());
        Ok(fault.or(paused.map(|paused| format!("the query {} is paused", paused.name()))))
    }

    fn meters(&self, query: &str) -> Option<Arc<Meters>> {
        Some(Arc::clone(&self.cache.view().definitions.query(query).ok()?.meters))
    }

    async fn streams(&self, name: Option<&str>) -> Result<Vec<StreamStatus>> {
        let view = self.best_view().await;
        Ok(view.definitions.select_streams(name)?.into_iter().filter_map(|entry| view.stream_status(entry)).collect())
    }

    async fn queries(&self, name: Option<&str>, freshness: Freshness) -> Result<Vec<QueryStatus>> {
        let definitions = self.best_view().await.definitions;
        let queries: Vec<_> = definitions.select_queries(name)?.into_iter().cloned().collect();
        let is_behind = freshness == Freshness::CaughtUp
            && !matches!(timeout(STATUS_TIMEOUT, self.catch_up(&queries)).await, Ok(Ok(())));
        let view = self.cache.view();
        Ok(queries.iter().map(|query| QueryStatus { is_behind, ..view.query_status(query) }).collect())
    }

    async fn figures(&self) -> Figures {
        self.cache.view().figures(&self.kafka.node)
    }

    fn unreadiness(&self) -> Option<String> {
        self.check_is_member()
            .err()
            .map(|error| error.to_string())
            .or_else(|| self.cache.view().last_error)
            .or_else(|| self.cache.group_error.lock().clone())
    }

    /// Hands the node's slots over at once, and not only when the group misses it.
    async fn shut_down(&self) -> Result<()> {
        let membership = self.membership.lock().take();
        if let Some((group, _)) = membership {
            let _ = timeout(LEAVING_TIMEOUT, group.stop()).await;
        }
        Ok(())
    }

    async fn nodes(&self) -> Vec<NodeStatus> {
        let view = self.best_view().await;
        let members = match view.last_error {
            None => self.with_kafka(group::members).await.unwrap_or_default(),
            Some(_) => Vec::new(),
        };
        view.node_statuses(members, &self.kafka.node)
    }

    async fn tasks(&self) -> Vec<TaskStatus> {
        self.best_view().await.task_statuses()
    }
}
