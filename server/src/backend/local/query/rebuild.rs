//! The cut-over of a query to a new plan.
//!
//! What a query has emitted depends only on how far it has read. So the new plan replays its input beside the old one,
//! with its output discarded, as in a recovery. Once it is near, the old plan is held between two steps, and the new one
//! replays up to exactly that place. Its state there becomes its first checkpoint, which is stored with the manifest.

use std::{sync::Arc, time::Duration};

use futures::future::try_join_all;
use tokio::time::timeout;
use weir_engine::NO_WATERMARK;

use super::{
    Planned, Query,
    execution::{Execution, Step},
    recover::{Restored, replay},
};
use crate::{
    backend::{
        Assessment, CONNECTOR_TIMEOUT, Phase,
        local::entry::{Entry, Instance},
        transition::{Cut, HAS_ENDED, HAS_FAULTED, cannot_alter},
    },
    error::{Error, Result},
    log::{Log, LogWriter, Medium, Position, Reader, Start},
    runtime::Resources,
    storage::{
        Snapshot,
        format::{EndOffsets, Revision, WriterState},
    },
};

type LocalCut = Cut<Arc<Instance>>;

/// The old plan is held once the new one is no more than this many rows behind.
const NEAR_ROWS: u64 = 1 << 16;
/// After this many rounds the old plan is held anyway, which lets the new one catch up with a fast stream.
const MAX_ROUNDS: usize = 20;
const DISK_TIMEOUT: Duration = Duration::from_secs(30);

/// A new plan on its way to the place of the old one. Dropping it lets the old plan go on.
pub(in crate::backend::local) struct Rebuild {
    pub(in crate::backend::local) cut: LocalCut,
    query: Arc<Query>,
    resources: Resources,
    /// A source that the transaction creates has an empty log here.
    logs: Vec<Arc<Log>>,
    /// Where the query counts as having begun in each source.
    starts: Vec<Position>,
    /// The new plan, with a reader for each source, once its replay has begun.
    running: Option<(Restored, Vec<Reader>)>,
    /// The offset in each source at which the replay began.
    replayed_from: Vec<u64>,
    is_holding: bool,
}

/// A new plan that stands exactly where the old one is held.
pub(in crate::backend::local) struct Takeover {
    pub(in crate::backend::local) ended: Revision,
    pub(in crate::backend::local) planned: Arc<Planned>,
    pub(super) restored: Restored,
    pub(super) readers: Vec<Reader>,
    pub(super) state: WriterState,
}

impl Rebuild {
    pub(in crate::backend::local) fn new(cut: LocalCut, resources: &Resources) -> Result<Self> {
        let query = Arc::clone(cut.old.state.query().ok_or(Error::Stopping)?);
        let old_starts = query.progress().planned.starts.clone();
        let mut logs = Vec::new();
        let mut starts = Vec::new();
        for (source, columns) in cut.sources.iter().zip(cut.plan.source_columns()) {
            let running = source.running.as_ref().map(|running| &running.state);
            let empty = Medium::Memory { end: EndOffsets::default().without_watermark(), kept_bytes: 0 };
            let writer = running.and_then(|running| running.writer()).cloned();
            logs.push(Arc::clone(&writer.unwrap_or_else(|| LogWriter::new(0, columns, empty)).logs.rows));
            let first =
                Position { offset: running.map_or(0, |running| running.first_offset()), watermark: NO_WATERMARK };
            starts.push(source.old_index.map_or(first, |index| old_starts[index]));
        }
        let resources = resources.clone();
        let rebuild =
            Self { cut, query, resources, logs, starts, running: None, replayed_from: Vec::new(), is_holding: false };
        rebuild.check_is_running().map(|()| rebuild)
    }

    /// Returns what the cut-over would take now.
    pub(in crate::backend::local) fn assess(&self) -> Result<Assessment> {
        let goals = self.goals();
        let replayed = self.first_offsets(&goals)?.iter().zip(&goals).map(|(from, goal)| goal.offset - from).sum();
        Ok(Assessment { cutover: self.cut.cutover.clone(), replayed })
    }

