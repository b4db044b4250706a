//! A second try at a batch plan that failed, in which a row that cannot be computed fails alone.

use std::{
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use arrow::{
    array::{ArrayRef, RecordBatch, new_null_array},
    compute::concat,
    datatypes::{DataType, Schema},
};
use datafusion::{
    common::tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    error::Result,
    execution::{SendableRecordBatchStream, TaskContext},
    logical_expr::ColumnarValue,
    physical_expr::PhysicalExpr,
    physical_plan::{
        DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties,
        aggregates::{AggregateExec, AggregateInputMode},
        joins::{HashJoinExec, utils::JoinFilter},
        stream::RecordBatchStreamAdapter,
    },
};
use futures::{TryStreamExt, future, stream};
use parking_lot::Mutex;

use super::evaluate::{Piece, pieces, show_row};
use crate::session::Expression;

type Plan = Arc<dyn ExecutionPlan>;

/// Collects the reasons for which rows were left out.
#[derive(Debug, Clone, Default)]
pub(super) struct Failures(Arc<Mutex<Vec<String>>>);

impl Failures {
    pub(super) fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }

    fn pieces(&self, exprs: &[Expression], batch: &RecordBatch) -> Result<Vec<Piece>> {
        Ok(pieces(exprs, batch, &mut |row, error| {
            self.0.lock().push(format!("{error}, in the row ({})", show_row(batch.columns(), row)))
        })?)
    }

    /// Rewrites `plan` so that each operator gets only the rows on which its expressions succeed.
    pub(super) fn guard(&self, plan: Plan) -> Result<Plan> {
        Ok(plan.transform_up(|node| self.guard_node(node).map(Transformed::yes))?.data)
    }

    fn guard_node(&self, node: Plan) -> Result<Plan> {
        if let Some(join) = node.downcast_ref::<HashJoinExec>() {
            let tolerant = |filter: &JoinFilter| {
                let condition =
                    Arc::new(NullOnFailure { expr: Arc::clone(filter.expression()), failures: self.clone() });
                JoinFilter::new(condition, filter.column_indices().to_vec(), Arc::clone(filter.schema()))
            };
            let (left, right) = join.on().iter().cloned().unzip();
            return self.guard_inputs(
                join.builder().with_filter(join.filter().map(tolerant)).build_exec()?,
                vec![left, right],
            );
        }
        // The expressions of a merging aggregate, or of another kind of join, do not read the rows of one input.
        let merges = node
            .downcast_ref::<AggregateExec>()
            .is_some_and(|node| node.mode().input_mode() != AggregateInputMode::Raw);
        if merges || node.children().len() != 1 {
            return Ok(node);
        }
        let mut exprs = Vec::new();
        node.apply_expressions(&mut |expr| {
            exprs.push(Arc::clone(expr));
            Ok(TreeNodeRecursion::Continue)
        })?;
        self.guard_inputs(node, vec![exprs])
    }

    fn guard_inputs(&self, node: Plan, exprs_of_inputs: Vec<Vec<Expression>>) -> Result<Plan> {
        let mut exprs_of_inputs = exprs_of_inputs.into_iter();
        let guard = |input| {
            let exprs = exprs_of_inputs
                .next()
                .unwrap_or_default()
                .into_iter()
                .filter(|expr| !expr.children().is_empty())
                .collect();
            Ok(Transformed::yes(Arc::new(GuardExec { input, exprs, failures: self.clone() }) as Plan))
        };
        Ok(node.map_children(guard)?.data)
    }
}

/// Cuts its input into the pieces on which `exprs` succeed.
#[derive(Debug, Clone)]
struct GuardExec {
    input: Plan,
    exprs: Vec<Expression>,
    failures: Failures,
}

impl DisplayAs for GuardExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for GuardExec {
    fn name(&self) -> &str {
        "GuardExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Expression) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        datafusion::physical_plan::apply_expression_roots(&self.exprs, visit)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { input: children.remove(0), ..Arc::unwrap_or_clone(self) }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Self { input, exprs, failures } = self.clone();
        let cut = move |batch: RecordBatch| {
            let pieces = failures.pieces(&exprs, &batch).map(|pieces| {
                stream::iter(pieces.into_iter().map(move |piece| Ok(batch.slice(piece.rows.start, piece.rows.len()))))
            });
            future::ready(pieces)
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            input.execute(partition, context)?.and_then(cut).try_flatten(),
        )))
    }
}

/// A join's condition, which is NULL for a pair of rows on which it fails.
#[derive(Debug)]
struct NullOnFailure {
    expr: Expression,
    failures: Failures,
}

impl PhysicalExpr for NullOnFailure {
    fn data_type(&self, _: &Schema) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn nullable(&self, _: &Schema) -> Result<bool> {
        Ok(true)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        let mut parts: Vec<ArrayRef> = Vec::new();
        let mut next = 0;
        for Piece { rows, values } in self.failures.pieces(std::slice::from_ref(&self.expr), batch)? {
            parts.push(new_null_array(&DataType::Boolean, rows.start - next));
            parts.extend(values);
            next = rows.end;
        }
        parts.push(new_null_array(&DataType::Boolean, batch.num_rows() - next));
        Ok(concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?.into())
    }

    fn children(&self) -> Vec<&Expression> {
        vec![&self.expr]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Expression>) -> Result<Expression> {
        Ok(Arc::new(Self { expr: children.remove(0), failures: self.failures.clone() }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.expr.fmt_sql(f)
    }
}

impl fmt::Display for NullOnFailure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_sql(f)
    }
}

impl PartialEq for NullOnFailure {
    fn eq(&self, other: &Self) -> bool {
        self.expr.eq(&other.expr)
    }
}

impl Eq for NullOnFailure {}

impl Hash for NullOnFailure {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.expr.hash(state);
    }
}
