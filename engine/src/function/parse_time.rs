//! Parses times by a pattern. A field that the pattern leaves out takes its lowest value, so `yyyy-MM-dd HH` is on the
//! hour. DataFusion would drop a time of day that is not complete.

use std::{fmt::Write, sync::Arc};

use arrow::{
    array::{Array, ArrayRef, AsArray, Int64Array, timezone::Tz},
    datatypes::{DataType, TimeUnit},
};
use chrono::{
    DateTime, FixedOffset, TimeZone,
    format::{Item, ParseErrorKind, ParseResult, Parsed, StrftimeItems, parse},
};
use datafusion::{
    common::{exec_datafusion_err, exec_err},
    error::Result,
    logical_expr::{ColumnarValue, Expr},
};

use super::{
    calendar::in_range,
    kernel::{Kernel, on_arrays, strict_cast},
};

/// Builds a call that parses the text in the first of `arguments`. The other arguments are `strftime` patterns, and the
/// first that fits is used. The `result` is a timestamp, a date, or a BIGINT of seconds.
pub(crate) fn parsed_time(arguments: Vec<Expr>, result: DataType) -> Expr {
    ParseTime.call(result, arguments)
}

/// Refuses a pattern that no text could be parsed with.
pub(crate) fn check_pattern(pattern: &str) -> Result<()> {
    if StrftimeItems::new(pattern).any(|item| item == Item::Error) {
        return exec_err!("'{pattern}' is not a pattern of times; write one such as 'yyyy-MM-dd HH:mm:ss'");
    }
    let mut sample = String::new();
    if write!(sample, "{}", DateTime::UNIX_EPOCH.format(pattern)).is_ok()
        && let Ok(fields) = fields(&sample, pattern)
        && fields.to_naive_datetime_with_offset(0).is_err_and(|why| why.kind() == ParseErrorKind::NotEnough)
    {
        return exec_err!("the pattern '{pattern}' gives no date; add the year, or cast a time of day to TIME");
    }
    Ok(())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ParseTime;

impl Kernel for ParseTime {
    fn name(&self) -> &str {
        "to_timestamp"
    }

    fn apply(&self, args: &[ColumnarValue], result: &DataType) -> Result<ColumnarValue> {
        let count = |time: DateTime<FixedOffset>| match result {
            DataType::Timestamp(TimeUnit::Nanosecond, _) => time.timestamp_nanos_opt(),
            DataType::Timestamp(TimeUnit::Microsecond, _) => Some(time.timestamp_micros()),
            DataType::Timestamp(TimeUnit::Millisecond, _) => Some(time.timestamp_millis()),
            DataType::Date32 => Some(time.date_naive().to_epoch_days().into()),
            _ => Some(time.timestamp()),
        };
        on_arrays(args, |args| {
            let args = args.iter().map(|texts| strict_cast(texts, &DataType::Utf8)).collect::<Result<Vec<_>>>()?;
            let read_row = |(row, text): (usize, Option<&str>)| {
                let patterns = args[1..].iter().filter(|patterns| patterns.is_valid(row));
                let mut outcome = Ok(None);
                for (text, pattern) in
                    patterns.filter_map(|patterns| Some((text?, patterns.as_string::<i32>().value(row))))
                {
                    outcome = match read(text, pattern) {
                        Ok(time) => return in_range(count(time)).map(Some),
                        Err(why) => {
                            Err(exec_datafusion_err!("'{text}' is not a time in the pattern '{pattern}': {why}"))
                        }
                    };
                }
                outcome
            };
            let counts: Int64Array =
                args[0].as_string::<i32>().iter().enumerate().map(read_row).collect::<Result<_>>()?;
            strict_cast(&(Arc::new(counts) as ArrayRef), result)
        })
    }
}

fn read(text: &str, pattern: &str) -> Result<DateTime<FixedOffset>, String> {
    // chrono skips the name of a zone, so it is read here.
    let Some(pattern) = pattern.trim_end().strip_suffix(" %Z") else {
        if pattern.contains("%Z") {
            return Err("%Z must be last, after a space".into());
        }
        let mut fields = fields(text, pattern).map_err(|why| why.to_string())?;
        // This does nothing if the text has an offset.
        let _ = fields.set_offset(0);
        return fields.to_datetime().map_err(|why| why.to_string());
    };
    let (text, zone) = text.trim_end().rsplit_once(' ').ok_or("it has no zone")?;
    let zone: Tz = zone.parse().map_err(|_| format!("{zone} is not a time zone"))?;
    let local = fields(text, pattern).and_then(|fields| fields.to_naive_datetime_with_offset(0));
    let time = zone.from_local_datetime(&local.map_err(|why| why.to_string())?).single();
    time.map(|time| time.fixed_offset()).ok_or_else(|| "the zone's clock skips or repeats it".into())
}

fn fields(text: &str, pattern: &str) -> ParseResult<Parsed> {
    let mut fields = Parsed::new();
    parse(&mut fields, text, StrftimeItems::new(pattern))?;
    if fields.timestamp().is_none() {
        // Each setter fails, and does nothing, if the text has already set its field to another value.
        let _ = (fields.set_ampm(false), fields.set_hour12(12), fields.set_minute(0), fields.set_second(0));
        if fields.to_naive_date().is_err() && fields.day().is_none() && fields.isoweek().is_none() {
            let _ = (fields.set_month(1), fields.set_day(1));
        }
    }
    Ok(fields)
}
