//! The first aggregate of a window, which takes the rows as they come.

use std::sync::Arc;

use datafusion::{
    common::ScalarValue,
    logical_expr::{self, Aggregate, Expr, LogicalPlan, expr::AggregateFunction, utils::grouping_set_to_exprlist},
};

use super::{
    annotate::{AnnotatedPlan, aggregate_needs_bounds},
    calls::Inputs,
    lower::Lowering,
    window_node::WindowNode,
};
use crate::{
    Error, Result,
    aggregate::{Aggregation, GroupingSet, Reducer},
    operator::KeyColumn,
    pipeline::PhysicalNode,
};

pub(super) fn lower(lowering: &mut Lowering, aggregate: &Aggregate, node: &AnnotatedPlan) -> Result<PhysicalNode> {
    let input = &node.inputs[0];
    let mut window_input = lowering.window_input(input, aggregate_needs_bounds(aggregate, input)?)?;
    let mut keys = window_input.added_keys();
    let added = keys.len();
    let arrival = window_input.arrival;
    let mut inputs = Inputs::new(input, &window_input.types, vec![arrival], added);

    let all_keys = grouping_set_to_exprlist(&aggregate.group_expr)?;
    let plain_keys: Vec<&Expr> =
        all_keys.iter().copied().filter(|key| input.columns().attribute(key).bound().is_none()).collect();
    keys.extend(inputs.add_values(plain_keys.iter().copied())?);
    let sets = grouping_sets(aggregate, &all_keys, &plain_keys, added)?;
    if sets.is_empty() {
        for key in KeyColumn::consecutive(0, &keys[added..]) {
            if let Some(index) =
                input.columns().index(plain_keys[key.index]).and_then(|column| session_key(input, column))
            {
                window_input.grouped_keys.push(key);
                window_input.grouped_partition_keys.push(index);
            }
        }
    }
    let functions = aggregate.aggr_expr.iter().map(|call| match call.clone().unalias_nested().data {
        Expr::AggregateFunction(function) => Ok(function),
        other => Err(Error::internal(format!("{other} is no aggregate"))),
    });
    let functions = functions.collect::<Result<Vec<_>>>()?;
    let calls = inputs.add_calls(&functions)?;

    let width = plain_keys.len() + usize::from(!sets.is_empty()) + calls.len();
    let aggregation = Arc::new(Aggregation { keys, sets, calls, description: describe(&plain_keys, &functions) });
    // This finds keys of a type that cannot be grouped by.
    Arc::clone(&aggregation).table()?;
    window_input.find_one_group(&aggregation);
    Ok(window_input.reduce(inputs.exprs, aggregation, width, &node.attributes))
}

/// Returns the index in the `partition_by` of the window below at which a column of `node` is, unchanged.
fn session_key(node: &AnnotatedPlan, column: usize) -> Option<usize> {
    let input = node.streaming_input();
    match node.plan {
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => session_key(input, column),
        LogicalPlan::Projection(projection) => session_key(input, input.columns().index(&projection.expr[column])?),
        plan => {
            let window = WindowNode::of(plan)?;
            let source = *window.kept.get(column)?;
            window.partition_by.iter().position(|key| input.columns().index(key) == Some(source))
        }
    }
}

fn describe(keys: &[&Expr], functions: &[AggregateFunction]) -> String {
    let name =
        |key: &&Expr| key.try_as_col().map_or_else(|| key.human_display().to_string(), |column| column.name.clone());
    let call = |call: &AggregateFunction| {
        format!("{}{}", call.func.name(), if call.params.distinct { " distinct" } else { "" })
    };
    match (
        functions.iter().map(call).collect::<Vec<_>>().join(", "),
        keys.iter().map(name).collect::<Vec<_>>().join(", "),
    ) {
        (calls, keys) if keys.is_empty() => format!("the partial {calls}"),
        (calls, keys) if calls.is_empty() => format!("each distinct {keys}"),
        (calls, keys) => format!("the partial {calls} of each {keys}"),
    }
}

/// Returns the sets with the ids that DataFusion's `grouping()` reads. An id has a bit for each key that is left out,
/// and above those bits, how often the same set came before.
fn grouping_sets(
    aggregate: &Aggregate,
    all_keys: &[&Expr],
    plain_keys: &[&Expr],
    added: usize,
) -> Result<Vec<GroupingSet>> {
    let [Expr::GroupingSet(logical_expr::GroupingSet::GroupingSets(sets))] = aggregate.group_expr.as_slice() else {
        return Ok(Vec::new());
    };
    if all_keys.len() > 32 {
        return Err(Error::unsupported("grouping sets of more than 32 keys are not supported"));
    }
    let masks: Vec<u64> =
        sets.iter().map(|set| all_keys.iter().fold(0, |mask, key| mask << 1 | u64::from(!set.contains(key)))).collect();
    let set = |(index, set): (usize, &Vec<Expr>)| {
        let repeats = masks[..index].iter().filter(|&&mask| mask == masks[index]).count() as u64;
        let id = ScalarValue::from(repeats << all_keys.len() | masks[index]);
        let has_key = std::iter::repeat_n(true, added).chain(plain_keys.iter().map(|key| set.contains(key))).collect();
        Ok(GroupingSet { has_key, id: id.cast_to(aggregate.schema.field(all_keys.len()).data_type())? })
    };
    sets.iter().enumerate().map(set).collect()
}
