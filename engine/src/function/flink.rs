//! Flink's time functions that DataFusion lacks.

use std::{fmt::Write, sync::Arc};

use arrow::{
    array::{
        Array, ArrayRef, AsArray, Int64Array, PrimitiveArray, StringArray, StringBuilder, TimestampMicrosecondArray,
        timezone::Tz,
    },
    datatypes::{ArrowPrimitiveType, DataType, Field, FieldRef, Float64Type, Int64Type, TimestampMicrosecondType},
};
use chrono::{DateTime, Datelike, Months};
use datafusion::{
    common::{exec_datafusion_err, exec_err, plan_err},
    error::Result,
    logical_expr::{
        ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
    },
};

use super::{ParseCache, calendar::in_range, java_pattern};
use crate::time::{DAY, Grid, HOUR, TIMESTAMP, Time, Zone, civil, timestamp_type};

pub(super) fn functions() -> impl Iterator<Item = ScalarUDF> {
    let kinds = [Kind::TimestampAdd, Kind::TimestampDiff, Kind::ToTimestampLtz, Kind::DateFormat];
    kinds
        .into_iter()
        .map(|kind| TimeFunction { kind, signature: Signature::user_defined(Volatility::Immutable) }.into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Kind {
    TimestampAdd,
    TimestampDiff,
    ToTimestampLtz,
    DateFormat,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct TimeFunction {
    kind: Kind,
    signature: Signature,
}

impl ScalarUDFImpl for TimeFunction {
    fn name(&self) -> &str {
        match self.kind {
            Kind::TimestampAdd => "timestampadd",
            Kind::TimestampDiff => "timestampdiff",
            Kind::ToTimestampLtz => "to_timestamp_ltz",
            Kind::DateFormat => "date_format",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        use DataType::{Float64, Int64, Timestamp, Utf8};
        let time = |data_type: &DataType| match data_type {
            Timestamp(_, zone) => Ok(timestamp_type(zone.clone())),
            number if number.is_numeric() => plan_err!("{} needs a time, not a number", self.name()),
            _ => Ok(TIMESTAMP),
        };
        let number = |data_type: &DataType| if data_type.is_integer() { Int64 } else { Float64 };
        match (&self.kind, types) {
            (Kind::TimestampAdd, [_, _, start]) => Ok(vec![Utf8, Int64, time(start)?]),
            (Kind::TimestampDiff, [_, from, to]) => Ok(vec![Utf8, time(from)?, time(to)?]),
            (Kind::ToTimestampLtz, [epoch]) => Ok(vec![number(epoch)]),
            (Kind::ToTimestampLtz, [epoch, _]) => Ok(vec![number(epoch), Int64]),
            (Kind::DateFormat, [value, _]) => Ok(vec![time(value)?, Utf8]),
            (Kind::TimestampAdd, _) => plan_err!("write TIMESTAMPADD(unit, count, time)"),
            (Kind::TimestampDiff, _) => plan_err!("write TIMESTAMPDIFF(unit, from, to)"),
            (Kind::ToTimestampLtz, _) => plan_err!("write TO_TIMESTAMP_LTZ(number [, precision])"),
            (Kind::DateFormat, _) => plan_err!("write DATE_FORMAT(time, pattern)"),
        }
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(match self.kind {
            Kind::TimestampAdd => types[2].clone(),
            Kind::TimestampDiff => DataType::Int64,
            Kind::ToTimestampLtz => TIMESTAMP,
            Kind::DateFormat => DataType::Utf8,
        })
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        if matches!(self.kind, Kind::TimestampAdd | Kind::TimestampDiff)
            && let Some(unit) = args.scalar_arguments[0].and_then(|unit| unit.try_as_str()?)
        {
            Unit::new(unit)?;
        }
        let types: Vec<DataType> = args.arg_fields.iter().map(|field| field.data_type().clone()).collect();
        Ok(Arc::new(Field::new(self.name(), self.return_type(&types)?, true)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let args = ColumnarValue::values_to_arrays(&call.args)?;
        let zone = args.iter().find_map(|argument| Zone::of(argument.data_type()));
        let result: ArrayRef = match self.kind {
            Kind::TimestampAdd => {
                let sums: TimestampMicrosecondArray =
                    with_unit::<Int64Type, _>(&args, |unit, count, time| unit.add_in(zone.as_ref(), count, time))?;
                Arc::new(sums.with_data_type(args[2].data_type().clone()))
            }
            Kind::TimestampDiff => {
                let differences: Int64Array = with_unit::<TimestampMicrosecondType, _>(&args, |unit, from, to| {
                    unit.between_in(zone.as_ref(), from, to)
                })?;
                Arc::new(differences)
            }
            Kind::ToTimestampLtz => Arc::new(from_epoch(&args)?),
            Kind::DateFormat => Arc::new(format(&args[0], args[1].as_string())?),
        };
        Ok(result.into())
    }
}

#[derive(Clone, Copy)]
enum Unit {
    Micros(i64),
    Months(i64),
}

impl Unit {
    fn new(name: &str) -> Result<Self> {
        Ok(match name.to_lowercase().trim_start_matches("sql_tsi_").trim_end_matches('s') {
            "microsecond" => Self::Micros(1),
            "millisecond" => Self::Micros(1000),
            "second" => Self::Micros(1_000_000),
            "minute" => Self::Micros(HOUR / 60),
            "hour" => Self::Micros(HOUR),
            "day" => Self::Micros(DAY),
            "week" => Self::Micros(7 * DAY),
            "month" => Self::Months(1),
            "quarter" => Self::Months(3),
            "year" => Self::Months(12),
            _ => return exec_err!("{name} is not a unit of time; the units go from MICROSECOND to YEAR"),
        })
    }

    /// Whether the unit follows the local clock, on which a day can last 23 or 25 hours.
    fn is_calendar_unit(self) -> bool {
        !matches!(self, Self::Micros(..DAY))
    }

    fn add_in(self, zone: Option<&Zone>, count: i64, time: Time) -> Option<Time> {
        let Some(zone) = zone.filter(|_| self.is_calendar_unit() && count != 0) else { return self.add(count, time) };
        let local = self.add(count, time.checked_add(zone.offset(time))?)?;
        Grid::REACH.contains(&local).then(|| zone.first_instant(local))
    }

    fn between_in(self, zone: Option<&Zone>, from: Time, to: Time) -> Option<i64> {
        let local =
            |time: Time| time.checked_add(zone.filter(|_| self.is_calendar_unit()).map_or(0, |zone| zone.offset(time)));
        self.between(local(from)?, local(to)?)
    }

    fn add(self, count: i64, time: Time) -> Option<Time> {
        match self {
            Self::Micros(length) => time.checked_add(count.checked_mul(length)?),
            Self::Months(length) => {
                let months = Months::new(count.checked_mul(length)?.unsigned_abs().try_into().ok()?);
                let moved = if count < 0 {
                    civil(time)?.checked_sub_months(months)
                } else {
                    civil(time)?.checked_add_months(months)
                };
                Some(moved?.and_utc().timestamp_micros())
            }
        }
    }

    /// Returns the number of whole units from `from` to `to`.
    fn between(self, from: Time, to: Time) -> Option<i64> {
        match self {
            Self::Micros(length) => Some(to.checked_sub(from)? / length),
            Self::Months(_) if to < from => self.between(to, from).map(|count| -count),
            Self::Months(length) => {
                let month = |time| civil(time).map(|time| i64::from(time.year()) * 12 + i64::from(time.month0()));
                let months = month(to)? - month(from)?;
                Some((months - i64::from(Self::Months(1).add(months, from)? > to)) / length)
            }
        }
    }
}

/// Applies `function` to the rows of a unit, a column of `T` and a column of times.
fn with_unit<T: ArrowPrimitiveType<Native = i64>, Out: ArrowPrimitiveType<Native = i64>>(
    args: &[ArrayRef],
    function: impl Fn(Unit, i64, Time) -> Option<i64>,
) -> Result<PrimitiveArray<Out>> {
    let mut unit = ParseCache::default();
    let rows = args[0].as_string::<i32>().iter().zip(args[1].as_primitive::<T>());
    let results = rows.zip(args[2].as_primitive::<TimestampMicrosecondType>()).map(|row| match row {
        ((Some(name), Some(left)), Some(right)) => {
            in_range(function(*unit.get_or_parse(name, Unit::new)?, left, right)).map(Some)
        }
        _ => Ok(None),
    });
    results.collect()
}

fn from_epoch(args: &[ArrayRef]) -> Result<TimestampMicrosecondArray> {
    let time = |row: usize| {
        if args.iter().any(|column| column.is_null(row)) {
            return Ok(None);
        }
        let scale = match args.get(1).map_or(3, |precisions| precisions.as_primitive::<Int64Type>().value(row)) {
            precision @ 0..=6 => 10_i64.pow(6 - precision as u32),
            _ => return exec_err!("the precision of TO_TIMESTAMP_LTZ is 0 for seconds, 3 for milliseconds or 6"),
        };
        let micros = match args[0].as_primitive_opt::<Int64Type>() {
            Some(integers) => integers.value(row).checked_mul(scale),
            None => Some(args[0].as_primitive::<Float64Type>().value(row) * scale as f64)
                .filter(|micros| micros.is_finite())
                .map(|micros| micros.round() as i64),
        };
        in_range(micros.filter(|&micros| civil(micros).is_some())).map(Some)
    };
    (0..args[0].len()).map(time).collect()
}

fn format(times: &ArrayRef, patterns: &StringArray) -> Result<StringArray> {
    let times = times.as_primitive::<TimestampMicrosecondType>();
    let zone: Tz = times.timezone().unwrap_or("UTC").parse()?;
    let mut printer = ParseCache::default();
    let mut texts = StringBuilder::with_capacity(times.len(), 0);
    for row in times.iter().zip(patterns) {
        match row {
            (Some(time), Some(pattern)) => {
                texts.append_value(printer.get_or_parse(pattern, Printer::new)?.print(time, zone)?)
            }
            _ => texts.append_null(),
        }
    }
    Ok(texts.finish())
}

/// Formats times by a pattern. It caches the last text, as neighbouring events often have the same one.
struct Printer {
    strftime: String,
    /// The resolution of the pattern: all times within one step have the same text.
    step: Time,
    last_step: Option<i64>,
    text: String,
}

impl Printer {
    fn new(pattern: &str) -> Result<Self> {
        let strftime = java_pattern::to_strftime(pattern)?;
        let may_show_fractions = strftime.contains(['f', '+']);
        Ok(Self {
            strftime,
            step: if may_show_fractions { 1 } else { 1_000_000 },
            last_step: None,
            text: String::new(),
        })
    }

    fn print(&mut self, time: Time, zone: Tz) -> Result<&str> {
        let step = time.div_euclid(self.step);
        if self.last_step.replace(step) != Some(step) {
            let time = in_range(DateTime::from_timestamp_micros(time))?.with_timezone(&zone);
            self.text.clear();
            write!(self.text, "{}", time.format(&self.strftime))
                .map_err(|_| exec_datafusion_err!("DATE_FORMAT cannot read the pattern '{}'", self.strftime))?;
        }
        Ok(&self.text)
    }
}
