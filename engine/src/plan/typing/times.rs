//! The rules for times: they stay in microseconds, a time without a zone is UTC, and intervals compare by length.

use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::{
    common::{ScalarValue, plan_err},
    error::Result,
    functions::datetime::to_timestamp_micros,
    logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, cast, expr::ScalarFunction, when},
};

use super::{Purpose, Typing};
use crate::{
    SqlVersion,
    function::{
        FROM_SECONDS, binned, check_pattern, extreme_interval, from_seconds, in_days, in_zone, parsed_time, seconds_of,
        truncated,
    },
    plan::{
        lineage::{self, Verdict},
        rewrite,
    },
    session,
    time::{EVENT_TIMES, Grid, Span, TIMESTAMP, timestamp_type},
};

/// The name of the field in a cast to TIMESTAMPTZ, whose type is that of any TIMESTAMP.
pub(in crate::plan) const INSTANT: &str = "timestamptz";

/// Whether `expr` is or comes from a TIMESTAMPTZ, which AT TIME ZONE turns into local time and not the other way round.
pub(in crate::plan) fn is_instant(expr: &Expr, inputs: &[LogicalPlan]) -> bool {
    let verdict = |expr: &Expr| match expr {
        Expr::Cast(cast) => Verdict::from(cast.field.name() == INSTANT),
        Expr::TryCast(cast) => Verdict::from(cast.field.name() == INSTANT),
        Expr::ScalarFunction(call) => match call.name() {
            "now" | "from_unixtime" | "to_timestamp_ltz" | FROM_SECONDS => Verdict::Yes,
            "to_timestamp_seconds" | "to_timestamp_millis" | "to_timestamp_micros" => Verdict::Yes,
            "timezone" | "to_local_time" => Verdict::No,
            _ => Verdict::AskOperands,
        },
        // The condition of a CASE is no part of its value.
        Expr::BinaryExpr(binary) if !binary.op.is_numerical_operators() => Verdict::No,
        Expr::Between(_) | Expr::InList(_) | Expr::IsNull(_) | Expr::IsNotNull(_) => Verdict::No,
        _ => Verdict::AskOperands,
    };
    lineage::any(expr, inputs, verdict, |relation, column| relation.instants.contains(&column))
}

/// Casts `operands` to one type, if they are times or lengths of time.
pub(super) fn unify(operands: &mut [&mut Expr], types: &[DataType], purpose: Purpose, version: SqlVersion) {
    let is_length = |data_type: &DataType| matches!(data_type, DataType::Interval(_) | DataType::Duration(_));
    let has_interval = types.iter().any(|data_type| matches!(data_type, DataType::Interval(_)));
    let has_difference = types.iter().any(|data_type| matches!(data_type, DataType::Duration(_)));
    let compares_lengths = match purpose {
        Purpose::Compare | Purpose::Match => has_interval || has_difference && types.iter().any(DataType::is_string),
        Purpose::Choose => false,
    };
    if compares_lengths {
        for (operand, data_type) in operands.iter_mut().zip(types) {
            if is_length(data_type) || data_type.is_string() {
                **operand = in_days(operand.clone());
            }
        }
        return;
    } else if has_interval {
        // A cast would put all of a difference into nanoseconds, which hold only 292 years.
        for (operand, _) in operands.iter_mut().zip(types).filter(|(_, own)| matches!(own, DataType::Duration(_))) {
            **operand = in_days(operand.clone());
        }
    }

    let timestamps = types.iter().filter_map(|data_type| match data_type {
        DataType::Timestamp(unit, zone) => Some((*unit, zone.clone())),
        _ => None,
    });
    let Some((finest, zone)) = timestamps.reduce(|a, b| (a.0.max(b.0), a.1.or(b.1))) else { return };
    // DataFusion reads text and dates as nanoseconds, and SQL version 1 has that type in its results and its keys.
    let reads_others = version > SqlVersion::V1 || purpose == Purpose::Compare;
    let unit = finest.max(TimeUnit::Microsecond);
    for (operand, data_type) in operands.iter_mut().zip(types) {
        let (value, unit) = match data_type {
            DataType::Timestamp(own, other) if *other != zone => (operand.clone(), *own),
            DataType::Date32 if reads_others => (cast(operand.clone(), DataType::Timestamp(unit, None)), unit),
            // Text without an offset is a reading of the zone's clock.
            text if text.is_string() && reads_others => {
                **operand = cast(operand.clone(), DataType::Timestamp(unit, zone.clone()));
                continue;
            }
            _ => continue,
        };
        **operand = if zone.is_some() { in_zone(value, DataType::Timestamp(unit, zone.clone())) } else { value };
    }
}

