//! Reading JSON objects one after another.
//!
//! Neighbouring rows nearly always have the same keys in the same order, so the text before each value is compared
//! with the last row's, instead of being parsed and looked up. Whatever is not plain is left to `serde_json`.

use std::array;

use arrow::datatypes::Fields;
use serde::Deserialize;
use serde_json::value::RawValue;
use wide::u8x16;

use super::{
    json::{self, Cell},
    names::{Claims, Match, match_key},
};

pub(super) struct ObjectReader<'a> {
    fields: &'a Fields,
    /// The keys that were last seen at each position.
    keys: Vec<Key<'a>>,
    claims: Claims,
}

struct Key<'a> {
    /// The text from the end of the previous value to the colon.
    lead: &'a [u8],
    /// The first bytes of `lead`, padded with zeros. `used` masks out the padding.
    head: [u8x16; 3],
    used: [u8x16; 3],
    found: Option<Match>,
}

impl<'a> Key<'a> {
    fn new(lead: &'a [u8], found: Option<Match>) -> Self {
        let blocks = |byte: fn(u8) -> u8| {
            array::from_fn(|block| {
                u8x16::from_array(array::from_fn(|at| lead.get(16 * block + at).copied().map_or(0, byte)))
            })
        };
        Self { lead, head: blocks(|byte| byte), used: blocks(|_| u8::MAX), found }
    }

    #[inline(always)]
    fn begins(&self, text: &[u8]) -> bool {
        match text.first_chunk::<48>() {
            Some(text) if self.lead.len() <= text.len() => {
                let differences =
                    |block: usize| (u8x16::from_array(text.as_chunks().0[block]) ^ self.head[block]) & self.used[block];
                (differences(0) | differences(1) | differences(2)) == u8x16::splat(0)
            }
            _ => text.starts_with(self.lead),
        }
    }
}

impl<'a> ObjectReader<'a> {
    pub(super) fn new(fields: &'a Fields) -> Self {
        Self { fields, keys: Vec::new(), claims: Claims::new(fields) }
    }

    /// Adds a cell for each field to `cells`, or returns the reason to reject the row.
    pub(super) fn read(&mut self, text: &'a [u8], cells: &mut Vec<Cell<'a>>) -> Result<(), String> {
        let first = cells.len();
        cells.resize(first + self.fields.len(), None);
        if self.read_plain(text, &mut cells[first..]).is_none() {
            cells.truncate(first);
            cells.extend(json::object(text, self.fields)?);
        }
        Ok(())
    }

    /// Reads a row on the fast path, or returns `None` if it needs the full parser. Only names, strings and what goes
    /// to `serde_json` can be other than ASCII, and each is checked for UTF-8.
    fn read_plain(&mut self, mut rest: &'a [u8], row: &mut [Cell<'a>]) -> Option<()> {
        self.claims.clear();
        for position in 0.. {
            let key = match self.keys.get(position) {
                Some(key) if key.begins(rest) => key,
                _ if position > 0 && after(b'}', rest).is_some_and(|end| after_space(end).is_empty()) => break,
                _ => self.learn(position, rest)?,
            };
            rest = after_space(&rest[key.lead.len()..]);
            let found = key.found;
            let field = found.filter(|&found| self.claims.claim(found)).map(|found| found.field);
            let length = match plain_value(rest) {
                Some(length) => {
                    if let Some(field) = field {
                        row[field] = match &rest[..length] {
                            b"null" => None,
                            [b'"', text @ .., b'"'] | text => Some(text.into()),
                        };
                    }
                    length
                }
                None => {
                    let value = <&RawValue>::deserialize(&mut serde_json::Deserializer::from_slice(rest)).ok()?;
                    if let Some(field) = field {
                        row[field] = json::cell(value).ok()?;
                    }
                    value.get().len()
                }
            };
            rest = &rest[length..];
        }
        Some(())
    }

    fn learn(&mut self, position: usize, text: &'a [u8]) -> Option<&Key<'a>> {
        let name = after(b'"', after(if position == 0 { b'{' } else { b',' }, text)?)?;
        let (name, rest) = name.split_at(plain_string(name)?);
        let lead = &text[..text.len() - after(b':', &rest[1..])?.len()];
        let key = Key::new(lead, match_key(str::from_utf8(name).ok()?, self.fields));
        match self.keys.get_mut(position) {
            Some(last) => *last = key,
            None => self.keys.push(key),
        }
        self.keys.get(position)
    }
}

fn after(mark: u8, text: &[u8]) -> Option<&[u8]> {
    after_space(text).strip_prefix(&[mark])
}

#[inline]
fn after_space(mut text: &[u8]) -> &[u8] {
    while let [b' ' | b'\t' | b'\n' | b'\r', rest @ ..] = text {
        text = rest;
    }
    text
}

