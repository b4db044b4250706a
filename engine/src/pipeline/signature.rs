//! What tells one operator's state from another's.
//!
//! A checkpoint stores a `text` for each operator, and a restore matches states to operators by it. The text must be
//! the same in every release, so it has no expressions, whose planned form is DataFusion's. An ALTER compares two plans
//! of one process, and so can use the `origin`, which has them all.

use std::sync::Arc;

use super::{Leaf, PhysicalNode};
use crate::operator::{History, StateSpec};

/// The part of the logical plan that an operator was lowered from.
#[derive(Default)]
pub(crate) struct Origin {
    /// A hash of that node and of all below it.
    pub(crate) hash: u64,
    /// The types of the node's inputs, expressions and output, which decide those of the rows that an operator holds.
    pub(crate) types: String,
}

pub(crate) struct Signature {
    pub(crate) name: &'static str,
    /// The operator's kind, the shape of its state, and the sources and the kinds of stored operators below it.
    pub(crate) text: String,
    pub(crate) origin: u64,
    /// An operator without state has none.
    pub(crate) history: Option<History>,
    /// The positions of the operator's inputs, other than sources.
    pub(crate) inputs: Vec<usize>,
}

/// Returns the signature of each operator of `root`, in post-order.
pub(super) fn of_plan(root: &PhysicalNode, sources: &[String]) -> Arc<[Signature]> {
    let mut signer = Signer { sources, shared: Vec::new(), signatures: Vec::new() };
    signer.add(root);
    signer.signatures.into()
}

/// A node as the operators above it see it. A shared subplan looks the same as a copy for each reader would.
#[derive(Clone)]
struct Input {
    /// How their signatures list the node.
    text: String,
    /// The position of its last operator. A source has none.
    position: Option<usize>,
}

struct Signer<'a> {
    sources: &'a [String],
    shared: Vec<Input>,
    signatures: Vec<Signature>,
}

impl Signer<'_> {
    /// Adds the signatures of `node` and of all below it.
    fn add(&mut self, node: &PhysicalNode) -> Input {
        let (factory, inputs, origin) = match node {
            PhysicalNode::Leaf(Leaf::Source(source)) => {
                return Input { text: self.sources[*source].to_lowercase(), position: None };
            }
            PhysicalNode::Leaf(Leaf::Shared(index)) => return self.shared[*index].clone(),
            PhysicalNode::With(_, parts) => {
                let subplan = self.add(&parts[0]);
                self.shared.push(subplan);
                return self.add(&parts[1]);
            }
            PhysicalNode::Operator { factory, inputs, origin, .. } => {
                (factory, inputs, origin.clone().unwrap_or_default())
            }
        };
        let inputs = Vec::from_iter(inputs.iter().map(|input| self.add(input)));
        let name = factory.name();
        let below = Vec::from_iter(inputs.iter().map(|input| input.text.as_str())).join(", ");
        let state = factory.state();
        let text = match &state {
            Some(StateSpec { shape, holds_rows: true, .. }) => {
                format!("{name} {{{shape}}} {} of [{below}]", origin.types)
            }
            Some(StateSpec { shape, .. }) => format!("{name} {{{shape}}} of [{below}]"),
            None => format!("{name} of [{below}]"),
        };
        let history = state.map(|state| state.history);
        let positions = inputs.iter().filter_map(|input| input.position).collect();
        self.signatures.push(Signature { name, text, origin: origin.hash, history, inputs: positions });
        let is_stored = history.is_some() || inputs.len() > 1;
        Input {
            text: if is_stored { format!("{name}[{below}]") } else { below },
            position: Some(self.signatures.len() - 1),
        }
    }
}
