//! Operators that pass each batch on at once. No row is late for them.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use arrow::array::{ArrayRef, AsArray};
use datafusion::physical_expr::{expressions::Column, split_conjunction};

use super::{
    BatchPlan, Dropped, Operator, OperatorFactory, Output, Repartition, RequiredDistribution,
    emitted::Emitted,
    evaluate::{evaluate_batch, show_row, values},
    shared_filter::SharedFilter,
};
use crate::operator::StateSpec;
use crate::{
    batch::{Batch, HiddenColumns},
    error::Result,
    parallel, rows,
    session::Expression,
    state::StateContext,
    time::WindowAssigner,
};

/// The most copies of rows that [`Stateless::AssignWindows`] makes at a time.
const MAX_ASSIGNED_ROWS: usize = 1 << 16;
/// Sharing a batch among threads costs a copy of its results, which only pays if a row takes at least this long.
const COSTLY_ROW: Duration = Duration::from_nanos(60);
const MIN_SLICE_ROWS: usize = 512;

/// Plans a stateless operator.
pub(crate) enum Stateless {
    Filter {
        predicate: Expression,
        sql: String,
    },
    /// Computes new columns. An expression can read a hidden column by its position in the flat form.
    Project {
        exprs: Vec<Expression>,
        hidden: HiddenOutput,
    },
    /// Runs a plan over the flat form, so that each item of a list keeps the hidden columns of its row.
    Unnest(BatchPlan),
    /// Copies each row of a timed batch once for each of its windows, whose bounds replace the event time.
    AssignWindows {
        assigner: WindowAssigner,
        sql: String,
    },
    Union,
}

/// Says which hidden columns a projection emits.
pub(crate) enum HiddenOutput {
    /// It keeps the hidden columns of its input.
    Unchanged,
    /// It keeps only the stamps.
    OnlyStamps,
    /// It keeps the stamps. The expressions in this range compute the keys, and the one after them the event time.
    Timed { keys: Range<usize> },
}

impl OperatorFactory for Stateless {
    fn name(&self) -> &'static str {
        match self {
            Self::Filter { .. } => "filter",
            Self::Project { .. } => "project",
            Self::Unnest(_) => "unnest",
            Self::AssignWindows { .. } => "assign_windows",
            Self::Union => "union",
        }
    }

    fn state(&self) -> Option<StateSpec> {
        None
    }

    fn start(self: Arc<Self>, context: &StateContext) -> Result<Box<dyn Operator>> {
        let shared =
            if let Self::Filter { predicate, .. } = &*self { SharedFilter::new(predicate, context)? } else { None };
        Ok(Box::new(StatelessOperator {
            factory: self,
            shared,
            context: context.clone(),
            time_per_row: Duration::ZERO,
        }))
    }

    fn explain(&self) -> Vec<String> {
        match self {
            Self::Filter { sql, .. } => vec![format!("filter {sql}")],
            Self::Project { .. } => Vec::new(),
            Self::Unnest(_) => vec!["unnest".into()],
            Self::AssignWindows { sql, .. } => vec![format!("copy each row into its windows of {sql}")],
            Self::Union => vec!["union".into()],
        }
    }

    fn hidden_columns(&self, input: HiddenColumns) -> HiddenColumns {
        match self {
            Self::Project { hidden: HiddenOutput::OnlyStamps, .. } => HiddenColumns::Stamps,
            Self::Project { hidden: HiddenOutput::Timed { keys }, .. } => HiddenColumns::Timed { keys: keys.len() },
            Self::AssignWindows { .. } => HiddenColumns::Windowed,
            Self::Project { hidden: HiddenOutput::Unchanged, .. }
            | Self::Filter { .. }
            | Self::Unnest(_)
            | Self::Union => input,
        }
    }

    fn required_distribution(self: Arc<Self>) -> RequiredDistribution {
        match *self {
            Self::Union => RequiredDistribution::Repartition(Repartition::default()),
            _ => RequiredDistribution::Any,
        }
    }

    fn is_filter(&self) -> bool {
        matches!(self, Self::Filter { .. })
    }
}

struct StatelessOperator {
    factory: Arc<Stateless>,
    shared: Option<SharedFilter>,
    context: StateContext,
    /// The time that a row of the last large batch took.
    time_per_row: Duration,
}

impl Stateless {
    fn apply(&self, input: Batch, out: &mut dyn Output) -> Result<()> {
        let output = match self {
            Self::Filter { predicate, .. } => filter(predicate, input, out)?,
            Self::Project { exprs, hidden } => project(exprs, hidden, input, out)?,
            Self::Unnest(plan) => Batch::unflatten(&plan.run(&[vec![input.flatten()?]])?.rows, input.hidden_columns())?,
            Self::AssignWindows { assigner, .. } => return assign_windows(assigner, &input, out),
            Self::Union => input,
        };
        out.rows(output)
    }
}

