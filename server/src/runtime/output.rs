//! What tasks produce in one step: results, dead letters and counts, which are committed together.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    mem,
};

use arrow::{
    array::{RecordBatch, UInt32Array},
    compute::{concat_batches, take_arrays},
};
use weir_engine::{Cause, Collector, Dropped, NO_WATERMARK, Time, batch_bytes, stamps, with_stamps, without_stamps};
use weir_formats::{Style, Writer};

use super::{
    Input,
    dead_letters::{self, DeadLetter},
};
use crate::{
    error::Result,
    storage::{
        Channel, LogBatch,
        format::{LineRun, WriterState},
    },
};

/// A query's status describes this many of its late rows, and as many of its failed ones.
pub(crate) const DESCRIBED_DROPS: u64 = 5;
/// Small results are coalesced until they have this many rows.
const BATCH_ROWS: usize = 1024;
/// A row that fails later than this many runs of lines after its own is reported without its line.
const TRACED_RUNS: usize = 8192;

pub(crate) struct Output {
    /// The counts of results, late rows and failed rows.
    pub(crate) counts: WriterState,
    /// The watermark that readers of the results are given.
    pub(crate) watermark: Time,
    /// The latest watermark of the tasks themselves. After a cut-over, it can be behind that of the plan before.
    own_watermark: Time,
    /// Rows for other tasks, each with the index of its exchange. They are kept here only in a cluster.
    pub(crate) sent: Vec<(usize, RecordBatch)>,
    /// The size past which more output is an error, if there is one.
    pub(crate) max_bytes: Option<usize>,
    /// The size of all since the last call of [`Self::take_batches`].
    bytes: usize,
    results: Vec<RecordBatch>,
    /// The rows that the present input has dropped.
    dropped: Vec<Dropped>,
    dead_letters: Vec<RecordBatch>,
    sources: Vec<TracedSource>,
}

struct TracedSource {
    /// The names for rows that have none. Format version 1 stored the rows of streams so.
    first_names: Vec<String>,
    /// Where the source's latest rows came from.
    lines: VecDeque<LineRun>,
}

impl Output {
    /// `sources` has the first names of the columns of each source of the query.
    pub(crate) fn new(counts: WriterState, watermark: Time, sources: impl Iterator<Item = Vec<String>>) -> Self {
        Self {
            counts,
            watermark,
            own_watermark: NO_WATERMARK,
            sent: Vec::new(),
            max_bytes: None,
            bytes: 0,
            results: Vec::new(),
            dropped: Vec::new(),
            dead_letters: Vec::new(),
            sources: sources.map(|first_names| TracedSource { first_names, lines: VecDeque::new() }).collect(),
        }
    }

