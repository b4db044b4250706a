//! However the rows are split and the states merged, each aggregate returns the exact answer, or one within its bound.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, StringArray},
    datatypes::{Field, Float64Type, Int64Type, Schema},
    util::pretty::pretty_format_batches,
};
use datafusion::{
    common::ScalarValue,
    execution::FunctionRegistry,
    logical_expr::{EmitTo, GroupSelection, GroupsAccumulator},
    physical_expr::{
        GroupsAccumulatorAdapter,
        aggregate::AggregateExprBuilder,
        expressions::{Column, lit},
    },
    prelude::SessionContext,
};
use fastrand::Rng;

const GROUPS: usize = 3;

fn context() -> SessionContext {
    let mut context = SessionContext::new();
    weir_udafs::register(&mut context).unwrap();
    context
}

/// Makes accumulators for `name(columns…, constants…)`.
fn factory(
    name: &str,
    columns: &[ArrayRef],
    constants: &[ScalarValue],
) -> impl Fn() -> Box<dyn GroupsAccumulator> + use<> {
    let fields: Vec<_> = columns.iter().map(|column| Field::new("", column.data_type().clone(), true)).collect();
    let arguments =
        (0..columns.len()).map(|index| Arc::new(Column::new("", index)) as _).chain(constants.iter().cloned().map(lit));
    let builder = AggregateExprBuilder::new(context().udaf(name).unwrap(), arguments.collect());
    let call = Arc::new(builder.schema(Arc::new(Schema::new(fields))).alias(name).build().unwrap());
    move || {
        let call = Arc::clone(&call);
        match call.groups_accumulator_supported() {
            true => call.create_groups_accumulator().unwrap(),
            false => Box::new(GroupsAccumulatorAdapter::new(move || call.create_accumulator())),
        }
    }
}

struct Input {
    groups: Vec<usize>,
    filter: BooleanArray,
}

impl Input {
    fn new(rng: &mut Rng, rows: usize) -> Self {
        let filter = (0..rows).map(|_| (rng.u8(..20) > 0).then(|| rng.u8(..10) > 0)).collect();
        Self { groups: (0..rows).map(|_| rng.usize(..GROUPS)).collect(), filter }
    }

    fn rows_of(&self, group: usize) -> impl Iterator<Item = usize> {
        (0..self.groups.len())
            .filter(move |&row| self.groups[row] == group && self.filter.is_valid(row) && self.filter.value(row))
    }

    fn values_of(&self, group: usize, values: &Float64Array) -> Vec<f64> {
        self.rows_of(group).filter(|&row| values.is_valid(row)).map(|row| values.value(row)).collect()
    }

    /// Aggregates random stretches of the rows apart, and merges their states in a random tree.
    fn split_and_merge(&self, rng: &mut Rng, name: &str, columns: &[ArrayRef], constants: &[ScalarValue]) -> ArrayRef {
        let new = factory(name, columns, constants);
        let rows = self.groups.len();
        let mut cuts: Vec<usize> = (0..rng.usize(..30)).map(|_| rng.usize(..=rows)).chain([0, rows]).collect();
        cuts.sort();
        let mut parts = Vec::new();
        for cut in cuts.windows(2) {
            let (start, length) = (cut[0], cut[1] - cut[0]);
            let slices: Vec<_> = columns.iter().map(|column| column.slice(start, length)).collect();
            let mut part = new();
            part.update_batch(&slices, &self.groups[start..cut[1]], Some(&self.filter.slice(start, length)), GROUPS)
                .unwrap();
            parts.push(part);
        }
        while parts.len() > 1 {
            let mut part = parts.swap_remove(rng.usize(..parts.len()));
            let state = match part.supports_state_preserving() && rng.bool() {
                true => part.state_preserving(GroupSelection::all(GROUPS)),
                false => part.state(EmitTo::All),
            };
            let into = rng.usize(..parts.len());
            parts[into].merge_batch(&state.unwrap(), &Vec::from_iter(0..GROUPS), GROUPS).unwrap();
        }
        parts[0].evaluate(EmitTo::All).unwrap()
    }
}

