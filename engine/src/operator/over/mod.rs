//! OVER on a stream, which aggregates a frame of the earlier rows of each key.
//!
//! A key keeps the rows that may yet enter or leave a frame. If the frame has no start, the rows before those are
//! aggregated into one state, the key's summary. A segment tree computes the frames of a batch together.

mod frame;

use std::{ops::Range, sync::Arc};

use arrow::{
    array::{ArrayRef, RecordBatch},
    datatypes::DataType,
};
pub(crate) use frame::{Frame, Unit};

use super::{
    Operator, OperatorFactory, Output, RequiredDistribution, freed_by_ttl,
    keyed::{BatchArena, RowAddress},
    keyed_rows::{GroupedRows, KeyedRows},
};
use crate::operator::{History, StateSpec};
use crate::types::type_names;
use crate::{
    aggregate::{Accumulators, Call, Read, SegmentTree},
    batch::{Batch, HiddenColumns},
    error::Result,
    rows,
    time::{NO_WATERMARK, Time},
};

/// The frames that are aggregated at once may hold about this much, each with a copy of its summary.
const MAX_AGGREGATED_BYTES: usize = 32 << 20;
/// A row of a frame is taken to add this much to an accumulator, where the row's size has not been measured.
const TYPICAL_ROW_BYTES: usize = 16;
/// Tags the exported batch of summaries. The batch of rows has the tag 0.
const SUMMARY_TAG: i64 = 1;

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

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        let keys = KeyedRows::new(&self.keys)?;
        Ok(Box::new(OverOperator { factory: self, keys, summaries: BatchArena::default(), watermark: NO_WATERMARK }))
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

struct KeyState {
    /// The place of the key's summary in the arena of summaries.
    summary: Option<RowAddress>,
    last_time: Time,
}

impl Default for KeyState {
    fn default() -> Self {
        Self { summary: None, last_time: NO_WATERMARK }
    }
}

struct OverOperator {
    factory: Arc<OverFactory>,
    /// The kept rows have the arguments of the calls, the keys and the time.
    keys: KeyedRows<KeyState>,
    /// A summary has a state for each call, the keys and the time of the last row.
    summaries: BatchArena,
    watermark: Time,
}

/// A range of grouped rows to aggregate, on top of a summary.
#[derive(Clone, PartialEq, Eq)]
struct Span {
    rows: Range<usize>,
    summary: Option<RowAddress>,
}

#[derive(Default)]
struct Work {
    /// The distinct frames. Neighbouring rows with the same frame share an entry.
    frames: Vec<Span>,
    /// The index among `frames` for each of the grouped rows that is new.
    frame_of: Vec<u32>,
    /// Each key that gets a new summary, with what goes into that and the key's last row.
    summaries: Vec<(usize, Span, u32)>,
}

impl OverOperator {
    /// Finds the frames of the new rows, and shortens each segment to the rows that its key still needs.
    fn prepare(&mut self, grouped: &mut GroupedRows) -> Work {
        let frame = self.factory.frame;
        let ttl = self.factory.ttl.unwrap_or(i64::MAX);
        let times = rows::integers(&grouped.rows, self.factory.arguments + self.factory.keys.len());
        let mut work = Work { frame_of: vec![0; times.len()], ..Work::default() };
        work.frames.reserve(grouped.new_rows.len());
        for segment in &mut grouped.segments {
            let key_state = self.keys.key_state(segment.key);
            let mut first = segment.rows.start;
            let mut end = segment.first_new;
            for run in times[segment.first_new..segment.rows.end].chunk_by(|earlier, later| later - earlier <= ttl) {
                if run[0].saturating_sub(key_state.last_time) > ttl {
                    first = end;
                    key_state.summary = None;
                }
                end += run.len();
                key_state.last_time = run[run.len() - 1];
                for row in end - run.len()..end {
                    let rows = frame.of(&times[first..end], row - first);
                    let span = Span { rows: first + rows.start..first + rows.end, summary: key_state.summary };
                    if work.frames.last() != Some(&span) {
                        work.frames.push(span);
                    }
                    work.frame_of[row] = work.frames.len() as u32 - 1;
                }
            }
            segment.rows.start = first + frame.first_needed(&times[first..end]);
            if frame.start.is_none() && segment.rows.start > first {
                let span = Span { rows: first..segment.rows.start, summary: key_state.summary };
                work.summaries.push((segment.key, span, end as u32 - 1));
            }
        }
        work
    }

    /// Returns how many of `spans` may be aggregated at once, if each of their rows adds `row_bytes`.
    fn spans_at_once(&self, spans: &[Span], row_bytes: usize) -> usize {
        let longest = spans.iter().map(|span| span.rows.len()).max().unwrap_or(0);
        MAX_AGGREGATED_BYTES.div_ceil(64 + row_bytes * longest + self.summaries.bytes_per_row())
    }

