//! The cut-over of queries to new plans in a cluster.
//!
//! The manifest first gets a *successor* for each query: the tasks of the new plan, which read their input from where
//! they need it, and whose output is discarded. Once they have caught up, the streams are paused and both plans are
//! drained, so that they stand at the same place. The successors then copy the state that is kept, and the next manifest
//! makes their tasks those of the queries. Until then the successors can be removed at no cost.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};
use weir_engine::{Body, Change, Deployment, NO_WATERMARK, Time};
use weir_formats::ipc;

use super::{
    Cluster,
    definitions::{Entry, Placement},
    format::{self, Origin, Pending, SplitId, SplitState, Start, Successor},
    pause::Pause,
    view::View,
};
use crate::{
    backend::{
        Assessment, Ddl,
        transition::{Cut, HAS_ENDED, HAS_FAULTED, Transition, cannot_alter},
    },
    base::now,
    connector::Bound,
    error::{Error, Result},
    storage::{
        Channel,
        format::{Lineage, TimeMark},
    },
};

/// Successors are removed after this many microseconds without a sign of life from the node that runs their ALTER.
const LEASE: i64 = 60_000_000;
const RENEWAL_PERIOD: Duration = Duration::from_secs(15);
const POLL_PERIOD: Duration = Duration::from_millis(50);
/// The streams are paused once the successors are no more than this many offsets of results behind.
const NEAR_OFFSETS: u64 = 1000;

impl Cluster {
    pub(super) async fn assess_changes(&self, changes: &[Change]) -> Result<Vec<(String, Result<Assessment>)>> {
        let view = self.fresh_view().await?;
        let transition = Transition::new(&view.definitions, changes);
        let mut assessments = Vec::new();
        for (name, cut) in Vec::from_iter(transition.cuts(Deployment::Cluster)) {
            let assess = async {
                let cut = cut?;
                let successor = self.plan_successor(&view, &cut, 0).await?;
                let replayed = successor.splits.iter().map(|split| view.left_to_read(&cut.old, split)).sum();
                Ok(Assessment { cutover: cut.cutover, replayed })
            };
            assessments.push((name.into(), assess.await));
        }
        Ok(assessments)
    }

    /// Starts a successor for each query whose plan `ddl` changes, and returns the id of the ALTER.
    pub(super) async fn start_successors(&self, ddl: Ddl<'_>) -> Result<u64> {
        let id = fastrand::u64(1..);
        self.update_manifest(|view| async move {
            let mut draft = view.definitions.manifest.next();
            match &draft.pending {
                // An earlier try failed only after its commit.
                Some(pending) if pending.id == id => return Ok((None, id)),
                Some(pending) if now() < pending.until => return Err(interference(UNDER_WAY)),
                _ if !view.definitions.catalog.is_same(ddl.base) => return Err(interference(CAME_BETWEEN)),
                _ => {}
            }
            let transition = Transition::new(&view.definitions, ddl.changes);
            let mut pending = Pending { id, until: now() + LEASE, ..Pending::default() };
            for (_, cut) in Vec::from_iter(transition.cuts(Deployment::Cluster)) {
                draft.last_id += 1;
                pending.successors.push(self.plan_successor(&view, &cut?, draft.last_id).await?);
            }
            for step in &transition.steps {
                let definition = &step.definition;
                let mut entry = format::Entry { id: step.continued().map_or(0, |old| old.id), ..Default::default() };
                if !step.continued().is_some_and(|old| Arc::ptr_eq(&old.definition, definition)) {
                    entry.sql.clone_from(&definition.sql);
                    entry.sql_version = definition.sql_version.number();
                    entry.lineage = Lineage::from(&definition.amendments);
                    if let Body::Table(rows) = &definition.body {
                        entry.table = ipc::encode(rows)?;
                    }
                }
                pending.entries.push(entry);
            }
            draft.format = format::FORMAT;
            draft.pending = Some(pending);
            Ok((Some(draft), id))
        })
        .await
    }

    /// Works out where the successor of `cut` begins to read, or why it cannot.
    async fn plan_successor(&self, view: &View, cut: &Cut<Placement>, revision: u64) -> Result<Successor> {
        let old = &cut.old;
        if view.fault(old).is_some() {
            return Err(cannot_alter(old, HAS_FAULTED));
        } else if view.has_ended(old) {
            return Err(cannot_alter(old, HAS_ENDED));
        }
        let watermarks = cut.sources.iter().map(|source| match &source.running {
            Some(running) => view.watermark_read(old, running),
            None => NO_WATERMARK,
        });
        let since = cut.needed_since(watermarks);
        let mut successor = Successor { query: old.id, revision, keep_state: cut.keep_state, ..Successor::default() };
        for (index, source) in cut.sources.iter().enumerate() {
            let start = source.old_index.map_or(Start::default(), |old_index| old.state.stored.starts[old_index]);
            successor.starts.push(start);
            let Some(running) = &source.running else { continue };
            let count = running.partitions();
            let firsts = self.with_connection(running, move |it| it.offsets(count, Bound::First)).await?;
            for (partition, first) in firsts.into_iter().enumerate() {
                let id = SplitId { source: running.id, partition: partition as u32, reader: revision };
                let origin = match (running.stream(), source.old_index) {
                    (Some(_), Some(old_index)) => view.origin(old, old_index, partition),
                    (Some(_), None) => running.state.stored.starts[partition],
                    (None, _) => start,
                };
                successor.origins.push(Origin { source: id.source, partition: id.partition, start: origin });
                let read = view.split_read_by(old, running, partition);
                let split = match (since, read) {
                    (Some(since), _) => replaying(id, origin, read, since),
                    (None, Some(read)) if !read.id.is_shared() => SplitState { id, ..read.clone() },
                    (None, _) if running.stream().is_some() => continue,
                    (None, _) => {
                        successor.starts[index] = self.start_in(running, false).await?;
                        SplitState::at(id, successor.starts[index])
                    }
                };
                let last_unfit = source.last_unfit.as_ref().map_or(0, |revision| revision.topic_offset);
                let has_results = view.log(running, running.id).is_some_and(|log| log.end.rows > log.first.rows);
                let cannot_skip_results = since.is_some() || old.definition.amendments.is_paused;
                if split.offset < first {
                    return Err(cut.expired(index));
                } else if !split.has_all_rules() {
                    let name = running.name();
                    return Err(cut.cannot_rebuild(&format!("it is no longer known which rows of {name} were late")));
                } else if split.offset < last_unfit || (source.is_unfit_now && cannot_skip_results && has_results) {
                    return Err(cut.unfit(index));
                }
                successor.splits.push(SplitState { needs_all_rows: true, ..split });
            }
        }
        Ok(successor)
    }

