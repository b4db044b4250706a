//! Running the pattern over the rows of many keys side by side, so that conditions are computed on batches.

use std::ops::Range;

use super::{
    Pattern,
    formula::{Sheet, Step},
    matcher::Matcher,
};
use crate::{Error, Result, Time};

/// The most partial matches of one key, and the most rows that they may span.
const MAX_PARTIAL_MATCHES: usize = 10_000;
const MAX_MATCH_ROWS: usize = 100_000;

/// The rows of one key in a sheet.
pub(super) struct Lane {
    pub(super) rows: Range<usize>,
    pub(super) matcher: Matcher,
}

pub(super) struct Search<'a> {
    pub(super) pattern: &'a Pattern,
    pub(super) sheet: Sheet,
    pub(super) times: Vec<Time>,
    /// For each row, whether a match may begin there.
    pub(super) is_open: Vec<bool>,
    pub(super) certain: Vec<Step>,
}

impl Search<'_> {
    /// Round `n` gives each lane its `n`th row.
    pub(super) fn run(&mut self, lanes: &mut [Lane], fail: &mut dyn FnMut(usize, Error)) -> Result<()> {
        let Pattern { program, definitions, skips_past_last_row, .. } = self.pattern;
        let own_rows = |(variable, definition): (usize, &super::Definition)| {
            let each_row: Vec<Step> = (0..self.times.len()).map(|row| Step { row, variable, previous: None }).collect();
            definition
                .on_row
                .as_ref()
                .map_or(Ok(vec![true; each_row.len()]), |condition| self.sheet.holds(condition, &each_row, fail))
        };
        let fits = definitions.iter().enumerate().map(own_rows).collect::<Result<Vec<_>>>()?;
        let is_forgetful = definitions.iter().all(|definition| definition.on_match.is_none());

        let mut active: Vec<(Range<usize>, &mut Matcher)> =
            lanes.iter_mut().map(|lane| (lane.rows.clone(), &mut lane.matcher)).collect();
        while !active.is_empty() {
            for (rows, matcher) in &mut active {
                self.prepare(rows.start, matcher);
            }
            let verdicts = if is_forgetful { Vec::new() } else { self.consult(&active, &fits, fail)? };
            let mut first = 0;
            for (rows, matcher) in &mut active {
                let (row, count) = (rows.start, matcher.partials.len());
                let accepts =
                    |index: usize, variable: usize| fits[variable][row] && verdicts.get(first + index) != Some(&false);
                matcher.take(row, program, is_forgetful, &mut self.sheet.steps, accepts);
                if let Some(error) = overflow(matcher, row) {
                    fail(row, error);
                    matcher.partials.clear();
                }
                matcher.resolve(*skips_past_last_row, &mut self.certain);
                (first, rows.start) = (first + count, row + 1);
            }
            active.retain(|(rows, _)| !rows.is_empty());
        }
        Ok(())
    }

    fn prepare(&mut self, row: usize, matcher: &mut Matcher) {
        if self.sheet.floors[row] == row {
            matcher.partials.clear();
        }
        self.expire(matcher, self.times[row]);
        if self.is_open[row] {
            matcher.begin(row, &self.pattern.program);
        }
    }

    /// Ends the partial matches that no row at `now` or later could join.
    pub(super) fn expire(&mut self, matcher: &mut Matcher, now: Time) {
        matcher.partials.retain(|partial| self.pattern.deadline(self.times[partial.start]) > now);
        matcher.resolve(self.pattern.skips_past_last_row, &mut self.certain);
    }

    /// For each partial match of each lane in turn, whether its earlier rows let it take the next.
    fn consult(
        &self,
        active: &[(Range<usize>, &mut Matcher)],
        fits: &[Vec<bool>],
        fail: &mut dyn FnMut(usize, Error),
    ) -> Result<Vec<bool>> {
        let candidates = active.iter().flat_map(|(rows, matcher)| {
            let variable = |state: usize| self.pattern.program.states[state].variable;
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
                .filter(|(_, step)| step.variable == variable && fits[variable][step.row]);
            let (indices, asked): (Vec<_>, Vec<_>) = asked.unzip();
            if let Some(condition) = definition.on_match.as_ref().filter(|_| !asked.is_empty()) {
                indices
                    .into_iter()
                    .zip(self.sheet.holds(condition, &asked, fail)?)
                    .for_each(|(index, holds)| verdicts[index] = holds);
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
