//! Following a value down a plan, through the expressions that define its columns, to the relations that it is read
//! from.

use std::collections::HashSet;

use datafusion::{
    common::{
        Column,
        tree_node::{TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, LogicalPlan, utils::grouping_set_to_exprlist},
};

use super::{Relation, pattern::PatternNode, window_node::WindowNode};

/// What one expression says of a question about its value.
pub(super) enum Verdict {
    Yes,
    No,
    /// The expression passes the question on to its operands or, if it is a column, to the column's definition.
    AskOperands,
}

impl From<bool> for Verdict {
    fn from(is_so: bool) -> Self {
        if is_so { Self::Yes } else { Self::No }
    }
}

/// Returns whether `verdict` says yes to any part of `expr`, or `of_column` to a relation's column that it comes from.
pub(super) fn any<'a>(
    expr: &'a Expr,
    inputs: impl IntoIterator<Item = &'a LogicalPlan>,
    verdict: impl Fn(&Expr) -> Verdict,
    mut of_column: impl FnMut(&Relation, usize) -> bool,
) -> bool {
    let mut pending = vec![Step::Expr(expr, inputs.into_iter().collect())];
    // Each projection can use a column twice, so without this the steps could double at each.
    let mut seen = HashSet::new();
    while let Some(step) = pending.pop() {
        let is_found = match step {
            Step::Expr(expr, inputs) => {
                let visit = |part: &'a Expr| {
                    let verdict = verdict(part);
                    if let (Expr::Column(column), Verdict::AskOperands) = (part, &verdict) {
                        pending.extend(column_in(&inputs, column));
                    } else if let Expr::ScalarSubquery(subquery) = part {
                        pending.push(Step::Column(&subquery.subquery, 0));
                    }
                    Ok(match verdict {
                        Verdict::Yes => TreeNodeRecursion::Stop,
                        Verdict::No => TreeNodeRecursion::Jump,
                        Verdict::AskOperands => TreeNodeRecursion::Continue,
                    })
                };
                matches!(expr.apply(visit), Ok(TreeNodeRecursion::Stop))
            }
            Step::Column(LogicalPlan::TableScan(scan), index) => {
                let column = scan.projection.as_ref().map_or(index, |columns| columns[index]);
                Relation::of(scan).is_ok_and(|relation| of_column(relation, column))
            }
            Step::Column(plan, index) => {
                if seen.insert((std::ptr::from_ref(plan), index)) {
                    pending.extend(definitions(plan, index));
                }
                false
            }
        };
        if is_found {
            return true;
        }
    }
    false
}

/// A value on the way down a plan.
pub(super) enum Step<'a> {
    /// An expression on the columns of some nodes.
    Expr(&'a Expr, Vec<&'a LogicalPlan>),
    Column(&'a LogicalPlan, usize),
}

/// Finds `column` among those of `inputs`.
pub(super) fn column_in<'a>(inputs: &[&'a LogicalPlan], column: &Column) -> Option<Step<'a>> {
    inputs.iter().find_map(|&input| Some(Step::Column(input, input.schema().maybe_index_of_column(column)?)))
}

/// Returns what the column of `plan` with this `index` is made of.
pub(super) fn definitions(plan: &LogicalPlan, index: usize) -> Vec<Step<'_>> {
    let inputs = plan.inputs();
    let of = |expr| Step::Expr(expr, inputs.clone());
    let passed = inputs.first().map_or(0, |input| input.schema().fields().len());
    match plan {
        LogicalPlan::Projection(projection) => vec![of(&projection.expr[index])],
        LogicalPlan::Values(values) => values.values.iter().map(|row| of(&row[index])).collect(),
        LogicalPlan::Aggregate(aggregate) => {
            let first_call = plan.schema().fields().len() - aggregate.aggr_expr.len();
            let key = || grouping_set_to_exprlist(&aggregate.group_expr).ok()?.get(index).copied();
            index
                .checked_sub(first_call)
                .map(|call| &aggregate.aggr_expr[call])
                .or_else(key)
                .map(of)
                .into_iter()
                .collect()
        }
        LogicalPlan::Window(window) if index >= passed => vec![of(&window.window_expr[index - passed])],
        LogicalPlan::Unnest(unnest) => vec![Step::Column(inputs[0], unnest.dependency_indices[index])],
        LogicalPlan::Join(_) => {
            let column = plan.schema().qualified_field(index).into();
            let place = |input| Some(Step::Column(input, LogicalPlan::schema(input).maybe_index_of_column(&column)?));
            inputs.iter().copied().filter_map(place).collect()
        }
        _ if let Some(window) = WindowNode::of(plan) => {
            vec![window.kept.get(index).map_or_else(|| of(&window.time), |&kept| Step::Column(inputs[0], kept))]
        }
        _ if let Some(pattern) = PatternNode::of(plan) => pattern.terms_of(index).map(of).collect(),
        _ => {
            let alike = inputs.iter().filter(|input| index < input.schema().fields().len());
            alike.map(|input| Step::Column(input, index)).collect()
        }
    }
}
