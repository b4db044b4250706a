//! The partial matches of one key, which all take each row together.

use super::{
    formula::Step,
    nfa::{Nfa, Target},
};

/// A match that can go on.
#[derive(Debug, Clone, Copy)]
pub(super) struct PartialMatch {
    /// The first row of the match.
    pub(super) start: usize,
    /// The state that its next row must satisfy.
    pub(super) state: usize,
    /// The last step of the match so far.
    pub(super) step: Option<usize>,
}

#[derive(Default)]
pub(super) struct Matcher {
    /// The partial matches, by their start and then in the order of preference.
    pub(super) partials: Vec<PartialMatch>,
    /// The best whole match so far for each start. A partial match that is preferred may yet take its place.
    pub(super) found: Vec<(usize, Step)>,
    /// The memory that the next `partials` reuse.
    spare: Vec<PartialMatch>,
}

impl Matcher {
    pub(super) fn clear(&mut self) {
        self.partials.clear();
        self.found.clear();
    }

    /// Lets a match begin at `row`.
    pub(super) fn begin(&mut self, row: usize, nfa: &Nfa) {
        self.partials.extend(nfa.first.iter().flatten().map(|&state| PartialMatch { start: row, state, step: None }));
    }

    /// Moves on the partial matches that `accepts` lets take `row`, by their index, and ends the others.
    /// With `is_forgetful`, conditions see no earlier rows, so two that are in the same state will fare the same.
    pub(super) fn take(
        &mut self,
        row: usize,
        nfa: &Nfa,
        is_forgetful: bool,
        steps: &mut Vec<Step>,
        mut accepts: impl FnMut(usize, usize) -> bool,
    ) {
        let next = &mut self.spare;
        let mut settled = None;
        for (index, PartialMatch { start, state, step }) in self.partials.drain(..).enumerate() {
            let state = &nfa.states[state];
            if settled == Some(start) || !accepts(index, state.variable) {
                continue;
            }
            let step = Step { row, variable: state.variable, previous: step };
            steps.push(step);
            for &target in &state.next {
                let is_known = |target: Target| {
                    next.iter().rev().take_while(|other| other.start == start).any(|other| Some(other.state) == target)
                };
                match target {
                    Some(_) if is_forgetful && is_known(target) => {}
                    Some(state) => next.push(PartialMatch { start, state, step: Some(steps.len() - 1) }),
                    // All that would follow is less preferred than this match.
                    None => {
                        match self.found.binary_search_by_key(&start, |&(start, _)| start) {
                            Ok(known) => self.found[known].1 = step,
                            Err(place) => self.found.insert(place, (start, step)),
                        }
                        settled = Some(start);
                        break;
                    }
                }
            }
        }
        std::mem::swap(&mut self.partials, next);
    }

    /// Moves the matches that no further row can change to `certain`.
    pub(super) fn resolve(&mut self, skips_past_last_row: bool, certain: &mut Vec<Step>) {
        if self.found.is_empty() {
            return;
        } else if !skips_past_last_row {
            let is_certain = |(start, _): &mut (usize, Step)| {
                self.partials.binary_search_by_key(start, |partial| partial.start).is_err()
            };
            return certain.extend(self.found.extract_if(.., is_certain).map(|(_, last)| last));
        }
        // A match that begins earlier goes first, and may swallow this one.
        while let Some(&(start, last)) = self.found.first()
            && self.partials.first().is_none_or(|partial| partial.start > start)
        {
            certain.push(last);
            self.partials.retain(|partial| partial.start > last.row);
            self.found.retain(|&(start, _)| start > last.row);
        }
    }

    /// Returns the rows at which a match begins that is partial or not yet certain.
    pub(super) fn open_starts(&self) -> impl Iterator<Item = usize> {
        self.partials.iter().map(|partial| partial.start).chain(self.found.iter().map(|&(start, _)| start))
    }
}
