//! Tests that the same rows are read from the files that different programs save.

use std::{
    io::{Cursor, Write},
    sync::Arc,
};

use arrow::{
    array::{ArrayRef, Int64Array, RecordBatch, StringViewArray},
    datatypes::DataType::{Int32, Utf8},
};
use weir_formats::{Format, Source, Style, Target, Writer};

use crate::{Outcome, read, read_from, target};

const CSV: &str = "id,note\n1,Köln\n2,b\n";

fn notes() -> Target {
    target(&[("id!", Int32), ("note", Utf8)])
}

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn tar(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, bytes) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        archive.append_data(&mut header, name, *bytes).unwrap();
    }
    archive.into_inner().unwrap()
}

fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in members {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn written(style: Style) -> Vec<u8> {
    let columns: [(_, ArrayRef); 2] =
        [("Note", Arc::new(StringViewArray::from(vec!["Köln", "b"]))), ("id", Arc::new(Int64Array::from(vec![1, 2])))];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut out = Vec::new();
    let mut writer = Writer::new(style, batch.schema()).unwrap();
    for row in 0..2 {
        writer.write(&batch.slice(row, 1), &mut out).unwrap();
    }
    writer.finish(&mut out).unwrap();
    out
}

fn utf16(text: &str, bytes_of: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes_of).collect()
}

fn values(outcome: Outcome) -> Vec<String> {
    assert_eq!(outcome.rejected, [""; 0]);
    outcome.rows.iter().map(|row| row.split_once(": ").unwrap().1.into()).collect()
}

#[test]
fn every_kind_of_file_gives_the_same_rows_from_memory_a_pipe_and_one_batch() {
    let first: &[u8] = "id,note\n1,Köln\n".as_bytes();
    let second: &[u8] = br#"{"id": 2, "note": "b"}"#;
    let long_name = format!("{}.csv", "a".repeat(150));
    let files = [
        (Format::Csv, utf16(&format!("\u{feff}{CSV}"), u16::to_le_bytes)),
        (Format::Csv, utf16(CSV, u16::to_be_bytes)),
        (Format::Csv, b"id,note\r1,K\xf6ln\r2,b".to_vec()),
        (Format::Csv, "Notes, by id\n\nsep=;\n ID ;Note\n1;Köln\n;\n2;b\n".into()),
        (Format::Json, "[{\"id\":1,\"note\":\"Köln\"},{\"id\":2,\"x\":[\"]\\\"\"],\"note\":\"b\"}]".into()),
        (Format::Json, "{\n  \"id\": 1,\n  \"note\": \"Köln\"\n}\n{\n  \"id\": 2,\n  \"note\": \"b\"\n}\n".into()),
        (
            Format::Json,
            utf16("\u{feff}[\r\n{\"id\":1,\"note\":\"Köln\"},\r\n{\"id\":2,\"note\":\"b\"}\r\n]", u16::to_le_bytes),
        ),
        (Format::Json, b"{\"id\":1,\"note\":\"K\xf6ln\"}\r{\"id\":2,\"note\":\"b\"}".to_vec()),
        (Format::Csv, zstd::encode_all(CSV.as_bytes(), 1).unwrap()),
        (
            Format::Csv,
            gzip(&tar(&[("README", b"x"), (&long_name, first), ("d/._b.json", b"x"), ("d/b.json.gz", &gzip(second))])),
        ),
        (Format::Csv, zip(&[("2.json", second), ("__MACOSX/1.csv", b"x"), ("1.CSV", first), ("notes.txt", b"x")])),
        (Format::Arrow, written(Style::Arrow)),
        (Format::Arrow, written(Style::ArrowFile)),
        (Format::Arrow, written(Style::Parquet)),
        (Format::Csv, zip(&[("a.parquet", &written(Style::Parquet))])),
    ];
    for (number, (format, bytes)) in files.into_iter().enumerate() {
        let mut as_batch = Outcome::default();
        as_batch.add(Source::new(Arc::new(notes())).piece(format, bytes.clone().into()).unwrap().decode().unwrap());
        for outcome in [read(notes(), bytes.clone()).unwrap(), read_from(notes(), &bytes[..]).unwrap(), as_batch] {
            assert_eq!(values(outcome), ["1|Köln", "2|b"], "file {number}");
        }
    }
}

