//! The snapshot that follows a DDL transaction. Nothing that runs is touched until the transaction is activated.

use std::{collections::HashMap, sync::Arc};

use weir_engine::{Body, Change, Definition, SinkStart};
use weir_formats::ipc;

use super::{
    Local,
    entry::{Entry, Instance, RunningSink, Snapshot},
    query::{Query, QueryParts, Rebuild, Restored, Takeover},
    stream::Stream,
};
use crate::{
    backend::{
        lineage::Revisions,
        snapshot::{MAX_PREVIOUS_VERSIONS, NewEntry},
        transition::{Step, Transition},
    },
    base::blocking,
    error::Result,
    log::{End, Frozen, Log, LogWriter, Medium, Position, Reader, Start},
    storage::{
        Chain, Edit, WriteAheadLog, encode_columns,
        format::{self, EndOffsets, Manifest, PreviousVersion, SinkOffset, WriterState},
    },
};

pub(super) struct Transaction<'a> {
    local: &'a Local,
    snapshot: Snapshot,
    retired: Vec<Retired>,
    /// Pins each log where its first new reader began, so that all begin at the same row.
    pins: Vec<Reader>,
    /// The rows of new static tables, and the first checkpoints of new plans.
    pub(super) edits: Vec<Edit>,
    /// The chain that each of those checkpoints begins, by the id of its plan.
    pub(super) chains: HashMap<u64, Chain>,
    /// The new plans, by the ids of their queries.
    takeovers: HashMap<u64, Takeover>,
    /// The sinks that begin, by their ids.
    sinks: HashMap<u64, RunningSink>,
}

/// A definition that stops when the transaction is activated.
struct Retired {
    entry: Arc<Entry>,
    logs: Option<Frozen>,
    /// The writer in which its offsets go on.
    next: Option<Arc<LogWriter>>,
}

impl<'a> Transaction<'a> {
    /// `rebuilds` has each query whose plan changes, held at its cut.
    pub(super) async fn new(
        local: &'a Local,
        transition: &Transition<Arc<Instance>>,
        rebuilds: &mut [Rebuild],
    ) -> Result<Self> {
        let before = local.snapshot();
        let mut snapshot = Snapshot { next_offsets: before.next_offsets.clone(), ..Snapshot::empty() };
        snapshot.definitions.last_id = before.definitions.last_id;
        let mut transaction = Self {
            local,
            snapshot,
            retired: Vec::new(),
            pins: Vec::new(),
            edits: Vec::new(),
            chains: HashMap::new(),
            takeovers: HashMap::new(),
            sinks: HashMap::new(),
        };
        for entry in &transition.ended {
            transaction.retire(entry).await;
        }
        for step in &transition.steps {
            let entry = match step.continued() {
                Some(old) => {
                    let rebuild = rebuilds.iter_mut().find(|rebuild| rebuild.cut.old.id == old.id);
                    transaction.carry_over(old, &step.definition, rebuild).await?
                }
                None => transaction.create(step).await?,
            };
            transaction.start_sink(&entry)?;
            transaction.snapshot.definitions.insert(entry);
        }
        Ok(transaction)
    }

    async fn retire(&mut self, entry: &Arc<Entry>) {
        let mut logs = None;
        if let Some(writer) = entry.state.writer() {
            logs = Some(writer.freeze().await);
            self.snapshot.next_offsets.insert(entry.definition.title().to_lowercase(), writer.logs.end_offsets());
        }
        self.retired.push(Retired { entry: Arc::clone(entry), logs, next: None });
    }

