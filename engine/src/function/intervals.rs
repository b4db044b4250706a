//! A constant interval times a constant integer, which DataFusion does not multiply.

use std::sync::Arc;

use arrow::datatypes::IntervalMonthDayNano;
use datafusion::{
    common::{DFSchema, ScalarValue, plan_datafusion_err},
    error::Result,
    logical_expr::{
        Expr, lit,
        planner::{ExprPlanner, PlannerResult, RawBinaryExpr},
    },
    sql::sqlparser::ast::BinaryOperator,
};

use crate::session;

pub(crate) fn interval_planner() -> Arc<dyn ExprPlanner> {
    Arc::new(IntervalPlanner)
}

#[derive(Debug)]
struct IntervalPlanner;

impl ExprPlanner for IntervalPlanner {
    fn plan_binary_op(&self, raw: RawBinaryExpr, _: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let factors = |interval: &Expr, count: &Expr| match (interval.as_literal()?, raw.op == BinaryOperator::Multiply)
        {
            (&ScalarValue::IntervalMonthDayNano(Some(interval)), true) => {
                match session::constant(count.clone()).ok()?? {
                    ScalarValue::Int64(Some(count)) => Some((interval, count)),
                    _ => None,
                }
            }
            _ => None,
        };
        let Some((interval, count)) = factors(&raw.left, &raw.right).or_else(|| factors(&raw.right, &raw.left)) else {
            return Ok(PlannerResult::Original(raw));
        };
        let times = |part: i32| i32::try_from(count).ok()?.checked_mul(part);
        let product = || {
            Some(IntervalMonthDayNano::new(
                times(interval.months)?,
                times(interval.days)?,
                interval.nanoseconds.checked_mul(count)?,
            ))
        };
        let product = product().ok_or_else(|| plan_datafusion_err!("overflow: the interval is too long"))?;
        Ok(PlannerResult::Planned(lit(ScalarValue::IntervalMonthDayNano(Some(product)))))
    }
}