#[test]
fn a_file_that_is_cut_short_is_an_error() {
    let archive = tar(&[("a.csv", CSV.as_bytes())]);
    let array = b"[{\"id\": 1}, {\"id\": 2}]".to_vec();
    let zstd = zstd::encode_all(CSV.as_bytes(), 1).unwrap();
    for bytes in [
        gzip(&archive),
        zip(&[("a.csv", CSV.as_bytes())]),
        written(Style::Parquet),
        written(Style::ArrowFile),
        zstd,
        array,
    ] {
        assert!(read(notes(), &bytes[..bytes.len() - 1]).is_err(), "{bytes:?}");
    }
    assert!(read(notes(), &archive[..520]).is_err());
}

#[test]
fn what_is_not_read_is_named() {
    let error = |bytes: Vec<u8>| read(notes(), bytes).unwrap_err().to_string();
    assert!(error(zip(&[("[Content_Types].xml", b"")])).contains("a spreadsheet"));
    assert!(error(zip(&[("notes.txt", CSV.as_bytes())])).contains("no file that ends in .csv"));
    assert!(error(tar(&[("a.csv", b"note\nx\n")])).contains("a.csv in it: there is no column id"));
    assert!(error((0..5).fold(CSV.into(), |inner: Vec<u8>, _| gzip(&inner))).contains("more than 4 layers"));
}

#[test]
fn a_batch_warns_of_the_files_that_it_skips() {
    let archive = zip(&[("../a.csv", CSV.as_bytes()), ("b.txt", CSV.as_bytes())]);
    let decoded = Source::new(Arc::new(notes())).piece(Format::Csv, archive.into()).unwrap().decode().unwrap();
    assert_eq!((decoded.batch.num_rows(), &decoded.warnings[0].text[..14]), (2, "skipped b.txt,"));
}

#[test]
fn rows_keep_their_lines_below_a_title_and_in_an_array() {
    let outcome = read(notes(), "Notes\n\nid,note\nx,a\n").unwrap();
    assert_eq!(
        (&outcome.rejected[0][..2], &outcome.warnings[..]),
        ("4:", &["skipped 1 line above the header".into()][..])
    );
    let outcome = read(notes(), "[\n  {\n    \"id\": 1\n  },\n\n  {\"id\": \"x\"},\n  7,\n  {\"id\": 4}\n]").unwrap();
    assert_eq!(outcome.rows, ["2: 1|NULL", "8: 4|NULL"]);
    assert_eq!(outcome.rejected.iter().map(|row| &row[..2]).collect::<Vec<_>>(), ["6:", "7:"]);
}

#[test]
fn a_code_page_is_guessed_only_if_it_looks_western_and_never_in_silence() {
    let moscow = &b"id,note\n1,\xcc\xee\xf1\xea\xe2\xe0\n"[..];
    let declared = |encoding| Target { encoding: Some(encoding), ..notes() };
    assert!(read(notes(), moscow).unwrap().rejected[0].contains("encoding = "));
    assert_eq!(read(declared(encoding_rs::WINDOWS_1251), moscow).unwrap().rows, ["2: 1|Москва"]);
    assert_eq!(values(read(declared(encoding_rs::WINDOWS_1251), utf16(CSV, u16::to_le_bytes)).unwrap())[0], "1|Köln");

    let western = &b"id,note\n1,\x80 5\n2,\xc3\xb6\xf6\n"[..];
    let outcome = read(notes(), western).unwrap();
    assert!(
        outcome.rows == ["2: 1|€ 5"] && outcome.rejected.len() == 1 && outcome.warnings[0].contains("Windows-1252")
    );
    assert_eq!(read(declared(encoding_rs::UTF_8), western).unwrap().rejected.len(), 2);
}

#[test]
fn words_in_a_name_may_be_parted_by_spaces() {
    let vaults = || target(&[("vault_id!", Int32)]);
    assert_eq!(values(read(vaults(), "Vault ID\n1\n").unwrap()), ["1"]);
    assert_eq!(values(read(vaults(), "Vault ID,vault_id\n1,2\n").unwrap()), ["2"]);
}
