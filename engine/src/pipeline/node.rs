//! The tree of running operators.
//!
//! Rows are pushed from the leaves to the root. An operator emits by calling the operator above it, so one event is one
//! chain of nested calls, and no batch waits in a queue.

use super::{Leaf, PhysicalNode, instance::OperatorInstance};
use crate::{
    batch::Batch,
    error::Result,
    operator::{Dropped, Output},
    state::{State, StateContext},
    time::Time,
};

/// Hands a batch or a watermark to one leaf.
pub(super) type Event<'a> = &'a dyn Fn(&mut dyn Output) -> Result<()>;

/// The running form of a [`PhysicalNode`].
pub(super) enum Node {
    Leaf(Leaf),
    With(usize, Box<[Node; 2]>),
    Operator(OperatorInstance, Vec<Node>),
}

impl Node {
    pub(super) fn new(planned: &PhysicalNode, context: &StateContext) -> Result<Self> {
        Ok(match planned {
            PhysicalNode::Leaf(leaf) => Self::Leaf(*leaf),
            PhysicalNode::With(index, parts) => {
                Self::With(*index, Box::new([Self::new(&parts[0], context)?, Self::new(&parts[1], context)?]))
            }
            PhysicalNode::Operator { id, factory, inputs, .. } => Self::Operator(
                OperatorInstance::start(*id, factory, inputs.len(), context)?,
                inputs.iter().map(|input| Self::new(input, context)).collect::<Result<_>>()?,
            ),
        })
    }

    /// Delivers `event` to each leaf that is `target`, from left to right. The node's output goes to `out`.
    pub(super) fn deliver(&mut self, target: Leaf, event: Event, out: &mut dyn Output) -> Result<()> {
        match self {
            Self::Leaf(leaf) if *leaf == target => event(out),
            Self::Leaf(_) => Ok(()),
            Self::With(index, parts) => {
                let [subplan, readers] = &mut **parts;
                subplan.deliver(target, event, &mut Tee { index: *index, readers, out })?;
                readers.deliver(target, event, out)
            }
            Self::Operator(instance, inputs) => {
                for (input, node) in inputs.iter_mut().enumerate() {
                    node.deliver(target, event, &mut instance.input(input, out))?;
                }
                Ok(())
            }
        }
    }

    /// Resumes the paused operator that is nearest to the output, and returns whether there was one.
    pub(super) fn resume(&mut self, out: &mut dyn Output) -> Result<bool> {
        match self {
            Self::Leaf(_) => Ok(false),
            Self::With(index, parts) => {
                let [subplan, readers] = &mut **parts;
                Ok(readers.resume(out)? || subplan.resume(&mut Tee { index: *index, readers, out })?)
            }
            Self::Operator(instance, inputs) => {
                if instance.resume(out)? {
                    return Ok(true);
                }
                for (input, node) in inputs.iter_mut().enumerate() {
                    if node.resume(&mut instance.input(input, out))? {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
        }
    }

    /// Adds the operators that have state or several inputs to `stored`, in post-order. The others are left out of a
    /// checkpoint, so that a release can add or remove them without outdating it.
    pub(super) fn collect_stored<'a>(&'a mut self, stored: &mut Vec<&'a mut OperatorInstance>) {
        match self {
            Self::Leaf(_) => {}
            Self::With(_, parts) => parts.iter_mut().for_each(|part| part.collect_stored(stored)),
            Self::Operator(instance, inputs) => {
                inputs.iter_mut().for_each(|input| input.collect_stored(stored));
                if instance.operator.state().is_some() || instance.input_count() > 1 {
                    stored.push(instance);
                }
            }
        }
    }

    /// Adds all operators to `all`, in post-order.
    pub(super) fn collect_all<'a>(&'a self, all: &mut Vec<&'a OperatorInstance>) {
        match self {
            Self::Leaf(_) => {}
            Self::With(_, parts) => parts.iter().for_each(|part| part.collect_all(all)),
            Self::Operator(instance, inputs) => {
                inputs.iter().for_each(|input| input.collect_all(all));
                all.push(instance);
            }
        }
    }

    /// Returns the state of each operator that has any.
    pub(super) fn states(&self) -> impl Iterator<Item = &dyn State> {
        let mut all = Vec::new();
        self.collect_all(&mut all);
        all.into_iter().filter_map(|instance| instance.operator.state())
    }
}

/// Takes the output of the shared subplan with this `index`, and hands it to each leaf that reads it.
struct Tee<'a> {
    index: usize,
    readers: &'a mut Node,
    out: &'a mut dyn Output,
}

impl Output for Tee<'_> {
    fn rows(&mut self, rows: Batch) -> Result<()> {
        self.readers.deliver(Leaf::Shared(self.index), &|reader| reader.rows(rows.clone()), self.out)
    }

    fn send(&mut self, exchange: usize, rows: Batch) -> Result<()> {
        self.out.send(exchange, rows)
    }

    fn watermark(&mut self, watermark: Time) -> Result<()> {
        self.readers.deliver(Leaf::Shared(self.index), &|reader| reader.watermark(watermark), self.out)
    }

    fn dropped(&mut self, dropped: Dropped) {
        self.out.dropped(dropped);
    }
}
