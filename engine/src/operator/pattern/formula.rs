//! The expressions of DEFINE and MEASURES, computed for many partial matches at once.

use std::collections::BTreeMap;

use arrow::{
    array::{ArrayRef, RecordBatch, UInt32Array},
    compute::take,
};
use datafusion::physical_expr::{expressions::Column, utils::collect_columns};

use super::buffer::{Match, SharedBuffer};
use crate::{
    Error, Result,
    aggregate::{Accumulators, Call, Read},
    operator::evaluate::{evaluate, holds},
    rows,
    session::Expression,
    state::NO_SLOT,
};

/// The errors of the matches that could not be computed, by their index.
pub(super) type Failures = BTreeMap<usize, Error>;

/// Expressions whose columns are `terms`.
pub(crate) struct Formula {
    pub(crate) terms: Vec<Term>,
    pub(crate) exprs: Vec<Expression>,
}

/// A value that is taken from the rows of a match: the rows of one variable, or all of them if it has none.
pub(crate) struct Term {
    pub(crate) variable: Option<usize>,
    /// The inputs are computed only on the rows that the term reads, as they may fail on others.
    pub(crate) inputs: Vec<Expression>,
    pub(crate) kind: TermKind,
}

pub(crate) enum TermKind {
    Row(Navigation),
    Aggregate(Call),
}

impl Term {
    /// Returns the column that the term reads, if it computes nothing.
    fn plain(&self) -> Option<(usize, Navigation)> {
        let TermKind::Row(navigation) = self.kind else { return None };
        Some((self.inputs[0].downcast_ref::<Column>()?.index(), navigation))
    }
}

/// Picks one row, as FIRST, LAST and PREV do. It starts at the first or the last row of a variable, skips `skipped` of
/// that variable's rows, and then goes `back` rows of the key, whether those are in the match or not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Navigation {
    pub(crate) is_first: bool,
    pub(crate) skipped: usize,
    pub(crate) back: usize,
}

impl SharedBuffer {
    /// Evaluates the inputs of `term` on `members`, each of which is the slot of a row and its match. Returns the values and the
    /// match of each member on which they succeed.
    fn inputs(
        &self,
        term: &Term,
        members: impl Iterator<Item = (u32, usize)>,
        failures: &mut Failures,
    ) -> Result<(RecordBatch, Vec<usize>)> {
        let (taken, matches): (Vec<u32>, Vec<usize>) = members.unzip();
        let read = Vec::from_iter(term.inputs.iter().flat_map(collect_columns).map(|column| column.index()));
        let members = self.rows.gather_some(&taken, |column| read.contains(&column))?;
        let mut failed = Vec::new();
        let (good, values) = evaluate(&term.inputs, members, &mut |member, error| {
            failed.push(member);
            failures.entry(matches[member]).or_insert(error);
        })?;
        let matches = matches.into_iter().enumerate().filter(|(member, _)| failed.binary_search(member).is_err());
        Ok((rows::batch(values, good.num_rows())?, matches.map(|(_, index)| index).collect()))
    }

    fn values(&self, term: &Term, matches: &[Match], failures: &mut Failures) -> Result<ArrayRef> {
        let each = matches.iter().enumerate();
        let variable = term.variable;
        if let Some((column, navigation)) = term.plain() {
            let picked = matches.iter().map(|&last| self.navigate(last, variable, navigation).unwrap_or(NO_SLOT));
            return self.rows.gather_column(column, &Vec::from_iter(picked));
        }
        match &term.kind {
            &TermKind::Row(navigation) => {
                let members =
                    each.filter_map(|(index, &last)| Some((self.navigate(last, variable, navigation)?, index)));
                let (values, present) = self.inputs(term, members, failures)?;
                let mut places = vec![None; matches.len()];
                for (place, index) in (0_u32..).zip(present) {
                    places[index] = Some(place);
                }
                Ok(take(values.column(0), &UInt32Array::from(places), None)?)
            }
            TermKind::Aggregate(call) => {
                let members =
                    each.flat_map(|(index, &last)| self.slots_of(last, variable).map(move |slot| (slot, index)));
                let (values, groups) = self.inputs(term, members, failures)?;
                let mut accumulators = Accumulators::new(std::slice::from_ref(call))?;
                accumulators.update(&values, &groups, matches.len())?;
                Ok(accumulators.result(matches.len(), Read::Take)?.remove(0))
            }
        }
    }

    /// Computes the terms of `formula` for each of `matches`.
    pub(super) fn terms(&self, formula: &Formula, matches: &[Match]) -> Result<(RecordBatch, Failures)> {
        let mut failures = Failures::new();
        let columns = formula.terms.iter().map(|term| self.values(term, matches, &mut failures));
        Ok((rows::batch(columns.collect::<Result<_>>()?, matches.len())?, failures))
    }

    /// Returns whether `condition` holds for each of `matches`. It does not hold where it fails.
    pub(super) fn holds(&self, condition: &Formula, matches: &[Match]) -> Result<(Vec<bool>, Failures)> {
        let (terms, failures) = self.terms(condition, matches)?;
        verdicts(condition, &terms, failures)
    }

    /// Returns whether `condition` holds for each row of `input`. `each_alone` has a match of only that row for each, so
    /// the condition must not read the match so far.
    pub(super) fn fits(
        &self,
        condition: &Formula,
        input: &RecordBatch,
        each_alone: impl Iterator<Item = Match>,
    ) -> Result<(Vec<bool>, Failures)> {
        let own_column =
            |term: &Term| term.plain().filter(|(_, navigation)| navigation.back == 0).map(|(column, _)| column);
        if let Some(columns) = condition.terms.iter().map(own_column).collect::<Option<Vec<_>>>() {
            return verdicts(condition, &input.project(&columns)?, Failures::new());
        }
        self.holds(condition, &Vec::from_iter(each_alone))
    }
}

fn verdicts(condition: &Formula, terms: &RecordBatch, mut failures: Failures) -> Result<(Vec<bool>, Failures)> {
    let mut verdicts =
        holds(&condition.exprs[0], terms, &mut |index, error| _ = failures.entry(index).or_insert(error))?;
    for &index in failures.keys() {
        verdicts[index] = false;
    }
    Ok((verdicts, failures))
}
