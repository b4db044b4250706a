//! Common subplan elimination: a view, a CTE or a subquery that a query reads more than once runs once.
//!
//! DataFusion gives each reader a copy, and prunes each copy to the columns of its reader. So the copies are marked
//! while they are still equal, and a trial run of the pruning shows what each reader needs. The real run then leaves
//! each copy the columns of all readers. The copies stay equal, and are lowered to one physical subplan.

mod lowered;
mod node;

use std::mem::{Discriminant, discriminant};

use datafusion::{
    common::{
        Column,
        tree_node::{Transformed, TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, LogicalPlan},
};
pub(super) use lowered::SharedSubplans;
pub(super) use node::SharedNode;

use super::{
    annotate::{self, AnnotatedPlan, StreamKind},
    pattern::PatternNode,
    per_window,
    window_node::WindowNode,
};
use crate::Result;

type Rewrite = fn(LogicalPlan) -> datafusion::error::Result<LogicalPlan>;

/// Applies `decorrelate` to `plan`, and only once to all copies of a subplan. It makes up a new name for each subquery
/// that it meets, which would set the copies apart.
pub(super) fn decorrelate_once(plan: LogicalPlan, decorrelate: Rewrite) -> Result<LogicalPlan> {
    let mut done: Vec<(LogicalPlan, LogicalPlan)> = Vec::new();
    let mut once = |copy: LogicalPlan| {
        if let Some((_, rewritten)) = done.iter().find(|(original, _)| *original == copy) {
            return Ok(Transformed::yes(rewritten.clone()));
        }
        let rewritten = decorrelate(copy.clone())?;
        done.push((copy, rewritten.clone()));
        Ok(Transformed::yes(rewritten))
    };
    let plan = plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::SubqueryAlias(alias)
            if has_subquery(&alias.input)? && alias.input.all_out_ref_exprs().is_empty() =>
        {
            node.map_children(&mut once)
        }
        _ => Ok(Transformed::no(node)),
    })?;
    Ok(decorrelate(plan.data)?)
}

fn has_subquery(plan: &LogicalPlan) -> datafusion::error::Result<bool> {
    plan.exists(|node| Ok(node.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop))? == TreeNodeRecursion::Stop))
}

/// Applies `prune` to `plan`, and leaves a [`SharedNode`] above each copy of a subplan that can run once.
pub(super) fn prune_and_mark(plan: LogicalPlan, prune: Rewrite) -> Result<LogicalPlan> {
    let mut marker = Marker::default();
    let marked = marker.mark(plan.clone(), false)?.data;
    if marker.copies == marker.subplans.len() {
        return Ok(prune(plan)?);
    }

    let trial = prune(marked.clone())?;
    let trial = annotate::plan(&trial)?;
    let mut usages = vec![Usage::default(); marker.subplans.len()];
    find_columns(&trial, &mut usages);
    count_readers(&trial, &mut usages);

    let settled = marked.transform_up(|node| {
        let Some(SharedNode { subplan, input, .. }) = SharedNode::of(&node) else { return Ok(Transformed::no(node)) };
        let usage = &usages[*subplan];
        Ok(Transformed::yes(if usage.readers > 1 {
            SharedNode { subplan: *subplan, kept: usage.columns.clone(), input: input.clone() }.into_plan()
        } else {
            input.clone()
        }))
    })?;
    Ok(prune(settled.data)?)
}

/// Numbers the subplans that might be shared.
#[derive(Default)]
struct Marker {
    subplans: Vec<LogicalPlan>,
    copies: usize,
}

impl Marker {
    /// Marks each node that combines rows, and each relation that a FROM reads. No expression is merged across those
    /// places, so a mark there changes nothing else.
    fn mark(&mut self, plan: LogicalPlan, is_in_from: bool) -> datafusion::error::Result<Transformed<LogicalPlan>> {
        let is_alias = matches!(plan, LogicalPlan::SubqueryAlias(_));
        let is_candidate = combines_rows(&plan) || (is_in_from && !is_alias && does_work(&plan));
        let number = is_candidate.then(|| self.number(&plan));
        let are_inputs_in_from = is_alias || WindowNode::of(&plan).is_some();
        let plan = plan.map_children(|input| self.mark(input, are_inputs_in_from))?;
        Ok(match number {
            Some(subplan) => Transformed::yes(SharedNode { subplan, kept: Vec::new(), input: plan.data }.into_plan()),
            None => plan,
        })
    }