    /// Waits until the successors of the ALTER `id` are about as far as their queries.
    pub(super) async fn catch_up_successors(&self, id: u64) -> Result<()> {
        let version = self.fresh_view().await?.definitions.manifest.version;
        let mut renewed = Instant::now();
        loop {
            let view = self.cache.view();
            let successors = successors_of(&view, id)?;
            if view.is_active(version) && successors.iter().all(|successor| view.is_near(successor, NEAR_OFFSETS)) {
                return Ok(());
            } else if renewed.elapsed() >= RENEWAL_PERIOD {
                self.update_pending(id, |_, _| {}).await?;
                renewed = Instant::now();
            }
            sleep(POLL_PERIOD).await;
        }
    }

    /// Has the successors of the ALTER `id` copy the state that is kept. They must be drained, as their queries must.
    pub(super) async fn adopt_state(&self, id: u64, pause: &Pause) -> Result<()> {
        let view = self.fresh_view().await?;
        if !successors_of(&view, id)?.iter().all(|successor| pause.has_kept_drained(successor.id)) {
            return Err(interference("the query did not come to rest in time"));
        }
        let version = self.update_pending(id, |pending, version| pending.adopted_in = version).await?;
        successors_of(&self.wait_for("copy the state", |view| view.is_active(version)).await?, id).map(drop)
    }

    /// Renews the lease of the ALTER `id`, in a manifest that also has `change`. Returns that manifest's version.
    async fn update_pending(&self, id: u64, change: impl Fn(&mut Pending, u64)) -> Result<u64> {
        let change = &change;
        self.update_manifest(|view| async move {
            let mut draft = view.definitions.manifest.next();
            let version = draft.version;
            let pending = draft.pending.as_mut().filter(|pending| pending.id == id);
            let pending = pending.ok_or_else(|| interference(CAME_BETWEEN))?;
            pending.until = now() + LEASE;
            change(pending, version);
            Ok((Some(draft), version))
        })
        .await
    }

    /// Removes the successors of an ALTER that `has_ended`. If this fails, their lease runs out.
    pub(super) async fn remove_successors(&self, has_ended: impl Fn(&Pending) -> bool) {
        let has_ended = &has_ended;
        let remove = |view: View| async move {
            let mut draft = view.definitions.manifest.next();
            Ok((draft.pending.take_if(|pending| has_ended(pending)).map(|_| draft), ()))
        };
        let _ = self.update_manifest(remove).await;
    }

    /// Returns the end of the results of `query` in its topic.
    pub(super) async fn end_of_results(&self, query: &Entry) -> Result<i64> {
        let partition = query.log_partition(Channel::Rows);
        Ok(self.with_kafka(move |kafka| kafka.bounds(&partition)).await?.1)
    }
}

/// Returns a split that reads the rows from the event time `since` on, but none from before `origin`. `read` is the split
/// that has read them once.
fn replaying(id: SplitId, origin: Start, read: Option<&SplitState>, since: Time) -> SplitState {
    let times = read.map(|read| &read.times);
    let indexed = times.and_then(|times| times.offset_before(since)).map_or(0, |offset| offset as i64);
    let mut split = SplitState::at(id, Start { offset: indexed.max(origin.offset), ..origin });
    let is_behind = |mark: &&TimeMark| mark.offset <= split.offset as u64;
    let marks = Vec::from_iter(times.iter().flat_map(|times| &times.marks).filter(is_behind).copied());
    if !marks.is_empty() {
        split.times.marks = marks;
    }
    split.rules = read.map(|read| read.rules.clone()).unwrap_or_default();
    split
}

const UNDER_WAY: &str = "another ALTER is under way, or its node has died within the last minute";
pub(super) const CAME_BETWEEN: &str = "another change of definitions came between";

pub(super) fn interference(why: &str) -> Error {
    Error::Cluster(format!("the ALTER was given up, as {why}; nothing has been changed, so run it again"))
}

/// Returns the successors of the ALTER `id`, unless they are gone, or one of them has failed or comes too late.
pub(super) fn successors_of(view: &View, id: u64) -> Result<&[Arc<Entry>]> {
    if view.definitions.manifest.pending.as_ref().is_none_or(|pending| pending.id != id) {
        return Err(interference(CAME_BETWEEN));
    }
    for successor in &view.definitions.successors {
        let query = view.definitions.get(successor.id).unwrap_or(successor);
        if let Some(fault) = view.fault(successor).or_else(|| view.fault(query)) {
            return Err(cannot_alter(query, &format!("it has stopped on a fault: {fault}")));
        } else if view.has_ended(query) {
            return Err(cannot_alter(query, HAS_ENDED));
        }
    }
    Ok(&view.definitions.successors)
}
