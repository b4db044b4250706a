//! The sort by event time that comes before OVER and MATCH_RECOGNIZE.
//!
//! It holds rows until the watermark has passed them, and releases them in the order of their event times and then of
//! their arrival. All the rows of one time are emitted in one batch.
//!
//! The arrivals of the results of windows, joins and patterns depend on the disorder of the input. So ties among such
//! rows are broken by their values instead.

use std::{collections::BTreeMap, sync::Arc};

use arrow::{
    array::{Array, AsArray, RecordBatch, UInt64Array},
    compute::SortOptions,
    datatypes::{DataType, UInt64Type},
    row::{RowConverter, SortField},
};

use super::{
    ExchangeOperator, KeyColumn, Operator, OperatorFactory, Output, Repartition, RequiredDistribution,
    dropped::drop_late_rows, emitted::Emitted,
};
use crate::operator::{History, StateSpec};
use crate::{
    arrival::DERIVED,
    batch::{Batch, HiddenColumns},
    error::Result,
    rows,
    state::{Access, KeyedState, Layout, Shard, ShardInput, State, StateContext},
    time::Time,
};

/// An export merges runs up to about this size.
const MERGED_BYTES: usize = 16 << 20;
/// The hidden columns of the sort's input and output: the event time, but no keys.
pub(super) const SORTED: HiddenColumns = HiddenColumns::Timed { keys: 0 };

/// Plans the sort. Its output has one more visible column: each row's rank among the rows of its time.
pub(crate) struct TemporalSortFactory {
    /// Whether a result can depend on the order among rows of equal time.
    pub(crate) breaks_ties: bool,
    /// Rows that differ in these columns need no order among them.
    pub(crate) keys: Vec<KeyColumn>,
}

impl OperatorFactory for TemporalSortFactory {
    fn name(&self) -> &'static str {
        "temporal_sort"
    }

    fn state(&self) -> Option<StateSpec> {
        Some(StateSpec { shape: String::new(), holds_rows: true, history: History::Recent(0) })
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        Ok(Box::new(TemporalSortOperator(KeyedState::new(self, context)?)))
    }

    fn explain(&self) -> Vec<String> {
        ["order by event time", "keeps: each row, until the watermark passes it"].map(String::from).into()
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        SORTED
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        RequiredDistribution::Repartition(Repartition {
            keys: vec![self.keys.clone()],
            before: Some(Arc::new(ExchangeOperator::OnTime)),
            ..Repartition::default()
        })
    }
}

struct TemporalSortOperator(KeyedState<SortedRuns>);

impl Operator for TemporalSortOperator {
    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        self.0.push(0, &drop_late_rows(&input, out)?.flatten()?, &mut |_| Ok(()))
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.0.advance(watermark, &mut |parts| Emitted::joined(parts).pass_on(out))?;
        out.watermark(watermark)
    }

    fn state(&self) -> Option<&dyn State> {
        Some(&self.0)
    }

    fn state_mut(&mut self) -> Option<&mut dyn State> {
        Some(&mut self.0)
    }
}

/// The rows that wait. They come in their flat form, and are exported in it, followed by the number of their batch.
struct SortedRuns {
    breaks_ties: bool,
    /// Sorted batches with their sizes, by their first time and then by a number of their own. The last visible column
    /// numbers the batch in which a row came. Rows with the same stamps, such as the items of one list, have no other order.
    runs: BTreeMap<(Time, u64), (Batch, usize)>,
    /// This number is above that of every batch and run so far.
    next_number: u64,
    bytes: usize,
}

impl SortedRuns {
    fn hold(&mut self, run: Batch) -> Result<()> {
        if let Some(&first_time) = run.times()?.first() {
            let bytes = run.bytes();
            self.bytes += bytes;
            self.runs.insert((first_time, self.next_number), (run, bytes));
            self.next_number += 1;
        }
        Ok(())
    }
}

fn batch_numbers(run: &Batch) -> &[u64] {
    run.data.column(run.data.num_columns() - 1).as_primitive::<UInt64Type>().values()
}

fn sorted(input: &Batch, breaks_ties: bool) -> Result<Batch> {
    let times = input.times()?;
    // Rows mostly come in order, and without ties.
    if times.array_windows().fold(true, |all, [earlier, later]| all & (earlier < later)) {
        return Ok(input.clone());
    }
    let arrivals = input.arrivals();
    let numbers = batch_numbers(input);
    let key = |&row: &u32| (times[row as usize], arrivals[row as usize].min(DERIVED));
    let whole_key = |row: &u32| (key(row), numbers[*row as usize]);
    let mut order: Vec<u32> = (0..input.num_rows() as u32).collect();
    if !order.is_sorted_by_key(whole_key) {
        order.sort_by_key(whole_key);
    }
    let is_tie = |a: &u32, b: &u32| key(a).1 == DERIVED && key(a) == key(b);
    if breaks_ties && order.array_windows().any(|[a, b]| is_tie(a, b)) {
        let ascending = SortOptions::default().nulls_last();
        let columns = &input.data.columns()[..input.data.num_columns() - 1];
        let columns = [columns, std::slice::from_ref(input.time_column()?)].concat();
        let fields = columns.iter().map(|column| SortField::new_with_options(column.data_type().clone(), ascending));
        let values = RowConverter::new(fields.collect())?.convert_columns(&columns)?;
        for tied in order.chunk_by_mut(is_tie) {
            tied.sort_by_key(|&row| values.row(row as usize));
        }
    }
    if order.is_sorted() { Ok(input.clone()) } else { input.take(order) }
}

