//! Cuts a plan into fragments, from the leaves to the root.

use std::sync::Arc;

use super::{Deployment, Exchange, Parallelism};
use crate::{
    batch::HiddenColumns,
    operator::{ExchangeOperator, OperatorFactory, OrderedMergeFactory, Repartition, RequiredDistribution},
    pipeline::{AddedOperator, Leaf, OperatorId, PhysicalNode, Plan},
};

/// Returns the fragments of `plan`, of which the last emits the results, and the exchanges between them.
pub(super) fn cut(plan: &Plan, deployment: Deployment) -> (Vec<Draft>, Vec<Exchange>) {
    let sources = plan.sources.len();
    let fragments = (0..sources).map(|source| Draft::new(Parallelism::PerPartition(source))).collect();
    let mut fragmenter = Fragmenter { deployment, sources, fragments, shared: Vec::new(), exchanges: Vec::new() };
    let mut last = fragmenter.place(&plan.root);
    if deployment == Deployment::Cluster {
        last = fragmenter.repartition(last, Vec::new(), plan.output_id(), 0);
    }
    fragmenter.close(last);
    (fragmenter.fragments, fragmenter.exchanges)
}

/// A branch of a fragment to which operators can still be added.
#[derive(Clone)]
struct OpenFragment {
    root: PhysicalNode,
    parallelism: Parallelism,
    /// The index of its fragment, if it begins at a source or at a shared subplan. Other branches begin there too.
    fragment: Option<usize>,
    /// The indices of the exchanges that it reads.
    reads: Vec<usize>,
    /// The hidden columns of the rows that `root` emits.
    hidden: HiddenColumns,
    /// Whether those rows are the results of windows, in the order of their ends.
    emits_windows: bool,
}

impl OpenFragment {
    fn reading(source: usize, parallelism: Parallelism, hidden: HiddenColumns) -> Self {
        let root = PhysicalNode::Leaf(Leaf::Source(source));
        Self { root, parallelism, fragment: None, reads: Vec::new(), hidden, emits_windows: false }
    }

    fn then(self, id: OperatorId, factory: Arc<dyn OperatorFactory>) -> Self {
        let hidden = factory.hidden_columns(self.hidden);
        Self { root: PhysicalNode::Operator { id, factory, inputs: vec![self.root], origin: None }, hidden, ..self }
    }
}

/// A fragment to which branches can still be added.
pub(super) struct Draft {
    pub(super) parallelism: Parallelism,
    /// The shared subplans that run in it, with their indices.
    pub(super) shared: Vec<(usize, PhysicalNode)>,
    pub(super) branches: Vec<PhysicalNode>,
}

impl Draft {
    fn new(parallelism: Parallelism) -> Self {
        Self { parallelism, shared: Vec::new(), branches: Vec::new() }
    }
}

struct Fragmenter {
    deployment: Deployment,
    sources: usize,
    /// A source has one fragment however often the query reads it, so that a late row is reported once.
    fragments: Vec<Draft>,
    /// The beginning of a branch that reads each shared subplan.
    shared: Vec<OpenFragment>,
    exchanges: Vec<Exchange>,
}

impl Fragmenter {
    /// Puts `node` and all below it into fragments. Returns the fragment that has `node` as its root.
    fn place(&mut self, node: &PhysicalNode) -> OpenFragment {
        let (id, mut factory, inputs) = match node {
            &PhysicalNode::Leaf(Leaf::Source(source)) => {
                let open = OpenFragment::reading(source, Parallelism::PerPartition(source), HiddenColumns::Stamps);
                return OpenFragment { fragment: Some(source), ..open };
            }
            &PhysicalNode::Leaf(Leaf::Shared(index)) => return self.shared[index].clone(),
            PhysicalNode::With(index, parts) => {
                self.place_shared(*index, &parts[0]);
                return self.place(&parts[1]);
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
        OpenFragment { root, parallelism, fragment: None, reads, hidden, emits_windows: required.emits_windows }
    }

    /// Places the shared subplan with this `index`. Each of its readers will be a branch of its last fragment.
    fn place_shared(&mut self, index: usize, subplan: &PhysicalNode) {
        let open = self.place(subplan);
        let fragment = self.fragment_of(&open);
        self.fragments[fragment].shared.push((index, open.root));
        let root = PhysicalNode::Leaf(Leaf::Shared(index));
        self.shared.push(OpenFragment { root, fragment: Some(fragment), reads: Vec::new(), ..open });
    }

    /// Brings the rows of `open` that have equal `keys` into one task, or all rows if there are no keys. The rows are
    /// for the `input` of the operator `served`.
    fn repartition(&mut self, open: OpenFragment, keys: Vec<usize>, served: OperatorId, input: usize) -> OpenFragment {
        let parallelism = parallelism_for(&keys);
        let is_gathered = parallelism == Parallelism::Single && open.parallelism != Parallelism::Single;
        // Each reader of a shared subplan leaves its fragment, even from one task to one task. If one reader stayed and
        // another came back to meet it, the fragments would form a cycle.
        if parallelism == Parallelism::Single && !is_gathered && open.fragment.is_none() {
            return open;
        }
        let exchange = self.exchanges.len();
        let source = self.sources + exchange;
        let hidden = open.hidden;
        // A single sender emits its windows in order already.
        let needs_merge = self.deployment == Deployment::Cluster && open.emits_windows && is_gathered;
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
        let index = self.fragment_of(&open);
        self.fragments[index].branches.push(open.root);
        index
    }

    /// Returns the index of the fragment of a branch that is complete, and adds that fragment if it is new.
    fn fragment_of(&mut self, open: &OpenFragment) -> usize {
        let index = open.fragment.unwrap_or_else(|| {
            self.fragments.push(Draft::new(open.parallelism));
            self.fragments.len() - 1
        });
        for &exchange in &open.reads {
            self.exchanges[exchange].to = index;
        }
        index
    }
}

fn parallelism_for(keys: &[usize]) -> Parallelism {
    if keys.is_empty() { Parallelism::Single } else { Parallelism::Keyed }
}
