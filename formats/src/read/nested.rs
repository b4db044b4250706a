//! Nested and binary Arrow values as text cells.
//!
//! Arrow's own JSON writer does not suit input: it writes binary as hexadecimal digits, refuses maps whose keys are
//! not text, and fails for a field of a struct that nobody has declared.

use arrow::{
    array::{
        Array, AsArray, IntervalDayTimeArray, IntervalMonthDayNanoArray, LargeStringArray, LargeStringBuilder,
        ListLikeArray, MapArray, StructArray,
    },
    datatypes::{DataType, FieldRef, Fields, IntervalDayTime, IntervalMonthDayNano},
    json::writer::{EncoderOptions, make_encoder},
    util::display::array_value_to_string,
};
use bytes::Buf;

use super::{
    column::{Fault, Part, Reason},
    invalid_values::InvalidValues,
    names::{self, Likeness},
    rows::excerpt,
};
use crate::{
    Result,
    arrays::{RunEnds, as_list, dictionary_keys},
    write::{json_options, printable},
};

/// The name of Arrow's extension type for UUIDs.
pub(crate) const UUID: &str = "arrow.uuid";
/// The name that marks the twelve bytes of a Parquet INTERVAL on their way from a file to the decoder.
pub(crate) const PARQUET_INTERVAL: &str = "weir.parquet_interval";
pub(super) const NOT_TEXT: Reason =
    "binary that is not UTF-8 text; write it as text, such as hexadecimal, or do not declare it";

/// Appends a row's value as JSON, or returns the part of it that cannot be read.
type Encode<'a> = Box<dyn FnMut(usize, &mut Vec<u8>) -> Result<(), Unreadable> + 'a>;

struct Unreadable {
    part: Part,
    reason: Reason,
}

impl Unreadable {
    fn behind(self, step: String) -> Self {
        Self { part: self.part.behind(step), ..self }
    }
}

/// Returns the text of each row of `column`, which has the field `source`. A row with a fault has the bad value as its
/// text.
pub(super) fn cells(
    source: &FieldRef,
    column: &dyn Array,
    declared: &DataType,
) -> Result<(LargeStringArray, Vec<Fault>)> {
    let options = json_options();
    let mut encode = encoder(Context { field: source, extension: None, options: &options }, column, Some(declared))?;
    let mut cells = LargeStringBuilder::new();
    let mut faults = Vec::new();
    let mut json = Vec::new();
    for row in 0..column.len() {
        json.clear();
        match encode(row, &mut json) {
            Ok(()) if json == b"null" => cells.append_null(),
            Ok(()) if json.starts_with(b"\"") => cells.append_option(serde_json::from_slice::<String>(&json).ok()),
            Ok(()) => cells.append_value(String::from_utf8_lossy(&json)),
            Err(Unreadable { part, reason }) => {
                cells.append_value(&part.value);
                faults.push(Fault { row, reason, part: Some(Box::new(part)) });
            }
        }
    }
    Ok((cells.finish(), faults))
}

/// What an array does not say about itself.
#[derive(Clone, Copy)]
struct Context<'a> {
    field: &'a FieldRef,
    /// The extension type of the nearest field around it that has one. That of a list holds for its items.
    extension: Option<&'a str>,
    options: &'a EncoderOptions,
}

/// Builds the encoder of `array`. Without a `declared` type, the whole of each value is encoded.
fn encoder<'a>(context: Context<'a>, array: &'a dyn Array, declared: Option<&DataType>) -> Result<Encode<'a>> {
    let context = Context { extension: context.field.extension_type_name().or(context.extension), ..context };
    let nulls = array.logical_nulls();
    let mut encode = value(context, array, declared)?;
    Ok(Box::new(move |row: usize, out: &mut Vec<u8>| {
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            out.extend_from_slice(b"null");
            return Ok(());
        }
        encode(row, out)
    }))
}

