//! Sessions whose rows are not aggregated.
//!
//! A filter between SESSION and its aggregate picks the rows that form the sessions, as in Flink. Without an aggregate,
//! each row shows the bounds of the session that all rows form, so whatever drops rows must wait until that has closed.

use std::sync::Arc;

use datafusion::{
    common::tree_node::{Transformed, TreeNode},
    error::Result,
    logical_expr::LogicalPlan,
};

use super::{
    Relation,
    window_node::{WindowNode, WindowSpec},
};
use crate::time::Windows;

/// Sets [`WindowSpec::is_bare_session`] throughout `plan`.
pub(super) fn mark(plan: LogicalPlan) -> Result<LogicalPlan> {
    Ok(mark_below(plan, false)?.data)
}

fn mark_below(plan: LogicalPlan, is_aggregated: bool) -> Result<Transformed<LogicalPlan>> {
    use LogicalPlan::*;
    let are_inputs_aggregated = match &plan {
        Aggregate(_) => true,
        Filter(_) | Projection(_) | SubqueryAlias(_) | Unnest(_) => is_aggregated,
        Join(join) => is_aggregated && !(reads_stream(&join.left)? && reads_stream(&join.right)?),
        _ => false,
    };
    let plan = plan.map_children(|input| mark_below(input, are_inputs_aggregated))?;
    match WindowNode::of(&plan.data) {
        Some(node) if !is_aggregated && matches!(node.spec.windows, Windows::Session { .. }) => {
            let spec = Arc::new(WindowSpec { is_bare_session: true, ..WindowSpec::clone(&node.spec) });
            let marked = WindowNode::new(spec, node.input.clone(), node.time.clone(), node.partition_by.clone())?;
            Ok(Transformed::yes(marked.into_plan()))
        }
        _ => Ok(plan),
    }
}

fn reads_stream(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| Ok(matches!(node, LogicalPlan::TableScan(scan) if Relation::of(scan).is_ok())))
}
