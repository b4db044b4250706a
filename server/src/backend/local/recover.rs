//! Bringing back a namespace from its data folder: each query from its last checkpoint, to replay the log after it.

use std::{sync::Arc, time::Duration};

use arrow::datatypes::SchemaRef;
use weir_engine::{Body, Definition, END_OF_TIME, SqlVersion, StoredStatement};
use weir_formats::ipc;

use super::{
    Local, checkpoint,
    entry::{Instance, Snapshot},
    query::{Query, QueryParts, Restored},
    stream::Stream,
};
use crate::{
    backend::snapshot::{NewEntry, plan_stored},
    base::blocking,
    error::Result,
    log::{LogWriter, Medium, Start},
    runtime::Resources,
    storage::{
        Storage, StorageConfig, WriteAheadLog, damaged, decode_columns,
        format::{self, Manifest, WriterState},
    },
};

/// Producers back off while the server is unavailable, so for this long after a recovery no partition counts as idle.
const RETURN_OF_PRODUCERS: Duration = Duration::from_secs(3);

impl Local {
    /// Opens a data folder, and goes on from what it has.
    pub(crate) async fn recover(resources: Resources, config: StorageConfig, log_bytes: u64) -> Result<Self> {
        let storage = Arc::new(blocking(move || Storage::open(config)).await?);
        let manifest = storage.lock().await?.manifest.clone();
        let resources = Resources { history: manifest.history, ..resources };
        let mut local = Self { storage: Some(Arc::clone(&storage)), ..Self::new(resources, log_bytes) };
        let recovery = Recovery { local: &local, storage: &storage, manifest: &manifest };
        let workers = &local.resources.workers;

        let mut snapshot = Snapshot { next_offsets: manifest.next_offsets.clone(), ..Snapshot::empty() };
        snapshot.definitions.last_id = manifest.last_id;
        let mut awaited_producers = Vec::new();
        for stored in &manifest.definitions {
            let statement = recovery.statement(stored).await?;
            let catalog = snapshot.definitions.catalog.clone();
            let definition = workers.run(move || plan_stored(&catalog, &statement)).await?;
            let new = snapshot.definitions.prepare(stored.id, &definition)?;
            let instance = recovery.start(&new, stored).await?;
            awaited_producers.extend(instance.stream().map(Stream::keep_all_busy));
            snapshot.definitions.insert(new.with_state(instance));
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
        let catalog = snapshot.definitions.catalog.clone();
        let changes = workers.run(move || Ok(catalog.plan_stored(&unfinished)?)).await.unwrap_or_else(|error| {
            tracing::error!(
                "a script was cut short, and its other definitions cannot be planned; run it again: {error}"
            );
            Vec::new()
        });
        for query in snapshot.queries() {
            query.activate();
        }
        *local.active.lock() = Arc::new(snapshot);
        // A query that the script replaces must first catch up, as it would have without the crash.
        let pauses = local.prepare_for(&changes).await;
        for message in local.commit(&changes, &[]).await? {
            tracing::info!("finished a script that was cut short: {message}");
        }
        drop(pauses);
        local.start_sources();
        local.checkpoint_loop = Some(checkpoint::start_loop(Arc::clone(&local.active), storage));
        Ok(local)
    }
}

struct Recovery<'a> {
    local: &'a Local,
    storage: &'a Storage,
    manifest: &'a Manifest,
}

impl Recovery<'_> {
    async fn statement(&self, stored: &format::Definition) -> Result<StoredStatement> {
        let id = stored.id;
        let mut table_rows = None;
        // The chain of a query that has begun holds its checkpoints. Any other chain holds the rows of a static table.
        if stored.starts.is_empty() {
            let mut metadata = self.storage.lock().await?;
            table_rows = blocking(move || Ok(metadata.store.chain(id)?.pop().map(ipc::decode).transpose()?)).await?;
        }
        Ok(StoredStatement {
            sql: stored.sql.clone(),
            sql_version: SqlVersion::from_stored(stored.sql_version)?,
            table_rows,
        })
    }

    async fn start(&self, new: &NewEntry<Instance>, stored: &format::Definition) -> Result<Instance> {
        let definition = &new.definition;
        match &definition.body {
            Body::Stream(stream) => {
                let (writer, state) = self.open_writer(new.id, Arc::clone(definition.columns()), definition).await?;
                Stream::start(definition, stream, writer, &state, &self.local.resources)
            }
            Body::Query(plan) => Query::start(new, plan, self.query_parts(new, plan, stored).await?, self.local),
            Body::Table(_) | Body::View(_) => Ok(Instance::default()),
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
        new: &NewEntry<Instance>,
        plan: &weir_engine::Query,
        stored: &format::Definition,
    ) -> Result<QueryParts> {
        let definition = &new.definition;
        let (writer, state) = self.open_writer(new.id, Arc::clone(definition.columns()), definition).await?;
        let mut previous_versions = Vec::new();
        for version in &stored.previous_versions {
            previous_versions
                .push(self.open_writer(version.id, decode_columns(&version.columns)?, definition).await?.0);
        }
        for (old, next) in previous_versions.iter().zip(previous_versions.iter().skip(1).chain([&writer])) {
            old.logs.hand_over_to(&next.logs);
        }

        let sources: Vec<_> = new.sources.iter().filter_map(|source| Some(&source.state.writer()?.logs.rows)).collect();
        let columns = sources.iter().map(|log| Arc::clone(&log.columns)).collect();
        let workers = &self.local.resources.workers;
        let starts = stored.starts.clone();
        let restored = if writer.logs.rows.head().watermark == END_OF_TIME {
            Restored::new(plan, columns, Vec::new(), state.positions.clone(), workers).await?
        } else {
            Restored::load(self.storage, (new.id, definition.name()), plan, columns, starts.clone(), workers).await?
        };

        let mut readers = Vec::new();
        for ((log, &checkpointed), processed) in sources.iter().zip(&restored.positions).zip(&state.positions) {
            if log.head().offset < checkpointed.offset.max(processed.offset) {
                let what = format!("it lacks rows that the {} has read", definition.title());
                return Err(damaged(&self.storage.folder.wal(log.id), what));
            }
            readers.push(log.reader(Start::After(checkpointed), true));
        }
        let sink_offset = self.manifest.sink_offsets.get(&new.id).copied();
        Ok(QueryParts { writer, previous_versions, starts, restored, readers, state, sink_offset })
    }
}
