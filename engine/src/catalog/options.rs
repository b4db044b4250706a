//! The options in `WITH (…)`.

use std::{collections::HashSet, time::Duration};

use arrow::{compute::kernels::cast_utils::parse_interval_month_day_nano, datatypes::TimeUnit};
use chrono::format::StrftimeItems;
use datafusion::common::ScalarValue;
use encoding_rs::Encoding;

use super::connector::{ConnectorOptions, Connectors, Direction};
use crate::{
    error::{Error, Result, suggestion},
    plan::{self, Settings},
    sql::{OptionValue, Options, PROPERTY_PREFIX},
    time::{EVENT_TIMES, Span, TIMESTAMP, Time},
};

const STREAM_NAMES: [&str; 11] = [
    "epoch_unit",
    "date_order",
    "timestamp_format",
    "decimal_mark",
    "encoding",
    "partitions",
    "idle_timeout",
    "partition_idle_timeout",
    "max_future",
    "retention",
    "retention_size",
];
const QUERY_NAMES: [&str; 4] = ["state_ttl", "start", "retention", "retention_size"];
/// A static table is declared like a stream with one of these connectors, and these options.
const TABLE_CONNECTORS: [&str; 2] = ["file", "filesystem"];
const TABLE_NAMES: [&str; 2] = ["format", "path"];
/// The most partitions that one stream can have.
pub const MAX_PARTITIONS: usize = 1024;

/// How a stream reads times, and how its time moves.
#[derive(Clone)]
pub struct StreamOptions {
    /// The unit of a time that is written as a bare number.
    pub epoch_unit: Option<TimeUnit>,
    /// Whether `01/02/2024` is in February.
    pub day_first: Option<bool>,
    /// A `strftime` pattern for times.
    pub timestamp_format: Option<String>,
    /// A comma or a point.
    pub decimal_mark: Option<u8>,
    /// The encoding of text without a byte order mark.
    pub encoding: Option<&'static Encoding>,
    /// The number of partitions.
    pub partitions: usize,
    /// Once the whole stream has been idle this long, its watermark follows the clock's pace.
    pub idle_timeout: Option<Duration>,
    /// A partition that has been idle this long stops holding the others back.
    pub partition_idle_timeout: Option<Duration>,
    /// A row further ahead of the clock is rejected.
    pub(super) max_future: Duration,
    /// How long the stream's events are kept.
    pub retention: Retention,
    /// The file of a static table.
    pub path: Option<String>,
    /// The connector that the stream reads, unless producers send its rows.
    pub source: Option<ConnectorOptions>,
}

impl StreamOptions {
    /// Returns whether the clock can move the stream's watermark.
    pub fn has_timeout(&self) -> bool {
        self.idle_timeout.or(self.partition_idle_timeout).is_some()
    }

    pub(super) fn new(given: Options, connectors: &dyn Connectors) -> Result<Self> {
        let mut options = Self {
            epoch_unit: None,
            day_first: None,
            timestamp_format: None,
            decimal_mark: None,
            encoding: None,
            partitions: 1,
            idle_timeout: None,
            partition_idle_timeout: None,
            max_future: Duration::from_hours(24),
            retention: Retention::default(),
            path: None,
            source: None,
        };
        let source_names = [&connectors.option_names(Direction::Source)[..], &TABLE_NAMES].concat();
        let connector =
            for_each(given, "stream", &STREAM_NAMES, &source_names, |name, value| options.set(name, value))?;
        match connector.resolve(&[&connectors.names(Direction::Source)[..], &TABLE_CONNECTORS].concat())? {
            None => {}
            Some(mut table) if TABLE_CONNECTORS.contains(&table.connector()) => {
                // The file's content tells its format, so the option is only checked.
                table.choice("format", &["csv", "json", "parquet", "arrow"].map(|format| (format, ())))?;
                let path = table.required("path")?;
                options.path = Some(table.finish(path)?);
            }
            source => {
                options.source = source;
                connectors.check_source(&options)?;
            }
        }
        Ok(options)
    }

