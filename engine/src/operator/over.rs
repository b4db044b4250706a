//! OVER on a stream: aggregates over a frame of the earlier rows of each key.
//!
//! A key keeps the rows that may yet enter or leave a frame. If the frame has no start, the rows before those are
//! folded into one state, its summary.

use std::{ops::Range, sync::Arc};

use arrow::{
    array::{ArrayRef, RecordBatch},
    datatypes::DataType,
};
use datafusion::common::HashMap;

use super::{
    Blueprint, Operator, Sink, freed_by_ttl,
    keyed::{Key, KeyEncoder, Place, Shelf},
};
use crate::{
    NO_WATERMARK, Result, Time,
    rows::{self, STAMPS},
    table::{Call, Folds, Ranges, Read},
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
        let (rows, summaries) = Default::default();
        Ok(Box::new(Running {
            encoder: KeyEncoder::new(&self.keys)?,
            blueprint: self,
            keys: HashMap::new(),
            rows,
            summaries,
            watermark: NO_WATERMARK,
        }))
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

#[derive(Default)]
struct History {
    /// In the shelf of rows, with their times.
    rows: Vec<(Place, Time)>,
    /// In the shelf of summaries.
    summary: Option<Place>,
    last_time: Time,
}

struct Running {
    blueprint: Arc<Over>,
    encoder: KeyEncoder,
    keys: HashMap<Key, History>,
    /// The columns of the calls, the keys and the time.
    rows: Shelf,
    /// A state for each call, the keys and the last time.
    summaries: Shelf,
    watermark: Time,
}

/// Rows to aggregate, on top of a summary.
#[derive(Clone, Default)]
struct Span {
    rows: Range<usize>,
    summary: Option<Place>,
}

/// The rows of the keys of one batch, old and new, key after key.
#[derive(Default)]
struct Work {
    places: Vec<Place>,
    times: Vec<Time>,
    /// For each row of the batch.
    frames: Vec<Span>,
    /// For each key that gets a new summary: what goes into it, and the key's last row in the batch.
    summaries: Vec<(Key, Span, u32)>,
}

impl Running {
    /// Lays out the work for a batch that is on the shelf as `batch`, and moves each key's history on.
    fn prepare(&mut self, input: &RecordBatch, batch: usize) -> Result<Work> {
        let Over { frame, ttl, keys, .. } = self.blueprint.as_ref();
        let (times, ttl) = (rows::times(input), ttl.unwrap_or(i64::MAX));
        let mut work = Work { frames: vec![Span::default(); times.len()], ..Work::default() };
        self.encoder.encode(rows::keys(input, keys.len()))?.for_each(times.len(), |key, all| {
            let (key, mut history) = self.keys.remove_entry(key).unwrap_or_else(|| (key.into(), History::default()));
            let mut summarized = None;
            for new in all.chunk_by(|&a, &b| times[b] - times[a] <= ttl) {
                if times[new[0]] - history.last_time > ttl {
                    history = History::default();
                }
                let (base, old) = (work.places.len(), history.rows.len());
                history.rows.extend(new.iter().map(|&row| ((batch, row), times[row])));
                work.places.extend(history.rows.iter().map(|(place, _)| place));
                work.times.extend(history.rows.iter().map(|(_, time)| time));
                let span =
                    |rows: Range<usize>| Span { rows: base + rows.start..base + rows.end, summary: history.summary };
                for (index, &row) in (old..).zip(new) {
                    work.frames[row] = span(frame.of(&work.times[base..], index));
                }
                let (needed, last) = (frame.first_needed(&work.times[base..]), new[new.len() - 1]);
                summarized =
                    (frame.start.is_none() && needed > 0).then(|| (Arc::clone(&key), span(0..needed), last as u32));
                history.rows.drain(..needed);
                history.rows.shrink_to(2 * history.rows.len());
                history.last_time = times[last];
            }
            work.summaries.extend(summarized);
            self.keys.insert(key, history);
        });
        Ok(work)
    }

    /// The results or the states of `spans`, a few at a time.
    fn fold(
        &self,
        ranges: &mut Ranges,
        spans: &[Span],
        read: fn(&mut Folds, usize, Read) -> Result<Vec<ArrayRef>>,
    ) -> Result<RecordBatch> {
        let longest = spans.iter().map(|span| span.rows.len()).max().unwrap_or(0);
        let bytes_each = 64 + 16 * longest + self.summaries.bytes_per_row();
        let fold = |spans: &[Span]| {
            let mut folds = ranges.fold(spans.iter().map(|span| span.rows.clone()))?;
            let (groups, places): (Vec<_>, Vec<_>) =
                spans.iter().enumerate().filter_map(|(group, span)| Some((group, span.summary?))).unzip();
            if !places.is_empty() {
                folds.merge(self.summaries.gather(&places)?.columns(), &groups, spans.len())?;
            }
            rows::batch(read(&mut folds, spans.len(), Read::Take)?, spans.len())
        };
        rows::concat(&spans.chunks(MAX_FOLDED_BYTES.div_ceil(bytes_each)).map(fold).collect::<Result<Vec<_>>>()?)
    }

    /// Forgets the keys whose state has run out. Returns the rows and the summaries of the others.
    fn sweep(&mut self) -> Result<[Option<RecordBatch>; 2]> {
        let horizon = self.blueprint.horizon().unwrap_or(i64::MAX);
        self.keys.retain(|_, history| self.watermark.saturating_sub(history.last_time) <= horizon);
        let rows =
            self.rows.compact(self.keys.values_mut().flat_map(|history| &mut history.rows).map(|(place, _)| place))?;
        Ok([rows, self.summaries.compact(self.keys.values_mut().flat_map(|history| &mut history.summary))?])
    }
}

impl Operator for Running {
    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Sink) -> Result<()> {
        let blueprint = Arc::clone(&self.blueprint);
        let (count, time) = (input.num_rows(), input.num_columns() - STAMPS - 1);
        let batch = self.rows.add(rows::batch(input.columns()[blueprint.passed..=time].to_vec(), count)?);
        let work = self.prepare(&input, batch)?;
        let mut ranges = Ranges::new(&blueprint.calls, self.rows.gather(&work.places)?);
        let results = self.fold(&mut ranges, &work.frames, Folds::result)?;

        if !work.summaries.is_empty() {
            let (keys, spans, last_rows): (Vec<_>, Vec<_>, Vec<_>) = work.summaries.into_iter().collect();
            let labels = rows::take(
                &rows::batch(input.columns()[time - blueprint.keys.len()..=time].to_vec(), count)?,
                last_rows,
            )?;
            let batch = self
                .summaries
                .add(rows::extended(&self.fold(&mut ranges, &spans, Folds::state)?, labels.columns().to_vec())?);
            for (row, key) in keys.into_iter().enumerate() {
                self.keys.entry(key).or_default().summary = Some((batch, row));
            }
        }
        if self.rows.is_cluttered_beside(self.keys.len() / 2) || self.summaries.is_cluttered_beside(0) {
            self.sweep()?;
        }
        let columns = [&input.columns()[..blueprint.passed], results.columns(), &input.columns()[time..]];
        out.rows(rows::batch(columns.concat(), count)?)
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Sink) -> Result<()> {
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
        let keys = self.encoder.encode(&state.columns()[time - self.blueprint.keys.len()..time])?;
        let batch = if kind == 0 { &mut self.rows } else { &mut self.summaries }.add(state.clone());
        for (row, &time) in rows::integers(&state, time).iter().enumerate() {
            let history = self
                .keys
                .entry(keys.of(row).into())
                .or_insert_with(|| History { last_time: time, ..History::default() });
            history.last_time = history.last_time.max(time);
            match kind {
                0 => history.rows.push(((batch, row), time)),
                _ => history.summary = Some((batch, row)),
            }
        }
        Ok(())
    }
}
