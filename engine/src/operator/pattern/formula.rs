//! The expressions of DEFINE and MEASURES, computed for many partial matches at once.

use arrow::{
    array::{ArrayRef, RecordBatch, UInt32Array},
    compute::take,
};

use crate::{
    Error, Result,
    operator::evaluate::holds,
    rows,
    session::Expression,
    table::{Call, Folds, Read},
};

/// Expressions whose columns are `terms`.
pub(crate) struct Formula {
    pub(crate) terms: Vec<Term>,
    pub(crate) exprs: Vec<Expression>,
}

/// A value that is taken from the rows of a match: those of one variable, or with `None` all.
pub(crate) enum Term {
    Row { column: usize, variable: Option<usize>, pick: Pick },
    Aggregate { call: Call, variable: Option<usize> },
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

    fn values(&self, term: &Term, matches: &[Step]) -> Result<ArrayRef> {
        match *term {
            Term::Row { column, variable, pick } => {
                let row_in = |&last: &Step| {
                    let skipped = if pick.is_first {
                        self.rows_of(last, variable).count().checked_sub(pick.skipped + 1)?
                    } else {
                        pick.skipped
                    };
                    let row = self.rows_of(last, variable).nth(skipped)?;
                    row.checked_sub(pick.back).filter(|&earlier| earlier >= self.floors[row]).map(|row| row as u32)
                };
                Ok(take(self.rows.column(column), &matches.iter().map(row_in).collect::<UInt32Array>(), None)?)
            }
            Term::Aggregate { ref call, variable } => {
                let members = matches
                    .iter()
                    .enumerate()
                    .flat_map(|(group, &last)| self.rows_of(last, variable).map(move |row| (row as u32, group)));
                let (taken, groups): (Vec<_>, Vec<_>) = members.unzip();
                let mut folds = Folds::new(std::slice::from_ref(call))?;
                folds.update(&rows::take(&self.rows, taken)?, &groups, matches.len())?;
                Ok(folds.result(matches.len(), Read::Take)?.remove(0))
            }
        }
    }

    /// The terms of `formula` for each of `matches`.
    pub(super) fn terms(&self, formula: &Formula, matches: &[Step]) -> Result<RecordBatch> {
        rows::batch(formula.terms.iter().map(|term| self.values(term, matches)).collect::<Result<_>>()?, matches.len())
    }

    /// Whether `condition` holds for each of `matches`. Where it cannot be computed it does not, and `fail` gets the row.
    pub(super) fn holds(
        &self,
        condition: &Formula,
        matches: &[Step],
        fail: &mut dyn FnMut(usize, Error),
    ) -> Result<Vec<bool>> {
        Ok(holds(&condition.exprs[0], &self.terms(condition, matches)?, &mut |index, error| {
            fail(matches[index].row, error)
        }))
    }
}
