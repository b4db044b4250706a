//! Decodes one record in Avro's binary encoding to JSON.
//!
//! The library decodes all of a record or nothing, so a bad UUID in an undeclared field would cost the row. This module
//! walks the structure itself, steps over what is not wanted, and leaves only single values to the library.

use apache_avro::{
    BigDecimal, Schema,
    reader::datum::GenericDatumReader,
    schema::{DecimalSchema, InnerDecimalSchema, NamesRef, RecordField, UuidSchema},
    types::Value,
};
use arrow::datatypes::DataType;
use chrono::{DateTime, NaiveDate, NaiveTime, SecondsFormat, TimeDelta, Utc};
use serde_json::{Map, Value as Json};

use crate::read::names::{Likeness, assign, match_key};

const MAX_DEPTH: usize = 128;
/// A message may have this many fields and items, and two more for each of its bytes: some values take no bytes at all.
const FREE_VALUES: usize = 1 << 19;
const SCHEMA_MISMATCH: &str = "it is cut short, or was not written with avro_schema";

/// Returns the fields of the record in `bytes` that the struct `declared` has, or the reason to reject it.
pub(super) fn read(bytes: &[u8], schema: &Schema, names: &NamesRef, declared: &DataType) -> Result<Json, String> {
    let mut datum = Datum { rest: bytes, names, values_left: FREE_VALUES + 2 * bytes.len() };
    match datum.value(schema, Projection::As(declared), 0) {
        Ok(json) if datum.rest.is_empty() => Ok(json),
        Ok(_) => Err("it is longer than its record; check avro_schema, and format = 'avro' or 'avro-confluent'".into()),
        Err(DecodeError { path, reason }) => Err(format!("in the field {}: {reason}", path.trim_start_matches('.'))),
    }
}

/// Which parts of a value are decoded.
#[derive(Clone, Copy)]
enum Projection<'a> {
    Nothing,
    /// The value is part of one that is kept as JSON text.
    All,
    As(&'a DataType),
}

impl Projection<'_> {
    fn is_kept(self) -> bool {
        !matches!(self, Self::Nothing)
    }

    /// Returns the projection for the parts of a value whose declared type has no such parts.
    fn undivided(self) -> Self {
        if self.is_kept() { Self::All } else { Self::Nothing }
    }
}

struct DecodeError {
    /// The fields that lead to the bad value, each after a point.
    path: String,
    reason: &'static str,
}

impl DecodeError {
    fn new(reason: &'static str) -> Self {
        Self { path: String::new(), reason }
    }
}

struct Datum<'a> {
    rest: &'a [u8],
    names: &'a NamesRef<'a>,
    values_left: usize,
}

impl<'a> Datum<'a> {
    fn value(&mut self, schema: &Schema, wanted: Projection, depth: usize) -> Result<Json, DecodeError> {
        if depth > MAX_DEPTH {
            return Err(DecodeError::new("it is nested too deeply"));
        }
        match schema {
            Schema::Ref { name } => {
                let named: &Schema = self.names.get(name).copied().ok_or_else(|| DecodeError::new(SCHEMA_MISMATCH))?;
                self.value(named, wanted, depth + 1)
            }
            Schema::Union(union) => {
                let variant = union.variants().get(self.length()?).ok_or_else(|| DecodeError::new(SCHEMA_MISMATCH))?;
                self.value(variant, wanted, depth + 1)
            }
            Schema::Record(record) => self.record(&record.fields, wanted, depth + 1),
            Schema::Array(array) => self.array(&array.items, wanted, depth + 1),
            Schema::Map(map) => self.map(&map.types, wanted, depth + 1),
            _ => single(self.single_bytes(schema)?, schema, wanted),
        }
    }

