//! MATCH_RECOGNIZE.
//!
//! A key keeps its rows from the first at which a match may still begin, and no automaton state: the search runs over
//! them again with the key's next rows. So the state is only rows, whatever the pattern is.

mod formula;
mod matcher;
mod nfa;
mod search;

use std::{collections::BTreeSet, sync::Arc};

use arrow::{
    array::{ArrayRef, AsArray, BooleanArray, RecordBatch},
    datatypes::DataType,
};
pub(crate) use formula::{Formula, Navigation, Term, TermKind};
pub(crate) use nfa::{Nfa, Regex};

use self::{
    formula::{SharedBuffer, Step},
    matcher::Matcher,
    search::Search,
};
use super::{
    Discard, Dropped, Operator, OperatorFactory, Output, RequiredDistribution,
    evaluate::{evaluate_batch, show_row},
    freed_by_ttl,
    keyed_rows::{GroupedRows, KeyedRows, Segment, ShortKey},
    temporal_sort::SORTED,
};
use crate::operator::{History, StateSpec};
use crate::types::type_names;
use crate::{
    batch::{Batch, HiddenColumns},
    error::{Error, Result},
    rows,
    time::{END_OF_TIME, NO_WATERMARK, Time, show_time},
};

/// The most new rows in one search. They are few enough to stay in a core's cache.
const MAX_NEW_ROWS: usize = 16_384;
/// The most keys that a search takes side by side, for the same reason.
const MAX_SEGMENTS: usize = 256;

/// Plans a MATCH_RECOGNIZE. Its input is sorted by time, and its output has the measures.
pub(crate) struct PatternFactory {
    pub(crate) nfa: Arc<Nfa>,
    /// The condition of each variable.
    pub(crate) definitions: Vec<Definition>,
    pub(crate) measures: Formula,
    /// The columns of the keys, and their types.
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
    /// This part needs only the row and those before it, and so is computed once for each row.
    pub(crate) on_row: Option<Formula>,
    /// This part needs the match so far.
    pub(crate) on_match: Option<Formula>,
}

impl PatternFactory {
    /// Returns the time from which no row can join a match that began at `start`.
    fn deadline(&self, start: Time) -> Time {
        self.within.map_or(END_OF_TIME, |within| start + within)
    }

    /// Returns the time from which a row no longer continues a key whose last row was at `last`.
    fn expiry(&self, last: Time) -> Time {
        self.ttl.map_or(END_OF_TIME, |ttl| last + ttl + 1)
    }
}

impl OperatorFactory for PatternFactory {
    fn name(&self) -> &'static str {
        "pattern"
    }

    fn hidden_columns(&self, _: HiddenColumns) -> HiddenColumns {
        HiddenColumns::Stamps
    }

    fn state(&self) -> Option<StateSpec> {
        // Where a search goes on after a match, or what PREV finds, can depend on any earlier row.
        let within = self.within.filter(|_| !self.skips_past_last_row && self.look_back == 0);
        let history = within.map_or(History::All, |within| History::Recent(within.saturating_mul(2)));
        Some(StateSpec { shape: format!("keys {}", type_names(&self.keys.1)), holds_rows: true, history })
    }

    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        let keys = KeyedRows::new(&self.keys.1)?;
        let timers = BTreeSet::new();
        let holds = BTreeSet::new();
        let matchers = std::iter::repeat_with(Matcher::default).take(MAX_SEGMENTS).collect();
        Ok(Box::new(PatternOperator { factory: self, keys, matchers, timers, holds, watermark: NO_WATERMARK }))
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        // The sort upstream has brought the rows of each key together.
        RequiredDistribution::Any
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
struct KeyState {
    /// The watermark at which the key's rows can no longer matter.
    needed_until: Time,
    /// Set if the key has a match that is not yet certain. It has the time at which the watermark alone may settle the
    /// match, and the time of the match.
    waiting: Option<(Time, Time)>,
}

