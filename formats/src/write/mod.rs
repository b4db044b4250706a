//! Batches to text, Arrow IPC or Parquet.

mod csv;
mod table;
mod text;

use std::io::Write;

use arrow::{
    array::RecordBatch,
    datatypes::SchemaRef,
    error::ArrowError,
    ipc::writer::{FileWriter, StreamWriter},
    json::{WriterBuilder, writer::LineDelimited},
};
use parquet::{arrow::ArrowWriter, basic::Compression, file::properties::WriterProperties};
pub use table::printable;
pub use text::cells;
pub(crate) use text::{as_text, json_options};

use crate::Result;

/// A Parquet row group is buffered in memory until it has this many bytes.
const ROW_GROUP_BYTES: usize = 32 << 20;

/// How output is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// Aligned columns, for people.
    Table,
    /// CSV with a header. NULL is an empty cell; lists and structs are JSON. Text that a spreadsheet would run as a
    /// formula gets a `'` before it.
    Csv,
    /// CSV like [`Style::Csv`], but with all text as it is.
    ExactCsv,
    /// One JSON object a line.
    Json,
    /// One Arrow IPC stream.
    Arrow,
    /// An Arrow IPC file, which is whole only once it is finished.
    ArrowFile,
    /// A Parquet file, which is whole only once it is finished.
    Parquet,
}

/// Encodes each row on its own, without a line end: as JSON, or else as CSV with all text as it is.
pub fn messages(batch: &RecordBatch, style: Style) -> Result<Vec<Vec<u8>>> {
    if style != Style::Json {
        return csv::records(batch);
    }
    let mut text = Vec::new();
    Writer::new(style, batch.schema())?.write(batch, &mut text)?;
    Ok(text.split(|&byte| byte == b'\n').take(batch.num_rows()).map(Vec::from).collect())
}

/// Writes batches of one schema as they come. It encodes to memory first, so that a failure of the output is always
/// an [`Error::Io`](crate::Error::Io), and a batch is written in one call.
pub struct Writer {
    schema: SchemaRef,
    encoder: Encoder,
    begun: bool,
}

enum Encoder {
    Table(table::Table),
    Csv { escapes_formulas: bool },
    Json,
    Arrow(Box<StreamWriter<Vec<u8>>>),
    ArrowFile(Box<FileWriter<Vec<u8>>>),
    Parquet(Box<ArrowWriter<Vec<u8>>>),
}

impl Writer {
    /// Creates a writer that has written nothing yet.
    pub fn new(style: Style, schema: SchemaRef) -> Result<Self> {
        let encoder = match style {
            Style::Table => Encoder::Table(table::Table::default()),
            Style::Csv | Style::ExactCsv => Encoder::Csv { escapes_formulas: style == Style::Csv },
            Style::Json => Encoder::Json,
            Style::Arrow => Encoder::Arrow(Box::new(StreamWriter::try_new(Vec::new(), &schema)?)),
            Style::ArrowFile => Encoder::ArrowFile(Box::new(FileWriter::try_new(Vec::new(), &schema)?)),
            Style::Parquet => {
                let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
                Encoder::Parquet(
                    ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties))
                        .map_err(ArrowError::from)?
                        .into(),
                )
            }
        };
        Ok(Self { schema, encoder, begun: false })
    }

    /// Writes `batch`, after a header if it is the first.
    pub fn write(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<()> {
        let with_header = !std::mem::replace(&mut self.begun, true);
        let bytes = match &mut self.encoder {
            Encoder::Table(table) => table.render(batch, with_header)?.into_bytes(),
            Encoder::Csv { escapes_formulas } => csv::render(batch, with_header, *escapes_formulas)?.into_bytes(),
            Encoder::Json => {
                let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
                writer.write(batch)?;
                writer.into_inner()
            }
            Encoder::Arrow(writer) => {
                writer.write(batch)?;
                std::mem::take(writer.get_mut())
            }
            Encoder::ArrowFile(writer) => {
                writer.write(batch)?;
                std::mem::take(writer.get_mut())
            }
            Encoder::Parquet(writer) => {
                writer.write(batch).map_err(ArrowError::from)?;
                if writer.memory_size() > ROW_GROUP_BYTES {
                    writer.flush().map_err(ArrowError::from)?;
                }
                std::mem::take(writer.inner_mut())
            }
        };
        out.write_all(&bytes)?;
        Ok(out.flush()?)
    }

    /// Makes the writer continue an output that already has its header.
    pub fn skip_header(&mut self) {
        self.begun = true;
        if let Encoder::Arrow(writer) = &mut self.encoder {
            writer.get_mut().clear();
        }
    }

    /// Makes the next batch of a table or of CSV begin with the header again.
    pub fn repeat_header(&mut self) {
        self.begun = false;
    }

    /// Ends the output, which has its header even if no batch came.
    pub fn finish(mut self, out: &mut dyn Write) -> Result<()> {
        match self.encoder {
            Encoder::Arrow(writer) => out.write_all(&writer.into_inner()?)?,
            Encoder::ArrowFile(writer) => out.write_all(&writer.into_inner()?)?,
            Encoder::Parquet(writer) => out.write_all(&writer.into_inner().map_err(ArrowError::from)?)?,
            _ if !self.begun => self.write(&RecordBatch::new_empty(self.schema.clone()), out)?,
            _ => {}
        }
        Ok(out.flush()?)
    }
}
