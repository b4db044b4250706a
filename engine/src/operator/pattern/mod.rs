//! MATCH_RECOGNIZE.
//!
//! A key keeps its rows from the first at which a match may still begin, and no automaton state: the search runs over
//! them again with the key's next rows. So the state is only rows, whatever the pattern is.

mod formula;
mod matcher;
mod program;
mod search;

use std::{collections::BTreeSet, sync::Arc};

use arrow::{array::RecordBatch, datatypes::DataType};
use datafusion::common::HashMap;
pub(crate) use formula::{Formula, Pick, Term};
pub(crate) use program::{Program, Regex};

use self::{
    formula::{Sheet, Step},
    matcher::Matcher,
    search::{Lane, Search},
};
use super::{
    Blueprint, Cause, Dropped, Operator, Sink, evaluate, freed_by_ttl,
    keyed::{Key, KeyEncoder, Place, Shelf},
    show_row,
};
use crate::{END_OF_TIME, NO_WATERMARK, Result, Time, rows, show_time};

/// Its input is ordered: the columns of the terms, the keys, the event time and the stamps. Its output is the measures.
pub(crate) struct Pattern {
    pub(crate) program: Arc<Program>,
    /// For each variable.
    pub(crate) definitions: Vec<Definition>,
    pub(crate) measures: Formula,
    pub(crate) keys: Vec<DataType>,
    pub(crate) skips_past_last_row: bool,
    /// A match spans less than this.
    pub(crate) within: Option<i64>,
    /// A key starts afresh after a longer gap between its rows.
    pub(crate) ttl: Option<i64>,
    /// How many rows before a match PREV can reach.
    pub(crate) look_back: usize,
    pub(crate) sql: String,
}

/// The condition of a variable, in two parts.
pub(crate) struct Definition {
    /// What needs only the row and those before it, and so is computed once for each row.
    pub(crate) on_row: Option<Formula>,
    /// What needs the match so far.
    pub(crate) on_match: Option<Formula>,
}

impl Pattern {
    /// The time from which no row can join a match that began at `start`.
    fn deadline(&self, start: Time) -> Time {
        self.within.map_or(END_OF_TIME, |within| start + within)
    }

    /// The time from which no row follows on a key's row at `last`.
    fn expiry(&self, last: Time) -> Time {
        self.ttl.map_or(END_OF_TIME, |ttl| last + ttl + 1)
    }
}

impl Blueprint for Pattern {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        let (keys, shelf, timers, holds) = Default::default();
        Ok(Box::new(Running {
            encoder: KeyEncoder::new(&self.keys)?,
            blueprint: self,
            keys,
            shelf,
            timers,
            holds,
            watermark: NO_WATERMARK,
        }))
    }

    fn explain(&self) -> Vec<String> {
        let keeps = if self.look_back > 0 { ", and those that PREV needs" } else { "" };
        let freed = if self.within.is_some() && self.look_back == 0 {
            "freed: when WITHIN runs out".into()
        } else {
            freed_by_ttl(self.ttl)
        };
        vec![
            format!("match {}", self.sql),
            format!("keeps: for each key, the rows of its partial matches{keeps}"),
            freed,
        ]
    }
}

#[derive(Clone, Copy)]
struct Kept {
    place: Place,
    time: Time,
    /// Whether a match may begin here.
    is_open: bool,
}

#[derive(Default)]
struct History {
    /// At least one.
    rows: Vec<Kept>,
    /// If it has a match that is not yet certain: when time alone may settle it, and the time of the match.
    waiting: Option<(Time, Time)>,
}

struct Running {
    blueprint: Arc<Pattern>,
    encoder: KeyEncoder,
    keys: HashMap<Key, History>,
    shelf: Shelf,
    /// The two times of each key that is `waiting`.
    timers: BTreeSet<(Time, Key)>,
    holds: BTreeSet<(Time, Key)>,
    watermark: Time,
}

impl Running {
    fn remove(&mut self, key: &[u8]) -> (Key, Vec<Kept>) {
        let (key, history) = self.keys.remove_entry(key).unwrap_or_else(|| (key.into(), History::default()));
        if let Some((timer, hold)) = history.waiting {
            self.timers.remove(&(timer, Arc::clone(&key)));
            self.holds.remove(&(hold, Arc::clone(&key)));
        }
        (key, history.rows)
    }

    fn insert(&mut self, key: Key, history: History) {
        if let Some((timer, hold)) = history.waiting {
            self.timers.insert((timer, Arc::clone(&key)));
            self.holds.insert((hold, Arc::clone(&key)));
        }
        self.keys.insert(key, history);
    }

    /// Puts `input` on the shelf, and takes out each of its keys with its old and new rows.
    fn take_in(&mut self, input: &RecordBatch, is_open: impl Fn(usize) -> bool) -> Result<Vec<(Key, Vec<Kept>)>> {
        let (batch, times, mut keys) = (self.shelf.add(input.clone()), rows::times(input), Vec::new());
        self.encoder.encode(rows::keys(input, self.blueprint.keys.len()))?.for_each(times.len(), |key, new| {
            let (key, mut rows) = self.remove(key);
            rows.extend(new.iter().map(|&row| Kept { place: (batch, row), time: times[row], is_open: is_open(row) }));
            keys.push((key, rows));
        });
        Ok(keys)
    }