    fn number(&mut self, copy: &LogicalPlan) -> usize {
        self.copies += 1;
        self.subplans.iter().position(|known| known == copy).unwrap_or_else(|| {
            self.subplans.push(copy.clone());
            self.subplans.len() - 1
        })
    }
}

fn combines_rows(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) | LogicalPlan::Join(_))
        || PatternNode::of(node).is_some()
}

fn is_computed(expr: &Expr) -> bool {
    !matches!(expr.clone().unalias(), Expr::Column(_))
}

/// Returns whether `plan` does more than pick and rename the columns of a source.
fn does_work(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::TableScan(_) => false,
        LogicalPlan::SubqueryAlias(alias) => does_work(&alias.input),
        LogicalPlan::Projection(projection) => projection.expr.iter().any(is_computed) || does_work(&projection.input),
        _ => true,
    }
}

/// What the trial run of the pruning has left of the copies of one subplan.
#[derive(Clone, Default)]
struct Usage {
    /// The columns of all copies.
    columns: Vec<Column>,
    /// The outline of the first copy.
    outline: Option<Outline>,
    /// Whether each copy must run on its own.
    is_unshareable: bool,
    readers: usize,
}

fn find_columns(node: &AnnotatedPlan, usages: &mut [Usage]) {
    if let Some(shared) = SharedNode::of(node.plan) {
        let usage = &mut usages[shared.subplan];
        for column in node.plan.schema().columns() {
            if !usage.columns.contains(&column) {
                usage.columns.push(column);
            }
        }
        // An open window has no operator of its own: it becomes a part of whatever reads it.
        usage.is_unshareable |= matches!(node.stream_kind, StreamKind::Constant | StreamKind::Open { .. });
        let own = Outline::of(node.plan);
        usage.is_unshareable |= *usage.outline.get_or_insert_with(|| own.clone()) != own;
    }
    for input in &node.inputs {
        find_columns(input, usages);
    }
}

/// What copies must agree on to run as one.
#[derive(Clone, Default, PartialEq)]
struct Outline {
    /// The kinds of the nodes, other than projections. A reader that uses no result of an OVER must not wait for it, or
    /// lose the rows that are late for it.
    nodes: Vec<Discriminant<LogicalPlan>>,
    /// The columns that are computed after the last node that combines rows. A reader that does not use one must keep
    /// the rows for which it fails, and can still share that node.
    computed: Vec<Expr>,
}

impl Outline {
    fn of(plan: &LogicalPlan) -> Self {
        let mut outline = Self::default();
        let mut pending = vec![(plan, true)];
        while let Some((node, is_on_top)) = pending.pop() {
            match node {
                LogicalPlan::Projection(projection) if is_on_top => {
                    outline.computed.extend(projection.expr.iter().filter(|expr| is_computed(expr)).cloned());
                }
                LogicalPlan::Projection(_) => {}
                _ => outline.nodes.push(discriminant(node)),
            }
            pending.extend(node.inputs().into_iter().map(|input| (input, is_on_top && !combines_rows(node))));
        }
        outline
    }
}

/// Counts the readers of each subplan that can run once. The readers inside such a subplan count once too.
fn count_readers(node: &AnnotatedPlan, usages: &mut [Usage]) {
    if let Some(shared) = SharedNode::of(node.plan)
        && !usages[shared.subplan].is_unshareable
    {
        usages[shared.subplan].readers += 1;
        // A reader that depends on the order of the rows takes a copy after all, which can still share what it reads.
        if usages[shared.subplan].readers > 1 && !per_window::has_order(node) {
            return;
        }
    }
    for input in &node.inputs {
        count_readers(input, usages);
    }
}
