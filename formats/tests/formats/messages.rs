//! One row in each message.

use std::sync::Arc;

use arrow::datatypes::{
    DataType::{self, Decimal128, Float64, Int64, Utf8},
    Field,
};
use weir_formats::{Avro, Codec, MessageDecoder, MessagePart, Messages, cells};

use crate::{TIMESTAMP, target};

/// Returns the good rows, and the lines of the rejected ones. The offsets are 10, 12, 14 and so on.
fn decode(columns: &[(&str, DataType)], codec: Codec, values: &[&[u8]]) -> (Vec<String>, Vec<u32>) {
    let mut messages = Messages::new(0);
    for (offset, value) in (10..).step_by(2).zip(values) {
        messages.push(offset, None, None, Some(value));
    }
    let decoder = MessageDecoder::new(Arc::new(target(columns)), vec![MessagePart::Value; columns.len()], codec);
    let decoded = decoder.decode(&messages).unwrap().settled();
    let line = |row: Vec<Option<String>>| {
        row.into_iter().map(|cell| cell.unwrap_or("NULL".into())).collect::<Vec<_>>().join("|")
    };
    (
        cells(&decoded.batch).unwrap().into_iter().map(line).collect(),
        decoded.rejected.described().iter().map(|row| row.line).collect(),
    )
}

#[test]
fn a_quote_that_never_closes_stays_within_its_message() {
    let values: [&[u8]; 6] = [b"1,\"open", b"2,close\"", b"3,\"a\nb\"\r\n", b"4,x\n5,y", b"6", b"7,"];
    let (rows, rejected) = decode(&[("n", Int64), ("t", Utf8)], Codec::Csv, &values);
    assert_eq!((rows, rejected), (["2|close\"", "3|a\nb", "7|NULL"].map(String::from).into(), vec![0, 6, 8]));
}

#[test]
fn avro_is_read_by_name_and_must_fit_its_schema_exactly() {
    let schema = r#"{"type": "record", "name": "r", "fields": [
        {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}},
        {"name": "ratio", "type": "float"},
        {"name": "note", "type": ["null", "string"]}]}"#;
    let columns = [("note", Utf8), ("price", Decimal128(5, 2)), ("ratio", Float64)];
    let good = [&[4, 0xfb, 0x2e][..], &1.5_f32.to_le_bytes(), &[2, 4, b'h', b'i']].concat();
    let framed = [&[0, 0, 0, 0, 9], &good[..]].concat();
    let huge = [0xfe, 0xff, 0xff, 0xff, 0x7f];
    let values = [&good[..], &good[..good.len() - 1], &good[..7], &framed, &huge, &[]];
    let read = |has_header| decode(&columns, Codec::Avro(Avro::new(schema, has_header).unwrap().into()), &values);
    assert_eq!(read(false), (vec!["hi|-12.34|1.5".into()], vec![2, 4, 6, 8, 10]));
    assert_eq!(read(true), (vec!["hi|-12.34|1.5".into()], vec![0, 2, 4, 8, 10]));
}

const PAIR: &str =
    r#"{"type": "record", "name": "r", "fields": [{"name": "a", "type": "long"}, {"name": "b", "type": "long"}]}"#;

/// Returns messages of `PAIR` from a registry. The first, with the id 5, is cut short.
fn pairs() -> Messages {
    let values: [&[u8]; 4] =
        [&[0, 0, 0, 0, 5, 2], &[0, 0, 0, 0, 7, 2, 4], &[0, 0, 0, 1, 0, 4, 2], &[0, 0, 0, 0, 7, 6, 8]];
    let mut messages = Messages::new(0);
    for (offset, value) in (0..).zip(values) {
        messages.push(offset, None, None, Some(value));
    }
    messages
}

fn pair_decoder(ids: Vec<u32>) -> MessageDecoder {
    let codec = Codec::Avro(Avro::new(PAIR, true).unwrap().with_ids(ids).into());
    MessageDecoder::new(Arc::new(target(&[("a", Int64), ("b", Int64)])), vec![MessagePart::Value; 2], codec)
}

#[test]
fn a_second_schema_id_is_rejected_unless_it_is_listed() {
    let decoded = pair_decoder(Vec::new()).decode(&pairs()).unwrap();
    assert_eq!(decoded.lines, [1, 3]);
    let reason = &decoded.rejected.described()[1].reason;
    assert!(
        reason.starts_with("its schema id is 256,") && reason.ends_with("(avro_schema_ids = '7, 256')"),
        "{reason}"
    );

    assert_eq!(pair_decoder(vec![7, 256]).decode(&pairs()).unwrap().lines, [1, 2, 3]);
    let decoded = pair_decoder(vec![256]).decode(&pairs()).unwrap();
    assert_eq!(decoded.lines, [2]);
    assert!(
        decoded.rejected.described()[1].reason.starts_with("its schema id is 7, and avro_schema_ids has only 256;")
    );
}

#[test]
fn a_pinned_schema_id_goes_before_the_first_that_is_seen() {
    assert_eq!(pair_decoder(vec![7]).find_schema_id(&pairs()), None);
    let decoder = pair_decoder(Vec::new());
    assert_eq!(decoder.find_schema_id(&pairs()), Some(7));
    decoder.pin_schema_id(256);
    assert_eq!(decoder.decode(&pairs()).unwrap().lines, [2]);
}

#[test]
fn an_undeclared_avro_field_never_rejects_a_row() {
    let schema = r#"{"type": "record", "name": "r", "fields": [
        {"name": "uuid", "type": {"type": "string", "logicalType": "uuid"}},
        {"name": "N", "type": "string"},
        {"name": "tags", "type": {"type": "map", "values": {"type": "array", "items": "int"}}},
        {"name": "inner", "type": ["null", {"type": "record", "name": "i", "fields": [
            {"name": "never", "type": {"type": "long", "logicalType": "timestamp-millis"}},
            {"name": "digits", "type": "bytes"}]}]},
        {"name": "n", "type": "long"}]}"#;
    let greatest_long: &[u8] = &[0xfe, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1];
    // The array in the map has a block with a negative count, and so with its size.
    let tags: &[u8] = &[2, 2, b'k', 3, 4, 2, 4, 0, 0];
    let parts: [&[u8]; 7] = [&[2, b'x'], &[2, 0xff], tags, &[2], greatest_long, &[4, b'1', b'2'], &[6]];
    let message = parts.concat();
    let read = |columns: &[(&str, DataType)]| {
        decode(columns, Codec::Avro(Avro::new(schema, false).unwrap().into()), &[&message[..]])
    };
    let inner = |name: &str, data_type: DataType| DataType::Struct(vec![Field::new(name, data_type, true)].into());
    assert_eq!(read(&[("n", Int64), ("inner", inner("digits", Int64))]).0, [r#"3|{"digits":12}"#]);
    assert_eq!(read(&[("tags", Utf8), ("inner", inner("digits", Utf8))]).0, [r#"{"k":[1,2]}|{"digits":"3132"}"#]);
    for declared in [("uuid", Utf8), ("N", Utf8), ("inner", inner("never", TIMESTAMP))] {
        assert_eq!(read(&[declared]).1, [0]);
    }
}
