//! A pattern as a nondeterministic finite automaton. Each state takes one row for one variable.

use crate::{Error, Result};

const MAX_STATES: usize = 1000;

/// The syntax of a pattern. Variables are numbered.
pub(crate) enum Regex {
    Variable(usize),
    Sequence(Vec<Regex>),
    /// The alternatives are in the order of preference.
    Alternatives(Vec<Regex>),
    Repeat {
        body: Box<Regex>,
        least: u32,
        most: Option<u32>,
        is_greedy: bool,
    },
}

/// A state, or `None` for the end of the pattern.
pub(super) type Target = Option<usize>;

pub(crate) struct Nfa {
    /// The states at which a match can begin, in the order of preference.
    pub(super) first: Vec<Target>,
    pub(super) states: Vec<State>,
    loops: usize,
}

pub(super) struct State {
    pub(super) variable: usize,
    /// The states that can follow this one, in the order of preference.
    pub(super) next: Vec<Target>,
}

impl Nfa {
    pub(crate) fn new(regex: &Regex) -> Result<Self> {
        let mut nfa = Self { first: Vec::new(), states: Vec::new(), loops: 0 };
        nfa.first = nfa.compile(regex, &[None])?;
        if nfa.first.contains(&None) {
            return Err(Error::invalid("the PATTERN could match no rows at all; make one of its variables needed"));
        }
        Ok(nfa)
    }

    /// Adds states for `regex`, followed by `then`. Returns where they can begin.
    fn compile(&mut self, regex: &Regex, then: &[Target]) -> Result<Vec<Target>> {
        match regex {
            Regex::Variable(_) if self.states.len() >= MAX_STATES => Err(too_large()),
            &Regex::Variable(variable) => {
                self.states.push(State { variable, next: then.to_vec() });
                Ok(vec![Some(self.states.len() - 1)])
            }
            Regex::Sequence(parts) => {
                parts.iter().rev().try_fold(then.to_vec(), |then, part| self.compile(part, &then))
            }
            Regex::Alternatives(parts) => {
                parts.iter().try_fold(Vec::new(), |first, part| Ok(either(&first, &self.compile(part, then)?)))
            }
            Regex::Repeat { least, most, .. } if most.unwrap_or(0).max(*least) as usize > MAX_STATES => {
                Err(too_large())
            }
            Regex::Repeat { least, most: Some(most), .. } if most < least || *most == 0 => {
                Err(Error::invalid(format!("a variable cannot be repeated from {least} to {most} times")))
            }
            Regex::Repeat { body, least, most, is_greedy } => {
                let prefer = |again: &[Target]| if *is_greedy { either(again, then) } else { either(then, again) };
                let optional = match most {
                    Some(most) => (*least..*most)
                        .try_fold(then.to_vec(), |rest, _| self.compile(body, &rest).map(|again| prefer(&again)))?,
                    None => self.compile_loop(body, prefer)?,
                };
                (0..*least).try_fold(optional, |then, _| self.compile(body, &then))
            }
        }
    }

    /// Compiles an endless repetition. The body is followed by the start of the loop, which is known only afterwards.
    fn compile_loop(&mut self, body: &Regex, prefer: impl Fn(&[Target]) -> Vec<Target>) -> Result<Vec<Target>> {
        let first_state = self.states.len();
        self.loops += 1;
        // This placeholder stands for the start meanwhile. It is not the number of any state.
        let again = Some(MAX_STATES + self.loops);
        let mut entries = self.compile(body, &[again])?;
        entries.retain(|&target| target != again);
        let start = prefer(&entries);
        for state in &mut self.states[first_state..] {
            state.next = state.next.iter().fold(Vec::new(), |next, target| {
                either(&next, if *target == again { &start } else { std::slice::from_ref(target) })
            });
        }
        Ok(start)
    }
}

fn too_large() -> Error {
    Error::invalid(format!(
        "the PATTERN has more than {MAX_STATES} variables once its repetitions are written out; use + with COUNT in DEFINE"
    ))
}

fn either(preferred: &[Target], other: &[Target]) -> Vec<Target> {
    preferred.iter().chain(other.iter().filter(|target| !preferred.contains(target))).copied().collect()
}
