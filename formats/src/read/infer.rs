//! Infers columns and options from a sample of some input. Each type is tried with the decoder itself.

use std::fmt;

use arrow::{
    array::{ArrayRef, AsArray},
    datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, FieldRef, Fields, TimeUnit, TimestampMicrosecondType},
};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{
    DateOrder, Format, TimeOptions, column, csv,
    encoding::western_as_utf8,
    nested,
    separators::{Marks, sure_decimal_mark},
    time::{is_compact_date, is_compact_time, is_serial_date},
    without_bom,
};
use crate::{Result, ipc};

const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
/// JSON that is nested deeper than this is inferred as text.
const MAX_DEPTH: usize = 8;
const YEAR: i64 = 365 * 86_400_000_000;
/// The longest delay that a watermark takes.
const MAX_DELAY: i64 = 1000 * YEAR;
/// A time after about 2200, such as 9999-12-31, stands for "never" and not for an event.
const FAR_FUTURE: i64 = 230 * YEAR;

/// The columns and options that a sample suggests.
#[derive(Debug, Default)]
pub struct Inferred {
    /// The columns, in the order of the input.
    pub columns: Vec<Field>,
    /// The name of a time column that every row has, and the most microseconds by which a row is behind an earlier one.
    pub event_time: Option<(String, i64)>,
    /// The options that the time columns need.
    pub times: TimeOptions,
    /// Whether numbers have a decimal comma, and none a point.
    pub has_decimal_commas: bool,
    has_decimal_points: bool,
    /// Notes on what the sample cannot settle. If there are rows but no columns, the first note says why.
    pub doubts: Vec<String>,
}

/// Infers the columns and options of an input from its first chunk.
pub fn infer(format: Format, data: bytes::Bytes) -> Result<Inferred> {
    let mut inferred = Inferred::default();
    let text = without_bom(&data);
    let repaired = (format != Format::Arrow).then(|| western_as_utf8(text)).flatten();
    let text = repaired.as_deref().unwrap_or(text);
    match format {
        Format::Arrow => {
            let batch = ipc::decode(data)?;
            for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
                let data_type = declarable(field.data_type());
                let name = field.name().clone();
                if has_opaque_binary(field, column, &data_type)? {
                    inferred.doubts.push(format!("{name} is left out, as it has binary that is not text"));
                    continue;
                }
                inferred.add(
                    name,
                    data_type.clone(),
                    (data_type == TIMESTAMP).then(|| arrow::compute::cast(column, &TIMESTAMP)).transpose()?,
                );
            }
        }
        Format::Csv => {
            let (names, rows) = csv::sample(text);
            for (place, name) in names.into_iter().enumerate().filter(|(_, name)| !name.is_empty()) {
                let cells: Vec<_> = rows.iter().map(|row| Some(&*row[place]).filter(|cell| !cell.is_empty())).collect();
                let (data_type, values) = inferred.scalar(&name, &cells)?;
                inferred.add(name, data_type, values);
            }
        }
        Format::Json => inferred.add_json(text)?,
    }
    // The `decimal_mark` option applies to all columns, so one decimal point rules it out.
    inferred.has_decimal_commas &= !inferred.has_decimal_points;
    Ok(inferred)
}

impl Inferred {
    fn add_json(&mut self, text: &[u8]) -> Result<()> {
        let rows = text.split(|byte| b"\r\n".contains(byte)).flat_map(serde_json::from_slice::<&RawValue>);
        let rows: Vec<_> = rows.filter(|row| row.get().starts_with('{')).map(Some).collect();
        for (name, values) in members(&rows) {
            let (data_type, values) = self.json(&name, &values, 0)?;
            if rows.len() == 1
                && matches!(&data_type, DataType::List(item) if matches!(item.data_type(), DataType::Struct(_)))
            {
                self.doubts.push(format!(
                    "the file is one object, and so one row; for a row of each item of {name}, \
                     use UNNEST or save them one a line"
                ));
            }
            self.add(name, data_type, values);
        }
        if self.columns.is_empty() && !text.trim_ascii().is_empty() {
            self.doubts.push(
                "none of its first rows is a valid JSON object with a key; save it with one object a line".into(),
            );
        }
        Ok(())
    }

    fn add(&mut self, name: String, data_type: DataType, values: Option<ArrayRef>) {
        if self.columns.iter().any(|known| *known.name() == name) {
            return self
                .doubts
                .push(format!("two columns are named {name}; rename one in the file, or leave it out here"));
        }
        if let Some(times) = values.filter(|values| data_type == TIMESTAMP && values.null_count() == 0) {
            let times = times.as_primitive::<TimestampMicrosecondType>().values().iter();
            let behind =
                |(latest, most): (i64, i64), &time: &i64| (latest.max(time), most.max(latest.saturating_sub(time)));
            let (latest, delay) = times.fold((i64::MIN, 0), behind);
            // Times that are years out of order, such as dates of birth, give way to any that are less so.
            let is_better = self.event_time.as_ref().is_none_or(|&(_, chosen)| chosen > YEAR && delay < chosen);
            if is_better && delay <= MAX_DELAY && latest < FAR_FUTURE {
                self.event_time = Some((name.clone(), delay));
            }
        }
        self.columns.push(Field::new(name, data_type, true));
    }

