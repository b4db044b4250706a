//! The one place where rows enter a stream. The sequencer skips what a producer repeats, holds the watermark during a
//! backfill, counts the rows, and stamps them with their arrival and their partition's watermark.
//!
//! A single server has one sequencer for each stream. A cluster has one for each partition, in that partition's slot.

use arrow::{array::RecordBatch, datatypes::SchemaRef};
use weir_engine::{PartitionTime, Time, WatermarkGenerator, conform, stamps};

use super::{BatchSlice, far_ahead::FarAhead};
use crate::{
    error::{Error, Result},
    storage::{
        Channel, LogBatch, Producers,
        format::{LineRun, ProducerState, WriterState},
    },
};

pub(crate) struct Sequencer {
    /// The stream's columns. Rows that were decoded before an ALTER can have others.
    columns: SchemaRef,
    pub(crate) watermarks: WatermarkGenerator,
    pub(crate) accepted: u64,
    pub(crate) rejected: u64,
    /// How many offsets the stream's source had deleted before they were read.
    pub(crate) lost: u64,
    /// The schema id that the stream's Avro messages must have, once it has been chosen.
    pub(crate) schema_id: Option<u32>,
    pub(crate) producers: Producers,
    /// One detector for each partition.
    far_ahead: Vec<FarAhead>,
}

/// What a slice adds to its stream.
#[derive(Default)]
pub(crate) struct Sequenced {
    /// The stamped rows and the dead letters, if the slice had any that are new.
    pub(crate) batches: Vec<LogBatch>,
    /// The producer's new state, which must be stored with those batches.
    pub(crate) producer: Option<ProducerState>,
}

/// Returns how many units of the batch `sequence` were appended before, or `None` if all of it was. `last` is the
/// producer's state. A producer without one may begin at any number, since it may have been forgotten.
pub(crate) fn repeated_units(last: Option<&ProducerState>, sequence: u64) -> Result<Option<u64>> {
    let Some(last) = last else { return Ok(Some(0)) };
    match sequence.saturating_sub(last.sequence) {
        0 => Ok(None),
        1 => Ok(Some(last.units_of_next)),
        _ => Err(Error::SequenceGap { last: last.sequence, got: sequence }),
    }
}

impl Sequencer {
    /// Returns a sequencer that has had no row, and remembers at least `max_producers`.
    pub(crate) fn new(stream: &weir_engine::Stream, max_producers: usize) -> Self {
        let watermarks = stream.watermark_generator();
        Self {
            columns: stream.columns(),
            far_ahead: vec![FarAhead::default(); watermarks.partitions().count()],
            watermarks,
            accepted: 0,
            rejected: 0,
            lost: 0,
            schema_id: None,
            producers: Producers::new(max_producers),
        }
    }

    /// Goes on with the columns and the watermark delay of `stream`.
    pub(crate) fn follow(&mut self, stream: &weir_engine::Stream) {
        self.columns = stream.columns();
        self.watermarks.follow(&stream.watermark_generator());
    }

    /// Goes back to a stored state. Backfills that are running keep their holds.
    pub(crate) fn restore(&mut self, watermark: Time, state: &WriterState) {
        let partitions: Vec<PartitionTime> = state.partitions.iter().map(Into::into).collect();
        self.watermarks.rewind(watermark, &partitions);
        self.accepted = state.rows;
        self.rejected = state.rejected;
        self.lost = state.lost;
        self.schema_id = state.schema_id;
        self.producers.clear();
        for producer in &state.producers {
            self.producers.record(producer.clone());
        }
        self.far_ahead.clear();
        self.grow(partitions.len());
    }

    /// Returns the state to store, without the producers: each backend chooses how many of those to write.
    pub(crate) fn state(&self) -> WriterState {
        WriterState {
            rows: self.accepted,
            rejected: self.rejected,
            partitions: self.watermarks.partitions().map(Into::into).collect(),
            lost: self.lost,
            schema_id: self.schema_id,
            ..WriterState::default()
        }
    }