    /// Searches the rows of `keys`, after which no row before `now` can come, and puts back what they still need.
    /// Only the rows of the batch `new` on the shelf can fail: the others have been through this before.
    fn search(&mut self, keys: Vec<(Key, Vec<Kept>)>, new: Option<usize>, now: Time, out: &mut dyn Sink) -> Result<()> {
        let pattern = Arc::clone(&self.blueprint);
        let (mut all, mut floors, mut lanes): (Vec<Kept>, _, _) = (Vec::new(), Vec::new(), Vec::new());
        for (_, rows) in &keys {
            lanes.push(Lane { rows: all.len()..all.len() + rows.len(), matcher: Matcher::default() });
            for run in rows.chunk_by(|earlier, later| later.time < pattern.expiry(earlier.time)) {
                floors.resize(all.len() + run.len(), all.len());
                all.extend(run);
            }
        }
        let (places, times, is_open): (Vec<_>, Vec<_>, Vec<_>) =
            all.iter().map(|row| (row.place, row.time, row.is_open)).collect();
        let sheet_rows = self.shelf.gather(&places)?;
        let sheet = Sheet { rows: sheet_rows.clone(), floors, steps: Vec::new() };
        let mut search = Search { pattern: &pattern, sheet, times, is_open, certain: Vec::new() };
        search.run(&mut lanes, &mut |row, error| {
            if Some(places[row].0) == new {
                let cause = Cause::Failed(format!("{error}, at the row of {}", show_time(all[row].time)));
                out.dropped(Dropped { origin: rows::origin(&sheet_rows, row), cause });
            }
        })?;

        for ((key, mut rows), Lane { rows: range, mut matcher }) in keys.into_iter().zip(lanes) {
            let expiry = pattern.expiry(all[range.end - 1].time);
            search.expire(&mut matcher, if expiry <= now { END_OF_TIME } else { now });
            rows.iter_mut().for_each(|row| row.is_open = false);
            matcher.open_starts().for_each(|start| rows[start - range.start].is_open = true);
            rows.drain(
                ..rows.iter().position(|row| row.is_open).unwrap_or(rows.len()).saturating_sub(pattern.look_back),
            );
            let timer =
                matcher.partials.first().map_or(expiry, |oldest| expiry.min(pattern.deadline(all[oldest.start].time)));
            let waiting = matcher.found.values().map(|last| (timer, all[last.row].time)).min();
            if !rows.is_empty() {
                self.insert(key, History { rows, waiting });
            }
        }
        give(search, out)
    }

    /// Forgets the keys whose rows have run out. Returns the rows of the others.
    fn sweep(&mut self) -> Result<Option<RecordBatch>> {
        let pattern = &self.blueprint;
        self.keys.retain(|_, History { rows, waiting }| {
            let last = rows[rows.len() - 1].time;
            let deadline = if pattern.look_back > 0 { END_OF_TIME } else { pattern.deadline(last) };
            waiting.is_some() || deadline.min(pattern.expiry(last)) > self.watermark
        });
        self.shelf.compact(self.keys.values_mut().flat_map(|history| &mut history.rows).map(|row| &mut row.place))
    }
}

/// Gives the measures of the matches that are certain, in the order of their last rows.
fn give(Search { pattern, sheet, times, mut certain, .. }: Search, out: &mut dyn Sink) -> Result<()> {
    if certain.is_empty() {
        return Ok(());
    }
    let arrival = |last: &Step| rows::arrivals(&sheet.rows)[last.row];
    certain.sort_by_key(|last| (times[last.row], arrival(last)));
    let terms = sheet.terms(&pattern.measures, &certain)?;
    let (good, mut columns) =
        evaluate(&pattern.measures.exprs, rows::derived(&terms, certain.iter().map(arrival))?, &mut |row, error| {
            let cause = Cause::Failed(format!("{error}, in the match ({})", show_row(terms.columns(), row)));
            out.dropped(Dropped { origin: None, cause });
        })?;
    columns.extend_from_slice(&good.columns()[terms.num_columns()..]);
    out.rows(rows::batch(columns, good.num_rows())?)
}

impl Operator for Running {
    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Sink) -> Result<()> {
        let keys = self.take_in(&input, |_| true)?;
        self.search(keys, Some(self.shelf.newest()), NO_WATERMARK, out)?;
        if self.shelf.is_cluttered_beside(0) {
            self.sweep()?;
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Sink) -> Result<()> {
        self.watermark = watermark;
        let due: Vec<Key> =
            self.timers.iter().take_while(|(timer, _)| *timer <= watermark).map(|(_, key)| Arc::clone(key)).collect();
        if !due.is_empty() {
            let keys = due.iter().map(|key| self.remove(key)).collect();
            self.search(keys, None, watermark, out)?;
        }
        // A match that waits has the time of its last row, and must not be late above.
        out.watermark(self.holds.first().map_or(watermark, |&(hold, _)| hold.min(watermark)))
    }

    /// The rows, then whether a match may begin at each.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let kept = self.sweep()?;
        let is_open = self.keys.values().flat_map(|history| &history.rows).map(|row| row.is_open.into()).collect();
        kept.map(|kept| rows::extended(&kept, [rows::integer_column(is_open)])).into_iter().collect()
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        let is_open = rows::integers(state, state.num_columns() - 1);
        let keys = self.take_in(&rows::shortened(state, 1)?, |row| is_open[row] == 1)?;
        // This finds the matches that wait. Those that are certain were given before the export.
        self.search(keys, None, NO_WATERMARK, &mut super::Discard)
    }

    fn next_close(&self) -> Option<Time> {
        self.timers.first().map(|&(timer, _)| timer).filter(|&timer| timer != END_OF_TIME)
    }
}
