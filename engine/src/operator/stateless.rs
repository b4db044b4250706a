//! Operators that pass each batch on at once. They have no late rows.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, RecordBatch},
    compute::filter_record_batch,
};
use datafusion::physical_expr::split_conjunction;

use super::{BatchPlan, Blueprint, Cause, Collector, Dropped, Meeting, Operator, Sharing, evaluate, show_row, values};
use crate::{
    Result,
    rows::{self, STAMPS},
    session::Expression,
    time::WindowAssigner,
};

/// The most copies of rows that `Assign` makes at a time.
const MAX_ASSIGNED_ROWS: usize = 1 << 16;

/// `hidden` is the number of columns at the end of the input that are passed on as they are.
pub(crate) enum Stateless {
    Filter {
        predicate: Expression,
        hidden: usize,
        sql: String,
    },
    Project {
        exprs: Vec<Expression>,
        hidden: usize,
    },
    /// A plan over all columns, hidden ones too.
    Unnest(BatchPlan),
    /// Copies each row once for each of its windows. The last visible column, the event time, becomes their bounds.
    Assign {
        assigner: WindowAssigner,
        sql: String,
    },
    Union,
}

impl Blueprint for Stateless {
    fn start(self: Arc<Self>) -> Result<Box<dyn Operator>> {
        Ok(Box::new(self))
    }

    fn sharing(self: Arc<Self>) -> Sharing {
        if matches!(*self, Self::Union) { Sharing::Meeting(Meeting::default()) } else { Sharing::InPlace }
    }

    fn explain(&self) -> Vec<String> {
        match self {
            Self::Filter { sql, .. } => vec![format!("filter {sql}")],
            Self::Project { .. } => Vec::new(),
            Self::Unnest(_) => vec!["unnest".into()],
            Self::Assign { sql, .. } => vec![format!("copy each row into its windows of {sql}")],
            Self::Union => vec!["union".into()],
        }
    }
}

impl Operator for Arc<Stateless> {
    fn state_bytes(&self) -> usize {
        0
    }

    fn has_state(&self) -> bool {
        false
    }

    fn push(&mut self, _: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<()> {
        match self.as_ref() {
            Stateless::Filter { predicate, hidden, .. } => {
                let passing = filter(predicate, *hidden, input, out)?;
                out.rows(passing)
            }
            Stateless::Project { exprs, hidden } => {
                let (good, mut columns) = evaluate_or_drop(exprs, *hidden, input, out)?;
                columns.extend_from_slice(&good.columns()[good.num_columns() - hidden..]);
                out.rows(rows::batch(columns, good.num_rows())?)
            }
            Stateless::Unnest(plan) => out.rows(plan.run(&[vec![input]])?.rows),
            Stateless::Assign { assigner, .. } => assign(assigner, &input, out),
            Stateless::Union => out.rows(input),
        }
    }
}

fn filter(predicate: &Expression, hidden: usize, input: RecordBatch, out: &mut dyn Collector) -> Result<RecordBatch> {
    if let Ok(passes) = values(std::slice::from_ref(predicate), &input) {
        return Ok(filter_record_batch(&input, passes[0].as_boolean())?);
    }
    // An earlier term often guards a later one, and then this is far quicker than a search for bad rows.
    split_conjunction(predicate).into_iter().try_fold(input, |rows, term| {
        let (good, passes) = evaluate_or_drop(std::slice::from_ref(term), hidden, rows, out)?;
        Ok(filter_record_batch(&good, passes[0].as_boolean())?)
    })
}

fn evaluate_or_drop(
    exprs: &[Expression],
    hidden: usize,
    input: RecordBatch,
    out: &mut dyn Collector,
) -> Result<(RecordBatch, Vec<ArrayRef>)> {
    evaluate(exprs, input.clone(), &mut |row, error| {
        let values = show_row(&input.columns()[..input.num_columns() - hidden], row);
        let cause = Cause::Failed(format!("{error}, in the row ({values})"));
        out.dropped(Dropped::new(rows::origin(&input, row), cause));
    })
}

fn assign(assigner: &WindowAssigner, input: &RecordBatch, out: &mut dyn Collector) -> Result<()> {
    let time = input.num_columns() - STAMPS - 1;
    let mut copies = rows::integers(input, time).iter().enumerate().flat_map(|(row, &time)| {
        let slice = assigner.slice(time);
        (slice.first..=slice.last).map(move |window| (row as u32, assigner.start(window), assigner.end(window)))
    });
    loop {
        let (taken, starts, ends): (Vec<_>, Vec<_>, Vec<_>) = copies.by_ref().take(MAX_ASSIGNED_ROWS).collect();
        let count = taken.len();
        if count == 0 {
            return Ok(());
        }
        let mut columns = rows::take(input, taken)?.columns().to_vec();
        columns.splice(time..=time, [rows::integer_column(starts), rows::integer_column(ends)]);
        out.rows(rows::batch(columns, count)?)?;
    }
}
