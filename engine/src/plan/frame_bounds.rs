//! Frame bounds such as `$slide * ($windows - 1) PRECEDING`. DataFusion takes only literals there.

use std::ops::ControlFlow;

use datafusion::common::ScalarValue;

use crate::{
    Error, Result,
    sql::ast::{
        Expr, Function, Interval, NamedWindowDefinition, NamedWindowExpr, Query, Select, Spanned, Value, VisitMut,
        VisitorMut, WindowFrameBound, WindowSpec, WindowType,
    },
    time::{DAY, Span},
};

pub(super) fn fold(query: &mut Query) -> Result<()> {
    query.visit(&mut Folder).break_value().map_or(Ok(()), Err)
}

struct Folder;

impl VisitorMut for Folder {
    type Break = Error;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        select.named_window.iter_mut().try_for_each(|NamedWindowDefinition(_, window)| match window {
            NamedWindowExpr::WindowSpec(spec) => fold_spec(spec),
            NamedWindowExpr::NamedWindow(_) => ControlFlow::Continue(()),
        })
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        match expr {
            Expr::Function(Function { over: Some(WindowType::WindowSpec(spec)), .. }) => fold_spec(spec),
            _ => ControlFlow::Continue(()),
        }
    }
}

fn fold_spec(spec: &mut WindowSpec) -> ControlFlow<Error> {
    for bound in
        spec.window_frame.iter_mut().flat_map(|frame| [&mut frame.start_bound].into_iter().chain(&mut frame.end_bound))
    {
        if let WindowFrameBound::Preceding(Some(distance)) | WindowFrameBound::Following(Some(distance)) = bound
            && !matches!(**distance, Expr::Value(_) | Expr::Interval(_))
        {
            **distance = literal(distance)
                .map_or_else(|error| ControlFlow::Break(error.at(distance.span().start)), ControlFlow::Continue)?;
        }
    }
    ControlFlow::Continue(())
}

fn literal(expr: &Expr) -> Result<Expr> {
    match super::constant(expr.clone())? {
        Some(value) if let Some(micros) = Span::fixed(&value) => Ok(Expr::Interval(Interval {
            value: Expr::value(Value::SingleQuotedString(format!(
                "{} days {} microseconds",
                micros / DAY,
                micros % DAY
            )))
            .into(),
            leading_field: None,
            leading_precision: None,
            last_field: None,
            fractional_seconds_precision: None,
        })),
        Some(value @ ScalarValue::Int64(Some(0..))) => Ok(Expr::value(Value::Number(value.to_string(), false))),
        _ => Err(Error::invalid(
            "a frame's bound must be a constant number of rows, or an interval without months, and not negative",
        )),
    }
}
