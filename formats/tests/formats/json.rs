use arrow::datatypes::{DataType, Field};

use crate::{read, target};

#[test]
fn lines_are_read_by_name_and_rejected_alone() {
    let text = r#"{"ID": 9007199254740993, "note": "a\n\u00e9", "other": [{}]}

{"id": "2", "note": 7}
{"id": 3, "note":
{"id": 4.5}
[1]
{"id": 6, "note": ""}"#;
    let outcome = read(target(&[("id!", DataType::Int64), ("note", DataType::Utf8)]), text).unwrap();
    assert_eq!(outcome.rows, ["1: 9007199254740993|a\né", "3: 2|7", "7: 6|"]);
    assert_eq!(outcome.rejected.iter().map(|row| &row[..2]).collect::<Vec<_>>(), ["4:", "5:", "6:"]);
    assert_eq!(outcome.rejected[1], "5: id 4.5: not an integer");
}

#[test]
fn a_bad_value_deep_inside_rejects_its_own_row() {
    let place = DataType::Struct(
        vec![
            Field::new("City", DataType::Utf8, true),
            Field::new("codes", DataType::new_list(DataType::Int32, true), true),
        ]
        .into(),
    );
    let text = r#"{"place": {"city": "Oslo", "codes": [1, null]}}
{"place": {"codes": []}}
{"place": {"codes": ["x"]}}
{"place": 5}
{}"#;
    let outcome = read(target(&[("place", place)]), text).unwrap();
    assert_eq!(outcome.rows, [r#"1: {"City":"Oslo","codes":[1,null]}"#, r#"2: {"City":null,"codes":[]}"#, "5: NULL"]);
    assert_eq!(outcome.rejected, [r#"3: place {"codes": ["x"]}: not an integer"#, "4: place 5: not a JSON object"]);
}

#[test]
fn a_name_that_looks_mistyped_gets_a_warning() {
    let warnings =
        |text: &str| read(target(&[("id", DataType::Int64), ("celsius", DataType::Float64)]), text).unwrap().warnings;
    assert_eq!(warnings(r#"{"id": 1, "celcius": 3}"#), ["missing from the first rows, and so NULL there: celsius"]);
    assert!(warnings(r#"{"id": 1}"#).is_empty());
}
