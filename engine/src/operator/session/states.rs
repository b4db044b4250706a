//! The partial states of the open sessions.

use arrow::array::{ArrayRef, RecordBatch};

use crate::{
    Result, rows,
    state::{NO_SLOT, RowStore, prefetch},
};

/// Rows of state may pile up by this many, however few there are.
const SLACK_ROWS: usize = 1024;

/// The rows of state of one session, which are linked so that two sessions can be joined at no cost.
#[derive(Clone, Copy)]
pub(super) struct StateList {
    first: u32,
    last: u32,
}

impl StateList {
    pub(super) const EMPTY: Self = Self { first: NO_SLOT, last: NO_SLOT };

    pub(super) fn has_several_rows(self) -> bool {
        self.first != self.last
    }
}

/// Holds the reducer's states without their first key, which stands for the session.
#[derive(Default)]
pub(super) struct States {
    rows: RowStore,
    /// The next row of the same session, by slot.
    next: Vec<u32>,
    /// The rows that sessions have gained beyond their first, and the bytes of all new rows, since the last merge.
    piled_rows: usize,
    new_bytes: usize,
}

impl States {
    pub(super) fn bytes(&self) -> usize {
        self.rows.bytes() + size_of::<u32>() * self.next.capacity()
    }

    pub(super) fn is_sparse(&self) -> bool {
        self.rows.is_sparse()
    }

    /// Stores the `count` rows of `columns`, and returns a list of one row for each.
    pub(super) fn insert(
        &mut self,
        columns: &[ArrayRef],
        count: usize,
    ) -> Result<impl Iterator<Item = StateList> + use<>> {
        let slots = self.rows.insert(columns, count)?;
        self.next.resize(slots.iter().fold(self.next.len(), |len, &slot| len.max(slot as usize + 1)), NO_SLOT);
        self.new_bytes += size_of::<u32>() * count + columns.iter().map(rows::column_bytes).sum::<usize>();
        Ok(slots.into_iter().map(|slot| StateList { first: slot, last: slot }))
    }

    pub(super) fn join(&mut self, list: &mut StateList, other: StateList) {
        if list.first == NO_SLOT {
            *list = other;
        } else if other.first != NO_SLOT {
            self.next[list.last as usize] = other.first;
            list.last = other.last;
            self.piled_rows += 1;
        }
    }

    /// Returns whether a merge is due. It copies the states, so what has come since the last must pay for that.
    pub(super) fn take_turn_to_merge(&mut self) -> bool {
        let is_due = self.piled_rows > self.rows.len() / 2 + SLACK_ROWS && 8 * self.new_bytes > self.rows.bytes();
        if is_due {
            self.restart_counts();
        }
        is_due
    }

    pub(super) fn restart_counts(&mut self) {
        (self.piled_rows, self.new_bytes) = (0, 0);
    }

    /// Returns the slots of `lists`, and beside each the number that its list came with.
    fn slots(&self, lists: impl Iterator<Item = (StateList, i64)>) -> (Vec<u32>, Vec<i64>) {
        let lists = Vec::from_iter(lists);
        prefetch(&self.next, lists.iter().map(|(list, _)| if list.has_several_rows() { list.first } else { 0 }));
        let mut slots = Vec::with_capacity(2 * lists.len());
        let mut numbers = Vec::with_capacity(slots.capacity());
        for (StateList { first: mut slot, last }, number) in lists.into_iter().filter(|(list, _)| list.first != NO_SLOT)
        {
            slots.push(slot);
            while slot != last {
                slot = self.next[slot as usize];
                slots.push(slot);
            }
            numbers.resize(slots.len(), number);
        }
        (slots, numbers)
    }

    /// Returns the rows of `lists`. The number that comes with each list becomes the first key of its rows.
    pub(super) fn read(&self, lists: impl Iterator<Item = (StateList, i64)>) -> Result<RecordBatch> {
        let (slots, numbers) = self.slots(lists);
        with_first_key(numbers, self.rows.gather(&slots)?.columns())
    }

    /// Does what [`Self::read`] does, and removes the rows.
    pub(super) fn take(&mut self, lists: impl Iterator<Item = (StateList, i64)>) -> Result<RecordBatch> {
        let (slots, numbers) = self.slots(lists);
        let states = self.rows.gather(&slots)?;
        self.rows.remove(&slots);
        with_first_key(numbers, states.columns())
    }
}

pub(super) fn with_first_key(keys: Vec<i64>, others: &[ArrayRef]) -> Result<RecordBatch> {
    let count = keys.len();
    rows::batch([rows::integer_column(keys)].into_iter().chain(others.iter().cloned()).collect(), count)
}
