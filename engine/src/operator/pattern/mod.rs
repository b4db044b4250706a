//! MATCH_RECOGNIZE.
//!
//! A key keeps its rows from the first at which a match may still begin, and no automaton state: the search runs over
//! them again with the key's next rows. So the state is only rows, whatever the pattern is.

mod formula;
mod matcher;
mod program;
mod search;

use std::{collections::BTreeSet, sync::Arc};

use arrow::{
    array::{ArrayRef, AsArray, BooleanArray, RecordBatch},
    compute::filter_record_batch,
    datatypes::DataType,
};
pub(crate) use formula::{Formula, Pick, Reading, Term};
pub(crate) use program::{Program, Regex};

use self::{
    formula::{Sheet, Step},
    matcher::Matcher,
    search::Search,
};
use super::{
    Blueprint, Cause, Collector, Discard, Dropped, Operator, Sharing, evaluate, freed_by_ttl,
    histories::{Histories, Lane, Layout, ShortKey},
    show_row,
};
use crate::{END_OF_TIME, NO_WATERMARK, Result, Time, rows, show_time};

/// The new rows of one search, and the keys that it takes side by side: few enough to stay in a core's cache.
const MAX_NEW_ROWS: usize = 16_384;
const MAX_LANES: usize = 256;

/// Its input is ordered rows, and its output is the measures.
pub(crate) struct Pattern {
    pub(crate) program: Arc<Program>,
    /// For each variable.
    pub(crate) definitions: Vec<Definition>,
    pub(crate) measures: Formula,
    /// Their columns and types.
    pub(crate) keys: (Vec<usize>, Vec<DataType>),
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
        let (keys, (timers, holds)) = (Histories::new(&self.keys.1)?, Default::default());
        let matchers = std::iter::repeat_with(Matcher::default).take(MAX_LANES).collect();
        Ok(Box::new(Running { blueprint: self, keys, matchers, timers, holds, watermark: NO_WATERMARK }))
    }

    fn sharing(self: Arc<Self>) -> Sharing {
        // The ordering below has brought the rows of each key together.
        Sharing::InPlace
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

#[derive(Default)]
struct Notes {
    /// The watermark at which its rows can no longer matter.
    needed_until: Time,
    /// If it has a match that is not yet certain: when time alone may settle it, and the time of the match.
    waiting: Option<(Time, Time)>,
}

struct Running {
    blueprint: Arc<Pattern>,
    /// Their rows have a last column that tells whether a match may begin there.
    keys: Histories<Notes>,
    /// Kept only for their room.
    matchers: Vec<Matcher>,
    /// The two times of each key that is `waiting`.
    timers: BTreeSet<(Time, ShortKey)>,
    holds: BTreeSet<(Time, ShortKey)>,
    watermark: Time,
}

impl Running {
    /// Searches `flagged` rows, after the kept ones of their keys.
    fn take_in(&mut self, flagged: &RecordBatch, out: &mut dyn Collector) -> Result<()> {
        let layout = self.keys.lay_out(flagged, flagged.project(&self.blueprint.keys.0)?.columns())?;
        self.search(layout, NO_WATERMARK, out)
    }

    /// Searches the lanes, after which no row before `now` can come, and keeps the rows that they still need.
    fn search(&mut self, mut layout: Layout, now: Time, out: &mut dyn Collector) -> Result<()> {
        let (pattern, mut matchers) = (Arc::clone(&self.blueprint), std::mem::take(&mut self.matchers));
        let all = rows::shortened(&layout.rows, 1)?;
        let (times, mut floors) = (rows::times(&all), Vec::with_capacity(all.num_rows()));
        for lane in &layout.lanes {
            for run in times[lane.rows.clone()].chunk_by(|&earlier, &later| later < pattern.expiry(earlier)) {
                floors.resize(floors.len() + run.len(), floors.len());
            }
        }
        let is_open = layout.rows.column(all.num_columns()).as_boolean().values().iter().collect();
        let sheet = Sheet { rows: all.clone(), floors, steps: Vec::with_capacity(times.len()) };
        let mut search = Search::new(&pattern, sheet, times, is_open)?;

        for lanes in layout.lanes.chunks_mut(MAX_LANES) {
            search.run(lanes, &mut matchers)?;
            for (row, error) in std::mem::take(&mut search.failures) {
                // The kept rows have been through this before.
                if row >= lanes[lanes.partition_point(|lane| lane.rows.end <= row)].first_new {
                    let cause = Cause::Failed(format!("{error}, at the row of {}", show_time(times[row])));
                    out.dropped(Dropped::new(rows::origin(&all, row), cause));
                }
            }
            for (lane, matcher) in lanes.iter_mut().zip(&mut matchers) {
                self.settle(lane, matcher, &mut search, times, now);
            }
        }
        self.matchers = matchers;
        layout.rows = rows::extended(&all, [flags(std::mem::take(&mut search.is_open))])?;
        self.keys.keep(layout);
        give(&pattern, &search.sheet, search.certain, out)
    }

    /// Shortens a lane that was searched to the rows that its key still needs, and notes what the key waits for.
    fn settle(&mut self, lane: &mut Lane, matcher: &mut Matcher, search: &mut Search, times: &[Time], now: Time) {
        let (pattern, last) = (self.blueprint.as_ref(), times[lane.rows.end - 1]);
        let expiry = pattern.expiry(last);
        search.expire(matcher, if expiry <= now { END_OF_TIME } else { now });
        search.is_open[lane.rows.clone()].fill(false);
        let first_open = matcher.open_starts().inspect(|&start| search.is_open[start] = true).min();
        lane.rows.start = first_open.unwrap_or(lane.rows.end).saturating_sub(pattern.look_back).max(lane.rows.start);

        let needed_until = match pattern.look_back {
            _ if lane.rows.is_empty() => NO_WATERMARK,
            0 => expiry.min(pattern.deadline(last)),
            _ => expiry,
        };
        let timer = matcher.partials.first().map_or(expiry, |oldest| expiry.min(pattern.deadline(times[oldest.start])));
        let waiting = matcher.found.iter().map(|(_, last)| (timer, times[last.row])).min();
        let before = std::mem::replace(self.keys.notes(lane.key), Notes { needed_until, waiting });
        if let Some((timer, hold)) = before.waiting {
            self.timers.remove(&(timer, self.keys.key(lane.key)));
            self.holds.remove(&(hold, self.keys.key(lane.key)));
        }
        if let Some((timer, hold)) = waiting {
            self.timers.insert((timer, self.keys.key(lane.key)));
            self.holds.insert((hold, self.keys.key(lane.key)));
        }
    }

    /// Forgets the keys whose rows have run out. Returns the rows of the others.
    fn sweep(&mut self) -> Result<Option<RecordBatch>> {
        self.keys.sweep(|notes| notes.waiting.is_some() || notes.needed_until > self.watermark)
    }
}

fn flags(values: Vec<bool>) -> ArrayRef {
    Arc::new(BooleanArray::from(values))
}

/// Gives the measures of the matches that are `certain`, in the order of their last rows.
fn give(pattern: &Pattern, sheet: &Sheet, certain: Vec<Step>, out: &mut dyn Collector) -> Result<()> {
    if certain.is_empty() {
        return Ok(());
    }
    let (times, arrivals) = (rows::times(&sheet.rows), rows::arrivals(&sheet.rows));
    let mut order: Vec<_> =
        certain.iter().zip(0_u32..).map(|(last, index)| (times[last.row], arrivals[last.row], index)).collect();
    order.sort_unstable();
    let certain: Vec<Step> = order.iter().map(|&(_, _, index)| certain[index as usize]).collect();

    let (terms, failures) = sheet.terms(&pattern.measures, &certain)?;
    let mut matches = rows::derived(&terms, order.iter().map(|&(_, arrival, _)| arrival))?;
    let mut fail = |matches: &RecordBatch, index, error| {
        let values = show_row(&matches.columns()[..terms.num_columns()], index);
        out.dropped(Dropped::new(None, Cause::Failed(format!("{error}, in the match ({values})"))));
    };
    if !failures.is_empty() {
        let is_good: Vec<bool> = (0..certain.len()).map(|index| !failures.contains_key(&index)).collect();
        failures.into_iter().for_each(|(index, error)| fail(&matches, index, error));
        matches = filter_record_batch(&matches, &is_good.into())?;
    }
    let (good, mut columns) =
        evaluate(&pattern.measures.exprs, matches.clone(), &mut |index, error| fail(&matches, index, error))?;
    columns.extend_from_slice(&good.columns()[terms.num_columns()..]);
    out.rows(rows::batch(columns, good.num_rows())?)
}

impl Operator for Running {
    fn state_bytes(&self) -> usize {
        self.keys.bytes() + 2 * self.timers.len() * size_of::<(Time, ShortKey)>()
    }

    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<()> {
        for first in (0..input.num_rows()).step_by(MAX_NEW_ROWS) {
            let count = MAX_NEW_ROWS.min(input.num_rows() - first);
            self.take_in(&rows::extended(&input.slice(first, count), [flags(vec![true; count])])?, out)?;
            if self.keys.is_cluttered() {
                self.sweep()?;
            }
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Collector) -> Result<()> {
        self.watermark = watermark;
        let due: Vec<ShortKey> =
            self.timers.iter().take_while(|(timer, _)| *timer <= watermark).map(|(_, key)| key.clone()).collect();
        if !due.is_empty() {
            self.search(self.keys.lay_out_kept(&due)?, watermark, out)?;
        }
        // A match that waits has the time of its last row, and must not be late above.
        out.watermark(self.holds.first().map_or(watermark, |&(hold, _)| hold.min(watermark)))
    }

    /// The rows, then whether a match may begin at each.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        Ok(self.sweep()?.into_iter().collect())
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        // This finds the matches that wait. Those that are certain were given before the export.
        self.take_in(state, &mut Discard)
    }

    fn next_close(&self) -> Option<Time> {
        self.timers.first().map(|&(timer, _)| timer).filter(|&timer| timer != END_OF_TIME)
    }
}
