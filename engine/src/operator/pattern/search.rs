//! Running the pattern over the new rows of many keys side by side, so that conditions are computed on batches.

use arrow::array::RecordBatch;

use super::{
    Definition, PatternFactory,
    buffer::{Match, Run, SharedBuffer},
    formula::Failures,
    matcher::{Matcher, PartialMatch},
};
use crate::{Error, Result, Time, interrupt};

/// The most partial matches of one key, and the most rows that they may span.
const MAX_PARTIAL_MATCHES: usize = 10_000;
const MAX_MATCH_ROWS: usize = 100_000;

pub(super) struct NewRow {
    pub(super) key: u32,
    /// The row's index in the input.
    pub(super) index: usize,
    /// The row's number within its key.
    pub(super) number: usize,
    /// Whether a match may begin at the row.
    pub(super) is_open: bool,
}

pub(super) struct Search<'a> {
    pattern: &'a PatternFactory,
    /// For each variable, the rows that meet the part of its condition that is about the row alone. A row on which
    /// that fails is reported only if a match gets as far as to test it.
    fits: Vec<(Vec<bool>, Failures)>,
    /// The errors that the search has met, by the row's index in the input.
    pub(super) failures: Failures,
}

/// The rows that a key has yet to take, and its partial matches.
type Active<'a> = (&'a [NewRow], &'a mut Matcher);

impl<'a> Search<'a> {
    /// Prepares a search of `input`, whose rows are in `buffer` under these keys and numbers.
    pub(super) fn new(
        pattern: &'a PatternFactory,
        buffer: &SharedBuffer,
        input: &RecordBatch,
        keys: &[u32],
        numbers: &[usize],
    ) -> Result<Self> {
        let fits = |(variable, definition): (usize, &Definition)| match &definition.on_row {
            Some(condition) => {
                let each_alone = keys.iter().zip(numbers).map(|(&key, &number)| (key, Run::of_one(number, variable)));
                buffer.fits(condition, input, each_alone)
            }
            None => Ok((vec![true; keys.len()], Failures::new())),
        };
        let fits = pattern.definitions.iter().enumerate().map(fits).collect::<Result<_>>()?;
        Ok(Self { pattern, fits, failures: Failures::new() })
    }

    /// Has each of `matchers` take the rows of its segment. In round `n`, each takes its `n`th row.
    pub(super) fn run(
        &mut self,
        buffer: &mut SharedBuffer,
        segments: &[&[NewRow]],
        matchers: &mut [Matcher],
        certain: &mut Vec<Match>,
    ) -> Result<()> {
        let PatternFactory { nfa, definitions, skips_past_last_row, .. } = self.pattern;
        let is_forgetful = definitions.iter().all(|definition| definition.on_match.is_none());
        let mut active: Vec<Active> = segments.iter().copied().zip(matchers).collect();
        while !active.is_empty() {
            interrupt::check()?;
            for (rows, matcher) in &mut active {
                let NewRow { key, number, is_open, .. } = rows[0];
                let row = buffer.row(key, number);
                if row.reach == 0 {
                    matcher.partials.clear();
                }
                expire(self.pattern, buffer, key, matcher, row.time, certain);
                if is_open {
                    matcher.begin(number, nfa);
                }
            }
            let verdicts = match is_forgetful {
                true => Vec::new(),
                false => buffer.tentatively(|buffer| self.test_conditions(buffer, &active))?,
            };
            let mut first = 0;
            for (rows, matcher) in &mut active {
                let NewRow { key, index: row, number, .. } = rows[0];
                let count = matcher.partials.len();
                let accepts = |index: usize, variable: usize| {
                    let (fits, failures) = &mut self.fits[variable];
                    if !failures.is_empty()
                        && let Some(error) = failures.remove(&row)
                    {
                        self.failures.insert(row, error);
                    }
                    fits[row] && verdicts.get(first + index) != Some(&false)
                };
                matcher.take(number, nfa, is_forgetful, buffer, accepts);
                if let Some(error) = overflow(matcher, number) {
                    self.failures.insert(row, error);
                    matcher.partials.clear();
                }
                matcher.resolve(*skips_past_last_row, |last| certain.push((key, last)));
                first += count;
                *rows = &rows[1..];
            }
            active.retain(|(rows, _)| !rows.is_empty());
        }
        Ok(())
    }

    /// Returns, for each partial match of each segment in turn, whether its earlier rows let it take the next row.
    fn test_conditions(&mut self, buffer: &mut SharedBuffer, active: &[Active]) -> Result<Vec<bool>> {
        let candidates =
            || active.iter().flat_map(|(rows, matcher)| matcher.partials.iter().map(|partial| (&rows[0], partial)));
        let mut verdicts = vec![true; candidates().count()];
        for (variable, definition) in self.pattern.definitions.iter().enumerate() {
            let Some(condition) = &definition.on_match else { continue };
            let mut places = Vec::new();
            let mut asked = Vec::new();
            for (place, (row, partial)) in candidates().enumerate() {
                if self.pattern.nfa.states[partial.state].variable == variable && self.fits[variable].0[row.index] {
                    places.push((place, row.index));
                    asked.push((row.key, buffer.extended(partial.last, row.number, variable)));
                }
            }
            if !asked.is_empty() {
                let (holds, failures) = buffer.holds(condition, &asked)?;
                for (&(place, _), holds) in places.iter().zip(holds) {
                    verdicts[place] = holds;
                }
                self.failures.extend(failures.into_iter().map(|(index, error)| (places[index].1, error)));
            }
        }
        Ok(verdicts)
    }
}

/// Ends the partial matches of `key` that no row at `now` or later could join.
pub(super) fn expire(
    pattern: &PatternFactory,
    buffer: &SharedBuffer,
    key: u32,
    matcher: &mut Matcher,
    now: Time,
    certain: &mut Vec<Match>,
) {
    let has_run_out = |partial: &&PartialMatch| pattern.deadline(buffer.row(key, partial.start).time) <= now;
    let count = matcher.partials.iter().take_while(has_run_out).count();
    if count > 0 {
        matcher.partials.drain(..count);
    }
    matcher.resolve(pattern.skips_past_last_row, |last| certain.push((key, last)));
}

fn overflow(matcher: &Matcher, row: usize) -> Option<Error> {
    let limit = if matcher.partials.len() > MAX_PARTIAL_MATCHES {
        format!("more than {MAX_PARTIAL_MATCHES} partial matches")
    } else if matcher.partials.first().is_some_and(|oldest| row - oldest.start >= MAX_MATCH_ROWS) {
        format!("a partial match of more than {MAX_MATCH_ROWS} rows")
    } else {
        return None;
    };
    Some(Error::invalid(format!(
        "a key had {limit}, and all its partial matches were given up; add WITHIN, or narrow DEFINE"
    )))
}
