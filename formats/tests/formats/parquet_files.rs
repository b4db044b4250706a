//! Parquet as other writers make it, and Parquet that is damaged.

use std::sync::Arc;

use arrow::datatypes::{
    DataType::{self, Int64, Utf8},
    Field,
};
use bytes::Bytes;
use parquet::{
    data_type::{
        ByteArray, ByteArrayType, DataType as PhysicalType, FixedLenByteArray, FixedLenByteArrayType, Int64Type, Int96,
        Int96Type,
    },
    file::{
        metadata::{ParquetMetaData, ParquetMetaDataReader, ParquetMetaDataWriter, RowGroupMetaData},
        properties::WriterProperties,
        writer::SerializedFileWriter,
    },
    schema::parser::parse_message_type,
};

use crate::{TIMESTAMP, files::gzip, read, target};

/// Writes a file with one leaf `column`. Its values are not NULL, and if it is repeated they are all in one row.
fn file<T: PhysicalType>(column: &str, values: &[T::T]) -> Vec<u8> {
    let schema = Arc::new(parse_message_type(&format!("message m {{ {column} }}")).unwrap());
    let properties = Arc::new(WriterProperties::builder().set_dictionary_enabled(false).build());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, properties).unwrap();
    let defined = vec![1_i16; values.len()];
    let repeated: Vec<i16> = (0..values.len()).map(|at| i16::from(at > 0)).collect();
    let is_list = column.contains("repeated");
    let mut group = writer.next_row_group().unwrap();
    let mut leaf = group.next_column().unwrap().unwrap();
    leaf.typed::<T>().write_batch(values, is_list.then_some(&defined[..]), is_list.then_some(&repeated[..])).unwrap();
    leaf.close().unwrap();
    group.close().unwrap();
    writer.into_inner().unwrap()
}

fn numbers() -> Vec<u8> {
    file::<Int64Type>("required int64 v;", &[1000, 1001, 1002])
}

/// Returns `pages` with the footer of `numbers`, whose row group has gone through `change`.
fn with_footer(pages: &[u8], change: impl FnOnce(RowGroupMetaData) -> RowGroupMetaData) -> Vec<u8> {
    let old = ParquetMetaDataReader::new().parse_and_finish(&Bytes::from(numbers())).unwrap();
    let new = ParquetMetaData::new(old.file_metadata().clone(), vec![change(old.row_group(0).clone())]);
    let mut file = pages.to_vec();
    ParquetMetaDataWriter::new(&mut file, &new).finish().unwrap();
    file
}

#[track_caller]
fn rows(data_type: DataType, file: Vec<u8>) -> Vec<String> {
    let outcome = read(target(&[("v", data_type)]), file).unwrap();
    assert_eq!(outcome.rejected, [""; 0]);
    outcome.rows
}

