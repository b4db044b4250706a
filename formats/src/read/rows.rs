//! Putting columns together into a batch, without the rows that have a fault.

use std::{fmt, sync::Arc};

use arrow::{
    array::{Array, ArrayRef, BooleanArray, RecordBatch},
    compute::FilterBuilder,
};

use super::{
    Target,
    column::{self, Fault},
};
use crate::Result;

/// How many rejected rows of a piece are described; all are counted.
const DESCRIBED: usize = 100;
const EXCERPT_CHARS: usize = 120;

/// What a piece held.
#[derive(Debug)]
pub struct Decoded {
    /// The good rows.
    pub batch: RecordBatch,
    /// The line on which each good row begins, counted from 0 within the piece.
    pub lines: Vec<u32>,
    /// The number of lines in the piece; for Arrow, of rows.
    pub line_count: u32,
    /// The other rows.
    pub rejected: Rejections,
    /// What is odd about the source.
    pub warning: Option<String>,
}

/// A row that could not be read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rejection {
    /// The line on which it begins, counted from 0 within the piece.
    pub line: u32,
    /// The column at fault; empty if it is the row as a whole.
    pub column: String,
    /// The value or the row, cut short if it is long.
    pub value: String,
    /// Why, and the way out.
    pub reason: String,
}

/// A count of rejected rows, with the first of them described.
#[derive(Debug, Default)]
pub struct Rejections {
    count: u64,
    first: Vec<Rejection>,
}

impl Rejections {
    /// Counts the row on `line`. Rows may come in any order.
    pub fn add(&mut self, line: u32, column: &str, value: &[u8], reason: impl fmt::Display) {
        self.count += 1;
        let place = self.first.partition_point(|earlier| earlier.line <= line);
        if place < DESCRIBED {
            let (column, value, reason) = (column.into(), excerpt(value), reason.to_string());
            self.first.insert(place, Rejection { line, column, value, reason });
            self.first.truncate(DESCRIBED);
        }
    }

    /// The number of rejected rows.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The first 100, in the order of their lines.
    pub fn first(&self) -> &[Rejection] {
        &self.first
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
pub(super) struct Rows<'a> {
    target: &'a Target,
    lines: Vec<u32>,
    rejected: Rejections,
    good: Vec<bool>,
    columns: Vec<ArrayRef>,
}

impl<'a> Rows<'a> {
    /// `rejected` holds the rows that could not even be split into cells, and `lines` the lines of the others.
    pub(super) fn new(target: &'a Target, lines: Vec<u32>, rejected: Rejections) -> Self {
        Self { target, good: vec![true; lines.len()], lines, rejected, columns: Vec::new() }
    }

    /// Adds the next declared column, read from its `cells`.
    pub(super) fn read_column(&mut self, cells: &[Option<&[u8]>]) -> Result<()> {
        let data_type = self.target.schema.field(self.columns.len()).data_type();
        let (array, faults) = column::read(data_type, cells, &self.target.times)?;
        for Fault { row, reason } in faults {
            self.reject(row, cells[row].unwrap_or_default(), reason);
        }
        self.add_column(array);
        Ok(())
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

    fn reject(&mut self, row: usize, value: &[u8], reason: &str) {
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
        Ok(Decoded { batch, lines: self.lines, line_count, rejected: self.rejected, warning: None })
    }
}