/// Refuses to compare a date with an integer. DataFusion would count its days since 1970, so 20240131 is no match.
pub(super) fn check_comparable(types: &[DataType]) -> Result<()> {
    if types.contains(&DataType::Date32) && types.iter().any(DataType::is_integer) {
        return plan_err!("a DATE cannot be compared with an integer; write a date as DATE '2024-01-31'");
    }
    Ok(())
}

/// Converts a time of day to the duration since midnight.
fn since_midnight(time: Expr) -> Expr {
    let micros = cast(cast(time, DataType::Time64(TimeUnit::Microsecond)), DataType::Int64);
    cast(micros, DataType::Duration(TimeUnit::Microsecond))
}

impl Typing<'_> {
    pub(super) fn time_arithmetic(&self, BinaryExpr { left, op, right }: &mut BinaryExpr) -> Result<()> {
        let types = [self.type_of(left), self.type_of(right)];
        let is_time = |data_type: &DataType| matches!(data_type, DataType::Timestamp(..) | DataType::Date32);
        if *op == Operator::Minus && types.iter().all(is_time) {
            unify(&mut [left, right], &types, Purpose::Choose, self.version);
        } else if let ([DataType::Duration(_), DataType::Interval(_)], difference, _)
        | ([DataType::Interval(_), DataType::Duration(_)], _, difference) =
            (&types, &mut **left, &mut **right)
        {
            // DataFusion puts all of a difference into an interval's nanoseconds, which hold only 292 years.
            if matches!(op, Operator::Plus | Operator::Minus) {
                *difference = in_days(difference.clone());
            }
        } else if self.version > SqlVersion::V1 {
            // A DATE would drop the hours of an interval.
            let (date, length) = match types {
                [DataType::Date32, DataType::Interval(_)] => (left, right),
                [DataType::Interval(_), DataType::Date32] => (right, left),
                // DataFusion adds these in nanoseconds.
                [DataType::Date32, DataType::Time64(_)] => {
                    **left = cast((**left).clone(), TIMESTAMP);
                    **right = since_midnight((**right).clone());
                    return Ok(());
                }
                [DataType::Time64(_), DataType::Date32] if *op == Operator::Plus => {
                    let time_of_day = since_midnight((**left).clone());
                    **left = cast((**right).clone(), TIMESTAMP);
                    **right = time_of_day;
                    return Ok(());
                }
                _ => return Ok(()),
            };
            let is_whole_days = matches!(
                session::constant((**length).clone())?,
                Some(ScalarValue::IntervalMonthDayNano(Some(interval))) if interval.nanoseconds == 0
            );
            if !is_whole_days {
                **date = cast((**date).clone(), TIMESTAMP);
            }
        }
        Ok(())
    }

    /// Returns the replacement for `call`, if it is a time function that DataFusion would get wrong.
    pub(super) fn time_function(&self, call: &ScalarFunction) -> Result<Option<Expr>> {
        Ok(match (call.name(), call.args.as_slice()) {
            ("timezone", [zone, time]) => self.at_time_zone(call, zone, time),
            ("date_trunc", [unit, time]) => {
                let unit = constant(unit).and_then(|unit| Some(unit.try_as_str()??.to_owned()));
                unit.zip(self.in_micros(time)).and_then(|(unit, (time, result))| truncated(&unit, time, result))
            }
            ("date_bin", [step, time, origin @ ..]) => {
                let grid = grid(step, origin, &self.type_of(time));
                grid.zip(self.in_micros(time)).map(|(grid, (time, result))| binned(grid, time, result))
            }
            ("greatest" | "least", lengths) if self.has_interval(lengths) => {
                Some(extreme_interval(call.name() == "greatest", lengths.to_vec()))
            }
            ("nullif", lengths @ [length, other]) if self.has_interval(lengths) => {
                let is_equal = in_days(length.clone()).eq(in_days(other.clone()));
                Some(when(is_equal.is_not_true(), length.clone()).end()?)
            }
            ("date_part", [part, length]) if matches!(self.type_of(length), DataType::Interval(_)) => {
                is_epoch(part).then(|| seconds_of(length.clone()))
            }
            // DataFusion returns all the hours of a difference, and not only those beyond its whole days.
            ("date_part", [part, length]) if matches!(self.type_of(length), DataType::Duration(_)) => {
                (!is_epoch(part)).then(|| call.func.call(vec![part.clone(), in_days(length.clone())]))
            }
            ("now", []) if self.version > SqlVersion::V1 => Some(to_micros(call.func.call(Vec::new()))),
            // DataFusion's cast returns NULL for a time that nanoseconds cannot hold, while this cast fails.
            ("generate_series" | "range", [start, end, step]) if self.type_of(start) == TIMESTAMP => {
                let in_nanos = |time: &Expr| cast(time.clone(), DataType::Timestamp(TimeUnit::Nanosecond, None));
                (self.type_of(end) == TIMESTAMP)
                    .then(|| call.func.call(vec![in_nanos(start), in_nanos(end), step.clone()]))
            }
            ("to_char", [time, pattern]) if self.version > SqlVersion::V1 && self.is_point_in_time(time) => {
                match pattern.as_literal().and_then(|pattern| pattern.try_as_str()?) {
                    // DataFusion would return such a pattern as it is.
                    Some(pattern) if !pattern.contains('%') => {
                        return plan_err!(
                            "to_char takes a pattern such as '%Y-%m-%d'; or write date_format(time, 'yyyy-MM-dd')"
                        );
                    }
                    _ => None,
                }
            }
            ("to_timestamp", [value]) => self.to_timestamp(value),
            ("to_timestamp_seconds" | "to_timestamp_millis" | "to_timestamp_micros" | "to_unixtime", [value]) => {
                self.in_whole_units(call.name(), value).map(|time| call.func.call(vec![time]))
            }
            (
                "to_date"
                | "to_timestamp"
                | "to_timestamp_seconds"
                | "to_timestamp_millis"
                | "to_timestamp_micros"
                | "to_timestamp_nanos"
                | "to_unixtime",
                [_, patterns @ ..],
            ) if !patterns.is_empty() && call.args.iter().all(|argument| self.type_of(argument).is_string()) => {
                let mut result = self.type_of(&Expr::ScalarFunction(call.clone()));
                if self.version > SqlVersion::V1 {
                    for pattern in patterns.iter().filter_map(|pattern| pattern.as_literal()?.try_as_str()?) {
                        check_pattern(pattern)?;
                    }
                    result = if call.name() == "to_timestamp" { TIMESTAMP } else { result };
                }
                Some(parsed_time(call.args.clone(), result))
            }
            _ => None,
        })
    }

    /// Lets `min` and `max` compare intervals by their length.
    pub(super) fn interval_aggregate(&self, call: &mut Expr) {
        if let Some(("min" | "max", arguments)) = rewrite::call_parts(call)
            && self.has_interval(arguments)
        {
            arguments[0] = in_days(arguments[0].clone());
        }
    }

    fn has_interval(&self, operands: &[Expr]) -> bool {
        operands.iter().any(|operand| matches!(self.type_of(operand), DataType::Interval(_)))
    }

    /// Returns `time` in microseconds, with its type. Returns `None` if the expression must keep DataFusion's type.
    fn in_micros(&self, time: &Expr) -> Option<(Expr, DataType)> {
        match self.type_of(time) {
            own @ DataType::Timestamp(TimeUnit::Microsecond, _) => Some((time.clone(), own)),
            other if self.version > SqlVersion::V1 && (other.is_string() || other == DataType::Date32) => {
                Some((cast(time.clone(), TIMESTAMP), TIMESTAMP))
            }
            _ => None,
        }
    }

    fn at_time_zone(&self, call: &ScalarFunction, zone: &Expr, time: &Expr) -> Option<Expr> {
        let DataType::Timestamp(unit, None) = self.type_of(time) else {
            let (time, _) = self.in_micros(time).filter(|(_, data_type)| *data_type == TIMESTAMP)?;
            return Some(call.func.call(vec![zone.clone(), time]));
        };
        let name: Arc<str> = zone.as_literal()?.try_as_str()??.into();
        let instant =
            is_instant(time, self.inputs).then(|| in_zone(time.clone(), DataType::Timestamp(unit, Some(name))))?;
        // In SQL version 1 the result keeps the zone, and so shows the same local time.
        Some(if self.version == SqlVersion::V1 { instant } else { call.func.call(vec![zone.clone(), instant]) })
    }

    fn to_timestamp(&self, value: &Expr) -> Option<Expr> {
        match (self.type_of(value), self.version) {
            (float, SqlVersion::V1) if float.is_floating() => {
                Some(cast(from_seconds(value.clone()), DataType::Timestamp(TimeUnit::Nanosecond, None)))
            }
            (_, SqlVersion::V1) => None,
            (number, _) if number.is_numeric() => Some(from_seconds(value.clone())),
            (own, _) if own.is_string() || own == DataType::Date32 => Some(to_micros(cast(value.clone(), TIMESTAMP))),
            _ => Some(to_micros(value.clone())),
        }
    }

    /// Truncates `value` to the unit of the conversion function `name`. DataFusion reads text in nanoseconds, and
    /// rounds a time before 1970 up.
    fn in_whole_units(&self, name: &str, value: &Expr) -> Option<Expr> {
        let unit = match name {
            "to_timestamp_micros" => "microsecond",
            "to_timestamp_millis" => "millisecond",
            _ => "second",
        };
        match self.type_of(value) {
            text if text.is_string() => truncated(unit, cast(value.clone(), TIMESTAMP), TIMESTAMP),
            own @ DataType::Timestamp(TimeUnit::Microsecond, _) => truncated(unit, value.clone(), own),
            _ => None,
        }
    }

    fn is_point_in_time(&self, value: &Expr) -> bool {
        matches!(self.type_of(value), DataType::Timestamp(..) | DataType::Date32 | DataType::Time64(_))
    }
}

