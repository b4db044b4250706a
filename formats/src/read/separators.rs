//! Decimal commas and thousands separators. `1,234` can be either, and is never guessed.

use super::column::Reason;

const AMBIGUOUS: Reason =
    "the mark could be a decimal one or part thousands; give the stream WITH (decimal_mark = ',' or '.')";
const SPACES: [&str; 5] = [" ", "'", "\u{a0}", "\u{202f}", "’"];

/// What is known about the decimal mark of the numbers in a column.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Marks {
    /// A point is a decimal mark.
    #[default]
    Plain,
    /// The numbers may be written with decimal commas, so a point may separate thousands.
    Doubtful,
    /// Some numbers have a comma that can only be a decimal mark.
    SeenComma,
    /// The stream says which byte is the decimal mark.
    Declared(u8),
}

impl Marks {
    /// Whether a point is always a decimal mark, so that a number can be parsed as it stands.
    pub(super) fn trusts_points(self) -> bool {
        matches!(self, Self::Plain | Self::Declared(b'.'))
    }

    /// Rewrites `text` without thousands separators and with a decimal point. Returns `None` unless it is a number with
    /// marks.
    pub(super) fn plain(self, text: &[u8]) -> Result<Option<String>, Reason> {
        let Some(Parts { sign, groups, marks, exponent }) = str::from_utf8(text).ok().and_then(parts) else {
            return Ok(None);
        };
        let last = marks[marks.len() - 1];
        let parts_thousands = |count: usize| {
            marks[..count].iter().all(|&mark| mark == marks[0])
                && groups[1..=count].iter().all(|group| group.len() == 3)
                && (count == 0 || ((1..=3).contains(&groups[0].len()) && !groups[0].starts_with('0')))
        };
        let is_declared = |mark: u8| self == Self::Declared(mark);
        let whole = marks.len() - 1;
        let may_be_integer = parts_thousands(marks.len()) && !is_declared(last) && exponent.is_empty();
        let may_be_fraction = last != b' '
            && parts_thousands(whole)
            && !marks[..whole].contains(&last)
            && (is_declared(last) || !matches!(self, Self::Declared(_)));
        let has_fraction = match (may_be_integer, may_be_fraction, self, last) {
            (false, false, Self::Declared(b','), b'.') => {
                return Err("not a number with a decimal comma, as decimal_mark says");
            }
            (false, false, ..) => return Ok(None),
            (true, true, Self::Plain, b'.') | (true, true, Self::SeenComma, b',') => true,
            (true, true, ..) => return Err(AMBIGUOUS),
            (_, has_fraction, ..) => has_fraction,
        };
        let point = if has_fraction { "." } else { "" };
        Ok(Some(format!("{sign}{}{point}{}{exponent}", groups[..marks.len()].concat(), groups[marks.len()])))
    }
}

/// Returns the decimal mark of `text`, if it is a number whose last mark can be nothing else.
pub(super) fn sure_decimal_mark(text: &[u8]) -> Option<u8> {
    let last = *text.iter().rfind(|byte| b",.".contains(byte))?;
    Marks::Doubtful.plain(text.trim_ascii()).ok()??.contains('.').then_some(last)
}

struct Parts<'a> {
    sign: &'a str,
    /// The groups of digits. Between each two stands one of `marks`: a comma, a point, or a space for any other
    /// separator.
    groups: Vec<&'a str>,
    marks: Vec<u8>,
    exponent: &'a str,
}

fn parts(text: &str) -> Option<Parts<'_>> {
    let (sign, text) = text.split_at(usize::from(text.starts_with(['-', '+'])));
    let (mut rest, exponent) = text.split_at(text.find(['e', 'E']).unwrap_or(text.len()));
    let mut groups = Vec::new();
    let mut marks = Vec::new();
    loop {
        let (digits, after) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
        groups.push(digits);
        let (mark, after) = match after.bytes().next() {
            None => {
                return (!marks.is_empty() && !digits.is_empty()).then_some(Parts { sign, groups, marks, exponent });
            }
            Some(mark @ (b',' | b'.')) => (mark, &after[1..]),
            Some(_) => (b' ', SPACES.iter().find_map(|space| after.strip_prefix(space))?),
        };
        marks.push(mark);
        rest = after;
    }
}
