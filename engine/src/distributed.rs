//! A query cut into fragments, each of which runs as one or more tasks.
//!
//! An operator stays in the fragment of its input for as long as it can. Where an operator requires a repartition, the
//! plan is cut: the fragment upstream sends its rows through an exchange, by key or all to one task. Stamps travel with
//! the rows, so the cut changes neither which rows are late nor the order of ties.

use std::sync::Arc;

use arrow::array::RecordBatch;

use crate::{
    batch::HiddenColumns,
    error::{Error, Result},
    operator::{
        ExchangeOperator, OperatorFactory, OrderedMergeFactory, Repartition, RequiredDistribution, hash_partition,
    },
    pipeline::{AddedOperator, OperatorId, OperatorMetrics, PhysicalNode, Pipeline, PipelineState, Plan},
    state::{Extent, StateContext},
};

/// Where the fragments of a query run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Deployment {
    /// Each fragment has one task, whatever its [`Parallelism`]. The cut neither adds nor replaces an operator with
    /// state, so the tasks together have the state of the uncut plan.
    ///
    /// The results also have the order of the uncut plan if the exchanges are served depth first: each batch or
    /// watermark of a fragment goes all the way downstream before the next, and a watermark goes to the fragment's
    /// exchanges in the order of their indices.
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
        let fragments = (0..sources).map(|source| (Parallelism::PerPartition(source), Vec::new())).collect();
        let mut fragmenter = Fragmenter { deployment, sources, fragments, exchanges: Vec::new() };
        let mut last = fragmenter.place(&plan.root);
        if deployment == Deployment::Cluster {
            last = fragmenter.repartition(last, Vec::new(), output_id, 0);
        }
        let last_index = fragmenter.close(last);

        let exchanges = fragmenter.exchanges;
        let mut inputs = plan.sources.clone();
        let mut hidden_columns = plan.hidden_columns.clone();
        for exchange in &exchanges {
            inputs.push(format!("what stage {} sends", exchange.from + 1));
            hidden_columns.push(exchange.hidden);
        }
        let mut fragments = Vec::new();
        for (index, (parallelism, branches)) in fragmenter.fragments.into_iter().enumerate() {
            let root = PhysicalNode::Operator {
                id: output_id.added(AddedOperator::Branches, index),
                factory: Arc::new(ExchangeOperator::Branches),
                inputs: branches,
                origin: None,
            };
            let own_plan = Plan {
                root,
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

    /// Returns all that decides in which tasks a cluster has the state of the operator at `position`: the parallelism of
    /// its fragment and, for a fragment of one task, how many fragments follow it.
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

/// A branch of a fragment to which operators can still be added.
struct OpenFragment {
    root: PhysicalNode,
    parallelism: Parallelism,
    /// The indices of the exchanges that it reads.
    reads: Vec<usize>,
    /// The hidden columns of the rows that `root` emits.
    hidden: HiddenColumns,
    /// Whether those rows are the results of windows, in the order of their ends.
    emits_windows: bool,
}

impl OpenFragment {
    fn reading(source: usize, parallelism: Parallelism, hidden: HiddenColumns) -> Self {
        Self { root: PhysicalNode::Source(source), parallelism, reads: Vec::new(), hidden, emits_windows: false }
    }

    fn then(self, id: OperatorId, factory: Arc<dyn OperatorFactory>) -> Self {
        let hidden = factory.hidden_columns(self.hidden);
        Self { root: PhysicalNode::Operator { id, factory, inputs: vec![self.root], origin: None }, hidden, ..self }
    }
}

/// Cuts a plan into fragments, from the leaves to the root.
struct Fragmenter {
    deployment: Deployment,
    sources: usize,
    /// The parallelism and the branches of each fragment. A source has one fragment however often the query reads it,
    /// so that a late row is reported once.
    fragments: Vec<(Parallelism, Vec<PhysicalNode>)>,
    exchanges: Vec<Exchange>,
}

impl Fragmenter {
    /// Puts `node` and all below it into fragments. Returns the fragment that has `node` as its root.
    fn place(&mut self, node: &PhysicalNode) -> OpenFragment {
        let (id, mut factory, inputs) = match node {
            &PhysicalNode::Source(source) => {
                return OpenFragment::reading(source, Parallelism::PerPartition(source), HiddenColumns::Stamps);
            }
            PhysicalNode::Operator { id, factory, inputs, .. } => (*id, Arc::clone(factory), inputs),
        };
        let required: Repartition = match Arc::clone(&factory).required_distribution() {
            RequiredDistribution::Any => return self.place(&inputs[0]).then(id, factory),
            RequiredDistribution::Repartition(required) => required,
        };
        let parallelism = parallelism_for(&required.routing_keys(0));
        let mut gathered = Vec::new();
        match self.deployment {
            // Each input is cut before the next is placed. So the branches of a source stay in the order in which the
            // uncut pipeline feeds them, on which the order of the results depends.
            Deployment::SingleServer => {
                for (index, input) in inputs.iter().enumerate() {
                    let input = self.place(input);
                    gathered.push(self.repartition(input, required.routing_keys(index), id, index));
                }
            }
            // All inputs are placed first. A cluster stores the indices of fragments and exchanges, so this order
            // stays.
            Deployment::Cluster => {
                let placed: Vec<OpenFragment> = inputs.iter().map(|input| self.place(input)).collect();
                let is_cut = parallelism == Parallelism::Keyed
                    || placed.iter().any(|input| input.parallelism != Parallelism::Single);
                for (index, mut input) in placed.into_iter().enumerate() {
                    if is_cut && let Some(before) = &required.before {
                        input = input.then(id.added(AddedOperator::Before, index), Arc::clone(before));
                        input.emits_windows = false;
                    }
                    gathered.push(self.repartition(input, required.routing_keys(index), id, index));
                }
                if is_cut && let Some(instead) = &required.instead {
                    factory = Arc::clone(instead);
                }
            }
        }
        let hidden = factory.hidden_columns(gathered[0].hidden);
        let reads = gathered.iter().flat_map(|input| input.reads.iter().copied()).collect();
        let inputs = gathered.into_iter().map(|input| input.root).collect();
        let root = PhysicalNode::Operator { id, factory, inputs, origin: None };
        OpenFragment { root, parallelism, reads, hidden, emits_windows: required.emits_windows }
    }

    /// Brings the rows of `open` that have equal `keys` into one task, or all rows if there are no keys. The rows are
    /// for the `input` of the operator `served`.
    fn repartition(&mut self, open: OpenFragment, keys: Vec<usize>, served: OperatorId, input: usize) -> OpenFragment {
        let parallelism = parallelism_for(&keys);
        if parallelism == Parallelism::Single && open.parallelism == Parallelism::Single {
            return open;
        }
        let exchange = self.exchanges.len();
        let source = self.sources + exchange;
        let hidden = open.hidden;
        // A single sender emits its windows in order already.
        let needs_merge =
            self.deployment == Deployment::Cluster && open.emits_windows && parallelism == Parallelism::Single;
        let send = ExchangeOperator::Send { exchange, is_keyed: !keys.is_empty() };
        let from = self.close(open.then(served.added(AddedOperator::Send, input), Arc::new(send)));
        // The receiver gets its index when it is closed.
        self.exchanges.push(Exchange { from, to: 0, input: source, keys, hidden });

        let mut receiver = OpenFragment::reading(source, parallelism, hidden);
        receiver.reads.push(exchange);
        if needs_merge {
            receiver =
                receiver.then(served.added(AddedOperator::Merge, input), Arc::new(OrderedMergeFactory { hidden }));
        }
        receiver
    }

    /// Ends a branch, and returns the index of its fragment.
    fn close(&mut self, open: OpenFragment) -> usize {
        let index = match open.parallelism {
            Parallelism::PerPartition(source) => source,
            parallelism => {
                self.fragments.push((parallelism, Vec::new()));
                self.fragments.len() - 1
            }
        };
        self.fragments[index].1.push(open.root);
        for exchange in open.reads {
            self.exchanges[exchange].to = index;
        }
        index
    }
}

fn parallelism_for(keys: &[usize]) -> Parallelism {
    if keys.is_empty() { Parallelism::Single } else { Parallelism::Keyed }
}
