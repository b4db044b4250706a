//! A `GroupsAccumulator` serving an aggregate without GROUP BY, so that each aggregate is written once.

use std::fmt::Debug;

use arrow::array::{ArrayRef, BooleanArray};
use datafusion::{
    common::ScalarValue,
    error::Result,
    logical_expr::{Accumulator, EmitTo, GroupSelection, GroupsAccumulator},
};

#[derive(Debug)]
pub(crate) struct SingleGroup<G>(G);

impl<G: GroupsAccumulator + Debug + Sync> SingleGroup<G> {
    /// Wraps `groups`, which must hold one group already, so that it has a value before any row comes.
    pub(crate) fn boxed(groups: G) -> Box<dyn Accumulator> {
        Box::new(Self(groups))
    }
}

impl<G: GroupsAccumulator + Debug + Sync> Accumulator for SingleGroup<G> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0.update_batch(values, &vec![0; values[0].len()], None, 1)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0.merge_batch(states, &vec![0; states[0].len()], 1)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.0.evaluate_preserving(GroupSelection::all(1))?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let columns = self.0.state_preserving(GroupSelection::all(1))?;
        columns.iter().map(|column| ScalarValue::try_from_array(column, 0)).collect()
    }

    fn size(&self) -> usize {
        self.0.size()
    }
}

/// Returns the states of groups of one row each, made with the empty accumulator `groups`.
pub(crate) fn state_per_row(
    mut groups: impl GroupsAccumulator,
    values: &[ArrayRef],
    filter: Option<&BooleanArray>,
) -> Result<Vec<ArrayRef>> {
    let rows: Vec<usize> = (0..values[0].len()).collect();
    groups.update_batch(values, &rows, filter, rows.len())?;
    groups.state(EmitTo::All)
}