    fn set(&mut self, name: &str, value: &ScalarValue) -> Result<()> {
        let text = value.try_as_str().flatten();
        let must_be = |expected: &str| must_be(name, expected);
        let duration = |least| duration(name, value, least);
        match name {
            "epoch_unit" => {
                use TimeUnit::*;
                let units = [("s", Second), ("ms", Millisecond), ("us", Microsecond), ("ns", Nanosecond)];
                self.epoch_unit = Some(choice(text, &units).ok_or_else(|| must_be("'s', 'ms', 'us' or 'ns'"))?);
            }
            "date_order" => {
                self.day_first =
                    Some(choice(text, &[("dmy", true), ("mdy", false)]).ok_or_else(|| must_be("'dmy' or 'mdy'"))?)
            }
            "timestamp_format" => {
                let pattern =
                    text.filter(|pattern| pattern.contains('%') && StrftimeItems::new(pattern).parse().is_ok());
                self.timestamp_format =
                    Some(pattern.ok_or_else(|| must_be("a strftime pattern, such as '%d %b %Y %H:%M'"))?.into());
            }
            "decimal_mark" => {
                self.decimal_mark =
                    Some(choice(text, &[(",", b','), (".", b'.')]).ok_or_else(|| must_be("',' or '.'"))?)
            }
            "encoding" => {
                let encoding = text.and_then(|label| Encoding::for_label_no_replacement(label.as_bytes()));
                let known = "'utf-8' or a code page, such as 'windows-1250' or 'shift_jis'; UTF-16 needs no option";
                self.encoding =
                    Some(encoding.filter(|encoding| encoding.is_ascii_compatible()).ok_or_else(|| must_be(known))?);
            }
            "partitions" => {
                let count = value.to_string().parse().ok().filter(|count| (1..=MAX_PARTITIONS).contains(count));
                self.partitions = count.ok_or_else(|| must_be(&format!("from 1 to {MAX_PARTITIONS}")))?;
            }
            "idle_timeout" => self.idle_timeout = Some(duration(1)?),
            "partition_idle_timeout" => self.partition_idle_timeout = Some(duration(1)?),
            "max_future" => self.max_future = duration(0)?,
            _ => self.retention.set(name, value)?,
        }
        Ok(())
    }
}

/// The options of a continuous query.
#[derive(Clone, Default)]
pub struct QueryOptions {
    pub(super) settings: Settings,
    /// Whether the query begins with the rows that its sources have retained, and not with their next.
    pub starts_at_earliest: bool,
    /// How long the query's results are kept.
    pub retention: Retention,
    /// The connector that the results also go to.
    pub sink: Option<ConnectorOptions>,
}

impl QueryOptions {
    pub(super) fn new(given: Options, connectors: &dyn Connectors) -> Result<Self> {
        let mut options = Self::default();
        let sink_names = connectors.option_names(Direction::Sink);
        let connector = for_each(given, "query", &QUERY_NAMES, &sink_names, |name, value| {
            match name {
                "state_ttl" => options.settings.state_ttl = Some(duration(name, value, 1)?.as_micros() as i64),
                "start" => {
                    let start = choice(value.try_as_str().flatten(), &[("earliest", true), ("latest", false)]);
                    options.settings.start = time(value).filter(|time| EVENT_TIMES.contains(time));
                    let start = start.or(options.settings.start.map(|_| true));
                    options.starts_at_earliest =
                        start.ok_or_else(|| must_be(name, "'earliest', 'latest' or a TIMESTAMP"))?;
                }
                _ => options.retention.set(name, value)?,
            }
            Ok(())
        })?;
        options.sink = connector.resolve(&connectors.names(Direction::Sink))?;
        if let Some(sink) = &options.sink {
            connectors.check_sink(sink)?;
        }
        Ok(options)
    }
}

/// The first result that a new sink takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SinkStart {
    /// The oldest that is retained.
    Earliest,
    /// The next that the query emits.
    Latest,
    /// The one at this offset.
    Offset(u64),
}

/// Reads the options of CREATE SINK.
pub(super) fn of_sink(given: Options, connectors: &dyn Connectors) -> Result<(ConnectorOptions, SinkStart)> {
    let mut start = SinkStart::Latest;
    let connector = for_each(given, "sink", &["start"], &connectors.option_names(Direction::Sink), |name, value| {
        let named = [("earliest", SinkStart::Earliest), ("latest", SinkStart::Latest)];
        let offset = || value.to_string().parse().ok().map(SinkStart::Offset);
        let chosen = choice(value.try_as_str().flatten(), &named).or_else(offset);
        start = chosen.ok_or_else(|| must_be(name, "'earliest', 'latest' or an offset"))?;
        Ok(())
    })?;
    let names = connectors.names(Direction::Sink);
    let missing = || Error::invalid(format!("a sink needs WITH (connector = …), one of '{}'", names.join("', '")));
    let connector = connector.resolve(&names)?.ok_or_else(missing)?;
    connectors.check_sink(&connector).map(|()| (connector, start))
}

/// Returns the time that `value` is. A bare number is not one, since its unit is unknown.
pub(super) fn time(value: &ScalarValue) -> Option<Time> {
    match value.cast_to(&TIMESTAMP) {
        Ok(ScalarValue::TimestampMicrosecond(time, _)) if !value.data_type().is_numeric() => time,
        _ => None,
    }
}

