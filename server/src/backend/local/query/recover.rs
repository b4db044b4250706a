//! Bringing back a query's state: its last checkpoint, and then a replay up to its stored results.

use bytes::Bytes;
use weir_engine::NO_WATERMARK;

use super::execution::{Execution, Step};
use crate::{
    error::{Error, Result},
    log::{self, Position, Reader},
    runtime::{Backlog, Input, Item, OnWorkers, Output, TaskGraph, Workers},
    storage::{Storage, damaged, delta, format::WriterState},
};

/// A query's tasks, as they were when they had read each source up to a position.
pub(in crate::backend::local) struct Restored {
    pub(super) execution: OnWorkers<Execution>,
    pub(in crate::backend::local) positions: Vec<Position>,
}

impl Restored {
    /// Restores the last of `checkpoints`; without any, the tasks are new and are at `starts`.
    pub(in crate::backend::local) async fn new(
        plan: &weir_engine::Query,
        checkpoints: Vec<Bytes>,
        starts: Vec<Position>,
        workers: &Workers,
    ) -> Result<Self> {
        let plan = plan.clone();
        let own_workers = workers.clone();
        let restore = move || {
            let snapshot = delta::decode(checkpoints)?;
            let tasks = TaskGraph::start(&plan, snapshot.as_ref().map(|snapshot| &snapshot.state)).map_err(
                |error| match error {
                    Error::Engine(error) if snapshot.is_some() => Error::CheckpointMismatch(error),
                    error => error,
                },
            )?;
            let watermark = snapshot.as_ref().map_or(NO_WATERMARK, |snapshot| snapshot.watermark);
            let positions = snapshot.map_or(starts, |snapshot| snapshot.positions);
            let counts = WriterState { positions: positions.clone(), ..WriterState::default() };
            let output = Output::new(counts, watermark, plan.first_column_names());
            let execution = Execution { tasks, backlog: Backlog::default(), output, size: None };
            Ok(Self { execution: OnWorkers::new(execution, &own_workers), positions })
        };
        workers.run(restore).await
    }

    /// Restores the plan with this id, of the query with this name, from its checkpoints in `storage`.
    pub(in crate::backend::local) async fn load(
        storage: &Storage,
        (id, name): (u64, &str),
        plan: &weir_engine::Query,
        starts: Vec<Position>,
        workers: &Workers,
    ) -> Result<Self> {
        let checkpoints = storage.load_checkpoints(id).await?;
        Self::new(plan, checkpoints, starts, workers).await.map_err(|error| match error {
            Error::CheckpointMismatch(_) => error,
            _ => damaged(&storage.folder.store(), format!("cannot read the checkpoint of the query {name}: {error}")),
        })
    }

    /// Has each step measure the size of the state.
    pub(super) async fn start_measuring(&self) -> Result<()> {
        let start = |execution: &mut Execution| {
            execution.start_measuring();
            Ok(())
        };
        self.execution.run(start).await
    }
}

/// Sees each step of a replay, and can end the replay with an error.
type Watch<'a> = &'a (dyn Fn(&Step) -> Result<()> + Sync);

/// Brings the tasks up to the `stored` state, and discards what they emit on the way.
///
/// The discarded rows equal the stored results, because what a query has emitted depends only on how far it has read.
/// They need not come in the same order, nor with the same roundings, so nothing is compared or counted off.
pub(super) async fn replay(
    execution: &OnWorkers<Execution>,
    readers: &mut [Reader],
    stored: WriterState,
    watch: Watch<'_>,
) -> Result<Step> {
    let goals = &stored.positions;
    let is_behind = |readers: &[Reader], source: usize| readers[source].position().offset < goals[source].offset;
    while let Some(source) = (0..goals.len())
        .filter(|&source| is_behind(readers, source))
        .min_by_key(|&source| readers[source].position().watermark)
    {
        let rows_left = (goals[source].offset - readers[source].position().offset) as usize;
        let data = match readers[source].next(rows_left).await? {
            log::Item::Rows { batch, .. } => Input::Rows(batch),
            log::Item::Watermark(watermark) => Input::Watermark(watermark.min(goals[source].watermark)),
            log::Item::End(_) => return Err(Error::Faulted("its input ended while it recovered".into())),
        };
        discard_results_of(execution, source, data, watch).await?;
    }
    for (source, (reader, goal)) in readers.iter_mut().zip(goals).enumerate() {
        reader.skip_to(goal.watermark);
        discard_results_of(execution, source, Input::Watermark(goal.watermark), watch).await?;
    }
    let positions = readers.iter().map(Reader::position).collect();
    let finish = move |execution: &mut Execution| {
        execution.output.counts = WriterState { positions, ..stored };
        execution.step(Vec::new())
    };
    execution.run(finish).await
}

async fn discard_results_of(
    execution: &OnWorkers<Execution>,
    source: usize,
    data: Input,
    watch: Watch<'_>,
) -> Result<()> {
    let mut items = vec![Item { input: source, data, arrived: None }];
    loop {
        let items = std::mem::take(&mut items);
        let step = execution.run(|execution| execution.step(items)).await?;
        watch(&step)?;
        if !step.has_backlog {
            return Ok(());
        }
    }
}
