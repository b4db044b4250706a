//! The ordering buffer: it holds rows until the watermark has passed them, and releases them in the order of their
//! event times and then of their arrival. All the rows of one time come in one batch.
//!
//! The results of windows, joins and patterns have no arrival that disorder would leave alone, so their values decide.

use std::{collections::BTreeMap, sync::Arc};

use arrow::{
    array::RecordBatch,
    compute::SortOptions,
    row::{RowConverter, SortField},
};

use super::{Blueprint, Collector, Junction, Key, Meeting, Operator, Sharing, on_time};
use crate::{
    Result, Time,
    rows::{self, STAMPS},
};

/// The last column of its input before the stamps is the event time. Before that, the output has each row's rank
/// among those of its time.
pub(crate) struct Ordering {
    /// Whether a result can depend on the order among rows of equal time.
    pub(crate) breaks_ties: bool,
    /// Rows that differ in these need no order among them.
    pub(crate) keys: Vec<Key>,
}

impl Blueprint for Ordering {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(Running { breaks_ties: self.breaks_ties, runs: BTreeMap::new(), count: 0 }))
    }

    fn sharing(self: Arc<Self>) -> Sharing {
        Sharing::Meeting(Meeting {
            before: Some(Arc::new(Junction::OnTime)),
            keys: vec![self.keys.clone()],
            ..Meeting::default()
        })
    }

    fn explain(&self) -> Vec<String> {
        ["order by event time", "keeps: each row, until the watermark passes it"].map(String::from).into()
    }
}

struct Running {
    breaks_ties: bool,
    /// Sorted batches, by their first time and then in the order in which they came.
    runs: BTreeMap<(Time, u64), RecordBatch>,
    count: u64,
}

impl Running {
    fn hold(&mut self, input: &RecordBatch) -> Result<()> {
        if input.num_rows() > 0 {
            let run = sorted(input, false)?;
            self.count += 1;
            self.runs.insert((rows::times(&run)[0], self.count), run);
        }
        Ok(())
    }
}

fn sorted(input: &RecordBatch, breaks_ties: bool) -> Result<RecordBatch> {
    let (times, arrivals) = (rows::times(input), rows::arrivals(input));
    let key = |&row: &u32| (times[row as usize], arrivals[row as usize].min(rows::DERIVED));
    let mut order: Vec<u32> = (0..input.num_rows() as u32).collect();
    if !order.is_sorted_by_key(key) {
        order.sort_by_key(key);
    }
    let is_tie = |a: &u32, b: &u32| key(a).1 == rows::DERIVED && key(a) == key(b);
    if breaks_ties && order.array_windows().any(|[a, b]| is_tie(a, b)) {
        let ascending = SortOptions::default().nulls_last();
        let fields =
            input.columns().iter().map(|column| SortField::new_with_options(column.data_type().clone(), ascending));
        let width = input.num_columns() - STAMPS;
        let values = RowConverter::new(fields.take(width).collect())?.convert_columns(&input.columns()[..width])?;
        order.chunk_by_mut(is_tie).for_each(|tied| tied.sort_by_key(|&row| values.row(row as usize)));
    }
    if order.is_sorted() { Ok(input.clone()) } else { rows::take(input, order) }
}

fn ranked(sorted: &RecordBatch) -> Result<RecordBatch> {
    let mut ranks = Vec::with_capacity(sorted.num_rows());
    rows::times(sorted).chunk_by(Time::eq).for_each(|peers| ranks.extend(0..peers.len() as i64));
    let mut columns = sorted.columns().to_vec();
    columns.insert(columns.len() - STAMPS - 1, rows::integer_column(ranks));
    rows::batch(columns, sorted.num_rows())
}

/// Rows with the same stamps, such as the items of one list, stay in the order in which they came.
fn in_order_of_arrival(mut runs: Vec<(u64, RecordBatch)>) -> Vec<RecordBatch> {
    runs.sort_by_key(|&(count, _)| count);
    runs.into_iter().map(|(_, run)| run).collect()
}

impl Operator for Running {
    fn state_bytes(&self) -> usize {
        self.runs.values().map(rows::bytes).sum()
    }

    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<()> {
        self.hold(&on_time(input, out)?)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Collector) -> Result<()> {
        // A row at the watermark itself is not late, so more of that time may come.
        let mut released = Vec::new();
        while let Some(entry) = self.runs.first_entry().filter(|entry| entry.key().0 < watermark) {
            let ((_, count), run) = entry.remove_entry();
            let ready = rows::times(&run).partition_point(|&time| time < watermark);
            released.push((count, run.slice(0, ready)));
            if let Some(&next) = rows::times(&run).get(ready) {
                self.runs.insert((next, count), run.slice(ready, run.num_rows() - ready));
            }
        }
        if !released.is_empty() {
            out.rows(ranked(&sorted(&rows::concat(&in_order_of_arrival(released))?, self.breaks_ties)?)?)?;
        }
        out.watermark(watermark)
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        Ok(in_order_of_arrival(self.runs.iter().map(|(&(_, count), run)| (count, run.clone())).collect()))
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        self.hold(state)
    }

    fn next_close(&self) -> Option<Time> {
        self.runs.first_key_value().map(|(&(time, _), _)| time + 1)
    }
}