/// Builds the encoder for the rows of `array` that are not NULL.
fn value<'a>(context: Context<'a>, array: &'a dyn Array, declared: Option<&DataType>) -> Result<Encode<'a>> {
    use DataType::*;
    match array.data_type() {
        List(field) | LargeList(field) | ListView(field) | LargeListView(field) | FixedSizeList(field, _)
            if let Some(array) = as_list(array) =>
        {
            list(Context { field, ..context }, array, declared)
        }
        Struct(_) => object(context, array.as_struct(), declared),
        Map(entries, _) if let Struct(fields) = entries.data_type() => {
            map([&fields[0], &fields[1]].map(|field| Context { field, ..context }), array.as_map(), declared)
        }
        Dictionary(..) => {
            let keys = dictionary_keys(array);
            let mut values = encoder(context, array.as_any_dictionary().values().as_ref(), declared)?;
            Ok(Box::new(move |row: usize, out: &mut Vec<u8>| values(keys[row], out)))
        }
        RunEndEncoded(_, field) => {
            let ends = RunEnds::new(array);
            let mut values = encoder(Context { field, ..context }, array.as_any_ree().values().as_ref(), declared)?;
            Ok(Box::new(move |row: usize, out: &mut Vec<u8>| values(ends.run_of(row), out)))
        }
        Union(fields, _) => {
            let union = array.as_union();
            let mut variants = Vec::new();
            for (id, field) in fields.iter() {
                variants.push((id, encoder(Context { field, ..context }, union.child(id).as_ref(), declared)?));
            }
            Ok(Box::new(move |row: usize, out: &mut Vec<u8>| {
                let variant = variants.iter_mut().find(|(id, _)| *id == union.type_id(row));
                variant.map_or(Ok(()), |(_, encode)| encode(union.value_offset(row), out))
            }))
        }
        FixedSizeBinary(12) if context.extension == Some(PARQUET_INTERVAL) => {
            Ok(Box::new(move |row: usize, out: &mut Vec<u8>| {
                quote(&interval(bytes(array, row)), out);
                Ok(())
            }))
        }
        FixedSizeBinary(16) if context.extension == Some(UUID) => Ok(Box::new(move |row: usize, out: &mut Vec<u8>| {
            quote(&hyphenated(bytes(array, row)), out);
            Ok(())
        })),
        binary if binary.is_binary() => Ok(Box::new(move |row: usize, out: &mut Vec<u8>| {
            let binary = bytes(array, row);
            str::from_utf8(binary)
                .map(|text| quote(text, out))
                .map_err(|_| Unreadable { part: Part::new(binary), reason: NOT_TEXT })
        })),
        _ => {
            let mut plain = make_encoder(context.field, array, context.options)?;
            let invalid = InvalidValues::of(array, declared)?;
            Ok(Box::new(move |row: usize, out: &mut Vec<u8>| {
                if let Some(invalid) = &invalid
                    && let Some(value) = invalid.value(row)
                {
                    return Err(Unreadable { part: Part::new(value.as_bytes()), reason: invalid.reason });
                }
                plain.encode(row, out);
                Ok(())
            }))
        }
    }
}

fn list<'a>(context: Context<'a>, array: &'a dyn ListLikeArray, declared: Option<&DataType>) -> Result<Encode<'a>> {
    let declared = if let Some(DataType::List(item)) = declared { Some(item.data_type()) } else { None };
    let mut items = encoder(context, array.values().as_ref(), declared)?;
    Ok(Box::new(move |row: usize, out: &mut Vec<u8>| {
        out.push(b'[');
        for (number, item) in array.element_range(row).enumerate() {
            out.extend((number > 0).then_some(b','));
            items(item, out).map_err(|inner| inner.behind(format!("[{}]", number + 1)))?;
        }
        out.push(b']');
        Ok(())
    }))
}