    /// Returns the results or the states of `spans`. They are computed a few at a time, to bound the memory.
    fn aggregate(
        &self,
        tree: &mut SegmentTree,
        spans: &[Span],
        read: fn(&mut Accumulators, usize, Read) -> Result<Vec<ArrayRef>>,
    ) -> Result<RecordBatch> {
        let aggregate = |spans: &[Span]| {
            let mut accumulators = tree.query(&spans.iter().map(|span| span.rows.clone()).collect::<Vec<_>>())?;
            let (groups, places): (Vec<_>, Vec<_>) =
                spans.iter().enumerate().filter_map(|(group, span)| Some((group, span.summary?))).unzip();
            if !places.is_empty() {
                accumulators.merge(self.summaries.gather(&places)?.columns(), &groups, spans.len())?;
            }
            rows::batch(read(&mut accumulators, spans.len(), Read::Take)?, spans.len())
        };
        rows::concat(
            &spans.chunks(self.spans_at_once(spans, TYPICAL_ROW_BYTES)).map(aggregate).collect::<Result<Vec<_>>>()?,
        )
    }

    /// Emits the passed columns of `input`, followed by `results`.
    fn emit(&self, input: Batch, results: &RecordBatch, out: &mut dyn Output) -> Result<()> {
        let columns = [&input.data.columns()[..self.factory.passed], results.columns()].concat();
        out.rows(input.with_data(columns)?)
    }

    /// Forgets the keys whose state has run out. Returns the rows and the summaries of the others.
    fn compact(&mut self) -> Result<[Option<RecordBatch>; 2]> {
        let horizon = self.factory.horizon().unwrap_or(i64::MAX);
        let rows = self.keys.compact(|key_state| self.watermark.saturating_sub(key_state.last_time) <= horizon)?;
        Ok([rows, self.summaries.compact(self.keys.key_states().filter_map(|key_state| key_state.summary.as_mut()))?])
    }
}

impl Operator for OverOperator {
    fn state_bytes(&self) -> usize {
        self.keys.bytes() + self.summaries.bytes()
    }

    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        let factory = Arc::clone(&self.factory);
        let own = &input.data.columns()[factory.passed..];
        let keys = &own[factory.arguments..];
        let own = rows::batch([own, std::slice::from_ref(input.time_column()?)].concat(), input.num_rows())?;
        let mut grouped = self.keys.group_by_key(&own, keys)?;
        let work = self.prepare(&mut grouped);

        let (arguments, labels) = grouped.rows.columns().split_at(factory.arguments);
        let mut tree = SegmentTree::new(&factory.calls, rows::batch(arguments.to_vec(), grouped.rows.num_rows())?);
        let frames: Vec<u32> = grouped.new_rows.iter().map(|&row| work.frame_of[row as usize]).collect();
        if factory.collects_values {
            let row_bytes = rows::bytes(&grouped.rows) / grouped.rows.num_rows();
            let slice_rows = self.spans_at_once(&work.frames, row_bytes);
            for (first, frames) in (0..).step_by(slice_rows).zip(frames.chunks(slice_rows)) {
                let spans: Vec<Span> = frames.iter().map(|&frame| work.frames[frame as usize].clone()).collect();
                let results = self.aggregate(&mut tree, &spans, Accumulators::result)?;
                self.emit(input.slice(first, frames.len()), &results, out)?;
            }
        } else {
            let results = rows::take(&self.aggregate(&mut tree, &work.frames, Accumulators::result)?, frames)?;
            self.emit(input, &results, out)?;
        }
        if !work.summaries.is_empty() {
            let (keys, spans, last_rows): (Vec<_>, Vec<_>, Vec<_>) = work.summaries.into_iter().collect();
            let labels = rows::take(&rows::batch(labels.to_vec(), grouped.rows.num_rows())?, last_rows)?;
            let states = self.aggregate(&mut tree, &spans, Accumulators::state)?;
            let batch = self.summaries.add(rows::extended(&states, labels.columns().to_vec())?);
            for (row, key) in keys.into_iter().enumerate() {
                self.keys.key_state(key).summary = Some((batch, row));
            }
        }
        self.keys.keep(grouped);
        if self.keys.needs_compaction() || self.summaries.needs_compaction(0) {
            self.compact()?;
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.watermark = watermark;
        out.watermark(watermark)
    }

    /// Exports the kept rows and the summaries, each with a tag in a last column that tells them apart.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        (0..).zip(self.compact()?).filter_map(|(kind, state)| Some(rows::tagged(&state?, kind))).collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (state, kind) = rows::untagged(state)?;
        let first_key = if kind == SUMMARY_TAG { self.factory.calls.len() } else { self.factory.arguments };
        let time = first_key + self.factory.keys.len();
        let keys = &state.columns()[first_key..time];
        let summaries = (kind == SUMMARY_TAG).then(|| self.summaries.add(state.clone()));
        let numbers = self.keys.intern(keys, state.num_rows())?;
        for (row, (key, &time)) in numbers.into_iter().zip(rows::integers(&state, time)).enumerate() {
            let key_state = self.keys.key_state(key);
            key_state.last_time = key_state.last_time.max(time);
            key_state.summary = summaries.map(|batch| (batch, row)).or(key_state.summary);
        }
        if summaries.is_none() {
            let grouped = self.keys.group_by_key(&state, keys)?;
            self.keys.keep(grouped);
        }
        Ok(())
    }
}
