//! One aggregate call over all the groups of a table.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, BooleanArray},
    compute::SortOptions,
    datatypes::DataType,
};
use datafusion::{
    functions_aggregate::count::Count,
    logical_expr::{EmitTo, GroupSelection, GroupsAccumulator},
    physical_expr::{GroupsAccumulatorAdapter, aggregate::AggregateFunctionExpr},
};

use super::{
    Read,
    distinct::Distinct,
    first_last::FirstLast,
    presorted::{Presorted, nth_position},
};
use crate::{Error, Result, rows, types::type_names};

/// Accumulates one call for many groups, as DataFusion's `GroupsAccumulator` does.
///
/// Unlike that one, it must be unchanged after a read with [`Read::Copy`], or a checkpoint would change later results.
/// `total` is the number of groups so far.
pub(super) trait CallAccumulator: Send {
    fn bytes(&self) -> usize;

    fn update(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()>;

    fn merge(&mut self, state: &[ArrayRef], groups: &[usize], total: usize) -> Result<()>;

    fn state(&mut self, total: usize, read: Read) -> Result<Vec<ArrayRef>>;

    fn result(&mut self, total: usize, read: Read) -> Result<ArrayRef>;
}

/// How a call is computed.
#[derive(Clone)]
pub(crate) enum AccumulatorKind {
    /// DataFusion's accumulator computes the call.
    Native(Arc<AggregateFunctionExpr>),
    /// The value of the first or the last row in an order. `inputs` are the types of the value and the sort keys.
    FirstLast { inputs: Vec<DataType>, order: Vec<SortOptions>, is_last: bool, ignores_nulls: bool },
    /// The `inner` kind computes the call, over the distinct rows of the inputs.
    Distinct { inputs: Vec<DataType>, inner: Arc<AccumulatorKind> },
}

impl AccumulatorKind {
    pub(super) fn shape(&self) -> String {
        match self {
            Self::Native(function) => {
                let state = function.state_fields().unwrap_or_default();
                format!("{}{}", function.fun().name(), type_names(state.iter().map(|field| field.data_type())))
            }
            Self::FirstLast { inputs, is_last: true, .. } => format!("last{}", type_names(inputs)),
            Self::FirstLast { inputs, .. } => format!("first{}", type_names(inputs)),
            Self::Distinct { inputs, inner } => format!("{} of distinct {}", inner.shape(), type_names(inputs)),
        }
    }

    pub(crate) fn is_count(&self) -> bool {
        matches!(self, Self::Native(function) if function.fun().inner().downcast_ref::<Count>().is_some())
    }

    /// Returns whether a state can grow with the number of its rows, so that copies of it are costly.
    pub(crate) fn has_growing_state(&self) -> bool {
        let grows = |data_type: &DataType| data_type.is_nested() || data_type.is_binary();
        match self {
            Self::Native(function) if nth_position(function).is_some() => false,
            Self::Native(function) => {
                function.fun().name() == "string_agg"
                    || function.state_fields().unwrap_or_default().iter().any(|field| grows(field.data_type()))
            }
            Self::FirstLast { .. } => false,
            Self::Distinct { .. } => true,
        }
    }

    pub(super) fn start(&self) -> Result<Box<dyn CallAccumulator>> {
        Ok(match self {
            Self::Native(function) => {
                Box::new(Native { accumulator: accumulator(function)?, function: Arc::clone(function), taken: None })
            }
            Self::FirstLast { inputs, order, is_last, ignores_nulls } => {
                Box::new(FirstLast::new(inputs, order, *is_last, *ignores_nulls)?)
            }
            Self::Distinct { inputs, inner } => Box::new(Distinct::new(inputs, inner)?),
        })
    }

    /// Finds now what DataFusion only refuses when the first row comes.
    pub(crate) fn check(&self) -> Result<()> {
        match self {
            Self::Native(function) if !function.groups_accumulator_supported() => _ = function.create_accumulator()?,
            Self::Distinct { inner, .. } => inner.check()?,
            _ => {}
        }
        self.start().map(drop)
    }
}

fn accumulator(function: &Arc<AggregateFunctionExpr>) -> Result<Box<dyn GroupsAccumulator>> {
    let needs_sorting = function.order_sensitivity().hard_requires() && !function.fun().supports_within_group_clause();
    let function = Arc::clone(function);
    Ok(if needs_sorting {
        Box::new(GroupsAccumulatorAdapter::new(move || Presorted::boxed(&function)))
    } else if function.groups_accumulator_supported() {
        function.create_groups_accumulator()?
    } else {
        Box::new(GroupsAccumulatorAdapter::new(move || function.create_accumulator()))
    })
}

struct Native {
    function: Arc<AggregateFunctionExpr>,
    accumulator: Box<dyn GroupsAccumulator>,
    /// The state and the number of its groups, if it had to be taken out of the accumulator to be read. It is put back
    /// only when more rows come, which they usually do not.
    taken: Option<(Vec<ArrayRef>, usize)>,
}

impl Native {
    fn restored(&self, state: &[ArrayRef], total: usize) -> Result<Box<dyn GroupsAccumulator>> {
        let mut restored = accumulator(&self.function)?;
        restored.merge_batch(state, &(0..total).collect::<Vec<_>>(), total)?;
        Ok(restored)
    }

    fn accumulator(&mut self) -> Result<&mut dyn GroupsAccumulator> {
        if let Some((state, total)) = self.taken.take() {
            self.accumulator = self.restored(&state, total)?;
        }
        Ok(self.accumulator.as_mut())
    }
}

impl CallAccumulator for Native {
    fn bytes(&self) -> usize {
        let taken = self.taken.iter().flat_map(|(state, _)| state).map(rows::column_bytes);
        size_of::<Self>() + size_of_val(&*self.accumulator) + self.accumulator.size() + taken.sum::<usize>()
    }

    fn update(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        Ok(self.accumulator()?.update_batch(values, groups, filter, total)?)
    }

    fn merge(&mut self, state: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        Ok(self.accumulator()?.merge_batch(state, groups, total)?)
    }

    fn state(&mut self, total: usize, read: Read) -> Result<Vec<ArrayRef>> {
        if let Some((state, _)) = &self.taken {
            return Ok(state.clone());
        } else if read == Read::Copy && self.accumulator.supports_state_preserving() {
            return Ok(self.accumulator.state_preserving(GroupSelection::all(total))?);
        }
        let state = self.accumulator.state(EmitTo::All)?;
        self.taken = Some((state.clone(), total));
        Ok(state)
    }

    fn result(&mut self, total: usize, read: Read) -> Result<ArrayRef> {
        let result = match read {
            Read::Take => self.accumulator()?.evaluate(EmitTo::All),
            Read::Copy if self.accumulator.supports_evaluate_preserving() => {
                self.accumulator()?.evaluate_preserving(GroupSelection::all(total))
            }
            Read::Copy => {
                let state = self.state(total, Read::Copy)?;
                self.restored(&state, total)?.evaluate(EmitTo::All)
            }
        };
        result.map_err(Error::of_run)
    }
}
