//! An ordinary DataFusion plan, planned once and run on many small inputs.

use std::{
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use arrow::{
    array::RecordBatch,
    compute::concat_batches,
    datatypes::{DataType, Field, Schema, SchemaRef},
};
use datafusion::{
    catalog::streaming::StreamingTable,
    common::tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    datasource::provider_as_source,
    error::Result as DataFusionResult,
    execution::{SendableRecordBatchStream, TaskContext},
    logical_expr::{ColumnarValue, LogicalPlan, LogicalPlanBuilder},
    physical_expr::PhysicalExpr,
    physical_plan::{
        ExecutionPlan,
        aggregates::{AggregateExec, AggregateInputMode},
        collect,
        execution_plan::reset_plan_states,
        filter::FilterExec,
        stream::RecordBatchStreamAdapter,
        streaming::PartitionStream,
    },
};
use parking_lot::Mutex;

use super::evaluate::{computable, show_row};
use crate::{
    Result, rows,
    session::{self, Expression},
};

/// A table of a [`BatchPlan`], whose rows are put in before each run.
#[derive(Debug)]
pub(crate) struct Input {
    schema: SchemaRef,
    batches: Mutex<Vec<RecordBatch>>,
}

impl Input {
    /// An input and its scan, whose columns are named `c0`, `c1` and so on.
    pub(crate) fn scan(name: &str, types: impl Iterator<Item = DataType>) -> Result<(Arc<Self>, LogicalPlanBuilder)> {
        let fields: Vec<Field> =
            types.enumerate().map(|(index, data_type)| Field::new(format!("c{index}"), data_type, true)).collect();
        let input = Arc::new(Self { schema: Arc::new(Schema::new(fields)), batches: Mutex::default() });
        let table = StreamingTable::try_new(Arc::clone(&input.schema), vec![input.clone()])?;
        Ok((input, LogicalPlanBuilder::scan(name, provider_as_source(Arc::new(table)), None)?))
    }
}

impl PartitionStream for Input {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = self.batches.lock().clone().into_iter().map(Ok);
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), futures::stream::iter(batches)))
    }
}

pub(crate) struct BatchPlan {
    /// Locked for the whole of a run.
    inputs: Mutex<Vec<Arc<Input>>>,
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
}

pub(crate) struct Outcome {
    pub(crate) rows: RecordBatch,
    /// Why each row that could not be computed was left out.
    pub(crate) failures: Vec<String>,
}

impl BatchPlan {
    pub(crate) fn new(plan: &LogicalPlan, inputs: Vec<Arc<Input>>) -> Result<Self> {
        let mut state = session::state().clone();
        // For `now()` in a plain SELECT.
        state.mark_start_execution();
        let plan = session::block_on(state.create_physical_plan(plan))?;
        // The plan holds its functions, so its context needs none.
        let context = TaskContext::default().with_session_config(state.config().clone());
        let planned = Self { inputs: Mutex::new(inputs), plan, context: Arc::new(context) };
        // Some operators only say what they do not support when they are started.
        planned.collect(Arc::clone(&planned.plan))?;
        Ok(planned)
    }

    /// Runs the plan on these batches of each input. Their hidden columns are ignored unless the input has them.
    pub(crate) fn run(&self, batches: &[Vec<RecordBatch>]) -> Result<Outcome> {
        let inputs = self.inputs.lock();
        for (input, batches) in inputs.iter().zip(batches) {
            *input.batches.lock() =
                batches.iter().map(|batch| rows::named(batch, &input.schema)).collect::<Result<_>>()?;
        }
        let failures = Arc::default();
        let rows = self.collect(Arc::clone(&self.plan)).or_else(|_| self.collect(guarded(&self.plan, &failures)?));
        inputs.iter().for_each(|input| input.batches.lock().clear());
        let failures = std::mem::take(&mut *failures.lock());
        Ok(Outcome { rows: rows?, failures })
    }

    fn collect(&self, plan: Arc<dyn ExecutionPlan>) -> Result<RecordBatch> {
        let batches = session::block_on(collect(reset_plan_states(plan)?, Arc::clone(&self.context)))?;
        Ok(concat_batches(&self.plan.schema(), &batches)?)
    }
}

/// `plan` with a filter before each operator that takes out the rows on which its expressions would fail.
fn guarded(plan: &Arc<dyn ExecutionPlan>, failures: &Arc<Mutex<Vec<String>>>) -> Result<Arc<dyn ExecutionPlan>> {
    let guard = |node: Arc<dyn ExecutionPlan>| {
        // The expressions of these are not about the rows of one input.
        let merges = node
            .downcast_ref::<AggregateExec>()
            .is_some_and(|node| node.mode().input_mode() != AggregateInputMode::Raw);
        if merges || node.children().len() != 1 {
            return Ok(Transformed::no(node));
        }
        let mut exprs = Vec::new();
        node.apply_expressions(&mut |expr| {
            exprs.extend((!expr.children().is_empty()).then(|| Arc::clone(expr)));
            Ok(TreeNodeRecursion::Continue)
        })?;
        if exprs.is_empty() {
            return Ok(Transformed::no(node));
        }
        let guard: Expression = Arc::new(Guard { exprs, failures: Arc::clone(failures) });
        node.map_children(|child| Ok(Transformed::yes(Arc::new(FilterExec::try_new(Arc::clone(&guard), child)?) as _)))
    };
    Ok(Arc::clone(plan).transform_up(guard)?.data)
}

/// True for the rows on which `exprs` succeed. It notes the others in `failures`.
#[derive(Debug)]
struct Guard {
    exprs: Vec<Expression>,
    failures: Arc<Mutex<Vec<String>>>,
}

impl PhysicalExpr for Guard {
    fn data_type(&self, _: &Schema) -> DataFusionResult<DataType> {
        Ok(DataType::Boolean)
    }

    fn nullable(&self, _: &Schema) -> DataFusionResult<bool> {
        Ok(false)
    }

    fn evaluate(&self, batch: &RecordBatch) -> DataFusionResult<ColumnarValue> {
        let mut note =
            |row, error| self.failures.lock().push(format!("{error}, in the row ({})", show_row(batch.columns(), row)));
        Ok(ColumnarValue::Array(Arc::new(computable(&self.exprs, batch, &mut note))))
    }

    fn children(&self) -> Vec<&Expression> {
        self.exprs.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, exprs: Vec<Expression>) -> DataFusionResult<Expression> {
        Ok(Arc::new(Self { exprs, failures: Arc::clone(&self.failures) }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("computable")
    }
}

impl PartialEq for Guard {
    fn eq(&self, other: &Self) -> bool {
        self.exprs == other.exprs
    }
}

impl Eq for Guard {}

impl Hash for Guard {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.exprs.hash(state);
    }
}