fn object<'a>(context: Context<'a>, array: &'a StructArray, declared: Option<&DataType>) -> Result<Encode<'a>> {
    let wanted: Vec<(usize, Option<&DataType>)> = match declared {
        Some(DataType::Struct(declared)) => {
            let found = array.fields().iter().map(|field| field.name().as_str());
            let filled = names::assign(found, declared, Likeness::OtherCase).into_iter().enumerate();
            filled.filter_map(|(place, field)| Some((place, Some(declared[field?].data_type())))).collect()
        }
        _ => (0..array.num_columns()).map(|place| (place, None)).collect(),
    };
    let mut members = Vec::new();
    for (place, declared) in wanted {
        let field = &array.fields()[place];
        members.push((field.name(), encoder(Context { field, ..context }, array.column(place).as_ref(), declared)?));
    }
    Ok(Box::new(move |row: usize, out: &mut Vec<u8>| {
        out.push(b'{');
        for (number, (name, encode)) in members.iter_mut().enumerate() {
            out.extend((number > 0).then_some(b','));
            quote(name, out);
            out.push(b':');
            encode(row, out).map_err(|inner| inner.behind(format!(".{}", printable(name))))?;
        }
        out.push(b'}');
        Ok(())
    }))
}

/// Builds the encoder of a map, which writes a JSON object. A key of any type becomes its text.
fn map<'a>(
    [of_keys, of_values]: [Context<'a>; 2],
    array: &'a MapArray,
    declared: Option<&DataType>,
) -> Result<Encode<'a>> {
    let mut keys = encoder(of_keys, array.keys().as_ref(), None)?;
    let values_as = |declared: Option<&DataType>| encoder(of_values, array.values().as_ref(), declared);
    let fields = if let Some(DataType::Struct(fields)) = declared { fields.clone() } else { Fields::empty() };
    let mut of_fields = fields.iter().map(|field| values_as(Some(field.data_type()))).collect::<Result<Vec<_>>>()?;
    let mut of_others = values_as(None)?;
    let offsets = array.value_offsets();
    let mut key = Vec::<u8>::new();
    Ok(Box::new(move |row: usize, out: &mut Vec<u8>| {
        out.push(b'{');
        for (number, entry) in (offsets[row] as usize..offsets[row + 1] as usize).enumerate() {
            out.extend((number > 0).then_some(b','));
            key.clear();
            keys(entry, &mut key)?;
            let text = String::from_utf8_lossy(&key);
            if text.starts_with('"') {
                out.extend_from_slice(&key);
            } else {
                quote(&text, out);
            }
            out.push(b':');
            let field = names::match_key(text.trim_matches('"'), &fields);
            let values = field.map_or(&mut of_others, |found| &mut of_fields[found.field]);
            values(entry, out).map_err(|inner| inner.behind(format!("[{}]", printable(&excerpt(&key)))))?;
        }
        out.push(b'}');
        Ok(())
    }))
}

fn bytes(binary: &dyn Array, row: usize) -> &[u8] {
    match binary.data_type() {
        DataType::Binary => binary.as_binary::<i32>().value(row),
        DataType::LargeBinary => binary.as_binary::<i64>().value(row),
        DataType::BinaryView => binary.as_binary_view().value(row),
        _ => binary.as_fixed_size_binary().value(row),
    }
}

fn hyphenated(uuid: &[u8]) -> String {
    let digits = format!("{:032x}", uuid.iter().fold(0_u128, |number, &byte| (number << 8) | u128::from(byte)));
    [&digits[..8], &digits[8..12], &digits[12..16], &digits[16..20], &digits[20..]].join("-")
}

/// Formats a Parquet INTERVAL, which has a count each of months, days and milliseconds.
fn interval(mut counts: &[u8]) -> String {
    let months = counts.get_i32_le();
    let days = counts.get_i32_le();
    let milliseconds = counts.get_u32_le();
    let text = match i32::try_from(milliseconds) {
        Ok(milliseconds) if months == 0 => {
            array_value_to_string(&IntervalDayTimeArray::from(vec![IntervalDayTime::new(days, milliseconds)]), 0)
        }
        _ => {
            let whole = IntervalMonthDayNano::new(months, days, i64::from(milliseconds) * 1_000_000);
            array_value_to_string(&IntervalMonthDayNanoArray::from(vec![whole]), 0)
        }
    };
    text.unwrap_or_default()
}

fn quote(text: &str, out: &mut Vec<u8>) {
    // Writing a text to memory cannot fail.
    let _ = serde_json::to_writer(out, text);
}
