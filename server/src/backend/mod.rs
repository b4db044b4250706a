//! Where streams and queries run: on this server, or in the cluster that it is a node of.
//!
//! Both backends keep their definitions in a `snapshot`, work out a change as a `transition`, report the same
//! `status`, and are built from the same runtime.
//! They differ in where logs live, in how tasks exchange batches, and in how a step is committed. A `local` backend
//! logs its results and replays after a crash; a `cluster` commits state and output in one Kafka transaction.

mod cluster;
mod ddl_lock;
mod lineage;
mod local;
mod snapshot;
mod status;
mod transition;

use std::{ops::Range, sync::Arc, time::Duration};

use futures::future::BoxFuture;
use tokio::sync::watch;
use weir_engine::{Catalog, Change, Cutover, Preview, Time};
use weir_proto::v1::IngestStart;

pub use self::cluster::ClusterConfig;
pub(crate) use self::{
    cluster::Cluster,
    ddl_lock::DdlLock,
    local::Local,
    status::{Figures, NodeStatus, Phase, QueryStatus, SinkStatus, SourceStatus, StreamStatus, TaskStatus},
};
use crate::{
    error::{Error, Result},
    log::{Log, LogVersions, Position},
    runtime::{AppendRequest, Meters, Resources},
    storage::{
        Savepoint,
        format::{ChangeRecord, Checkpoint},
    },
};

/// A status report waits this long for a query that is behind, and then has the figures as they are.
const STATUS_TIMEOUT: Duration = Duration::from_secs(5);
/// A change of definitions waits this long for a connector: for one that it ends to deliver, and for a new one to start.
const CONNECTOR_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PRODUCER_ID_BYTES: usize = 256;

/// One namespace, with the streams and the queries that run in it. A method with a default body is for a feature that
/// only one backend has.
#[tonic::async_trait]
pub(crate) trait Backend: Send + Sync {
    fn resources(&self) -> &Resources;

    fn ddl_lock(&self) -> &DdlLock;

    async fn catalog(&self) -> Catalog;

    /// Makes all of the changes or none, and returns a message for each. The caller must hold the DDL lock.
    async fn define(&self, ddl: Ddl<'_>) -> Result<Vec<String>>;

    /// Works out, for each query whose plan `changes` alter, what its cut-over would take now. Nothing is changed.
    async fn assess(&self, changes: &[Change]) -> Result<Vec<(String, Result<Assessment>)>>;

    /// Returns the latest changes of definitions, oldest first.
    async fn changes(&self) -> Vec<ChangeRecord>;

    /// Raises the watermark of a stream. The end of time finishes it.
    async fn advance(&self, stream: &str, watermark: Time) -> Result<()>;

    async fn partition_writer(self: Arc<Self>, start: &IngestStart) -> Result<Box<dyn PartitionWriter>>;

    /// Returns the results of the query `name` or, for `dropped.NAME`, the dead letters of a query or a stream.
    async fn logs(&self, name: &str) -> Result<LogVersions>;

    /// Waits until those logs have all that follows from the rows acknowledged so far. If they cannot, this returns why.
    async fn wait_for_log(&self, name: &str) -> Result<Option<String>>;

    /// Returns where this server counts what it sends of the results of `query`.
    fn meters(&self, query: &str) -> Option<Arc<Meters>>;

    /// Returns the status of the stream `name`, or of all streams by name.
    async fn streams(&self, name: Option<&str>) -> Result<Vec<StreamStatus>>;

    /// Returns the status of the query `name`, or of all queries, each after those that it reads.
    async fn queries(&self, name: Option<&str>, freshness: Freshness) -> Result<Vec<QueryStatus>>;

    /// Returns all that a scrape of the metrics shows. It must answer even while Kafka or a query does not.
    async fn figures(&self) -> Figures;

    /// Returns why the backend should be sent no rows now, if so.
    fn unreadiness(&self) -> Option<String>;

    /// Takes no more rows, and leaves all in such a state that the next start, or another node, goes on quickly.
    async fn shut_down(&self) -> Result<()>;

    fn has_previews(&self) -> bool {
        false
    }

    /// Returns what the open windows of the query with these `results` hold, or held a moment ago.
    async fn preview(&self, _results: &Log) -> Result<Option<Arc<LivePreview>>> {
        Ok(None)
    }

    /// Returns the latest checkpoints, or `None` if the backend has no data folder.
    fn checkpoints(&self) -> Option<Vec<Checkpoint>> {
        None
    }

    async fn savepoint(&self) -> Result<Savepoint> {
        Err(Error::InCluster)
    }

    async fn nodes(&self) -> Vec<NodeStatus> {
        Vec::new()
    }

    async fn tasks(&self) -> Vec<TaskStatus> {
        Vec::new()
    }
}

/// The consecutive changes of a script, which take effect as one transaction.
#[derive(Clone, Copy)]
pub(crate) struct Ddl<'a> {
    /// The catalog that the changes were planned against.
    pub(crate) base: &'a Catalog,
    pub(crate) changes: &'a [Change],
    /// What the message of each change must also say.
    pub(crate) notes: &'a [Option<String>],
    /// The changes that the script makes after some statements of other kinds.
    pub(crate) later: &'a [&'a Change],
    /// Whether the script has made changes before these.
    pub(crate) follows_others: bool,
    /// The role of the caller.
    pub(crate) role: &'a str,
    /// This turns true when the caller gives up. It stops only the rebuilding of state, before anything has changed.
    pub(crate) is_cancelled: &'a watch::Sender<bool>,
}