/// Replaces the number of each row's batch with its rank among the rows of its time.
fn ranked(sorted: Batch) -> Result<Batch> {
    let mut ranks: Vec<i64> = Vec::with_capacity(sorted.num_rows());
    for peers in sorted.times()?.chunk_by(Time::eq) {
        ranks.extend(0..peers.len() as i64);
    }
    let mut columns = sorted.data.columns().to_vec();
    columns.pop();
    columns.push(rows::integer_column(ranks));
    sorted.with_data(columns)
}

/// Joins runs, each with its number, into one. The parts of a batch that has been cut stay in their order.
fn merged(mut runs: Vec<(u64, Batch)>, breaks_ties: bool) -> Result<Batch> {
    runs.sort_by_key(|&(number, _)| number);
    sorted(&Batch::concat(&Vec::from_iter(runs.into_iter().map(|(_, run)| run)))?, breaks_ties)
}

impl Shard for SortedRuns {
    type Plan = TemporalSortFactory;
    type Output = Emitted;

    fn layout(_: &TemporalSortFactory) -> Layout {
        Layout { access: Access::ByTime, is_keyed: false, emits_when_due: true, merges_rows: false }
    }

    fn new(factory: &Arc<TemporalSortFactory>) -> Result<Self> {
        Ok(Self { breaks_ties: factory.breaks_ties, runs: BTreeMap::new(), next_number: 0, bytes: 0 })
    }

    fn push(&mut self, ShardInput { rows, .. }: ShardInput, _: &mut Emitted) -> Result<()> {
        let numbers = UInt64Array::from_value(self.next_number, rows.num_rows());
        self.restore(&rows::extended(rows, [Arc::new(numbers) as _])?)
    }

    fn advance(&mut self, watermark: Time, out: &mut Emitted) -> Result<()> {
        // A row at the watermark itself is not late, so more rows of that time may come.
        let mut released = Vec::new();
        while let Some(entry) = self.runs.first_entry().filter(|entry| entry.key().0 < watermark) {
            let ((_, number), (run, bytes)) = entry.remove_entry();
            let times = run.times()?;
            let ready = times.partition_point(|&time| time < watermark);
            released.push((number, run.slice(0, ready)));
            match times.get(ready) {
                // The rest keeps the whole batch in memory.
                Some(&next) => _ = self.runs.insert((next, number), (run.slice(ready, times.len() - ready), bytes)),
                None => self.bytes -= bytes,
            }
        }
        if released.is_empty() { Ok(()) } else { out.rows(ranked(merged(released, self.breaks_ties)?)?) }
    }

    fn next_due(&self) -> Option<Time> {
        self.runs.first_key_value().map(|(&(time, _), _)| time + 1)
    }

    fn bytes(&self) -> usize {
        self.bytes
    }

    /// Neighbouring runs are merged, so that few of them overlap in time when they come back from the disk.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let mut runs = Vec::from_iter(self.runs.iter().map(|(&(_, number), (run, bytes))| (number, run, *bytes)));
        runs.sort_by_key(|&(number, ..)| number);
        let mut total = 0;
        let fits = |&(.., bytes): &(u64, &Batch, usize), _: &(u64, &Batch, usize)| {
            total = if total + bytes < MERGED_BYTES { total + bytes } else { 0 };
            total > 0
        };
        let export = |runs: &[(u64, &Batch, usize)]| {
            let run = merged(runs.iter().map(|&(number, run, _)| (number, run.clone())).collect(), false)?;
            let (data, numbers) = rows::split_last::<1>(&run.data)?;
            rows::extended(&run.with_data(data.columns().to_vec())?.flatten()?, numbers)
        };
        runs.chunk_by(fits).map(export).collect()
    }

    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>> {
        Ok(Batch::unflatten(&rows::split_last::<1>(state)?.0, SORTED)?.times()?.iter().map(|time| time + 1).collect())
    }

    fn emptied(&self, factory: &Arc<TemporalSortFactory>) -> Result<Self> {
        Ok(Self { next_number: self.next_number, ..Self::new(factory)? })
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        // Format version 1 has no numbers, and has its batches in the order in which they came.
        if *state.column(state.num_columns() - 1).data_type() != DataType::UInt64 {
            return self.push(ShardInput { input: 0, rows: state, hashes: None }, &mut Emitted::default());
        }
        let (flat, numbers) = rows::split_last::<1>(state)?;
        let rows = Batch::unflatten(&flat, SORTED)?;
        let columns = [rows.data.columns(), &numbers].concat();
        let run = rows.with_data(columns)?;
        self.next_number = batch_numbers(&run).iter().copied().fold(self.next_number, u64::max);
        self.hold(sorted(&run, false)?)
    }
}
