//! OVER on a stream. Each function becomes an aggregate over a frame, and those with the same keys and frame share an
//! operator.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::{
    common::ScalarValue,
    functions_aggregate::{
        count::count_udaf,
        first_last::{first_value_udaf, last_value_udaf},
        nth_value::nth_value_udaf,
    },
    logical_expr::{
        Expr, Operator, Window, WindowFrame, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition,
        expr::{AggregateFunction, NullTreatment, WindowFunction},
        lit,
    },
    physical_expr::expressions::{self, BinaryExpr, CaseExpr},
};

use super::{
    annotate::AnnotatedPlan,
    calls::ORDER_DEPENDENT,
    lower::{Lowering, cast, column, ordered_inputs, project, project_to_rows},
    time_attribute::TimeAttribute,
};
use crate::{
    Error, Result,
    operator::{Frame, OverFactory, Unit},
    pipeline::PhysicalNode,
    session::{self, Expression},
    time::Span,
};

/// Returns the event time that all the functions of `window` are ordered by, if there is one.
pub(super) fn event_time(window: &Window, input: &AnnotatedPlan) -> Option<Expr> {
    let time_of = |call: &Expr| match function(call).ok()?.params.order_by.as_slice() {
        [sort] if sort.asc && input.columns().attribute(&sort.expr).as_rows() == TimeAttribute::EventTime => {
            Some(sort.expr.clone())
        }
        _ => None,
    };
    window.window_expr.iter().map(time_of).reduce(|first, other| first.filter(|first| other.as_ref() == Some(first)))?
}

fn function(call: &Expr) -> Result<WindowFunction> {
    match call.clone().unalias_nested().data {
        Expr::WindowFunction(function) => Ok(*function),
        other => Err(Error::internal(format!("{other} is no window function"))),
    }
}

/// The aggregates of one operator.
struct OverGroup {
    keys: Vec<Expr>,
    frame: Frame,
    aggregates: Vec<AggregateFunction>,
    names: Vec<String>,
}

/// Says which aggregate of which group computes a function. If the function has a default, the next aggregate counts
/// the rows of the frame.
struct Output {
    group: usize,
    aggregate: usize,
    default: Option<Expr>,
}

pub(super) fn lower(lowering: &mut Lowering, window: &Window, node: &AnnotatedPlan) -> Result<PhysicalNode> {
    let input = &node.inputs[0];
    let mut groups: Vec<OverGroup> = Vec::new();
    let mut outputs = Vec::new();
    for call in &window.window_expr {
        let function = function(call)?;
        let (aggregate, frame, default) = as_aggregate(&function, input)?;
        let keys = function.params.partition_by;
        let group = groups.iter().position(|group| group.keys == keys && group.frame == frame).unwrap_or_else(|| {
            groups.push(OverGroup { keys, frame, aggregates: Vec::new(), names: Vec::new() });
            groups.len() - 1
        });
        let OverGroup { aggregates, names, .. } = &mut groups[group];
        let has_default = default.is_some();
        outputs.push(Output { group, aggregate: aggregates.len(), default });
        aggregates.push(aggregate);
        if has_default {
            aggregates.push(count_all());
        }
        names.push(function.fun.name().into());
    }

    let time = event_time(window, input).ok_or_else(|| Error::internal("OVER without an event time"))?;
    let breaks_ties = groups.iter().any(|group| {
        group.frame.unit == Unit::Rows
            || group.aggregates.iter().any(|call| ORDER_DEPENDENT.contains(&call.func.name()))
    });
    let mut common_keys = groups[0].keys.clone();
    common_keys.retain(|key| groups.iter().all(|group| group.keys.contains(key)));
    let mut physical = lowering.ordered(input, &time, &common_keys, breaks_ties)?;
    let mut passed = input.attributes.len() + 1;
    let mut firsts = Vec::new();
    for OverGroup { keys, frame, aggregates, names } in groups {
        let mut inputs = ordered_inputs(input, passed);
        let calls = aggregates.iter().map(|aggregate| inputs.add_call(aggregate)).collect::<Result<Vec<_>>>()?;
        let arguments = inputs.exprs.len();
        let over = OverFactory {
            passed,
            arguments,
            calls,
            keys: inputs.add_values(&keys)?,
            frame,
            collects_values: aggregates.iter().any(|call| matches!(call.func.name(), "array_agg" | "string_agg")),
            ttl: lowering.state_ttl,
            description: names.join(", "),
        };
        physical = physical.then(project((0..passed).map(column).chain(inputs.exprs))).then(over);
        firsts.push(passed);
        passed += aggregates.len();
    }
    let value = |(Output { group, aggregate, default }, field): (Output, &FieldRef)| {
        let index = firsts[group] + aggregate;
        let data_type = field.data_type();
        let value = cast(column(index), data_type.clone());
        default.map_or(Ok(value.clone()), |default| or_default(value, index + 1, &default, data_type, input))
    };
    let values = outputs
        .into_iter()
        .zip(&window.schema.fields()[input.attributes.len()..])
        .map(value)
        .collect::<Result<Vec<_>>>()?;
    Ok(physical.then(project_to_rows((0..input.attributes.len()).map(column).chain(values))))
}