struct PatternOperator {
    factory: Arc<PatternFactory>,
    /// The kept rows are in their flat form, with a last column that tells whether a match may begin at the row.
    keys: KeyedRows<KeyState>,
    /// The matchers have no state between searches. They are kept to reuse their memory.
    matchers: Vec<Matcher>,
    /// The keys that are `waiting`, by the time at which their match may be settled.
    timers: BTreeSet<(Time, ShortKey)>,
    /// The keys that are `waiting`, by the time of their match. The first holds the watermark back.
    holds: BTreeSet<(Time, ShortKey)>,
    watermark: Time,
}

impl PatternOperator {
    /// Searches `flagged` rows, after the kept ones of their keys.
    fn search_new_rows(&mut self, flagged: &RecordBatch, out: &mut dyn Output) -> Result<()> {
        let grouped = self.keys.group_by_key(flagged, flagged.project(&self.factory.keys.0)?.columns())?;
        self.search(grouped, NO_WATERMARK, out)
    }

    /// Searches the rows of each key, and keeps those that it still needs. No row before `now` can come any more.
    fn search(&mut self, mut grouped: GroupedRows, now: Time, out: &mut dyn Output) -> Result<()> {
        let pattern = Arc::clone(&self.factory);
        let mut matchers = std::mem::take(&mut self.matchers);
        let (flat, [open_flags]) = rows::split_last::<1>(&grouped.rows)?;
        let all = Batch::unflatten(&flat, SORTED)?;
        let times = all.times()?;
        let mut floors = Vec::with_capacity(all.num_rows());
        for segment in &grouped.segments {
            for run in times[segment.rows.clone()].chunk_by(|&earlier, &later| later < pattern.expiry(earlier)) {
                floors.resize(floors.len() + run.len(), floors.len());
            }
        }
        let is_open = open_flags.as_boolean().values().iter().collect();
        let buffer = SharedBuffer { rows: flat.clone(), floors, steps: Vec::with_capacity(times.len()) };
        let mut search = Search::new(&pattern, buffer, times, is_open)?;

        for segments in grouped.segments.chunks_mut(MAX_SEGMENTS) {
            search.run(segments, &mut matchers)?;
            for (row, error) in std::mem::take(&mut search.failures) {
                // The failures of the kept rows were reported when those were new.
                if row >= segments[segments.partition_point(|segment| segment.rows.end <= row)].first_new {
                    let reason = format!("{error}, at the row of {}", show_time(times[row]));
                    out.dropped(Dropped::failed(all.origin(row), reason));
                }
            }
            for (segment, matcher) in segments.iter_mut().zip(&mut matchers) {
                self.settle(segment, matcher, &mut search, times, now);
            }
        }
        self.matchers = matchers;
        grouped.rows = rows::extended(&flat, [flags(std::mem::take(&mut search.is_open))])?;
        self.keys.keep(grouped);
        emit(&pattern, &search.buffer, &all, search.certain, out)
    }

    /// Shortens a segment that was searched to the rows that its key still needs, and notes what the key waits for.
    fn settle(&mut self, segment: &mut Segment, matcher: &mut Matcher, search: &mut Search, times: &[Time], now: Time) {
        let pattern = self.factory.as_ref();
        let last = times[segment.rows.end - 1];
        let expiry = pattern.expiry(last);
        search.expire(matcher, if expiry <= now { END_OF_TIME } else { now });
        search.is_open[segment.rows.clone()].fill(false);
        let first_open = matcher.open_starts().inspect(|&start| search.is_open[start] = true).min();
        segment.rows.start =
            first_open.unwrap_or(segment.rows.end).saturating_sub(pattern.look_back).max(segment.rows.start);

        let needed_until = match pattern.look_back {
            _ if segment.rows.is_empty() => NO_WATERMARK,
            0 => expiry.min(pattern.deadline(last)),
            _ => expiry,
        };
        let timer = matcher.partials.first().map_or(expiry, |oldest| expiry.min(pattern.deadline(times[oldest.start])));
        let waiting = matcher.found.iter().map(|(_, last)| (timer, times[last.row])).min();
        let before = std::mem::replace(self.keys.key_state(segment.key), KeyState { needed_until, waiting });
        if let Some((timer, hold)) = before.waiting {
            self.timers.remove(&(timer, self.keys.key(segment.key)));
            self.holds.remove(&(hold, self.keys.key(segment.key)));
        }
        if let Some((timer, hold)) = waiting {
            self.timers.insert((timer, self.keys.key(segment.key)));
            self.holds.insert((hold, self.keys.key(segment.key)));
        }
    }

