//! A node of a DataFusion plan that wraps its input's stream, and leaves the rows and their order as they are.

use std::{fmt, sync::Arc};

use arrow::array::RecordBatch;
use datafusion::{
    common::tree_node::TreeNodeRecursion,
    error::Result,
    execution::{SendableRecordBatchStream, TaskContext},
    physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, stream::RecordBatchStreamAdapter},
};
use futures::Stream;

use crate::session::Expression;

type Plan = Arc<dyn ExecutionPlan>;
type Adapt = dyn Fn(SendableRecordBatchStream, &TaskContext) -> SendableRecordBatchStream + Send + Sync;

/// Returns a node that emits what `adapt` makes of the batches of `input`. `adapt` is called once for each run.
pub(super) fn adapted<S: Stream<Item = Result<RecordBatch>> + Send + 'static>(
    name: &'static str,
    input: Plan,
    adapt: impl Fn(SendableRecordBatchStream, &TaskContext) -> S + Send + Sync + 'static,
) -> Plan {
    let schema = input.schema();
    let adapt: Arc<Adapt> = Arc::new(move |batches, context| {
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&schema), adapt(batches, context)))
    });
    Arc::new(AdapterExec { name, input, adapt })
}

#[derive(Clone)]
struct AdapterExec {
    name: &'static str,
    input: Plan,
    adapt: Arc<Adapt>,
}

impl fmt::Debug for AdapterExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple(self.name).field(&self.input).finish()
    }
}

impl DisplayAs for AdapterExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl ExecutionPlan for AdapterExec {
    fn name(&self) -> &str {
        self.name
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expression) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { input: children.remove(0), ..Arc::unwrap_or_clone(self) }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Ok((self.adapt)(self.input.execute(partition, Arc::clone(&context))?, &context))
    }
}
