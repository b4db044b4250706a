//! Expressions that DataFusion would plan wrongly or not at all, rewritten to forms that it gets right.

use super::{
    SqlVersion,
    ast::{AccessExpr, BinaryOperator, Expr, Function, Spanned, UnaryOperator},
    flink::text,
};
use crate::{Error, Result, session};

/// Corrects the root of `expr`, whose operands have been corrected.
pub(super) fn apply(expr: &mut Expr, version: SqlVersion) -> Result<()> {
    quote_fields(expr);
    negate_whole_interval(expr);
    any_as_all(expr);
    if version > SqlVersion::V1 { check_clauses(expr) } else { Ok(()) }
}

/// Rewrites `items[1].sku` as `items[1].'sku'`, since DataFusion takes only text for a field after a subscript.
pub(crate) fn quote_fields(expr: &mut Expr) {
    let Expr::CompoundFieldAccess { root, access_chain } = expr else { return };
    let is_of_name = |access: &&mut AccessExpr| {
        matches!((&**root, access), (Expr::Identifier(_), AccessExpr::Dot(Expr::Identifier(_))))
    };
    for access in access_chain.iter_mut().skip_while(is_of_name) {
        if let AccessExpr::Dot(Expr::Identifier(field)) = access {
            *access = AccessExpr::Dot(text(field.value.clone()));
        }
    }
}

/// Puts the literal of `-INTERVAL '1 day 2 hours'` in parentheses. DataFusion would put the sign before its text, which
/// is right only for a single amount that has no sign.
fn negate_whole_interval(expr: &mut Expr) {
    let Expr::UnaryOp { op: UnaryOperator::Minus, expr: operand } = expr else { return };
    let Expr::Interval(interval) = operand.as_ref() else { return };
    let literal = interval.value.to_string();
    let after_amount = literal.trim_start_matches(|c: char| c.is_ascii_digit() || matches!(c, '\'' | '.'));
    if after_amount.contains(|c: char| c.is_ascii_digit()) {
        **operand = Expr::Nested(operand.clone());
    }
}

/// Rewrites `x = ANY(list)` as `NOT (x <> ALL(list))`. DataFusion's ANY is false where a NULL leaves it unknown.
fn any_as_all(expr: &mut Expr) {
    use BinaryOperator::*;
    let Expr::AnyOp { left, compare_op, right, .. } = expr else { return };
    let compare_op = match compare_op {
        _ if matches!(**right, Expr::Subquery(_)) => return,
        Eq => NotEq,
        NotEq => Eq,
        Lt => GtEq,
        LtEq => Gt,
        Gt => LtEq,
        GtEq => Lt,
        _ => return,
    };
    let all = Expr::AllOp { left: left.clone(), compare_op, right: right.clone() };
    *expr = Expr::UnaryOp { op: UnaryOperator::Not, expr: all.into() };
}

/// Refuses OVER and FILTER after a scalar function, where DataFusion would ignore them.
fn check_clauses(expr: &Expr) -> Result<()> {
    if let Expr::Function(Function { name, over, filter, .. }) = expr
        && (over.is_some() || filter.is_some())
        && session::state().scalar_functions().contains_key(&name.to_string())
    {
        let message = format!("{name} is no aggregate, so it takes no OVER or FILTER; put that after the aggregate");
        return Err(Error::invalid(message).at(name.span().start));
    }
    Ok(())
}