fn or_default(
    value: Expression,
    count: usize,
    default: &Expr,
    data_type: &DataType,
    input: &AnnotatedPlan,
) -> Result<Expression> {
    let is_empty = Arc::new(BinaryExpr::new(column(count), Operator::Eq, expressions::lit(0_i64)));
    let default = cast(session::compile(default, input.plan.schema())?, data_type.clone());
    Ok(Arc::new(CaseExpr::try_new(None, vec![(is_empty, default)], Some(value))?))
}

fn count_all() -> AggregateFunction {
    AggregateFunction::new_udf(count_udaf(), vec![lit(1)], false, None, Vec::new(), None)
}

/// Returns the aggregate and the frame that compute `function`, and any default that it has for an empty frame.
fn as_aggregate(
    WindowFunction { fun, params }: &WindowFunction,
    input: &AnnotatedPlan,
) -> Result<(AggregateFunction, Frame, Option<Expr>)> {
    let call = |function, args: &[Expr]| {
        AggregateFunction::new_udf(
            function,
            args.to_vec(),
            params.distinct,
            params.filter.clone(),
            Vec::new(),
            params.null_treatment,
        )
    };
    let mut aggregate = match (fun, fun.name()) {
        (WindowFunctionDefinition::AggregateUDF(function), _) => call(function.clone(), &params.args),
        (_, "first_value") => call(first_value_udaf(), &params.args),
        (_, "last_value") => call(last_value_udaf(), &params.args),
        (_, "nth_value") => call(nth_value_udaf(), &params.args),
        (_, "row_number") => return Ok((count_all(), Frame { unit: Unit::Rows, start: None, end: 0 }, None)),
        (_, "lag") => {
            let offset = params
                .args
                .get(1)
                .map_or(Ok(lit(1)), |offset| session::simplify(offset.clone(), input.plan.schema()))?;
            let offset = offset
                .as_literal()
                .and_then(count)
                .ok_or_else(|| Error::invalid("the offset of lag must be a constant, 0 or more"))?;
            let start = match (params.null_treatment, offset, params.args.len()) {
                (Some(NullTreatment::IgnoreNulls), 1, ..=2) => None,
                (Some(NullTreatment::IgnoreNulls), ..) => {
                    return Err(Error::unsupported("lag with IGNORE NULLS takes no offset and no default on a stream"));
                }
                _ => Some(offset),
            };
            return Ok((
                call(last_value_udaf(), &params.args[..1]),
                Frame { unit: Unit::Rows, start, end: offset },
                params.args.get(2).cloned(),
            ));
        }
        (_, name) => {
            return Err(Error::unsupported(format!(
                "{name} is not supported on a stream; add a window, and PARTITION BY window_start"
            )));
        }
    };
    // DataFusion has IGNORE NULLS for the window function, but not for the aggregate.
    if fun.name() == "nth_value" && params.null_treatment == Some(NullTreatment::IgnoreNulls) {
        let mut filter = params.args[0].clone().is_not_null();
        if let Some(own) = &params.filter {
            filter = filter.and((**own).clone());
        }
        aggregate.params.filter = Some(Box::new(filter));
    }
    Ok((aggregate, frame(&params.window_frame)?, None))
}

fn count(value: &ScalarValue) -> Option<i64> {
    value.to_string().parse::<u32>().ok().map(i64::from)
}

fn frame(frame: &WindowFrame) -> Result<Frame> {
    let unit = match frame.units {
        WindowFrameUnits::Rows => Unit::Rows,
        WindowFrameUnits::Range => Unit::Microseconds,
        WindowFrameUnits::Groups => {
            return Err(Error::unsupported("a GROUPS frame is not supported on a stream; use ROWS or RANGE"));
        }
    };
    let distance = |bound: &WindowFrameBound| match (bound, unit) {
        (WindowFrameBound::CurrentRow, _) => Ok(0),
        (WindowFrameBound::Following(_), _) => {
            Err(Error::unsupported("FOLLOWING is not supported on a stream; a frame ends at the current row or before"))
        }
        (WindowFrameBound::Preceding(rows), Unit::Rows) => {
            count(rows).ok_or_else(|| Error::invalid("a ROWS frame is too long"))
        }
        (WindowFrameBound::Preceding(length), Unit::Microseconds) => Span::fixed(length)
            .ok_or_else(|| Error::invalid("a RANGE frame needs an interval without months, such as INTERVAL '30' DAY")),
    };
    let start = (!frame.start_bound.is_unbounded()).then(|| distance(&frame.start_bound)).transpose()?;
    Ok(Frame { unit, start, end: distance(&frame.end_bound)? })
}