impl Operator for StatelessOperator {
    fn fan_out(&self, _: usize) -> usize {
        if let Stateless::AssignWindows { assigner, .. } = &*self.factory { assigner.windows_per_row() } else { 1 }
    }

    /// Costly expressions are evaluated on all threads, each of which takes a slice of the batch.
    fn push(&mut self, _: usize, input: Batch, out: &mut dyn Output) -> Result<()> {
        if let Some(passed) = self.shared.as_ref().map(|shared| shared.apply(&input)).transpose()?.flatten() {
            return out.rows(passed);
        }
        let count = input.num_rows();
        let is_expression = matches!(*self.factory, Stateless::Filter { .. } | Stateless::Project { .. });
        if !is_expression || count < 2 * MIN_SLICE_ROWS || self.context.threads() == 1 {
            return self.factory.apply(input, out);
        }
        let is_costly = self.time_per_row >= COSTLY_ROW;
        let slices = if is_costly {
            let slice_rows = count.div_ceil(4 * self.context.threads()).max(MIN_SLICE_ROWS);
            (0..count).step_by(slice_rows).map(|first| input.slice(first, slice_rows.min(count - first))).collect()
        } else {
            vec![input]
        };
        let factory = Arc::clone(&self.factory);
        let apply = move |slice| {
            let began = Instant::now();
            let mut emitted = Emitted::default();
            factory.apply(slice, &mut emitted).map(|()| (emitted, began.elapsed()))
        };
        let (parts, times): (Vec<_>, Vec<_>) =
            parallel::map(self.context.helpers(), slices, true, apply)?.into_iter().unzip();
        self.time_per_row = times.into_iter().sum::<Duration>() / count as u32;
        // The sort before an OVER has put all rows of one time in one batch, and so they must stay.
        Emitted::joined(parts).pass_on_as_one(out)
    }
}

fn filter(predicate: &Expression, mut input: Batch, out: &mut dyn Output) -> Result<Batch> {
    if let Ok(passes) = values(std::slice::from_ref(predicate), &input.data) {
        return input.filter(passes[0].as_boolean());
    }
    // An earlier term often guards a later one, and then this is far quicker than a search for bad rows.
    for term in split_conjunction(predicate) {
        let (good, passes) = evaluate_or_drop(std::slice::from_ref(term), &input, input.data.columns(), out)?;
        input = good.filter(passes[0].as_boolean())?;
    }
    Ok(input)
}

fn project(exprs: &[Expression], hidden: &HiddenOutput, input: Batch, out: &mut dyn Output) -> Result<Batch> {
    // Most projections only pick visible columns, which cannot fail and needs no flat form.
    let pick = |expr: &Expression| input.data.columns().get(expr.downcast_ref::<Column>()?.index()).cloned();
    let (good, mut columns) = match exprs.iter().map(pick).collect::<Option<Vec<_>>>() {
        Some(columns) => (input, columns),
        None => {
            // The report of a failed row shows the columns that the projection replaces.
            let shown = match hidden {
                HiddenOutput::Unchanged => input.data.columns().to_vec(),
                HiddenOutput::OnlyStamps | HiddenOutput::Timed { .. } => input.columns_without_stamps(),
            };
            evaluate_or_drop(exprs, &input, &shown, out)?
        }
    };
    match hidden {
        HiddenOutput::Unchanged => good.with_data(columns),
        HiddenOutput::OnlyStamps => good.with_only_stamps().with_data(columns),
        HiddenOutput::Timed { keys } => {
            let timed = good.with_time(columns[keys.clone()].to_vec(), Arc::clone(&columns[keys.end]));
            columns.truncate(keys.start);
            timed.with_data(columns)
        }
    }
}

/// Evaluates `exprs`, and reports each row on which one fails with its values in the `shown` columns.
fn evaluate_or_drop(
    exprs: &[Expression],
    input: &Batch,
    shown: &[ArrayRef],
    out: &mut dyn Output,
) -> Result<(Batch, Vec<ArrayRef>)> {
    evaluate_batch(exprs, input, &mut |row, error| {
        out.dropped(Dropped::failed(input.origin(row), format!("{error}, in the row ({})", show_row(shown, row))));
    })
}

fn assign_windows(assigner: &WindowAssigner, input: &Batch, out: &mut dyn Output) -> Result<()> {
    let mut copies = input.times()?.iter().enumerate().flat_map(|(row, &time)| {
        let slice = assigner.slice(time);
        (slice.first..=slice.last).map(move |window| (row as u32, assigner.start(window), assigner.end(window)))
    });
    loop {
        let (taken, starts, ends): (Vec<_>, Vec<_>, Vec<_>) = copies.by_ref().take(MAX_ASSIGNED_ROWS).collect();
        if taken.is_empty() {
            return Ok(());
        }
        out.rows(input.take(taken)?.with_bounds(rows::integer_column(starts), rows::integer_column(ends)))?;
    }
}
