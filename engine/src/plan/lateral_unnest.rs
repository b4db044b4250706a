//! `FROM t CROSS JOIN UNNEST(t.list) AS u (item)` and `LEFT JOIN UNNEST(…) ON TRUE`, which DataFusion plans as joins
//! that it cannot run.

use datafusion::{
    common::{
        NullHandling,
        tree_node::{Transformed, TreeNode},
    },
    error::Result,
    logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, lit},
};

use crate::Error;

/// Puts the unnesting on top of the left side of each such join.
pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |node: LogicalPlan| {
        if let LogicalPlan::Join(join) = &node
            && matches!(join.join_type, JoinType::Inner | JoinType::Left)
            && join.on.is_empty()
            && !join.right.all_out_ref_exprs().is_empty()
            && let Some(mut grafted) = graft(&join.right, &join.left, join.join_type)?
        {
            if let Some(condition) =
                join.filter.clone().filter(|condition| join.join_type == JoinType::Inner || *condition != lit(true))
            {
                if join.join_type == JoinType::Left {
                    let way_out = "write ON TRUE, and pick the items with array_filter inside UNNEST";
                    return Err(Error::unsupported(format!("LEFT JOIN UNNEST takes no condition; {way_out}")).into());
                }
                grafted = grafted.filter(condition)?;
            }
            return Ok(Transformed::yes(grafted.build()?));
        }
        Ok(Transformed::no(node))
    };
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}

/// Computes `right` for each row of `left`, whose columns come first. Returns `None` if `right` reads a table.
fn graft(right: &LogicalPlan, left: &LogicalPlan, join_type: JoinType) -> Result<Option<LogicalPlanBuilder>> {
    let input = match right {
        LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => return Ok(Some(left.clone().into())),
        LogicalPlan::Subquery(subquery) => return graft(&subquery.subquery, left, join_type),
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Unnest(_) => right.inputs()[0],
        _ => return Ok(None),
    };
    let Some(grafted) = graft(input, left, join_type)? else { return Ok(None) };
    let exprs: Vec<Expr> = match right {
        LogicalPlan::Unnest(unnest) => {
            let without_items =
                if join_type == JoinType::Left { NullHandling::PreserveAndExpandEmpty } else { NullHandling::Drop };
            let options = unnest.options.clone().with_null_handling(without_items);
            return grafted.unnest_columns_with_options(unnest.exec_columns.clone(), options).map(Some);
        }
        LogicalPlan::Projection(projection) => {
            projection.expr.iter().cloned().map(reading_left).collect::<Result<_>>()?
        }
        _ => input.schema().columns().into_iter().map(Expr::Column).collect(),
    };
    let named = exprs
        .into_iter()
        .zip(right.schema().columns())
        .map(|(expr, name)| expr.unalias().alias_qualified(name.relation, name.name));
    grafted.project(left.schema().columns().into_iter().map(Expr::Column).chain(named)).map(Some)
}

fn reading_left(expr: Expr) -> Result<Expr> {
    let rewrite = |expr| match expr {
        Expr::OuterReferenceColumn(_, column) => Ok(Transformed::yes(Expr::Column(column))),
        other => Ok(Transformed::no(other)),
    };
    Ok(expr.transform_up(rewrite)?.data)
}
