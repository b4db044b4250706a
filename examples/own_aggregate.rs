//! Adding an aggregate of your own: `cargo run --example own_aggregate`.
//!
//! Any DataFusion aggregate will do. Its state must merge in any order, since windows are put together from slices of
//! time, and it is what checkpoints store. To serve it, give the service to `weir_server::serve`.

use std::{error::Error, sync::Arc};

use arrow::{
    array::{ArrayRef, AsArray},
    compute::sum,
    datatypes::{DataType, Float64Type, UInt64Type},
    util::pretty::print_batches,
};
use datafusion::{
    common::{Result, ScalarValue},
    logical_expr::{Accumulator, AggregateUDF, Volatility, create_udaf, function::AccumulatorArgs},
};
use weir_client::{Client, Outcome};
use weir_server::{Config, Service, add_aggregates};

#[derive(Debug, Default)]
struct GeometricMean {
    sum_of_logs: f64,
    count: u64,
}

impl Accumulator for GeometricMean {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        for value in arguments[0].as_primitive::<Float64Type>().iter().flatten() {
            self.sum_of_logs += value.ln();
            self.count += 1;
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.sum_of_logs.into(), self.count.into()])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.sum_of_logs += sum(states[0].as_primitive::<Float64Type>()).unwrap_or(0.0);
        self.count += sum(states[1].as_primitive::<UInt64Type>()).unwrap_or(0);
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok((self.count > 0).then(|| (self.sum_of_logs / self.count as f64).exp()).into())
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}

fn geometric_mean() -> AggregateUDF {
    let arguments = vec![DataType::Float64];
    let result = Arc::new(DataType::Float64);
    let state = Arc::new(vec![DataType::Float64, DataType::UInt64]);
    let start = Arc::new(|_: AccumulatorArgs| Ok(Box::new(GeometricMean::default()) as _));
    create_udaf("geometric_mean", arguments, result, Volatility::Immutable, start, state)
}

const SQL: &str = "
    CREATE STREAM growth (day TIMESTAMP, factor DOUBLE, WATERMARK FOR day AS day);
    CREATE QUERY two_days AS
    SELECT window_end, round(geometric_mean(factor), 6) AS factor
    FROM HOP(growth, day, INTERVAL '1' DAY, INTERVAL '2' DAY) GROUP BY window_end;

    INSERT INTO growth VALUES ('2024-01-01', 2), ('2024-01-02', 8);
    FINISH STREAM growth;
    SELECT * FROM two_days";

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    add_aggregates(vec![geometric_mean()])?;
    let client = Client::in_process(Service::new(Config::default())?);
    if let Some(Outcome::Rows(rows)) = client.execute(SQL).await?.pop() {
        print_batches(&[rows])?;
    }
    Ok(())
}
