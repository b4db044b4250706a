//! Where results are written.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use arrow::{
    array::{ArrayRef, RecordBatch},
    datatypes::{Field, Schema},
};
use weir_formats::{Style, Writer};

use crate::{Failure, Result, report::above_bars};

/// The `--format` option.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// Aligned columns
    Table,
    /// With a header; lists and structs are JSON
    Csv,
    /// One object a line
    Json,
    /// Arrow IPC: the file format in a .arrow or .feather file, and otherwise a stream
    Arrow,
    /// Compressed with Snappy
    Parquet,
}

/// The `--exact-text` option.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Text {
    /// In CSV, do not put a ' before text that a spreadsheet would run as a formula
    #[arg(long)]
    exact_text: bool,
}

impl Format {
    pub(crate) fn extension(self) -> &'static str {
        match self {
            Self::Table => "txt",
            Self::Csv => "csv",
            Self::Json => "json",
            Self::Arrow => "arrow",
            Self::Parquet => "parquet",
        }
    }

    /// The format that the name of a file suggests.
    pub(crate) fn of_file(path: &Path) -> Self {
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("json" | "jsonl" | "ndjson") => Self::Json,
            Some("arrow" | "arrows" | "feather") => Self::Arrow,
            Some("parquet") => Self::Parquet,
            _ => Self::Csv,
        }
    }

    /// Returns the style in which this format is written to `file`, or to standard output if `file` is `None`.
    pub(crate) fn style(self, text: Text, file: Option<&Path>) -> Style {
        match self {
            Self::Table => Style::Table,
            Self::Csv if text.exact_text => Style::ExactCsv,
            Self::Csv => Style::Csv,
            Self::Json => Style::Json,
            Self::Arrow if file.and_then(Path::extension).is_some_and(|end| end == "arrow" || end == "feather") => {
                Style::ArrowFile
            }
            Self::Arrow => Style::Arrow,
            Self::Parquet => Style::Parquet,
        }
    }

    /// Whether an output has one schema, and cannot be read as lines.
    pub(crate) fn is_binary(self) -> bool {
        matches!(self, Self::Arrow | Self::Parquet)
    }
}

/// Standard output or a file.
pub(crate) enum Destination {
    Stdout,
    File(PathBuf, File),
}

impl Destination {
    pub(crate) fn create(path: PathBuf) -> Result<Self> {
        let file = File::create(&path).map_err(|error| Failure::file(&path, error))?;
        Ok(Self::File(path, file))
    }

    /// Runs `write`, which may block for as long as the reader of a pipe likes.
    pub(crate) fn write(&mut self, write: impl FnOnce(&mut dyn Write) -> weir_formats::Result<()>) -> Result {
        tokio::task::block_in_place(|| match self {
            Self::Stdout => Ok(above_bars(|| write(&mut io::stdout().lock()))?),
            Self::File(path, file) => write(file).map_err(|error| Failure::file(path, error)),
        })
    }
}

/// Writes one whole result to standard output.
pub(crate) fn print(rows: &RecordBatch, style: Style) -> Result {
    let mut writer = Writer::new(style, rows.schema())?;
    Destination::Stdout.write(|out| {
        writer.write(rows, out)?;
        writer.finish(out)
    })
}

/// Returns `rows` with `label` as an extra first column.
pub(crate) fn labelled(name: &str, label: ArrayRef, rows: &RecordBatch) -> Result<RecordBatch> {
    let first = Arc::new(Field::new(name, label.data_type().clone(), false));
    let schema = Schema::new([first].into_iter().chain(rows.schema_ref().fields().iter().cloned()).collect::<Vec<_>>());
    let columns = [label].into_iter().chain(rows.columns().iter().cloned()).collect();
    Ok(RecordBatch::try_new(Arc::new(schema), columns).map_err(weir_formats::Error::from)?)
}

/// Makes the name of `path` durable, by a sync of its folder. This is possible, and necessary, only on Unix.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    match std::path::absolute(path)?.parent() {
        Some(folder) if cfg!(unix) => File::open(folder)?.sync_all(),
        _ => Ok(()),
    }
}
