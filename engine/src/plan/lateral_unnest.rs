//! `FROM t CROSS JOIN UNNEST(t.list) AS u (item)`, which DataFusion plans as a join that it cannot run.

use datafusion::{
    common::tree_node::{Transformed, TreeNode},
    error::Result,
    logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder},
};

/// Puts the unnesting on top of the left side of each such join.
pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |node: LogicalPlan| {
        if let LogicalPlan::Join(join) = &node
            && join.join_type == JoinType::Inner
            && join.on.is_empty()
            && !join.right.all_out_ref_exprs().is_empty()
            && let Some(mut grafted) = graft(&join.right, &join.left)?
        {
            if let Some(condition) = &join.filter {
                grafted = grafted.filter(condition.clone())?;
            }
            return Ok(Transformed::yes(grafted.build()?));
        }
        Ok(Transformed::no(node))
    };
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}

/// `right`, computed for each row of `left` and with its columns in front; `None` if `right` reads a table.
fn graft(right: &LogicalPlan, left: &LogicalPlan) -> Result<Option<LogicalPlanBuilder>> {
    let input = match right {
        LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => return Ok(Some(left.clone().into())),
        LogicalPlan::Subquery(subquery) => return graft(&subquery.subquery, left),
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Unnest(_) => right.inputs()[0],
        _ => return Ok(None),
    };
    let Some(grafted) = graft(input, left)? else { return Ok(None) };
    let exprs: Vec<Expr> = match right {
        LogicalPlan::Unnest(unnest) => {
            // A join gives no row for a list that is NULL.
            let options = unnest.options.clone().with_preserve_nulls(false);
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
