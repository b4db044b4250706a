//! Detects whether a text is JSON or CSV from its first lines, of which some may be a banner.

use memchr::{memchr2, memrchr2};
use serde::de::IgnoredAny;

use crate::read::{csv::is_table, without_bom};

/// JSON begins within this many lines that are not blank. As many again are looked at to confirm it.
const FIRST_LINES: usize = 30;

pub(super) enum Detection {
    /// One object a line.
    JsonLines,
    /// An array, or objects that span lines, from this offset on.
    JsonDocument(usize),
    Csv,
    /// JSON may still follow, but rows from a pipe cannot wait for that.
    CsvSoFar,
    /// More text is needed.
    Unknown,
}

/// How much of a text has been read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sample {
    Growing,
    /// Enough has been read to detect the format, though the text goes on.
    Enough,
    Whole,
}

/// Whether a whole `text` is JSON, which may stand below a banner.
pub fn is_json(text: &[u8]) -> bool {
    matches!(detect_format(without_bom(text), Sample::Whole), Detection::JsonLines | Detection::JsonDocument(_))
}

/// Whether a whole `text` is JSON whose rows are not its lines.
pub(crate) fn is_json_document(text: &[u8]) -> bool {
    matches!(detect_format(text, Sample::Whole), Detection::JsonDocument(_))
}

/// Whether `text` begins with an array, or with an object that spans lines.
fn is_one_document(text: &[u8]) -> bool {
    let text = text.trim_ascii_start();
    opens_document(text)
        || (text.starts_with(b"{")
            && matches!(first_value(text), Extent::Ends(end) if memchr2(b'\n', b'\r', &text[..end]).is_some()))
}

/// Whether the first brackets of `text` open an array, or an object that spans lines.
fn opens_document(text: &[u8]) -> bool {
    match text.trim_ascii_start() {
        [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [b'{' | b'[' | b']', ..]),
        [b'{', rest @ ..] => is_at_line_end(rest),
        _ => false,
    }
}

/// Detects the format of a text that has no byte order mark.
pub(super) fn detect_format(text: &[u8], sample: Sample) -> Detection {
    if opens_document(text) {
        return Detection::JsonDocument(0);
    }
    let length =
        if sample == Sample::Whole { text.len() } else { memrchr2(b'\n', b'\r', text).map_or(0, |end| end + 1) };
    let unfinished_line = text[length..].trim_ascii_start();
    let text = &text[..length];
    let (starts, lines) = first_lines(text);
    let starts_json = |&line: &usize| (line == 0 && lines[0].starts_with(b"{")) || begins_json(&text[starts[line]..]);
    if let Some(first) = (0..lines.len().min(FIRST_LINES)).find(starts_json) {
        let json = &text[starts[first]..];
        let detection = match first_value(json) {
            _ if is_one_document(json) => Detection::JsonDocument(starts[first]),
            Extent::Unfinished if sample == Sample::Growing => Detection::Unknown,
            Extent::Unfinished if sample == Sample::Enough => Detection::JsonDocument(starts[first]),
            _ => Detection::JsonLines,
        };
        let around = if matches!(detection, Detection::JsonLines) { &lines[..] } else { &lines[..first] };
        if first == 0 || !is_csv_around_json(around) {
            return detection;
        }
    }
    let may_be_banner = lines.len() < FIRST_LINES && !is_table(&lines);
    let is_opening = lines.last().is_some_and(|line| matches!(*line, b"{" | b"[" | b"[{"));
    match sample {
        Sample::Growing if may_be_banner && (is_opening || !unfinished_line.is_empty()) => Detection::Unknown,
        Sample::Growing if lines.len() < 2 * FIRST_LINES => Detection::CsvSoFar,
        Sample::Enough if may_be_banner && unfinished_line.starts_with(b"{") => Detection::Unknown,
        _ => Detection::Csv,
    }
}

/// Returns where the first lines that are not blank start, and those lines without the spaces around them.
fn first_lines(text: &[u8]) -> (Vec<usize>, Vec<&[u8]>) {
    let mut end = 0;
    let lines = text.split_inclusive(|byte| matches!(byte, b'\n' | b'\r')).map(|line| {
        end += line.len();
        (end - line.len(), line.trim_ascii())
    });
    lines.filter(|(_, line)| !line.is_empty()).take(2 * FIRST_LINES).unzip()
}

/// Whether `lines` are a table with stray JSON in it, such as a trailer, and not JSON with a banner or comments.
fn is_csv_around_json(lines: &[&[u8]]) -> bool {
    let objects = lines.iter().filter(|line| line.starts_with(b"{")).count();
    let is_other = |line: &&[u8]| !matches!(**line, [b'{' | b'#', ..] | [b'/', b'/', ..]);
    let others: Vec<&[u8]> = lines.iter().copied().filter(is_other).collect();
    others.len() > objects && is_table(&others)
}

/// Whether `text` begins with an object that has a key, or an array of such, and nothing follows that on its last line.
fn begins_json(text: &[u8]) -> bool {
    let text = text.trim_ascii_start();
    let object = text.strip_prefix(b"[").unwrap_or(text).trim_ascii_start();
    object.strip_prefix(b"{").is_some_and(|members| members.trim_ascii_start().starts_with(b"\""))
        && match first_value(text) {
            Extent::Ends(end) => end == text.trim_ascii_end().len() || is_at_line_end(&text[end..]),
            Extent::Unfinished => true,
            Extent::Broken => false,
        }
}

fn is_at_line_end(text: &[u8]) -> bool {
    text.iter().take_while(|byte| byte.is_ascii_whitespace()).any(|byte| b"\r\n".contains(byte))
}

/// How far a JSON value reaches.
enum Extent {
    Ends(usize),
    Unfinished,
    Broken,
}

fn first_value(text: &[u8]) -> Extent {
    let mut values = serde_json::Deserializer::from_slice(text).into_iter::<IgnoredAny>();
    match values.next() {
        Some(Ok(_)) => Extent::Ends(values.byte_offset()),
        Some(Err(error)) if !error.is_eof() => Extent::Broken,
        _ => Extent::Unfinished,
    }
}
