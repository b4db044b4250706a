//! The partial matches of some of a pattern's keys, and the rows that they need.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, BooleanArray, RecordBatch},
    datatypes::UInt64Type,
};

use super::{
    PatternFactory,
    buffer::{Match, SharedBuffer},
    matcher::{Found, Matcher, PartialMatch},
    search::{self, NewRow, Search},
};
use crate::{
    batch::Batch,
    error::{Error, Result},
    operator::{
        Dropped, Output,
        emitted::Emitted,
        evaluate::{evaluate_batch, show_row},
        temporal_sort::SORTED,
    },
    rows,
    state::{Access, KeyTable, Keys, Layout, Lists, Shard, ShardInput, Timers, by_key},
    time::{END_OF_TIME, NO_WATERMARK, Time, show_time},
};

/// The most new rows in one search. They are few enough to stay in a core's cache.
const MAX_NEW_ROWS: usize = 16_384;
/// The most keys that a search takes side by side, for the same reason.
const MAX_KEYS: usize = 256;
/// Timers are taken to lie this far ahead if the pattern does not say.
const TYPICAL_WAIT: i64 = 60_000_000;

/// Its input is the operator's, in its flat form.
///
/// It exports the kept rows in that form, followed by whether a match may begin at each. A restore searches them again, so
/// what is stored does not depend on the automaton.
pub(super) struct PatternShard {
    pattern: Arc<PatternFactory>,
    keys: KeyTable,
    buffer: SharedBuffer,
    partials: Lists<PartialMatch>,
    found: Lists<Found>,
    /// The matchers have no state between searches. They are kept to reuse their memory.
    matchers: Vec<Matcher>,
    /// For each key with a match that is not yet certain, the watermark at which that alone may settle the match.
    waiting: Timers,
    /// For the same keys, the time of the match. The first holds the watermark back.
    holds: Timers,
    /// For each other key, the watermark at which its rows can no longer matter.
    expiry: Timers,
}

/// What a search or a watermark has settled.
#[derive(Default)]
struct Settled {
    certain: Vec<Match>,
    /// Each key, with the first of its rows that it still needs. The others are dropped once the measures are computed.
    needed: Vec<(u32, usize)>,
}

fn keys_of(pattern: &PatternFactory, rows: &RecordBatch) -> Vec<ArrayRef> {
    pattern.keys.0.iter().map(|&column| Arc::clone(rows.column(column))).collect()
}

impl PatternShard {
    /// Returns the time of the earliest match that may yet be emitted.
    pub(super) fn hold(&self) -> Option<Time> {
        self.holds.first()
    }

    fn load(&mut self, key: u32, matcher: &mut Matcher) {
        matcher.load(&self.partials[key], &self.found[key]);
        self.partials.clear(key);
        self.found.clear(key);
    }

    /// Has each of `flat` rows go to the partial matches of its key. A match can begin at a row only if it `is_open`.
    fn search(
        &mut self,
        flat: &RecordBatch,
        hashes: Option<&[u64]>,
        is_open: &dyn Fn(usize) -> bool,
        out: &mut Emitted,
    ) -> Result<()> {
        let pattern = Arc::clone(&self.pattern);
        let input = Batch::unflatten(flat, SORTED)?;
        let times = input.times()?;
        let keys = self.keys.intern(&Keys::with_hashes(&keys_of(&pattern, flat), flat.num_rows(), hashes)?);
        self.partials.prefetch(&keys);
        self.found.prefetch(&keys);
        [&self.waiting, &self.holds, &self.expiry].iter().for_each(|timers| timers.prefetch(&keys));
        let numbers = self.buffer.append(&pattern, &keys, times, flat)?;
        let new_row = |(key, row): (u32, u32)| NewRow {
            key,
            index: row as usize,
            number: numbers[row as usize],
            is_open: is_open(row as usize),
        };
        let new_rows = Vec::from_iter(by_key(&keys).into_iter().map(new_row));
        let segments = Vec::from_iter(new_rows.chunk_by(|a, b| a.key == b.key));

        let mut search = Search::new(&pattern, &self.buffer, flat, &keys, &numbers)?;
        let mut matchers = std::mem::take(&mut self.matchers);
        matchers.resize_with(matchers.len().max(segments.len().min(MAX_KEYS)), Matcher::default);
        let mut settled = Settled::default();
        for segments in segments.chunks(MAX_KEYS) {
            for (segment, matcher) in segments.iter().zip(&mut matchers) {
                self.load(segment[0].key, matcher);
            }
            search.run(&mut self.buffer, segments, &mut matchers, &mut settled.certain)?;
            for (segment, matcher) in segments.iter().zip(&mut matchers) {
                self.settle(segment[0].key, matcher, NO_WATERMARK, &mut settled);
            }
        }
        // The memory of a few huge matchers is not worth keeping.
        matchers.retain(Matcher::is_small);
        self.matchers = matchers;
        for (row, error) in search.failures {
            out.dropped(Dropped::failed(
                input.origin(row),
                format!("{error}, at the row of {}", show_time(times[row])),
            ));
        }
        self.finish(settled, out)
    }

