//! The full grammar of a record.
//!
//! A quote opens a cell only as its first byte, and closes it only before a delimiter or a line end. Any other quote
//! in a cell of one line is text. A cell that never closes costs the record's first line, and no more.

use std::borrow::Cow;

use memchr::{memchr, memchr2, memchr3, memrchr2};

use crate::read::column::Reason;

/// A quoted cell that is longer than this is treated as a quote that never closes.
const MAX_QUOTED_BYTES: usize = 1 << 20;
const MAX_CELLS: usize = 100_000;

pub(in crate::read) type Cell<'a> = Cow<'a, [u8]>;

pub(super) struct Record<'a> {
    pub(super) cells: Result<Vec<Cell<'a>>, Reason>,
    /// Where the next record begins.
    pub(super) end: usize,
    pub(super) lines: u32,
    /// More data could change the outcome.
    cut_short: bool,
}

/// Parses the record that begins at `start`.
pub(super) fn record(data: &[u8], start: usize, delimiter: u8) -> Record<'_> {
    let mut cells = Vec::new();
    let mut at = start;
    let bad_line = |reason: Reason, reached: usize| {
        let end = memchr2(b'\n', b'\r', &data[start..]).map_or(data.len(), |length| start + length);
        Record {
            cells: Err(reason),
            end: after_line_end(data, end),
            lines: 1,
            cut_short: reached.max(end) == data.len(),
        }
    };
    loop {
        if cells.len() == MAX_CELLS {
            return bad_line("the row has more than 100,000 cells", at);
        } else if data.get(at) == Some(&b'"') {
            match quoted_cell(data, at + 1, delimiter) {
                Ok((cell, end)) => {
                    cells.push(cell.into());
                    at = end;
                }
                Err(reached) => return bad_line("a quote opens a cell and none closes it", reached),
            }
        } else {
            let end = memchr3(delimiter, b'\n', b'\r', &data[at..]).map_or(data.len(), |length| at + length);
            cells.push(data[at..end].into());
            at = end;
        }
        if data.get(at) != Some(&delimiter) {
            let lines = 1 + line_ends(&data[start..at]);
            let cut_short = matches!(data[at..], [] | [b'\r']);
            return Record { cells: Ok(cells), end: after_line_end(data, at), lines, cut_short };
        }
        at += 1;
    }
}

/// Returns the cells of each record from `start` on, skipping the records whose quotes do not close.
pub(super) fn rows(data: &[u8], mut start: usize, delimiter: u8) -> impl Iterator<Item = Vec<Cell<'_>>> {
    let next =
        move || (start < data.len()).then(|| record(data, start, delimiter)).inspect(|record| start = record.end);
    std::iter::from_fn(next).filter_map(|record| record.cells.ok())
}

/// Returns the text of the cell whose opening quote stands before `start`, and the position after its closing quote. If
/// the quote never closes, the error holds the position that the search reached.
fn quoted_cell(data: &[u8], start: usize, delimiter: u8) -> Result<(Vec<u8>, usize), usize> {
    let limit = data.len().min(start + MAX_QUOTED_BYTES);
    let mut text = Vec::new();
    let mut at = start;
    let mut spans_lines = false;
    let mut has_stray = false;
    loop {
        let quote = at + data.get(at..limit).and_then(|rest| memchr(b'"', rest)).ok_or(limit)?;
        spans_lines |= memchr2(b'\n', b'\r', &data[at..quote]).is_some();
        // Without this limit, each line of a file could send the search through all the later ones.
        if spans_lines && has_stray {
            return Err(quote);
        }
        text.extend_from_slice(&data[at..quote]);
        at = match data.get(quote + 1) {
            None | Some(b'\n' | b'\r') => return Ok((text, quote + 1)),
            Some(&next) if next == delimiter => return Ok((text, quote + 1)),
            Some(b'"') => quote + 2,
            Some(_) if spans_lines => return Err(quote),
            Some(_) => quote + 1,
        };
        has_stray |= at == quote + 1;
        text.push(b'"');
    }
}

/// Returns the start of the line after the one that ends at `end`.
#[inline]
pub(in crate::read) fn after_line_end(data: &[u8], end: usize) -> usize {
    data.len().min(end + if data[end..].starts_with(b"\r\n") { 2 } else { 1 })
}

fn line_ends(text: &[u8]) -> u32 {
    memchr::memchr2_iter(b'\n', b'\r', text).filter(|&at| !text[at..].starts_with(b"\r\n")).count() as u32
}

/// Returns the length of the records in `data` that more data cannot change.
pub(crate) fn whole_records(data: &[u8], delimiter: u8) -> usize {
    let line_start =
        |from: usize, to: usize| memrchr2(b'\n', b'\r', &data[from..to]).map_or(from, |end| from + end + 1);
    let mut whole = 0;
    while let Some(distance) = memchr(b'"', &data[whole..]) {
        let start = line_start(whole, whole + distance);
        match record(data, start, delimiter) {
            Record { cut_short: true, .. } => return start,
            Record { end, .. } => whole = end,
        }
    }
    // A last carriage return may be half of a line end.
    line_start(whole, data.strip_suffix(b"\r").unwrap_or(data).len().max(whole))
}
