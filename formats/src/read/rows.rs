//! Assembles columns into a batch, without the rows that have a fault.

use std::{fmt, sync::Arc};

use arrow::{
    array::{Array, ArrayRef, BooleanArray, RecordBatch},
    compute::FilterBuilder,
};
use bytes::Bytes;
use memchr::memchr2;

use super::{
    Target,
    column::{self, Fault, Part},
    csv::after_line_end,
    separators::Marks,
};
use crate::Result;

/// How many rejected rows of a piece are described; all are counted.
const DESCRIBED: usize = 1 << 16;
const EXCERPT_CHARS: usize = 120;
/// The most text of a rejected row that is kept.
pub(super) const TEXT_BYTES: usize = 4096;

/// The result of decoding a piece.
#[derive(Debug)]
pub struct Decoded {
    /// The good rows.
    pub batch: RecordBatch,
    /// The line on which each good row begins, counted from 0 within the piece.
    pub lines: Vec<u32>,
    /// The number of lines in the piece; for Arrow, of rows.
    pub line_count: u32,
    /// The rows that could not be read.
    pub rejected: Rejections,
    /// Warnings about the source.
    pub warnings: Vec<Warning>,
    /// The piece itself, if it is text.
    pub(super) text: Bytes,
}

impl Decoded {
    /// Puts the rejected rows in the order of their lines, each with its text. Call it after the last is added.
    pub fn settled(mut self) -> Self {
        let described = &mut self.rejected.described;
        described.sort_by_key(|row| row.line);
        let text = std::mem::take(&mut self.text);
        let mut start = 0;
        let mut line = 0;
        let end_from = |start: usize| memchr2(b'\n', b'\r', &text[start..]).map_or(text.len(), |length| start + length);
        for row in described.iter_mut().filter(|_| !text.is_empty()) {
            for _ in line..row.line {
                start = after_line_end(&text, end_from(start));
            }
            line = row.line;
            row.text = String::from_utf8_lossy(&text[start..end_from(start).min(start + TEXT_BYTES)]).into();
        }
        self
    }
}

/// A problem with the input that rejects no row.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Warning {
    /// The message for the user.
    pub text: String,
    /// Whether the warning is about a missing header, or a header that lacks a declared column.
    pub is_about_columns: bool,
}

impl Warning {
    pub(super) fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), is_about_columns: false }
    }

    pub(super) fn about_columns(text: impl Into<String>) -> Self {
        Self { text: text.into(), is_about_columns: true }
    }
}

/// A row that could not be read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rejection {
    /// The line on which the row begins, counted from 0 within the piece.
    pub line: u32,
    /// The column at fault; empty if it is the row as a whole.
    pub column: String,
    /// The value or the row, cut short if it is long.
    pub value: String,
    /// Why the row was rejected, and the way out.
    pub reason: String,
    /// The row's first line as it was written; empty if the input is not text.
    pub text: String,
}

/// A count of rejected rows, with their descriptions.
#[derive(Debug, Default)]
pub struct Rejections {
    count: u64,
    described: Vec<Rejection>,
}

impl Rejections {
    /// Counts the row on `line`. Rows may come in any order.
    pub fn add(&mut self, line: u32, column: &str, value: &[u8], reason: impl fmt::Display) {
        self.count += 1;
        if self.described.len() < DESCRIBED {
            let column = column.into();
            let value = excerpt(value);
            let reason = reason.to_string();
            self.described.push(Rejection { line, column, value, reason, text: String::new() });
        }
    }

    /// Adds the rejections of a later piece, which begins on `first_line`.
    pub(super) fn append(&mut self, later: Self, first_line: u32) {
        self.count += later.count;
        let described = later.described.into_iter().take(DESCRIBED - self.described.len());
        self.described.extend(described.map(|row| Rejection { line: first_line + row.line, ..row }));
    }

    /// Returns the number of rejected rows.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Returns the descriptions of the rejected rows. If there are very many, only the first are described.
    pub fn described(&self) -> &[Rejection] {
        &self.described
    }

    pub(super) fn described_mut(&mut self) -> &mut [Rejection] {
        &mut self.described
    }
}

pub(super) fn excerpt(value: &[u8]) -> String {
    let text = String::from_utf8_lossy(&value[..value.len().min(4 * (EXCERPT_CHARS + 1))]);
    match text.char_indices().nth(EXCERPT_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into_owned(),
    }
}

/// A batch under construction, column by column.
pub(super) struct BatchBuilder<'a> {
    target: &'a Target,
    lines: Vec<u32>,
    rejected: Rejections,
    good: Vec<bool>,
    columns: Vec<ArrayRef>,
}

impl<'a> BatchBuilder<'a> {
    /// Starts a batch. `rejected` holds the rows that could not even be split into cells, and `lines` the lines of the
    /// others.
    pub(super) fn new(target: &'a Target, lines: Vec<u32>, rejected: Rejections) -> Self {
        Self { target, good: vec![true; lines.len()], lines, rejected, columns: Vec::new() }
    }

    /// Adds the next declared column, read from its `cells`.
    pub(super) fn read_column(&mut self, cells: &[Option<&[u8]>], marks: Marks) -> Result<()> {
        let data_type = self.target.schema.field(self.columns.len()).data_type();
        let (array, faults) = column::read(data_type, cells, &self.target.times, marks)?;
        for fault in &faults {
            self.reject_for(fault, cells[fault.row].unwrap_or_default());
        }
        self.add_column(array);
        Ok(())
    }

    /// Rejects the row of a fault in `cell`, which belongs to the next declared column.
    pub(super) fn reject_for(&mut self, fault: &Fault, cell: &[u8]) {
        match fault.part.as_deref().filter(|part| !part.path.is_empty()) {
            Some(Part { path, value }) => {
                let column = self.target.schema.field(self.columns.len()).name();
                let reason = format!("{column}{path} is {value:?}: {}", fault.reason);
                self.reject(fault.row, cell, &reason);
            }
            None => self.reject(fault.row, cell, fault.reason),
        }
    }

    /// Adds the next declared column, which has its type already.
    pub(super) fn add_column(&mut self, array: ArrayRef) {
        if !self.target.schema.field(self.columns.len()).is_nullable() && array.null_count() > 0 {
            for row in (0..array.len()).filter(|&row| array.is_null(row)) {
                self.reject(row, b"", "a value is needed, as the column is the event time or NOT NULL");
            }
        }
        self.columns.push(array);
    }

    /// Rejects `row` for a fault in the next declared column, unless it has been rejected already.
    pub(super) fn reject(&mut self, row: usize, value: &[u8], reason: &str) {
        if std::mem::take(&mut self.good[row]) {
            self.rejected.add(self.lines[row], self.target.schema.field(self.columns.len()).name(), value, reason);
        }
    }

    pub(super) fn finish(mut self, line_count: u32) -> Result<Decoded> {
        if self.good.contains(&false) {
            self.lines = self.lines.iter().zip(&self.good).filter_map(|(&line, &good)| good.then_some(line)).collect();
            let good = FilterBuilder::new(&BooleanArray::from(self.good)).optimize().build();
            self.columns = self.columns.iter().map(|column| good.filter(column)).collect::<Result<_, _>>()?;
        }
        let batch = RecordBatch::try_new(Arc::clone(&self.target.schema), self.columns)?;
        Ok(Decoded {
            batch,
            lines: self.lines,
            line_count,
            rejected: self.rejected,
            warnings: Vec::new(),
            text: Bytes::new(),
        })
    }
}