    fn record(&mut self, fields: &[RecordField], wanted: Projection, depth: usize) -> Result<Json, DecodeError> {
        let each: Vec<Projection> = match wanted {
            Projection::As(DataType::Struct(declared)) => {
                let filled = assign(fields.iter().map(|field| field.name.as_str()), declared, Likeness::OtherCase);
                filled
                    .into_iter()
                    .map(|at| at.map_or(Projection::Nothing, |at| Projection::As(declared[at].data_type())))
                    .collect()
            }
            _ => vec![wanted.undivided(); fields.len()],
        };
        let mut object = Map::new();
        for (field, wanted) in fields.iter().zip(each) {
            let value = self.count_value().and_then(|()| self.value(&field.schema, wanted, depth));
            let value =
                value.map_err(|error| DecodeError { path: format!(".{}{}", field.name, error.path), ..error })?;
            if wanted.is_kept() {
                object.insert(field.name.clone(), value);
            }
        }
        Ok(Json::Object(object))
    }

    fn array(&mut self, schema: &Schema, wanted: Projection, depth: usize) -> Result<Json, DecodeError> {
        let wanted = match wanted {
            Projection::As(DataType::List(item)) => Projection::As(item.data_type()),
            _ => wanted.undivided(),
        };
        let mut items = Vec::new();
        let mut left_in_block = 0;
        while self.has_item(&mut left_in_block)? {
            let item = self.value(schema, wanted, depth)?;
            if wanted.is_kept() {
                items.push(item);
            }
        }
        Ok(Json::Array(items))
    }

    fn map(&mut self, schema: &Schema, wanted: Projection, depth: usize) -> Result<Json, DecodeError> {
        let mut object = Map::new();
        let mut left_in_block = 0;
        while self.has_item(&mut left_in_block)? {
            let length = self.length()?;
            let key = str::from_utf8(self.take(length)?);
            let wanted = match wanted {
                Projection::As(DataType::Struct(declared)) => {
                    let found = key.ok().and_then(|key| match_key(key, declared));
                    found.map_or(Projection::Nothing, |found| Projection::As(declared[found.field].data_type()))
                }
                _ => wanted.undivided(),
            };
            let value = self.value(schema, wanted, depth)?;
            if wanted.is_kept() {
                object.insert(key.map_err(|_| DecodeError::new("a key is not UTF-8"))?.to_owned(), value);
            }
        }
        Ok(Json::Object(object))
    }

    /// Steps to the next item of an array or a map, which come in blocks.
    fn has_item(&mut self, left_in_block: &mut u64) -> Result<bool, DecodeError> {
        if *left_in_block == 0 {
            let count = self.long()?;
            if count == 0 {
                return Ok(false);
            } else if count < 0 {
                // The block's size in bytes follows a negative count.
                self.long()?;
            }
            *left_in_block = count.unsigned_abs();
        }
        *left_in_block -= 1;
        self.count_value().map(|()| true)
    }

    fn count_value(&mut self) -> Result<(), DecodeError> {
        self.values_left = self.values_left.checked_sub(1).ok_or_else(|| DecodeError::new("it has too many values"))?;
        Ok(())
    }

    /// Takes the bytes of a value that has no parts.
    fn single_bytes(&mut self, schema: &Schema) -> Result<&'a [u8], DecodeError> {
        let before = self.rest;
        let length = match schema {
            Schema::Null => 0,
            Schema::Boolean => 1,
            Schema::Float => 4,
            Schema::Double => 8,
            Schema::Fixed(fixed)
            | Schema::Duration(fixed)
            | Schema::Uuid(UuidSchema::Fixed(fixed))
            | Schema::Decimal(DecimalSchema { inner: InnerDecimalSchema::Fixed(fixed), .. }) => fixed.size,
            Schema::Bytes | Schema::String | Schema::BigDecimal | Schema::Uuid(_) | Schema::Decimal(_) => {
                self.length()?
            }
            _ => self.long().map(|_| 0)?,
        };
        self.take(length)?;
        Ok(&before[..before.len() - self.rest.len()])
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], DecodeError> {
        let (taken, rest) = self.rest.split_at_checked(length).ok_or_else(|| DecodeError::new(SCHEMA_MISMATCH))?;
        self.rest = rest;
        Ok(taken)
    }

    fn length(&mut self) -> Result<usize, DecodeError> {
        usize::try_from(self.long()?).map_err(|_| DecodeError::new(SCHEMA_MISMATCH))
    }

    /// Reads a zigzag varint.
    fn long(&mut self) -> Result<i64, DecodeError> {
        let last =
            self.rest.iter().take(10).position(|&byte| byte < 0x80).ok_or_else(|| DecodeError::new(SCHEMA_MISMATCH))?;
        let zigzag =
            self.take(last + 1)?.iter().rev().fold(0_u64, |value, &byte| (value << 7) | u64::from(byte & 0x7f));
        Ok(((zigzag >> 1) as i64) ^ -((zigzag & 1) as i64))
    }
}

