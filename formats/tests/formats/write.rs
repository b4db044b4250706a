use std::sync::Arc;

use arrow::{
    array::{ArrayRef, Int64Array, ListArray, RecordBatch, StringArray, TimestampMicrosecondArray},
    datatypes::Int32Type,
};
use weir_formats::{Style, Writer, ipc};

fn batch() -> RecordBatch {
    let columns: [(&str, ArrayRef); 4] = [
        ("at", Arc::new(TimestampMicrosecondArray::from(vec![Some(0), None]))),
        ("city", Arc::new(StringArray::from(vec!["東京", "a,\"b\"\x1b"]))),
        ("n", Arc::new(Int64Array::from(vec![5, 1000]))),
        ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None]), None]))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

fn written(style: Style, batches: &[RecordBatch]) -> Vec<u8> {
    let mut writer = Writer::new(style, batch().schema()).unwrap();
    let mut out = Vec::new();
    for batch in batches {
        writer.write(batch, &mut out).unwrap();
    }
    writer.finish(&mut out).unwrap();
    out
}

fn text(style: Style, batches: &[RecordBatch]) -> String {
    String::from_utf8(written(style, batches)).unwrap()
}

#[test]
fn a_table_is_aligned_and_escapes_control_characters() {
    let expected = r#"at                   city            n  list
───────────────────  ───────────  ────  ────────
1970-01-01 00:00:00  東京            5  [1,null]
NULL                 a,"b"\u{1b}  1000  NULL
1970-01-01 00:00:00  東京            5  [1,null]
"#;
    assert_eq!(text(Style::Table, &[batch(), batch().slice(0, 1)]), expected);
}

#[test]
fn csv_has_one_header_even_without_rows() {
    let expected = "at,city,n,list\n1970-01-01 00:00:00,東京,5,\"[1,null]\"\n,\"a,\"\"b\"\"\x1b\",1000,\n";
    assert_eq!(text(Style::Csv, &[batch().slice(0, 1), batch().slice(1, 1)]), expected);
    assert_eq!(text(Style::Csv, &[]), "at,city,n,list\n");
}

#[test]
fn json_names_its_nulls() {
    assert_eq!(
        text(Style::Json, &[batch().slice(1, 1)]),
        "{\"at\":null,\"city\":\"a,\\\"b\\\"\\u001b\",\"n\":1000,\"list\":null}\n"
    );
}

#[test]
fn arrow_is_one_stream() {
    assert_eq!(
        ipc::decode(written(Style::Arrow, &[batch().slice(0, 1), batch().slice(1, 1)]).into()).unwrap(),
        batch()
    );
}