/// Generates values that are even, skewed, clustered like power-on hours, full of ties, sorted, or large and close.
fn values(rng: &mut Rng, rows: usize) -> Float64Array {
    let kind = rng.u8(..6);
    let mut value = |row: usize| match kind {
        0 => rng.f64() * 200.0 - 100.0,
        1 => (rng.f64() * 20.0).exp(),
        2 if rng.u8(..8) == 0 => f64::from(rng.u32(..60_000)),
        2 => f64::from(49_140 + rng.u32(..12)),
        3 => f64::from(rng.u8(..4)),
        4 => row as f64,
        _ => 1e9 + rng.f64(),
    };
    (0..rows).map(|row| Some(value(row)).filter(|_| row % 11 != 10)).collect()
}

fn cases() -> impl Iterator<Item = (u64, Rng, usize)> {
    (0..60).map(|seed| (seed, Rng::with_seed(seed), [0, 2, 5, 300, 20_000][seed as usize % 5]))
}

#[test]
fn welford_matches_two_passes() {
    for (seed, mut rng, rows) in cases() {
        let input = Input::new(&mut rng, rows);
        let values = values(&mut rng, rows);
        for (name, lost_freedom) in [("welford_stddev", 1), ("welford_stddev_pop", 0)] {
            let result = input.split_and_merge(&mut rng, name, &[Arc::new(values.clone())], &[]);
            for (group, got) in result.as_primitive::<Float64Type>().iter().enumerate() {
                let all = input.values_of(group, &values);
                let shifted: Vec<f64> = all.iter().map(|value| value - all[0]).collect();
                let mean = shifted.iter().sum::<f64>() / all.len() as f64;
                let squares: f64 = shifted.iter().map(|value| (value - mean).powi(2)).sum();
                let exact = (all.len() > lost_freedom).then(|| (squares / (all.len() - lost_freedom) as f64).sqrt());
                assert_eq!(got.is_some(), exact.is_some(), "seed {seed}");
                let got = got.unwrap_or(0.0);
                let exact = exact.unwrap_or(0.0);
                assert!((got - exact).abs() <= 1e-6 + 1e-9 * exact, "seed {seed}: {name} is {got}, not {exact}");
            }
        }
    }
}

#[test]
fn tdigest_is_within_a_percent_of_rank_and_exact_at_the_ends() {
    for (seed, mut rng, rows) in cases() {
        let input = Input::new(&mut rng, rows);
        let values = values(&mut rng, rows);
        for quantile in [0.0, 0.25, 0.5, rng.f64(), 1.0] {
            let result =
                input.split_and_merge(&mut rng, "tdigest_quantile", &[Arc::new(values.clone())], &[quantile.into()]);
            for (group, got) in result.as_primitive::<Float64Type>().iter().enumerate() {
                let mut all = input.values_of(group, &values);
                all.sort_by(f64::total_cmp);
                assert_eq!(got.is_some(), !all.is_empty(), "seed {seed}");
                let Some(got) = got else { continue };
                let slack = if quantile == 0.0 || quantile == 1.0 { 0.0 } else { 0.01 };
                let count = all.len() as f64;
                // The value of rank r stands at r - 0.5, and the estimate may lie between two neighbours.
                let at = |rank: f64| all[(rank.max(0.0) as usize).min(all.len() - 1)];
                let bounds =
                    at(((quantile - slack) * count - 0.5).floor())..=at(((quantile + slack) * count - 0.5).ceil());
                assert!(bounds.contains(&got), "seed {seed}: quantile {quantile} is {got}, outside {bounds:?}");
            }
        }
    }
}

#[test]
fn top_failures_matches_counting() {
    for (seed, mut rng, rows) in cases() {
        let rows = rows.min(2000);
        let k = rng.usize(1..8);
        let input = Input::new(&mut rng, rows);
        let vaults: Int64Array = (0..rows).map(|_| Some(rng.i64(0..12)).filter(|&vault| vault > 0)).collect();
        let serials = StringArray::from_iter_values((0..rows).map(|_| rng.u16(..).to_string()));
        let columns: [ArrayRef; 3] =
            [Arc::new(vaults.clone()), Arc::new(StringArray::from(vec!["m"; rows])), Arc::new(serials.clone())];
        let result = input.split_and_merge(&mut rng, "top_failures", &columns, &[(k as i64).into()]);

        for (group, ranking) in result.as_list::<i32>().iter().enumerate() {
            let disks_of = |vault| {
                let rows = input.rows_of(group).filter(|&row| vaults.is_valid(row) && vaults.value(row) == vault);
                let mut disks: Vec<String> = rows.map(|row| serials.value(row).to_owned()).collect();
                disks.sort();
                (-(disks.len() as i64), vault, disks)
            };
            let mut exact: Vec<_> = (1..12).map(disks_of).filter(|(count, ..)| *count < 0).collect();
            exact.sort();
            exact.truncate(k);

            let ranking = ranking.unwrap();
            let number = |column: usize, row| ranking.as_struct().column(column).as_primitive::<Int64Type>().value(row);
            let got = (0..ranking.len()).map(|row| {
                assert_eq!(number(0, row), row as i64 + 1, "seed {seed}");
                let disks = ranking.as_struct().column(3).as_list::<i32>().value(row);
                (
                    -number(2, row),
                    number(1, row),
                    disks.as_struct().column(1).as_string::<i32>().iter().flatten().map(String::from).collect(),
                )
            });
            assert_eq!(got.collect::<Vec<_>>(), exact, "seed {seed}");
        }
    }
}

