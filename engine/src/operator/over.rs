//! OVER on a stream: aggregates over a frame of the earlier rows of each key.
//!
//! A key keeps the rows that may yet enter or leave a frame. If the frame has no start, the rows before those are
//! folded into one state, its summary.

use std::{ops::Range, sync::Arc};

use arrow::{
    array::{ArrayRef, RecordBatch},
    datatypes::DataType,
};

use super::{
    Blueprint, Collector, Operator, Sharing, freed_by_ttl,
    histories::{Histories, Layout},
    keyed::{Place, Shelf},
};
use crate::{
    NO_WATERMARK, Result, Time,
    aggregate::{Accumulators, Call, Read, SegmentTree},
    rows::{self, STAMPS},
};

/// The frames that are aggregated at once may hold about this much, each with a copy of its summary.
const MAX_FOLDED_BYTES: usize = 32 << 20;

/// How far a frame's first and last rows are before the current one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) unit: Unit,
    /// `None` for UNBOUNDED PRECEDING.
    pub(crate) start: Option<i64>,
    pub(crate) end: i64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unit {
    Rows,
    Microseconds,
}

impl Frame {
    /// The frame of the row at `index` among the rows of one key, which have these `times`.
    fn of(self, times: &[Time], index: usize) -> Range<usize> {
        let after = |distance: i64| match self.unit {
            Unit::Rows => (index + 1).saturating_sub(distance as usize),
            Unit::Microseconds => times.partition_point(|&time| time <= times[index] - distance),
        };
        let end = after(self.end);
        self.start.map_or(0, |start| after(start + 1)).min(end)..end
    }

    /// The first of those rows that a later frame may need on its own.
    fn first_needed(self, times: &[Time]) -> usize {
        match (self.unit, self.start) {
            (Unit::Rows, start) => times.len().saturating_sub(start.unwrap_or(self.end) as usize),
            (Unit::Microseconds, Some(_)) => self.of(times, times.len() - 1).start,
            (Unit::Microseconds, None) => self.of(times, times.len() - 1).end,
        }
    }
}

/// Its input is ordered: the columns that it passes on, those of the calls, the keys, the event time and the stamps.
/// Its output has a column for each call in the place of their inputs and the keys.
pub(crate) struct Over {
    pub(crate) passed: usize,
    /// Their columns are counted from the first after those passed on.
    pub(crate) calls: Vec<Call>,
    pub(crate) keys: Vec<DataType>,
    pub(crate) frame: Frame,
    /// A key starts afresh after a longer gap between its rows.
    pub(crate) ttl: Option<i64>,
    pub(crate) description: String,
}

impl Over {
    /// How long after its last row a key's state can matter.
    fn horizon(&self) -> Option<i64> {
        self.frame.start.filter(|_| self.frame.unit == Unit::Microseconds).into_iter().chain(self.ttl).min()
    }
}

