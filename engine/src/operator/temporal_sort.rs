//! The sort by event time that comes before OVER and MATCH_RECOGNIZE.
//!
//! It holds rows until the watermark has passed them, and releases them in the order of their event times and then of
//! their arrival. All the rows of one time are emitted in one batch.
//!
//! The arrivals of the results of windows, joins and patterns depend on the disorder of the input. So ties among such
//! rows are broken by their values instead.

use std::{collections::BTreeMap, sync::Arc};

use arrow::{
    array::RecordBatch,
    compute::SortOptions,
    row::{RowConverter, SortField},
};

use super::{
    ExchangeOperator, KeyColumn, Operator, OperatorFactory, Output, Repartition, RequiredDistribution,
    dropped::drop_late_rows,
};
use crate::operator::{History, StateSpec};
use crate::{
    arrival::DERIVED,
    batch::{Batch, HiddenColumns},
    error::Result,
    rows,
    time::Time,
};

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

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(TemporalSortOperator { breaks_ties: self.breaks_ties, runs: BTreeMap::new(), count: 0 }))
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

struct TemporalSortOperator {
    breaks_ties: bool,
    /// Sorted batches, by their first time and then by the order in which they came.
    runs: BTreeMap<(Time, u64), Batch>,
    /// The number of batches that have come so far.
    count: u64,
}

impl TemporalSortOperator {
    fn hold(&mut self, input: &Batch) -> Result<()> {
        if input.num_rows() > 0 {
            let run = sorted(input, false)?;
            let first_time = run.times()?[0];
            self.count += 1;
            self.runs.insert((first_time, self.count), run);
        }
        Ok(())
    }
}

fn sorted(input: &Batch, breaks_ties: bool) -> Result<Batch> {
    let times = input.times()?;
    let arrivals = input.arrivals();
    let key = |&row: &u32| (times[row as usize], arrivals[row as usize].min(DERIVED));
    let mut order: Vec<u32> = (0..input.num_rows() as u32).collect();
    if !order.is_sorted_by_key(key) {
        order.sort_by_key(key);
    }
    let is_tie = |a: &u32, b: &u32| key(a).1 == DERIVED && key(a) == key(b);
    if breaks_ties && order.array_windows().any(|[a, b]| is_tie(a, b)) {
        let ascending = SortOptions::default().nulls_last();
        let columns = input.columns_without_stamps();
        let fields = columns.iter().map(|column| SortField::new_with_options(column.data_type().clone(), ascending));
        let values = RowConverter::new(fields.collect())?.convert_columns(&columns)?;
        for tied in order.chunk_by_mut(is_tie) {
            tied.sort_by_key(|&row| values.row(row as usize));
        }
    }
    if order.is_sorted() { Ok(input.clone()) } else { input.take(order) }
}

/// Appends each row's rank among the rows of its time.
fn ranked(sorted: Batch) -> Result<Batch> {
    let mut ranks: Vec<i64> = Vec::with_capacity(sorted.num_rows());
    for peers in sorted.times()?.chunk_by(Time::eq) {
        ranks.extend(0..peers.len() as i64);
    }
    let mut columns = sorted.data.columns().to_vec();
    columns.push(rows::integer_column(ranks));
    sorted.with_data(columns)
}

/// Puts runs into the order in which they came. Rows with the same stamps, such as the items of one list, have no
/// other.
fn in_order_of_arrival(mut runs: Vec<(u64, Batch)>) -> Vec<Batch> {
    runs.sort_by_key(|&(count, _)| count);
    runs.into_iter().map(|(_, run)| run).collect()
}

impl Operator for TemporalSortOperator {
    fn state_bytes(&self) -> usize {
        self.runs.values().map(Batch::bytes).sum()
    }

    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        self.hold(&drop_late_rows(&input, out)?)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        // A row at the watermark itself is not late, so more rows of that time may come.
        let mut released = Vec::new();
        while let Some(entry) = self.runs.first_entry().filter(|entry| entry.key().0 < watermark) {
            let ((_, count), run) = entry.remove_entry();
            let times = run.times()?;
            let ready = times.partition_point(|&time| time < watermark);
            released.push((count, run.slice(0, ready)));
            if let Some(&next) = times.get(ready) {
                self.runs.insert((next, count), run.slice(ready, run.num_rows() - ready));
            }
        }
        if !released.is_empty() {
            let all = Batch::concat(&in_order_of_arrival(released))?;
            out.rows(ranked(sorted(&all, self.breaks_ties)?)?)?;
        }
        out.watermark(watermark)
    }

    /// Exports the waiting rows in their flat form.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let runs = self.runs.iter().map(|(&(_, count), run)| (count, run.clone())).collect();
        in_order_of_arrival(runs).iter().map(Batch::flatten).collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        self.hold(&Batch::unflatten(state, SORTED)?)
    }

    fn next_close(&self) -> Option<Time> {
        self.runs.first_key_value().map(|(&(time, _), _)| time + 1)
    }
}
