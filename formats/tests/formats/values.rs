use arrow::datatypes::{DataType, TimeUnit};
use weir_formats::{DateOrder, Target, TimeOptions};

use crate::{TIMESTAMP, read, target};

/// Each case is a cell, then its value or, after `!`, a part of the reason for its rejection.
#[track_caller]
fn check(data_type: DataType, times: TimeOptions, cases: &[(&str, &str)]) {
    for (cell, expected) in cases {
        let target = Target { times: times.clone(), ..target(&[("value", data_type.clone())]) };
        let outcome = read(target, format!("id;value\n1;{cell}\n")).unwrap();
        match expected.strip_prefix('!') {
            Some(reason) => assert!(outcome.rejected.concat().contains(reason), "{cell}: {outcome:?}"),
            None => assert_eq!(outcome.rows, [format!("2: {expected}")], "{cell}: {outcome:?}"),
        }
    }
}

#[test]
fn numbers_are_exact_or_rejected() {
    let plain = TimeOptions::default;
    let integers = [
        ("31.0", "31"),
        (" -7 ", "-7"),
        ("+3.1e1", "31"),
        ("N/A", "NULL"),
        ("31.5", "!not an integer"),
        ("1,000", "!decimal_mark"),
    ];
    check(DataType::Int32, plain(), &integers);
    check(
        DataType::Int32,
        plain(),
        &[("3000000000", "!range"), ("1e99999999999", "!range"), (".0", "0"), ("-", "!not an integer")],
    );
    check(
        DataType::Int64,
        plain(),
        &[("-9223372036854775808", "-9223372036854775808"), ("9007199254740993.0", "9007199254740993")],
    );
    check(DataType::Float64, plain(), &[("1e-3", "0.001"), ("NaN", "NaN"), ("1e999", "!range"), ("3,5", "3.5")]);
    check(DataType::Decimal128(5, 2), plain(), &[("-1.5", "-1.50"), ("1.0005", "!decimal places"), ("1000", "!range")]);
    check(DataType::Boolean, plain(), &[("Yes", "true"), ("0", "false"), ("2", "!true or false")]);
    check(DataType::Utf8, plain(), &[("NA", "NA"), (" 007", " 007")]);
}

#[test]
fn times_are_read_in_common_spellings() {
    let noon = "2023-04-01 12:00:00";
    let spellings = [
        "2023-04-01T12:00:00.000000",
        "2023/4/1 12:00",
        "2023-04-01 17:30:00+05:30",
        "2023-04-01T07:00:00-0500",
        "2023-04-01 12:00 PM UTC",
        "1 Apr 2023 12:00",
        "01-APR-23 12:00",
        "April 1, 2023, 12:00 PM",
        "Sat, 01 Apr 2023 14:00:00 +0200",
        "01/Apr/2023:12:00:00 +0000",
        "20230401T120000Z",
    ];
    check(TIMESTAMP, TimeOptions::default(), &spellings.map(|cell| (cell, noon)));
    let others = [
        ("0001-01-01", "0001-01-01 00:00:00"),
        ("2023-02-29", "!calendar"),
        ("2023-04-01 25:00", "!not a time"),
        ("2023-04-01 12:00 CET", "!not a time"),
    ];
    check(TIMESTAMP, TimeOptions::default(), &others);
    check(DataType::Date32, TimeOptions::default(), &[("1969-12-31", "1969-12-31"), (noon, "!time of day")]);
}

#[test]
fn a_date_with_a_month_name_needs_its_day_and_its_year() {
    let day = "2024-01-31 00:00:00";
    check(
        TIMESTAMP,
        TimeOptions::default(),
        &[("31 Jan 2024", day), ("31-Jan-24", day), ("Wed, January 31, 2024", day)],
    );
    check(TIMESTAMP, TimeOptions::default(), &[("Jan 2024", "!not a"), ("Jan 31 09:15:30", "!not a")]);
}

#[test]
fn what_could_mean_two_things_needs_an_option() {
    let plain = TimeOptions::default;
    check(TIMESTAMP, plain(), &[("1700000000", "!epoch_unit"), ("01/02/2024", "!date_order")]);
    let seconds = TimeOptions { epoch_unit: Some(TimeUnit::Second), ..plain() };
    check(TIMESTAMP, seconds, &[("1.5", "1970-01-01 00:00:01.500"), ("-1", "1969-12-31 23:59:59"), ("1e30", "!range")]);
    check(
        TIMESTAMP,
        TimeOptions { epoch_unit: Some(TimeUnit::Nanosecond), ..plain() },
        &[("-1", "1969-12-31 23:59:59.999999")],
    );
    check(
        TIMESTAMP,
        TimeOptions { date_order: Some(DateOrder::DayFirst), ..plain() },
        &[("01-02-24", "2024-02-01 00:00:00")],
    );
    check(
        TIMESTAMP,
        TimeOptions { date_order: Some(DateOrder::MonthFirst), ..plain() },
        &[("1/2/2024", "2024-01-02 00:00:00")],
    );
    let format = |pattern: &str| TimeOptions { timestamp_format: Some(pattern.into()), ..plain() };
    check(TIMESTAMP, format("%d/%b/%Y:%T %z"), &[("10/Oct/2000:13:55:36 -0700", "2000-10-10 20:55:36")]);
    check(TIMESTAMP, format("%Y%m%d"), &[("20240102", "2024-01-02 00:00:00")]);
}

#[test]
fn a_number_that_looks_like_a_date_gets_advice_of_its_own() {
    let serial = "!a spreadsheet's serial date";
    let cases = [("45292", serial), ("45292.395833", serial), ("45292,5", serial), ("20240131", "!'%Y%m%d'")];
    check(TIMESTAMP, TimeOptions::default(), &cases);
    check(DataType::Date32, TimeOptions::default(), &cases);
    check(TIMESTAMP, TimeOptions::default(), &[("20241399", "!epoch_unit"), ("45292.x", "!not a time such as")]);
}
