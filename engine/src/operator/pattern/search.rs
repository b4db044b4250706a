//! Running the pattern over the rows of many keys side by side, so that conditions are computed on batches.

use std::ops::Range;

use super::{
    Definition, PatternFactory,
    formula::{Failures, SharedBuffer, Step},
    matcher::{Matcher, PartialMatch},
};
use crate::{Error, Result, Time, operator::keyed_rows::Segment};

/// The most partial matches of one key, and the most rows that they may span.
const MAX_PARTIAL_MATCHES: usize = 10_000;
const MAX_MATCH_ROWS: usize = 100_000;

pub(super) struct Search<'a> {
    pattern: &'a PatternFactory,
    pub(super) buffer: SharedBuffer,
    times: &'a [Time],
    /// Tells for each row whether a match may begin there.
    pub(super) is_open: Vec<bool>,
    /// For each variable, the rows that meet the part of its condition that is about the row alone. A row on which
    /// that fails is reported only if a match gets as far as to test it.
    fits: Vec<(Vec<bool>, Failures)>,
    pub(super) certain: Vec<Step>,
    /// The errors that the search has met, by row.
    pub(super) failures: Failures,
}

/// The rows that a key has yet to take, and its partial matches.
type Active<'m> = (Range<usize>, &'m mut Matcher);

impl<'a> Search<'a> {
    pub(super) fn new(
        pattern: &'a PatternFactory,
        buffer: SharedBuffer,
        times: &'a [Time],
        is_open: Vec<bool>,
    ) -> Result<Self> {
        let fits = |(variable, definition): (usize, &Definition)| match &definition.on_row {
            Some(condition) => buffer.fits(condition, variable),
            None => Ok((vec![true; times.len()], Failures::new())),
        };
        let fits = pattern.definitions.iter().enumerate().map(fits).collect::<Result<_>>()?;
        Ok(Self { pattern, buffer, times, is_open, fits, certain: Vec::new(), failures: Failures::new() })
    }

    /// Leaves in each of `matchers` what is not settled at the end of its segment. In round `n`, each matcher takes its
    /// `n`th row.
    pub(super) fn run(&mut self, segments: &[Segment], matchers: &mut [Matcher]) -> Result<()> {
        let PatternFactory { nfa, definitions, skips_past_last_row, .. } = self.pattern;
        let is_forgetful = definitions.iter().all(|definition| definition.on_match.is_none());
        let mut active: Vec<Active> = segments.iter().map(|segment| segment.rows.clone()).zip(matchers).collect();
        for (_, matcher) in &mut active {
            matcher.clear();
        }
        while !active.is_empty() {
            for (rows, matcher) in &mut active {
                self.prepare(rows.start, matcher);
            }
            let verdicts = if is_forgetful { Vec::new() } else { self.test_conditions(&active)? };
            let mut first = 0;
            for (rows, matcher) in &mut active {
                let row = rows.start;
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
                matcher.take(row, nfa, is_forgetful, &mut self.buffer.steps, accepts);
                if let Some(error) = overflow(matcher, row) {
                    self.failures.insert(row, error);
                    matcher.partials.clear();
                }
                matcher.resolve(*skips_past_last_row, &mut self.certain);
                first += count;
                rows.start = row + 1;
            }
            active.retain(|(rows, _)| !rows.is_empty());
        }
        Ok(())
    }

    fn prepare(&mut self, row: usize, matcher: &mut Matcher) {
        if self.buffer.floors[row] == row {
            matcher.partials.clear();
        }
        self.expire(matcher, self.times[row]);
        if self.is_open[row] {
            matcher.begin(row, &self.pattern.nfa);
        }
    }

    /// Ends the partial matches that no row at `now` or later could join.
    pub(super) fn expire(&mut self, matcher: &mut Matcher, now: Time) {
        let has_run_out = |partial: &&PartialMatch| self.pattern.deadline(self.times[partial.start]) <= now;
        let count = matcher.partials.iter().take_while(has_run_out).count();
        if count > 0 {
            matcher.partials.drain(..count);
        }
        matcher.resolve(self.pattern.skips_past_last_row, &mut self.certain);
    }

    /// Returns, for each partial match of each segment in turn, whether its earlier rows let it take the next row.
    fn test_conditions(&mut self, active: &[Active]) -> Result<Vec<bool>> {
        let candidates = active.iter().flat_map(|(rows, matcher)| {
            let variable = |state: usize| self.pattern.nfa.states[state].variable;
            matcher.partials.iter().map(move |partial| Step {
                row: rows.start,
                variable: variable(partial.state),
                previous: partial.step,
            })
        });
        let candidates: Vec<Step> = candidates.collect();
        let mut verdicts = vec![true; candidates.len()];
        for (variable, definition) in self.pattern.definitions.iter().enumerate() {
            let asked = candidates
                .iter()
                .copied()
                .enumerate()
                .filter(|(_, step)| step.variable == variable && self.fits[variable].0[step.row]);
            let (indices, asked): (Vec<_>, Vec<_>) = asked.unzip();
            if let Some(condition) = definition.on_match.as_ref().filter(|_| !asked.is_empty()) {
                let (holds, failures) = self.buffer.holds(condition, &asked)?;
                for (index, holds) in indices.into_iter().zip(holds) {
                    verdicts[index] = holds;
                }
                self.failures.extend(failures.into_iter().map(|(index, error)| (asked[index].row, error)));
            }
        }
        Ok(verdicts)
    }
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
