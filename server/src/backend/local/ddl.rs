//! A DDL transaction on a single server: the changes are prepared on a copy of the snapshot, stored, and only then
//! activated.

use std::{mem, sync::Arc, time::Duration};

use backon::Retryable;
use futures::future::join_all;
use tokio::{sync::OwnedRwLockWriteGuard, time::timeout};
use weir_engine::{Body, Change, Definition};
use weir_formats::ipc;

use super::{
    Local,
    entry::{Entry, Instance, Snapshot},
    query::{Query, QueryParts, Restored},
    stream::Stream,
};
use crate::{
    backend::{
        CONNECTOR_TIMEOUT, Ddl,
        snapshot::{MAX_PREVIOUS_VERSIONS, NewEntry, describe_change},
    },
    base::{blocking, retry},
    error::{Error, Result},
    log::{Frozen, Log, LogWriter, Medium, Position, Reader, Start},
    storage::{
        Edit, WriteAheadLog, encode_columns,
        format::{self, EndOffsets, Manifest, PreviousVersion, WriterState},
    },
};

/// A query that never catches up must not hold the DDL lock for ever. The message of a REPLACE counts what it skips.
const CATCH_UP_TIMEOUT: Duration = Duration::from_mins(5);

impl Local {
    pub(super) async fn run_ddl(&self, ddl: Ddl<'_>) -> Result<Vec<String>> {
        let pauses = self.prepare_for(ddl.changes).await;
        // Once a script has changed something the rest must follow, so it waits for a disk that refuses them.
        let commit = || self.commit(ddl.changes, ddl.later);
        let must_wait = |error: &Error| ddl.follows_others && matches!(error, Error::Disk(_));
        let messages = commit.retry(retry::POLICY).when(must_wait).await?;
        drop(pauses);

        let waits: Vec<_> =
            ddl.changes.iter().zip(messages).map(|(change, text)| self.with_health(change, text)).collect();
        let messages = join_all(waits).await;
        if ddl.later.is_empty() {
            self.start_sources();
        }
        Ok(messages)
    }

    /// Waits until each row so far has reached the query that it belongs to. No more come while the result lasts.
    pub(super) async fn prepare_for(&self, changes: &[Change]) -> Vec<OwnedRwLockWriteGuard<()>> {
        let affected = self.snapshot().definitions.affected_by(changes);
        let mut pauses = Vec::new();
        for stream in affected.paused.iter().filter_map(|entry| entry.state.stream()) {
            pauses.push(stream.pause().await);
        }
        let waits: Vec<_> = affected.read.iter().chain(&affected.replaced).map(|entry| self.catch_up(entry)).collect();
        let _ = timeout(CATCH_UP_TIMEOUT, join_all(waits)).await;
        let has_sink = |entry: &&Arc<Entry>| entry.state.query().is_some_and(|query| query.delivery.is_some());
        let drains: Vec<_> = affected.ending.iter().filter(has_sink).map(|entry| self.drain(entry)).collect();
        let _ = timeout(CONNECTOR_TIMEOUT, join_all(drains)).await;
        pauses
    }

    /// Makes `changes`, and returns a message for each. After a crash, recovery makes the `later` ones too.
    pub(super) async fn commit(&self, changes: &[Change], later: &[&Change]) -> Result<Vec<String>> {
        let mut metadata = match &self.storage {
            Some(storage) => Some(storage.lock().await?),
            None => None,
        };
        let mut transaction = Transaction {
            local: self,
            snapshot: Snapshot::clone(&self.snapshot()),
            retired: Vec::new(),
            pins: Vec::new(),
            edits: Vec::new(),
        };
        let mut messages = Vec::new();
        for change in changes {
            messages.push(transaction.apply(change).await?);
        }
        if let Some(guard) = metadata.take() {
            let manifest = transaction.manifest(&guard.manifest, later).await?;
            if manifest != guard.manifest {
                metadata = Some(guard.commit(manifest, mem::take(&mut transaction.edits)).await?);
            }
        }
        transaction.activate();
        if let Some((metadata, storage)) = metadata.zip(self.storage.as_ref()) {
            let folder = Arc::clone(&storage.folder);
            let remove = move || folder.remove_unused_logs(&metadata.manifest).inspect(|()| folder.fill_reserve());
            if let Err(error) = blocking(remove).await {
                tracing::warn!("cannot remove the files of what was dropped: {error}");
            }
        }
        Ok(messages)
    }

    /// Lets each source read if its stream has a query. This waits for the end of a script's definitions, so that each
    /// of its queries gets all the rows.
    pub(super) fn start_sources(&self) {
        let snapshot = self.snapshot();
        for entry in snapshot.definitions.streams() {
            if let Some(source) = entry.state.stream().and_then(|stream| stream.source.as_ref()) {
                source.set_has_query(snapshot.definitions.has_reader(entry.id));
            }
        }
    }

