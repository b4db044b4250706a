//! The types that a sample suggests.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, BinaryArray, RecordBatch},
    datatypes::DataType::{self, Boolean, Float64, Int64, Utf8},
};
use weir_formats::{Format, infer, ipc};

/// Returns the inferred type of a CSV column with these space-separated cells.
fn type_of(cells: &str) -> DataType {
    let rows: String = cells.split(' ').map(|cell| format!("x,{cell}\n")).collect();
    infer(Format::Csv, format!("other,value\n{rows}").into()).unwrap().columns[1].data_type().clone()
}

#[test]
fn a_long_integer_never_becomes_a_double() {
    for cells in
        ["12345678901234567890 NA", "-12345678901234567890 1", "10000000000000000000 2", "9007199254740993 1.5"]
    {
        assert_eq!(type_of(cells), Utf8, "{cells}");
    }
    assert_eq!(type_of("9007199254740993 NA"), Int64);
    assert_eq!(type_of("100000000000000000000 1.5"), Float64);
}

#[test]
fn no_digit_and_no_sign_is_lost() {
    assert_eq!(type_of("12345678901234567.89 1.5"), DataType::Decimal128(38, 2));
    assert_eq!(type_of("0.30000000000000004 1.000000000000000000e+00"), Float64);
    assert_eq!(type_of("+4712345678 22334455"), Utf8);
    assert_eq!(infer(Format::Csv, "n,phone\n1,+34 612 345 678\n".into()).unwrap().columns[1].data_type(), &Utf8);
    assert_eq!(type_of("+5 -3"), Int64);
}

#[test]
fn a_date_of_birth_is_not_the_event_time() {
    let event_time = |text: &'static str| infer(Format::Csv, text.into()).unwrap().event_time;
    assert_eq!(event_time("born,seen\n1990-01-01,2024-01-01\n1950-01-01,2024-01-02\n"), Some(("seen".into(), 0)));
    assert_eq!(event_time("until,n\n9999-12-31,1\n"), None);
    assert_eq!(event_time("since,n\n2024-01-01,1\n0001-01-01,2\n"), None);
}

#[test]
fn a_code_that_is_also_a_truth_value_stays_text() {
    for cells in ["NO NA", "NO ON", "F F", "N"] {
        assert_eq!(type_of(cells), Utf8, "{cells}");
    }
    for cells in ["yes NO NA", "FALSE", "t f"] {
        assert_eq!(type_of(cells), Boolean, "{cells}");
    }
}

#[test]
fn what_cannot_be_declared_is_explained() {
    let doubts = |format: Format, text: &'static str| infer(format, text.into()).unwrap().doubts.concat();
    assert!(doubts(Format::Json, "[1, 2]\n{\"a\": \n").starts_with("none of its first rows is a valid JSON object"));
    assert!(doubts(Format::Csv, "date,n\n45292.5,1\n").contains("serial date"));
    assert!(doubts(Format::Csv, "ts,n\n20240131093015,1\n").contains("'%Y%m%d%H%M%S'"));

    let binary = |bytes: &[u8]| Arc::new(BinaryArray::from_vec(vec![bytes])) as ArrayRef;
    let batch = RecordBatch::try_from_iter([("city", binary(b"Oslo")), ("shape", binary(b"\x01\xff"))]).unwrap();
    let inferred = infer(Format::Arrow, ipc::encode(&batch).unwrap()).unwrap();
    assert_eq!(inferred.columns.len(), 1);
    assert_eq!(inferred.doubts, ["shape is left out, as it has binary that is not text"]);
}
