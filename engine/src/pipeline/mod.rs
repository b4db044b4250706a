//! A running query, or a running fragment of one.
//!
//! A [`Plan`] is a tree of operator factories, and a [`Pipeline`] is the tree of operators that they start. Plain
//! `RecordBatch`es enter and leave a pipeline. Only inside it are they the [`Batch`]es that operators work on.

mod instance;
mod node;
mod outlook;
mod pauses;
mod physical;
mod preview;
mod signature;
mod source;

use std::{collections::HashSet, sync::Arc};

use arrow::array::RecordBatch;
pub use instance::OperatorMetrics;
pub(crate) use physical::{AddedOperator, Leaf, OperatorId, PhysicalNode, Plan};
pub use preview::Preview;
pub(crate) use signature::{Origin, Signature};
pub(crate) use source::SourceColumns;
pub use source::{conform, conform_stamped, converts};

use self::{
    instance::OperatorInstance,
    node::{Event, Node},
};
use crate::{
    batch::Batch,
    error::{Error, Result},
    operator::{Dropped, Output},
    rows,
    state::{Extent, State, StateContext, StoredState},
    time::{NO_WATERMARK, Time},
};

/// Receives the output of a pipeline.
pub trait Collector {
    /// Takes final results, with their stamps.
    fn rows(&mut self, rows: RecordBatch) -> Result<()>;

    /// Takes rows that a fragment sends to the exchange with this index in its distributed plan.
    fn send(&mut self, exchange: usize, _rows: RecordBatch) -> Result<()> {
        Err(Error::internal(format!("nothing takes the rows for exchange {exchange}")))
    }

    /// Learns that every window that ends at or before `watermark` has been emitted. The watermark of a fragment holds
    /// for all the exchanges that it sends to.
    fn watermark(&mut self, watermark: Time) -> Result<()>;

    /// Learns of a row or a group that is missing from the results.
    fn dropped(&mut self, dropped: Dropped);
}

/// A running query or fragment. It must get the stamped rows and the watermarks of each source in the order in which
/// that source made them. After an error it cannot go on.
pub struct Pipeline {
    plan: Arc<Plan>,
    context: StateContext,
    root: Node,
    watermarks: Vec<Time>,
}

/// The exported state of a pipeline.
#[derive(Debug, Clone)]
pub struct PipelineState {
    /// The watermark of each source.
    pub watermarks: Vec<Time>,
    /// The state of each operator that has state or several inputs, in post-order.
    pub operators: Vec<OperatorState>,
    /// Whether the state is that of a stored checkpoint, on which [`Extent::Changes`] can build after a restore.
    pub is_checkpoint: bool,
}

/// The exported state of one operator.
#[derive(Debug, Clone)]
pub struct OperatorState {
    /// What the state is of. Format version 1 stored no signatures, so its states go by their positions.
    pub signature: Option<String>,
    /// The watermark of each input, which an operator upstream may have held back.
    pub watermarks: Vec<Time>,
    /// The operator's rows.
    pub stored: StoredState,
}

impl Pipeline {
    pub(crate) fn new(plan: Arc<Plan>, context: &StateContext) -> Result<Self> {
        let watermarks = vec![NO_WATERMARK; plan.sources.len()];
        let context = context.for_sources(&plan.sources[..plan.source_columns.len()]);
        Ok(Self { root: Node::new(&plan.root, &context)?, context, watermarks, plan })
    }

    fn from_state(plan: Arc<Plan>, context: &StateContext, state: &PipelineState) -> Result<Self> {
        let mut pipeline = Self::new(plan, context)?;
        if state.watermarks.len() != pipeline.watermarks.len() {
            return Err(misfit());
        }
        restore_operators(&Arc::clone(&pipeline.plan), pipeline.stored_operators(), state)?;
        pipeline.watermarks.clone_from(&state.watermarks);
        Ok(pipeline)
    }

    /// Takes stamped rows from the source with that index.
    pub fn push(&mut self, source: usize, rows: &RecordBatch, collector: &mut dyn Collector) -> Result<()> {
        let conformed = self.plan.source_columns.get(source).map(|columns| columns.conform(rows)).transpose()?;
        let mut batch = Batch::unflatten(conformed.as_ref().unwrap_or(rows), self.plan.hidden_columns[source])?;
        if let Some(arrivals) = self.plan.numbering.renumbered(batch.arrivals(), source)? {
            batch = batch.with_arrivals(arrivals);
        }
        self.deliver(source, &|input| input.rows(batch.clone()), collector)
    }

