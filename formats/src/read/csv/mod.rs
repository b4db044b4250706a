//! CSV, in two passes: find the cells of the declared columns, then read them column by column.
//!
//! A line without quotes is split by `line`. A line with one goes through `quoted`.

mod dialect;
mod layout;
mod line;
mod quoted;

pub(super) use dialect::sample;
pub(crate) use dialect::{detect_delimiter, is_table};
pub(super) use layout::Layout;
pub(super) use quoted::after_line_end;
pub(crate) use quoted::whole_records;

use super::{Decoded, Rejections, Target, encoding::western_as_utf8, rows::BatchBuilder, without_bom};
use crate::Result;

pub(super) fn decode(target: &Target, layout: &Layout, data: &[u8]) -> Result<Decoded> {
    let mut cells = Splitter::new(layout, data);
    let line_count = cells.split();
    let Splitter { wanted, bounds, unquoted, lines, rejected, .. } = cells;

    let cell = |start: u32, after: u32| {
        let (start, end) = (start as usize, after as usize - 1);
        (start < end).then(|| data.get(start..end).unwrap_or_else(|| &unquoted[start - data.len()..end - data.len()]))
    };
    let count = lines.len();
    let mut column: Vec<Option<&[u8]>> = Vec::with_capacity(count);
    let mut rows = BatchBuilder::new(target, lines, rejected);
    for (place, &marks) in layout.places.iter().zip(&layout.marks) {
        column.clear();
        if let Some(at) = place.and_then(|place| wanted.binary_search(&place).ok()) {
            column.extend(bounds.chunks_exact(1 + wanted.len()).map(|row| cell(row[at], row[at + 1])));
        }
        if layout.is_padded && *place != Some(0) {
            for cell in &mut column {
                *cell = cell.and_then(unpadded);
            }
        }
        column.resize(count, None);
        rows.read_column(&column, marks)?;
    }
    rows.finish(line_count)
}

/// Strips the space that follows a delimiter, and any quotes after it. Those quotes did not open a cell, so the parser
/// left them in.
fn unpadded(cell: &[u8]) -> Option<&[u8]> {
    match cell {
        [b' ', b'"', text @ .., b'"'] if !text.contains(&b'"') => Some(text),
        [b' ', text @ ..] | text => Some(text),
    }
    .filter(|text| !text.is_empty())
}

/// Splits `text`, which must be one comma-separated record, into `width` cells, or returns the reason to reject it.
pub(super) fn one_record(text: &[u8], width: usize) -> Result<Vec<Option<quoted::Cell<'_>>>, String> {
    let record = quoted::record(text, 0, b',');
    match record.cells? {
        _ if record.end < text.len() => Err("the message has more than one row".into()),
        cells if cells.len() != width => Err(format!("the row has {} cells, not {width}", cells.len())),
        cells => Ok(cells.into_iter().map(|cell| Some(cell).filter(|cell| !cell.is_empty())).collect()),
    }
}

/// The first pass, which finds the bounds of the wanted cells.
struct Splitter<'a> {
    layout: &'a Layout,
    data: &'a [u8],
    /// The cells of the declared columns and the one before each, ascending.
    wanted: Vec<usize>,
    /// For each row: its start, then the position after each wanted cell's delimiter. The positions are in `data` or,
    /// past its end, in `unquoted`.
    bounds: Vec<u32>,
    unquoted: Vec<u8>,
    lines: Vec<u32>,
    rejected: Rejections,
}

impl<'a> Splitter<'a> {
    fn new(layout: &'a Layout, data: &'a [u8]) -> Self {
        let mut wanted: Vec<usize> =
            layout.places.iter().flatten().flat_map(|&place| [place.saturating_sub(1), place]).collect();
        wanted.sort_unstable();
        wanted.dedup();
        let bounds = Vec::with_capacity(data.len() / 16);
        let lines = Vec::with_capacity(data.len() / 128);
        Self { layout, data, wanted, bounds, unquoted: Vec::new(), lines, rejected: Rejections::default() }
    }