    /// Returns the first type that reads every cell, and the values of the cells in that type.
    fn scalar(&mut self, name: &str, cells: &[Option<&[u8]>]) -> Result<(DataType, Option<ArrayRef>)> {
        let each = || cells.iter().flatten().map(|cell| cell.trim_ascii());
        let is_code = each().any(is_code);
        let has_mark = |mark: u8| each().any(|cell| sure_decimal_mark(cell) == Some(mark));
        let marks = if has_mark(b',') { Marks::SeenComma } else { Marks::Plain };
        let read = |data_type: &DataType, times: &TimeOptions| -> Result<Option<ArrayRef>> {
            let (values, faults) = column::read(data_type, cells, times, marks)?;
            Ok((faults.is_empty() && values.null_count() < values.len()).then_some(values))
        };
        let has_fraction = each().any(|cell| cell.contains(&b'.') || cell.contains(&b','));
        let is_too_long = each().any(|cell| is_too_long_for_double(cell, has_fraction));
        let is_too_precise = each().any(is_too_precise_for_double);
        let places = each().map(|cell| fraction(cell).len()).max().unwrap_or(0).min(DECIMAL128_MAX_PRECISION.into());
        let numbers = [
            (DataType::Int64, !has_fraction),
            (DataType::Float64, !is_too_long && !is_too_precise),
            (DataType::Decimal128(DECIMAL128_MAX_PRECISION, places as i8), is_too_precise),
        ]
        .map(|(number, fits)| (number, fits && !is_code));
        let others = [
            (DataType::Boolean, has_boolean_words(cells)),
            (DataType::Time64(TimeUnit::Nanosecond), true),
            (TIMESTAMP, true),
        ];
        for (data_type, _) in numbers.into_iter().chain(others).filter(|(_, fits)| *fits) {
            if let Some(values) = read(&data_type, &TimeOptions::default())? {
                self.has_decimal_commas |= marks == Marks::SeenComma && data_type.is_numeric();
                self.has_decimal_points |= has_mark(b'.') && data_type.is_numeric();
                if data_type.is_numeric() && ["ts", "time", "timestamp", "date"].contains(&name.to_lowercase().as_str())
                {
                    self.doubts.push(time_advice(name, cells));
                }
                return Ok((data_type, Some(values)));
            }
        }
        let in_order = |order| read(&TIMESTAMP, &TimeOptions { date_order: Some(order), ..TimeOptions::default() });
        match (in_order(DateOrder::DayFirst)?, in_order(DateOrder::MonthFirst)?) {
            (None, None) => Ok((DataType::Utf8, None)),
            (Some(values), Some(_)) => {
                self.doubts.push(format!(
                    "day and month cannot be told apart in {name}; add WITH (date_order = 'dmy') or 'mdy'"
                ));
                Ok((TIMESTAMP, Some(values)))
            }
            (day_first, month_first) => {
                self.times.date_order =
                    Some(if day_first.is_some() { DateOrder::DayFirst } else { DateOrder::MonthFirst });
                Ok((TIMESTAMP, day_first.or(month_first)))
            }
        }
    }

    fn json(&mut self, name: &str, values: &[Option<&RawValue>], depth: usize) -> Result<(DataType, Option<ArrayRef>)> {
        let all_begin_with = |first: char| {
            depth < MAX_DEPTH
                && values.iter().any(Option::is_some)
                && values.iter().flatten().all(|value| value.get().starts_with(first))
        };
        if all_begin_with('[') {
            let items =
                values.iter().flatten().flat_map(|list| serde_json::from_str::<Vec<Option<&RawValue>>>(list.get()));
            return Ok((
                DataType::new_list(self.json(name, &items.flatten().collect::<Vec<_>>(), depth + 1)?.0, true),
                None,
            ));
        } else if all_begin_with('{')
            && let members @ [_, ..] = &members(values)[..]
        {
            let field =
                |(name, values): &(String, Vec<_>)| Ok(Field::new(name, self.json(name, values, depth + 1)?.0, true));
            return Ok((DataType::Struct(members.iter().map(field).collect::<Result<Fields>>()?), None));
        }
        let cells: Vec<_> = values.iter().map(|value| super::json::cell((*value)?).ok()?).collect();
        self.scalar(name, &cells.iter().map(Option::as_deref).collect::<Vec<_>>())
    }
}

/// Whether a number would lose a part of `cell`: the zeros of 007, or the plus sign of a telephone number.
fn is_code(cell: &[u8]) -> bool {
    match cell {
        [b'0', digits @ ..] if !digits.is_empty() => digits.iter().all(u8::is_ascii_digit),
        [b'+', digits @ ..] if digits.len() >= 8 => digits.iter().all(|&byte| byte.is_ascii_digit() || byte == b' '),
        _ => false,
    }
}

