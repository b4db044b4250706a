//! Literals with a point, which are exact beside a DECIMAL and otherwise DOUBLEs.

use arrow::datatypes::DataType;
use datafusion::{
    error::Result,
    logical_expr::{BinaryExpr, Expr, LogicalPlan, cast, lit},
};

use super::Typing;
use crate::{
    function::{Digits, number},
    plan::lineage::Step,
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

    /// Returns the column of `plan` with this `index` and its type: a DECIMAL, if it is a DOUBLE only because of its
    /// literals.
    pub(super) fn exact_column(&self, plan: &LogicalPlan, index: usize) -> (Expr, DataType) {
        let (relation, field) = plan.schema().qualified_field(index);
        let column = Expr::Column((relation, field).into());
        match field.data_type().is_floating().then(|| self.exact_type(Step::Column(plan, index))).flatten() {
            Some(exact) => (cast(column, exact.clone()), exact),
            None => (column, field.data_type().clone()),
        }
    }

    fn as_exact(&self, mut expr: Expr) -> Result<Option<Expr>> {
        let data_type = self.type_of(&expr);
        if !data_type.is_floating() {
            return Ok((data_type.is_null() || Digits::of(&data_type).is_some()).then_some(expr));
        } else if let Some(text) = number::text(&expr) {
            return Ok(number::exact(text).map(lit));
        }
        let operands: Vec<&mut Expr> = match &mut expr {
            Expr::Column(_) | Expr::ScalarSubquery(_) => {
                let exact = self.exact_type(Step::Expr(&expr, self.inputs.iter().collect()));
                return Ok(exact.map(|exact| cast(expr, exact)));
            }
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
