//! Bringing back a query's state: its last checkpoint, and then a replay up to its stored results.

use weir_engine::{ErrorKind, NO_WATERMARK};

use super::execution::{Execution, MAX_STEP_ITEMS, MAX_STEP_ROWS, Step};
use crate::{
    error::{Error, Result},
    log::{self, Position, Reader},
    runtime::{Backlog, Consumer, Input, Item, OnWorkers, Output, Resources, TaskGraph},
    storage::{
        Snapshot, Storage, damaged,
        format::{Closing, WriterState},
    },
};

/// A query's tasks, as they were when they had read each source up to a position.
pub(in crate::backend::local) struct Restored {
    pub(super) execution: OnWorkers<Execution>,
    pub(in crate::backend::local) positions: Vec<Position>,
}

impl Restored {
    /// Restores `snapshot`; without one, the tasks are new and are at `starts`.
    pub(in crate::backend::local) async fn new(
        plan: &weir_engine::Query,
        snapshot: Option<Snapshot>,
        starts: Vec<Position>,
        resources: &Resources,
    ) -> Result<Self> {
        let plan = plan.clone();
        let own_workers = resources.workers.clone();
        let context = resources.memory_pool.context.clone();
        let restore = move || {
            let tasks = TaskGraph::start(&plan, &context, snapshot.as_ref().map(|snapshot| &snapshot.state)).map_err(
                |error| match error {
                    Error::Engine(error) if snapshot.is_some() && error.kind() != ErrorKind::Storage => {
                        Error::CheckpointMismatch(error)
                    }
                    error => error,
                },
            )?;
            let watermark = snapshot.as_ref().map_or(NO_WATERMARK, |snapshot| snapshot.watermark);
            let last_checkpoint = snapshot.as_ref().map(|snapshot| snapshot.id);
            let positions = snapshot.map_or(starts, |snapshot| snapshot.positions);
            let counts = WriterState { positions: positions.clone(), ..WriterState::default() };
            let output = Output::new(counts, watermark, plan.first_column_names());
            let execution = Execution { tasks, backlog: Backlog::default(), output, last_checkpoint };
            Ok(Self { execution: OnWorkers::new(execution, &own_workers), positions })
        };
        resources.workers.run(restore).await
    }

    /// Restores the plan with this id, of the query with this name, from its checkpoints in `storage`.
    pub(in crate::backend::local) async fn load(
        storage: &Storage,
        (id, name): (u64, &str),
        plan: &weir_engine::Query,
        starts: Vec<Position>,
        resources: &Resources,
    ) -> Result<Self> {
        let restore = async {
            let snapshot = storage.load_checkpoint(id).await?;
            Self::new(plan, snapshot, starts, resources).await
        };
        restore.await.map_err(|error| match error {
            Error::CheckpointMismatch(_) | Error::Disk(_) | Error::Damaged { .. } | Error::Stopping => error,
            _ => damaged(&storage.folder.store(), format!("cannot read the checkpoint of the query {name}: {error}")),
        })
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
        let inputs = next_inputs(&mut readers[source], goals[source]).await?;
        discard_results_of(execution, source, inputs, watch).await?;
    }
    for (source, (reader, goal)) in readers.iter_mut().zip(goals).enumerate() {
        reader.skip_to(goal.watermark);
        discard_results_of(execution, source, vec![Input::Watermark(goal.watermark)], watch).await?;
    }
    let positions = readers.iter().map(Reader::position).collect();
    let mut rest = Vec::new();
    if let Some(Closing { source, watermark, pauses }) = stored.closing.clone() {
        let gates = Vec::from_iter(pauses.into_iter().map(|(position, pause)| (position as usize, pause.into())));
        // A cut could leave the rest of the watermark waiting behind a gate. It was one piece when it first came.
        let give_whole = move |execution: &mut Execution| {
            execution.tasks.set_gates(&gates);
            execution.output.max_bytes = None;
            execution.tasks.process(source as usize, &Input::Watermark(watermark), &mut execution.output)
        };
        execution.run(give_whole).await?;
        readers[source as usize].skip_to(watermark);
        discard_results_of(execution, source as usize, vec![Input::Watermark(watermark)], watch).await?;
        // The position is still before the watermark, and must reach it even if nothing is left to emit.
        rest.push(Item { input: source as usize, data: Input::Watermark(watermark), arrived: None });
    }
    let finish = move |execution: &mut Execution| {
        execution.tasks.set_gates(&[]);
        execution.output.counts = WriterState { positions, ..stored };
        execution.step(rest)
    };
    execution.run(finish).await
}

/// Waits for the input of one step of a replay. `reader` must be before the offset of `goal`, and does not pass it.
async fn next_inputs(reader: &mut Reader, goal: Position) -> Result<Vec<Input>> {
    let first = reader.position().offset;
    let end = goal.offset.min(first + MAX_STEP_ROWS);
    let mut inputs = Vec::new();
    while reader.position().offset < end && inputs.len() < MAX_STEP_ITEMS {
        match reader.try_next((goal.offset - reader.position().offset) as usize)? {
            Some(log::Item::Rows { batch, .. }) => inputs.push(Input::Rows(batch)),
            Some(log::Item::Watermark(watermark)) => inputs.push(Input::Watermark(watermark.min(goal.watermark))),
            Some(log::Item::End(_)) => return Err(Error::Faulted("its input ended while it recovered".into())),
            None if inputs.is_empty() => reader.wait().await?,
            None => break,
        }
    }
    Ok(inputs)
}

async fn discard_results_of(
    execution: &OnWorkers<Execution>,
    source: usize,
    inputs: Vec<Input>,
    watch: Watch<'_>,
) -> Result<()> {
    let mut items = Vec::from_iter(inputs.into_iter().map(|data| Item { input: source, data, arrived: None }));
    loop {
        let items = std::mem::take(&mut items);
        let step = execution.run(|execution| execution.step(items)).await?;
        watch(&step)?;
        if !step.has_backlog {
            return Ok(());
        }
    }
}