impl Ddl<'_> {
    /// Runs `work`, unless the caller gives up first.
    async fn unless_cancelled<T>(self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut is_cancelled = self.is_cancelled.subscribe();
        tokio::select! {
            outcome = work => outcome,
            () = async { _ = is_cancelled.wait_for(|&is_cancelled| is_cancelled).await } => Err(Error::AlterCancelled),
        }
    }
}

/// What the cut-over of a query to a new plan would take.
pub(crate) struct Assessment {
    pub(crate) cutover: Cutover,
    /// How many offsets of its sources the new plan would replay.
    pub(crate) replayed: u64,
}

/// What the open windows of a query held at one moment.
pub(crate) struct LivePreview {
    /// The id of the plan that had the windows.
    pub(crate) revision: u64,
    pub(crate) rows: Preview,
    /// The offset of the query's next final result.
    pub(crate) next_offset: u64,
    /// How far the query had processed each source.
    pub(crate) positions: Vec<Position>,
}

/// How up to date an answer must be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// The answer does not wait for any query.
    Current,
    /// The answer has all that follows from the rows that were acknowledged before the call.
    CaughtUp,
}

/// Keeps a partition from counting as idle while a batch is on its way to it.
pub(crate) type InFlight = Box<dyn Send + Sync>;

/// One producer's way into one partition of a stream. Dropping it before [`Self::finish`] abandons its backfill.
#[tonic::async_trait]
pub(crate) trait PartitionWriter: Send + Sync {
    /// Returns the stream as it is now, by which new rows are decoded.
    fn stream(&self) -> Arc<weir_engine::Stream>;

    /// Returns the sequence number of the producer's last batch before this call, or 0.
    fn last_sequence(&self) -> u64;

    /// Returns the watermark of the partition.
    fn watermark(&self) -> Time;

    /// Counts a batch of this size, which has arrived and has yet to be decoded.
    fn announce(&self, bytes: usize) -> InFlight;

    /// Returns how many units of the batch are known to have been appended before, or `None` if all of it was.
    fn repeated_units(&self, request: &AppendRequest) -> Result<Option<u64>>;

    /// Appends `rows` of the request once there is room, and with the last of them its dead letters. Repeats are
    /// skipped. After a failed commit it fails too, so that no row follows one that was lost.
    async fn append(&self, request: &AppendRequest, rows: Range<usize>) -> Result<()>;

    /// Commits without waiting for more rows, since none follow soon.
    fn close_batch(&self) {}

    /// Returns a wait until all rows so far are durable. It yields the watermark after them, unless [`Self::watermark`]
    /// has shown that already.
    fn committed(&self) -> BoxFuture<'static, Result<Option<Time>>>;

    /// Ends a call whose input is complete, and with it the backfill.
    async fn finish(&self) -> Result<()>;
}

/// Refuses a producer that the stream `name` could never take.
fn check_producer(name: &str, stream: &weir_engine::Stream, start: &IngestStart) -> Result<()> {
    // A stream with a source has no other rows, so that the source can deliver them all again.
    if let Some(source) = crate::connector::source_of(stream.options())? {
        return Err(Error::Connector(format!(
            "the stream {name} reads the {} topic {}; send the rows there",
            source.system(),
            source.topic()
        )));
    }
    let partition = start.partition as usize;
    let last = stream.options().partitions - 1;
    let is_paced = start.speed != 0.0 || start.jitter_ms > 0;
    Err(Error::BadRequest(if partition > last {
        format!("the stream {name} has no partition {partition}; its last is {last}, as set by WITH (partitions = …)")
    } else if start.producer_id.len() > MAX_PRODUCER_ID_BYTES {
        format!("a producer id has {MAX_PRODUCER_ID_BYTES} bytes at most")
    } else if is_paced && !(start.speed > 0.0 && start.speed.is_finite()) {
        "a speed must be a positive number, and a jitter needs one".into()
    } else if is_paced && stream.event_time().is_none() {
        format!("the stream {name} has no WATERMARK, and so no event time to pace by")
    } else {
        return Ok(());
    }))
}