#[test]
fn int96_times_reach_both_ends_of_the_calendar() {
    let time = |(julian_day, nanos): (u32, u64)| Int96::from(vec![nanos as u32, (nanos >> 32) as u32, julian_day]);
    let times = [(5_373_484, 86_399_999_999_000), (1_721_426, 0)].map(time);
    let plain = file::<Int96Type>("required int96 v;", &times);
    assert_eq!(rows(TIMESTAMP, gzip(&plain)), ["1: 9999-12-31 23:59:59.999999", "2: 0001-01-01 00:00:00"]);
    let inside = file::<Int96Type>("required group v { required int96 until; }", &times[..1]);
    let declared = DataType::Struct(vec![Field::new("until", TIMESTAMP, true)].into());
    assert_eq!(rows(declared, inside), [r#"1: {"until":"9999-12-31T23:59:59.999999"}"#]);
}

#[test]
fn binary_is_read_as_the_text_that_it_holds() {
    let values = [&b"12"[..], b"Z\xfcrich", b"30"].map(|bytes| ByteArray::from(bytes.to_vec()));
    for data_type in [Int64, Utf8] {
        let outcome = read(target(&[("v", data_type)]), file::<ByteArrayType>("required binary v;", &values)).unwrap();
        assert_eq!(outcome.rows, ["1: 12", "3: 30"]);
        assert!(outcome.rejected[0].starts_with("2: v Z\u{fffd}rich: binary that is not UTF-8"), "{outcome:?}");
    }
}

#[test]
fn a_uuid_has_its_hyphens() {
    let uuid = [FixedLenByteArray::from((0..16).collect::<Vec<u8>>())];
    let text = "00010203-0405-0607-0809-0a0b0c0d0e0f";
    let written = |column: &str| file::<FixedLenByteArrayType>(column, &uuid);
    assert_eq!(rows(Utf8, written("required fixed_len_byte_array(16) v (UUID);")), [format!("1: {text}")]);
    for list in [
        "required group v (LIST) { repeated group list { required fixed_len_byte_array(16) element (UUID); } }",
        "required group v (LIST) { repeated fixed_len_byte_array(16) array (UUID); }",
    ] {
        assert_eq!(rows(DataType::new_list(Utf8, true), written(list)), [format!("1: [\"{text}\"]")]);
    }
}

#[test]
fn an_interval_keeps_its_months() {
    let interval = |counts: [u32; 3]| FixedLenByteArray::from(counts.map(u32::to_le_bytes).concat());
    let values = [[14, 0, 0], [1, 2, 10_800_000], [0, 2, 0], [0, 0, 720 * 3_600_000]].map(interval);
    let written = |column: &str| file::<FixedLenByteArrayType>(column, &values);
    let plain = written("required fixed_len_byte_array(12) v (INTERVAL);");
    assert_eq!(rows(Utf8, plain), ["1: 14 mons", "2: 1 mons 2 days 3 hours", "3: 2 days", "4: 720 hours"]);
    let list = written("required group v (LIST) { repeated fixed_len_byte_array(12) array (INTERVAL); }");
    assert_eq!(
        rows(DataType::new_list(Utf8, true), list),
        [r#"1: ["14 mons","1 mons 2 days 3 hours","2 days","720 hours"]"#]
    );
}

#[test]
fn a_wrong_count_of_rows_loses_none_in_silence() {
    let claiming =
        |count: i64| with_footer(&numbers(), |group| group.into_builder().set_num_rows(count).build().unwrap());
    assert_eq!(rows(Int64, claiming(0)), ["1: 1000", "2: 1001", "3: 1002"]);
    let error = read(target(&[("v", Int64)]), claiming(5)).unwrap_err().to_string();
    assert!(error.contains("in its rows from number 4 on (it declares 5 rows)"), "{error}");
}

#[test]
fn a_page_must_match_its_checksum() {
    let mut pages = numbers();
    let values: Vec<u8> = [1000_i64, 1001, 1002].into_iter().flat_map(i64::to_le_bytes).collect();
    let mut crc = flate2::Crc::new();
    crc.update(&values);
    // The crate writes no checksums. In Thrift's compact encoding, one is a zigzag varint in the page header's field 4.
    let zigzag = (crc.sum() << 1) ^ (((crc.sum() as i32) >> 31) as u32);
    let varint = (0..5_u32).map(|at| ((zigzag >> (7 * at)) & 0x7f) as u8 | if at < 4 { 0x80 } else { 0 });
    assert_eq!(pages[4..11], [0x15, 0, 0x15, 48, 0x15, 48, 0x2c]);
    pages.splice(10..11, [0x15].into_iter().chain(varint).chain([0x1c]));
    let mut file = with_footer(&pages, |group| {
        let column = group.column(0).clone();
        let size = column.compressed_size() + 6;
        let column = column.into_builder().set_total_compressed_size(size).build().unwrap();
        group.into_builder().set_column_metadata(vec![column]).build().unwrap()
    });
    assert_eq!(rows(Int64, file.clone()), ["1: 1000", "2: 1001", "3: 1002"]);

    let first = file.windows(values.len()).position(|bytes| bytes == values).unwrap();
    file[first + 2] ^= 1;
    let error = read(target(&[("v", Int64)]), file).unwrap_err().to_string();
    assert!(error.contains("in its rows from number 1 on (Page CRC checksum mismatch)"), "{error}");
}
