//! Bringing back a namespace from its data folder: each query from its last checkpoint, to replay the log after it.

use std::{sync::Arc, time::Duration};

use arrow::datatypes::SchemaRef;
use tokio::sync::watch;
use weir_engine::{Body, Definition, END_OF_TIME, StoredStatement};
use weir_formats::ipc;

use super::{
    Local, checkpoint,
    entry::{Instance, RunningSink, Snapshot},
    query::{Query, QueryParts, Restored},
    stream::Stream,
};
use crate::{
    backend::{
        Ddl,
        lineage::{self, Revisions},
        snapshot::{NewEntry, plan_stored},
    },
    base::blocking,
    error::{Error, Result},
    log::{LogWriter, Medium, Start},
    runtime::Resources,
    storage::{
        Staged, Staging, Storage, StorageConfig, WriteAheadLog, damaged, decode_columns,
        format::{self, WriterState},
        joined,
    },
};

/// Producers back off while the server is unavailable, so for this long after a recovery no partition counts as idle.
const RETURN_OF_PRODUCERS: Duration = Duration::from_secs(3);

impl Local {
    /// Opens a data folder, and goes on from what it has.
    pub(crate) async fn recover(resources: Resources, config: StorageConfig, log_bytes: u64) -> Result<Self> {
        let spill_file = resources.memory_pool.spill_file.clone();
        let storage = Arc::new(blocking(move || Storage::open(config, spill_file)).await?);
        let manifest = storage.lock().await?.manifest.clone();
        let resources = Resources { history: manifest.history, ..resources };
        let mut local = Self { storage: Some(Arc::clone(&storage)), ..Self::new(resources, log_bytes) };
        let recovery = Recovery { local: &local, storage: &storage };
        let workers = &local.resources.workers;

        let mut snapshot = Snapshot { next_offsets: manifest.next_offsets.clone(), ..Snapshot::empty() };
        snapshot.definitions.last_id = manifest.last_id;
        let mut awaited_producers = Vec::new();
        for stored in &manifest.definitions {
            let (new, instance) = recovery.restore(&snapshot, stored).await?;
            let definition = Arc::clone(&new.definition);
            awaited_producers.extend(instance.stream().map(Stream::keep_all_busy));
            *instance.times.lock() = manifest.time_indexes.get(&stored.id).cloned().unwrap_or_default();
            let entry = new.with_state(instance.into());
            if definition.sink().is_some() {
                entry.state.set_sink(RunningSink::start(
                    &entry,
                    manifest.sink_offsets.get(&entry.id).copied(),
                    &local,
                )?);
            }
            snapshot.definitions.insert(entry);
            tracing::debug!(id = stored.id, "recovered the {}", definition.title());
        }
        tokio::spawn(async move {
            tokio::time::sleep(RETURN_OF_PRODUCERS).await;
            drop(awaited_producers);
        });

        let mut unfinished = Vec::new();
        for stored in &manifest.unfinished {
            unfinished.push(recovery.statement(stored).await?);
        }
        let base = snapshot.definitions.catalog.clone();
        let catalog = base.clone();
        let changes = workers.run(move || Ok(catalog.plan_stored(&unfinished)?)).await.unwrap_or_else(|error| {
            tracing::error!(
                "a script was cut short, and its other definitions cannot be planned; run it again: {error}"
            );
            Vec::new()
        });
        for entry in snapshot.definitions.entries() {
            local.activate(entry, None)?;
        }
        local.changes.lock().clone_from(&manifest.changes);
        *local.active.lock() = Arc::new(snapshot);
        // A query that the script replaces must first catch up, as it would have without the crash.
        let is_cancelled = &watch::Sender::default();
        let ddl = Ddl {
            base: &base,
            changes: &changes,
            notes: &[],
            later: &[],
            follows_others: true,
            role: "admin",
            is_cancelled,
        };
        let messages = match local.transact(ddl).await {
            Err(error @ Error::CannotAlter { .. }) => {
                tracing::error!("a script was cut short, and its other definitions cannot be made: {error}");
                local.transact(Ddl { changes: &[], ..ddl }).await?
            }
            messages => messages?,
        };
        for message in messages {
            tracing::info!("finished a script that was cut short: {message}");
        }
        local.start_sources();
        local.checkpoint_loop = Some(checkpoint::start_loop(Arc::clone(&local.active), storage));
        Ok(local)
    }
}

struct Recovery<'a> {
    local: &'a Local,
    storage: &'a Storage,
}