    /// Replays until each of `rebuilds` is near its old plan.
    pub(in crate::backend::local) async fn catch_up(rebuilds: &mut [Self]) -> Result<()> {
        for _ in 0..MAX_ROUNDS {
            let replaying = rebuilds.iter_mut().filter(|rebuild| rebuild.cut.cutover.history.is_some());
            let replayed = try_join_all(Vec::from_iter(replaying.map(Self::replay))).await?;
            if replayed.iter().all(|&rows| rows <= NEAR_ROWS) {
                break;
            }
        }
        Ok(())
    }

    fn check_is_running(&self) -> Result<()> {
        let reason = match self.query.phase() {
            Phase::Running | Phase::Recovering | Phase::Paused => return Ok(()),
            Phase::WaitingForDisk(cause) => return Err(Error::Disk(cause)),
            Phase::Suspended(_) => "it is suspended, and must run until the new SQL takes over",
            Phase::Ended => HAS_ENDED,
            Phase::Faulted(_) => HAS_FAULTED,
        };
        Err(cannot_alter(&self.cut.old, reason))
    }

    /// Returns how far the new plan must read: as far as the old one has, and to the end of any other source.
    fn goals(&self) -> Vec<Position> {
        let positions = self.query.progress().state.positions;
        let sources = self.cut.sources.iter().zip(&self.logs);
        sources.map(|(source, log)| source.old_index.map_or_else(|| log.head(), |index| positions[index])).collect()
    }

    /// Returns the offset in each source from which the new plan needs its rows, to be right from `goals` on.
    fn first_offsets(&self, goals: &[Position]) -> Result<Vec<u64>> {
        let since = self.cut.needed_since(goals.iter().map(|goal| goal.watermark));
        let first_offset = |(index, goal): (usize, &Position)| {
            let Some(since) = since else { return Ok(goal.offset) };
            let indexed =
                self.cut.sources[index].running.as_ref().and_then(|it| it.state.times.lock().offset_before(since));
            let from = indexed.unwrap_or(0).max(self.starts[index].offset).min(goal.offset);
            if from < self.logs[index].earliest() {
                return Err(self.cut.expired(index));
            }
            self.check_columns(index, from).map(|()| from)
        };
        goals.iter().enumerate().map(first_offset).collect()
    }

    /// Refuses to read the source with this index from an offset whose rows lack a column.
    fn check_columns(&self, index: usize, from: u64) -> Result<()> {
        let source = &self.cut.sources[index];
        let last_unfit = source.last_unfit.as_ref().map_or(0, |revision| revision.end_offset);
        let first_fit = if source.is_unfit_now { self.logs[index].head().offset } else { last_unfit };
        if from < first_fit { Err(self.cut.unfit(index)) } else { Ok(()) }
    }

    /// Replays as far as the old plan has read now, and returns how many rows that took.
    async fn replay(&mut self) -> Result<u64> {
        let goals = self.goals();
        let (restored, mut readers) = match self.running.take() {
            Some(running) => running,
            None => self.begin(&goals).await?,
        };
        let rows = readers.iter().zip(&goals).map(|(reader, goal)| goal.offset - reader.position().offset).sum();
        let watch = |step: &Step| {
            let positions = step.state.positions.iter().zip(&goals);
            let left = positions.map(|(at, goal)| goal.offset.saturating_sub(at.offset)).sum();
            *self.query.left_to_replay.lock() = Some(left);
            match self.resources.memory_pool.has_room_for(step.size.pinned) {
                true => Ok(()),
                false => {
                    Err(cannot_alter(&self.cut.old, "its new state does not fit in --memory-limit beside the old"))
                }
            }
        };
        let goal = WriterState { positions: goals.clone(), ..WriterState::default() };
        let expired = |error| match error {
            Error::OutOfRange { .. } => cannot_alter(&self.cut.old, "rows that it needs expired during the replay"),
            other => other,
        };
        replay(&restored.execution, &mut readers, goal, &watch).await.map_err(expired)?;
        self.running = Some((restored, readers));
        Ok(rows)
    }

    async fn begin(&mut self, goals: &[Position]) -> Result<(Restored, Vec<Reader>)> {
        self.replayed_from = self.first_offsets(goals)?;
        let reader = |(log, &from): (&Arc<Log>, _)| log.reader(Start::Offset(from), true);
        let readers = Vec::from_iter(self.logs.iter().zip(&self.replayed_from).map(reader));
        // The replay must not hold up the streams, while the old plan serves them.
        for reader in &readers {
            reader.set_parked(true);
        }
        let positions = readers.iter().map(Reader::position).collect();
        Ok((Restored::new(&self.cut.plan, None, positions, &self.resources).await?, readers))
    }

