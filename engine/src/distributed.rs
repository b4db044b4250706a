//! A query cut into fragments, each of which a cluster runs as several tasks.
//!
//! Operators stay where their input is for as long as they can. Where one needs rows to meet, the plan is cut: the
//! fragment below sends them through an exchange, by key or all to one task. Stamps travel with the rows, so the cut
//! changes neither who is late nor the order of ties.

use std::sync::Arc;

use arrow::array::RecordBatch;

use crate::{
    Error, Pipeline, Result,
    operator::{Blueprint, ByWindow, Junction, Key, Meeting, Sharing, split},
    pipeline::{PhysicalNode, Plan},
    rows,
};

/// The fragments of a query, and the exchanges between them.
pub struct DistributedPlan {
    /// Each comes after those that send to it. The last has one task, which gives the results.
    pub fragments: Vec<Fragment>,
    /// All of them.
    pub exchanges: Vec<Exchange>,
}

/// What users know as a stage.
pub struct Fragment {
    /// How many tasks run it.
    pub parallelism: Parallelism,
    plan: Arc<Plan>,
}

/// How the work of a fragment is shared.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Parallelism {
    /// A task for each partition of the source with this index.
    PerPartition(usize),
    /// Any fixed number of tasks, each with some of the keys.
    Keyed,
    /// One task.
    Single,
}

/// A way from every task of one fragment to every task of another. Its watermark is the least of its senders'.
pub struct Exchange {
    /// The index of the fragment that sends.
    pub from: usize,
    /// The index of the fragment that receives.
    pub to: usize,
    /// The source that it is to the receiver's [`Pipeline`].
    pub input: usize,
    keys: Vec<usize>,
}

impl Fragment {
    /// A pipeline without state. Unless the fragment is the last, its rows are for [`DistributedPlan::route`].
    pub fn start(&self) -> Result<Pipeline> {
        Pipeline::new(Arc::clone(&self.plan))
    }
}

impl DistributedPlan {
    pub(crate) fn new(plan: &Plan) -> Self {
        let branches = plan.sources.iter().map(|_| (Parallelism::Single, Vec::new())).collect();
        let mut cutter = Cutter { branches, exchanges: Vec::new(), sources: plan.sources.len() };
        let root = cutter.place(&plan.root);
        let root = cutter.gather(root, Vec::new());
        cutter.close(root);

        let Cutter { branches, exchanges, .. } = cutter;
        let senders = exchanges.iter().map(|exchange| format!("what stage {} sends", exchange.from + 1));
        let (inputs, last): (Vec<_>, _) = (plan.sources.iter().cloned().chain(senders).collect(), branches.len() - 1);
        let fragment = |(index, (parallelism, branches))| {
            let root = PhysicalNode::Operator(Arc::new(Junction::Branches), branches);
            let output = plan.output.clone().filter(|_| index == last);
            Fragment {
                parallelism,
                plan: Arc::new(Plan { root, sources: inputs.clone(), numbering: plan.numbering.clone(), output }),
            }
        };
        Self { fragments: branches.into_iter().enumerate().map(fragment).collect(), exchanges }
    }

    /// Shares out rows that a fragment gave, where one that is keyed has `tasks`. Each part comes with the index of its
    /// exchange and that of its receiver.
    pub fn route(&self, rows: &RecordBatch, tasks: usize) -> Result<Vec<(usize, usize, RecordBatch)>> {
        let (rows, index) = rows::untagged(rows)?;
        let exchange = self.exchanges.get(index as usize).ok_or_else(|| Error::internal("rows for no exchange"))?;
        let parts = split(&rows, &exchange.keys, tasks)?;
        Ok(parts.into_iter().map(|(receiver, rows)| (index as usize, receiver, rows)).collect())
    }

    pub(crate) fn explain(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (number, Fragment { parallelism, plan }) in (1..).zip(&self.fragments) {
            lines.push(match parallelism {
                Parallelism::PerPartition(source) => {
                    format!("stage {number}: a task for each partition of {}", plan.sources[*source])
                }
                Parallelism::Keyed => format!("stage {number}: a task on each slot, with some of the keys"),
                Parallelism::Single => format!("stage {number}: one task"),
            });
            lines.extend(plan.explain().iter().map(|line| format!("  {line}")));
        }
        lines
    }
}

