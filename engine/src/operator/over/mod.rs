//! OVER on a stream, which aggregates a frame of the earlier rows of each key.
//!
//! A key keeps the rows that may yet enter or leave a frame, and states that stand for the others (`frames`). A segment
//! tree computes the frames of a batch together (`evaluation`).

mod calls;
mod distinct;
mod distinct_frames;
mod evaluation;
mod frame;
mod frames;
mod percentiles;
mod shard;

use std::{ops::Range, sync::Arc};

use arrow::{array::RecordBatch, datatypes::DataType};
pub(crate) use frame::{Frame, Unit};

use self::{
    calls::OverPlan,
    shard::{OverShard, Results},
};
use super::{History, Operator, OperatorFactory, Output, RequiredDistribution, StateSpec, freed_by_ttl};
use crate::{
    aggregate::Call,
    batch::{Batch, HiddenColumns},
    error::{Error, Result},
    rows,
    state::{KeyedState, Part, State, StateContext},
    time::Time,
    types::type_names,
};

/// Plans an OVER. Its input is sorted by time, and the visible columns are those that it passes on, the arguments of
/// the calls, and the keys. Its output has a column for each call in place of the arguments and the keys.
pub(crate) struct OverFactory {
    /// The number of columns that are passed on.
    pub(crate) passed: usize,
    /// The number of columns that the calls read.
    pub(crate) arguments: usize,
    /// The calls count their columns from the first argument.
    pub(crate) calls: Vec<Call>,
    pub(crate) keys: Vec<DataType>,
    pub(crate) frame: Frame,
    /// Whether a result holds all the values of its frame, so that a batch's results may not fit in memory together.
    pub(crate) collects_values: bool,
    /// A key starts afresh after a longer gap between its rows.
    pub(crate) ttl: Option<i64>,
    pub(crate) description: String,
}

impl OverFactory {
    /// Returns how long after its last row a key's state can matter.
    fn horizon(&self) -> Option<i64> {
        let length = self.frame.start.filter(|_| self.frame.unit == Unit::Microseconds);
        match (length, self.ttl) {
            (Some(length), Some(ttl)) => Some(length.min(ttl)),
            (length, ttl) => length.or(ttl),
        }
    }
}

impl OperatorFactory for OverFactory {
    fn name(&self) -> &'static str {
        "over"
    }

    fn hidden_columns(&self, input: HiddenColumns) -> HiddenColumns {
        input
    }

    fn state(&self) -> Option<StateSpec> {
        let Frame { unit, start, end } = self.frame;
        let history = start.filter(|_| unit == Unit::Microseconds).map_or(History::All, History::Recent);
        let unit = if unit == Unit::Rows { "rows" } else { "range" };
        let start = start.map_or("unbounded".into(), |start| start.to_string());
        let shape = format!("{unit} {start} to {end}; keys {}; {}", type_names(&self.keys), Call::shapes(&self.calls));
        Some(StateSpec { shape, holds_rows: true, history })
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        let passed = self.passed;
        Ok(Box::new(OverOperator { passed, state: KeyedState::new(Arc::new(OverPlan::new(self)), context)? }))
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        // The sort upstream has brought the rows of each key together.
        RequiredDistribution::Any
    }

    fn explain(&self) -> Vec<String> {
        let (keeps, freed) = match (self.frame.start, self.frame.unit) {
            (None, _) => ("one partial result".into(), freed_by_ttl(self.ttl)),
            (Some(count), Unit::Rows) => (format!("the last {count} of the rows"), freed_by_ttl(self.ttl)),
            (Some(_), Unit::Microseconds) => {
                ("the rows of one frame".into(), "freed: when the watermark has left the frame".into())
            }
        };
        vec![format!("over earlier rows: {}", self.description), format!("keeps: for each key, {keeps}"), freed]
    }
}

struct OverOperator {
    passed: usize,
    state: KeyedState<OverShard>,
}

/// Returns the results of these rows of the input, from the shards that took them.
fn results(parts: &mut [Part<Results>], input_rows: Range<usize>) -> Result<RecordBatch> {
    let mut batches = Vec::new();
    let mut places = vec![(0, 0); if parts.len() > 1 { input_rows.len() } else { 0 }];
    for Part { rows, output } in parts {
        let rows = rows.as_deref();
        let own_index = |row: usize| rows.map_or(row, |rows| rows.partition_point(|&own| (own as usize) < row));
        let own = own_index(input_rows.start)..own_index(input_rows.end);
        if let Some(rows) = rows.filter(|_| !places.is_empty()) {
            for (index, &row) in rows[own.clone()].iter().enumerate() {
                places[row as usize - input_rows.start] = (batches.len(), index);
            }
        }
        match output {
            _ if own.is_empty() => {}
            Results::Ready(all) => batches.push(all.slice(own.start, own.len())),
            Results::Deferred(evaluation) => batches.push(evaluation.results(own)?),
            Results::None => return Err(Error::internal("a shard of OVER has no results")),
        }
    }
    if batches.len() == 1 { Ok(batches.remove(0)) } else { rows::gather(&Vec::from_iter(&batches), &places) }
}

impl Operator for OverOperator {
    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        let count = input.num_rows();
        let own = [&input.data.columns()[self.passed..], std::slice::from_ref(input.time_column()?)].concat();
        self.state.push(0, &rows::batch(own, count)?, &mut |mut parts| {
            let at_once = |part: &Part<Results>| match &part.output {
                Results::Deferred(evaluation) => evaluation.collected_at_once(),
                _ => count,
            };
            let at_once = parts.iter().map(at_once).fold(count, usize::min);
            for first in (0..count).step_by(at_once) {
                let slice = input.slice(first, at_once.min(count - first));
                let results = results(&mut parts, first..first + slice.num_rows())?;
                let columns = [&slice.data.columns()[..self.passed], results.columns()].concat();
                out.rows(slice.with_data(columns)?)?;
            }
            Ok(())
        })
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.state.advance(watermark, &mut |_| Ok(()))?;
        out.watermark(watermark)
    }

    fn state(&self) -> Option<&dyn State> {
        Some(&self.state)
    }

    fn state_mut(&mut self) -> Option<&mut dyn State> {
        Some(&mut self.state)
    }
}