/// Decodes a value that has no parts. Bytes become hexadecimal for a text column. For any other column they are the
/// text that they hold, so that `12` is not 3132.
fn single(mut bytes: &[u8], schema: &Schema, wanted: Projection) -> Result<Json, DecodeError> {
    if !wanted.is_kept() {
        return Ok(Json::Null);
    }
    let is_parsed = matches!(wanted, Projection::As(declared) if !declared.is_string());
    match GenericDatumReader::builder(schema).build().and_then(|reader| reader.read_value(&mut bytes)) {
        Ok(Value::Bytes(text) | Value::Fixed(_, text)) if is_parsed => Ok(String::from_utf8_lossy(&text).into()),
        Ok(value) => json(value, schema).ok_or_else(|| DecodeError::new("its date or time is out of range")),
        Err(_) => Err(DecodeError::new("its value is not valid for its type in avro_schema")),
    }
}

/// Converts `value` to JSON, with the scale of a decimal from `schema`. Returns `None` for a time that is out of range.
fn json(value: Value, schema: &Schema) -> Option<Json> {
    let time = |time: Option<DateTime<Utc>>| Some(time?.to_rfc3339_opts(SecondsFormat::AutoSi, true).into());
    let time_of_day = |since: TimeDelta| {
        let (time, days) = NaiveTime::MIN.overflowing_add_signed(since);
        (days == 0).then(|| time.to_string().into())
    };
    Some(match (value, schema) {
        (Value::Decimal(digits), Schema::Decimal(decimal)) => {
            BigDecimal::new(digits.into(), decimal.scale as i64).to_string().into()
        }
        (Value::Null, Schema::Null) => Json::Null,
        (Value::Boolean(value), _) => value.into(),
        (Value::Int(value), _) => value.into(),
        (Value::Long(value), _) => value.into(),
        (Value::Double(value), _) if value.is_finite() => value.into(),
        (Value::Float(value), _) => value.to_string().into(),
        (Value::Double(value), _) => value.to_string().into(),
        (Value::BigDecimal(value), _) => value.to_string().into(),
        (Value::String(text) | Value::Enum(_, text), _) => text.into(),
        (Value::Uuid(uuid), _) => uuid.to_string().into(),
        (Value::Bytes(bytes) | Value::Fixed(_, bytes), _) => hex(&bytes),
        (Value::Duration(duration), _) => hex(&<[u8; 12]>::from(duration)),
        (Value::Date(days), _) => NaiveDate::from_epoch_days(days)?.to_string().into(),
        (Value::TimeMillis(millis), _) => time_of_day(TimeDelta::milliseconds(millis.into()))?,
        (Value::TimeMicros(micros), _) => time_of_day(TimeDelta::microseconds(micros))?,
        (Value::TimestampMillis(count) | Value::LocalTimestampMillis(count), _) => {
            time(DateTime::from_timestamp_millis(count))?
        }
        (Value::TimestampMicros(count) | Value::LocalTimestampMicros(count), _) => {
            time(DateTime::from_timestamp_micros(count))?
        }
        (Value::TimestampNanos(count) | Value::LocalTimestampNanos(count), _) => {
            time(Some(DateTime::from_timestamp_nanos(count)))?
        }
        _ => return None,
    })
}

fn hex(bytes: &[u8]) -> Json {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>().into()
}
