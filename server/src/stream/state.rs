//! What a stream knows, ahead of its journal by the open micro-batch and the records that wait for a sync.

use std::ops::Range;

use arrow::{array::RecordBatch, compute::concat_batches};
use tokio::time::Instant;
use weir_engine::{PartitionTime, WatermarkGenerator, stamps};

use super::{Delivery, FarAhead, MAX_LINE_RUNS, Producers, idle::Activity};
use crate::{
    error::Result,
    ledger::{Ledger, Promise, Receipt, promise},
    storage::{
        Channel, Part, Record,
        stored::{Head, Lines, Note, Partition, Producer},
    },
};

pub(super) struct State {
    pub(super) timeline: WatermarkGenerator,
    pub(super) accepted: u64,
    pub(super) rejected: u64,
    pub(super) producers: Producers,
    /// As in a [`Note`].
    pub(super) offsets: Vec<i64>,
    pub(super) lost: u64,
    pub(super) schema_id: Option<u32>,
    pub(super) activity: Activity,
    /// One for each partition.
    pub(super) far_ahead: Vec<FarAhead>,
    pub(super) open: MicroBatch,
    /// The partitions and their offsets, as the last record left them.
    submitted: (Vec<Partition>, Vec<i64>),
}

pub(super) struct MicroBatch {
    /// Stamped.
    rows: Vec<RecordBatch>,
    pub(super) row_count: usize,
    /// That of its first rows.
    arrived: Option<std::time::Instant>,
    lines: Vec<Lines>,
    dropped: Vec<RecordBatch>,
    producers: Vec<Producer>,
    promise: Promise,
    pub(super) receipt: Receipt,
}

impl Default for MicroBatch {
    fn default() -> Self {
        let ((promise, receipt), (rows, lines, dropped, producers)) = (promise(), Default::default());
        Self { rows, row_count: 0, arrived: None, lines, dropped, producers, promise, receipt }
    }
}

impl State {
    pub(super) fn new(timeline: WatermarkGenerator, head: Head, note: Note) -> Self {
        let activity = Activity::new(timeline.partitions().count(), Instant::now());
        let mut state = Self {
            timeline,
            accepted: 0,
            rejected: 0,
            producers: Producers::default(),
            offsets: Vec::new(),
            lost: 0,
            schema_id: None,
            activity,
            far_ahead: Vec::new(),
            open: MicroBatch::default(),
            submitted: Default::default(),
        };
        state.rewind(head, note, "");
        state
    }

    /// Goes back to what the journal has. The open micro-batch fails for the reason `why`.
    pub(super) fn rewind(&mut self, head: Head, note: Note, why: &str) {
        let time = |&Partition { rows, watermark, unheld, is_idle }| PartitionTime { rows, watermark, unheld, is_idle };
        self.timeline.rewind(head.watermark, &note.partitions.iter().map(time).collect::<Vec<_>>());
        (self.accepted, self.rejected, self.producers) = (note.rows, note.rejected, Producers::default());
        note.producers.into_iter().for_each(|producer| self.producers.record(producer));
        (self.offsets, self.lost, self.schema_id) = (note.offsets, note.lost, note.schema_id);
        self.far_ahead.clear();
        self.grow(note.partitions.len());
        self.submitted = (self.partitions(), self.offsets.clone());
        std::mem::take(&mut self.open).promise.fail(why);
    }

    pub(super) fn grow(&mut self, partitions: usize) {
        self.timeline.grow(partitions);
        self.activity.grow(partitions, Instant::now());
        self.far_ahead.resize(self.timeline.partitions().count(), FarAhead::default());
    }

    fn partitions(&self) -> Vec<Partition> {
        let stored =
            |PartitionTime { rows, watermark, unheld, is_idle }| Partition { rows, watermark, unheld, is_idle };
        self.timeline.partitions().map(stored).collect()
    }

    /// Stamps some rows of a delivery into the open micro-batch.
    pub(super) fn add(&mut self, delivery: &Delivery, rows: Range<usize>) -> Result<()> {
        let stamped = self.timeline.stamp(delivery.partition, &delivery.decoded.batch.slice(rows.start, rows.len()))?;
        self.far_ahead[delivery.partition].observe(&self.timeline, &stamped);
        let room = MAX_LINE_RUNS.saturating_sub(self.open.lines.len());
        self.open.lines.extend(delivery.line_runs(rows.clone(), stamps(&stamped).0[0]).take(room));
        self.open.arrived.get_or_insert(delivery.arrived);
        self.open.rows.push(stamped);
        self.open.row_count += rows.len();
        self.accepted += rows.len() as u64;
        Ok(())
    }

    pub(super) fn add_rejected(&mut self, count: u64, described: Option<RecordBatch>) {
        self.rejected += count;
        self.open.row_count += count as usize;
        self.open.dropped.extend(described);
    }

    pub(super) fn record(&mut self, producer: Producer) {
        self.open.producers.pop_if(|last| (&last.id, last.partition) == (&producer.id, producer.partition));
        self.open.producers.push(producer.clone());
        self.producers.record(producer);
    }

    /// Closes the micro-batch. It is stored with the time after it, and with how far each producer has come.
    pub(super) fn submit(&mut self, ledger: &Ledger) -> Result<Receipt> {
        let MicroBatch { rows, lines, dropped, producers, promise, receipt, row_count, arrived } =
            std::mem::take(&mut self.open);
        let mut parts = Vec::new();
        for (channel, batches, lines) in [(Channel::Rows, rows, lines), (Channel::Dropped, dropped, Vec::new())] {
            if let Some(first) = batches.first() {
                let rows = concat_batches(first.schema_ref(), &batches).map_err(weir_engine::Error::from)?;
                parts.push(Part { channel, rows, lines: lines.into() });
            }
        }
        let now = (self.partitions(), self.offsets.clone());
        let is_news = row_count > 0 || !producers.is_empty() || now != self.submitted;
        self.submitted.clone_from(&now);
        let ((partitions, offsets), rows, rejected, lost) = (now, self.accepted, self.rejected, self.lost);
        let note =
            Note { rows, rejected, partitions, producers, offsets, lost, schema_id: self.schema_id, ..Note::default() };
        let arrived = arrived.or_else(|| Some(std::time::Instant::now()));
        ledger.submit(
            Record { parts, watermark: self.timeline.watermark(), note: is_news.then_some(note), arrived },
            promise,
        );
        Ok(receipt)
    }
}