fn to_micros(time: Expr) -> Expr {
    to_timestamp_micros(session::state().config_options()).call(vec![time])
}

fn is_epoch(part: &Expr) -> bool {
    constant(part)
        .is_some_and(|part| part.try_as_str().flatten().is_some_and(|part| part.eq_ignore_ascii_case("epoch")))
}

fn constant(expr: &Expr) -> Option<ScalarValue> {
    session::constant(expr.clone()).ok().flatten()
}

/// Returns the bins of `date_bin`, if its `step` and its optional `origin` are constants that a window could have.
fn grid(step: &Expr, origin: &[Expr], time: &DataType) -> Option<Grid> {
    let ScalarValue::IntervalMonthDayNano(Some(step)) = constant(step)? else { return None };
    let step = Span::new(step).filter(|step| step.months.min(step.micros) == 0 && step.roughly() > 0)?;
    let zone = if let DataType::Timestamp(_, zone) = time { zone.clone() } else { None };
    let origin = match origin {
        [] => 0,
        [origin] => match constant(&cast(origin.clone(), timestamp_type(zone)))? {
            ScalarValue::TimestampMicrosecond(origin, _) => origin.filter(|origin| EVENT_TIMES.contains(origin))?,
            _ => return None,
        },
        _ => return None,
    };
    Some(Grid { origin, shift: Span::default(), step, zone: None })
}
