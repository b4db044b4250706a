//! DISTINCT for any aggregate, also those whose accumulators ignore or refuse it: one hash table of the distinct
//! arguments of all groups, which the plain aggregate reads when a result is wanted.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, BooleanArray, ListArray, StructArray, UInt64Array},
    buffer::OffsetBuffer,
    compute::{filter_record_batch, sort_to_indices, take_record_batch},
    datatypes::{DataType, Field, UInt64Type},
};

use super::{
    Read,
    accumulator::{AccumulatorKind, CallAccumulator},
    keys::GroupKeys,
};
use crate::{Result, rows};

pub(super) struct Distinct {
    inner: Arc<AccumulatorKind>,
    /// The distinct tuples of a group and the arguments.
    seen: GroupKeys,
}

impl Distinct {
    pub(super) fn new(inputs: &[DataType], inner: Arc<AccumulatorKind>) -> Result<Self> {
        Ok(Self { inner, seen: GroupKeys::new([DataType::UInt64].into_iter().chain(inputs.iter().cloned()))? })
    }
}

fn groups_of(column: &ArrayRef) -> impl Iterator<Item = usize> {
    column.as_primitive::<UInt64Type>().values().iter().map(|&group| group as usize)
}

impl CallAccumulator for Distinct {
    fn bytes(&self) -> usize {
        self.seen.bytes()
    }

    fn update(&mut self, values: &[ArrayRef], groups: &[usize], filter: Option<&BooleanArray>, _: usize) -> Result<()> {
        let group_column: ArrayRef = Arc::new(UInt64Array::from_iter_values(groups.iter().map(|&group| group as u64)));
        let mut tuples = rows::batch([group_column].into_iter().chain(values.iter().cloned()).collect(), groups.len())?;
        if let Some(filter) = filter {
            tuples = filter_record_batch(&tuples, filter)?;
        }
        self.seen.intern(tuples.columns(), tuples.num_rows()).map(drop)
    }

    fn merge(&mut self, state: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        let lists = state[0].as_list::<i32>();
        let repeated = groups
            .iter()
            .zip(lists.offsets().lengths())
            .flat_map(|(&group, length)| std::iter::repeat_n(group, length));
        let groups: Vec<usize> = repeated.collect();
        let tuples = lists.values().slice(lists.offsets()[0] as usize, groups.len());
        self.update(tuples.as_struct().columns(), &groups, None, total)
    }

    /// Returns a list of argument tuples for each group.
    fn state(&mut self, total: usize, read: Read) -> Result<Vec<ArrayRef>> {
        let mut columns = self.seen.columns(read)?;
        let groups = columns.remove(0);
        let mut lengths = vec![0; total];
        for group in groups_of(&groups) {
            lengths[group] += 1;
        }
        let tuples = take_record_batch(&rows::batch(columns, groups.len())?, &sort_to_indices(&groups, None, None)?)?;
        let tuples = StructArray::from(tuples);
        let item = Arc::new(Field::new_list_field(tuples.data_type().clone(), true));
        Ok(vec![Arc::new(ListArray::try_new(item, OffsetBuffer::from_lengths(lengths), Arc::new(tuples), None)?)])
    }

    fn result(&mut self, total: usize, read: Read) -> Result<ArrayRef> {
        let columns = self.seen.columns(read)?;
        let mut inner = self.inner.start()?;
        inner.update(&columns[1..], &groups_of(&columns[0]).collect::<Vec<_>>(), None, total)?;
        inner.result(total, Read::Take)
    }
}
