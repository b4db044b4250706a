//! The mark above each copy of a subplan that a query reads more than once.

use std::{cmp::Ordering, fmt, sync::Arc};

use datafusion::{
    common::{Column, DFSchemaRef},
    error::Result,
    logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore},
};

/// Passes on the rows of its input.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(in crate::plan) struct SharedNode {
    /// All copies of one subplan have the same number.
    pub(super) subplan: usize,
    /// The columns that pruning must leave, whether or not this copy's reader uses them.
    pub(super) kept: Vec<Column>,
    pub(super) input: LogicalPlan,
}

impl SharedNode {
    pub(in crate::plan) fn of(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::Extension(Extension { node }) => node.as_any().downcast_ref(),
            _ => None,
        }
    }

    pub(super) fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }
}

impl PartialOrd for SharedNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl UserDefinedLogicalNodeCore for SharedNode {
    fn name(&self) -> &str {
        "Shared"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Shared {}", self.subplan)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { subplan: self.subplan, kept: self.kept.clone(), input: inputs.remove(0) })
    }

    fn necessary_children_exprs(&self, output: &[usize]) -> Option<Vec<Vec<usize>>> {
        let kept = self.kept.iter().filter_map(|column| self.input.schema().maybe_index_of_column(column));
        Some(vec![kept.chain(output.iter().copied()).collect()])
    }
}