    /// Adds partitions until there are `count`. They begin at the stream's watermark.
    pub(crate) fn grow(&mut self, count: usize) {
        self.watermarks.grow(count);
        self.far_ahead.resize(self.watermarks.partitions().count(), FarAhead::default());
    }

    /// Applies [`repeated_units`] to a batch of `producer`. A batch without a producer is never a repeat.
    pub(crate) fn repeated_units(&self, partition: usize, producer: Option<&(String, u64)>) -> Result<Option<u64>> {
        let Some((id, sequence)) = producer else { return Ok(Some(0)) };
        repeated_units(self.producers.get(id, partition), *sequence)
    }

    /// Appends the units of `slice` that were not appended before.
    pub(crate) fn append(&mut self, slice: BatchSlice) -> Result<Sequenced> {
        let BatchSlice { partition, producer, first_unit, rows, lines, dead_letters, rejected } = slice;
        // Writers refuse a gap while their producer can still hear of it, so a batch that has come this far is new.
        let Some(repeated) = self.repeated_units(partition, producer.as_ref()).unwrap_or(Some(0)) else {
            return Ok(Sequenced::default());
        };
        let mut next_unit = first_unit;
        let mut without_repeats = |batch: Option<RecordBatch>| {
            let batch = batch?;
            let skipped = (repeated.saturating_sub(next_unit) as usize).min(batch.num_rows());
            next_unit += batch.num_rows() as u64;
            (skipped < batch.num_rows()).then(|| (batch.slice(skipped, batch.num_rows() - skipped), skipped))
        };

        let mut batches = Vec::new();
        if let Some((rows, skipped)) = without_repeats(rows) {
            batches.push(self.stamp(partition, &rows, skipped, lines)?);
        }
        if let Some((dead_letters, _)) = without_repeats(dead_letters) {
            batches.push(LogBatch::of(Channel::DeadLetters, dead_letters));
        }
        self.rejected += rejected.unwrap_or(0);

        let producer = producer.map(|(id, sequence)| ProducerState {
            id,
            partition: partition as u32,
            sequence: if rejected.is_some() { sequence } else { sequence - 1 },
            units_of_next: if rejected.is_some() { 0 } else { next_unit.max(repeated) },
            unheld: self.watermarks.unheld(partition),
        });
        if let Some(producer) = &producer {
            self.producers.record(producer.clone());
        }
        Ok(Sequenced { batches, producer })
    }

    /// Stamps `rows`. Their `lines` also cover the `skipped` rows before them.
    fn stamp(&mut self, partition: usize, rows: &RecordBatch, skipped: usize, lines: Vec<LineRun>) -> Result<LogBatch> {
        let rows = self.watermarks.stamp(partition, &conform(rows, &self.columns)?)?;
        self.far_ahead[partition].observe(&self.watermarks, partition, &rows);
        self.accepted += rows.num_rows() as u64;
        let first = stamps(&rows).0[0].saturating_sub(skipped as u64);
        let lines = lines.into_iter().map(|run| LineRun { first_arrival: first + run.first_arrival, ..run }).collect();
        Ok(LogBatch { channel: Channel::Rows, rows, lines })
    }

    /// Holds the watermark of `partition`. If `producer` broke off an earlier backfill, this one resumes it.
    pub(crate) fn begin_backfill(&mut self, partition: usize, producer: &str) {
        let resumed = self.producers.get(producer, partition).map(|producer| producer.unheld);
        self.watermarks.hold(partition, resumed);
    }

    /// Ends one hold. The rows of a backfill move the watermark only if it `is_complete`, so that the rest can come.
    pub(crate) fn end_backfill(&mut self, partition: usize, is_complete: bool) {
        if is_complete { self.watermarks.release(partition) } else { self.watermarks.abandon(partition) }
    }

    /// Returns each partition that has a far-ahead row, with the description of that row.
    pub(crate) fn far_ahead_rows(&self) -> Vec<(usize, String)> {
        let delay = self.watermarks.delay();
        let partitions = self.far_ahead.iter().enumerate();
        partitions.filter_map(|(partition, detector)| Some((partition, detector.describe(delay)?))).collect()
    }
}
