//! DISTINCT for any aggregate, also those whose accumulators ignore or refuse it: one hash table has the distinct
//! arguments of all groups, and the plain aggregate gets each row that is new to that table.

use std::sync::Arc;

use arrow::{
    array::{Array, ArrayRef, AsArray, BooleanArray, ListArray, StructArray, UInt32Array},
    buffer::{BooleanBuffer, OffsetBuffer},
    compute::filter_record_batch,
    datatypes::{DataType, Field, UInt32Type},
};

use super::{
    Read,
    accumulator::{AccumulatorKind, CallAccumulator},
};
use crate::{
    Result, floats, rows,
    state::{KeyTable, Keys},
};

pub(super) struct Distinct {
    inner: Box<dyn CallAccumulator>,
    /// The distinct tuples of a group and the arguments.
    seen: KeyTable,
}

impl Distinct {
    pub(super) fn new(inputs: &[DataType], inner: &AccumulatorKind) -> Result<Self> {
        Ok(Self { inner: inner.start()?, seen: KeyTable::new(&[&[DataType::UInt32], inputs].concat())? })
    }
}

/// Returns the state of DISTINCT: a list for each group, of these `lengths`, whose items are the rows of `tuples`.
pub(crate) fn distinct_state(tuples: Vec<ArrayRef>, lengths: Vec<usize>) -> Result<Vec<ArrayRef>> {
    let tuples = StructArray::from(rows::batch(tuples, lengths.iter().sum())?);
    let item = Arc::new(Field::new_list_field(tuples.data_type().clone(), true));
    Ok(vec![Arc::new(ListArray::try_new(item, OffsetBuffer::from_lengths(lengths), Arc::new(tuples), None)?)])
}

/// Reverses [`distinct_state`]. Returns the tuples, and for each the one of `groups` that its list stands for.
pub(crate) fn distinct_tuples<T: Copy>(state: &[ArrayRef], groups: &[T]) -> (Vec<ArrayRef>, Vec<T>) {
    let lists = state[0].as_list::<i32>();
    let lengths = groups.iter().zip(lists.offsets().lengths());
    let groups = Vec::from_iter(lengths.flat_map(|(&group, length)| std::iter::repeat_n(group, length)));
    (lists.values().slice(lists.offsets()[0] as usize, groups.len()).as_struct().columns().to_vec(), groups)
}

impl CallAccumulator for Distinct {
    fn bytes(&self) -> usize {
        self.seen.bytes() + self.inner.bytes()
    }

    fn update(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        let group_column: ArrayRef = Arc::new(UInt32Array::from_iter_values(groups.iter().map(|&group| group as u32)));
        let columns = [group_column].into_iter().chain(values.iter().map(floats::as_key));
        let mut tuples = rows::batch(columns.collect(), groups.len())?;
        if let Some(filter) = filter {
            tuples = filter_record_batch(&tuples, filter)?;
        }
        let known = self.seen.id_limit();
        let ids = self.seen.intern(&Keys::new(tuples.columns(), tuples.num_rows())?);
        let mut is_unseen = vec![true; self.seen.id_limit() - known];
        let is_new =
            |row: usize| is_unseen.get_mut((ids[row] as usize).wrapping_sub(known)).is_some_and(std::mem::take);
        let is_new = BooleanArray::new(BooleanBuffer::collect_bool(ids.len(), is_new), None);
        let groups = tuples.column(0).as_primitive::<UInt32Type>().values().iter().map(|&group| group as usize);
        self.inner.update(&tuples.columns()[1..], &Vec::from_iter(groups), Some(&is_new), total)
    }

    fn merge(&mut self, state: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        let (tuples, groups) = distinct_tuples(state, groups);
        self.update(&tuples, &groups, None, total)
    }

    fn state(&mut self, total: usize, _: Read) -> Result<Vec<ArrayRef>> {
        let mut ids = self.seen.ids();
        let groups = self.seen.gather_column(0, &ids)?;
        let groups = groups.as_primitive::<UInt32Type>().values();
        let mut lengths = vec![0; total];
        for &group in groups {
            lengths[group as usize] += 1;
        }
        let mut places = Vec::from_iter(OffsetBuffer::<i64>::from_lengths(lengths.iter().copied()).iter().copied());
        for (id, &group) in (0..).zip(groups) {
            ids[places[group as usize] as usize] = id;
            places[group as usize] += 1;
        }
        distinct_state(self.seen.gather(&ids)?.split_off(1), lengths)
    }

    fn result(&mut self, total: usize, read: Read) -> Result<ArrayRef> {
        self.inner.result(total, read)
    }
}