    /// Stores what `matcher` has left of `key`, and notes what the key waits for. No row before `now` can come any more.
    fn settle(&mut self, key: u32, matcher: &mut Matcher, now: Time, settled: &mut Settled) {
        let pattern = self.pattern.as_ref();
        let kept = self.buffer.numbers(key);
        let time = |number: usize| self.buffer.row(key, number).time;
        let last = time(kept.end - 1);
        let expiry = pattern.expiry(last);
        let has_expired = expiry <= now;
        search::expire(
            pattern,
            &self.buffer,
            key,
            matcher,
            if has_expired { END_OF_TIME } else { now },
            &mut settled.certain,
        );
        let first_open = matcher.open_starts().min().unwrap_or(kept.end);
        let needed = if has_expired { kept.end } else { first_open.saturating_sub(pattern.look_back).max(kept.start) };
        settled.needed.push((key, needed));

        let hold = matcher.found.iter().map(|found| time(found.last.last)).min();
        let settles_at =
            matcher.partials.first().map_or(expiry, |oldest| expiry.min(pattern.deadline(time(oldest.start))));
        let needed_until = if pattern.look_back == 0 { expiry.min(pattern.deadline(last)) } else { expiry };
        self.holds.set(key, hold);
        self.waiting.set(key, hold.map(|_| settles_at));
        self.expiry
            .set(key, (hold.is_none() && needed < kept.end && needed_until < END_OF_TIME).then_some(needed_until));
        matcher.partials.iter().for_each(|&partial| self.partials.push(key, partial));
        matcher.found.iter().for_each(|&found| self.found.push(key, found));
    }

    /// Emits the certain matches, and then frees what only they needed.
    fn finish(&mut self, Settled { certain, needed }: Settled, out: &mut Emitted) -> Result<()> {
        if !certain.is_empty() {
            self.emit(&certain, out)?;
        }
        let ended = self.buffer.drop_rows(&needed);
        self.keys.remove(&ended);
        if self.buffer.has_garbage(self.keys.id_limit()) {
            let mut collector = self.buffer.collect_runs();
            for key in 0..self.keys.id_limit() as u32 {
                self.partials[key].iter_mut().flat_map(|partial| &mut partial.last).for_each(|run| collector.keep(run));
                self.found[key].iter_mut().for_each(|found| collector.keep(&mut found.last));
            }
        }
        Ok(())
    }

    /// Emits the measures of `matches`. They are timed by their last rows, so that the operator can order them.
    fn emit(&self, matches: &[Match], out: &mut Emitted) -> Result<()> {
        let last_rows = matches.iter().map(|&(key, run)| self.buffer.row(key, run.last));
        let (slots, times): (Vec<_>, Vec<_>) = last_rows.map(|row| (row.slot, row.time)).unzip();
        let arrivals = self.buffer.arrivals(&slots)?;
        let (terms, failures) = self.buffer.terms(&self.pattern.measures, matches)?;
        let matches = Batch::derived(terms, arrivals.as_primitive::<UInt64Type>().values().iter().copied());
        let mut matches = matches.with_time(Vec::new(), rows::integer_column(times));
        let mut fail = |matches: &Batch, index: usize, error: Error| {
            let values = show_row(matches.data.columns(), index);
            out.dropped(Dropped::failed(None, format!("{error}, in the match ({values})")));
        };
        if !failures.is_empty() {
            let is_good = Vec::from_iter((0..matches.num_rows()).map(|index| !failures.contains_key(&index)));
            for (index, error) in failures {
                fail(&matches, index, error);
            }
            matches = matches.filter(&BooleanArray::from(is_good))?;
        }
        let (good, measures) =
            evaluate_batch(&self.pattern.measures.exprs, &matches, &mut |index, error| fail(&matches, index, error))?;
        out.rows(good.with_data(measures)?)
    }
}

