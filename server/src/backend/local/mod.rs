//! The backend of a single server, and of a private namespace.
//!
//! Each `stream` and each `query` appends to its own write-ahead log, and readers see only what is durable. A
//! `checkpoint` stores the state of the queries now and then. To `recover`, a query restores its checkpoint and replays
//! its input up to its stored results. `ddl` changes the definitions, through a `transaction`. Without a data folder,
//! all stays in memory.

mod catch_up;
mod checkpoint;
mod ddl;
mod entry;
mod file_sinks;
mod query;
mod recover;
mod status;
mod stream;
#[cfg(test)]
mod tests;
mod transaction;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::{FutureExt, future::join_all};
use parking_lot::Mutex;
use tokio::time::timeout;
use weir_engine::{Catalog, Change, Definition, END_OF_TIME, OperatorMetrics, Time};
use weir_proto::v1::IngestStart;

use self::{entry::Snapshot, stream::LocalWriter};
use super::{
    Assessment, Backend, Ddl, DdlLock, Figures, Freshness, LivePreview, PartitionWriter, QueryStatus, STATUS_TIMEOUT,
    StreamStatus,
};
use crate::{
    base::{TaskHandle, blocking},
    error::{Error, Result},
    log::{End, Log, LogVersions},
    runtime::{Meters, Resources},
    storage::{
        Savepoint, Storage,
        format::{ChangeRecord, Checkpoint},
    },
};

/// A server that stops waits this long for its queries to catch up. They do the rest at the next start.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// With the drain, this stays under the 30 seconds after which most supervisors kill a process.
const LAST_CHECKPOINT_TIMEOUT: Duration = Duration::from_secs(15);
/// A scrape goes without the size of a query that is busy for this long.
const MEASURING_TIMEOUT: Duration = Duration::from_secs(2);
/// A stream without a disk keeps this much by default, so that an ALTER has recent rows to replay.
const STREAM_LOG_BYTES: u64 = 4 << 20;
/// The replay of an ALTER can begin at the rows that came this far apart.
const INDEXING_PERIOD: Duration = Duration::from_secs(1);

/// The place of the active snapshot, which each DDL transaction replaces.
type Active = Mutex<Arc<Snapshot>>;

pub(crate) struct Local {
    resources: Resources,
    /// A namespace that is in memory alone has no storage.
    storage: Option<Arc<Storage>>,
    /// How much of its results a query keeps without a disk.
    result_log_bytes: u64,
    ddl_lock: DdlLock,
    active: Arc<Active>,
    changes: Mutex<Vec<ChangeRecord>>,
    checkpoint_loop: Option<TaskHandle>,
    indexing_loop: OnceLock<TaskHandle>,
}

impl Local {
    /// Returns an empty namespace that keeps everything in memory.
    pub(crate) fn new(resources: Resources, result_log_bytes: u64) -> Self {
        Self {
            resources,
            storage: None,
            result_log_bytes,
            ddl_lock: Default::default(),
            active: Arc::new(Mutex::new(Snapshot::empty().into())),
            changes: Mutex::default(),
            checkpoint_loop: None,
            indexing_loop: OnceLock::new(),
        }
    }

    /// Stops everything, and ends the calls that use the namespace.
    pub(crate) fn close(&self) {
        let snapshot = std::mem::replace(&mut *self.active.lock(), Snapshot::empty().into());
        for writer in snapshot.writers() {
            writer.close(End::Dropped);
        }
        for entry in snapshot.definitions.entries() {
            entry.state.stop();
        }
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.active.lock())
    }

    /// Returns how much of its rows a stream or a query keeps without a disk.
    fn kept_bytes(&self, definition: &Definition) -> u64 {
        let default = if definition.query().is_some() { self.result_log_bytes } else { STREAM_LOG_BYTES };
        definition.retention().bytes.unwrap_or(default)
    }

    /// Starts to index the logs by time, unless that has begun. A namespace can be made outside a runtime, so this waits
    /// for its first transaction.
    fn start_indexing(&self) {
        let active = Arc::clone(&self.active);
        let work = async move {
            loop {
                tokio::time::sleep(INDEXING_PERIOD).await;
                let snapshot = Arc::clone(&active.lock());
                snapshot.index_times();
            }
        };
        let on_error = async |error| tracing::error!("the logs are no longer indexed: {error}");
        self.indexing_loop.get_or_init(|| TaskHandle::spawn(tracing::Span::none(), work, on_error));
    }
}

#[tonic::async_trait]
impl Backend for Local {
    fn resources(&self) -> &Resources {
        &self.resources
    }

    fn ddl_lock(&self) -> &DdlLock {
        &self.ddl_lock
    }

    async fn catalog(&self) -> Catalog {
        self.snapshot().definitions.catalog.clone()
    }

    async fn define(&self, ddl: Ddl<'_>) -> Result<Vec<String>> {
        self.run_ddl(ddl).await
    }

    async fn assess(&self, changes: &[Change]) -> Result<Vec<(String, Result<Assessment>)>> {
        Ok(self.assess_changes(changes))
    }

    async fn changes(&self) -> Vec<ChangeRecord> {
        self.changes.lock().clone()
    }

    async fn advance(&self, stream: &str, watermark: Time) -> Result<()> {
        let stream = self.snapshot().stream(stream)?;
        stream.check_not_paused()?;
        if watermark == END_OF_TIME {
            return stream.finish().await;
        }
        stream.check_open()?;
        stream.advance(watermark).await
    }