/// Bounds on the rows that are kept; `None` for the server's own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Retention {
    /// The greatest age of a row, by the clock, from when it was stored.
    pub age: Option<Duration>,
    /// The greatest size of all rows.
    pub bytes: Option<u64>,
}

impl Retention {
    fn set(&mut self, name: &str, value: &ScalarValue) -> Result<()> {
        if name == "retention" {
            self.age = Some(duration(name, value, 1)?);
        } else {
            self.bytes =
                Some(parse_size(&value.to_string()).ok_or_else(|| must_be(name, "a size, such as '500 MiB'"))?);
        }
        Ok(())
    }
}

/// Returns the error for an option whose value is not as `expected`.
pub fn must_be(name: &str, expected: &str) -> Error {
    Error::invalid(format!("the option {name} must be {expected}"))
}

pub(super) fn cannot_be_secret(name: &str) -> Error {
    Error::invalid(format!("the option {name} cannot be a SECRET; a connector's addresses and properties can"))
}

fn unknown(kind: &str, name: &str, known: &[&str]) -> Error {
    let hint = suggestion(name, known.iter().copied());
    Error::invalid(format!("a {kind} has no option {name}{hint}\nIts options are {}.", known.join(", ")))
}

fn duration(name: &str, value: &ScalarValue, least_micros: i64) -> Result<Duration> {
    let micros = fixed_length(value).filter(|&micros| micros >= least_micros);
    let micros = micros.ok_or_else(|| must_be(name, "a positive length of time, such as INTERVAL '30' SECOND"))?;
    Ok(Duration::from_micros(micros as u64))
}

/// Parses a positive length of time, such as `30s` or `7 days`.
pub fn parse_duration(text: &str) -> Option<Duration> {
    duration("", &text.into(), 1).ok()
}

/// Parses a positive number of bytes, such as `4096`, `500 MB` or `1.5GiB`.
pub fn parse_size(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.trim().to_lowercase();
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|&prefix| prefix == unit.trim_end_matches("ib").trim_end_matches('b'))?;
    let bytes =
        number.trim().parse::<f64>().ok()? * if unit.ends_with("ib") { 1024_f64 } else { 1000.0 }.powi(power as i32);
    (bytes >= 1.0).then_some(bytes as u64)
}

/// Calls `set` with the lower-case name and the value of each `own` option, and returns the connector's options.
/// NULL leaves an option out.
fn for_each(
    given: Options,
    kind: &str,
    own: &[&str],
    of_connectors: &[&str],
    mut set: impl FnMut(&str, &ScalarValue) -> Result<()>,
) -> Result<ConnectorOptions> {
    let mut of_connector = vec!["connector"];
    for name in of_connectors {
        if !of_connector.contains(name) {
            of_connector.push(name);
        }
    }
    let mut seen = HashSet::new();
    let mut connector = ConnectorOptions::default();
    for (option, value) in given {
        let name = option.value.to_lowercase();
        let take = || {
            let is_own = own.contains(&name.as_str());
            if !is_own && !of_connector.contains(&name.as_str()) && !name.starts_with(PROPERTY_PREFIX) {
                return Err(unknown(kind, &name, &[own, &of_connector].concat()));
            } else if !seen.insert(name.clone()) {
                return Err(Error::invalid(format!("the option {name} is given twice")));
            }
            let value = match value {
                OptionValue::Secret(_) if is_own => return Err(cannot_be_secret(&name)),
                OptionValue::Secret(secret) => return connector.insert_secret(&name, secret),
                OptionValue::Constant(value) => value,
            };
            match plan::constant(*value)?.ok_or_else(|| must_be(&name, "a literal; a text needs single quotes"))? {
                value if !is_own => connector.insert(&name, &value),
                value if !value.is_null() => set(&name, &value)?,
                _ => {}
            }
            Ok(())
        };
        take().map_err(|error| error.at(option.span.start))?;
    }
    Ok(connector)
}

pub(super) fn choice<T: Copy>(text: Option<&str>, choices: &[(&str, T)]) -> Option<T> {
    choices.iter().find(|(name, _)| text.is_some_and(|text| text.eq_ignore_ascii_case(name))).map(|&(_, value)| value)
}

/// Returns the microseconds of an interval, or of a text such as `'30 seconds'`. Months count at their average length.
fn fixed_length(value: &ScalarValue) -> Option<i64> {
    let interval = match value {
        ScalarValue::IntervalMonthDayNano(interval) => (*interval)?,
        // A bare number would be read as months.
        other => parse_interval_month_day_nano(other.try_as_str()?.filter(|text| text.contains(char::is_alphabetic))?)
            .ok()?,
    };
    Some(Span::new(interval)?.roughly())
}
