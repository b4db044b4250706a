//! Any bytes as a batch and as a file: no panic, and no row without its line.
#![no_main]

use std::sync::Arc;

use arrow::datatypes::{DataType::*, Field, Schema, TimeUnit};
use weir_formats::{DateOrder, Format, Piece, Source, Target, infer};

fn target(options: u8) -> Arc<Target> {
    let nested = Struct(vec![Field::new("a", arrow::datatypes::DataType::new_list(Int8, true), true)].into());
    let time = Timestamp(TimeUnit::Microsecond, None);
    let types = [Utf8, Int32, Float64, time, Decimal128(9, 2), Boolean, Date32, Time64(TimeUnit::Nanosecond), nested];
    let fields: Vec<Field> = ('a'..).zip(types).map(|(name, data_type)| Field::new(name, data_type, true)).collect();
    let mut target = Target::new(Arc::new(Schema::new(fields)));
    target.times.epoch_unit = (options & 1 > 0).then_some(TimeUnit::Second);
    target.times.date_order = (options & 2 > 0).then_some(DateOrder::DayFirst);
    target.decimal_mark = (options & 4 > 0).then_some(b',');
    Arc::new(target)
}

libfuzzer_sys::fuzz_target!(
    // The decoders catch the panics of Arrow's and Parquet's readers. One that escapes is still a finding.
    init: std::panic::set_hook(Box::new(|panic| eprintln!("{panic}"))),
    |input: &[u8]| {
        let Some((&options, data)) = input.split_first() else { return };
        let target = target(options);
        let format = [Format::Csv, Format::Json, Format::Arrow][usize::from(options >> 3) % 3];
        let batch = Source::new(Arc::clone(&target)).piece(format, data.to_vec().into());
        for decoded in [batch, Ok(Piece::file(&target, data.to_vec().into()))].into_iter().flatten().flat_map(Piece::decode) {
            let decoded = decoded.settled();
            assert_eq!(decoded.lines.len(), decoded.batch.num_rows());
            assert!(decoded.lines.len() as u64 + decoded.rejected.count() <= u64::from(decoded.line_count));
        }
        if format != Format::Arrow {
            let _ = infer(format, data.to_vec().into());
        }
    }
);
