//! The sessions that the rows of each partition would form alone.
//!
//! A row behind its partition's watermark is still on time inside a session that is open. If the rows of other
//! partitions counted for that, it would depend on which had come first, and a replay could decide otherwise.

use std::sync::Arc;

use arrow::{
    array::{AsArray, BinaryArray, RecordBatch},
    datatypes::DataType,
};

use super::open_sessions::OpenSessions;
use crate::{Result, Time, rows};

#[derive(Default)]
pub(super) struct PartitionSessions {
    /// The sessions by partition and key. While all rows are of partition 0, the operator's own sessions serve instead.
    separate: Option<OpenSessions>,
    /// The partition and the key of the selected row.
    key: Vec<u8>,
}

impl PartitionSessions {
    /// Selects a row with `key` in `partition` for the next calls. `all` are the sessions of all the rows before it.
    pub(super) fn select(&mut self, partition: u64, key: &[u8], all: &OpenSessions) {
        if self.separate.is_none() && partition != 0 {
            let mut separate = OpenSessions::default();
            for (key, session) in all.all() {
                separate.add(&[&0_u64.to_be_bytes(), key].concat(), session.start, session.end, |_, _| {});
            }
            self.separate = Some(separate);
        }
        if self.separate.is_some() {
            self.key.clear();
            self.key.extend(partition.to_be_bytes().iter().chain(key));
        }
    }

    /// Returns whether the selected row lies in a session of its partition that was open at `watermark`.
    pub(super) fn covers(&self, key: &[u8], time: Time, watermark: Time, all: &OpenSessions) -> bool {
        match &self.separate {
            Some(separate) => separate.covers(&self.key, time, watermark),
            None => all.covers(key, time, watermark),
        }
    }

    /// Adds the selected row.
    pub(super) fn add(&mut self, start: Time, end: Time) {
        if let Some(separate) = &mut self.separate {
            separate.add(&self.key, start, end, |_, _| {});
        }
    }

    pub(super) fn forget_closed(&mut self, watermark: Time) {
        if let Some(separate) = &mut self.separate {
            separate.settle();
            separate.take_closed(watermark);
        }
    }

    pub(super) fn key_count(&self) -> usize {
        self.separate.as_ref().map_or(0, OpenSessions::key_count)
    }

    /// Exports the key, the start and the end of each session.
    pub(super) fn export(&self) -> Result<Option<RecordBatch>> {
        let Some(separate) = &self.separate else { return Ok(None) };
        let mut sessions: Vec<_> = separate.all().map(|(key, session)| (key, session.start, session.end)).collect();
        // A checkpoint is smaller if the rows keep their order.
        sessions.sort_unstable_by_key(|&(key, start, _)| (start, key));
        let (keys, starts, ends): (Vec<_>, Vec<_>, Vec<_>) = sessions.into_iter().collect();
        let count = keys.len();
        let columns = vec![Arc::new(BinaryArray::from(keys)), rows::integer_column(starts), rows::integer_column(ends)];
        (count > 0).then(|| rows::batch(columns, count)).transpose()
    }

    /// Returns whether `state` is from [`Self::export`]. The operator's own state begins with a time.
    pub(super) fn is_export(state: &RecordBatch) -> bool {
        *state.column(0).data_type() == DataType::Binary
    }

    pub(super) fn restore(&mut self, state: &RecordBatch) {
        let keys = state.column(0).as_binary::<i32>();
        let starts = rows::integers(state, 1);
        let ends = rows::integers(state, 2);
        let separate = self.separate.get_or_insert_default();
        for row in 0..state.num_rows() {
            separate.add(keys.value(row), starts[row], ends[row], |_, _| {});
        }
    }
}
