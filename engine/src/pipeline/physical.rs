//! The physical plan: a tree of operator factories, each with its identity.
//!
//! A subplan that has several readers stands once in the tree, above them all, as a name in a `WITH` clause does.

use std::{fmt, sync::Arc};

use arrow::datatypes::SchemaRef;

use super::{OperatorMetrics, Origin, Signature, SourceColumns, signature};
use crate::{arrival::Numbering, batch::HiddenColumns, operator::OperatorFactory};

/// Identifies an operator of a query. It is the same in every fragment, every task and after every restart.
///
/// An operator of the uncut plan is known by its position in post-order, and is shown as `3`. An operator that the cut
/// into fragments adds is known by the operator and the input that it serves, and is shown as `3.send0`. Operators that
/// serve the query's output have the position after the last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct OperatorId {
    position: usize,
    /// The purpose of an added operator, and the index of the input or of the fragment that it is for.
    added: Option<(AddedOperator, usize)>,
}

/// The purposes for which the cut into fragments adds an operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum AddedOperator {
    /// It prepares rows before they are sent.
    Before,
    /// It sends rows to an exchange.
    Send,
    /// It restores the order of the rows that an exchange delivers.
    Merge,
    /// It is the root of a fragment.
    Branches,
}

impl OperatorId {
    fn at(position: usize) -> Self {
        Self { position, added: None }
    }

    /// Returns the id of an operator that the cut adds for this one.
    pub(crate) fn added(self, purpose: AddedOperator, index: usize) -> Self {
        Self { position: self.position, added: Some((purpose, index)) }
    }

    /// Returns the position of the operator in the uncut plan, or of the one that it serves.
    pub(crate) fn position(self) -> usize {
        self.position
    }

    /// Returns the id that the operator has in a plan where it, or the one that it serves, is at `position`.
    pub(crate) fn moved_to(self, position: usize) -> Self {
        Self { position, ..self }
    }

    /// Returns whether the operator exists only because the plan was cut into fragments.
    pub(crate) fn is_added(self) -> bool {
        self.added.is_some()
    }
}

impl fmt::Display for OperatorId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some((purpose, index)) = self.added else { return write!(f, "{}", self.position) };
        let purpose = match purpose {
            AddedOperator::Before => "before",
            AddedOperator::Send => "send",
            AddedOperator::Merge => "merge",
            AddedOperator::Branches => "branches",
        };
        write!(f, "{}.{purpose}{index}", self.position)
    }
}

/// Where the rows at the bottom of a tree come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Leaf {
    /// The stream, query or exchange with this index among the plan's sources.
    Source(usize),
    /// The shared subplan with this index.
    Shared(usize),
}

/// A planned query, or a part of one.
#[derive(Clone)]
pub(crate) enum PhysicalNode {
    Leaf(Leaf),
    /// The shared subplan with this index, and the tree whose leaves read it. The output is that of the tree.
    With(usize, Box<[PhysicalNode; 2]>),
    Operator {
        id: OperatorId,
        factory: Arc<dyn OperatorFactory>,
        inputs: Vec<PhysicalNode>,
        /// Only the operators of an uncut plan have one.
        origin: Option<Arc<Origin>>,
    },
}

impl PhysicalNode {
    /// Returns a node for the planner. It gets its id from [`Plan::new`], once the whole tree is known.
    pub(crate) fn new(factory: impl OperatorFactory + 'static, inputs: Vec<Self>) -> Self {
        Self::Operator { id: OperatorId::at(0), factory: Arc::new(factory), inputs, origin: None }
    }

    /// Returns a node that has this one as its only input.
    pub(crate) fn then(self, factory: impl OperatorFactory + 'static) -> Self {
        Self::new(factory, vec![self])
    }

    /// Returns this node with the `shared` subplans that it reads. Each has its index, and can read those before it.
    pub(crate) fn with_shared(self, shared: impl DoubleEndedIterator<Item = (usize, Self)>) -> Self {
        shared.rfold(self, |readers, (index, subplan)| Self::With(index, Box::new([subplan, readers])))
    }

    pub(crate) fn inputs(&self) -> &[Self] {
        match self {
            Self::Leaf(_) => &[],
            Self::With(_, parts) => &parts[..],
            Self::Operator { inputs, .. } => inputs,
        }
    }

    pub(crate) fn inputs_mut(&mut self) -> &mut [Self] {
        match self {
            Self::Leaf(_) => &mut [],
            Self::With(_, parts) => &mut parts[..],
            Self::Operator { inputs, .. } => inputs,
        }
    }

    /// Gives `new` to each operator that has no origin yet. Those are the last that were added.
    pub(crate) fn set_origin(&mut self, new: &Arc<Origin>) {
        if let Self::Operator { origin: origin @ None, inputs, .. } = self {
            *origin = Some(Arc::clone(new));
            for input in inputs {
                input.set_origin(new);
            }
        }
    }

