//! A few bytes that claim to be very many, and bytes that are wrong.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, DictionaryArray, Int8Array, Int32Array, NullArray, RecordBatch, RunArray, StringArray},
    datatypes::{DataType::Utf8, Int32Type},
    ipc::{
        CompressionType,
        writer::{IpcWriteOptions, StreamWriter},
    },
};
use weir_formats::{Decoded, Format, Result, Source, ipc};

use crate::{read, target};

fn decode(format: Format, data: impl Into<bytes::Bytes>) -> Result<Decoded> {
    Source::new(Arc::new(target(&[("v", Utf8)]))).piece(format, data.into())?.decode()
}

fn batch(column: ArrayRef) -> RecordBatch {
    RecordBatch::try_from_iter([("v", column)]).unwrap()
}

#[track_caller]
fn assert_refused(outcome: Result<Decoded>, part: &str) {
    let message = outcome.unwrap_err().to_string();
    assert!(message.contains(part), "{message}");
}

#[test]
fn a_batch_may_not_grow_past_the_limit() {
    let megabyte = zstd::encode_all(format!("v,other\na,{}\n", "x".repeat(1 << 20)).as_bytes(), 1).unwrap();
    assert_eq!(decode(Format::Csv, megabyte.repeat(3)).unwrap().batch.num_rows(), 3);
    assert_refused(decode(Format::Csv, megabyte.repeat(100_000)), "larger than 256 MiB");

    assert_refused(
        decode(Format::Arrow, ipc::encode(&batch(Arc::new(NullArray::new(1 << 25)))).unwrap()),
        "rows at most",
    );
    let shared =
        DictionaryArray::new(Int8Array::from(vec![0; 10_000]), Arc::new(StringArray::from(vec!["x".repeat(100_000)])));
    assert_refused(decode(Format::Arrow, ipc::encode(&batch(Arc::new(shared))).unwrap()), "larger than 256 MiB");
    let ends = Int32Array::from(vec![10_000]);
    let values = StringArray::from(vec!["x".repeat(100_000)]);
    let run = RunArray::<Int32Type>::try_new(&ends, &values).unwrap();
    assert_refused(decode(Format::Arrow, ipc::encode(&batch(Arc::new(run))).unwrap()), "larger than 256 MiB");
}

#[test]
fn a_compressed_arrow_buffer_is_not_believed() {
    let rows = batch(Arc::new(StringArray::from(vec!["x".repeat(77_777)])));
    let options = IpcWriteOptions::default().try_with_compression(Some(CompressionType::ZSTD)).unwrap();
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), rows.schema_ref(), options).unwrap();
    writer.write(&rows).unwrap();
    let mut bytes = writer.into_inner().unwrap();
    assert_eq!(decode(Format::Arrow, bytes.clone()).unwrap().batch.num_rows(), 1);
    let length = bytes.windows(8).rposition(|found| found == 77_777_u64.to_le_bytes()).unwrap();
    bytes[length + 5] = 1;
    assert_refused(decode(Format::Arrow, zstd::encode_all(&bytes[..], 1).unwrap()), "larger than 256 MiB");
    assert_refused(decode(Format::Arrow, bytes), "larger than 256 MiB");
}

#[test]
fn malformed_arrow_is_an_error() {
    let good = ipc::encode(&batch(Arc::new(StringArray::from(vec![Some("a"), None, Some("bc")])))).unwrap().to_vec();
    let changed = |(place, value): (usize, u8)| [&good[..place], &[value], &good[place + 1..]].concat();
    let changes = (0..good.len()).flat_map(|place| [0, 1, 0x7f, 0xff].map(|value| (place, value)));
    assert!(changes.map(changed).filter(|bytes| decode(Format::Arrow, bytes.clone()).is_err()).count() > 100);
    assert_refused(decode(Format::Arrow, good[..good.len() - 12].to_vec()), "cut short");
}

#[test]
fn json_of_any_depth_costs_no_stack() {
    let deep = format!("{}{}", "[".repeat(200_000), "]".repeat(200_000));
    let outcome = read(target(&[("v", Utf8)]), format!("[{{\"other\": {deep}, \"v\": {deep}}}, {deep}]")).unwrap();
    assert_eq!((outcome.rows, outcome.rejected.len()), (vec![format!("1: {deep}")], 1));
}

#[test]
fn missing_cells_count_towards_the_size_of_a_batch() {
    let names: Vec<String> = (0..1000).map(|number| format!("c{number}")).collect();
    let wide = Arc::new(target(&names.iter().map(|name| (name.as_str(), Utf8)).collect::<Vec<_>>()));
    let nulls = ipc::encode(&batch(Arc::new(NullArray::new(100_000)))).unwrap();
    for (format, data) in [(Format::Json, "{}\n".repeat(100_000).into()), (Format::Arrow, nulls)] {
        assert_refused(Source::new(Arc::clone(&wide)).piece(format, data).unwrap().decode(), "cells at most");
    }
}

#[test]
fn a_hostile_line_costs_one_row() {
    let commas = decode(Format::Csv, format!("v\n{}x\nb\n", ",".repeat(200_000))).unwrap();
    assert_eq!(commas.rejected.described()[0].reason, "the row has more than 100,000 cells");
    let quotes = decode(Format::Csv, format!("v\n{}b\n", "\"\"a\n".repeat(250_000))).unwrap();
    assert_eq!((commas.batch.num_rows(), quotes.batch.num_rows(), quotes.rejected.count()), (1, 1, 250_000));
}

#[test]
fn parquet_text_that_rows_share_is_not_copied_past_the_limit() {
    let shared =
        DictionaryArray::new(Int8Array::from(vec![0; 3000]), Arc::new(StringArray::from(vec!["x".repeat(100_000)])));
    let rows = batch(Arc::new(shared));
    let options = parquet::arrow::arrow_writer::ArrowWriterOptions::new().with_skip_arrow_metadata(true);
    let mut writer = parquet::arrow::ArrowWriter::try_new_with_options(Vec::new(), rows.schema(), options).unwrap();
    writer.write(&rows).unwrap();
    assert_refused(decode(Format::Arrow, writer.into_inner().unwrap()), "larger than 256 MiB");
}