    /// Splits all rows, and returns the number of lines.
    fn split(&mut self) -> u32 {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("popcnt") {
            #[expect(unsafe_code, reason = "the gain is measured in docs/performance.md")]
            // SAFETY: the processor has all that `split_avx2` enables, which is its only condition.
            return unsafe { self.split_avx2() };
        }
        self.split_by(line::bitmasks)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi1,popcnt")]
    fn split_avx2(&mut self) -> u32 {
        self.split_by(|block, delimiter| line::bitmasks_avx2(block, delimiter))
    }

    #[inline(always)]
    fn split_by(&mut self, bitmasks: impl Fn(&[u8; 64], u8) -> line::Bitmasks) -> u32 {
        let data = self.data;
        let layout = self.layout;
        let stride = 1 + self.wanted.len();
        let delimiter = layout.delimiter;
        let mut start = 0;
        let mut number = 0;
        while start < data.len() {
            let row = self.lines.len() * stride;
            if self.bounds.len() < row + stride {
                self.bounds.resize(row + 256 * stride, 0);
            }
            self.bounds[row] = start as u32;
            let after = &mut self.bounds[row + 1..row + stride];
            let line::Line { stop, width } = line::split(data, start, &self.wanted, after, delimiter, &bitmasks);
            if data.get(stop) != Some(&b'"') && width == layout.width && !layout.may_skip(&data[start..stop]) {
                self.lines.push(number);
                start = quoted::after_line_end(data, stop);
                number += 1;
            } else {
                let record = quoted::record(data, start, delimiter);
                self.add_record(&record, &data[start..record.end], number);
                start = record.end;
                number += record.lines;
            }
        }
        self.bounds.truncate(self.lines.len() * stride);
        number
    }

    /// Adds a row that the fast path could not take: one with quotes, or one that may have to be skipped or rejected.
    fn add_record(&mut self, record: &quoted::Record, text: &[u8], line: u32) {
        let layout = self.layout;
        let text = text.trim_ascii_end();
        let cells = match &record.cells {
            Ok(cells) => cells,
            Err(reason) => return self.rejected.add(line, "", text, reason),
        };
        let is_blank = |cell: &quoted::Cell| cell.trim_ascii().is_empty();
        if cells.iter().all(is_blank) || layout.is_header(cells) {
            return;
        }
        // A cell too many usually means an unquoted delimiter, which would shift values into the wrong columns.
        if cells.len() < layout.least_width || !cells.iter().skip(layout.width).all(is_blank) {
            let (found, expected) = (cells.len(), layout.width);
            let cells = if found == 1 { "cell" } else { "cells" };
            return self.rejected.add(line, "", text, format_args!("the row has {found} {cells}, not {expected}"));
        }
        let row = &mut self.bounds[self.lines.len() * (1 + self.wanted.len())..];
        row[0] = (self.data.len() + self.unquoted.len()) as u32;
        for (&place, after) in self.wanted.iter().zip(&mut row[1..]) {
            self.unquoted.extend_from_slice(&cells[place]);
            self.unquoted.push(layout.delimiter);
            *after = (self.data.len() + self.unquoted.len()) as u32;
        }
        self.lines.push(line);
    }
}

fn name(cell: &[u8]) -> String {
    let cell = without_bom(cell);
    let name = String::from_utf8_lossy(western_as_utf8(cell).as_deref().unwrap_or(cell)).trim().to_owned();
    // After a comma and a space, quotes do not open a cell.
    name.strip_prefix('"').and_then(|name| name.strip_suffix('"')).map_or_else(|| name.clone(), Into::into)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::datatypes::{DataType, Field, Schema};

    use super::*;

    #[test]
    fn the_portable_scan_finds_the_same_cells() {
        let schema = Arc::new(Schema::new(["a", "b"].map(|name| Field::new(name, DataType::Utf8, true)).to_vec()));
        let target = Target::new(schema);
        let layout = Layout::detect(&target, b"x,b,y,z,a\n", None).unwrap().unwrap().layout;
        let mut rng = fastrand::Rng::with_seed(1);
        let pieces = [",", ",", ",", ",", ",", ",", "\n", "\r\n", "\"", "é", "0123456789abcdefghijklmnopqrstuvw"];
        let text: String = (0..50_000).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        let mut chosen = Splitter::new(&layout, text.as_bytes());
        let mut portable = Splitter::new(&layout, text.as_bytes());
        assert_eq!(chosen.split(), portable.split_by(line::bitmasks));
        assert!(chosen.lines.len() > 100);
        assert_eq!((chosen.lines, chosen.bounds), (portable.lines, portable.bounds));
    }
}
