//! Rows and schemas as the API carries them.

use arrow::{array::RecordBatch, datatypes::Schema};
use bytes::Bytes;
use weir_engine::{END_OF_TIME, NO_WATERMARK, Time, type_name};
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
