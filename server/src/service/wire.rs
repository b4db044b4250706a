//! Rows and schemas as the API carries them.

use arrow::{array::RecordBatch, datatypes::Schema};
use bytes::Bytes;
use weir_engine::{END_OF_TIME, NO_WATERMARK, Time, batch_bytes, type_name};
use weir_formats::{Style, Writer, ipc};
use weir_proto::v1::{Column, Format};

use crate::error::{Error, Result};

pub(crate) fn input_format(format: i32) -> Result<weir_formats::Format> {
    match Format::try_from(format) {
        Ok(Format::Unspecified | Format::ArrowIpc) => Ok(weir_formats::Format::Arrow),
        Ok(Format::Csv) => Ok(weir_formats::Format::Csv),
        Ok(Format::Json) => Ok(weir_formats::Format::Json),
        Err(_) => Err(Error::BadRequest(format!("there is no format {format}"))),
    }
}

/// The format of rows in a response.
#[derive(Clone, Copy)]
pub(crate) enum Encoding {
    Arrow,
    Json,
}

impl Encoding {
    pub(crate) fn of(format: i32) -> Result<Self> {
        match input_format(format)? {
            weir_formats::Format::Arrow => Ok(Self::Arrow),
            weir_formats::Format::Json => Ok(Self::Json),
            weir_formats::Format::Csv => Err(Error::BadRequest("results come as Arrow IPC or JSON, not as CSV".into())),
        }
    }

    pub(crate) fn encode(self, rows: &RecordBatch) -> Result<Bytes> {
        let Self::Json = self else { return Ok(ipc::encode(rows)?) };
        let mut text = Vec::new();
        Writer::new(Style::Json, rows.schema())?.write(rows, &mut text)?;
        Ok(text.into())
    }

    /// Encodes `rows` in parts of at most `max_bytes`, unless a single row is larger. Each comes with its count of rows.
    pub(crate) fn encode_in_parts(self, rows: &RecordBatch, max_bytes: usize) -> Result<Vec<(usize, Bytes)>> {
        let count = rows.num_rows();
        // Rows that are plainly too large are not encoded just to find that out.
        if count <= 1 || batch_bytes(rows) / 4 <= max_bytes {
            let data = self.encode(rows)?;
            if count <= 1 || data.len() <= max_bytes {
                return Ok(vec![(count, data)]);
            }
        }
        let halves = [rows.slice(0, count / 2), rows.slice(count / 2, count - count / 2)];
        Ok(halves.iter().map(|half| self.encode_in_parts(half, max_bytes)).collect::<Result<Vec<_>>>()?.concat())
    }
}

pub(crate) fn columns(schema: &Schema) -> Vec<Column> {
    let fields = schema.fields().iter();
    fields
        .map(|field| Column {
            name: field.name().clone(),
            r#type: type_name(field.data_type()),
            nullable: field.is_nullable(),
        })
        .collect()
}

/// Returns `watermark` if it is a real time.
pub(crate) fn time(watermark: Time) -> Option<Time> {
    (watermark != NO_WATERMARK && watermark != END_OF_TIME).then_some(watermark)
}
