use std::sync::Arc;

use arrow::{
    array::{
        ArrayRef, BinaryArray, DictionaryArray, Float64Array, Int8Array, Int32Array, Int32Builder, Int64Array,
        LargeListArray, ListArray, ListViewArray, MapArray, MapBuilder, RecordBatch, RunArray, StringArray,
        StringBuilder, StructArray, TimestampMillisecondArray,
    },
    buffer::OffsetBuffer,
    compute::cast,
    datatypes::{DataType, Field, Float64Type, Int8Type, Int32Type, TimeUnit},
};
use weir_formats::{Format, Source, ipc};

use crate::{Outcome, TIMESTAMP, read, target};

fn decode(column: ArrayRef, data_type: DataType) -> Outcome {
    let data = ipc::encode(&RecordBatch::try_from_iter([("VALUE", column)]).unwrap()).unwrap();
    let mut outcome = Outcome::default();
    outcome.add(
        Source::new(Arc::new(target(&[("value", data_type)])))
            .piece(Format::Arrow, data)
            .unwrap()
            .decode()
            .unwrap()
            .settled(),
    );
    outcome
}

#[test]
fn other_types_are_held_to_the_rules_of_a_file() {
    let outcome = decode(Arc::new(Float64Array::from(vec![Some(31.0), Some(31.5), None])), DataType::Int32);
    assert_eq!(outcome.rows, ["1: 31", "3: NULL"]);
    assert_eq!(outcome.rejected, ["2: value 31.5: not an integer"]);
    assert_eq!(decode(Arc::new(Int64Array::from(vec![1, 1 << 40])), DataType::Int32).rows, ["1: 1"]);
    assert!(decode(Arc::new(Int64Array::from(vec![1])), TIMESTAMP).rejected[0].contains("epoch_unit"));
    assert_eq!(decode(Arc::new(StringArray::from(vec!["2024-01-01"])), TIMESTAMP).rows, ["1: 2024-01-01 00:00:00"]);
    assert_eq!(
        decode(Arc::new(DictionaryArray::<Int8Type>::from_iter(["a", "a"])), DataType::Utf8).rows,
        ["1: a", "2: a"]
    );
}

#[test]
fn a_zoned_time_keeps_its_instant() {
    let times = TimestampMillisecondArray::from(vec![1000]).with_timezone("Asia/Tokyo");
    assert_eq!(decode(Arc::new(times), TIMESTAMP).rows, ["1: 1970-01-01 00:00:01"]);
}

#[test]
fn a_damaged_stream_is_an_error() {
    let batch =
        RecordBatch::try_from_iter([("value", Arc::new(StringArray::from(vec!["a", "bc"])) as ArrayRef)]).unwrap();
    let data = ipc::encode(&batch).unwrap();
    assert_eq!(ipc::decode(data.clone()).unwrap(), batch);
    assert!(ipc::decode(data.slice(..data.len() - 20)).is_err());
    assert!(ipc::decode("id,note\n1,a\n".into()).is_err());
    for (place, byte) in (0..data.len()).flat_map(|place| [(place, 0xff), (place, 0x7f), (place, 0x01)]) {
        let mut damaged = data.to_vec();
        damaged[place] = byte;
        match ipc::decode(damaged.into()) {
            Ok(batch) => {
                for column in batch.columns() {
                    column.to_data().validate_full().unwrap();
                }
            }
            Err(error) => assert!(error.to_string().starts_with("this Arrow data is damaged"), "{error}"),
        }
    }
}