/// The top of a fragment that can still grow.
struct Open {
    stage: PhysicalNode,
    parallelism: Parallelism,
    /// The exchanges that it reads.
    reads: Vec<usize>,
    /// Whether its rows are the results of windows, in the order of their ends.
    gives_windows: bool,
}

impl Open {
    fn then(self, blueprint: Arc<dyn Blueprint>) -> Self {
        Self { stage: PhysicalNode::Operator(blueprint, vec![self.stage]), ..self }
    }
}

struct Cutter {
    /// Of each fragment. The first are those of the sources: one for each, however often the query reads it, so that a
    /// late row is reported once.
    branches: Vec<(Parallelism, Vec<PhysicalNode>)>,
    exchanges: Vec<Exchange>,
    sources: usize,
}

impl Cutter {
    fn place(&mut self, stage: &PhysicalNode) -> Open {
        let (blueprint, inputs) = match stage {
            &PhysicalNode::Source(source) => {
                let (stage, parallelism) = (PhysicalNode::Source(source), Parallelism::PerPartition(source));
                return Open { stage, parallelism, reads: Vec::new(), gives_windows: false };
            }
            PhysicalNode::Operator(blueprint, inputs) => (Arc::clone(blueprint), inputs),
        };
        let mut inputs: Vec<Open> = inputs.iter().map(|input| self.place(input)).collect();
        let Meeting { before, keys, instead, gives_windows } = match Arc::clone(&blueprint).sharing() {
            Sharing::InPlace => return inputs.remove(0).then(blueprint),
            Sharing::Meeting(meeting) => meeting,
        };
        let keys_of =
            |input: usize| keys.get(input).into_iter().flatten().filter_map(Key::routable).collect::<Vec<_>>();
        let parallelism = if keys_of(0).is_empty() { Parallelism::Single } else { Parallelism::Keyed };
        let is_cut =
            parallelism == Parallelism::Keyed || inputs.iter().any(|input| input.parallelism != Parallelism::Single);
        let (mut stages, mut reads) = (Vec::new(), Vec::new());
        for (index, mut input) in inputs.into_iter().enumerate() {
            if let Some(before) = before.clone().filter(|_| is_cut) {
                input = Open { gives_windows: false, ..input.then(before) };
            }
            let input = self.gather(input, keys_of(index));
            stages.push(input.stage);
            reads.extend(input.reads);
        }
        Open {
            stage: PhysicalNode::Operator(instead.filter(|_| is_cut).unwrap_or(blueprint), stages),
            parallelism,
            reads,
            gives_windows,
        }
    }

    /// The rows of `open` where those with equal `keys` meet; without keys, in one task.
    fn gather(&mut self, open: Open, keys: Vec<usize>) -> Open {
        let parallelism = if keys.is_empty() { Parallelism::Single } else { Parallelism::Keyed };
        if parallelism == Parallelism::Single && open.parallelism == Parallelism::Single {
            return open;
        }
        let (index, keeps_order) = (self.exchanges.len(), open.gives_windows && parallelism == Parallelism::Single);
        let from = self.close(open.then(Arc::new(Junction::Send { exchange: index, is_keyed: !keys.is_empty() })));
        self.exchanges.push(Exchange { from, to: 0, input: self.sources + index, keys });
        let stage = PhysicalNode::Source(self.sources + index);
        Open {
            stage: if keeps_order { stage.then(ByWindow) } else { stage },
            parallelism,
            reads: vec![index],
            gives_windows: false,
        }
    }

    /// Returns the index of its fragment.
    fn close(&mut self, Open { stage, parallelism, reads, .. }: Open) -> usize {
        let index = if let Parallelism::PerPartition(source) = parallelism { source } else { self.branches.len() };
        self.branches.resize_with(self.branches.len().max(index + 1), || (parallelism, Vec::new()));
        self.branches[index].0 = parallelism;
        self.branches[index].1.push(stage);
        reads.into_iter().for_each(|exchange| self.exchanges[exchange].to = index);
        index
    }
}
