//! The watermarks of a stream's partitions.

use std::sync::Arc;

use arrow::{
    array::{ArrayRef, AsArray, RecordBatch, UInt64Array},
    datatypes::TimestampMicrosecondType,
};

use super::{END_OF_TIME, NO_WATERMARK, Time};
use crate::{Result, arrival, rows};

/// Stamps the rows of one stream and keeps its watermark, which never goes back.
///
/// A partition's watermark is its greatest event time so far, less the delay. The stream's is the least of them.
#[derive(Debug, Clone)]
pub struct WatermarkGenerator {
    /// The column of the event time, and the delay.
    event_time: Option<(usize, i64)>,
    partitions: Vec<Partition>,
    watermark: Time,
}

#[derive(Debug, Clone)]
struct Partition {
    rows: u64,
    watermark: Time,
    /// What the watermark would be without holds.
    unheld: Time,
    holds: usize,
    idle: bool,
}

/// What is stored of a partition.
#[derive(Debug, Clone, Copy)]
pub struct PartitionTime {
    /// How many rows it has had.
    pub rows: u64,
    /// Its watermark.
    pub watermark: Time,
    /// What its watermark would be without holds.
    pub unheld: Time,
    /// Whether it is idle, so that the stream's watermark does not wait for it.
    pub is_idle: bool,
}

impl WatermarkGenerator {
    pub(crate) fn new(event_time: Option<(usize, i64)>, partitions: usize) -> Self {
        let mut generator = Self { event_time, partitions: Vec::new(), watermark: NO_WATERMARK };
        generator.grow(partitions);
        generator
    }

    /// Adds partitions until it has `count`. They begin at the stream's watermark.
    pub fn grow(&mut self, count: usize) {
        let new = Partition { rows: 0, watermark: self.watermark, unheld: self.watermark, holds: 0, idle: false };
        self.partitions.resize(count.max(self.partitions.len()), new);
    }

    /// Goes on with the event time's column and the delay of `other`. No watermark goes back.
    pub fn follow(&mut self, other: &Self) {
        self.event_time = other.event_time;
    }

    /// The stream's watermark.
    pub fn watermark(&self) -> Time {
        self.watermark
    }

    /// The watermark of one partition.
    pub fn partition_watermark(&self, partition: usize) -> Time {
        self.partitions[partition].watermark
    }

    /// What the watermark of `partition` would be without holds.
    pub fn unheld(&self, partition: usize) -> Time {
        self.partitions[partition].unheld
    }

    /// The state of each partition.
    pub fn partitions(&self) -> impl Iterator<Item = PartitionTime> {
        let time =
            |&Partition { rows, watermark, unheld, idle, .. }| PartitionTime { rows, watermark, unheld, is_idle: idle };
        self.partitions.iter().map(time)
    }

    /// Goes back to a stored state; without `partitions`, to the start. Holds that are gone count as abandoned.
    pub fn rewind(&mut self, watermark: Time, partitions: &[PartitionTime]) {
        let new = PartitionTime { rows: 0, watermark, unheld: watermark, is_idle: false };
        self.grow(partitions.len());
        for (index, partition) in self.partitions.iter_mut().enumerate() {
            let PartitionTime { rows, watermark, unheld, is_idle } = *partitions.get(index).unwrap_or(&new);
            let holds = partition.holds;
            *partition =
                Partition { rows, watermark, unheld: if holds > 0 { unheld } else { watermark }, holds, idle: is_idle };
        }
        self.watermark = watermark;
    }

    /// Sets the delay for the rows to come. No watermark goes back.
    pub fn set_delay(&mut self, delay: i64) {
        self.event_time = self.event_time.map(|(column, _)| (column, delay));
    }

    /// How far a partition's watermark is behind its greatest event time.
    pub fn delay(&self) -> i64 {
        self.event_time.map_or(0, |(_, delay)| delay)
    }