#[test]
fn floats_are_neither_rounded_nor_lost() {
    let outcome = decode(Arc::new(Float64Array::from(vec![9e15, 2_f64.powi(53)])), DataType::Int64);
    assert!(outcome.rows == ["1: 9000000000000000"] && outcome.rejected[0].contains("may have been rounded"));
    let list = LargeListArray::from_iter_primitive::<Float64Type, _, _>([Some([
        Some(1.5),
        Some(f64::INFINITY),
        Some(f64::NAN),
        None,
    ])]);
    assert_eq!(
        decode(Arc::new(list), DataType::new_list(DataType::Float64, true)).rows,
        [r#"1: [1.5,"inf","NaN",null]"#]
    );
}

#[test]
fn binary_is_text_in_every_layout() {
    let binary: ArrayRef = Arc::new(BinaryArray::from_vec(vec![&b"12"[..], b"\xff\xfe", b"30"]));
    let runs = RunArray::<Int32Type>::try_new(&Int32Array::from(vec![1, 2, 3]), binary.as_ref()).unwrap();
    let layouts: [ArrayRef; 6] = [
        Arc::clone(&binary),
        cast(&binary, &DataType::LargeBinary).unwrap(),
        cast(&binary, &DataType::BinaryView).unwrap(),
        cast(&binary, &DataType::FixedSizeBinary(2)).unwrap(),
        Arc::new(DictionaryArray::new(Int8Array::from(vec![0, 1, 2]), Arc::clone(&binary))),
        Arc::new(runs),
    ];
    for column in layouts {
        for data_type in [DataType::Int64, DataType::Utf8] {
            assert_eq!(decode(Arc::clone(&column), data_type).rows, ["1: 12", "3: 30"], "{column:?}");
        }
        let item = Arc::new(Field::new_list_field(column.data_type().clone(), true));
        let lists = ListArray::new(item, OffsetBuffer::from_lengths([1, 1, 1]), column, None);
        let outcome = decode(Arc::new(lists), DataType::new_list(DataType::Int64, true));
        assert_eq!(outcome.rows, ["1: [12]", "3: [30]"]);
        assert!(
            outcome.rejected[0].contains("value[1] is") && outcome.rejected[0].contains("not UTF-8"),
            "{outcome:?}"
        );
    }
}

#[test]
fn a_map_may_have_any_keys_and_an_undeclared_field_any_value() {
    let mut maps = MapBuilder::new(None, Int32Builder::new(), StringBuilder::new());
    maps.keys().append_value(7);
    maps.values().append_value("a");
    maps.append(true).unwrap();
    let maps: ArrayRef = Arc::new(maps.finish());
    assert_eq!(decode(Arc::clone(&maps), DataType::Utf8).rows, [r#"1: {"7":"a"}"#]);

    let binary: ArrayRef = Arc::new(BinaryArray::from_vec(vec![&b"\xff"[..]]));
    let numbers: ArrayRef = Arc::new(Int64Array::from(vec![1]));
    let column = StructArray::try_from(vec![("n", numbers), ("N", binary), ("maps", maps)]).unwrap();
    let declared = DataType::Struct(vec![Field::new("n", DataType::Int32, true)].into());
    assert_eq!(decode(Arc::new(column), declared).rows, [r#"1: {"n":1}"#]);
}

#[test]
fn columns_may_differ_in_case_alone() {
    let number = |value: i64| Arc::new(Int64Array::from(vec![value])) as ArrayRef;
    let batch = RecordBatch::try_from_iter([("B", number(1)), ("b", number(2))]).unwrap();
    let row = |columns: &[(&str, DataType)]| {
        let mut outcome = Outcome::default();
        outcome.add(target(columns).conform(&batch).unwrap());
        outcome.rows
    };
    assert_eq!(row(&[("b", DataType::Int64)]), ["1: 2"]);
    assert_eq!(row(&[("b", DataType::Int64), ("B", DataType::Int64)]), ["1: 2|1"]);
}

#[test]
fn shared_values_count_only_for_the_rows_that_have_them() {
    let ends = Int32Array::from_iter_values((1..=10_000).map(|run| 2 * run));
    let values = Int64Array::from_iter_values(0..10_000);
    let runs = RunArray::<Int32Type>::try_new(&ends, &values).unwrap();
    let rows = decode(Arc::new(runs), DataType::Int32).rows;
    assert_eq!((rows.len(), rows[19_999].as_str()), (20_000, "20000: 9999"));

    let views = ListViewArray::from_iter_primitive::<Int32Type, _, _>((0..20_000).map(|item| Some([Some(item)])));
    assert_eq!(decode(Arc::new(views), DataType::new_list(DataType::Int32, true)).rows[19_999], "20000: [19999]");
}

#[test]
fn a_time_beyond_the_calendar_costs_its_row() {
    let counts = |values: [i64; 3], data_type: DataType| cast(&Int64Array::from(values.to_vec()), &data_type).unwrap();
    for unit in [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond] {
        let times = counts([i64::MAX, 0, -i64::MAX], DataType::Timestamp(unit, None));
        let outcome = decode(times, TIMESTAMP);
        assert_eq!(outcome.rows, ["2: 1970-01-01 00:00:00"], "{unit:?}");
        assert!(outcome.rejected[0].starts_with("1: value 9223372036854775807: out of the range"), "{outcome:?}");
    }
    let dates = counts([i32::MAX.into(), 0, 1], DataType::Date32);
    assert_eq!(decode(dates, DataType::Date32).rows, ["2: 1970-01-01", "3: 1970-01-02"]);
    let clock = DataType::Time64(TimeUnit::Nanosecond);
    assert_eq!(decode(counts([-1, 0, 86_400_000_000_000], clock.clone()), clock).rows, ["2: 00:00:00"]);

    let item = Arc::new(Field::new_list_field(TIMESTAMP, true));
    let lists = ListArray::new(item, OffsetBuffer::from_lengths([1, 2]), counts([0, 0, i64::MAX], TIMESTAMP), None);
    let outcome = decode(Arc::new(lists), DataType::new_list(TIMESTAMP, true));
    assert_eq!(outcome.rows, [r#"1: ["1970-01-01T00:00:00"]"#]);
    assert!(outcome.rejected[0].contains("value[2] is \"9223372036854775807\": out of the range"), "{outcome:?}");
}

#[test]
fn nanoseconds_are_dropped_before_1970_too() {
    let times = cast(&Int64Array::from(vec![-1]), &DataType::Timestamp(TimeUnit::Nanosecond, None)).unwrap();
    assert_eq!(decode(times, TIMESTAMP).rows, ["1: 1969-12-31 23:59:59.999999"]);
}

#[test]
fn a_rounded_float_is_no_exact_number_at_any_depth() {
    let floats = || Float64Array::from(vec![1.0, 2_f64.powi(53)]);
    assert_eq!(decode(Arc::new(floats()), DataType::Decimal128(20, 0)).rows, ["1: 1"]);
    let column = StructArray::try_from(vec![("id", Arc::new(floats()) as ArrayRef)]).unwrap();
    let outcome = decode(Arc::new(column), DataType::Struct(vec![Field::new("id", DataType::Int64, true)].into()));
    assert_eq!(outcome.rows, [r#"1: {"id":1}"#]);
    assert!(outcome.rejected[0].contains("value.id is") && outcome.rejected[0].contains("rounded"), "{outcome:?}");

    let maps = || Arc::new(MapArray::new_from_strings(["id", "id"].into_iter(), &floats(), &[0, 1, 2]).unwrap());
    let declared = |data_type| DataType::Struct(vec![Field::new("id", data_type, true)].into());
    assert_eq!(decode(maps(), declared(DataType::Int64)).rows, [r#"1: {"id":1}"#]);
    assert_eq!(decode(maps(), declared(DataType::Float64)).rows.len(), 2);
}

#[test]
fn a_mistyped_field_is_named_in_a_warning() {
    let declared = DataType::Struct(vec![Field::new("contry", DataType::Utf8, true)].into());
    let column = StructArray::try_from(vec![("country", Arc::new(StringArray::from(vec!["NO"])) as ArrayRef)]).unwrap();
    let warnings = decode(Arc::new(column), declared.clone()).warnings;
    assert_eq!(warnings, ["missing from the input, and so NULL: value.contry"]);

    let stops = || target(&[("stops", DataType::new_list(declared.clone(), true))]);
    let warnings = |text: &str| read(stops(), text).unwrap().warnings;
    let expected = ["missing from the first rows, and so NULL there: stops.contry"];
    assert_eq!(warnings(r#"{"stops": [{"country": "NO"}]}"#), expected);
    assert_eq!(warnings(r#"{"stops": [{"country": "NO"}, {"contry": "SE"}]}"#), [""; 0]);
}

#[test]
fn an_unknown_zone_names_its_column() {
    let times: ArrayRef = Arc::new(TimestampMillisecondArray::from(vec![0]).with_timezone("Mars/Olympus"));
    let batch = RecordBatch::try_from_iter([("seen", times)]).unwrap();
    let error = target(&[("seen", DataType::Utf8)]).conform(&batch).unwrap_err().to_string();
    assert!(error.starts_with("cannot read the column seen: Invalid timezone \"Mars/Olympus\""), "{error}");
}