    /// Adds to `message` why a new connector does not work yet. A source that works has found where it starts.
    async fn with_health(&self, change: &Change, message: String) -> String {
        let snapshot = self.snapshot();
        let health = change.made().and_then(|made| {
            let entries = snapshot.definitions.entries();
            let instance = &entries.iter().find(|entry| Arc::ptr_eq(&entry.definition, made))?.state;
            let source = instance.stream().and_then(|stream| Some(&stream.source.as_ref()?.health));
            source.or_else(|| Some(&instance.query()?.delivery.as_ref()?.health))
        });
        let Some(health) = health else { return message };
        let _ = timeout(CONNECTOR_TIMEOUT, health.started()).await;
        match health.last_error() {
            Some(error) => format!("{message}, which keeps trying: {error}"),
            None => message,
        }
    }
}

struct Transaction<'a> {
    local: &'a Local,
    snapshot: Snapshot,
    retired: Vec<Retired>,
    /// Pins each log where the first new query began to read it, so that all begin at the same row.
    pins: Vec<Reader>,
    /// The rows of new static tables.
    edits: Vec<Edit>,
}

/// A stream or a query that stops when the transaction is activated.
struct Retired {
    entry: Arc<Entry>,
    logs: Frozen,
    /// The writer in which its offsets go on.
    next: Option<Arc<LogWriter>>,
}