    /// Returns the entry with which `old` goes on as `definition`.
    async fn carry_over(
        &mut self,
        old: &Arc<Entry>,
        definition: &Arc<Definition>,
        rebuild: Option<&mut Rebuild>,
    ) -> Result<Arc<Entry>> {
        if Arc::ptr_eq(&old.definition, definition) && self.snapshot.definitions.has_sources_of(old) {
            return Ok(Arc::clone(old));
        }
        let mut new = self.snapshot.definitions.prepare_next(old, definition)?;
        if let Some(rebuild) = rebuild {
            let revision = self.snapshot.definitions.next_id();
            let (takeover, checkpoint) = rebuild.finish(revision, &new.sources, |log| self.reader(log, false)).await?;
            if self.local.storage.is_some() {
                let spill_file = self.local.resources.memory_pool.spill_file.clone();
                let mut chain = Chain::default();
                let (change, chain) = blocking(move || Ok((chain.extend(checkpoint, &spill_file)?, chain))).await?;
                self.chains.insert(revision, chain);
                self.edits.push(Edit { id: revision, change });
            }
            new.revisions = new.revisions.after(takeover.ended.clone(), revision);
            self.takeovers.insert(old.id, takeover);
        }
        Ok(new.with_state(Arc::clone(&old.state)))
    }

    async fn create(&mut self, step: &Step<Arc<Instance>>) -> Result<Arc<Entry>> {
        let id = self.next_id(&step.definition).await?;
        let new = self.snapshot.definitions.prepare(id, &step.definition)?;
        let instance = self.start(&new, step.replaced().and_then(|old| old.state.query()).map(Arc::as_ref)).await?;
        let is_replaced = |retired: &&mut Retired| step.replaced().is_some_and(|old| old.id == retired.entry.id);
        if let Some(retired) = self.retired.iter_mut().find(is_replaced) {
            retired.next = instance.writer().cloned();
        }
        Ok(new.with_state(instance.into()))
    }

    /// Returns the id for a new definition, under which the rows of a static table will be stored.
    async fn next_id(&mut self, definition: &Definition) -> Result<u64> {
        let id = self.snapshot.definitions.next_id();
        if let (Body::Table(rows), Some(_)) = (&definition.body, &self.local.storage) {
            let rows = rows.clone();
            let value = self.local.resources.workers.run(move || Ok(ipc::encode(&rows)?)).await?;
            self.edits.push(Edit::only(id, value));
        }
        Ok(id)
    }

    async fn start(&mut self, new: &NewEntry<Arc<Instance>>, replaced: Option<&Query>) -> Result<Instance> {
        let title = new.definition.title().to_lowercase();
        let end = self.snapshot.next_offsets.remove(&title).unwrap_or_default().without_watermark();
        match &new.definition.body {
            Body::Stream(stream) => {
                let state = WriterState::default();
                let writer = self.create_writer(new, end, &state).await?;
                Stream::start(&new.definition, stream, writer, &state, &self.local.resources)
            }
            Body::Query(plan) => {
                let sources = new.sources.iter().filter_map(|source| source.state.writer());
                let from_earliest = plan.options().starts_at_earliest;
                let readers: Vec<Reader> =
                    sources.map(|source| self.reader(&source.logs.rows, from_earliest)).collect();
                let starts: Vec<Position> = readers.iter().map(Reader::position).collect();
                let state = WriterState { positions: starts.clone(), ..WriterState::default() };
                let writer = self.create_writer(new, end, &state).await?;
                // A reader later in the script must get all of this query's results.
                self.pins.push(writer.logs.rows.reader(Start::Latest, true));
                let restored = Restored::new(plan, None, starts.clone(), &self.local.resources).await?;
                let previous_versions = self.previous_versions(replaced);
                let parts = QueryParts { writer, previous_versions, starts, restored, readers, state };
                Query::start(new, plan, parts, self.local)
            }
            Body::Table(_) | Body::View(_) | Body::Sink(_) | Body::Unplannable(_) => Ok(Instance::default()),
        }
    }

    /// Starts the sink of `entry`, if it has one that does not run yet.
    fn start_sink(&mut self, entry: &Arc<Entry>) -> Result<()> {
        let Some(query) = entry.sink_query().state.query() else { return Ok(()) };
        if entry.definition.sink().is_none() || entry.state.delivery().is_some() {
            return Ok(());
        }
        let reader = match &entry.definition.body {
            Body::Sink(sink) if let SinkStart::Offset(offset) = sink.start => {
                query.results().reader(Start::Offset(offset), true)
            }
            Body::Sink(sink) => self.reader(query.results(), sink.start == SinkStart::Earliest),
            _ => self.reader(query.results(), false),
        };
        reader.check()?;
        let stored = SinkOffset { offset: reader.position().offset, ..SinkOffset::default() };
        self.sinks.insert(entry.id, RunningSink::start(entry, Some(stored), self.local)?);
        Ok(())
    }