    /// Holds the old plan, and gives the new one the state that it would have there. Any query upstream that is cut over
    /// too must be held first.
    pub(in crate::backend::local) async fn hold(&mut self) -> Result<()> {
        // Rows that were acknowledged before the ALTER should be the old plan's, though any place would be right.
        let flushed_and_read = async {
            for upstream in self.cut.old.upstream() {
                if upstream.state.query().is_none_or(|query| !query.control.borrow().is_held) {
                    upstream.state.flush_or_catch_up().await;
                }
            }
        };
        let _ = timeout(CONNECTOR_TIMEOUT, flushed_and_read).await;
        self.is_holding = true;
        self.query.control.send_modify(|control| control.is_held = true);
        self.query.ask(|_| ()).await;
        let mut progress = self.query.progress.subscribe();
        let has_closed = progress.wait_for(|progress| progress.state.closing.is_none());
        let closing =
            |_| cannot_alter(&self.cut.old, "it is still emitting a large window; try again when that is done");
        timeout(DISK_TIMEOUT, has_closed).await.map(drop).map_err(closing)?;
        let cutover = self.cut.cutover.clone();
        let kept = self.query.ask(move |execution| execution.tasks.export_kept(&cutover)).await;
        self.check_is_running()?;
        let kept = kept.ok_or_else(|| cannot_alter(&self.cut.old, "it has stopped"))??;
        let stuck = |_| Error::Disk("the last results of the old SQL are still not stored".into());
        timeout(DISK_TIMEOUT, self.query.writer.flush()).await.map_err(stuck)??;

        self.replay().await?;
        for (index, &from) in self.replayed_from.iter().enumerate() {
            self.check_columns(index, from)?;
        }
        let (restored, _) = self.running.as_ref().ok_or(Error::Stopping)?;
        restored.execution.run(move |execution| execution.tasks.adopt(&kept)).await
    }

    /// Returns the takeover by the plan with the id `revision`, and its first checkpoint. `sources` are the plan's sources
    /// after the transaction, and `first_reader` begins to read one that is new.
    pub(in crate::backend::local) async fn finish(
        &mut self,
        revision: u64,
        sources: &[Arc<Entry>],
        mut first_reader: impl FnMut(&Arc<Log>) -> Reader,
    ) -> Result<(Takeover, Snapshot)> {
        let (restored, mut readers) = self.running.take().ok_or(Error::Stopping)?;
        for (index, source) in
            sources.iter().enumerate().filter(|&(index, _)| self.cut.sources[index].running.is_none())
        {
            readers[index] = first_reader(&source.state.writer().ok_or(Error::Stopping)?.logs.rows);
            self.starts[index] = readers[index].position();
        }
        let positions = Vec::from_iter(readers.iter().map(Reader::position));
        let state = WriterState { positions: positions.clone(), revision, ..self.query.progress().state };
        let counts = state.clone();
        let published = self.query.results().head().watermark;
        let take_snapshot = move |execution: &mut Execution| {
            execution.output.counts = counts;
            execution.output.watermark = execution.output.watermark.max(published);
            execution.snapshot(None)
        };
        let snapshot = restored.execution.run(take_snapshot).await?;
        let sources = readers.iter().map(|reader| Arc::clone(reader.log())).collect();
        let planned = Planned { revision, plan: self.cut.plan.clone(), sources, starts: self.starts.clone() }.into();
        let ended = self.cut.ended_revision(self.query.results().head().offset, 0)?;
        Ok((Takeover { ended, planned, restored: Restored { positions, ..restored }, readers, state }, snapshot))
    }
}

impl Drop for Rebuild {
    fn drop(&mut self) {
        // A dry run must not touch a query that another statement is altering.
        if !self.replayed_from.is_empty() {
            *self.query.left_to_replay.lock() = None;
        }
        if self.is_holding {
            self.query.control.send_modify(|control| control.is_held = false);
        }
    }
}
