//! The physical subplans that a query shares, while the query is lowered.

use std::collections::HashSet;

use datafusion::logical_expr::LogicalPlan;

use crate::pipeline::{Leaf, PhysicalNode};

/// The subplans that have been lowered so far. Each comes after those that it reads.
#[derive(Default)]
pub(in crate::plan) struct SharedSubplans(Vec<Subplan>);

struct Subplan {
    logical: LogicalPlan,
    physical: PhysicalNode,
    readers: usize,
}

impl SharedSubplans {
    /// Returns a further reader of `logical`, if that has been lowered.
    pub(in crate::plan) fn read(&mut self, logical: &LogicalPlan) -> Option<PhysicalNode> {
        let index = self.0.iter().position(|subplan| subplan.logical == *logical)?;
        self.0[index].readers += 1;
        Some(PhysicalNode::Leaf(Leaf::Shared(index)))
    }

    /// Adds a subplan, and returns its first reader.
    pub(in crate::plan) fn add(&mut self, logical: &LogicalPlan, physical: PhysicalNode) -> PhysicalNode {
        self.0.push(Subplan { logical: logical.clone(), physical, readers: 1 });
        PhysicalNode::Leaf(Leaf::Shared(self.0.len() - 1))
    }

    /// Returns whether the rows of some source reach the `pending` nodes by two paths.
    pub(in crate::plan) fn read_a_source_twice<'a>(&'a self, mut pending: Vec<&'a PhysicalNode>) -> bool {
        let mut read = HashSet::new();
        while let Some(node) = pending.pop() {
            match node {
                PhysicalNode::Leaf(leaf) if !read.insert(leaf) => return true,
                PhysicalNode::Leaf(Leaf::Shared(index)) => pending.push(&self.0[*index].physical),
                _ => pending.extend(node.inputs()),
            }
        }
        false
    }

    /// Returns the whole plan of the query whose results come from `root`. A subplan that has ended up with one reader
    /// takes that reader's place, and the others are numbered anew.
    pub(in crate::plan) fn bind(self, mut root: PhysicalNode) -> PhysicalNode {
        let mut shared = Vec::new();
        let mut replacements = Vec::new();
        for Subplan { mut physical, readers, .. } in self.0 {
            replace_readers(&mut physical, &replacements);
            if readers > 1 {
                replacements.push(PhysicalNode::Leaf(Leaf::Shared(shared.len())));
                shared.push(physical);
            } else {
                replacements.push(physical);
            }
        }
        replace_readers(&mut root, &replacements);
        root.with_shared(shared.into_iter().enumerate())
    }
}

fn replace_readers(node: &mut PhysicalNode, replacements: &[PhysicalNode]) {
    if let PhysicalNode::Leaf(Leaf::Shared(index)) = *node {
        *node = replacements[index].clone();
        return;
    }
    for input in node.inputs_mut() {
        replace_readers(input, replacements);
    }
}
