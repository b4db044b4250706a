use std::io::{self, Read};

use arrow::datatypes::DataType::{Int32, Utf8};
use fastrand::Rng;
use weir_formats::Target;

use crate::{files::gzip, read, read_from, target};

fn notes() -> Target {
    target(&[("id!", Int32), ("note", Utf8)])
}

#[test]
fn columns_match_by_name_in_any_order_and_case() {
    let outcome = read(notes(), "\u{feff}other, NOTE ,Id\r\nx,a,1\r\ny,,2").unwrap();
    assert_eq!(outcome.rows, ["2: 1|a", "3: 2|NULL"]);
    assert!(outcome.warnings.is_empty() && outcome.rejected.is_empty());
}

#[test]
fn a_missing_column_is_null_unless_it_is_needed() {
    let outcome = read(notes(), "id\n1\n").unwrap();
    assert_eq!(outcome.rows, ["2: 1|NULL"]);
    assert_eq!(outcome.warnings, ["missing from the input, and so NULL: note"]);
    let error = read(notes(), "key,note\n1,a\n").unwrap_err().to_string();
    assert!(error.contains("no column id") && error.contains("key, note"), "{error}");
    assert!(read(notes(), "Id,note,ID\n").unwrap_err().to_string().contains("two columns are named id"));
}

#[test]
fn a_file_without_a_header_is_read_by_position() {
    assert_eq!(read(notes(), "1,note,x\n2,b,y\n").unwrap().rows, ["1: 1|note", "2: 2|b"]);
}

#[test]
fn repeated_headers_and_empty_rows_are_skipped() {
    let outcome = read(notes(), "\nid,note\n1,a\n\n , \n\u{feff}ID,Note\n\"id\",\"note\"\n2,b\n").unwrap();
    assert_eq!((outcome.rows, outcome.rejected), (vec!["3: 1|a".into(), "8: 2|b".into()], vec![]));
}

#[test]
fn a_bad_row_is_rejected_alone() {
    let outcome = read(notes(), &b"id,note\n1\nx,a\n3,a,b\n,a\n5,\x81\n6,ok,\n"[..]).unwrap();
    assert_eq!(outcome.rows, ["7: 6|ok"]);
    assert_eq!(
        outcome.rejected,
        [
            "2:  1: the row has 1 cell, not 2",
            "3: id x: not an integer",
            "4:  3,a,b: the row has 3 cells, not 2",
            "5: id : a value is needed, as the column is the event time or NOT NULL",
            "6: note \u{fffd}: not UTF-8; save the input as UTF-8, or give the stream WITH (encoding = 'windows-1251') or the like",
        ]
    );
}

#[test]
fn a_quote_that_never_closes_costs_one_row() {
    let outcome = read(notes(), "id,note\n1,\"open\n2,3.5\" disk\n3,\"a,\n\"\"b\"\"\"\n4,\"last\n").unwrap();
    assert_eq!(outcome.rows, ["3: 2|3.5\" disk", "4: 3|a,\n\"b\""]);
    assert_eq!(outcome.rejected.iter().map(|row| &row[..2]).collect::<Vec<_>>(), ["2:", "6:"]);
}

#[test]
fn gzip_is_told_by_its_content_and_damage_is_an_error() {
    let members = [gzip(b"id,note\n1,a\n"), gzip(b"2,b\n")].concat();
    assert_eq!(read(notes(), members.clone()).unwrap().rows, ["2: 1|a", "3: 2|b"]);
    assert!(read(notes(), &members[..members.len() - 6]).is_err());
}

#[test]
fn a_very_long_line_is_read_like_any_other() {
    let outcome = read(notes(), format!("other,id,note\n{},1,a\nx,2,b\n", "x".repeat(70_000))).unwrap();
    assert_eq!(outcome.rows, ["2: 1|a", "3: 2|b"]);
}

#[test]
fn a_line_without_end_is_refused() {
    let error = crate::read_any(notes(), weir_formats::Input::Stream(&mut io::repeat(b'x'))).unwrap_err();
    assert!(error.to_string().contains("longer than 16 MiB"), "{error}");
}