/// Returns the length of the value that `text` begins with, if it is `null`, a number or a string without escapes.
#[inline(always)]
fn plain_value(text: &[u8]) -> Option<usize> {
    let digits_end = |start: usize| {
        let count = count_while(&text[start..], |bytes| is_within(bytes, b'0', b'9'));
        (count > 0).then_some(start + count)
    };
    let start = match text {
        [b'n', b'u', b'l', b'l', ..] => return Some(4),
        [b'"', rest @ ..] => return Some(plain_string(rest)? + 2),
        _ => usize::from(text.starts_with(b"-")),
    };
    let whole = digits_end(start).filter(|&end| (text[start] != b'0') | (end == start + 1))?;
    let end = if text.get(whole) == Some(&b'.') { digits_end(whole + 1)? } else { whole };
    match text[end..] {
        [b'e' | b'E', b'+' | b'-', ..] => digits_end(end + 2),
        [b'e' | b'E', ..] => digits_end(end + 1),
        _ => Some(end),
    }
}

/// Returns the length of `text` before its closing quote, if the string has no escapes.
#[inline(always)]
fn plain_string(text: &[u8]) -> Option<usize> {
    let is = |bytes: u8x16, byte| bytes.simd_eq(u8x16::splat(byte));
    let end = |last| count_while(text, |bytes| is_within(bytes, b' ', last) & !(is(bytes, b'"') | is(bytes, b'\\')));
    let is_closed = |&end: &usize| text.get(end) == Some(&b'"');
    let beyond_ascii = || Some(end(u8::MAX)).filter(|end| is_closed(end) && str::from_utf8(&text[..*end]).is_ok());
    Some(end(0x7f)).filter(is_closed).or_else(beyond_ascii)
}

#[inline(always)]
fn is_within(bytes: u8x16, first: u8, last: u8) -> u8x16 {
    let distances = bytes - u8x16::splat(first);
    distances.min(u8x16::splat(last - first)).simd_eq(distances)
}

/// Counts the bytes at the start of `text` that pass a test, which a zero byte must fail. A loop over single bytes
/// would mispredict most lengths.
#[inline(always)]
fn count_while(text: &[u8], passes: impl Fn(u8x16) -> u8x16) -> usize {
    let mut count = 0;
    loop {
        let bytes = text[count..].first_chunk().copied().unwrap_or_else(|| padded(&text[count..]));
        let more = passes(u8x16::from_array(bytes)).to_bitmask().trailing_ones() as usize;
        count += more;
        if more < bytes.len() {
            return count;
        }
    }
}

#[cold]
fn padded(tail: &[u8]) -> [u8; 16] {
    let mut bytes = [0; 16];
    bytes[..tail.len()].copy_from_slice(tail);
    bytes
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::{DataType, Field};

    use super::*;

    #[test]
    fn any_text_is_read_as_the_full_parser_reads_it() {
        let fields: Fields = ["a", "b", "é"].map(|name| Field::new(name, DataType::Utf8, true)).to_vec().into();
        // Some are longer than the blocks that are read at once.
        let [near, past] = [40, 50].map(|length| format!("\"{}\"", "b".repeat(length)));
        let keys = [r#""a""#, r#""b""#, r#" "B" "#, r#""é""#, r#""other""#, r#""\u0061""#, &near, &past];
        let short = r#"null|0|-0.50| 12|1e5|2.5E-1|true|""|"null"|"é"|"a\"b"|"\ud800"|[1, "é"]|{"a": 2} "#;
        let long = ["1234567890123456", "12345678901234567.12345678901234567e+12", r#""0123456789abcdefé""#, &past];
        let values: Vec<_> = short.split('|').chain(long).collect();
        let noise = b"\"\\{}[],:.-+e0 \t\x0c\x01\xff";
        let mut rng = fastrand::Rng::with_seed(1);
        let mut text = |_| {
            let member = |_| [keys[rng.usize(..keys.len())], values[rng.usize(..values.len())]].join(":");
            let members: Vec<_> = (0..3).map(member).collect();
            let mut text = format!("{{{}}}", members[rng.usize(..=3)..].join(",")).into_bytes();
            for _ in 0..rng.usize(..3) {
                let at = rng.usize(..=text.len());
                text.splice(
                    at..text.len().min(at + rng.usize(..2)),
                    rng.bool().then(|| noise[rng.usize(..noise.len())]),
                );
            }
            text
        };
        let texts: Vec<_> = (0..30_000).map(&mut text).collect();
        let mut objects = ObjectReader::new(&fields);
        let mut plain = 0;
        for text in &texts {
            let mut row = vec![None; fields.len()];
            if objects.read_plain(text, &mut row).is_some() {
                assert_eq!(Ok(row), json::object(text, &fields), "{}", text.escape_ascii());
                plain += 1;
            }
        }
        assert!(plain > 5000, "{plain}");
    }
}
