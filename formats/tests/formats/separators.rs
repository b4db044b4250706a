use arrow::datatypes::DataType::{self, Float64, Int64};
use weir_formats::Target;

use crate::{read, target};

/// Reads `cells` from one file and returns their values, with `?` for an ambiguous cell and `!` for any other rejected
/// one.
fn column(data_type: DataType, delimiter: char, mark: Option<u8>, cells: &[&str]) -> String {
    let text: String = ["v"].iter().chain(cells).map(|cell| format!("\"{cell}\"{delimiter}x\n")).collect();
    let outcome = read(Target { decimal_mark: mark, ..target(&[("v", data_type)]) }, text).unwrap();
    let on = |lines: &[String], line: usize| {
        lines.iter().find_map(|row| Some(row.strip_prefix(&format!("{line}: "))?.to_owned()))
    };
    let refused =
        |line| if on(&outcome.rejected, line).unwrap().contains("give the stream") { "?".into() } else { "!".into() };
    (2..cells.len() + 2)
        .map(|line| on(&outcome.rows, line).unwrap_or_else(|| refused(line)))
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn a_mark_is_read_only_where_it_can_mean_one_thing() {
    assert_eq!(
        column(Float64, ',', None, &["1.234", "1,234", "1,234.5", "1,234,567", "1 234.5"]),
        "1.234 ? 1234.5 1234567.0 1234.5"
    );
    assert_eq!(column(Float64, ',', None, &["1,23,4", "1.2.3", "12 5", "1,"]), "! ! ! !");
    assert_eq!(column(Int64, ',', None, &["1,000", "1.000", "1'000", "-2,000,000"]), "? 1 1000 -2000000");
    assert_eq!(column(Int64, ';', None, &["1,000", "1.000", "31,0", "31.0", " 7 ", "NA"]), "? ? 31 31 7 NULL");
}

#[test]
fn one_decimal_comma_settles_the_others_and_casts_doubt_on_points() {
    let cells = ["1,234", "1.234", "-3,5", "0,125", "1.234,5", "2,5e3"];
    assert_eq!(column(Float64, ';', None, &cells), "1.234 ? -3.5 0.125 1234.5 2500.0");
    assert_eq!(column(Float64, ';', None, &["1,234", "2,5", "2.5"]), "? 2.5 2.5");
}

#[test]
fn between_semicolons_a_point_is_believed_once_one_is_sure() {
    assert_eq!(column(Float64, ';', None, &["980", "1.234"]), "980.0 ?");
    assert_eq!(column(Float64, ';', None, &["2.5", "1.234"]), "2.5 1.234");
}

#[test]
fn between_commas_a_decimal_one_speaks_for_its_own_column() {
    let outcome = read(target(&[("a", Float64), ("b", Float64)]), "a,b\n\"12,5\",1\n1,\"1,234\"\n").unwrap();
    assert_eq!((outcome.rows, outcome.rejected.len()), (vec!["2: 12.5|1.0".into()], 1));
}

#[test]
fn a_comma_in_a_cell_is_not_taken_for_the_delimiter() {
    let columns = || target(&[("name", DataType::Utf8), ("v", Float64)]);
    assert_eq!(read(columns(), "a;1,5\n").unwrap().rows, ["1: a|1.5"]);
    assert_eq!(read(columns(), "name;v;a, b, c, d\na;1,5;x\n").unwrap().rows, ["2: a|1.5"]);
}

#[test]
fn the_option_settles_all() {
    assert_eq!(column(Float64, ';', Some(b','), &["1,234", "1.234", "2.5"]), "1.234 1234.0 !");
    assert_eq!(column(Float64, ';', Some(b'.'), &["1,234", "1.234", "2,5"]), "1234.0 1.234 !");
}
