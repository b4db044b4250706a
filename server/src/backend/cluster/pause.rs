//! Pausing streams while one of their queries is replaced or cut over. Rows that are between two tasks of the old query would
//! otherwise belong to neither. The manifest that replaces the query also ends the pause.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use weir_engine::Change;

use super::{
    Cluster,
    definitions::{Entry, Placement},
    format::Manifest,
    view::View,
};
use crate::{
    backend::transition::{Affected, Transition},
    base::{now, retry::Backoff},
    error::Result,
};

/// A replaced query gets this long, with its streams paused, to process the rows that are between its tasks.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);
/// A pause ends by itself after this many microseconds, in case its node has died.
const LEASE: i64 = 40_000_000;
/// Each slot judges the lease by its own clock, which may be this many microseconds ahead.
const CLOCK_SKEW: i64 = 5_000_000;

#[derive(Default)]
pub(super) struct Pause {
    streams: Vec<u64>,
    /// When the pause expires. This also tells it from another node's.
    until: i64,
    /// The ids of the queries that have processed all rows from before the pause.
    drained: Vec<u64>,
}

impl Pause {
    pub(super) fn lift(&self, manifest: &mut Manifest) {
        manifest.pauses.retain(|id, until| !(self.streams.contains(id) && *until == self.until));
    }

    /// Returns whether the query `id` was drained, and no slot can have read a row for it since.
    pub(super) fn has_kept_drained(&self, id: u64) -> bool {
        self.drained.contains(&id) && now() + CLOCK_SKEW < self.until
    }
}

impl Cluster {
    /// Pauses the streams of the queries that `changes` replace, and waits until no row is on its way through those.
    /// If the changes `have_successors`, the same is done for those and their queries. Returns the pause, and what the
    /// changes affect while it lasts.
    pub(super) async fn pause_and_drain(
        &self,
        changes: &[Change],
        have_successors: bool,
    ) -> Result<(Pause, Affected<Placement>)> {
        // A pause works as a lock, so another node's must end first. That node may replace the same queries, so they
        // are looked up in the very view on which the pause builds.
        let try_to_pause = |view: View, until: i64| async move {
            let affected = Transition::new(&view.definitions, changes).affected();
            let successors = if have_successors { &view.definitions.successors[..] } else { &[] };
            let altered = successors.iter().filter_map(|successor| view.definitions.get(successor.id));
            let drained = Vec::from_iter(affected.replaced.iter().chain(altered).chain(successors).cloned());
            let streams = drained.iter().flat_map(Entry::upstream_streams).map(|stream| stream.id);
            let streams: Vec<u64> = streams.filter(|&id| view.definitions.get(id).is_some()).collect();
            let mut draft = view.definitions.manifest.next();
            // The pause is there already if an earlier try failed only after its commit.
            let is_held_by_another =
                |id: &u64| draft.pauses.get(id) != Some(&until) && view.definitions.is_held(*id, now());
            if streams.iter().any(is_held_by_another) {
                return Ok((None, None));
            }
            draft.pauses.extend(streams.iter().map(|&id| (id, until)));
            let version = draft.version;
            Ok((Some(draft), Some((Pause { streams, until, drained: Vec::new() }, affected, drained, version))))
        };
        let mut backoff = Backoff::default();
        let (mut pause, affected, drained, version) = loop {
            let until = now() + LEASE;
            match self.update_manifest(|view| try_to_pause(view, until)).await? {
                Some(paused) => break paused,
                None => sleep(backoff.next_delay()).await,
            }
        };
        // The new queries' sources must be drained too, or rows that the old ones have had would reach the new ones.
        let drain = async {
            self.wait_for("pause", |view| view.is_active(version)).await?;
            self.catch_up(&[&affected.read[..], &drained].concat()).await
        };
        if let Ok(Ok(())) = timeout(DRAIN_TIMEOUT, drain).await {
            pause.drained = drained.iter().map(|query| query.id).collect();
        }
        Ok((pause, affected))
    }

    /// Ends a pause in a manifest of its own. If this fails, the pause expires.
    pub(super) async fn resume(&self, pause: &Pause) {
        let lift = |view: View| async move {
            let mut draft = view.definitions.manifest.next();
            pause.lift(&mut draft);
            Ok(((draft.pauses != view.definitions.manifest.pauses).then_some(draft), ()))
        };
        let _ = self.update_manifest(lift).await;
    }
}
