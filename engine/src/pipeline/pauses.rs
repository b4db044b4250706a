//! Pipelines that have paused in the middle of a watermark, so that the results of a large window can leave in pieces.

use std::collections::HashSet;

use super::{Collector, Pipeline, PipelineOutput};
use crate::{
    Result,
    state::{Pause, State},
};

impl Pipeline {
    /// Returns where each operator that has paused stands, with its position in the uncut plan.
    pub fn pauses(&self) -> Vec<(usize, Pause)> {
        let mut operators = Vec::new();
        self.root.collect_all(&mut operators);
        operators
            .iter()
            .filter_map(|instance| Some((instance.id.position(), instance.operator.state()?.pause()?)))
            .collect()
    }

    /// Returns whether [`Self::resume`] has something to do.
    pub fn can_resume(&self) -> bool {
        self.root.states().any(State::can_resume)
    }

    /// Emits the next piece of what a watermark has released. Returns false if there was none.
    pub fn resume(&mut self, collector: &mut dyn Collector) -> Result<bool> {
        self.root.resume(&mut PipelineOutput { plan: &self.plan, collector, reported: HashSet::new() })
    }

    /// Makes the operators stop at exactly these earlier [`Self::pauses`], until this is called again. A replay then
    /// emits what had been emitted at that moment, and no more.
    pub fn set_gates(&mut self, gates: &[(usize, Pause)]) {
        for instance in self.stored_operators() {
            let gate = gates.iter().find(|(position, _)| *position == instance.id.position());
            if let Some(state) = instance.operator.state_mut() {
                state.set_gate(gate.map(|&(_, pause)| pause));
            }
        }
    }
}
