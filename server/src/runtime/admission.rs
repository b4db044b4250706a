//! Admits decoded input to a stream. This joins the engine's definition of the stream to the decoders.

use std::sync::Arc;

use arrow::array::RecordBatch;
use bytes::Bytes;
use weir_formats::{DateOrder, Decoded, Piece, Rejection, Target, TimeOptions};

use crate::{
    base::now,
    error::{Error, Result},
};

pub(crate) fn target(stream: &weir_engine::Stream) -> Arc<Target> {
    let options = stream.options();
    let date_order =
        options.day_first.map(|day_first| if day_first { DateOrder::DayFirst } else { DateOrder::MonthFirst });
    let times =
        TimeOptions { epoch_unit: options.epoch_unit, date_order, timestamp_format: options.timestamp_format.clone() };
    Arc::new(Target {
        schema: Arc::clone(stream.input()),
        times,
        encoding: options.encoding,
        decimal_mark: options.decimal_mark,
    })
}

/// Computes the columns of decoded rows and checks their times.
pub(crate) fn admit(stream: &weir_engine::Stream, mut decoded: Decoded) -> Result<Decoded> {
    decoded.batch = stream.admit(&decoded.batch, now(), &mut |row| {
        decoded.rejected.add(decoded.lines[row.row], &row.column, row.value.as_bytes(), row.reason);
    })?;
    Ok(decoded.settled())
}

/// Describes why `row` was rejected, for input that is accepted whole or not at all.
pub(crate) fn describe(row: &Rejection) -> String {
    let column = if row.column.is_empty() { "" } else { ", column " };
    format!("{}{column}{}, value {:?}: {}", row.line + 1, row.column, row.value, row.reason)
}

/// Decodes a static table. A bad row or a doubt about the columns is an error, since every result could depend on it.
pub(crate) fn table(stream: &weir_engine::Stream, file: Bytes) -> Result<RecordBatch> {
    let decoded = admit(stream, Piece::file(&target(stream), file).decode()?)?;
    if let Some(row) = decoded.rejected.described().first() {
        return Err(Error::BadRequest(format!("line {}", describe(row))));
    } else if let Some(warning) = decoded.warnings.iter().find(|warning| warning.is_about_columns) {
        return Err(Error::BadRequest(format!("its header must name every column; {}", warning.text)));
    }
    Ok(decoded.batch)
}
