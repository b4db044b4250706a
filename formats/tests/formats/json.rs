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
    assert_eq!(
        outcome.rejected,
        [r#"3: place {"codes": ["x"]}: place.codes[1] is "x": not an integer"#, "4: place 5: not a JSON object"]
    );
}

#[test]
fn a_name_that_looks_mistyped_gets_a_warning() {
    let warnings =
        |text: &str| read(target(&[("id", DataType::Int64), ("celsius", DataType::Float64)]), text).unwrap().warnings;
    assert_eq!(warnings(r#"{"id": 1, "celcius": 3}"#), ["missing from the first rows, and so NULL there: celsius"]);
    assert!(warnings(r#"{"id": 1}"#).is_empty());
}

#[test]
fn the_exact_spelling_wins_in_any_order() {
    let text = r#"{"b": 1, "B": 2}
{"B": 3, "b": 4}
{"B": 5}
{"b": null, "B": 6}
{"\u0062": 7, "B": "x"}"#;
    let rows = |columns: &[(&str, DataType)]| read(target(columns), text).unwrap().rows;
    assert_eq!(rows(&[("b", DataType::Int32)]), ["1: 1", "2: 4", "3: 5", "4: NULL", "5: 7"]);
    assert_eq!(
        rows(&[("b", DataType::Int32), ("B", DataType::Utf8)]),
        ["1: 1|2", "2: 4|3", "3: NULL|5", "4: NULL|6", "5: 7|x"]
    );
}

#[test]
fn the_fields_of_a_struct_may_differ_in_case_alone() {
    let fields = ["ab", "AB", "c"].map(|name| Field::new(name, DataType::Int32, true));
    let text = r#"{"s": {"AB": 1, "ab": 2, "c": 3, "C": 4}}
{"s": {"Ab": 5, "C": 6}}"#;
    let outcome = read(target(&[("s", DataType::Struct(fields.to_vec().into()))]), text).unwrap();
    assert_eq!(outcome.rows, [r#"1: {"ab":2,"AB":1,"c":3}"#, r#"2: {"ab":null,"AB":null,"c":6}"#]);
}

#[test]
fn a_fault_in_a_list_of_structs_names_the_item_and_the_field() {
    let item = DataType::Struct(vec![Field::new("qty", DataType::Int32, true)].into());
    let text = r#"{"items": [{"qty": 1}]}
{"items": []}
{"items": [{"qty": 1}, {"qty": 2.5}]}
{"items": [7]}"#;
    let outcome = read(target(&[("items", DataType::new_list(item, true))]), text).unwrap();
    assert_eq!(
        outcome.rejected,
        [
            r#"3: items [{"qty": 1}, {"qty": 2.5}]: items[2].qty is "2.5": not an integer"#,
            r#"4: items [7]: items[1] is "7": not a JSON object"#
        ]
    );
}
