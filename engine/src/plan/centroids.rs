//! Caps the centroids of DataFusion's approximate percentiles, which allocate room for all of them at each merge.

use datafusion::{
    common::{
        ScalarValue,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    logical_expr::{Expr, LogicalPlan, lit},
};

use super::rewrite;
use crate::session;

/// A larger number is lowered and not refused, so that stored definitions still plan.
const MAX_CENTROIDS: u64 = 100_000;

pub(super) fn cap(plan: LogicalPlan) -> Result<LogicalPlan> {
    let cap_node = |node| rewrite::expressions(node, |expr| expr.transform_up(cap_call)).map(Transformed::yes);
    Ok(plan.transform_up_with_subqueries(cap_node)?.data)
}

fn cap_call(mut call: Expr) -> Result<Transformed<Expr>> {
    let centroids = match rewrite::call_parts(&mut call) {
        Some(("approx_percentile_cont", arguments)) => arguments.get_mut(2),
        Some(("approx_percentile_cont_with_weight", arguments)) => arguments.get_mut(3),
        _ => None,
    };
    // The function itself reports an argument that is no positive constant.
    if let Some(centroids) = centroids
        && let Ok(Some(value)) = session::constant(centroids.clone())
        && let Ok(max) = ScalarValue::from(MAX_CENTROIDS).cast_to(&value.data_type())
        && value > max
    {
        *centroids = lit(max);
        return Ok(Transformed::yes(call));
    }
    Ok(Transformed::no(call))
}
