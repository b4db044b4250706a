//! JSON lines. Values stay text until their column reads them, so a 64-bit integer never passes through a float.

use std::{borrow::Cow, fmt};

use arrow::datatypes::Fields;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{
    Decoded, Rejections, Target,
    csv::after_line_end,
    encoding::NOT_UTF8,
    names::{Claims, Match, match_key},
    objects::ObjectReader,
    rows::BatchBuilder,
    separators::Marks,
};
use crate::Result;

/// A string without its quotes and escapes, any other value as it is written, or `None` for `null`.
pub(super) type Cell<'a> = Option<Cow<'a, [u8]>>;

pub(super) fn decode(target: &Target, data: &[u8]) -> Result<Decoded> {
    let fields = target.schema.fields();
    let mut cells = Vec::new();
    let mut lines = Vec::new();
    let mut rejected = Rejections::default();
    let mut objects = ObjectReader::new(fields);
    let mut start = 0;
    let mut line = 0;
    while start < data.len() {
        let end = memchr::memchr2(b'\n', b'\r', &data[start..]).map_or(data.len(), |length| start + length);
        let text = data[start..end].trim_ascii();
        if !text.is_empty() {
            match objects.read(text, &mut cells) {
                Ok(()) => lines.push(line),
                Err(reason) => rejected.add(line, "", text, reason),
            }
        }
        start = after_line_end(data, end);
        line += 1;
    }
    let mut rows = BatchBuilder::new(target, lines, rejected);
    for column in 0..fields.len() {
        let cells: Vec<_> = cells.chunks_exact(fields.len()).map(|row| row[column].as_deref()).collect();
        rows.read_column(&cells, Marks::Plain)?;
    }
    rows.finish(line)
}

/// Returns the cells of a row, or the reason to reject it.
pub(super) fn object<'a>(text: &'a [u8], fields: &Fields) -> Result<Vec<Cell<'a>>, String> {
    members(text, fields).map_err(|error| {
        // The parser saw this row alone, so the line number in its message would mislead.
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        if str::from_utf8(text).is_err() {
            NOT_UTF8.into()
        } else if !text.trim_ascii_start().starts_with(b"{") {
            "not a JSON object, as it does not begin with {".into()
        } else {
            format!("not one JSON object on one line: {cause}")
        }
    })
}

/// Returns the cells of the object in `text`, in the order of `fields`.
pub(super) fn members<'a>(text: &'a [u8], fields: &Fields) -> serde_json::Result<Vec<Cell<'a>>> {
    let mut parser = serde_json::Deserializer::from_str(str::from_utf8(text).map_err(de::Error::custom)?);
    let cells = parser.deserialize_map(Members(fields))?;
    parser.end().map(|()| cells)
}

/// Returns the cells of the array in `text`.
pub(super) fn items(text: &[u8]) -> serde_json::Result<Vec<Cell<'_>>> {
    serde_json::from_slice::<Vec<&RawValue>>(text)?.into_iter().map(cell).collect()
}

pub(super) fn cell(value: &RawValue) -> serde_json::Result<Cell<'_>> {
    Ok(match value.get().as_bytes() {
        b"null" => None,
        [b'"', text @ .., b'"'] if !text.contains(&b'\\') => Some(text.into()),
        [b'"', ..] => Some(serde_json::from_str::<String>(value.get())?.into_bytes().into()),
        other => Some(other.into()),
    })
}

struct Members<'f>(&'f Fields);

impl<'de> Visitor<'de> for Members<'_> {
    type Value = Vec<Cell<'de>>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut cells = vec![None; self.0.len()];
        let mut claims = Claims::new(self.0);
        while let Some(found) = object.next_key_seed(FieldIndex(self.0))? {
            match found.filter(|&found| claims.claim(found)) {
                Some(found) => cells[found.field] = cell(object.next_value()?).map_err(de::Error::custom)?,
                None => _ = object.next_value::<IgnoredAny>()?,
            }
        }
        Ok(cells)
    }
}

/// Reads a key as the index of its field, without a copy.
struct FieldIndex<'f>(&'f Fields);

impl<'de> DeserializeSeed<'de> for FieldIndex<'_> {
    type Value = Option<Match>;

    fn deserialize<D: Deserializer<'de>>(self, key: D) -> Result<Self::Value, D::Error> {
        key.deserialize_str(self)
    }
}

impl Visitor<'_> for FieldIndex<'_> {
    type Value = Option<Match>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E>(self, key: &str) -> Result<Self::Value, E> {
        Ok(match_key(key, self.0))
    }
}
