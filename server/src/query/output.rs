//! What a job of a query gives: results, dropped rows and counts, which are stored as one record.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Instant,
};

use arrow::{
    array::{RecordBatch, UInt32Array},
    compute::{concat_batches, take_arrays},
    datatypes::SchemaRef,
};
use weir_engine::{Cause, Collector, Dropped, END_OF_TIME, Pipeline, Time, stamps, without_stamps};

use crate::{
    dropped::{self, DroppedRow},
    error::Result,
    log::Position,
    storage::{
        Channel, Part, Record,
        stored::{Lines, Note},
    },
    wire::Encoding,
};

pub(crate) const DESCRIBED_DROPS: u64 = 5;
/// Small results are put together until they have this many rows.
const PART_ROWS: usize = 1024;
/// A row that fails later than this many runs of lines after its own is reported without its line.
const TRACED_RUNS: usize = 8192;

pub(crate) struct Output {
    pub(crate) note: Note,
    pub(crate) watermark: Time,
    /// When the input of the present item arrived, or that of the first to give results for this record.
    arrived: Option<Instant>,
    first_offset: u64,
    results: Vec<RecordBatch>,
    pub(crate) sent: Vec<(usize, RecordBatch)>,
    /// Those of the present item, and those before it.
    undescribed: Vec<Dropped>,
    dropped: Vec<RecordBatch>,
    /// For each source, its columns and where its latest rows came from.
    sources: Vec<(SchemaRef, VecDeque<Lines>)>,
}

impl Output {
    pub(crate) fn new(
        note: Note,
        first_offset: u64,
        watermark: Time,
        sources: impl Iterator<Item = SchemaRef>,
    ) -> Self {
        let sources = sources.map(|columns| (columns, VecDeque::new())).collect();
        let (results, undescribed, dropped) = Default::default();
        Self { first_offset, note, watermark, arrived: None, results, sent: Vec::new(), undescribed, dropped, sources }
    }

    pub(crate) fn next_offset(&self) -> u64 {
        self.first_offset + self.note.rows
    }

    pub(crate) fn begin_item(&mut self, arrived: Option<Instant>) {
        if self.results.is_empty() {
            self.arrived = arrived;
        }
    }

    /// Takes what `pipeline` makes of `part`, and remembers where its rows came from.
    pub(crate) fn push(&mut self, pipeline: &mut Pipeline, source: usize, part: &Part) -> Result<()> {
        let (_, runs) = &mut self.sources[source];
        runs.extend(part.lines.iter().cloned());
        runs.drain(..runs.len().saturating_sub(TRACED_RUNS));
        pipeline.push(source, &part.rows, self)?;
        self.describe_dropped(Some((source, &part.rows)))
    }

    /// Describes the rows that the present item has dropped. If it is `input`, those among it are quoted.
    pub(crate) fn describe_dropped(&mut self, input: Option<(usize, &RecordBatch)>) -> Result<()> {
        if self.undescribed.is_empty() {
            return Ok(());
        }
        let undescribed = std::mem::take(&mut self.undescribed);
        let mut quoted =
            input.map(|(source, rows)| self.quote(source, rows, &undescribed)).transpose()?.unwrap_or_default();
        let mut last_run = None;
        let describe = |dropped: &Dropped| {
            let place = dropped.origin().and_then(|(source, arrival)| {
                let has = |run: &&Lines| (run.first_arrival..run.first_arrival + run.count).contains(&arrival);
                let near = last_run.filter(|&(of, run)| of == source && has(&run)).map(|(_, run)| run);
                let run = near.or_else(|| self.sources.get(source)?.1.iter().rfind(has))?;
                last_run = Some((source, run));
                Some((run.source.clone(), run.first_line + (arrival - run.first_arrival)))
            });
            let ((source, line), (kind, reason)) = (place.unzip(), (dropped.cause.kind(), dropped.cause.to_string()));
            let data = dropped.origin().and_then(|origin| quoted.remove(&origin)).unwrap_or_default();
            DroppedRow { kind, source: source.unwrap_or_default(), line, reason, data, ..DroppedRow::default() }
        };
        let rows: Vec<DroppedRow> = undescribed.iter().map(describe).collect();
        undescribed.iter().zip(&rows).for_each(|(dropped, row)| self.count(&dropped.cause, row));
        self.dropped.extend(dropped::batch(&rows)?);
        Ok(())
    }

