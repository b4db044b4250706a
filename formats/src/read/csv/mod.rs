//! CSV, in two passes: find the cells of the declared columns, then read them column by column.
//!
//! A line without quotes is split by the bitmaps of `marks`, and only up to its last declared column. A line with one
//! goes through `quoted`.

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
    let Cells { spans, unquoted, lines, rejected, .. } = cells;

    let mut rows = Rows::new(target, lines, rejected);
    for (spans, place) in spans.iter().zip(&layout.places) {
        match place {
            None => rows.read_column(|_| None)?,
            Some(_) => rows.read_column(|row| {
                let Range { start, end } = spans[row];
                let (start, end) = (start as usize, end as usize);
                (start < end)
                    .then(|| data.get(start..end).unwrap_or_else(|| &unquoted[start - data.len()..end - data.len()]))
            })?,
        }
    }
    rows.finish(line_count)
}

/// The first pass.
struct Cells<'a> {
    layout: &'a Layout,
    data: &'a [u8],
    /// For each declared column, its cells: ranges of `data` or, past its end, of `unquoted`.
    spans: Vec<Vec<Range<u32>>>,
    unquoted: Vec<u8>,
    lines: Vec<u32>,
    rejected: Rejections,
}

impl<'a> Cells<'a> {
    fn new(layout: &'a Layout, data: &'a [u8]) -> Self {
        let spans = vec![Vec::new(); layout.places.len()];
        Self { layout, data, spans, unquoted: Vec::new(), lines: Vec::new(), rejected: Rejections::default() }
    }

    /// Returns the number of lines.
    fn split(&mut self) -> u32 {
        let (data, layout) = (self.data, self.layout);
        let marks = Marks::new(data, layout.delimiter);
        // Where each cell begins, up to the one after the last declared.
        let mut starts = vec![0; layout.places.iter().flatten().max().map_or(0, |last| last + 2)];
        let (mut start, mut line) = (0, 0);
        while start < data.len() {
            let end = marks.next_stop(start);
            let is_plain = data.get(end) != Some(&b'"')
                && marks.split(start..end, &mut starts) == layout.width
                && !layout.may_skip(&data[start..end]);
            if is_plain {
                for (spans, place) in self.spans.iter_mut().zip(&layout.places) {
                    if let &Some(place) = place {
                        spans.push(starts[place]..starts[place + 1] - 1);
                    }
                }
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
        for (spans, place) in self.spans.iter_mut().zip(&layout.places) {
            if let &Some(place) = place {
                let start = (self.data.len() + self.unquoted.len()) as u32;
                self.unquoted.extend_from_slice(&cells[place]);
                spans.push(start..start + cells[place].len() as u32);
            }
        }
        self.lines.push(line);
    }
}

fn name(cell: &[u8]) -> String {
    String::from_utf8_lossy(without_bom(cell)).trim().to_owned()
}
