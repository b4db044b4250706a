//! An ordinary DataFusion plan, planned once and run on many small inputs.

use std::sync::Arc;

use arrow::{
    array::RecordBatch,
    compute::concat_batches,
    datatypes::{DataType, Field, Schema, SchemaRef},
};
use datafusion::{
    catalog::streaming::StreamingTable,
    common::tree_node::{TreeNode, TreeNodeRecursion},
    datasource::provider_as_source,
    execution::{SendableRecordBatchStream, TaskContext, memory_pool::MemoryConsumer, runtime_env::RuntimeEnv},
    logical_expr::{DistinctHandling, LogicalPlan, LogicalPlanBuilder},
    physical_plan::{
        ExecutionPlan, aggregates::AggregateExec, execute_stream, execution_plan::reset_plan_states,
        stream::RecordBatchStreamAdapter, streaming::PartitionStream,
    },
};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::{guard::Failures, interruptible, metered_over, wide_rows};
use crate::{Error, ErrorKind, Result, interrupt, rows, session};

/// The most that one run may produce. A join of modest inputs can produce more than any memory holds.
const MAX_OUTPUT_MIB: usize = 1024;
/// A run whose rows are too wide is repeated with batches that are this many times smaller.
const BATCH_SIZE_DIVISOR: usize = 16;

/// A table of a [`BatchPlan`], whose rows are put in before each run.
#[derive(Debug)]
pub(crate) struct Input {
    schema: SchemaRef,
    batches: Mutex<Vec<RecordBatch>>,
}

impl Input {
    /// Returns an input and its scan, whose columns are named `c0`, `c1` and so on.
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
        let batches = self.batches.lock().clone().into_iter().map(Ok).map(interruptible::polled);
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), futures::stream::iter(batches)))
    }
}

pub(crate) struct BatchPlan {
    /// The inputs are locked for the whole of a run, because all pipelines of a query share them.
    inputs: Mutex<Vec<Arc<Input>>>,
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
}

pub(crate) struct Outcome {
    pub(crate) rows: RecordBatch,
    /// The reason for each row that was left out because it could not be computed.
    pub(crate) failures: Vec<String>,
}

impl BatchPlan {
    pub(crate) fn new(plan: &LogicalPlan, inputs: Vec<Arc<Input>>) -> Result<Self> {
        let mut state = session::state().clone();
        // This fixes the value of `now()` in a plain SELECT.
        state.mark_start_execution();
        let plan = session::block_on(state.create_physical_plan(plan))??;
        plan.apply(check_aggregates)?;
        let plan = wide_rows::with_checks(interruptible::plan(metered_over::with_reservations(plan)?)?)?;
        let planned = Self { inputs: Mutex::new(inputs), plan, context: context().into() };
        // Some operators only say what they do not support when they are started. This trial ends at the first join or
        // list, since a plan can make any amount of work of constants alone.
        interrupt::unless_long(|| planned.collect(Arc::clone(&planned.plan), &planned.context)).transpose()?;
        Ok(planned)
    }

    /// Runs the plan on these batches of each input. Columns beyond those that the input declares are ignored.
    pub(crate) fn run(&self, batches: &[Vec<RecordBatch>]) -> Result<Outcome> {
        self.run_with(batches, &self.context)
    }

    /// Runs the plan like [`Self::run`], within the memory pool of `runtime`.
    pub(crate) fn run_within(&self, batches: &[Vec<RecordBatch>], runtime: &Arc<RuntimeEnv>) -> Result<Outcome> {
        self.run_with(batches, &context().with_runtime(Arc::clone(runtime)).into())
    }

    fn run_with(&self, batches: &[Vec<RecordBatch>], context: &Arc<TaskContext>) -> Result<Outcome> {
        let inputs = self.inputs.lock();
        for (input, batches) in inputs.iter().zip(batches) {
            *input.batches.lock() =
                batches.iter().map(|batch| rows::named(batch, &input.schema)).collect::<Result<_>>()?;
        }
        let failures = Failures::default();
        let rows = self.collect(Arc::clone(&self.plan), context).or_else(|error| match error.kind() {
            ErrorKind::Limit | ErrorKind::Interrupted | ErrorKind::Internal => Err(error),
            _ => self.collect(failures.guard(Arc::clone(&self.plan))?, context),
        });
        for input in inputs.iter() {
            input.batches.lock().clear();
        }
        Ok(Outcome { rows: rows?, failures: failures.take() })
    }

    /// Runs `plan` with the largest batches that the width of its rows allows.
    fn collect(&self, plan: Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Result<RecordBatch> {
        match self.collect_once(Arc::clone(&plan), context) {
            Err(error) if error.message() == wide_rows::TOO_WIDE => {
                let config = context.session_config().clone();
                let rows = config.batch_size().div_ceil(BATCH_SIZE_DIVISOR);
                let smaller = TaskContext::default().with_session_config(config.with_batch_size(rows));
                self.collect(
                    wide_rows::with_batch_size(plan, rows)?,
                    &smaller.with_runtime(context.runtime_env()).into(),
                )
            }
            rows => rows,
        }
    }

    fn collect_once(&self, plan: Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Result<RecordBatch> {
        let reservation = MemoryConsumer::new("result").register(context.memory_pool());
        let collect = async {
            let mut stream = execute_stream(reset_plan_states(plan)?, Arc::clone(context))?;
            let mut batches = Vec::new();
            while let Some(batch) = stream.try_next().await? {
                reservation.try_grow(rows::bytes(&batch))?;
                if reservation.size() > MAX_OUTPUT_MIB << 20 {
                    let message =
                        format!("the result is larger than {MAX_OUTPUT_MIB} MiB; narrow it with WHERE or LIMIT");
                    return Err(Error::new(ErrorKind::Limit, message).into());
                }
                batches.push(batch);
            }
            datafusion::error::Result::Ok(batches)
        };
        let batches = session::block_on(collect)?.map_err(Error::of_run)?;
        Ok(concat_batches(&self.plan.schema(), &batches)?)
    }
}

/// A plan holds its functions, so its context needs none.
fn context() -> TaskContext {
    TaskContext::default().with_session_config(session::state().config().clone())
}

/// Finds now what DataFusion would only refuse at the first group, or would get wrong.
fn check_aggregates(node: &Arc<dyn ExecutionPlan>) -> datafusion::error::Result<TreeNodeRecursion> {
    let Some(aggregate) = node.downcast_ref::<AggregateExec>() else { return Ok(TreeNodeRecursion::Continue) };
    for call in aggregate.aggr_expr() {
        if call.is_distinct() && call.fun().distinct_handling() == DistinctHandling::Unsupported {
            let name = call.fun().name();
            let message = format!(
                "{name}(DISTINCT …) beside other aggregates is supported only in a window's first; select the distinct values in a subquery"
            );
            return Err(Error::unsupported(message).into());
        } else if !call.groups_accumulator_supported() {
            call.create_accumulator()?;
        }
    }
    Ok(TreeNodeRecursion::Continue)
}
