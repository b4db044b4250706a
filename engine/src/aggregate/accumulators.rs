//! Several aggregate calls over groups that the caller numbers.

use std::{cell::Cell, ops::Range, sync::Arc};

use arrow::array::{ArrayRef, AsArray, RecordBatch, StructArray};

use super::{
    Read,
    accumulator::{AccumulatorKind, CallAccumulator},
};
use crate::{Result, floats, rows};

/// The accumulators are measured again once they have had one row for this many of their groups.
const GROUPS_PER_UNMEASURED_ROW: usize = 16;

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) kind: AccumulatorKind,
    /// The input columns of its arguments and of its ORDER BY.
    pub(crate) inputs: Range<usize>,
    pub(crate) filter: Option<usize>,
    pub(crate) shared: Option<SharedState>,
}

/// Says that several calls have the same state, which one accumulator keeps for them all. Its result is a struct.
#[derive(Clone)]
pub(crate) struct SharedState {
    /// The index of the first of those calls.
    pub(crate) owner: usize,
    pub(crate) kind: AccumulatorKind,
    /// The field of the struct that has this call's result.
    pub(crate) field: usize,
}

impl Call {
    /// Returns the functions of `calls` and the types of their states, for a stored signature.
    pub(crate) fn shapes(calls: &[Self]) -> String {
        Vec::from_iter(calls.iter().map(|call| call.kind.shape())).join(", ")
    }
}

/// Holds an accumulator for each call. A state and a result have one column for each call, and `total` is the number
/// of groups so far.
pub(crate) struct Accumulators {
    /// A call whose state is another's has no accumulator.
    calls: Vec<(Call, Option<Box<dyn CallAccumulator>>)>,
    /// The last size that was measured, and how many more rows it is good for. Measuring can visit every group.
    measured: Cell<Option<(usize, usize)>>,
    total: usize,
}

impl Accumulators {
    pub(crate) fn new(calls: &[Call]) -> Result<Self> {
        let start = |(index, call): (usize, &Call)| {
            let kind = match &call.shared {
                Some(shared) => (shared.owner == index).then_some(&shared.kind),
                None => Some(&call.kind),
            };
            Ok((call.clone(), kind.map(AccumulatorKind::start).transpose()?))
        };
        Ok(Self {
            calls: calls.iter().enumerate().map(start).collect::<Result<_>>()?,
            measured: Cell::new(None),
            total: 0,
        })
    }

    pub(super) fn bytes(&self) -> usize {
        let measure = || {
            let accumulators = self.calls.iter().filter_map(|(_, accumulator)| accumulator.as_ref());
            let bytes =
                size_of_val(&self.calls[..]) + accumulators.map(|accumulator| accumulator.bytes()).sum::<usize>();
            (bytes, self.total / GROUPS_PER_UNMEASURED_ROW)
        };
        let measured = self.measured.get().unwrap_or_else(measure);
        self.measured.set(Some(measured));
        measured.0
    }

    fn count_rows(&mut self, rows: usize, total: usize) {
        self.total = total;
        self.measured.set(self.measured.get().and_then(|(bytes, good_for)| Some((bytes, good_for.checked_sub(rows)?))));
    }

    pub(crate) fn update(&mut self, input: &RecordBatch, groups: &[usize], total: usize) -> Result<()> {
        self.update_counted(input, groups, None, total)
    }

    /// Does what [`Self::update`] does. `counted` has the row count and the group of each distinct key, so that a plain
    /// count can skip the rows.
    pub(super) fn update_counted(
        &mut self,
        input: &RecordBatch,
        groups: &[usize],
        counted: Option<(&ArrayRef, &[usize])>,
        total: usize,
    ) -> Result<()> {
        self.count_rows(groups.len(), total);
        for (call, accumulator) in &mut self.calls {
            let Some(accumulator) = accumulator else { continue };
            let values = &input.columns()[call.inputs.clone()];
            let filter = call.filter.map(|column| input.column(column).as_boolean());
            let counts_all =
                || call.kind.is_count() && filter.is_none() && values.iter().all(|it| it.logical_null_count() == 0);
            match counted {
                Some((sizes, groups)) if counts_all() => {
                    accumulator.merge(std::slice::from_ref(sizes), groups, total)?
                }
                _ => accumulator.update(values, groups, filter, total)?,
            }
        }
        Ok(())
    }

    pub(crate) fn merge(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.count_rows(groups.len(), total);
        for ((_, accumulator), state) in self.calls.iter_mut().zip(states) {
            if let Some(accumulator) = accumulator {
                accumulator.merge(state.as_struct().columns(), groups, total)?;
            }
        }
        Ok(())
    }

    /// Returns what `read` makes of each call's accumulator, or of the one that the call shares.
    fn columns(&mut self, mut read: impl FnMut(&mut dyn CallAccumulator) -> Result<ArrayRef>) -> Result<Vec<ArrayRef>> {
        let mut columns = Vec::<ArrayRef>::with_capacity(self.calls.len());
        for (call, accumulator) in &mut self.calls {
            columns.push(match accumulator {
                Some(accumulator) => read(accumulator.as_mut())?,
                None => Arc::clone(&columns[call.shared.as_ref().map_or(0, |shared| shared.owner)]),
            });
        }
        Ok(columns)
    }

    pub(crate) fn state(&mut self, total: usize, read: Read) -> Result<Vec<ArrayRef>> {
        self.columns(|accumulator| {
            Ok(Arc::new(StructArray::from(rows::batch(accumulator.state(total, read)?, total)?)))
        })
    }

    pub(crate) fn result(&mut self, total: usize, read: Read) -> Result<Vec<ArrayRef>> {
        let columns = self.columns(|accumulator| accumulator.result(total, read))?;
        let own = |(column, (call, _)): (&ArrayRef, &(Call, _))| {
            floats::with_one_nan(call.shared.as_ref().map_or(column, |shared| column.as_struct().column(shared.field)))
        };
        columns.iter().zip(&self.calls).map(own).collect()
    }
}
