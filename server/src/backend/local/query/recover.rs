//! Bringing back a query's state: its last checkpoint, and then a replay up to its stored results.

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use weir_engine::NO_WATERMARK;

use super::execution::{Execution, SourceItem, Step};
use crate::{
    error::{Error, Result},
    log::{Item, Position, Reader},
    runtime::{Input, OnWorkers, Output, TaskGraph, Workers},
    storage::{Storage, damaged, delta, format::WriterState},
};

/// A query's tasks, as they were when they had read each source up to a position.
pub(in crate::backend::local) struct Restored {
    pub(super) execution: OnWorkers<Execution>,
    pub(in crate::backend::local) positions: Vec<Position>,
}

impl Restored {
    /// Restores the last of `checkpoints`; without any, the tasks are new and are at `starts`. `sources` has the columns
    /// of each source.
    pub(in crate::backend::local) async fn new(
        plan: &weir_engine::Query,
        sources: Vec<SchemaRef>,
        checkpoints: Vec<Bytes>,
        starts: Vec<Position>,
        workers: &Workers,
    ) -> Result<Self> {
        let plan = plan.clone();
        let own_workers = workers.clone();
        let restore = move || {
            let snapshot = delta::decode(checkpoints)?;
            let tasks = TaskGraph::start(&plan, snapshot.as_ref().map(|snapshot| &snapshot.state))?;
            let watermark = snapshot.as_ref().map_or(NO_WATERMARK, |snapshot| snapshot.watermark);
            let output = Output::new(WriterState::default(), watermark, sources.into_iter());
            let execution = OnWorkers::new(Execution { tasks, output, size: None }, &own_workers);
            Ok(Self { execution, positions: snapshot.map_or(starts, |snapshot| snapshot.positions) })
        };
        workers.run(restore).await
    }

    /// Restores the query with this id and name from its checkpoints in `storage`.
    pub(in crate::backend::local) async fn load(
        storage: &Storage,
        (id, name): (u64, &str),
        plan: &weir_engine::Query,
        sources: Vec<SchemaRef>,
        starts: Vec<Position>,
        workers: &Workers,
    ) -> Result<Self> {
        let checkpoints = storage.load_checkpoints(id).await?;
        Self::new(plan, sources, checkpoints, starts, workers).await.map_err(|error| {
            damaged(&storage.folder.store(), format!("the checkpoint of the query {name} does not fit it: {error}"))
        })
    }
}

/// Brings the tasks up to the `stored` state, and discards what they emit on the way.
///
/// The discarded rows equal the stored results, because what a query has emitted depends only on how far it has read.
/// They need not come in the same order, nor with the same roundings, so nothing is compared or counted off.
pub(super) async fn replay(
    execution: &OnWorkers<Execution>,
    readers: &mut [Reader],
    stored: WriterState,
) -> Result<Step> {
    let goals = &stored.positions;
    let is_behind = |readers: &[Reader], source: usize| readers[source].position().offset < goals[source].offset;
    while let Some(source) = (0..goals.len())
        .filter(|&source| is_behind(readers, source))
        .min_by_key(|&source| readers[source].position().watermark)
    {
        let rows_left = (goals[source].offset - readers[source].position().offset) as usize;
        let input = match readers[source].next(rows_left).await? {
            Item::Rows { batch, .. } => Input::Rows(batch),
            Item::Watermark(watermark) => Input::Watermark(watermark.min(goals[source].watermark)),
            Item::End(_) => return Err(Error::Faulted("its input ended while it recovered".into())),
        };
        let items = vec![SourceItem { source, input, arrived: None }];
        execution.run(move |execution| execution.step(items, Vec::new()).map(drop)).await?;
    }
    let mut last_items = Vec::new();
    for (source, (reader, goal)) in readers.iter_mut().zip(goals).enumerate() {
        reader.skip_to(goal.watermark);
        last_items.push(SourceItem { source, input: Input::Watermark(goal.watermark), arrived: None });
    }
    let positions = readers.iter().map(Reader::position).collect();
    let finish = move |execution: &mut Execution| {
        execution.step(last_items, Vec::new())?;
        execution.output.counts = stored;
        execution.step(Vec::new(), positions)
    };
    execution.run(finish).await
}