#[test]
fn memory_does_not_grow_with_the_rows() {
    let values: [ArrayRef; 1] =
        [Arc::new(Float64Array::from_iter_values((0..10_000).map(|row| f64::from(row * 7919 % 10_007))))];
    for (name, constants, limit) in [("welford_stddev", vec![], 100), ("tdigest_quantile", vec![0.5.into()], 64 << 10)]
    {
        let mut accumulator = factory(name, &values, &constants)();
        for _ in 0..30 {
            accumulator.update_batch(&values, &vec![0; 10_000], None, 1).unwrap();
            assert!(accumulator.size() <= limit, "{name} takes {} bytes", accumulator.size());
        }
    }
}

async fn answer(sql: &str) -> Result<String, String> {
    let rows = async { context().sql(sql).await?.collect().await }.await.map_err(|error| error.to_string())?;
    let table = pretty_format_batches(&rows).unwrap().to_string();
    Ok(table.lines().nth(3).unwrap().split('|').map(str::trim).collect::<Vec<_>>().join(" ").trim().to_owned())
}

#[tokio::test]
async fn tdigest_of_a_few_values_does_not_interpolate_towards_an_outlier() {
    let sql = "SELECT tdigest_quantile(x, 0.75), tdigest_quantile(x, 0.81) FROM (VALUES (10), (10), (10), (10), (5000)) AS t(x)";
    assert_eq!(answer(sql).await.unwrap(), "10.0 5000.0");
}

#[tokio::test]
async fn one_call_registers_them_in_any_context() {
    let sql = "SELECT welford_stddev(x), round(welford_stddev_pop(x), 3), tdigest_quantile(x, 0.5, 100), top_failures(x, 'm', 's', 1)
               FROM (VALUES (1), (2), (3), (NULL)) AS t(x)";
    let ranking = "[{rank: 1, vault_id: 1, failures: 1, disks: [{model: m, serial_number: s}]}]";
    assert_eq!(answer(sql).await.unwrap(), format!("1.0 0.816 2.0 {ranking}"));
    assert_eq!(
        answer(
            "SELECT welford_stddev(x) IS NULL, tdigest_quantile(x, 1) IS NULL FROM (VALUES (1)) AS t(x) WHERE x > 1"
        )
        .await
        .unwrap(),
        "true true"
    );
}

#[tokio::test]
async fn infinities_and_nan_rank_where_sql_sorts_them() {
    let sql =
        "SELECT tdigest_quantile(x, 0), tdigest_quantile(x, 0.5), tdigest_quantile(x, 0.7), tdigest_quantile(x, 1)
               FROM (SELECT x::DOUBLE AS x FROM (VALUES ('-inf'), ('4'), ('4'), ('inf'), ('NaN')) AS t(x))";
    assert_eq!(answer(sql).await.unwrap(), "-inf 4.0 inf NaN");
}

#[tokio::test]
async fn wrong_arguments_are_named() {
    for (call, message) in [
        ("tdigest_quantile(x, 50)", "from 0 to 1"),
        ("tdigest_quantile(x, x)", "must be a constant"),
        ("tdigest_quantile(x, 0.5, 0)", "compression"),
        ("top_failures(x, 'm', 's', 0)", "must be positive"),
    ] {
        let error = answer(&format!("SELECT {call} FROM (VALUES (1), (2)) AS t(x)")).await.unwrap_err();
        assert!(error.contains(message), "{call}: {error}");
    }
}