    /// Each row of `input` that is among `dropped`, as JSON, by its origin.
    fn quote(&self, source: usize, input: &RecordBatch, dropped: &[Dropped]) -> Result<HashMap<(usize, u64), String>> {
        let mut quoted: HashMap<_, _> = dropped.iter().filter_map(|row| Some((row.origin()?, String::new()))).collect();
        let arrivals = stamps(input).0;
        let rows = (0..arrivals.len() as u32).filter(|&row| quoted.contains_key(&(source, arrivals[row as usize])));
        let rows = UInt32Array::from_iter_values(rows);
        let taken = take_arrays(without_stamps(input)?.columns(), &rows, None);
        let named = taken.and_then(|columns| RecordBatch::try_new(Arc::clone(&self.sources[source].0), columns));
        // A value that JSON cannot show costs only the quote.
        let text = named.ok().and_then(|named| Encoding::Json.encode(&named).ok()).unwrap_or_default();
        for (&row, line) in rows.values().iter().zip(String::from_utf8_lossy(&text).lines()) {
            quoted.insert((source, arrivals[row as usize]), line.into());
        }
        Ok(quoted)
    }

    fn count(&mut self, cause: &Cause, row: &DroppedRow) {
        let count = if matches!(cause, Cause::Late { .. }) { &mut self.note.late } else { &mut self.note.failed };
        *count += 1;
        if *count <= DESCRIBED_DROPS {
            let place = row.line.filter(|_| !row.source.is_empty()).map(|line| format!("{}:{line}: ", row.source));
            self.note.first_dropped.push(format!("{}{}: {}", place.unwrap_or_default(), row.kind, row.reason));
        }
        if let &Cause::Late { missing_delay, .. } = cause {
            self.note.missing_delay = self.note.missing_delay.max(missing_delay);
        }
    }

    /// The results so far, as the pipeline gave them.
    fn take_results(&mut self) -> Vec<RecordBatch> {
        std::mem::take(&mut self.results)
    }

    /// All since the last record, which follows from the sources up to `positions`.
    pub(crate) fn take(&mut self, positions: Vec<Position>) -> Result<Record> {
        self.note.positions = positions;
        let mut parts = gathered(Channel::Dropped, std::mem::take(&mut self.dropped))?;
        parts.extend(gathered(Channel::Rows, self.take_results())?);
        let note = (!parts.is_empty() || self.watermark == END_OF_TIME).then(|| self.note.clone());
        Ok(Record { parts, watermark: self.watermark, note, arrived: self.arrived.take() })
    }
}

fn gathered(channel: Channel, batches: Vec<RecordBatch>) -> Result<Vec<Part>> {
    let mut count = 0;
    let fits = |earlier: &RecordBatch, later: &RecordBatch| {
        count += earlier.num_rows();
        let fits = count + later.num_rows() <= PART_ROWS;
        count *= usize::from(fits);
        fits
    };
    let part = |batches: &[RecordBatch]| {
        let rows = concat_batches(batches[0].schema_ref(), batches).map_err(weir_engine::Error::from)?;
        Ok(Part::of(channel, rows))
    };
    batches.chunk_by(fits).map(part).collect()
}

impl Collector for Output {
    fn rows(&mut self, rows: RecordBatch) -> weir_engine::Result<()> {
        self.note.rows += rows.num_rows() as u64;
        self.results.push(rows);
        Ok(())
    }

    fn send(&mut self, exchange: usize, rows: RecordBatch) -> weir_engine::Result<()> {
        self.sent.push((exchange, rows));
        Ok(())
    }

    fn watermark(&mut self, watermark: Time) -> weir_engine::Result<()> {
        self.watermark = self.watermark.max(watermark);
        Ok(())
    }

    fn dropped(&mut self, dropped: Dropped) {
        self.undescribed.push(dropped);
    }
}
