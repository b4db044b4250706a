//! What tells one operator's state from another's.
//!
//! A checkpoint stores a `text` for each operator, and a restore matches states to operators by it. The text must be the
//! same in every release, so it has no expressions, whose planned form is DataFusion's. An ALTER compares two plans of
//! one process, and so can use the `origin`, which has them all.

use std::sync::Arc;

use super::PhysicalNode;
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
    let mut signatures = Vec::new();
    add(root, sources, &mut signatures);
    signatures.into()
}

/// Adds the signatures of `node` and of all below it. Returns how the operators above list it among their inputs.
fn add(node: &PhysicalNode, sources: &[String], signatures: &mut Vec<Signature>) -> String {
    let (factory, inputs, origin) = match node {
        &PhysicalNode::Source(source) => return sources[source].to_lowercase(),
        PhysicalNode::Operator { factory, inputs, origin, .. } => (factory, inputs, origin.clone().unwrap_or_default()),
    };
    let mut below = Vec::new();
    let mut positions = Vec::new();
    for input in inputs {
        below.push(add(input, sources, signatures));
        if matches!(input, PhysicalNode::Operator { .. }) {
            positions.push(signatures.len() - 1);
        }
    }
    let name = factory.name();
    let below = below.join(", ");
    let state = factory.state();
    let text = match &state {
        Some(StateSpec { shape, holds_rows: true, .. }) => format!("{name} {{{shape}}} {} of [{below}]", origin.types),
        Some(StateSpec { shape, .. }) => format!("{name} {{{shape}}} of [{below}]"),
        None => format!("{name} of [{below}]"),
    };
    let history = state.map(|state| state.history);
    signatures.push(Signature { name, text, origin: origin.hash, history, inputs: positions });
    if history.is_some() || inputs.len() > 1 { format!("{name}[{below}]") } else { below }
}