    pub(crate) fn has_results(&self) -> bool {
        !self.results.is_empty()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    fn grow(&mut self, rows: &RecordBatch) -> weir_engine::Result<()> {
        self.bytes += batch_bytes(rows);
        if self.max_bytes.is_some_and(|max| self.bytes > max) {
            let message = "a few rows made more than 1 GiB of results; give its joins more selective conditions";
            return Err(weir_engine::Error::invalid(message));
        }
        Ok(())
    }

    /// Collects what `process` makes of `input` from `source`, and turns the rows that it drops into dead letters.
    pub(crate) fn collect(
        &mut self,
        source: usize,
        input: &Input,
        process: impl FnOnce(&mut Self) -> weir_engine::Result<()>,
    ) -> Result<()> {
        let mut quotable = None;
        if let Input::Rows(batch) = input {
            let lines = &mut self.sources[source].lines;
            lines.extend(batch.lines.iter().cloned());
            lines.drain(..lines.len().saturating_sub(TRACED_RUNS));
            quotable = Some((source, &batch.rows));
        }
        process(self)?;
        self.describe_dropped(quotable)
    }

    /// Turns the rows that the present input has dropped into dead letters. Those that are in `input` are quoted.
    pub(crate) fn describe_dropped(&mut self, input: Option<(usize, &RecordBatch)>) -> Result<()> {
        if self.dropped.is_empty() {
            return Ok(());
        }
        // A row is reported once, however many of the query's tasks have dropped it.
        let mut dropped = mem::take(&mut self.dropped);
        let mut seen = HashSet::new();
        dropped.retain(|row| row.identity().is_none_or(|identity| seen.insert(identity)));

        let mut quoted = match input {
            Some((source, rows)) => self.quote(source, rows, &dropped)?,
            None => HashMap::new(),
        };
        // Neighbouring rows mostly share a run, which spares the search.
        let mut last_run: Option<(usize, &LineRun)> = None;
        let mut letters = Vec::new();
        for row in &dropped {
            let mut letter = DeadLetter { kind: row.cause.kind(), reason: row.cause.to_string(), ..Default::default() };
            if let Some((source, arrival)) = row.origin() {
                let has_row = |run: &&LineRun| (run.first_arrival..run.first_arrival + run.count).contains(&arrival);
                let near = last_run.filter(|(of, run)| *of == source && has_row(run)).map(|(_, run)| run);
                if let Some(run) = near.or_else(|| self.sources.get(source)?.lines.iter().rfind(has_row)) {
                    last_run = Some((source, run));
                    letter.source.clone_from(&run.source);
                    letter.line = Some(run.first_line + (arrival - run.first_arrival));
                }
                letter.data = quoted.remove(&(source, arrival)).unwrap_or_default();
            }
            letters.push(letter);
        }
        for (row, letter) in dropped.iter().zip(&letters) {
            self.count(&row.cause, letter);
        }
        if let Some(batch) = dead_letters::batch(&letters)? {
            self.bytes += batch_bytes(&batch);
            self.dead_letters.push(batch);
        }
        Ok(())
    }

    /// Returns each row of `input` that is among `dropped` as JSON, by its source and its arrival.
    fn quote(&self, source: usize, input: &RecordBatch, dropped: &[Dropped]) -> Result<HashMap<(usize, u64), String>> {
        let origins: HashSet<_> = dropped.iter().filter_map(Dropped::origin).collect();
        let origin = |row: u32| (source, stamps(input).0[row as usize]);
        let rows = (0..input.num_rows() as u32).filter(|&row| origins.contains(&origin(row)));
        let rows = UInt32Array::from_iter_values(rows);
        let columns = without_stamps(input)?;
        let to_json = || -> Result<Vec<u8>> {
            let taken = take_arrays(columns.columns(), &rows, None)?;
            let is_named = columns.schema_ref().fields().iter().any(|field| !field.name().is_empty());
            let named = match is_named {
                true => RecordBatch::try_new(columns.schema(), taken)?,
                false => RecordBatch::try_from_iter(self.sources[source].first_names.iter().zip(taken))?,
            };
            let mut text = Vec::new();
            Writer::new(Style::Json, named.schema())?.write(&named, &mut text)?;
            Ok(text)
        };
        // A value that JSON cannot show costs only the quote.
        let text = to_json().unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        Ok(rows.values().iter().zip(text.lines()).map(|(&row, line)| (origin(row), line.into())).collect())
    }

    fn count(&mut self, cause: &Cause, letter: &DeadLetter) {
        let count = match *cause {
            Cause::Late { missing_delay, .. } => {
                self.counts.missing_delay = self.counts.missing_delay.max(missing_delay);
                &mut self.counts.late
            }
            Cause::Failed(_) => &mut self.counts.failed,
        };
        *count += 1;
        if *count <= DESCRIBED_DROPS {
            let DeadLetter { source, line, kind, reason, .. } = letter;
            self.counts.first_dropped.push(match line {
                Some(line) if !source.is_empty() => format!("{source}:{line}: {kind}: {reason}"),
                _ => format!("{kind}: {reason}"),
            });
        }
    }

    /// Takes the dead letters and the results since the last call.
    pub(crate) fn take_batches(&mut self) -> Result<Vec<LogBatch>> {
        self.bytes = 0;
        let mut batches = coalesce(Channel::DeadLetters, mem::take(&mut self.dead_letters))?;
        batches.extend(coalesce(Channel::Rows, mem::take(&mut self.results))?);
        Ok(batches)
    }
}

fn coalesce(channel: Channel, batches: Vec<RecordBatch>) -> Result<Vec<LogBatch>> {
    let mut count = 0;
    let fits = |earlier: &RecordBatch, later: &RecordBatch| {
        count += earlier.num_rows();
        let fits = count + later.num_rows() <= BATCH_ROWS;
        if !fits {
            count = 0;
        }
        fits
    };
    let join = |batches: &[RecordBatch]| Ok(LogBatch::of(channel, concat_batches(batches[0].schema_ref(), batches)?));
    batches.chunk_by(fits).map(join).collect()
}

impl Collector for Output {
    fn rows(&mut self, mut rows: RecordBatch) -> weir_engine::Result<()> {
        // Readers may have closed the windows of these results, and only the stamps can tell them that the rows are late.
        if self.own_watermark < self.watermark {
            let (arrivals, watermarks) = stamps(&rows);
            let raised = watermarks.iter().map(|&stamp| stamp.max(self.watermark)).collect();
            rows = with_stamps(&without_stamps(&rows)?, arrivals.to_vec(), raised)?;
        }
        self.grow(&rows)?;
        self.counts.rows += rows.num_rows() as u64;
        self.results.push(rows);
        Ok(())
    }

    fn send(&mut self, exchange: usize, rows: RecordBatch) -> weir_engine::Result<()> {
        self.grow(&rows)?;
        self.sent.push((exchange, rows));
        Ok(())
    }

    fn watermark(&mut self, watermark: Time) -> weir_engine::Result<()> {
        self.own_watermark = watermark;
        self.watermark = self.watermark.max(watermark);
        Ok(())
    }

    fn dropped(&mut self, dropped: Dropped) {
        self.dropped.push(dropped);
    }
}
