//! Where results are written.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use arrow::{
    array::{ArrayRef, RecordBatch},
    datatypes::{Field, Schema, SchemaRef},
};
use weir_formats::{Style, Writer};

use super::{Failure, Result, report::above_bars};

/// The `--format` option.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    /// Aligned columns
    Table,
    /// With a header; lists and structs are JSON
    Csv,
    /// One object a line
    Json,
    /// An Arrow IPC stream
    Arrow,
}

impl Format {
    pub(super) fn extension(self) -> &'static str {
        match self {
            Self::Table => "txt",
            Self::Csv => "csv",
            Self::Json => "json",
            Self::Arrow => "arrow",
        }
    }

    /// The format that the name of a file suggests.
    pub(super) fn of_file(path: &Path) -> Self {
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("json" | "jsonl" | "ndjson") => Self::Json,
            Some("arrow" | "arrows") => Self::Arrow,
            _ => Self::Csv,
        }
    }

    pub(super) fn writer(self, schema: SchemaRef) -> Result<Writer> {
        let style = match self {
            Self::Table => Style::Table,
            Self::Csv => Style::Csv,
            Self::Json => Style::Json,
            Self::Arrow => Style::Arrow,
        };
        Ok(Writer::new(style, schema)?)
    }
}

/// Standard output or a file.
pub(super) enum Destination {
    Stdout,
    File(PathBuf, File),
}

impl Destination {
    pub(super) fn create(path: PathBuf) -> Result<Self> {
        let file = File::create(&path).map_err(|error| Failure::file(&path, error))?;
        Ok(Self::File(path, file))
    }

    /// Runs `write`, which may block for as long as the reader of a pipe likes.
    pub(super) fn write(&mut self, write: impl FnOnce(&mut dyn Write) -> weir_formats::Result<()>) -> Result {
        tokio::task::block_in_place(|| match self {
            Self::Stdout => Ok(above_bars(|| write(&mut io::stdout().lock()))?),
            Self::File(path, file) => write(file).map_err(|error| Failure::file(path, error)),
        })
    }
}

/// Writes one whole result to standard output.
pub(super) fn print(rows: &RecordBatch, format: Format) -> Result {
    let mut writer = format.writer(rows.schema())?;
    Destination::Stdout.write(|out| {
        writer.write(rows, out)?;
        writer.finish(out)
    })
}

/// `rows` after a first column that tells where they come from.
pub(super) fn labelled(name: &str, label: ArrayRef, rows: &RecordBatch) -> Result<RecordBatch> {
    let first = Arc::new(Field::new(name, label.data_type().clone(), false));
    let schema = Schema::new([first].into_iter().chain(rows.schema_ref().fields().iter().cloned()).collect::<Vec<_>>());
    let columns = [label].into_iter().chain(rows.columns().iter().cloned()).collect();
    Ok(RecordBatch::try_new(Arc::new(schema), columns).map_err(weir_formats::Error::from)?)
}
