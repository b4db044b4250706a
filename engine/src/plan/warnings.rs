//! Valid SQL that seldom means what its author had in mind.

use datafusion::{
    common::tree_node::{TreeNode, TreeNodeRecursion},
    error::Result,
    logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, utils::merge_schema},
};

use super::{
    lineage::{self, Verdict},
    pattern::PatternNode,
    window_node::WindowNode,
};
use crate::time::{WindowAssigner, Windows};

const INTEGER_DIVISION: &str = "one aggregate is divided by another, and both are integers, so the fraction is dropped: \
     1 / 2 is 0; to keep it, write 1.0 * a / b";

const CARET: &str = "^ is the exclusive or of bits, so 2 ^ 3 is 1; for a power, write power(a, b)";

/// The warnings about `plan`, each once.
pub(super) fn of(plan: &LogicalPlan) -> Result<Vec<String>> {
    let mut warnings: Vec<String> = Vec::new();
    let mut warn = |warning: String| {
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    };
    plan.apply_with_subqueries(|node| {
        if let Some(window) = WindowNode::of(node).filter(|window| leaves_gaps(&window.spec.windows)) {
            warn(format!(
                "the slide of {} exceeds its size, so the rows between its windows count in none; \
                 HOP takes the slide first and then the size, unlike some other engines",
                window.spec.sql
            ));
        }
        if let Some(pattern) = PatternNode::of(node) {
            for warning in pattern.warnings() {
                warn(warning.into());
            }
        }
        node.apply_expressions(|expr| {
            for warning in of_expression(expr, &node.inputs())? {
                warn(warning.into());
            }
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    Ok(warnings)
}

/// The warnings about `expr`, which reads the columns of `inputs`.
pub(super) fn of_expression(expr: &Expr, inputs: &[&LogicalPlan]) -> Result<Vec<&'static str>> {
    let mut warnings = Vec::new();
    if expr.exists(|part| Ok(divides_integer_aggregates(part, inputs)))? {
        warnings.push(INTEGER_DIVISION);
    }
    if expr.exists(|part| Ok(looks_like_power(part)))? {
        warnings.push(CARET);
    }
    Ok(warnings)
}

fn leaves_gaps(windows: &Windows) -> bool {
    let Windows::Aligned(WindowAssigner::Sliding { starts, ends }) = windows else { return false };
    starts.step.roughly() > ends.shift.roughly() - starts.shift.roughly()
}

fn looks_like_power(expr: &Expr) -> bool {
    let Expr::BinaryExpr(BinaryExpr { op: Operator::BitwiseXor, left, right }) = expr else { return false };
    left.as_literal().or(right.as_literal()).is_some()
}

fn divides_integer_aggregates(expr: &Expr, inputs: &[&LogicalPlan]) -> bool {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) = expr else { return false };
    let verdict = |part: &Expr| match part {
        Expr::AggregateFunction(_) | Expr::WindowFunction(_) => Verdict::Yes,
        _ => Verdict::AskOperands,
    };
    [left, right].iter().all(|side| lineage::any(side, inputs.iter().copied(), verdict, |_, _| false))
        && expr.get_type(&merge_schema(inputs)).is_ok_and(|result| result.is_integer())
}
