//! Columns that are computed from literals alone, such as the rates in a table of VALUES, a subquery or a view.
//!
//! Such a column is a DOUBLE, since no DECIMAL stood beside its literals. But the digits of its exact values follow from
//! those of the literals, and a cast to that many places rounds each value back to the exact one.

use std::collections::HashMap;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::{
    common::{
        ScalarValue,
        tree_node::{Transformed, TreeNode},
    },
    logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, lit},
};

use super::Typing;
use crate::{
    function::{Digits, number},
    plan::{
        Relation, RelationKind,
        lineage::{self, Step},
        pattern::PatternNode,
    },
    session,
};

/// The search recurses, so it gives up on a value that is defined through more expressions and nodes than this.
const MAX_DEPTH: usize = 100;

/// The aggregates and the scalar functions whose result is one of their arguments.
const CHOOSING_FUNCTIONS: [&str; 9] =
    ["any_value", "coalesce", "first_value", "greatest", "last_value", "least", "max", "min", "nvl"];

impl Typing<'_> {
    /// Returns the DECIMAL that holds each exact value of `start`, if that is computed from literals alone.
    pub(super) fn exact_type(&self, start: Step) -> Option<DataType> {
        let digits = Search { typing: self, columns: HashMap::new() }.digits(start, 0)?;
        (digits.count() > 0).then(|| digits.within(DECIMAL128_MAX_PRECISION.into()))
    }
}

struct Search<'a> {
    typing: &'a Typing<'a>,
    /// Memoizes the digits of each column. A projection can use a column twice, so the search could otherwise double at
    /// each projection.
    columns: HashMap<(*const LogicalPlan, usize), Option<Digits>>,
}

impl Search<'_> {
    fn digits(&mut self, step: Step, depth: usize) -> Option<Digits> {
        let digits = match step {
            _ if depth > MAX_DEPTH => None,
            Step::Expr(expr, inputs) => self.of_expression(expr, &inputs, depth + 1),
            Step::Column(plan, index) => {
                let key = (std::ptr::from_ref(plan), index);
                if !self.columns.contains_key(&key) {
                    let digits = self.of_column(plan, index, depth + 1);
                    self.columns.insert(key, digits);
                }
                self.columns[&key]
            }
        };
        // A longer number may have lost digits on its way into the DOUBLE.
        digits.filter(|digits| digits.count() <= f64::DIGITS as i16)
    }

    /// Returns the digits that hold the values of all `steps`.
    fn covering<'p>(&mut self, steps: impl IntoIterator<Item = Step<'p>>, depth: usize) -> Option<Digits> {
        let each = steps.into_iter().map(|step| self.digits(step, depth)).collect::<Option<Vec<_>>>()?;
        each.into_iter().reduce(Digits::covering)
    }

    fn of_column(&mut self, plan: &LogicalPlan, index: usize, depth: usize) -> Option<Digits> {
        match plan {
            LogicalPlan::TableScan(scan) => {
                let RelationKind::View(view) = &Relation::of(scan).ok()?.kind else { return None };
                let column = scan.projection.as_ref().map_or(index, |columns| columns[index]);
                self.digits(Step::Column(view, column), depth)
            }
            // The lineage of a measure has the columns that it reads, and not what it computes from them.
            _ if PatternNode::of(plan).is_some() => None,
            _ => self.covering(lineage::definitions(plan, index), depth),
        }
    }

    fn of_expression<'p>(&mut self, expr: &'p Expr, inputs: &[&'p LogicalPlan], depth: usize) -> Option<Digits> {
        let step = |operand: &'p Expr| Step::Expr(operand, inputs.to_vec());
        match expr {
            Expr::Literal(value, _) if value.is_null() => Some(Digits { whole: 0, places: 0 }),
            Expr::Literal(value, _) => digits_of(value),
            Expr::Column(column) => self.digits(lineage::column_in(inputs, column)?, depth),
            Expr::ScalarSubquery(rows) => self.digits(Step::Column(&rows.subquery, 0), depth),
            Expr::Alias(alias) => self.digits(step(&alias.expr), depth),
            Expr::Negative(value) => self.digits(step(value), depth),
            // VALUES casts the other numbers of a column to the type of its literals with a point.
            Expr::Cast(cast) if cast.expr.as_literal().is_some_and(|value| !value.data_type().is_floating()) => {
                self.digits(step(&cast.expr), depth)
            }
            Expr::Case(case) => {
                let results = case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr);
                self.covering(results.map(|result| step(result)), depth)
            }
            Expr::ScalarFunction(call) if CHOOSING_FUNCTIONS.contains(&call.name()) => {
                self.covering(call.args.iter().map(step), depth)
            }
            Expr::AggregateFunction(call) if CHOOSING_FUNCTIONS.contains(&call.func.name()) => {
                self.covering(call.params.args.iter().map(step), depth)
            }
            Expr::BinaryExpr(_) if let Some(digits) = self.of_constant(expr) => Some(digits),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let first = self.digits(step(left), depth)?;
                let second = match op {
                    Operator::Divide => reciprocal(right)?,
                    _ => self.digits(step(right), depth)?,
                };
                let both = first.covering(second);
                match op {
                    Operator::Plus | Operator::Minus => Some(Digits { whole: both.whole + 1, ..both }),
                    Operator::Multiply | Operator::Divide => {
                        Some(Digits { whole: first.whole + second.whole, places: first.places + second.places })
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// Returns the digits of the exact value of `expr`, if it has only literals and operators.
    fn of_constant(&self, expr: &Expr) -> Option<Digits> {
        let is_other = |part: &Expr| Ok(!matches!(part, Expr::Literal(..) | Expr::BinaryExpr(_) | Expr::Negative(_)));
        if expr.exists(is_other).ok()? {
            return None;
        }
        let exact = expr.clone().transform_up(|part| {
            let exact = match part.as_literal() {
                Some(ScalarValue::Float64(Some(value))) => number::exact(&value.to_string()),
                _ => None,
            };
            exact.map_or_else(|| self.typing.rule(part), |exact| Ok(lit(exact))).map(Transformed::yes)
        });
        let value = session::constant(exact.ok()?.data).ok()??;
        // The DOUBLE prints without the zeros that fill the places of a quotient.
        digits_of(&value.cast_to(&DataType::Float64).ok()?)
    }
}

/// Returns the digits of one over `divisor`, if that is a literal such as 100. The digits of a third exceed any limit.
fn reciprocal(divisor: &Expr) -> Option<Digits> {
    let divisor = f64::try_from(divisor.as_literal()?.cast_to(&DataType::Float64).ok()?).ok()?;
    digits_of(&divisor.recip().into())
}

fn digits_of(value: &ScalarValue) -> Option<Digits> {
    let text = value.data_type().is_numeric().then(|| value.to_string())?;
    Digits::of(&number::exact(&text)?.data_type())
}