impl Blueprint for Over {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        let keys = Histories::new(&self.keys)?;
        Ok(Box::new(Running { blueprint: self, keys, summaries: Shelf::default(), watermark: NO_WATERMARK }))
    }

    fn sharing(self: Arc<Self>) -> Sharing {
        // The ordering below has brought the rows of each key together.
        Sharing::InPlace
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

struct Notes {
    /// In the shelf of summaries.
    summary: Option<Place>,
    last_time: Time,
}

impl Default for Notes {
    fn default() -> Self {
        Self { summary: None, last_time: NO_WATERMARK }
    }
}

struct Running {
    blueprint: Arc<Over>,
    /// Their rows have the columns of the calls, the keys and the time.
    keys: Histories<Notes>,
    /// A state for each call, the keys and the last time.
    summaries: Shelf,
    watermark: Time,
}

/// Rows of a layout to aggregate, on top of a summary.
#[derive(Clone, PartialEq, Eq)]
struct Span {
    rows: Range<usize>,
    summary: Option<Place>,
}

#[derive(Default)]
struct Work {
    /// Rows with the same frame share one.
    frames: Vec<Span>,
    /// For each new row of the layout, its index among the frames.
    frame_of: Vec<u32>,
    /// For each key that gets a new summary: what goes into it, and the key's last row.
    summaries: Vec<(usize, Span, u32)>,
}

impl Running {
    /// Finds the frames of the new rows, and shortens each lane to the rows that its key still needs.
    fn prepare(&mut self, layout: &mut Layout) -> Work {
        let (frame, ttl) = (self.blueprint.frame, self.blueprint.ttl.unwrap_or(i64::MAX));
        let times = rows::integers(&layout.rows, layout.rows.num_columns() - 1);
        let mut work = Work { frame_of: vec![0; times.len()], ..Work::default() };
        work.frames.reserve(layout.new_rows.len());
        for lane in &mut layout.lanes {
            let notes = self.keys.notes(lane.key);
            let (mut first, mut end) = (lane.rows.start, lane.first_new);
            for run in times[lane.first_new..lane.rows.end].chunk_by(|earlier, later| later - earlier <= ttl) {
                if run[0].saturating_sub(notes.last_time) > ttl {
                    (first, notes.summary) = (end, None);
                }
                (end, notes.last_time) = (end + run.len(), run[run.len() - 1]);
                for row in end - run.len()..end {
                    let rows = frame.of(&times[first..end], row - first);
                    let span = Span { rows: first + rows.start..first + rows.end, summary: notes.summary };
                    if work.frames.last() != Some(&span) {
                        work.frames.push(span);
                    }
                    work.frame_of[row] = work.frames.len() as u32 - 1;
                }
            }
            lane.rows.start = first + frame.first_needed(&times[first..end]);
            if frame.start.is_none() && lane.rows.start > first {
                let span = Span { rows: first..lane.rows.start, summary: notes.summary };
                work.summaries.push((lane.key, span, end as u32 - 1));
            }
        }
        work
    }

    /// The results or the states of `spans`, a few at a time.
    fn fold(
        &self,
        ranges: &mut SegmentTree,
        spans: &[Span],
        read: fn(&mut Accumulators, usize, Read) -> Result<Vec<ArrayRef>>,
    ) -> Result<RecordBatch> {
        let longest = spans.iter().map(|span| span.rows.len()).max().unwrap_or(0);
        let bytes_each = 64 + 16 * longest + self.summaries.bytes_per_row();
        let fold = |spans: &[Span]| {
            let mut accumulators = ranges.query(&spans.iter().map(|span| span.rows.clone()).collect::<Vec<_>>())?;
            let (groups, places): (Vec<_>, Vec<_>) =
                spans.iter().enumerate().filter_map(|(group, span)| Some((group, span.summary?))).unzip();
            if !places.is_empty() {
                accumulators.merge(self.summaries.gather(&places)?.columns(), &groups, spans.len())?;
            }
            rows::batch(read(&mut accumulators, spans.len(), Read::Take)?, spans.len())
        };
        rows::concat(&spans.chunks(MAX_FOLDED_BYTES.div_ceil(bytes_each)).map(fold).collect::<Result<Vec<_>>>()?)
    }

    /// Forgets the keys whose state has run out. Returns the rows and the summaries of the others.
    fn sweep(&mut self) -> Result<[Option<RecordBatch>; 2]> {
        let horizon = self.blueprint.horizon().unwrap_or(i64::MAX);
        let rows = self.keys.sweep(|notes| self.watermark.saturating_sub(notes.last_time) <= horizon)?;
        Ok([rows, self.summaries.compact(self.keys.all_notes().flat_map(|notes| &mut notes.summary))?])
    }
}

impl Operator for Running {
    fn state_bytes(&self) -> usize {
        self.keys.bytes() + self.summaries.bytes()
    }

    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<()> {
        let blueprint = Arc::clone(&self.blueprint);
        let (count, time) = (input.num_rows(), input.num_columns() - STAMPS - 1);
        let own = rows::batch(input.columns()[blueprint.passed..=time].to_vec(), count)?;
        let mut layout = self.keys.lay_out(&own, rows::keys(&input, blueprint.keys.len()))?;
        let work = self.prepare(&mut layout);

        let (arguments, labels) = layout.rows.columns().split_at(own.num_columns() - blueprint.keys.len() - 1);
        let mut ranges = SegmentTree::new(&blueprint.calls, rows::batch(arguments.to_vec(), layout.rows.num_rows())?);
        let frames = layout.new_rows.iter().map(|&row| work.frame_of[row as usize]).collect();
        let results = rows::take(&self.fold(&mut ranges, &work.frames, Accumulators::result)?, frames)?;
        if !work.summaries.is_empty() {
            let (keys, spans, last_rows): (Vec<_>, Vec<_>, Vec<_>) = work.summaries.into_iter().collect();
            let labels = rows::take(&rows::batch(labels.to_vec(), layout.rows.num_rows())?, last_rows)?;
            let states = self.fold(&mut ranges, &spans, Accumulators::state)?;
            let batch = self.summaries.add(rows::extended(&states, labels.columns().to_vec())?);
            keys.into_iter().enumerate().for_each(|(row, key)| self.keys.notes(key).summary = Some((batch, row)));
        }
        self.keys.keep(layout);
        if self.keys.is_cluttered() || self.summaries.is_cluttered_beside(0) {
            self.sweep()?;
        }
        let columns = [&input.columns()[..blueprint.passed], results.columns(), &input.columns()[time..]];
        out.rows(rows::batch(columns.concat(), count)?)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Collector) -> Result<()> {
        self.watermark = watermark;
        out.watermark(watermark)
    }

    /// The rows and the summaries, each with a last column that is 0 or 1 to tell them apart.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        (0..).zip(self.sweep()?).filter_map(|(kind, state)| Some(rows::tagged(&state?, kind))).collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let (state, kind) = rows::untagged(state)?;
        let time = state.num_columns() - 1;
        let keys = &state.columns()[time - self.blueprint.keys.len()..time];
        let summaries = (kind == 1).then(|| self.summaries.add(state.clone()));
        let numbers = self.keys.intern(keys, state.num_rows())?;
        for (row, (key, &time)) in numbers.into_iter().zip(rows::integers(&state, time)).enumerate() {
            let notes = self.keys.notes(key);
            notes.last_time = notes.last_time.max(time);
            notes.summary = summaries.map(|batch| (batch, row)).or(notes.summary);
        }
        if summaries.is_none() {
            let layout = self.keys.lay_out(&state, keys)?;
            self.keys.keep(layout);
        }
        Ok(())
    }
}
