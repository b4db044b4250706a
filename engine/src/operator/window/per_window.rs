//! Whatever stands above a window's first aggregate is batch SQL. This operator runs it on each window, once all of its
//! inputs have closed that window.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, LazyLock},
};

use arrow::array::RecordBatch;

use super::waiting_windows::WaitingWindows;
use crate::operator::{History, StateSpec};
use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    operator::{BatchPlan, Dropped, Operator, OperatorFactory, Output},
    rows,
    state::{KeyedState, State, StateContext},
    time::Time,
};

/// Windows with no more rows than this on average are computed together.
const SMALL_WINDOW_ROWS: usize = 1024;

type PlanForMany = Box<dyn FnOnce() -> Option<ManyWindows> + Send>;

pub(crate) struct PerWindowFactory {
    pub(crate) plan: BatchPlan,
    /// This form of the plan computes many windows in one run. Not every plan has one, and few ever need it.
    pub(crate) for_many: LazyLock<Option<ManyWindows>, PlanForMany>,
    pub(crate) inputs: usize,
    /// Whether the windows are sessions, which can have the same end and different starts. Any other window is
    /// identified by its end.
    pub(crate) has_sessions: bool,
    /// What the plan does, in a few words for EXPLAIN.
    pub(crate) description: String,
}

/// A plan whose only input has the number of each row's window as a last column, and whose output has too. A run of a
/// plan costs as much as hundreds of rows, and sessions often have only one.
pub(crate) struct ManyWindows {
    pub(crate) plan: BatchPlan,
    /// The number of columns that the plan takes before the window's number.
    pub(crate) width: usize,
    /// The rows of each window that its LIMIT keeps. The plan leaves that to the operator.
    pub(crate) kept: Range<usize>,
}

impl OperatorFactory for PerWindowFactory {
    fn name(&self) -> &'static str {
        "per_window"
    }

    fn state(&self) -> Option<StateSpec> {
        Some(StateSpec { shape: String::new(), holds_rows: true, history: History::Recent(0) })
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        Ok(Box::new(PerWindowOperator { waiting: KeyedState::new(Arc::clone(&self), context)?, factory: self }))
    }

    fn explain(&self) -> Vec<String> {
        let mut lines = vec![format!("on each closed window: {}", self.description)];
        if self.inputs > 1 {
            lines.push("keeps: one input's closed windows, until the others close them".into());
        }
        lines
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Windowed
    }
}

struct PerWindowOperator {
    factory: Arc<PerWindowFactory>,
    waiting: KeyedState<WaitingWindows>,
}

/// The end and the start of a window.
type Bounds = (Time, Time);

impl PerWindowFactory {
    /// Returns each run of rows that are of one window.
    fn runs(&self, closed: &Batch) -> Result<Vec<(Bounds, Range<usize>)>> {
        let (starts, ends) = closed.bounds()?;
        let window = |row: usize| (ends[row], if self.has_sessions { starts[row] } else { 0 });
        let mut first = 0;
        let run_ends = (1..=ends.len()).filter(|&row| row == ends.len() || window(row) != window(row - 1));
        Ok(run_ends.map(|next| (window(first), std::mem::replace(&mut first, next)..next)).collect())
    }

    fn run_on_each(&self, due: &[(usize, Batch)], out: &mut dyn Output) -> Result<()> {
        let mut windows = BTreeMap::<Bounds, Vec<Vec<RecordBatch>>>::new();
        for (input, closed) in due {
            for (window, rows) in self.runs(closed)? {
                let tables = windows.entry(window).or_insert_with(|| vec![Vec::new(); self.inputs]);
                tables[*input].push(closed.data.slice(rows.start, rows.len()));
            }
        }
        for ((end, start), tables) in windows {
            match self.plan.run(&tables) {
                Ok(outcome) => {
                    for reason in outcome.failures {
                        out.dropped(Dropped::failed(None, reason));
                    }
                    out.rows(Batch::closed_window(outcome.rows, start, end))?;
                }
                Err(error) => out.dropped(Dropped::failed_window(&error.unless_fatal()?, end)),
            }
        }
        Ok(())
    }

    /// Returns the results of all windows from one run. Returns `None` if that is not possible or not worth it, or if
    /// anything fails, since only a run of its own shows what that costs a window.
    fn run_on_all(&self, due: &[(usize, Batch)]) -> Result<Option<Batch>> {
        let runs = due.iter().map(|(_, closed)| self.runs(closed)).collect::<Result<Vec<_>>>()?;
        let mut windows = Vec::from_iter(runs.iter().flatten().map(|&(window, _)| window));
        windows.sort_unstable();
        windows.dedup();
        if windows.len() < 2
            || due.iter().map(|(_, closed)| closed.num_rows()).sum::<usize>() > SMALL_WINDOW_ROWS * windows.len()
        {
            return Ok(None);
        }
        let Some(ManyWindows { plan, width, kept }) = &*self.for_many else { return Ok(None) };
        let numbered = |closed: &Batch, runs: &[(Bounds, Range<usize>)]| {
            let number = |window: &Bounds| windows.partition_point(|other| other < window) as i64;
            let numbers = runs.iter().flat_map(|(window, rows)| std::iter::repeat_n(number(window), rows.len()));
            rows::extended(&closed.data.project(&Vec::from_iter(0..*width))?, [rows::integer_column(numbers.collect())])
        };
        let input = due.iter().zip(&runs).map(|((_, closed), runs)| numbered(closed, runs));
        let results = match plan.run(&[input.collect::<Result<_>>()?]) {
            Ok(outcome) if outcome.failures.is_empty() => outcome.rows,
            Ok(_) => return Ok(None),
            Err(error) => return error.unless_fatal().map(|_| None),
        };
        let (results, [numbers]) = rows::split_last::<1>(&results)?;
        let window_of = |&row: &u32| rows::as_integers(&numbers)[row as usize] as usize;
        let mut order = Vec::from_iter(0..results.num_rows() as u32);
        order.sort_by_key(window_of);
        let of_windows = order.chunk_by(|a, b| window_of(a) == window_of(b));
        let order = Vec::from_iter(of_windows.flat_map(|rows| rows.iter().skip(kept.start).take(kept.len())).copied());
        let (ends, starts) = order.iter().map(|row| windows[window_of(row)]).unzip();
        Ok(Some(Batch::closed(rows::take(&results, order)?, starts, ends)))
    }
}

impl Operator for PerWindowOperator {
    fn push(&mut self, input: usize, closed: Batch, _: &mut dyn Output) -> Result<()> {
        self.waiting.push(input, &closed.flatten()?, &mut |_| Ok(()))
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.waiting.advance(watermark, &mut |parts| {
            let due = parts.concat();
            match self.factory.run_on_all(&due)? {
                Some(results) => out.rows(results),
                None => self.factory.run_on_each(&due, out),
            }
        })?;
        out.watermark(watermark)
    }

    fn state(&self) -> Option<&dyn State> {
        Some(&self.waiting)
    }

    fn state_mut(&mut self) -> Option<&mut dyn State> {
        Some(&mut self.waiting)
    }
}
