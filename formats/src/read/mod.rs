//! Decoding. Each format only finds the cells of the declared columns; `column` turns cells into arrays, so a value
//! means the same in all of them.

mod avro;
mod column;
mod columnar;
pub(crate) mod csv;
mod encoding;
mod infer;
mod invalid_values;
mod json;
mod messages;
mod missing_fields;
mod names;
mod nested;
mod number;
mod objects;
mod rows;
mod separators;
mod source;
mod time;

use arrow::{array::RecordBatch, datatypes::SchemaRef};
pub use avro::Avro;
pub(crate) use encoding::{BOM, utf16, without_bom};
use encoding_rs::Encoding;
pub use infer::{Inferred, infer};
pub use messages::{Codec, MessageDecoder, MessagePart, Messages};
use names::Likeness;
pub(crate) use nested::{PARQUET_INTERVAL, UUID};
pub use rows::{Decoded, Rejection, Rejections, Warning};
pub use source::{Piece, Source};
pub use time::{DateOrder, TimeOptions};

use crate::{Error, Result};

/// The most cells in one batch. A missing cell takes no bytes of input, but as much memory as any other.
const MAX_CELLS: usize = 1 << 26;

/// How input is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// CSV, with a header or by position.
    Csv,
    /// One JSON object a line.
    Json,
    /// A whole Arrow IPC stream.
    Arrow,
}

/// The schema and the options with which input is read.
#[derive(Debug)]
pub struct Target {
    /// The declared columns. A row without a value for one that is not nullable is rejected.
    pub schema: SchemaRef,
    /// How to read ambiguous times.
    pub times: TimeOptions,
    /// The encoding of text that has no byte order mark.
    pub encoding: Option<&'static Encoding>,
    /// The decimal mark of the numbers in CSV: a comma or a point.
    pub decimal_mark: Option<u8>,
}

impl Target {
    /// Creates a target without options.
    pub fn new(schema: SchemaRef) -> Self {
        Self { schema, times: TimeOptions::default(), encoding: None, decimal_mark: None }
    }

    /// Takes the declared columns from `batch`, by name and in their declared types.
    pub fn conform(&self, batch: &RecordBatch) -> Result<Decoded> {
        columnar::conform(self, batch)
    }

    fn check_cells(&self, rows: usize) -> Result<()> {
        if rows.saturating_mul(self.schema.fields().len()) > MAX_CELLS {
            return Err(Error::TooLarge(format!(
                "a batch has {MAX_CELLS} cells at most, in the stream's columns; send smaller ones"
            )));
        }
        Ok(())
    }

    /// Returns the position of each declared column among `names`, and a warning if some are missing.
    fn locate(&self, names: &[String]) -> Result<(Vec<Option<usize>>, Option<Warning>)> {
        let mut places = Vec::new();
        let mut missing = Vec::new();
        let filled = names::assign(names.iter().map(String::as_str), self.schema.fields(), Likeness::Similar);
        for (index, field) in self.schema.fields().iter().enumerate() {
            let mut matches = (0..names.len()).filter(|&place| filled[place] == Some(index));
            let place = matches.next();
            if matches.next().is_some() {
                return Err(Error::RepeatedColumn(field.name().clone()));
            } else if place.is_none() && !field.is_nullable() {
                let found = rows::excerpt(names.join(", ").as_bytes());
                return Err(Error::MissingColumn { column: field.name().clone(), found });
            } else if place.is_none() {
                missing.push(field.name().as_str());
            }
            places.push(place);
        }
        let warning = format!("missing from the input, and so NULL: {}", missing.join(", "));
        Ok((places, (!missing.is_empty()).then(|| Warning::about_columns(warning))))
    }
}
