//! The expressions of DEFINE and MEASURES, computed for many partial matches at once.

use std::collections::BTreeMap;

use arrow::{
    array::{ArrayRef, RecordBatch, UInt32Array, new_null_array},
    compute::take,
    datatypes::DataType,
};
use datafusion::physical_expr::{expressions::Column, utils::collect_columns};

use crate::{
    Error, Result,
    aggregate::{Accumulators, Call, Read},
    operator::evaluate::{evaluate, holds},
    rows,
    session::Expression,
};

/// Why some matches, by their index, could not be computed.
pub(super) type Failures = BTreeMap<usize, Error>;

/// Expressions whose columns are `terms`.
pub(crate) struct Formula {
    pub(crate) terms: Vec<Term>,
    pub(crate) exprs: Vec<Expression>,
}

/// A value that is taken from the rows of a match: those of one variable, or with `None` all.
pub(crate) struct Term {
    pub(crate) variable: Option<usize>,
    /// They are computed only on the rows that the term reads, as they may fail on others.
    pub(crate) inputs: Vec<Expression>,
    pub(crate) reading: Reading,
}

pub(crate) enum Reading {
    Row(Pick),
    Aggregate(Call),
}

impl Term {
    /// The column that it reads, if it computes nothing.
    fn plain(&self) -> Option<(usize, Pick)> {
        let Reading::Row(pick) = self.reading else { return None };
        Some((self.inputs[0].downcast_ref::<Column>()?.index(), pick))
    }
}

/// One row: the last or the first, `skipped` aside, and from there `back` rows of the key, whether in the match or not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Pick {
    pub(crate) is_first: bool,
    pub(crate) skipped: usize,
    pub(crate) back: usize,
}

/// The last row of a partial match.
#[derive(Debug, Clone, Copy)]
pub(super) struct Step {
    pub(super) row: usize,
    pub(super) variable: usize,
    /// The step before, in [`Sheet::steps`].
    pub(super) previous: Option<usize>,
}

/// The rows that are being matched, key after key, and the steps that were taken on them.
pub(super) struct Sheet {
    pub(super) rows: RecordBatch,
    /// For each row, the first that PREV can reach.
    pub(super) floors: Vec<usize>,
    pub(super) steps: Vec<Step>,
}

impl Sheet {
    /// The rows of `variable` in the match that ends with `last`, from the last to the first.
    fn rows_of(&self, last: Step, variable: Option<usize>) -> impl Iterator<Item = usize> {
        let steps = std::iter::successors(Some(last), |step| Some(self.steps[step.previous?]));
        steps.filter(move |step| variable.is_none_or(|variable| step.variable == variable)).map(|step| step.row)
    }

    fn pick(&self, last: Step, variable: Option<usize>, pick: Pick) -> Option<u32> {
        let skipped = match pick.is_first {
            true => self.rows_of(last, variable).count().checked_sub(pick.skipped + 1)?,
            false => pick.skipped,
        };
        let row = self.rows_of(last, variable).nth(skipped)?;
        row.checked_sub(pick.back).filter(|&earlier| earlier >= self.floors[row]).map(|row| row as u32)
    }

    /// The inputs of `term` on `members`, each a row and its match, and the matches of those on which they succeed.
    fn inputs(
        &self,
        term: &Term,
        members: impl Iterator<Item = (u32, usize)>,
        failures: &mut Failures,
    ) -> Result<(RecordBatch, Vec<usize>)> {
        let (taken, matches): (Vec<u32>, Vec<usize>) = members.unzip();
        let (taken, count) = (UInt32Array::from(taken), matches.len());
        let mut columns = vec![new_null_array(&DataType::Null, count); self.rows.num_columns()];
        for column in term.inputs.iter().flat_map(collect_columns) {
            columns[column.index()] = take(self.rows.column(column.index()), &taken, None)?;
        }
        let mut failed = Vec::new();
        let (good, values) = evaluate(&term.inputs, rows::batch(columns, count)?, &mut |member, error| {
            failed.push(member);
            failures.entry(matches[member]).or_insert(error);
        })?;
        let matches = matches.into_iter().enumerate().filter(|(member, _)| failed.binary_search(member).is_err());
        Ok((rows::batch(values, good.num_rows())?, matches.map(|(_, index)| index).collect()))
    }

    fn values(&self, term: &Term, matches: &[Step], failures: &mut Failures) -> Result<ArrayRef> {
        let (each, variable) = (matches.iter().enumerate(), term.variable);
        if let Some((column, pick)) = term.plain() {
            let picked: Vec<Option<u32>> = matches.iter().map(|&last| self.pick(last, variable, pick)).collect();
            return Ok(take(self.rows.column(column), &UInt32Array::from(picked), None)?);
        }
        match &term.reading {
            &Reading::Row(pick) => {
                let members = each.filter_map(|(index, &last)| Some((self.pick(last, variable, pick)?, index)));
                let (values, present) = self.inputs(term, members, failures)?;
                let mut places = vec![None; matches.len()];
                (0..).zip(present).for_each(|(place, index)| places[index] = Some(place));
                Ok(take(values.column(0), &UInt32Array::from(places), None)?)
            }
            Reading::Aggregate(call) => {
                let members =
                    each.flat_map(|(index, &last)| self.rows_of(last, variable).map(move |row| (row as u32, index)));
                let (values, groups) = self.inputs(term, members, failures)?;
                let mut accumulators = Accumulators::new(std::slice::from_ref(call))?;
                accumulators.update(&values, &groups, matches.len())?;
                Ok(accumulators.result(matches.len(), Read::Take)?.remove(0))
            }
        }
    }

    /// The terms of `formula` for each of `matches`.
    pub(super) fn terms(&self, formula: &Formula, matches: &[Step]) -> Result<(RecordBatch, Failures)> {
        let mut failures = Failures::new();
        let columns = formula.terms.iter().map(|term| self.values(term, matches, &mut failures));
        Ok((rows::batch(columns.collect::<Result<_>>()?, matches.len())?, failures))
    }

    /// Whether `condition` holds for each of `matches`. It does not where it fails.
    pub(super) fn holds(&self, condition: &Formula, matches: &[Step]) -> Result<(Vec<bool>, Failures)> {
        let (terms, failures) = self.terms(condition, matches)?;
        verdicts(condition, &terms, failures)
    }

    /// Returns whether `condition` holds for each row. The condition must not read the match so far.
    pub(super) fn fits(&self, condition: &Formula, variable: usize) -> Result<(Vec<bool>, Failures)> {
        let own_column = |term: &Term| term.plain().filter(|(_, pick)| pick.back == 0).map(|(column, _)| column);
        if let Some(columns) = condition.terms.iter().map(own_column).collect::<Option<Vec<_>>>() {
            return verdicts(condition, &self.rows.project(&columns)?, Failures::new());
        }
        let each_row: Vec<Step> = (0..self.rows.num_rows()).map(|row| Step { row, variable, previous: None }).collect();
        self.holds(condition, &each_row)
    }
}

fn verdicts(condition: &Formula, terms: &RecordBatch, mut failures: Failures) -> Result<(Vec<bool>, Failures)> {
    let mut verdicts =
        holds(&condition.exprs[0], terms, &mut |index, error| _ = failures.entry(index).or_insert(error))?;
    failures.keys().for_each(|&index| verdicts[index] = false);
    Ok((verdicts, failures))
}
