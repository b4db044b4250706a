//! A window function in the logical plan: its input's columns, then `window_start`, `window_end` and `window_time`.

use std::{cmp::Ordering, fmt, sync::Arc};

use arrow::datatypes::Field;
use datafusion::{
    common::{DFSchema, DFSchemaRef, TableReference},
    error::Result,
    logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore},
};

use crate::{
    sql::BOUND_NAMES,
    time::{Windows, timestamp_type},
};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct WindowSpec {
    pub(super) windows: Windows,
    /// The call, for EXPLAIN.
    pub(super) sql: String,
    /// The qualifier of the three columns.
    pub(super) table: Option<TableReference>,
    /// Whether it is a SESSION whose rows [no aggregate takes](super::bare_sessions).
    pub(super) is_bare_session: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct WindowNode {
    pub(super) spec: Arc<WindowSpec>,
    pub(super) input: LogicalPlan,
    pub(super) time: Expr,
    pub(super) partition_by: Vec<Expr>,
    /// The input columns that it passes on: all but the bounds of an earlier window, which its own replace.
    pub(super) kept: Vec<usize>,
    schema: DFSchemaRef,
}

impl WindowNode {
    pub(super) fn new(spec: Arc<WindowSpec>, input: LogicalPlan, time: Expr, partition_by: Vec<Expr>) -> Result<Self> {
        let columns =
            input.schema().iter().enumerate().filter(|(_, (_, field))| !BOUND_NAMES.contains(&field.name().as_str()));
        let (kept, mut fields): (Vec<_>, Vec<_>) =
            columns.map(|(index, (table, field))| (index, (table.cloned(), Arc::clone(field)))).unzip();
        let bound = |name| (spec.table.clone(), Arc::new(Field::new(name, timestamp_type(spec.windows.zone()), false)));
        fields.extend(BOUND_NAMES.map(bound));
        let schema = DFSchema::new_with_metadata(fields, input.schema().metadata().clone())?;
        Ok(Self { spec, input, time, partition_by, kept, schema: Arc::new(schema) })
    }

    pub(super) fn of(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::Extension(Extension { node }) => node.as_any().downcast_ref(),
            _ => None,
        }
    }

    pub(super) fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }
}

impl PartialOrd for WindowNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl UserDefinedLogicalNodeCore for WindowNode {
    fn name(&self) -> &str {
        "WindowFunction"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        [&self.time].into_iter().chain(&self.partition_by).cloned().collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.spec.sql)
    }

    fn with_exprs_and_inputs(&self, mut exprs: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Self::new(Arc::clone(&self.spec), inputs.remove(0), exprs.remove(0), exprs)
    }

    fn necessary_children_exprs(&self, output: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![output.iter().filter_map(|&column| self.kept.get(column).copied()).collect()])
    }
}