    /// Forgets the keys whose rows have run out. Returns the rows of the others.
    fn compact(&mut self) -> Result<Option<RecordBatch>> {
        self.keys.compact(|key_state| key_state.waiting.is_some() || key_state.needed_until > self.watermark)
    }
}

fn flags(values: Vec<bool>) -> ArrayRef {
    Arc::new(BooleanArray::from(values))
}

/// Emits the measures of the matches among `searched` that are `certain`, in the order of their last rows.
fn emit(
    pattern: &PatternFactory,
    buffer: &SharedBuffer,
    searched: &Batch,
    certain: Vec<Step>,
    out: &mut dyn Output,
) -> Result<()> {
    if certain.is_empty() {
        return Ok(());
    }
    let times = searched.times()?;
    let arrivals = searched.arrivals();
    let mut order: Vec<_> =
        certain.iter().zip(0_u32..).map(|(last, index)| (times[last.row], arrivals[last.row], index)).collect();
    order.sort_unstable();
    let certain: Vec<Step> = order.iter().map(|&(_, _, index)| certain[index as usize]).collect();

    let (terms, failures) = buffer.terms(&pattern.measures, &certain)?;
    let mut matches = Batch::derived(terms, order.iter().map(|&(_, arrival, _)| arrival));
    let mut fail = |matches: &Batch, index: usize, error: Error| {
        let values = show_row(matches.data.columns(), index);
        out.dropped(Dropped::failed(None, format!("{error}, in the match ({values})")));
    };
    if !failures.is_empty() {
        let is_good: Vec<bool> = (0..certain.len()).map(|index| !failures.contains_key(&index)).collect();
        for (index, error) in failures {
            fail(&matches, index, error);
        }
        matches = matches.filter(&BooleanArray::from(is_good))?;
    }
    let (good, measures) =
        evaluate_batch(&pattern.measures.exprs, &matches, &mut |index, error| fail(&matches, index, error))?;
    out.rows(good.with_data(measures)?)
}

impl Operator for PatternOperator {
    fn state_bytes(&self) -> usize {
        self.keys.bytes() + 2 * self.timers.len() * size_of::<(Time, ShortKey)>()
    }

    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        let flat = input.flatten()?;
        for first in (0..input.num_rows()).step_by(MAX_NEW_ROWS) {
            let count = MAX_NEW_ROWS.min(input.num_rows() - first);
            self.search_new_rows(&rows::extended(&flat.slice(first, count), [flags(vec![true; count])])?, out)?;
            if self.keys.needs_compaction() {
                self.compact()?;
            }
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut dyn Output) -> Result<()> {
        self.watermark = watermark;
        let due: Vec<ShortKey> =
            self.timers.iter().take_while(|(timer, _)| *timer <= watermark).map(|(_, key)| key.clone()).collect();
        if !due.is_empty() {
            self.search(self.keys.group_kept(&due)?, watermark, out)?;
        }
        // A match that waits has the time of its last row, and must not be late downstream.
        out.watermark(self.holds.first().map_or(watermark, |&(hold, _)| hold.min(watermark)))
    }

    /// Exports the kept rows in their flat form, followed by whether a match may begin at each.
    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        Ok(self.compact()?.map(|kept| vec![kept]).unwrap_or_default())
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        // The search finds the waiting matches again. The certain ones were emitted before the export.
        self.search_new_rows(state, &mut Discard)
    }

    fn next_close(&self) -> Option<Time> {
        self.timers.first().map(|&(timer, _)| timer).filter(|&timer| timer != END_OF_TIME)
    }
}
