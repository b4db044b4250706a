//! Telling JSON from CSV when the first line does not.

use std::io::Read;

use arrow::datatypes::DataType::{Int32, Utf8};
use weir_formats::{Format, Source, Target, is_json};

use crate::{files::gzip, read, read_from, target};

fn notes() -> Target {
    target(&[("id!", Int32), ("note", Utf8)])
}

#[test]
fn each_line_above_json_is_one_rejected_row() {
    let lines = "{\"id\": 1, \"note\": \"a\"}\n{\"id\": 2}\n";
    let array = "[{\"id\": 1, \"note\": \"a\"},\n{\"id\": 2}]";
    let unended = "{\"id\": 1, \"note\": \"a\"}\n{\"id\": 2}";
    let long = format!("{}\n", "x".repeat(300));
    let banners = ["Starting server, version 3\n", "\u{feff}# a, b\r\n# c, d\r\n# e, f\r\n", "[INFO] up\nid\n", &long];
    for banner in banners {
        let count = banner.lines().count();
        let expected = [format!("{}: 1|a", count + 1), format!("{}: 2|NULL", count + 2)];
        for json in [lines, array, unended] {
            let text = format!("{banner}{json}");
            let zipped = gzip(text.as_bytes());
            for outcome in [read(notes(), text.clone()), read(notes(), zipped), read_from(notes(), text.as_bytes())] {
                let outcome = outcome.unwrap();
                assert_eq!(outcome.rows, expected, "{text}");
                assert_eq!((outcome.rejected.len(), outcome.warnings.len()), (count, 0), "{text}");
            }
        }
    }
}

#[test]
fn json_may_follow_a_banner_that_a_pipe_gave_long_before() {
    let pipe = "Starting server, version 3\n".as_bytes().chain("{\"id\": 1}\n".as_bytes());
    let outcome = read_from(notes(), pipe).unwrap();
    assert_eq!(outcome.rows, ["2: 1|NULL"]);
    assert_eq!(outcome.rejected.len(), 1);
}

#[test]
fn csv_with_json_in_it_stays_csv() {
    let rows = |text: &str| read(notes(), text).unwrap().rows;
    assert_eq!(rows("id,note\n1,a\n{\"rows\": 1}\n"), ["2: 1|a"]);
    assert_eq!(rows("id,note\n{\"rows\": 1}\n1,a\n"), ["3: 1|a"]);
    assert_eq!(rows("note\tid\n{\"a\": 1}\t1\n"), ["2: 1|{\"a\": 1}"]);
    assert_eq!(rows("id,note\n1,\"\n{\"\"a\"\": 1}\n\"\n"), ["2: 1|\n{\"a\": 1}\n"]);
    let only_column = read(target(&[("payload", Utf8)]), "payload\n{\"a\": 1}\nplain\n").unwrap();
    assert_eq!(only_column.rows, ["2: {\"a\": 1}", "3: plain"]);
}

#[test]
fn an_object_may_span_lines_from_any_place_and_a_broken_line_does_not() {
    let rows = |text: &str| read(notes(), text).unwrap().rows;
    assert_eq!(rows("{\"id\": 1, \"other\": [{\"id\": 7},\n{\"id\": 8}\n]}\n{\"id\": 2}"), ["1: 1|NULL", "4: 2|NULL"]);
    assert_eq!(rows("Exported today\n{\n  \"id\": 1\n}\n"), ["2: 1|NULL"]);
    assert_eq!(rows("{\"id\": 1, \"note\":\n{\"id\": 2}\n"), ["2: 2|NULL"]);
    assert_eq!(rows("{\"id\": 1, \"note\":\n{\"id\": 2}\n{\"id\": 3}\n"), ["2: 2|NULL", "3: 3|NULL"]);
}

#[test]
fn a_stray_line_between_objects_costs_no_object() {
    for text in [
        "[{\"id\": 1},\nretrying\n{\"id\": 2}]",
        "{\n\"id\": 1} \nretrying {\"x\n}{\"id\": 2}",
        "{\n\"id\": 1} said \"no\n{\"id\": 2}",
    ] {
        let outcome = read(notes(), text).unwrap();
        assert_eq!((outcome.rows.len(), outcome.rejected.len()), (2, 1), "{text}: {outcome:?}");
    }
}

#[test]
fn a_batch_may_have_a_banner_above_an_array() {
    let text = "Exported today\n[{\"id\": 1},\n{\"id\": 2}]";
    assert!(is_json(text.as_bytes()) && !is_json(b"id,note\n1,a\n"));
    let decoded = Source::new(notes().into()).piece(Format::Json, text.into()).unwrap().decode().unwrap();
    assert_eq!((decoded.lines, decoded.rejected.count()), (vec![1, 2], 1));
}
