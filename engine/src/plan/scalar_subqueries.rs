//! A subquery that stands for a value must have at most one row. DataFusion joins with it, and so would repeat the
//! outer row for each of its rows. It checks this only of a correlated one.

use std::sync::Arc;

use datafusion::{
    common::tree_node::{Transformed, TreeNode},
    error::Result,
    functions_aggregate::{count::count, first_last::first_value},
    logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, col, lit},
};

use super::rewrite;
use crate::function::only_value;

pub(super) fn check_row_counts(plan: LogicalPlan) -> Result<LogicalPlan> {
    let checked = |expr: Expr| match expr {
        Expr::ScalarSubquery(mut value) if value.outer_ref_columns.is_empty() && needs_check(&value.subquery)? => {
            value.subquery = Arc::new(of_one_row(Arc::unwrap_or_clone(value.subquery))?);
            Ok(Transformed::yes(Expr::ScalarSubquery(value)))
        }
        other => Ok(Transformed::no(other)),
    };
    let each_node = |node| rewrite::expressions(node, |expr| expr.transform_up(checked)).map(Transformed::yes);
    Ok(plan.transform_up_with_subqueries(each_node)?.data)
}

/// A subquery with a window is refused later, for a better reason.
fn needs_check(rows: &LogicalPlan) -> Result<bool> {
    Ok(rows.max_rows().is_none_or(|count| count > 1)
        && !rows.exists(|node| Ok(matches!(node, LogicalPlan::Extension(_))))?)
}

fn of_one_row(rows: LogicalPlan) -> Result<LogicalPlan> {
    let (table, field) = rows.schema().qualified_field(0);
    let result = only_value(col("value"), col("count"), field.data_type().clone()).alias(field.name());
    let calls = [first_value(Expr::from((table, field)), Vec::new()).alias("value"), count(lit(1)).alias("count")];
    LogicalPlanBuilder::from(rows).aggregate(Vec::<Expr>::new(), calls)?.project([result])?.build()
}
