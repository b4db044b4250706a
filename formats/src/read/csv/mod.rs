//! CSV, in two passes: find the cells of the declared columns, then read them column by column.
//!
//! A line without quotes is split by the bitmaps of `marks`. A line with one goes through `quoted`.

mod layout;
mod marks;
mod quoted;

use std::ops::Range;

pub(super) use layout::Layout;
pub(crate) use layout::delimiter;
use marks::Marks;
pub(crate) use quoted::whole_records;

use super::{Decoded, Rejections, Target, rows::Rows, without_bom};
use crate::Result;

pub(super) fn decode(target: &Target, layout: &Layout, data: &[u8]) -> Result<Decoded> {
    let mut cells = Cells::new(layout, data);
    let line_count = cells.split();
    let Cells { places, spans, unquoted, lines, rejected, .. } = cells;

    let cell = |span: &Range<u32>| {
        let (start, end) = (span.start as usize, span.end as usize);
        (start < end).then(|| data.get(start..end).unwrap_or_else(|| &unquoted[start - data.len()..end - data.len()]))
    };
    let (mut column, width) = (Vec::with_capacity(lines.len()), places.len());
    let (count, mut rows, mut next) = (lines.len(), Rows::new(target, lines, rejected), 0);
    for place in &layout.places {
        column.clear();
        if place.is_some() {
            column.extend(spans.chunks_exact(width).map(|row| cell(&row[next])));
            next += 1;
        }
        column.resize(count, None);
        rows.read_column(&column)?;
    }
    rows.finish(line_count)
}

/// The first pass.
struct Cells<'a> {
    layout: &'a Layout,
    data: &'a [u8],
    /// The cells to keep of each row.
    places: Vec<usize>,
    /// Those cells, row after row: ranges of `data` or, past its end, of `unquoted`.
    spans: Vec<Range<u32>>,
    unquoted: Vec<u8>,
    lines: Vec<u32>,
    rejected: Rejections,
}

impl<'a> Cells<'a> {
    fn new(layout: &'a Layout, data: &'a [u8]) -> Self {
        let (places, spans) = (layout.places.iter().flatten().copied().collect(), Vec::with_capacity(data.len() / 16));
        Self { layout, data, places, spans, unquoted: Vec::new(), lines: Vec::new(), rejected: Rejections::default() }
    }

    /// Returns the number of lines.
    fn split(&mut self) -> u32 {
        let (data, layout) = (self.data, self.layout);
        let mut marks = Marks::new(data, layout.delimiter);
        let (mut start, mut line) = (0, 0);
        while start < data.len() {
            let end = marks.next_stop(start);
            if data.get(end) != Some(&b'"')
                && let ends = marks.split(start..end)
                && ends.len() == layout.width
                && !layout.may_skip(&data[start..end])
            {
                let at = |offset: u16| start as u32 + u32::from(offset);
                let span = |&place: &usize| at(if place == 0 { 0 } else { ends[place - 1] + 1 })..at(ends[place]);
                self.spans.extend(self.places.iter().map(span));
                self.lines.push(line);
                (start, line) = (quoted::after_line_end(data, end), line + 1);
            } else {
                let record = quoted::record(data, start, layout.delimiter);
                self.add_record(&record, &data[start..record.end], line);
                (start, line) = (record.end, line + record.lines);
            }
        }
        line
    }

    /// Takes a row with quotes, or one that may be no good row.
    fn add_record(&mut self, record: &quoted::Record, text: &[u8], line: u32) {
        let (layout, text) = (self.layout, text.trim_ascii_end());
        let Some(cells) = &record.cells else {
            return self.rejected.add(line, "", text, "a quote opens a cell and none closes it");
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
        for &place in &self.places {
            let start = (self.data.len() + self.unquoted.len()) as u32;
            self.unquoted.extend_from_slice(&cells[place]);
            self.spans.push(start..start + cells[place].len() as u32);
        }
        self.lines.push(line);
    }
}

fn name(cell: &[u8]) -> String {
    String::from_utf8_lossy(without_bom(cell)).trim().to_owned()
}
