//! Several aggregate calls over groups that the caller numbers.

use std::{ops::Range, sync::Arc};

use arrow::array::{ArrayRef, AsArray, RecordBatch, StructArray};

use super::{
    Read,
    accumulator::{AccumulatorKind, CallAccumulator},
};
use crate::{Result, floats, rows};

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) kind: AccumulatorKind,
    /// The input columns of its arguments and of its ORDER BY.
    pub(crate) inputs: Range<usize>,
    pub(crate) filter: Option<usize>,
}

impl Call {
    /// Returns the functions of `calls` and the types of their states, for a stored signature.
    pub(crate) fn shapes(calls: &[Self]) -> String {
        Vec::from_iter(calls.iter().map(|call| call.kind.shape())).join(", ")
    }
}

/// Holds an accumulator for each call. A state and a result have one column for each call, and `total` is the number
/// of groups so far.
pub(crate) struct Accumulators(Vec<(Call, Box<dyn CallAccumulator>)>);

impl Accumulators {
    pub(crate) fn new(calls: &[Call]) -> Result<Self> {
        calls.iter().map(|call| Ok((call.clone(), call.kind.start()?))).collect::<Result<_>>().map(Self)
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.iter().map(|(_, accumulator)| accumulator.bytes()).sum()
    }

    pub(crate) fn update(&mut self, input: &RecordBatch, groups: &[usize], total: usize) -> Result<()> {
        self.0.iter_mut().try_for_each(|(call, accumulator)| {
            let filter = call.filter.map(|column| input.column(column).as_boolean());
            accumulator.update(&input.columns()[call.inputs.clone()], groups, filter, total)
        })
    }

    pub(crate) fn merge(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.0
            .iter_mut()
            .zip(states)
            .try_for_each(|((_, accumulator), state)| accumulator.merge(state.as_struct().columns(), groups, total))
    }

    pub(crate) fn state(&mut self, total: usize, read: Read) -> Result<Vec<ArrayRef>> {
        self.0
            .iter_mut()
            .map(|(_, accumulator)| {
                Ok(Arc::new(StructArray::from(rows::batch(accumulator.state(total, read)?, total)?)) as _)
            })
            .collect()
    }

    pub(crate) fn result(&mut self, total: usize, read: Read) -> Result<Vec<ArrayRef>> {
        self.0.iter_mut().map(|(_, accumulator)| floats::with_one_nan(&accumulator.result(total, read)?)).collect()
    }
}