    /// Takes a source's watermark, which is [`END_OF_TIME`](crate::time::END_OF_TIME) when the source is finished.
    /// If that closes a large window, the pipeline pauses, and the caller must [`resume`](Self::resume) it.
    pub fn advance(&mut self, source: usize, watermark: Time, collector: &mut dyn Collector) -> Result<()> {
        if watermark <= self.watermarks[source] {
            return Ok(());
        }
        self.watermarks[source] = watermark;
        self.deliver(source, &|input| input.watermark(watermark), collector)
    }

    /// Returns the watermark at which the next window closes.
    pub fn next_close(&self) -> Option<Time> {
        self.root.states().filter_map(State::next_close).min()
    }

    /// Estimates the size of the state, in memory and spilled.
    pub fn state_bytes(&self) -> usize {
        self.root.states().map(State::bytes).sum()
    }

    /// Estimates the memory that the state takes.
    pub fn memory_bytes(&self) -> usize {
        self.root.states().map(State::memory_bytes).sum()
    }

    /// Estimates the memory of the state that cannot be spilled.
    pub fn pinned_bytes(&self) -> usize {
        self.root.states().map(State::pinned_bytes).sum()
    }

    /// Spills state if memory is short. A pipeline that has input does that by itself.
    pub fn spill_if_needed(&mut self) -> Result<()> {
        let mut states = self.stored_operators().into_iter().filter_map(|instance| instance.operator.state_mut());
        states.try_for_each(|state| state.spill_if_needed())
    }

    /// Returns whether some state should have been spilled, and the disk has refused.
    pub fn waits_for_disk(&self) -> bool {
        self.root.states().any(State::waits_for_disk)
    }

    /// Returns the counters of each operator, in post-order.
    pub fn metrics(&self) -> Vec<OperatorMetrics> {
        let mut operators = Vec::new();
        self.root.collect_all(&mut operators);
        operators.into_iter().map(OperatorInstance::metrics).collect()
    }

    /// Copies the state out, or what is new of it.
    pub fn export(&mut self, extent: Extent) -> Result<PipelineState> {
        let operators = export_operators(&Arc::clone(&self.plan), self.stored_operators(), extent)?;
        Ok(PipelineState { watermarks: self.watermarks.clone(), operators, is_checkpoint: extent != Extent::Copy })
    }

    /// Returns another pipeline of the same plan, which goes on from `state`. Its counters begin at zero.
    pub fn restored(&self, state: &PipelineState) -> Result<Self> {
        Self::from_state(Arc::clone(&self.plan), &self.context, state)
    }

    /// Exports `tasks`, one for each fragment of a query with that many `sources`, as the state of the uncut plan.
    /// The first tasks read the sources, one each.
    pub(crate) fn export_uncut(tasks: &mut [&mut Self], sources: usize, extent: Extent) -> Result<PipelineState> {
        let watermarks = (0..sources).map(|source| tasks[source].watermarks[source]).collect();
        let plan = Arc::clone(&tasks[0].plan);
        let operators = export_operators(&plan, uncut_operators(tasks.iter_mut().map(|task| &mut **task)), extent)?;
        Ok(PipelineState { watermarks, operators, is_checkpoint: extent != Extent::Copy })
    }

    /// Reverses [`Self::export_uncut`] on `tasks` that have had no input yet.
    ///
    /// The watermarks of the exchanges are not stored, and need not be: an operator with state has its own.
    pub(crate) fn restore_uncut(tasks: &mut [Self], sources: usize, state: &PipelineState) -> Result<()> {
        if state.watermarks.len() != sources {
            return Err(misfit());
        }
        restore_operators(&Arc::clone(&tasks[0].plan), uncut_operators(tasks.iter_mut()), state)?;
        for (source, &watermark) in state.watermarks.iter().enumerate() {
            tasks[source].watermarks[source] = watermark;
        }
        Ok(())
    }

