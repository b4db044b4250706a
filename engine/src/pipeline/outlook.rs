//! How much a pipeline could emit for its next input.
//!
//! Only a window can pause in the middle of a watermark, and no operator in that of a batch. A caller bounds the output
//! of one call by cutting the input instead, which changes no result: fewer rows at a time, and the watermark in
//! smaller steps.

use std::collections::BTreeMap;

use super::{Leaf, Pipeline, instance::OperatorInstance, node::Node};
use crate::time::{NO_WATERMARK, Time};

/// An operator with a greater fan-out must not get all the rows that a watermark releases at once.
const HOT: usize = 4096;

impl Pipeline {
    /// Returns the most rows that one more row from `source` could turn into. It is 0 if that source is not read.
    pub fn fan_out(&self, source: usize) -> usize {
        fan_out(&self.root, source, &mut BTreeMap::new())
    }

    /// Returns the watermark that `source` has reached.
    pub fn watermark(&self, source: usize) -> Time {
        self.watermarks[source]
    }

    /// Returns the watermark up to which a source that is at `now` can advance, so that `pipelines` close only one of
    /// any windows that overlap, emit only a part of what they have spilled, and release only a few rows into a join
    /// with a hot key. Returns `None` if there is no such risk, and the operators emit about as much as they hold in
    /// memory.
    pub fn next_stop<'a>(pipelines: impl IntoIterator<Item = &'a Self>, now: Time) -> Option<Time> {
        let mut operators = Vec::new();
        for pipeline in pipelines {
            pipeline.root.collect_all(&mut operators);
        }
        // An operator upstream can hold the watermark back, so each operator's distance counts from its own.
        let at_source = |instance: &OperatorInstance, time: Time| {
            let own = instance.watermark();
            let is_unknown = now == NO_WATERMARK || own == NO_WATERMARK;
            if is_unknown { time } else { now.saturating_add(time.saturating_sub(own)) }
        };
        let stop = |instance: &&OperatorInstance| Some(at_source(instance, instance.operator.state()?.next_close()?));
        if operators
            .iter()
            .any(|instance| (0..instance.input_count()).any(|input| instance.operator.fan_out(input) > HOT))
        {
            return operators.iter().filter_map(stop).min();
        }
        let overlapping = operators.iter().filter(|instance| instance.operator.has_overlapping_windows());
        // A window operator that is empty can get its first rows from any operator that holds rows back.
        let of_windows =
            overlapping.filter_map(|window| stop(window).or_else(|| operators.iter().filter_map(stop).min()));
        let of_spilled =
            |instance: &&OperatorInstance| Some(at_source(instance, instance.operator.state()?.next_stop()?));
        of_windows.chain(operators.iter().filter_map(of_spilled)).min()
    }
}

/// `shared` has the fan-out of each shared subplan above `node`.
fn fan_out(node: &Node, source: usize, shared: &mut BTreeMap<usize, usize>) -> usize {
    match node {
        Node::Leaf(Leaf::Source(read)) => usize::from(*read == source),
        Node::Leaf(Leaf::Shared(index)) => shared[index],
        Node::With(index, parts) => {
            let of_subplan = fan_out(&parts[0], source, shared);
            shared.insert(*index, of_subplan);
            fan_out(&parts[1], source, shared)
        }
        Node::Operator(instance, inputs) => {
            let through =
                |(input, node)| fan_out(node, source, shared).saturating_mul(instance.operator.fan_out(input));
            inputs.iter().enumerate().map(through).fold(0, usize::saturating_add)
        }
    }
}