/// Returns a few bytes at a time, as a pipe may.
struct Trickle(io::Cursor<Vec<u8>>, Rng);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min(self.1.usize(1..40));
        self.0.read(&mut buffer[..length])
    }
}

fn trickled(target: Target, text: &str, rng: &mut Rng) -> crate::Outcome {
    read_from(target, Trickle(io::Cursor::new(text.into()), rng.fork())).unwrap()
}

#[test]
fn what_is_written_is_read_back_wherever_the_chunks_end() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let delimiter = rng.choice([",", ";", "\t", "|"]).unwrap();
        let line_end = rng.choice(["\n", "\r\n", "\r"]).unwrap();
        let width = rng.usize(2..90);
        let place = rng.usize(1..90);
        let place = 1 + place % (width - 1);
        let names = (0..width).map(|cell| {
            if cell == 0 {
                "id".into()
            } else if cell == place {
                "note".into()
            } else {
                format!("c{cell}")
            }
        });
        let mut text = names.collect::<Vec<String>>().join(delimiter) + line_end;
        let mut expected = Vec::new();
        let mut line = 2;
        for id in 0..20 {
            let alphabet: &[&str] = if rng.bool() { &["a", "é", " "] } else { &["a", "\"", delimiter, line_end] };
            let mut cells: Vec<String> =
                (0..width).map(|_| (0..rng.usize(..5)).map(|_| *rng.choice(alphabet).unwrap()).collect()).collect();
            cells[0] = id.to_string();
            expected.push(format!("{line}: {id}|{}", if cells[place].is_empty() { "NULL" } else { &cells[place] }));
            let quoted = |cell: &String| match cell.contains(['"', '\r', '\n']) || cell.contains(delimiter) {
                true => format!("\"{}\"", cell.replace('"', "\"\"")),
                false => cell.clone(),
            };
            let record = cells.iter().map(quoted).collect::<Vec<_>>().join(delimiter) + line_end;
            line += record.matches(line_end).count();
            text += &record;
        }
        assert_eq!(read(notes(), text.clone()).unwrap().rows, expected, "seed {seed}");
        assert_eq!(trickled(notes(), &text, &mut rng).rows, expected, "seed {seed}");
    }
}

#[test]
fn any_text_gives_the_same_outcome_wherever_the_chunks_end() {
    for seed in 0..500 {
        let mut rng = Rng::with_seed(seed);
        let noise: String = (0..rng.usize(..150))
            .map(|_| rng.choice(["1", "1", ",", ",", "\"", "\n", "\r", "x", " "]).unwrap())
            .collect();
        let text = format!("id,note\n{noise}");
        assert_eq!(trickled(notes(), &text, &mut rng), read(notes(), text.clone()).unwrap(), "seed {seed}: {text:?}");
    }
}

#[test]
fn a_space_after_each_delimiter_of_the_header_is_no_part_of_a_cell() {
    let texts = || target(&[("a", arrow::datatypes::DataType::Utf8), ("b", arrow::datatypes::DataType::Utf8)]);
    assert_eq!(read(texts(), "a, b\nx, y\nx, \"y\"\nx,  y\n").unwrap().rows, ["2: x|y", "3: x|y", "4: x| y"]);
    assert_eq!(read(texts(), "a,b\nx, y\n").unwrap().rows, ["2: x| y"]);
}

#[test]
fn the_exact_spelling_wins_in_a_header() {
    assert_eq!(read(notes(), "ID,note,id\n1,a,2\n").unwrap().rows, ["2: 2|a"]);
    let twins = || target(&[("b", Int32), ("B", Int32)]);
    assert_eq!(read(twins(), "B,b\n1,2\n").unwrap().rows, ["2: 2|1"]);
    let outcome = read(twins(), "B,other\n1,2\n").unwrap();
    assert_eq!(outcome.rows, ["2: NULL|1"]);
    assert_eq!(outcome.warnings, ["missing from the input, and so NULL: b"]);
}