impl Recovery<'_> {
    async fn statement(&self, stored: &format::Definition) -> Result<StoredStatement> {
        let id = stored.id;
        let mut table_rows = None;
        // The chain of a query that has begun holds its checkpoints. Any other chain holds the rows of a static table.
        if stored.starts.is_empty() {
            let mut metadata = self.storage.lock().await?;
            let staging = Staging::new(&self.storage.spill_file);
            let decode = |chunks: Vec<Staged>| Ok(ipc::decode(joined(&chunks)?)?);
            table_rows =
                blocking(move || metadata.store.chain(id, staging)?.remove(&0).map(decode).transpose()).await?;
        }
        lineage::statement(&stored.sql, stored.sql_version, table_rows, &stored.lineage)
    }

    /// Plans and starts a stored definition. A query whose checkpoint is that of another plan counts as unplannable, so
    /// that it keeps what it has stored and the others run.
    async fn restore(
        &self,
        before: &Snapshot,
        stored: &format::Definition,
    ) -> Result<(NewEntry<Arc<Instance>>, Instance)> {
        let start = async |definition: Arc<Definition>| {
            let revisions = Revisions::from_stored(stored.id, &stored.lineage);
            let new = NewEntry { revisions, ..before.definitions.prepare(stored.id, &definition)? };
            let instance = self.start(&new, stored).await?;
            Ok((new, instance))
        };
        let statement = self.statement(stored).await?;
        let plan = {
            let catalog = before.definitions.catalog.clone();
            let statement = statement.clone();
            move || plan_stored(&catalog, &statement)
        };
        let workers = &self.local.resources.workers;
        match start(workers.run(plan).await?).await {
            Err(mismatch @ Error::CheckpointMismatch(_)) => {
                let stand_in = workers.run(move || Ok(statement.unplannable(&mismatch.to_string())?)).await?;
                tracing::error!("{}", stand_in.fault().unwrap_or_default());
                start(stand_in).await
            }
            started => started,
        }
    }

    async fn start(&self, new: &NewEntry<Arc<Instance>>, stored: &format::Definition) -> Result<Instance> {
        let definition = &new.definition;
        match &definition.body {
            Body::Stream(stream) => {
                let (writer, state) = self.open_writer(new.id, Arc::clone(definition.columns()), definition).await?;
                Stream::start(definition, stream, writer, &state, &self.local.resources)
            }
            Body::Query(plan) => Query::start(new, plan, self.query_parts(new, plan, stored).await?, self.local),
            Body::Table(_) | Body::View(_) | Body::Sink(_) => Ok(Instance::default()),
            Body::Unplannable(_) => {
                let mut versions = Vec::new();
                for id in stored.previous_versions.iter().map(|version| version.id).chain([stored.id]) {
                    if self.storage.folder.wal(id).exists() {
                        versions.push(self.open_writer(id, Arc::clone(definition.columns()), definition).await?.0);
                    }
                }
                Ok(Instance::of_unplannable(stored.clone(), versions))
            }
        }
    }

    async fn open_writer(&self, id: u64, columns: SchemaRef, of: &Definition) -> Result<(Arc<LogWriter>, WriterState)> {
        let folder = self.storage.folder.wal(id);
        let retention = self.storage.retention(of);
        let wal = blocking(move || WriteAheadLog::open(folder, retention)).await?;
        let state = wal.state();
        Ok((LogWriter::new(id, columns, Medium::Disk(wal.into())), state))
    }

    async fn query_parts(
        &self,
        new: &NewEntry<Arc<Instance>>,
        plan: &weir_engine::Query,
        stored: &format::Definition,
    ) -> Result<QueryParts> {
        let definition = &new.definition;
        let (writer, mut state) = self.open_writer(new.id, Arc::clone(definition.columns()), definition).await?;
        let mut previous_versions = Vec::new();
        for version in &stored.previous_versions {
            let columns = decode_columns(&version.columns)?;
            let (writer, _) = self.open_writer(version.id, Arc::clone(&columns), definition).await?;
            let revisions = Revisions::of_previous(version.id, version.revision, &version.earlier_revisions);
            writer.logs.rows.set_revisions(revisions.of_log(&columns)?);
            previous_versions.push(writer);
        }
        for (old, next) in previous_versions.iter().zip(previous_versions.iter().skip(1).chain([&writer])) {
            old.logs.hand_over_to(&next.logs);
        }

        let sources: Vec<_> = new.sources.iter().filter_map(|source| Some(&source.state.writer()?.logs.rows)).collect();
        let resources = &self.local.resources;
        let starts = stored.starts.clone();
        let restored = if writer.logs.rows.head().watermark == END_OF_TIME {
            Restored::new(plan, None, state.positions.clone(), resources).await?
        } else {
            Restored::load(self.storage, (new.revisions.current, definition.name()), plan, starts.clone(), resources)
                .await?
        };
        // The present plan has stored no result yet, and stands at its cut.
        if state.revision != stored.lineage.revision {
            state.revision = stored.lineage.revision;
            state.closing = None;
            state.positions.clone_from(&restored.positions);
        }

        let mut readers = Vec::new();
        for ((log, &checkpointed), processed) in sources.iter().zip(&restored.positions).zip(&state.positions) {
            if log.head().offset < checkpointed.offset.max(processed.offset) {
                let what = format!("it lacks rows that the {} has read", definition.title());
                return Err(damaged(&self.storage.folder.wal(log.id), what));
            }
            readers.push(log.reader(Start::After(checkpointed), true));
        }
        Ok(QueryParts { writer, previous_versions, starts, restored, readers, state })
    }
}