impl Transaction<'_> {
    async fn apply(&mut self, change: &Change) -> Result<String> {
        let old = self.snapshot.definitions.remove(change)?;
        let mut frozen = None;
        if let Some(old) = &old
            && let Some(writer) = old.state.writer()
        {
            frozen = Some(writer.freeze().await);
            self.snapshot.next_offsets.insert(old.definition.title().to_lowercase(), writer.logs.end_offsets());
        }
        let old_query = old.as_ref().and_then(|old| old.state.query()).cloned();
        let mut next = None;
        if let Some(definition) = change.made() {
            let id = self.next_id(definition).await?;
            let new = self.snapshot.definitions.prepare(id, definition)?;
            let instance = self.start(&new, old_query.as_deref()).await?;
            next = instance.writer().cloned();
            self.snapshot.definitions.insert(new.with_state(instance));
        }
        if let Some((entry, logs)) = old.zip(frozen) {
            self.retired.push(Retired { entry, logs, next });
        }

        let Some(old) = old_query else { return Ok(change.to_string()) };
        let message = describe_change(change, old.delivery.as_ref().map_or(0, |delivery| delivery.undelivered()));
        Ok(match (change, old.backlog()) {
            (Change::Replace(_), count @ 1..) => {
                format!("{message}; {count} rows that waited for the old one are skipped")
            }
            _ => message,
        })
    }

    /// Returns the id for a new definition, under which the rows of a static table will be stored.
    async fn next_id(&mut self, definition: &Definition) -> Result<u64> {
        let id = self.snapshot.definitions.next_id();
        if let (Body::Table(rows), Some(_)) = (&definition.body, &self.local.storage) {
            let rows = rows.clone();
            let value = self.local.resources.workers.run(move || Ok(ipc::encode(&rows)?)).await?;
            self.edits.push(Edit { id, number: 0, value });
        }
        Ok(id)
    }

    async fn start(&mut self, new: &NewEntry<Instance>, replaced: Option<&Query>) -> Result<Instance> {
        let title = new.definition.title().to_lowercase();
        let end = self.snapshot.next_offsets.remove(&title).unwrap_or_default().without_watermark();
        match &new.definition.body {
            Body::Stream(stream) => {
                let state = WriterState::default();
                let writer = self.create_writer(new, end, &state, 0).await?;
                Stream::start(&new.definition, stream, writer, &state, &self.local.resources)
            }
            Body::Query(plan) => {
                let sources = new.sources.iter().filter_map(|source| source.state.writer());
                let from_earliest = plan.options().starts_at_earliest;
                let readers: Vec<Reader> =
                    sources.map(|source| self.reader(&source.logs.rows, from_earliest)).collect();
                let starts: Vec<Position> = readers.iter().map(Reader::position).collect();
                let state = WriterState { positions: starts.clone(), ..WriterState::default() };
                let writer = self.create_writer(new, end, &state, self.local.result_log_bytes).await?;
                // A query later in the script must get all of this one's results.
                self.pins.push(writer.logs.rows.reader(Start::Latest, true));
                let columns = readers.iter().map(|reader| Arc::clone(&reader.log().columns)).collect();
                let workers = &self.local.resources.workers;
                let restored = Restored::new(plan, columns, Vec::new(), starts.clone(), workers).await?;
                let previous_versions = self.previous_versions(replaced);
                let parts =
                    QueryParts { writer, previous_versions, starts, restored, readers, state, sink_offset: None };
                Query::start(new, plan, parts, self.local)
            }
            Body::Table(_) | Body::View(_) | Body::Unplannable(_) => Ok(Instance::default()),
        }
    }

    /// Without a disk the log keeps `kept_bytes`, unless its definition says otherwise.
    async fn create_writer(
        &self,
        new: &NewEntry<Instance>,
        end: EndOffsets,
        state: &WriterState,
        kept_bytes: u64,
    ) -> Result<Arc<LogWriter>> {
        let medium = match &self.local.storage {
            None => Medium::Memory { end, kept_bytes: new.definition.retention().bytes.unwrap_or(kept_bytes) },
            Some(storage) => {
                let folder = storage.folder.wal(new.id);
                let retention = storage.retention(&new.definition);
                let state = state.clone();
                Medium::Disk(blocking(move || WriteAheadLog::create(folder, end, state, retention)).await?.into())
            }
        };
        Ok(LogWriter::new(new.id, Arc::clone(new.definition.columns()), medium))
    }

    fn reader(&mut self, log: &Arc<Log>, from_earliest: bool) -> Reader {
        if from_earliest {
            return log.reader(Start::Earliest, true);
        }
        let pinned = self.pins.iter().find(|pin| Arc::ptr_eq(pin.log(), log));
        let reader = log.reader(pinned.map_or(Start::Latest, |pin| Start::Offset(pin.position().offset)), true);
        if pinned.is_none() {
            self.pins.push(log.reader(Start::Offset(reader.position().offset), true));
        }
        reader
    }

    /// Returns the logs that a query takes over from the one that it replaces.
    fn previous_versions(&self, replaced: Option<&Query>) -> Vec<Arc<LogWriter>> {
        let Some(old) = replaced else { return Vec::new() };
        let mut versions = [&old.previous_versions[..], &[Arc::clone(&old.writer)]].concat();
        let is_too_much = |versions: &[Arc<LogWriter>]| {
            let bytes: u64 = versions.iter().map(|writer| writer.logs.rows.bytes_in_memory()).sum();
            versions.len() > MAX_PREVIOUS_VERSIONS || bytes > self.local.result_log_bytes
        };
        while versions.len() > 1 && is_too_much(&versions) {
            versions.remove(0);
        }
        versions
    }

    /// Returns the manifest that follows `before`, with the `later` changes as statements that a recovery can run.
    async fn manifest(&mut self, before: &Manifest, later: &[&Change]) -> Result<Manifest> {
        let mut unfinished = Vec::new();
        for change in later {
            let Some(statement) = change.statement() else { continue };
            let id = match change.made() {
                Some(definition) => self.next_id(definition).await?,
                None => 0,
            };
            let sql_version = statement.sql_version.number();
            unfinished.push(format::Definition { id, sql: statement.sql, sql_version, ..Default::default() });
        }
        let definitions = &self.snapshot.definitions;
        let mut sink_offsets = before.sink_offsets.clone();
        sink_offsets.retain(|&id, _| definitions.get(id).is_some());
        Ok(Manifest {
            history: before.history,
            last_id: definitions.last_id,
            definitions: definitions.entries().iter().map(|entry| stored(entry)).collect::<Result<_>>()?,
            unfinished,
            next_offsets: self.snapshot.next_offsets.clone(),
            checkpoints: before.checkpoints.clone(),
            sink_offsets,
        })
    }

    fn activate(self) {
        for query in self.snapshot.queries() {
            query.activate();
        }
        *self.local.active.lock() = Arc::new(self.snapshot);
        for Retired { entry, logs, next } in self.retired {
            tracing::debug!(id = entry.id, "stopped the {}", entry.definition.title());
            logs.close(next.as_deref());
            entry.state.stop();
        }
    }
}

fn stored(entry: &Entry) -> Result<format::Definition> {
    if let Some(stored) = entry.state.unplannable() {
        return Ok(stored.clone());
    }
    let sql_version = entry.definition.sql_version.number();
    let mut stored =
        format::Definition { id: entry.id, sql: entry.definition.sql.clone(), sql_version, ..Default::default() };
    if let Some(query) = entry.state.query() {
        stored.starts.clone_from(&query.starts);
        for version in &query.previous_versions {
            let log = &version.logs.rows;
            stored.previous_versions.push(PreviousVersion { id: log.id, columns: encode_columns(&log.columns)? });
        }
    }
    Ok(stored)
}
