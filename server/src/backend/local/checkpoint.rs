//! Checkpoints, and the retention that they allow.
//!
//! A query stops only while it hands over its changes. No barrier is needed, as each query has the logs of its own sources
//! to go on from.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use tracing::Instrument;

use super::{Active, query::Query};
use crate::{
    backend::Phase,
    base::{TaskHandle, blocking, catch_panic_async, now, retry::Backoff},
    connector::OffsetStore,
    error::{Error, Result},
    log::Position,
    storage::{
        Chain, Edit, MetadataGuard, Snapshot, Storage,
        format::{Checkpoint, Manifest, SinkOffset},
    },
};

const SHOWN_CHECKPOINTS: usize = 20;
/// A query that stays in one step for this long keeps its last checkpoint, and does not hold up those of the others.
const BUSY_TIMEOUT: Duration = Duration::from_secs(2);

/// Takes checkpoints and applies retention, until the handle is dropped or the store is closed.
pub(super) fn start_loop(active: Arc<Active>, storage: Arc<Storage>) -> TaskHandle {
    let work = run_loop(active, storage);
    TaskHandle::spawn(tracing::Span::none(), work, async |error| tracing::error!("checkpoints have stopped: {error}"))
}

async fn run_loop(active: Arc<Active>, storage: Arc<Storage>) -> Result<()> {
    let interval = storage.config.checkpoint_interval;
    let mut delay = interval;
    let mut backoff = Backoff::default();
    let mut last_error = None;
    loop {
        tokio::time::sleep(delay).await;
        let began = Instant::now();
        let taken = catch_panic_async(take(&active, &storage)).await.map(drop);
        if matches!(taken, Err(Error::Stopping)) {
            return Ok(());
        }
        let error = taken.and(trim(&active, &storage).await).err().map(|error| error.to_string());
        if let Some(text) = &error {
            if error != last_error {
                tracing::error!("cannot take a checkpoint or remove old rows, and will keep trying: {text}");
            }
            delay = interval.min(backoff.next_delay());
        } else {
            backoff.reset();
            delay = interval.saturating_sub(began.elapsed());
        }
        last_error = error;
    }
}

/// Stores the state of every query that has moved since its last checkpoint, and the sinks' offsets, in one commit.
pub(super) async fn take(active: &Active, storage: &Storage) -> Result<MetadataGuard> {
    // The store stays free while the queries are asked, so that a busy one cannot hold up a DROP.
    let _turn = storage.checkpoint_turn.lock().await;
    let began = Instant::now();
    let taken_at = now();
    let queries: Vec<Arc<Query>> = active.lock().queries().cloned().collect();
    let bases = storage.checkpoint_bases().await?;
    let snapshots = join_all(queries.iter().map(|query| snapshot(query, &bases)).collect::<Vec<_>>()).await;

    let metadata = storage.lock().await?;
    let current = Arc::clone(&active.lock());
    let mut manifest = metadata.manifest.clone();
    current.record_progress(&mut manifest);
    let mut moved: Vec<_> =
        queries.into_iter().zip(snapshots).filter_map(|(query, state)| Some((query, state?))).collect();
    // A query that was suspended meanwhile may be loading the checkpoint before, by that one's positions.
    moved.retain(|(query, (revision, snapshot))| {
        let entry = current.definitions.get(query.results().id);
        // A commit that has failed meanwhile leaves nothing to build on.
        let has_base = snapshot.base.is_none() || snapshot.base == metadata.chains.get(revision).and_then(Chain::base);
        has_base && entry.is_some_and(|entry| entry.revision() == *revision) && query.progress().phase == Phase::Running
    });
    if moved.is_empty() {
        let is_stale = metadata.is_in_doubt || manifest != metadata.manifest;
        return if is_stale { metadata.commit(manifest, Vec::new()).await } else { Ok(metadata) };
    }

    let positions: Vec<(Arc<Query>, Vec<Position>)> =
        moved.iter().map(|(query, (_, snapshot))| (Arc::clone(query), snapshot.positions.clone())).collect();
    let spill_file = storage.spill_file.clone();
    let encode = move || {
        let mut chains = HashMap::new();
        let mut edits = Vec::new();
        for (_, (id, snapshot)) in moved {
            let mut chain = metadata.chains.get(&id).cloned().unwrap_or_default();
            edits.push(Edit { id, change: chain.extend(snapshot, &spill_file)? });
            chains.insert(id, chain);
        }
        Ok((metadata, chains, edits))
    };
    let number = manifest.checkpoints.last().map_or(1, |last| last.number + 1);
    let span = tracing::debug_span!("checkpoint", number);
    let (metadata, chains, edits) = blocking(encode).instrument(span.clone()).await?;

    let unmoved = metadata.chains.iter().filter(|(id, _)| !chains.contains_key(id));
    let written_bytes = edits.iter().map(|edit| edit.change.written_bytes()).sum();
    manifest.checkpoints.push(Checkpoint {
        number,
        taken_at,
        is_full: edits.iter().all(|edit| edit.change.removed.is_none()),
        written_bytes,
        total_bytes: unmoved.chain(&chains).map(|(_, chain)| chain.bytes()).sum(),
        micros: None,
    });
    manifest.checkpoints.drain(..manifest.checkpoints.len().saturating_sub(SHOWN_CHECKPOINTS));
    let mut metadata = metadata.commit(manifest, edits).await?;
    tracing::debug!(parent: &span, queries = chains.len(), written_bytes, "took a checkpoint");

    metadata.chains.extend(chains);
    for (query, positions) in positions {
        *query.checkpointed.lock() = positions;
    }
    if let Some(last) = metadata.manifest.checkpoints.last_mut() {
        last.micros = Some(began.elapsed().as_micros() as u64);
    }
    storage.checkpoints.send_replace(metadata.manifest.checkpoints.clone());
    Ok(metadata)
}

