//! Literals with a point, which are exact beside a DECIMAL and otherwise DOUBLEs.

use std::cell::RefCell;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::{
    common::{ScalarValue, tree_node::TreeNode},
    error::Result,
    logical_expr::{BinaryExpr, Expr, LogicalPlan, cast, lit},
};

use super::Typing;
use crate::{
    function::{Digits, number},
    plan::{
        lineage::{self, Verdict},
        pattern::PatternNode,
    },
};

/// The functions whose result is exact if their arguments are.
const EXACT_FUNCTIONS: [&str; 10] =
    ["abs", "ceil", "coalesce", "floor", "greatest", "least", "nullif", "nvl", "round", "trunc"];

impl Typing<'_> {
    /// Makes a DECIMAL of `operand`, if it is a DOUBLE only because of its literals, as `1 + 0.15` and `n * 1.15` are.
    pub(super) fn make_exact(&self, operand: &mut Expr) -> Result<()> {
        if self.type_of(operand).is_floating()
            && let Some(exact) = self.as_exact(operand.clone())?
        {
            *operand = exact;
        }
        Ok(())
    }

    fn as_exact(&self, mut expr: Expr) -> Result<Option<Expr>> {
        let data_type = self.type_of(&expr);
        if !data_type.is_floating() {
            return Ok((data_type.is_null() || Digits::of(&data_type).is_some()).then_some(expr));
        } else if let Some(text) = number::text(&expr) {
            return Ok(number::exact(text).map(lit));
        }
        let operands: Vec<&mut Expr> = match &mut expr {
            Expr::Column(_) => return Ok(exact_type(&expr, self.inputs).map(|exact| cast(expr, exact))),
            Expr::Alias(alias) => vec![&mut alias.expr],
            Expr::Negative(value) => vec![value],
            Expr::BinaryExpr(BinaryExpr { left, right, .. }) => vec![left, right],
            Expr::Case(case) => {
                let results = case.when_then_expr.iter_mut().map(|(_, then)| then).chain(&mut case.else_expr);
                results.map(AsMut::as_mut).collect()
            }
            Expr::ScalarFunction(call) => match call.func.name() {
                // DataFusion's sign is a DOUBLE, whatever its argument.
                "signum" => return Ok(self.as_exact(call.args[0].clone())?.map(|_| cast(expr, DataType::Int8))),
                name if EXACT_FUNCTIONS.contains(&name) => call.args.iter_mut().collect(),
                _ => return Ok(None),
            },
            _ => return Ok(None),
        };
        for operand in operands {
            let Some(exact) = self.as_exact(std::mem::take(operand))? else { return Ok(None) };
            *operand = exact;
        }
        self.rule(expr).map(Some)
    }
}

/// The DECIMAL that holds each value of `column`, if it has only literals, as a table of rates in VALUES does.
fn exact_type(column: &Expr, inputs: &[LogicalPlan]) -> Option<DataType> {
    let found = RefCell::new(Vec::new());
    let is_inexact = |part: &Expr| match part {
        Expr::Column(_) | Expr::Alias(_) => Verdict::AskOperands,
        // VALUES casts the other numbers of a column to the type of its literals with a point.
        Expr::Cast(cast) if cast.expr.as_literal().is_some_and(|value| !value.data_type().is_floating()) => {
            Verdict::AskOperands
        }
        Expr::Literal(value, _) if value.is_null() => Verdict::No,
        Expr::Literal(value, _) if let Some(digits) = literal_digits(value) => {
            found.borrow_mut().push(digits);
            Verdict::No
        }
        _ => Verdict::Yes,
    };
    // The lineage of a measure has the columns that it reads, and not what it computes from them.
    let has_pattern = |input: &LogicalPlan| input.exists(|node| Ok(PatternNode::of(node).is_some())).unwrap_or(true);
    if lineage::any(column, inputs, is_inexact, |_, _| true) || inputs.iter().any(has_pattern) {
        return None;
    }
    let digits = found.into_inner().into_iter().reduce(Digits::covering)?;
    // A longer number may have lost digits on its way into the DOUBLE.
    (digits.count() <= f64::DIGITS as i16).then(|| digits.within(DECIMAL128_MAX_PRECISION.into()))
}

fn literal_digits(value: &ScalarValue) -> Option<Digits> {
    let text = value.data_type().is_numeric().then(|| value.to_string())?;
    Digits::of(&number::exact(&text)?.data_type())
}

/// A column of `input` as a DECIMAL, if it is just a literal with a point.
pub(super) fn exact_literal(input: &LogicalPlan, column: usize) -> Option<ScalarValue> {
    let LogicalPlan::Projection(projection) = input else { return None };
    match projection.expr[column].clone().unalias_nested().data.as_literal()? {
        ScalarValue::Float64(Some(value)) => number::exact(&value.to_string()),
        _ => None,
    }
}