impl Shard for PatternShard {
    type Plan = PatternFactory;
    type Output = Emitted;

    /// A key that waits for a match is never spilled, so the disk only has keys that expire.
    fn layout(pattern: &PatternFactory) -> Layout {
        Layout {
            access: Access::ByKey,
            is_keyed: !pattern.keys.0.is_empty(),
            emits_when_due: false,
            merges_rows: false,
        }
    }

    fn new(pattern: &Arc<PatternFactory>) -> Result<Self> {
        let timers = || Timers::new(pattern.within.or(pattern.ttl).unwrap_or(TYPICAL_WAIT));
        Ok(Self {
            pattern: Arc::clone(pattern),
            keys: KeyTable::new(&pattern.keys.1)?,
            buffer: SharedBuffer::default(),
            partials: Lists::default(),
            found: Lists::default(),
            matchers: Vec::new(),
            waiting: timers(),
            holds: timers(),
            expiry: timers(),
        })
    }

    fn input_keys(pattern: &PatternFactory, _: usize, rows: &RecordBatch) -> Vec<ArrayRef> {
        keys_of(pattern, rows)
    }

    fn state_keys(pattern: &PatternFactory, state: &RecordBatch) -> Result<Vec<ArrayRef>> {
        Ok(keys_of(pattern, state))
    }

    fn push(&mut self, ShardInput { rows, hashes, .. }: ShardInput, out: &mut Emitted) -> Result<()> {
        for (first, slice) in (0..).step_by(MAX_NEW_ROWS).zip(rows::slices(rows, MAX_NEW_ROWS)) {
            self.search(&slice, hashes.map(|hashes| &hashes[first..][..slice.num_rows()]), &|_| true, out)?;
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Time, out: &mut Emitted) -> Result<()> {
        let mut matcher = Matcher::default();
        let mut settled = Settled::default();
        for key in [self.waiting.take_due(watermark), self.expiry.take_due(watermark)].concat() {
            self.load(key, &mut matcher);
            self.settle(key, &mut matcher, watermark, &mut settled);
        }
        self.finish(settled, out)
    }

    fn next_due(&self) -> Option<Time> {
        self.waiting.first().into_iter().chain(self.expiry.first()).min()
    }

    fn next_close(&self) -> Option<Time> {
        self.waiting.first().filter(|&first| first != END_OF_TIME)
    }

    fn bytes(&self) -> usize {
        let timers: usize = [&self.waiting, &self.holds, &self.expiry].map(Timers::bytes).iter().sum();
        self.keys.bytes() + self.buffer.bytes() + self.partials.bytes() + self.found.bytes() + timers
    }

    fn is_sparse(&self) -> bool {
        self.keys.is_sparse()
    }

    fn export(&mut self) -> Result<Vec<RecordBatch>> {
        let mut slots = Vec::new();
        let mut is_open = Vec::new();
        for key in self.keys.ids() {
            let kept = self.buffer.numbers(key);
            let first = slots.len();
            slots.extend(kept.clone().map(|number| self.buffer.row(key, number).slot));
            is_open.resize(slots.len(), false);
            for start in self.partials[key].iter().map(|it| it.start).chain(self.found[key].iter().map(|it| it.start)) {
                is_open[first + start - kept.start] = true;
            }
        }
        Ok(vec![rows::extended(&self.buffer.rows.gather(&slots)?, [Arc::new(BooleanArray::from(is_open)) as _])?])
    }

    fn due_times(&mut self, state: &RecordBatch) -> Result<Vec<Time>> {
        let keys = self.keys.intern(&Keys::new(&keys_of(&self.pattern, state), state.num_rows())?);
        let due = |key| {
            if self.holds.get(key).is_some() { NO_WATERMARK } else { self.expiry.get(key).unwrap_or(END_OF_TIME) }
        };
        Ok(keys.into_iter().map(due).collect())
    }

    fn restore(&mut self, state: &RecordBatch) -> Result<()> {
        for slice in rows::slices(state, MAX_NEW_ROWS) {
            let (flat, [is_open]) = rows::split_last::<1>(&slice)?;
            // The search finds the waiting matches again. The certain ones were emitted before the export.
            self.search(&flat, None, &|row| is_open.as_boolean().value(row), &mut Emitted::default())?;
        }
        Ok(())
    }
}