    /// Returns whether this node, or any that feeds it, is the operator at `position`.
    pub(crate) fn has_operator(&self, position: usize) -> bool {
        matches!(self, Self::Operator { id, .. } if *id == OperatorId::at(position))
            || self.inputs().iter().any(|input| input.has_operator(position))
    }

    /// Returns whether this node, or any that feeds it, is a filter.
    pub(crate) fn has_filter(&self) -> bool {
        matches!(self, Self::Operator { factory, .. } if factory.is_filter())
            || self.inputs().iter().any(Self::has_filter)
    }

    /// Numbers the operators in post-order, from `next` on.
    fn assign_ids(&mut self, next: &mut usize) {
        for input in self.inputs_mut() {
            input.assign_ids(next);
        }
        if let Self::Operator { id, .. } = self {
            *id = OperatorId::at(*next);
            *next += 1;
        }
    }
}

/// The physical plan of a whole query, or of one fragment.
pub(crate) struct Plan {
    pub(crate) root: PhysicalNode,
    /// The names of the streams and queries that the query reads. In a fragment, those of the exchanges follow.
    pub(crate) sources: Vec<String>,
    /// The columns of each of the query's sources. The exchanges have none here.
    pub(crate) source_columns: Arc<[SourceColumns]>,
    /// The signature of each operator of the uncut plan, by its position.
    pub(crate) signatures: Arc<[Signature]>,
    /// The hidden columns of the rows of each source.
    pub(crate) hidden_columns: Vec<HiddenColumns>,
    /// The numbering of the streams behind the query's sources. It does not cover the exchanges.
    pub(crate) numbering: Numbering,
    /// The columns of the results, then the stamps. It is `None` in a fragment that sends its rows to exchanges.
    pub(crate) output: Option<SchemaRef>,
}

impl Plan {
    /// Returns the uncut plan of a query.
    pub(crate) fn new(
        mut root: PhysicalNode,
        sources: Vec<(String, SourceColumns)>,
        numbering: Numbering,
        output: SchemaRef,
    ) -> Self {
        root.assign_ids(&mut 0);
        let (sources, source_columns): (Vec<_>, Vec<_>) = sources.into_iter().unzip();
        Self {
            signatures: signature::of_plan(&root, &sources),
            hidden_columns: vec![HiddenColumns::Stamps; sources.len()],
            source_columns: source_columns.into(),
            root,
            sources,
            numbering,
            output: Some(output),
        }
    }

    /// Returns the signature that is stored with the state of the operator `id`, which has this `name`.
    pub(super) fn stored_signature(&self, id: OperatorId, name: &str) -> String {
        let own = self.signatures.get(id.position).map_or("the results", |signature| &signature.text);
        id.added.map_or_else(|| own.into(), |(_, index)| format!("{name} {index} for {own}"))
    }

    /// Returns the id that stands for the output of an uncut plan. No operator has it.
    pub(crate) fn output_id(&self) -> OperatorId {
        OperatorId::at(self.signatures.len())
    }

    /// Lists the operators in the order in which rows pass through them. The inputs of a join or a union are indented.
    /// An operator that is among `metrics` gets a line with its figures.
    pub(crate) fn explain(&self, metrics: &[OperatorMetrics]) -> Vec<String> {
        self.explain_node(&self.root, metrics)
    }

    fn explain_node(&self, node: &PhysicalNode, metrics: &[OperatorMetrics]) -> Vec<String> {
        let (id, factory, inputs) = match node {
            PhysicalNode::Leaf(Leaf::Source(source)) => return vec![format!("read {}", self.sources[*source])],
            PhysicalNode::Leaf(Leaf::Shared(index)) => return vec![format!("read shared part {}", index + 1)],
            PhysicalNode::With(index, parts) => {
                let mut lines = vec![format!("shared part {}:", index + 1)];
                lines.extend(self.explain_node(&parts[0], metrics).iter().map(|line| format!("  {line}")));
                lines.extend(self.explain_node(&parts[1], metrics));
                return lines;
            }
            PhysicalNode::Operator { id, factory, inputs, .. } => (id.to_string(), factory, inputs),
        };
        let mut lines = factory.explain();
        if let Some(metrics) = metrics.iter().find(|metrics| metrics.id == id) {
            lines.extend(lines.is_empty().then(|| factory.name().into()));
            lines.push(metrics.to_string());
        }
        let indented = |lines: Vec<String>, first: &'static str, rest: &'static str| {
            lines
                .into_iter()
                .enumerate()
                .map(move |(index, line)| format!("{}{line}", if index == 0 { first } else { rest }))
        };
        let (first, rest) = if inputs.len() > 1 { ("┌ ", "│ ") } else { ("", "") };
        let before = inputs.iter().flat_map(|input| indented(self.explain_node(input, metrics), first, rest));
        before.chain(indented(lines, "", "  ")).collect()
    }
}
