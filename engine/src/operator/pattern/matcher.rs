//! The partial matches of one key, which all take each row together.

use super::{
    buffer::{Run, SharedBuffer},
    nfa::{Nfa, Target},
};

/// A match that can go on.
#[derive(Debug, Clone, Copy)]
pub(super) struct PartialMatch {
    /// The first row of the match.
    pub(super) start: usize,
    /// The state that its next row must satisfy.
    pub(super) state: usize,
    /// The last run of the match so far.
    pub(super) last: Option<Run>,
}

/// A whole match that is not yet certain.
#[derive(Debug, Clone, Copy)]
pub(super) struct Found {
    pub(super) start: usize,
    pub(super) last: Run,
}

#[derive(Default)]
pub(super) struct Matcher {
    /// The partial matches, by their start and then in the order of preference.
    pub(super) partials: Vec<PartialMatch>,
    /// The best whole match so far for each start. A partial match that is preferred may yet take its place.
    pub(super) found: Vec<Found>,
    /// The memory that the next `partials` reuse.
    spare: Vec<PartialMatch>,
}

impl Matcher {
    /// Takes up the matches of a key.
    pub(super) fn load(&mut self, partials: &[PartialMatch], found: &[Found]) {
        partials.clone_into(&mut self.partials);
        found.clone_into(&mut self.found);
    }

    pub(super) fn is_small(&self) -> bool {
        self.partials.capacity() + self.spare.capacity() + self.found.capacity() <= 32
    }

    /// Lets a match begin at `row`.
    pub(super) fn begin(&mut self, row: usize, nfa: &Nfa) {
        self.partials.extend(nfa.first.iter().flatten().map(|&state| PartialMatch { start: row, state, last: None }));
    }

    /// Moves on the partial matches that `accepts` lets take `row`, by their index, and ends the others.
    /// With `is_forgetful`, conditions see no earlier rows, so two that are in the same state will fare the same.
    pub(super) fn take(
        &mut self,
        row: usize,
        nfa: &Nfa,
        is_forgetful: bool,
        buffer: &mut SharedBuffer,
        mut accepts: impl FnMut(usize, usize) -> bool,
    ) {
        let next = &mut self.spare;
        let mut settled = None;
        for (index, PartialMatch { start, state, last }) in self.partials.drain(..).enumerate() {
            let state = &nfa.states[state];
            if settled == Some(start) || !accepts(index, state.variable) {
                continue;
            }
            let last = buffer.extended(last, row, state.variable);
            for &target in &state.next {
                let is_known = |target: Target| {
                    next.iter().rev().take_while(|other| other.start == start).any(|other| Some(other.state) == target)
                };
                match target {
                    Some(_) if is_forgetful && is_known(target) => {}
                    Some(state) => next.push(PartialMatch { start, state, last: Some(last) }),
                    // All that would follow is less preferred than this match.
                    None => {
                        match self.found.binary_search_by_key(&start, |found| found.start) {
                            Ok(known) => self.found[known].last = last,
                            Err(place) => self.found.insert(place, Found { start, last }),
                        }
                        settled = Some(start);
                        break;
                    }
                }
            }
        }
        std::mem::swap(&mut self.partials, next);
    }

    /// Takes out the matches that no further row can change, and calls `certain` with the last run of each.
    pub(super) fn resolve(&mut self, skips_past_last_row: bool, mut certain: impl FnMut(Run)) {
        if self.found.is_empty() {
            return;
        } else if !skips_past_last_row {
            let is_certain =
                |found: &mut Found| self.partials.binary_search_by_key(&found.start, |partial| partial.start).is_err();
            return self.found.extract_if(.., is_certain).for_each(|found| certain(found.last));
        }
        // A match that begins earlier goes first, and may swallow this one.
        while let Some(&Found { start, last }) = self.found.first()
            && self.partials.first().is_none_or(|partial| partial.start > start)
        {
            certain(last);
            self.partials.retain(|partial| partial.start > last.last);
            self.found.retain(|found| found.start > last.last);
        }
    }

    /// Returns the rows at which a match begins that is partial or not yet certain.
    pub(super) fn open_starts(&self) -> impl Iterator<Item = usize> {
        self.partials.iter().map(|partial| partial.start).chain(self.found.iter().map(|found| found.start))
    }
}
