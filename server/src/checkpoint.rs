//! Checkpoints, and the retention that they allow.
//!
//! A query stops only while it copies its state out. No barrier is needed, as each query has the logs of its own sources
//! to go on from.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::future::join_all;

use crate::{
    error::{Error, Result},
    log::{End, Position},
    namespace::Namespace,
    persistence::{Keeper, Persistence},
    query::{Activity, Query},
    storage::{
        Edit, blocking,
        delta::{self, Fingerprints, Snapshot},
        now,
        stored::Checkpoint,
    },
};

/// A recovery goes through every link, so a chain begins afresh after this many, or at twice the size of its first.
const MAX_LINKS: u32 = 100;
const SHOWN_CHECKPOINTS: usize = 20;
const RETRY_PERIOD: Duration = Duration::from_secs(1);

/// What the store has of one query.
#[derive(Default)]
pub(crate) struct Chain {
    links: u32,
    bytes: u64,
    first_bytes: u64,
    /// The rows of its last link; `None` if the next cannot build on them.
    rows: Option<Fingerprints>,
}

impl Chain {
    pub(crate) fn recovered(links: &[Bytes]) -> Self {
        Self { bytes: links.iter().map(|link| link.len() as u64).sum(), ..Self::default() }
    }

    pub(crate) fn distrust(&mut self) {
        self.rows = None;
    }

    /// The chain after a link for `snapshot`, with that link and its number.
    pub(crate) fn extended(&self, snapshot: &Snapshot, is_full: bool) -> Result<(Self, u32, Bytes)> {
        let base =
            self.rows.as_ref().filter(|_| !is_full && self.links < MAX_LINKS && self.bytes < 2 * self.first_bytes);
        let (link, rows) = delta::encode(snapshot, base.map_or(&[], Vec::as_slice))?;
        let (size, rows) = (link.len() as u64, Some(rows).filter(|_| !is_full));
        Ok(match base {
            Some(_) => (Self { links: self.links + 1, bytes: self.bytes + size, rows, ..*self }, self.links, link),
            None => (Self { links: 1, bytes: size, first_bytes: size, rows }, 0, link),
        })
    }
}

/// Takes checkpoints and applies retention, until it is dropped.
pub(crate) async fn keep_house(namespace: Arc<Namespace>) {
    let Some(persistence) = &namespace.resources.persistence else { return };
    let (mut began, mut last_failure) = (tokio::time::Instant::now(), None);
    loop {
        let interval = persistence.config.checkpoint_interval;
        tokio::time::sleep(if last_failure.is_some() {
            interval.min(RETRY_PERIOD)
        } else {
            interval.saturating_sub(began.elapsed())
        })
        .await;
        began = tokio::time::Instant::now();
        let taken = take(&namespace, persistence).await.map(drop);
        if matches!(taken, Err(Error::Stopping)) {
            return;
        }
        let failure = taken.and(trim(&namespace, persistence).await).err().map(|error| error.to_string());
        if let Some(failure) = failure.as_ref().filter(|_| failure != last_failure) {
            tracing::error!("cannot take a checkpoint or remove old rows, and will keep trying: {failure}");
        }
        last_failure = failure;
    }
}

