//! What a stream knows. It is ahead of the write-ahead log by the open micro-batch and the records that wait for a sync.

use std::{collections::BTreeMap, mem, time::Instant};

use arrow::{array::RecordBatch, compute::concat_batches};
use weir_engine::Time;

use crate::{
    error::Result,
    log::{CommitFuture, CommitSender, LogWriter, commit_channel},
    runtime::{BatchSlice, Heartbeat, IdleTracker, MAX_LINE_RUNS, Sequencer},
    storage::{
        Channel, LogBatch, MAX_PRODUCERS, Record,
        format::{LastRecord, LineRun, ProducerState, WriterState},
    },
};

pub(super) struct State {
    pub(super) sequencer: Sequencer,
    pub(super) idle: IdleTracker,
    /// The next offset to read in each partition of the source. It is empty until the source was first reached.
    pub(super) source_offsets: Vec<i64>,
    pub(super) last_records: BTreeMap<u32, LastRecord>,
    open: MicroBatch,
    commit: (CommitSender, CommitFuture),
    /// The state that the last record has. Until it changes, no record needs to be written.
    pub(super) submitted: WriterState,
    submitted_watermark: Time,
    heartbeat: Heartbeat,
}

#[derive(Default)]
struct MicroBatch {
    rows: Vec<RecordBatch>,
    lines: Vec<LineRun>,
    dead_letters: Vec<RecordBatch>,
    /// The number of accepted and rejected rows.
    row_count: usize,
    producers: Vec<ProducerState>,
    /// When the first rows came to the server.
    arrived: Option<Instant>,
}

impl State {
    pub(super) fn new(stream: &weir_engine::Stream, watermark: Time, stored: &WriterState) -> Self {
        let mut state = Self {
            sequencer: Sequencer::new(stream, MAX_PRODUCERS),
            idle: IdleTracker::new(stream.options().partitions, Instant::now()),
            source_offsets: Vec::new(),
            last_records: BTreeMap::new(),
            open: MicroBatch::default(),
            commit: commit_channel(),
            submitted: WriterState::default(),
            submitted_watermark: watermark,
            heartbeat: Heartbeat::new(Instant::now()),
        };
        state.roll_back(watermark, stored, "");
        state
    }

    /// Goes back to what is durable. The open micro-batch fails with `cause`.
    pub(super) fn roll_back(&mut self, watermark: Time, stored: &WriterState, cause: &str) {
        self.sequencer.restore(watermark, stored);
        self.source_offsets.clone_from(&stored.source_offsets);
        self.last_records.clone_from(&stored.last_records);
        self.grow(stored.partitions.len());
        self.submitted = self.writer_state();
        self.submitted_watermark = watermark;
        self.open = MicroBatch::default();
        mem::replace(&mut self.commit, commit_channel()).0.fail(cause);
    }

    pub(super) fn grow(&mut self, partitions: usize) {
        self.sequencer.grow(partitions);
        self.idle.grow(partitions, Instant::now());
    }

    /// Counts each partition as active now.
    pub(super) fn touch_all(&mut self) {
        for partition in 0..self.sequencer.watermarks.partitions().count() {
            self.idle.touch(partition, Instant::now());
        }
    }

    pub(super) fn open_rows(&self) -> usize {
        self.open.row_count
    }

    pub(super) fn open_commit(&self) -> CommitFuture {
        self.commit.1.clone()
    }

    /// Sequences `slice` into the open micro-batch.
    pub(super) fn add(&mut self, slice: BatchSlice, arrived: Instant) -> Result<()> {
        self.open.row_count += slice.rejected.unwrap_or(0) as usize;
        let sequenced = self.sequencer.append(slice)?;
        for LogBatch { channel, rows, lines } in sequenced.batches {
            if channel == Channel::DeadLetters {
                self.open.dead_letters.push(rows);
                continue;
            }
            let room = MAX_LINE_RUNS.saturating_sub(self.open.lines.len());
            self.open.lines.extend(lines.iter().take(room).cloned());
            self.open.arrived.get_or_insert(arrived);
            self.open.row_count += rows.num_rows();
            self.open.rows.push(rows);
        }
        if let Some(producer) = sequenced.producer {
            self.open.producers.pop_if(|last| last.id == producer.id && last.partition == producer.partition);
            self.open.producers.push(producer);
        }
        Ok(())
    }

    /// Counts offsets that the source has deleted, and adds the `dead_letters` that describe them.
    pub(super) fn add_lost(&mut self, count: u64, dead_letters: Option<RecordBatch>) {
        self.sequencer.lost += count;
        self.open.dead_letters.extend(dead_letters);
    }

    /// Returns whether the timeouts have changed anything that must be stored now. `awaited` is as for a [`Heartbeat`].
    pub(super) fn is_due(&mut self, awaited: impl Iterator<Item = Time>) -> bool {
        let watermark = self.sequencer.watermarks.watermark();
        self.source_offsets != self.submitted.source_offsets
            || self.heartbeat.beat(self.submitted_watermark, watermark, awaited, Instant::now())
    }

    /// Closes the micro-batch. It is stored with the watermarks after it, and with the state of its producers.
    pub(super) fn submit(&mut self, writer: &LogWriter) -> Result<CommitFuture> {
        let MicroBatch { rows, lines, dead_letters, producers, arrived, .. } = mem::take(&mut self.open);
        let (sender, commit) = mem::replace(&mut self.commit, commit_channel());
        let mut batches = Vec::new();
        for (channel, parts, lines) in [(Channel::Rows, rows, lines), (Channel::DeadLetters, dead_letters, Vec::new())]
        {
            if let Some(first) = parts.first() {
                batches.push(LogBatch {
                    channel,
                    rows: concat_batches(first.schema_ref(), &parts)?,
                    lines: lines.into(),
                });
            }
        }
        let state = self.writer_state();
        let has_changed = state != self.submitted || !batches.is_empty() || !producers.is_empty();
        if !batches.is_empty() {
            self.heartbeat = Heartbeat::new(Instant::now());
        }
        self.submitted.clone_from(&state);
        self.submitted_watermark = self.sequencer.watermarks.watermark();
        let record = Record {
            batches,
            watermark: self.sequencer.watermarks.watermark(),
            state: has_changed.then_some(WriterState { producers, ..state }),
            arrived: arrived.or_else(|| Some(Instant::now())),
        };
        writer.submit(record, sender);
        Ok(commit)
    }

    fn writer_state(&self) -> WriterState {
        WriterState {
            source_offsets: self.source_offsets.clone(),
            last_records: self.last_records.clone(),
            ..self.sequencer.state()
        }
    }
}
