//! How a slot follows the manifest: which tasks and splits it has, and what a PAUSE or an ALTER does to them.
//!
//! A query reads a stream through the shared split, unless it is elsewhere in that stream: while it begins with retained
//! rows, while it is paused, and while its successor replays. It then has a split of its own, until that has caught up.

use std::sync::Arc;

use weir_engine::Deployment;

use super::{Slot, split::Split, task::SlotTask};
use crate::{
    backend::cluster::{
        definitions::{Definitions, Entry},
        format::{SplitId, SplitState, Start, TaskId},
    },
    error::Result,
    log::Position,
    runtime::Input,
};

impl Slot {
    /// Stops what `definitions` no longer have, and starts what is new.
    pub(super) fn redefine(&mut self, definitions: Arc<Definitions>) -> Result<()> {
        let has_reader = |id: &SplitId| id.is_shared() || definitions.plan(id.reader).is_some();
        self.splits.retain(|id, _| has_reader(id) && definitions.get(id.source).is_some());
        for split in self.splits.values_mut() {
            split.follow(&definitions)?;
        }
        // An entry that is kept is looked up again, since it may have gained partitions or been altered.
        self.tasks.retain(|id, task| definitions.plan(id.query).map(|new| task.query.clone_from(new)).is_some());
        self.logs.redefine(&definitions);
        let version_before = std::mem::replace(&mut self.outbox.version, definitions.manifest.version);
        self.definitions = Arc::clone(&definitions);

        for stream in definitions.streams() {
            for (partition, &start) in stream.state.stored.starts.iter().enumerate() {
                let (id, slot) = stream.split(partition);
                if slot == self.index && start.added_in == 0 && !self.splits.contains_key(&id) {
                    self.splits.insert(id, Split::new(stream, None, SplitState::at(id, start))?);
                }
            }
        }
        for query in definitions.plans() {
            for (id, slot) in query.tasks() {
                if slot == self.index && !self.tasks.contains_key(&id) {
                    self.start_task(query, id)?;
                }
            }
        }
        // This node cannot tell which tasks such a query has, so a stand-in reports the fault to those of other nodes.
        for entry in definitions.running().chain(&definitions.successors).filter(|it| it.definition.fault().is_some()) {
            let id = TaskId::first_of(entry.revision(), u32::MAX);
            self.tasks.entry(id).or_insert_with(|| SlotTask::new(entry, id, &self.context));
        }
        if definitions.manifest.pending.as_ref().is_some_and(|pending| pending.adopted_in > version_before) {
            self.adopt_state()?;
        }
        for task in self.tasks.values_mut() {
            task.publish_watermark(&mut self.logs);
        }
        self.detach_paused_queries()?;
        // A query's own split must hand its task over before the shared split moves.
        let ids: Vec<SplitId> = self.splits.keys().rev().copied().collect();
        ids.into_iter().try_for_each(|id| self.dispatch(id, Vec::new()))
    }

    fn start_task(&mut self, query: &Arc<Entry>, id: TaskId) -> Result<()> {
        let mut task = SlotTask::new(query, id, &self.context);
        if let Some(own) = task.own_split() {
            let source = &query.sources[id.fragment as usize];
            let from_earliest = query.query().is_some_and(|query| query.options().starts_at_earliest);
            let state = match (self.definitions.successor(query), source.stream()) {
                (Some(successor), _) => successor.splits.iter().find(|split| split.id == own).cloned(),
                (None, None) => Some(SplitState::at(own, query.state.stored.starts[id.fragment as usize])),
                // An added partition that has not begun has nothing to replay, and must begin at the others' watermark.
                (None, Some(_)) if from_earliest && self.splits.contains_key(&own.shared()) => {
                    Some(SplitState::at(own, source.state.stored.starts[id.partition as usize]))
                }
                (None, Some(_)) => None,
            };
            if let Some(state) = state {
                self.splits.insert(own, Split::new(source, Some(query), state)?);
            }
            if let Some(Split { state, .. }) = self.splits.get(&own).or(self.splits.get(&own.shared())) {
                let after = Some(Position { offset: 0, watermark: state.watermark });
                task.state.origin = Some(Start { offset: state.offset, after, added_in: 0 });
                task.read(&Input::Watermark(state.watermark));
            }
        }
        self.tasks.insert(id, task);
        Ok(())
    }

    /// Gives each task of a paused query that reads a shared split a copy of that split, which then stands still.
    pub(super) fn detach_paused_queries(&mut self) -> Result<()> {
        for task in self.tasks.values().filter(|task| task.query.is_paused() && task.is_running()) {
            let Some(own) = task.own_split().filter(|own| !self.splits.contains_key(own)) else { continue };
            if let Some(shared) = self.splits.get_mut(&own.shared()) {
                let state = SplitState { id: own, needs_all_rows: true, ..shared.snapshot() };
                let split = Split::new(&shared.source, Some(&task.query), state)?;
                self.splits.insert(own, split);
            }
        }
        Ok(())
    }

    /// Returns the split at which the own split `id` of a successor must stop, because its query is paused there.
    pub(super) fn paused_predecessor(&self, id: SplitId) -> Option<&Split> {
        let successor = self.definitions.plan(id.reader).filter(|reader| reader.state.is_successor)?;
        let query = self.definitions.get(successor.id).filter(|query| query.is_paused())?;
        self.splits.get(&SplitId { reader: query.revision(), ..id })
    }

    pub(super) fn has_paused_reader(&self, id: SplitId) -> bool {
        self.definitions.plan(id.reader).is_some_and(|reader| reader.is_paused())
    }

    /// Copies the state that is kept from the tasks of each altered query to those of its successor. Operators keep their
    /// state only if both plans have them in the same slots, so nothing moves between slots.
    fn adopt_state(&mut self) -> Result<()> {
        let definitions = Arc::clone(&self.definitions);
        for successor in &definitions.successors {
            let Some(query) = definitions.get(successor.id) else { continue };
            let Some((old_plan, plan)) = query.query().zip(successor.query()) else { continue };
            let keep_state = definitions.successor(successor).is_some_and(|successor| successor.keep_state);
            let cutover = plan.cutover_from(old_plan, keep_state, Deployment::Cluster)?;
            let new_tasks = self.tasks.keys().filter(|id| id.query == successor.revision());
            for partition in std::collections::BTreeSet::from_iter(new_tasks.map(|id| id.partition)) {
                let is_task_of = |entry: &Entry, id: &TaskId| (id.query, id.partition) == (entry.revision(), partition);
                let old_tasks = self.tasks.iter_mut().filter(|(id, _)| is_task_of(query, id));
                let kept = cutover.export(old_tasks.filter_map(|(_, task)| task.pipeline()))?;
                for (_, task) in self.tasks.iter_mut().filter(|(id, _)| is_task_of(successor, id)) {
                    task.adopt(&kept)?;
                }
            }
        }
        Ok(())
    }
}