/// Returns the id of the plan of `query` with its state, unless it has not moved or cannot have a checkpoint now.
async fn snapshot(query: &Query, bases: &HashMap<u64, u64>) -> Option<(u64, Snapshot)> {
    let progress = query.progress();
    if progress.phase != Phase::Running || progress.state.positions == *query.checkpointed.lock() {
        return None;
    }
    let snapshot = query.snapshot(bases.get(&progress.planned.revision).copied(), BUSY_TIMEOUT).await?;
    let snapshot =
        snapshot.inspect_err(|error| tracing::error!(query = query.name(), %error, "cannot copy the state")).ok()?;
    // Results must be durable before the checkpoint: recovery starts after them.
    query.writer.flush().await.ok().map(|()| (progress.planned.revision, snapshot))
}

/// Returns the means for the sink `id` to have an offset stored without waiting for a checkpoint.
pub(super) fn offset_store(storage: Arc<Storage>, id: u64) -> OffsetStore {
    Box::new(move |offset| {
        let storage = Arc::clone(&storage);
        Box::pin(async move {
            let metadata = storage.lock().await?;
            let mut manifest = metadata.manifest.clone();
            record_sink_offset(&mut manifest, id, offset);
            metadata.commit(manifest, Vec::new()).await.map(drop)
        })
    })
}

pub(super) fn record_sink_offset(manifest: &mut Manifest, id: u64, offset: SinkOffset) {
    let stored = manifest.sink_offsets.entry(id).or_default();
    // A sink shows its file's length only after that is stored, and a checkpoint in between must not erase it.
    if offset.file_length.is_some() || stored.file_length.is_none() || stored.destination != offset.destination {
        *stored = offset;
    }
}

/// Removes the rows that have expired, and that no recovery would read.
async fn trim(active: &Active, storage: &Storage) -> Result<()> {
    let metadata = storage.lock().await?;
    let snapshot = Arc::clone(&active.lock());
    let mut needed: HashMap<u64, u64> = HashMap::new();
    let mut need =
        |log: u64, offset: u64| _ = needed.entry(log).and_modify(|least| *least = offset.min(*least)).or_insert(offset);
    for query in snapshot.queries() {
        if !matches!(query.phase(), Phase::Ended | Phase::Faulted(_)) {
            for (log, position) in query.progress().planned.sources.iter().zip(query.checkpointed.lock().iter()) {
                need(log.id, position.offset);
            }
        }
    }
    for sink in snapshot.definitions.sinks() {
        need(sink.sink_query().id, metadata.manifest.sink_offsets.get(&sink.id).map_or(0, |stored| stored.offset));
    }
    let mut outcome = Ok(());
    // The retention of a definition that no longer plans is not known.
    for entry in Vec::from_iter(snapshot.definitions.entries().iter().filter(|it| it.definition.fault().is_none())) {
        let retention = storage.retention(&entry.definition);
        for writer in entry.state.previous_versions().iter().chain(entry.state.writer()) {
            let needed = needed.get(&writer.logs.rows.id).copied().unwrap_or(u64::MAX);
            outcome = outcome.and(writer.trim(needed, retention, Arc::clone(&storage.folder)).await);
        }
    }
    let folder = Arc::clone(&storage.folder);
    blocking(move || {
        folder.fill_reserve();
        Ok(())
    })
    .await?;
    outcome
}

/// Takes a last checkpoint, and closes the store.
pub(super) async fn close(active: &Active, storage: &Storage) -> Result<()> {
    let metadata = take(active, storage).await?;
    let manifest = metadata.manifest.clone();
    let mut metadata = metadata.commit(manifest, Vec::new()).await?;
    metadata.is_closed = true;
    blocking(move || metadata.store.close()).await
}