    async fn create_writer(
        &self,
        new: &NewEntry<Arc<Instance>>,
        end: EndOffsets,
        state: &WriterState,
    ) -> Result<Arc<LogWriter>> {
        let medium = match &self.local.storage {
            None => Medium::Memory { end, kept_bytes: self.local.kept_bytes(&new.definition) },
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
    pub(super) async fn manifest(&mut self, before: &Manifest, later: &[&Change]) -> Result<Manifest> {
        let mut unfinished = Vec::new();
        for change in later {
            let Some(statement) = change.statement()? else { continue };
            let id = match change.made() {
                Some(definition) => self.next_id(definition).await?,
                None => 0,
            };
            let sql_version = statement.sql_version.number();
            unfinished.push(format::Definition { id, sql: statement.sql, sql_version, ..Default::default() });
        }
        let definitions = &self.snapshot.definitions;
        let mut manifest = Manifest {
            last_id: definitions.last_id,
            definitions: definitions.entries().iter().map(|entry| self.stored(entry)).collect::<Result<_>>()?,
            unfinished,
            next_offsets: self.snapshot.next_offsets.clone(),
            ..before.clone()
        };
        let has_sink = |entry: &Arc<Entry>| entry.definition.sink().is_some() || entry.definition.fault().is_some();
        manifest.sink_offsets.retain(|&id, _| definitions.get(id).is_some_and(has_sink));
        manifest.sink_offsets.extend(self.sinks.iter().map(|(&id, sink)| (id, sink.delivery.offset())));
        self.snapshot.record_progress(&mut manifest);
        Ok(manifest)
    }

    fn stored(&self, entry: &Entry) -> Result<format::Definition> {
        if let Some(stored) = entry.state.unplannable() {
            return Ok(stored.clone());
        }
        let mut stored = format::Definition {
            id: entry.id,
            sql: entry.definition.sql.clone(),
            sql_version: entry.definition.sql_version.number(),
            lineage: entry.revisions.lineage(&entry.definition),
            ..Default::default()
        };
        if let Some(query) = entry.state.query() {
            let planned = self.takeovers.get(&entry.id).map(|takeover| Arc::clone(&takeover.planned));
            stored.starts.clone_from(&planned.unwrap_or_else(|| query.progress().planned).starts);
            for version in &query.previous_versions {
                let log = &version.logs.rows;
                let columns = encode_columns(&log.last_revision().columns)?;
                let Revisions { current: revision, earlier: earlier_revisions } = Revisions::from_log(log)?;
                stored.previous_versions.push(PreviousVersion { id: log.id, columns, revision, earlier_revisions });
            }
        }
        Ok(stored)
    }

    /// Makes the snapshot the active one. Returns the entries that were there before, and have a new form.
    pub(super) fn activate(mut self) -> Vec<Arc<Entry>> {
        let before = self.local.snapshot();
        let mut altered = Vec::new();
        for entry in self.snapshot.definitions.entries() {
            let old = before.definitions.get(entry.id);
            if old.is_some_and(|old| Arc::ptr_eq(old, entry)) {
                continue;
            }
            if let Some(sink) = self.sinks.remove(&entry.id) {
                entry.state.set_sink(sink);
            }
            if let Err(error) = self.local.activate(entry, self.takeovers.remove(&entry.id)) {
                tracing::error!("cannot activate the {}: {error}", entry.definition.title());
                if let Some(writer) = entry.state.writer() {
                    writer.close(End::Faulted(error.to_string()));
                }
            }
            altered.extend(old.map(|_| Arc::clone(entry)));
        }
        *self.local.active.lock() = Arc::new(self.snapshot);
        for Retired { entry, logs, next } in self.retired {
            tracing::debug!(id = entry.id, "stopped the {}", entry.definition.title());
            if let Some(logs) = logs {
                logs.close(next.as_deref());
            }
            entry.state.stop();
        }
        altered
    }
}