    /// Returns the event times of admitted or stamped `rows`, or none if the stream has no event time.
    pub fn times<'a>(&self, rows: &'a RecordBatch) -> &'a [Time] {
        let Some((column, _)) = self.event_time else { return &[] };
        rows.column(column).as_primitive::<TimestampMicrosecondType>().values()
    }

    /// The partition that holds the stream's watermark back the most.
    pub fn slowest(&self) -> usize {
        let partitions = self.partitions.iter().enumerate();
        partitions.min_by_key(|(_, partition)| (partition.idle, partition.watermark)).map_or(0, |(index, _)| index)
    }

    /// Whether a backfill holds the watermark of `partition`.
    pub fn is_held(&self, partition: usize) -> bool {
        self.partitions[partition].holds > 0
    }

    /// Adds the stamps to admitted `rows`, and moves time with them, row by row.
    pub fn stamp(&mut self, index: usize, admitted: &RecordBatch) -> Result<RecordBatch> {
        let event_time = self.event_time;
        let count = admitted.num_rows();
        let partition = self.wake(index);
        let first = arrival::in_partition(index, partition.rows);
        partition.rows += count as u64;

        let mut watermarks = vec![partition.watermark; count];
        if let Some((column, delay)) = event_time {
            let times = admitted.column(column).as_primitive::<TimestampMicrosecondType>().values();
            for (watermark, &time) in watermarks.iter_mut().zip(times) {
                partition.unheld = partition.unheld.max(time - delay);
                if partition.holds == 0 {
                    *watermark = partition.unheld;
                }
            }
        }
        self.settle();
        let arrivals: ArrayRef = Arc::new(UInt64Array::from_iter_values(first..first + count as u64));
        let columns = [admitted.columns(), &[arrivals, rows::integer_column(watermarks)]].concat();
        Ok(RecordBatch::try_new(rows::stamped_schema(admitted.schema_ref()), columns)?)
    }

    /// Stops rows from moving the watermark of `partition`, until each hold is released. A hold that was abandoned
    /// is `resumed` with what the watermark would have been then.
    pub fn hold(&mut self, partition: usize, resumed: Option<Time>) {
        let held = self.wake(partition);
        held.holds += 1;
        held.unheld = held.unheld.max(resumed.unwrap_or(NO_WATERMARK));
    }

    /// Ends one hold.
    pub fn release(&mut self, partition: usize) {
        self.partitions[partition].holds -= 1;
        self.settle();
    }

    /// Ends one hold whose rows are incomplete. They do not move the watermark, so that the rest can still come.
    pub fn abandon(&mut self, partition: usize) {
        let held = &mut self.partitions[partition];
        held.unheld = held.watermark;
        self.release(partition);
    }

    /// Lets the others go on without `partition`, until its next row. A partition that is held is never idle.
    pub fn set_idle(&mut self, partition: usize) {
        self.partitions[partition].idle = !self.is_held(partition);
        self.settle();
    }

    /// Makes the others wait for `partition` again, since rows for it are on their way.
    pub fn set_busy(&mut self, partition: usize) {
        self.wake(partition);
    }

    /// Raises every partition's watermark to `time`.
    pub fn advance(&mut self, time: Time) {
        for partition in &mut self.partitions {
            partition.raise(time);
        }
        self.settle();
    }

    /// Whether the stream was advanced to the end of time.
    pub fn is_finished(&self) -> bool {
        self.watermark == END_OF_TIME
    }

    /// Marks a partition as active. An idle partition comes back at the stream's watermark.
    fn wake(&mut self, index: usize) -> &mut Partition {
        let partition = &mut self.partitions[index];
        partition.idle = false;
        partition.raise(self.watermark);
        partition
    }

    fn settle(&mut self) {
        for partition in self.partitions.iter_mut().filter(|partition| partition.holds == 0) {
            partition.watermark = partition.unheld;
        }
        let active = self.partitions.iter().filter(|partition| !partition.idle).map(|partition| partition.watermark);
        // If all are idle, the outcome must not depend on which of them became so last.
        let all_idle = || self.partitions.iter().map(|partition| partition.watermark).max();
        self.watermark = self.watermark.max(active.min().or_else(all_idle).unwrap_or(NO_WATERMARK));
    }
}

impl Partition {
    fn raise(&mut self, time: Time) {
        self.watermark = self.watermark.max(time);
        self.unheld = self.unheld.max(time);
    }
}