/// Returns the digits after the decimal mark of `cell`.
fn fraction(cell: &[u8]) -> &[u8] {
    let after_mark = cell.iter().rposition(|byte| b".,".contains(byte)).map_or(&[][..], |mark| &cell[mark + 1..]);
    if after_mark.iter().all(u8::is_ascii_digit) { after_mark } else { &[] }
}

/// Whether `cell` has a fraction, and more significant digits than the 17 that it takes to write any double.
fn is_too_precise_for_double(cell: &[u8]) -> bool {
    let digits: String = cell.iter().filter(|byte| byte.is_ascii_digit()).map(|&digit| char::from(digit)).collect();
    !fraction(cell).is_empty() && digits.trim_matches('0').len() > 17
}

/// Whether `cell` is an integer that is not safe in a double. Among fractions, a long one may be a double written out.
fn is_too_long_for_double(cell: &[u8], among_fractions: bool) -> bool {
    let digits = cell.strip_prefix(b"-").or_else(|| cell.strip_prefix(b"+")).unwrap_or(cell);
    let is_kept = || fast_float2::parse::<f64, _>(digits).is_ok_and(|double| double.to_string().as_bytes() == digits);
    digits.len() > f64::DIGITS as usize && digits.iter().all(u8::is_ascii_digit) && !(among_fractions && is_kept())
}

/// Whether `cells` have `true`, `false` or both words of another pair. Alone, `NO` may be Norway and `F` a grade.
fn has_boolean_words(cells: &[Option<&[u8]>]) -> bool {
    let has = |word: &str| cells.iter().flatten().any(|cell| cell.trim_ascii().eq_ignore_ascii_case(word.as_bytes()));
    let pairs = [["yes", "no"], ["y", "n"], ["t", "f"], ["on", "off"]];
    has("true") || has("false") || pairs.into_iter().any(|[yes, no]| has(yes) && has(no))
}

/// Says how to read a column of numbers that has the name of a time.
fn time_advice(name: &str, cells: &[Option<&[u8]>]) -> String {
    let all = |test: fn(&[u8]) -> bool| cells.iter().flatten().all(|cell| test(cell.trim_ascii()));
    if all(is_serial_date) {
        format!("if {name} is a spreadsheet's serial date, format it as a date there, and save the file again")
    } else if all(is_compact_time) {
        format!("if {name} is a time, make it a TIMESTAMP, WITH (timestamp_format = '%Y%m%d%H%M%S')")
    } else if all(is_compact_date) {
        format!("if {name} is a date, make it a TIMESTAMP, WITH (timestamp_format = '%Y%m%d')")
    } else {
        format!("if {name} is a time since 1970, make it a TIMESTAMP, WITH (epoch_unit = 's') or 'ms'")
    }
}

/// Whether declaring `column` would reject rows for binary that is not text.
fn has_opaque_binary(field: &FieldRef, column: &ArrayRef, declared: &DataType) -> Result<bool> {
    let (_, faults) = nested::cells(field, column.as_ref(), declared)?;
    Ok(faults.iter().any(|fault| fault.reason == nested::NOT_TEXT))
}

/// Returns each key of `objects`, in order of first appearance, with its value in each object.
fn members<'a>(objects: &[Option<&'a RawValue>]) -> Vec<(String, Vec<Option<&'a RawValue>>)> {
    /// Further keys are ignored: so many keys are data, not names.
    const MAX_KEYS: usize = 1000;
    let mut members: Vec<(String, Vec<_>)> = Vec::new();
    for (row, object) in objects.iter().enumerate().filter_map(|(row, object)| Some((row, (*object)?))) {
        for (key, value) in serde_json::Deserializer::from_str(object.get()).deserialize_map(Pairs).unwrap_or_default()
        {
            match members.iter().position(|(known, _)| *known == key) {
                Some(known) => members[known].1[row] = value,
                None if members.len() < MAX_KEYS => {
                    members.push((key, (0..objects.len()).map(|at| value.filter(|_| at == row)).collect()))
                }
                None => {}
            }
        }
    }
    members
}

/// Keeps the order of an object's keys.
struct Pairs;

impl<'de> Visitor<'de> for Pairs {
    type Value = Vec<(String, Option<&'de RawValue>)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| object.next_entry().transpose()).collect()
    }
}

/// Returns the nearest type that a stream's column can have.
fn declarable(data_type: &DataType) -> DataType {
    use DataType::*;
    match data_type {
        Timestamp(..) | Date32 | Date64 => TIMESTAMP,
        Time32(_) | Time64(_) => Time64(TimeUnit::Nanosecond),
        &Decimal32(precision, scale) | &Decimal64(precision, scale) | &Decimal128(precision, scale) => {
            Decimal128(precision, scale)
        }
        Dictionary(_, values) => declarable(values),
        RunEndEncoded(_, values) => declarable(values.data_type()),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            DataType::new_list(declarable(item.data_type()), true)
        }
        Struct(fields) => {
            Struct(fields.iter().map(|field| Field::new(field.name(), declarable(field.data_type()), true)).collect())
        }
        Boolean | Float32 | Float64 => data_type.clone(),
        other if other.is_integer() => other.clone(),
        _ => Utf8,
    }
}
