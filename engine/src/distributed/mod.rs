//! A query cut into fragments, each of which runs as one or more tasks.
//!
//! An operator stays in the fragment of its input for as long as it can. Where an operator requires a repartition, the
//! plan is cut: the fragment upstream sends its rows through an exchange, by key or all to one task. Stamps travel with
//! the rows, so the cut changes neither which rows are late nor the order of ties.

mod fragmenter;

use std::sync::Arc;

use arrow::array::RecordBatch;

use self::fragmenter::Draft;
use crate::{
    batch::HiddenColumns,
    error::{Error, Result},
    operator::{ExchangeOperator, hash_partition},
    pipeline::{AddedOperator, OperatorMetrics, PhysicalNode, Pipeline, PipelineState, Plan},
    state::{Extent, StateContext},
};

/// Where the fragments of a query run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Deployment {
    /// Each fragment has one task, whatever its [`Parallelism`]. The cut neither adds nor replaces an operator with
    /// state, so the tasks together have the state of the uncut plan.
    ///
    /// Unless the plan has shared subplans, the results also have the order of the uncut plan if the exchanges are
    /// served depth first: each batch or watermark of a fragment goes all the way downstream before the next, and a
    /// watermark goes to the fragment's exchanges in the order of their indices.
    SingleServer,
    /// A fragment can have many tasks. Windows are pre-aggregated before an exchange, and the results are gathered in
    /// one task.
    Cluster,
}

/// The fragments of a query, and the exchanges between them.
pub struct DistributedPlan {
    /// The first fragments read the query's sources, one each and in their order. Each fragment comes after those that
    /// send to it. The last has one task, which emits the results.
    pub fragments: Vec<Fragment>,
    /// The exchanges, which a [`Collector`](crate::pipeline::Collector) knows by their index here.
    pub exchanges: Vec<Exchange>,
    deployment: Deployment,
    /// The number of the query's sources.
    sources: usize,
}

/// A part of a plan that runs without an exchange. Users know it as a stage.
pub struct Fragment {
    /// How many tasks run the fragment in a cluster.
    pub parallelism: Parallelism,
    plan: Arc<Plan>,
}

/// How a cluster shares out the work of a fragment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Parallelism {
    /// The fragment has a task for each partition of the source with this index.
    PerPartition(usize),
    /// The fragment has any fixed number of tasks, each with some of the keys.
    Keyed,
    /// The fragment has one task.
    Single,
}

/// Connects every task of one fragment to every task of another. Its watermark is the least of its senders'.
pub struct Exchange {
    /// The index of the fragment that sends.
    pub from: usize,
    /// The index of the fragment that receives.
    pub to: usize,
    /// The index of the source under which the receiver's [`Pipeline`] takes the rows.
    pub input: usize,
    /// The columns by which rows are routed, counted in the flat form.
    keys: Vec<usize>,
    hidden: HiddenColumns,
}

impl Fragment {
    /// Returns a pipeline without state. Unless the fragment is the last, it sends all its rows to exchanges.
    pub fn start(&self, context: &StateContext) -> Result<Pipeline> {
        Pipeline::new(Arc::clone(&self.plan), context)
    }
}

impl DistributedPlan {
    pub(crate) fn new(plan: &Plan, deployment: Deployment) -> Self {
        let sources = plan.sources.len();
        let output_id = plan.output_id();
        let (drafts, exchanges) = fragmenter::cut(plan, deployment);
        let last_index = drafts.len() - 1;
        let mut inputs = plan.sources.clone();
        let mut hidden_columns = plan.hidden_columns.clone();
        for exchange in &exchanges {
            inputs.push(format!("what stage {} sends", exchange.from + 1));
            hidden_columns.push(exchange.hidden);
        }
        let mut fragments = Vec::new();
        for (index, Draft { parallelism, shared, branches }) in drafts.into_iter().enumerate() {
            let root = PhysicalNode::Operator {
                id: output_id.added(AddedOperator::Branches, index),
                factory: Arc::new(ExchangeOperator::Branches),
                inputs: branches,
                origin: None,
            };
            let own_plan = Plan {
                root: root.with_shared(shared.into_iter()),
                sources: inputs.clone(),
                source_columns: Arc::clone(&plan.source_columns),
                signatures: Arc::clone(&plan.signatures),
                hidden_columns: hidden_columns.clone(),
                numbering: plan.numbering.clone(),
                output: plan.output.clone().filter(|_| index == last_index),
            };
            fragments.push(Fragment { parallelism, plan: Arc::new(own_plan) });
        }
        Self { fragments, exchanges, deployment, sources }
    }

    /// Splits rows that a fragment sent to `exchange` among the receivers, of which a keyed fragment has `tasks`.
    /// Each part comes with the index of its receiver.
    pub fn partition(&self, exchange: usize, rows: &RecordBatch, tasks: usize) -> Result<Vec<(usize, RecordBatch)>> {
        let exchange = self.exchanges.get(exchange).ok_or_else(|| Error::internal("rows for no exchange"))?;
        hash_partition(rows, &exchange.keys, tasks)
    }

    /// Exports the state of a single server's `tasks`, one for each fragment and in their order, as the state of the
    /// uncut pipeline. No rows or watermarks may be waiting in an exchange, since those would be lost.
    pub fn export(&self, tasks: &mut [&mut Pipeline], extent: Extent) -> Result<PipelineState> {
        self.check_single_server()?;
        if tasks.len() != self.fragments.len() {
            return Err(Error::internal("an export needs one task for each fragment"));
        }
        Pipeline::export_uncut(tasks, self.sources, extent)
    }

    /// Returns a single server's task for each fragment. The tasks go on from the `state` of the uncut pipeline.
    pub fn restore(&self, context: &StateContext, state: &PipelineState) -> Result<Vec<Pipeline>> {
        self.check_single_server()?;
        let mut tasks = self.fragments.iter().map(|fragment| fragment.start(context)).collect::<Result<Vec<_>>>()?;
        Pipeline::restore_uncut(&mut tasks, self.sources, state)?;
        Ok(tasks)
    }

    /// Returns all that decides in which tasks a cluster has the state of the operator at `position`: the parallelism
    /// of its fragment and, for a fragment of one task, how many fragments follow it.
    pub(crate) fn placement(&self, position: usize) -> Option<(Parallelism, usize)> {
        let following = self.fragments.iter().rev().position(|fragment| fragment.plan.root.has_operator(position))?;
        let parallelism = self.fragments[self.fragments.len() - 1 - following].parallelism;
        Some((parallelism, if parallelism == Parallelism::Single { following } else { 0 }))
    }

    fn check_single_server(&self) -> Result<()> {
        match self.deployment {
            Deployment::SingleServer => Ok(()),
            Deployment::Cluster => Err(Error::internal("the tasks of a cluster each have their own state")),
        }
    }

    pub(crate) fn explain(&self, metrics: &[OperatorMetrics]) -> Vec<String> {
        let mut lines = Vec::new();
        for (number, Fragment { parallelism, plan }) in (1..).zip(&self.fragments) {
            lines.push(match parallelism {
                Parallelism::PerPartition(source) => {
                    format!("stage {number}: a task for each partition of {}", plan.sources[*source])
                }
                Parallelism::Keyed => format!("stage {number}: a task on each slot, with some of the keys"),
                Parallelism::Single => format!("stage {number}: one task"),
            });
            lines.extend(plan.explain(metrics).iter().map(|line| format!("  {line}")));
        }
        lines
    }
}
