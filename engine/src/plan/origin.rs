//! Hashes a part of a logical plan by what it computes, so that an ALTER can tell which operators are unchanged.

use std::hash::{DefaultHasher, Hash, Hasher};

use datafusion::{
    common::tree_node::TreeNodeRecursion,
    logical_expr::{ExprSchemable, LogicalPlan, utils::merge_schema},
};

use super::{pattern::PatternNode, sharing::SharedNode, window_node::WindowNode};
use crate::{Result, Time, pipeline::Origin, types::type_names};

/// `start` is the event time before which the query leaves its input out.
pub(super) fn of(plan: &LogicalPlan, start: Option<Time>) -> Result<Origin> {
    let mut hasher = DefaultHasher::new();
    start.hash(&mut hasher);
    // The plan's own hash has too much: a column that a source has gained, or the limit of a function.
    plan.apply_with_subqueries(|node| {
        if SharedNode::of(node).is_some() {
            return Ok(TreeNodeRecursion::Continue);
        }
        node.display().to_string().hash(&mut hasher);
        // The text of a join does not say whether NULL keys match.
        if let LogicalPlan::Join(join) = node {
            (join.null_equality, join.null_aware).hash(&mut hasher);
        }
        node.inputs().len().hash(&mut hasher);
        node.apply_expressions(|expr| {
            expr.to_string().hash(&mut hasher);
            Ok(TreeNodeRecursion::Continue)
        })?;
        for field in node.schema().fields() {
            (field.data_type(), field.is_nullable()).hash(&mut hasher);
        }
        WindowNode::of(node).map(|window| &window.spec).hash(&mut hasher);
        PatternNode::of(node).map(PatternNode::clause).hash(&mut hasher);
        Ok(TreeNodeRecursion::Continue)
    })?;

    let inputs = merge_schema(&plan.inputs());
    let computed = Vec::from_iter(plan.expressions().iter().filter_map(|expr| expr.get_type(&inputs).ok()));
    let columns = |plan: &LogicalPlan| type_names(plan.schema().fields().iter().map(|field| field.data_type()));
    let types = plan.inputs().into_iter().map(columns).chain([type_names(&computed), columns(plan)]).collect();
    Ok(Origin { hash: hasher.finish(), types })
}