    /// Exports the state of each operator for which `new_id` returns an id, under that id.
    pub(crate) fn export_some(
        &mut self,
        new_id: impl Fn(OperatorId) -> Option<OperatorId>,
    ) -> Result<Vec<(OperatorId, OperatorState)>> {
        let plan = Arc::clone(&self.plan);
        let export = |instance: &mut OperatorInstance| {
            let id = new_id(instance.id)?;
            Some(instance.export(&plan, Extent::Copy).map(|state| (id, state)))
        };
        self.stored_operators().into_iter().filter_map(export).collect()
    }

    /// Replaces the state of each operator that has one among `states`.
    pub(crate) fn replace_some(&mut self, states: &[(OperatorId, OperatorState)]) -> Result<()> {
        let context = self.context.clone();
        for instance in self.stored_operators() {
            if let Some((_, state)) = states.iter().find(|(id, _)| *id == instance.id) {
                instance.replace_state(state, &context)?;
            }
        }
        Ok(())
    }

    fn stored_operators(&mut self) -> Vec<&mut OperatorInstance> {
        let mut stored = Vec::new();
        self.root.collect_stored(&mut stored);
        stored
    }

    fn deliver(&mut self, source: usize, event: Event, collector: &mut dyn Collector) -> Result<()> {
        let mut out = PipelineOutput { plan: &self.plan, collector, reported: HashSet::new() };
        self.root.deliver(Leaf::Source(source), event, &mut out)
    }
}

/// Returns the operators of `tasks` that the uncut pipeline would store, in its order.
fn uncut_operators<'a>(tasks: impl Iterator<Item = &'a mut Pipeline>) -> Vec<&'a mut OperatorInstance> {
    let mut stored = Vec::new();
    for task in tasks {
        task.root.collect_stored(&mut stored);
    }
    stored.retain(|instance| !instance.id.is_added());
    stored.sort_by_key(|instance| instance.id);
    stored
}

fn export_operators(plan: &Plan, instances: Vec<&mut OperatorInstance>, extent: Extent) -> Result<Vec<OperatorState>> {
    instances.into_iter().map(|instance| instance.export(plan, extent)).collect()
}

/// Gives each operator the first state with its signature. Each state must find its operator.
fn restore_operators(plan: &Plan, instances: Vec<&mut OperatorInstance>, whole: &PipelineState) -> Result<()> {
    let mut states = Vec::from_iter(&whole.operators);
    let is_in_order = instances.iter().zip(&states).all(|(own, state)| state.signature == Some(own.signature(plan)));
    for instance in instances {
        let signature = instance.signature(plan);
        let fits = |state: &&OperatorState| state.signature.as_ref().is_none_or(|stored| *stored == signature);
        let Some(index) = states.iter().position(fits) else {
            let stored = states.first().and_then(|state| state.signature.as_deref()).unwrap_or("none");
            return Err(Error::invalid(format!("{}: the plan has {signature}, and the state {stored}", misfit())));
        };
        let state = states.remove(index);
        if state.watermarks.len() != instance.input_count() {
            return Err(misfit());
        }
        // Pieces are stored by their operator's position, so a checkpoint cannot build on those of another position.
        instance.restore(state, whole.is_checkpoint && is_in_order)?;
    }
    if states.is_empty() { Ok(()) } else { Err(misfit()) }
}

fn misfit() -> Error {
    Error::invalid("the state is that of other operators")
}

/// Takes the output of the root during one event. It flattens batches, and reports each dropped row only once.
struct PipelineOutput<'a> {
    plan: &'a Plan,
    collector: &'a mut dyn Collector,
    reported: HashSet<(u64, bool)>,
}

impl Output for PipelineOutput<'_> {
    fn rows(&mut self, results: Batch) -> Result<()> {
        if results.num_rows() == 0 {
            return Ok(());
        }
        let schema = self.plan.output.as_ref().ok_or_else(|| Error::internal("results before the last fragment"))?;
        self.collector.rows(rows::named(&results.flatten()?, schema)?)
    }

    fn send(&mut self, exchange: usize, rows: Batch) -> Result<()> {
        self.collector.send(exchange, rows.flatten()?)
    }

    fn watermark(&mut self, watermark: Time) -> Result<()> {
        self.collector.watermark(watermark)
    }

    fn dropped(&mut self, dropped: Dropped) {
        if dropped.identity().is_none_or(|identity| self.reported.insert(identity)) {
            let place = dropped.origin.and_then(|origin| self.plan.numbering.in_source(origin));
            self.collector.dropped(Dropped { place, ..dropped });
        }
    }
}