/// Stores the state of every query that has moved since its last checkpoint, and the marks of the sinks, in one commit.
pub(crate) async fn take(namespace: &Namespace, persistence: &Persistence) -> Result<Keeper> {
    let keeper = persistence.lock().await?;
    let (began, taken_at, queries) = (Instant::now(), now(), namespace.queries());
    let mut manifest = keeper.manifest.clone();
    manifest.marks.extend(queries.iter().filter_map(|query| Some((query.ledger.id(), query.sink.as_ref()?.mark()))));
    let snapshots = join_all(queries.iter().map(|query| snapshot(query))).await;
    let moved = queries.into_iter().zip(snapshots).filter_map(|(query, snapshot)| Some((query, snapshot?)));
    let (queries, snapshots): (Vec<_>, Vec<_>) = moved.unzip();
    if queries.is_empty() {
        return if keeper.is_in_doubt || manifest != keeper.manifest {
            keeper.commit(manifest, Vec::new()).await
        } else {
            Ok(keeper)
        };
    }
    let positions: Vec<Vec<Position>> = snapshots.iter().map(|snapshot| snapshot.positions.clone()).collect();
    let (ids, is_full): (Vec<u64>, _) =
        (queries.iter().map(|query| query.ledger.id()).collect(), persistence.config.full_checkpoints);
    let encode = move || {
        let link = |(id, snapshot): (u64, Snapshot)| {
            let (chain, number, value) =
                keeper.chains.get(&id).unwrap_or(&Chain::default()).extended(&snapshot, is_full)?;
            Ok(((id, chain), Edit { id, number, value }))
        };
        let links: (Vec<_>, Vec<_>) = ids.into_iter().zip(snapshots).map(link).collect::<Result<_>>()?;
        Ok((links, keeper))
    };
    let ((chains, edits), keeper) = blocking(encode).await?;

    let unmoved =
        keeper.chains.iter().filter(|&(&id, _)| edits.iter().all(|edit| edit.id != id)).map(|(_, chain)| chain);
    manifest.checkpoints.push(Checkpoint {
        number: manifest.checkpoints.last().map_or(1, |last| last.number + 1),
        taken_at,
        is_full: edits.iter().all(|edit| edit.number == 0),
        written_bytes: edits.iter().map(|edit| edit.value.len() as u64).sum(),
        total_bytes: unmoved.chain(chains.iter().map(|(_, chain)| chain)).map(|chain| chain.bytes).sum(),
        micros: None,
    });
    manifest.checkpoints.drain(..manifest.checkpoints.len().saturating_sub(SHOWN_CHECKPOINTS));
    let mut keeper = keeper.commit(manifest, edits).await?;

    keeper.chains.extend(chains);
    queries.iter().zip(positions).for_each(|(query, positions)| *query.checkpointed.lock() = positions);
    keeper
        .manifest
        .checkpoints
        .last_mut()
        .into_iter()
        .for_each(|last| last.micros = Some(began.elapsed().as_micros() as u64));
    persistence.checkpoints.send_replace(keeper.manifest.checkpoints.clone());
    Ok(keeper)
}

/// The state of `query` once its results are stored, unless it has not moved, or cannot have a checkpoint now.
async fn snapshot(query: &Query) -> Option<Snapshot> {
    let progress = query.progress();
    if progress.activity != Activity::Running || progress.note.positions == *query.checkpointed.lock() {
        return None;
    }
    let snapshot = query.snapshot().await?;
    let snapshot =
        snapshot.inspect_err(|error| tracing::error!(query = query.name(), %error, "cannot copy the state")).ok()?;
    // A recovery begins after these results, and so could not make them again.
    query.ledger.flush().await.ok().map(|()| snapshot)
}

/// Removes the rows that have expired, and that no recovery would read.
async fn trim(namespace: &Namespace, persistence: &Persistence) -> Result<()> {
    let keeper = persistence.lock().await?;
    let (contents, mut outcome) = (namespace.contents(), Ok(()));
    let running =
        contents.queries().filter(|query| !matches!(query.results().end(), Some(End::Finished | End::Faulted(_))));
    let needs = |query: &Arc<Query>| -> Vec<_> {
        query.sources.iter().map(|log| log.id).zip(query.checkpointed.lock().clone()).collect()
    };
    let needs: Vec<(u64, Position)> = running.flat_map(needs).collect();
    for ledger in contents.ledgers() {
        let needed = needs.iter().filter(|(id, _)| *id == ledger.id()).map(|(_, position)| position.offset).min();
        // A sink goes on from its stored mark.
        let has_sink = contents.queries().any(|query| query.ledger.id() == ledger.id() && query.sink.is_some());
        let marked = has_sink.then(|| keeper.manifest.marks.get(&ledger.id()).map_or(0, |mark| mark.offset));
        outcome = outcome.and(ledger.trim(needed.into_iter().chain(marked).min().unwrap_or(u64::MAX)).await);
    }
    outcome
}

/// Takes a last checkpoint, and closes the store.
pub(crate) async fn close(namespace: &Namespace, persistence: &Persistence) -> Result<()> {
    let keeper = take(namespace, persistence).await?;
    let manifest = keeper.manifest.clone();
    let mut keeper = keeper.commit(manifest, Vec::new()).await?;
    keeper.is_closed = true;
    blocking(move || keeper.store.close()).await
}
