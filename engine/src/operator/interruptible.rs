//! Makes a DataFusion plan poll for an interrupt wherever it can make much work of little input.
//!
//! DataFusion yields only when it reads a batch from a table. A join or a recursion can run for hours between two reads.

use std::{
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use arrow::{
    array::RecordBatch,
    datatypes::{DataType, Schema},
};
use datafusion::{
    common::tree_node::{Transformed, TreeNode},
    error::Result,
    logical_expr::ColumnarValue,
    physical_expr::PhysicalExpr,
    physical_plan::{
        ExecutionPlan,
        joins::{HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder, utils::JoinFilter},
        unnest::UnnestExec,
    },
};
use futures::StreamExt;

use super::adapter::adapted;
use crate::{interrupt, session::Expression};

type Plan = Arc<dyn ExecutionPlan>;

pub(super) fn plan(plan: Plan) -> Result<Plan> {
    let rewrite = |node: Plan| {
        if node.children().len() < 2 && !node.is::<UnnestExec>() {
            return Ok(Transformed::no(node));
        }
        Ok(Transformed::yes(adapted("InterruptibleExec", with_polling_filter(node)?, |batches, _| batches.map(polled))))
    };
    Ok(plan.transform_up(rewrite)?.data)
}

/// A join whose filter lets nothing pass emits no batch, so the filter must poll too.
fn with_polling_filter(node: Plan) -> Result<Plan> {
    let polling = |filter: &JoinFilter| {
        let condition = Arc::new(InterruptibleExpr(Arc::clone(filter.expression())));
        JoinFilter::new(condition, filter.column_indices().to_vec(), Arc::clone(filter.schema()))
    };
    if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        join.builder().with_filter(join.filter().map(polling)).build_exec()
    } else if let Some(join) = node.downcast_ref::<NestedLoopJoinExec>() {
        Ok(Arc::new(NestedLoopJoinExecBuilder::from(join).with_filter(join.filter().map(polling)).build()?))
    } else {
        Ok(node)
    }
}

/// Returns `batch`, unless the work has been interrupted.
pub(super) fn polled(batch: Result<RecordBatch>) -> Result<RecordBatch> {
    interrupt::check()?;
    batch
}

/// A join's condition, which polls at each batch of pairs.
#[derive(Debug)]
struct InterruptibleExpr(Expression);

impl PhysicalExpr for InterruptibleExpr {
    fn data_type(&self, schema: &Schema) -> Result<DataType> {
        self.0.data_type(schema)
    }

    fn nullable(&self, schema: &Schema) -> Result<bool> {
        self.0.nullable(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        interrupt::check()?;
        self.0.evaluate(batch)
    }

    fn children(&self) -> Vec<&Expression> {
        vec![&self.0]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Expression>) -> Result<Expression> {
        Ok(Arc::new(Self(children.remove(0))))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt_sql(f)
    }
}

impl fmt::Display for InterruptibleExpr {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl PartialEq for InterruptibleExpr {
    fn eq(&self, other: &Self) -> bool {
        self.0.eq(&other.0)
    }
}

impl Eq for InterruptibleExpr {}

impl Hash for InterruptibleExpr {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}