    async fn partition_writer(self: Arc<Self>, start: &IngestStart) -> Result<Box<dyn PartitionWriter>> {
        let stream = self.snapshot().stream(&start.stream)?;
        Ok(Box::new(LocalWriter::open(stream, start).await?))
    }

    async fn logs(&self, name: &str) -> Result<LogVersions> {
        let snapshot = self.snapshot();
        let (entry, channel) = snapshot.definitions.log_named(name)?;
        entry.state.versions(channel).ok_or_else(|| Error::Panicked(format!("{name} has no log")))
    }

    async fn wait_for_log(&self, name: &str) -> Result<Option<String>> {
        let entry = Arc::clone(self.snapshot().definitions.log_named(name)?.0);
        Ok(self.catch_up(&entry).await)
    }

    fn meters(&self, query: &str) -> Option<Arc<Meters>> {
        Some(Arc::clone(&self.snapshot().definitions.query(query).ok()?.meters))
    }

    async fn streams(&self, name: Option<&str>) -> Result<Vec<StreamStatus>> {
        Ok(self.snapshot().definitions.select_streams(name)?.into_iter().filter_map(status::of_stream).collect())
    }

    async fn queries(&self, name: Option<&str>, freshness: Freshness) -> Result<Vec<QueryStatus>> {
        let snapshot = self.snapshot();
        let queries = snapshot.definitions.select_queries(name)?;
        let mut waits = Vec::new();
        for entry in &queries {
            waits.push(async {
                freshness == Freshness::CaughtUp && timeout(STATUS_TIMEOUT, self.catch_up(entry)).await.is_err()
            });
        }
        let behind = join_all(waits).await;
        let status = |(entry, is_behind)| Some(QueryStatus { is_behind, ..status::of_query(&snapshot, entry)? });
        Ok(queries.into_iter().zip(behind).filter_map(status).collect())
    }

    async fn figures(&self) -> Figures {
        let snapshot = self.snapshot();
        let mut measurements = Vec::new();
        for query in snapshot.queries() {
            measurements.push(query.operators(MEASURING_TIMEOUT));
        }
        let sizes = join_all(measurements).await;
        let status = |(entry, (operators, is_new)): (_, (Vec<OperatorMetrics>, bool))| {
            let state_bytes = is_new.then(|| operators.iter().map(|operator| operator.state_bytes as u64).sum());
            Some(QueryStatus { state_bytes, operators, ..status::of_query(&snapshot, entry)? })
        };
        let entries = snapshot.definitions.entries().iter();
        let unplannable = entries.filter_map(|entry| QueryStatus::of_unplannable(&entry.definition, &entry.meters));
        Figures {
            streams: snapshot.definitions.streams().filter_map(status::of_stream).collect(),
            queries: snapshot.definitions.queries().zip(sizes).filter_map(status).chain(unplannable).collect(),
            slots: None,
            shuffled_bytes: None,
        }
    }

    fn unreadiness(&self) -> Option<String> {
        let snapshot = self.snapshot();
        if snapshot.streams().any(|stream| stream.is_stopping()) {
            return Some(Error::Stopping.to_string());
        }
        if let Some(cause) = snapshot.writers().find_map(|writer| writer.last_error()) {
            return Some(Error::Disk(cause).to_string());
        }
        let recovering = snapshot.queries().find(|query| query.is_recovering())?;
        Some(format!("the query {} replays its log", recovering.name()))
    }

    async fn shut_down(&self) -> Result<()> {
        let snapshot = self.snapshot();
        let streams: Vec<_> = snapshot.streams().map(|stream| stream.stop()).collect();
        let drained = snapshot.definitions.queries().chain(snapshot.definitions.sinks());
        let queries: Vec<_> = drained.map(|entry| self.drain(entry)).collect();
        let _ = timeout(DRAIN_TIMEOUT, join_all(streams).then(|_| join_all(queries))).await;
        let Some(storage) = &self.storage else { return Ok(()) };
        timeout(LAST_CHECKPOINT_TIMEOUT, checkpoint::close(&self.active, storage)).await.unwrap_or_else(|_| {
            tracing::warn!("stopping without a last checkpoint, which takes too long; the next start replays more");
            Ok(())
        })
    }

    fn has_previews(&self) -> bool {
        true
    }

    async fn preview(&self, results: &Log) -> Result<Option<Arc<LivePreview>>> {
        let query = self.snapshot().definitions.get(results.id).and_then(|entry| entry.state.query().cloned());
        // A query's dead letters have its id too.
        let Some(query) = query.filter(|query| std::ptr::eq(&**query.results(), results)) else { return Ok(None) };
        query.preview().await
    }

    fn checkpoints(&self) -> Option<Vec<Checkpoint>> {
        Some(self.storage.as_ref()?.checkpoints.borrow().clone())
    }

    async fn savepoint(&self) -> Result<Savepoint> {
        let storage = self.storage.as_ref().ok_or(Error::InMemory)?;
        let mut metadata = checkpoint::take(&self.active, storage).await?;
        let folder = Arc::clone(&storage.folder);
        let logs: Vec<_> = self.snapshot().writers().filter_map(|writer| writer.segments.clone()).collect();
        blocking(move || Savepoint::gather(&folder, &mut metadata.store, &logs)).await
    }
}
