//! Tests of reading and writing, through the crate's API.
#![allow(clippy::unwrap_used)]

mod banners;
mod columnar;
mod csv;
mod files;
mod infer;
mod json;
mod limits;
mod messages;
mod parquet_files;
mod separators;
mod values;
mod write;

use std::{io::Read, sync::Arc};

use arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use weir_formats::{Chunk, Decoded, Input, Listener, Result, Source, Target, cells, read_input};

const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

/// Builds a target. A column whose name ends in `!` is NOT NULL.
fn target(columns: &[(&str, DataType)]) -> Target {
    let field = |(name, data_type): &(&str, DataType)| {
        Field::new(name.trim_end_matches('!'), data_type.clone(), !name.ends_with('!'))
    };
    Target::new(Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>())))
}

/// Rows as `line: a|b`, and rejections as `line: column value: reason`, with lines counted from 1.
#[derive(Debug, Default, PartialEq)]
struct Outcome {
    rows: Vec<String>,
    rejected: Vec<String>,
    warnings: Vec<String>,
    lines: u32,
}

impl Outcome {
    fn add(&mut self, decoded: Decoded) {
        for (row, line) in cells(&decoded.batch).unwrap().into_iter().zip(decoded.lines) {
            let row: Vec<String> = row.into_iter().map(|cell| cell.unwrap_or("NULL".into())).collect();
            self.rows.push(format!("{}: {}", self.lines + line + 1, row.join("|")));
        }
        for row in decoded.rejected.described() {
            self.rejected.push(format!("{}: {} {}: {}", self.lines + row.line + 1, row.column, row.value, row.reason));
        }
        self.warnings.extend(decoded.warnings.into_iter().map(|warning| warning.text));
        self.lines += decoded.line_count;
    }
}

struct Reader(Arc<Target>, Source, Outcome);

impl Listener for Reader {
    fn chunk(&mut self, chunk: Chunk) -> Result<()> {
        if chunk.is_first {
            self.1 = Source::new(Arc::clone(&self.0));
        }
        self.2.add(self.1.piece(chunk.format, chunk.data)?.decode()?.settled());
        Ok(())
    }
}

fn read_any(target: Target, input: Input) -> Result<Outcome> {
    let target = Arc::new(target);
    let mut reader = Reader(Arc::clone(&target), Source::new(target), Outcome::default());
    read_input(input, &mut reader).map(|()| reader.2)
}

fn read_from(target: Target, mut pipe: impl Read) -> Result<Outcome> {
    read_any(target, Input::Pipe(&mut pipe))
}

fn read(target: Target, text: impl Into<Vec<u8>>) -> Result<Outcome> {
    read_any(target, Input::Memory(text.into().into()))
}
