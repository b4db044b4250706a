//! The checkpoints of format version 1, which are only read: a query's state as the difference from its last checkpoint.
//!
//! A row that the checkpoint before had is only referred to, and neighbours that are still neighbours share a reference.

use std::{collections::HashMap, sync::Arc};

use arrow::{array::RecordBatch, compute::interleave_record_batch};
use bytes::Bytes;
use prost::Message;
use weir_engine::{OperatorState, Piece, PieceKind, PipelineState, StoredState};
use weir_formats::ipc;

use super::{
    Snapshot,
    format::{self, CheckpointDelta},
    record::take_batch,
};
use crate::error::{Error, Result};

/// Returns the snapshot at the end of a chain of deltas, or `None` if the chain is empty.
pub(super) fn decode(chain: impl Iterator<Item = Result<Bytes>>) -> Result<Option<Snapshot>> {
    let wrong = || Error::BadRequest("a checkpoint refers to rows that it lacks".into());
    // The new rows of all deltas so far.
    let mut stored = Vec::new();
    // For each row of the latest checkpoint, its batch in `stored` and its row in that batch.
    let mut indices = Vec::<(u32, u32)>::new();
    let mut last = None;
    for bytes in chain {
        let mut bytes = bytes?;
        let delta = CheckpointDelta::decode_length_delimited(&mut bytes)
            .map_err(|error| Error::BadRequest(error.to_string()))?;
        let mut next_indices = Vec::with_capacity(indices.len());
        for batch in delta.operators.iter().flat_map(|operator| &operator.batches) {
            let runs = batch.runs.as_chunks().0;
            let mut used = 0;
            if runs.iter().any(|&[first, _]| first == 0) {
                stored.push(take_batch(&mut bytes)?);
            }
            for &[first, count] in runs {
                if let Some(first) = (first as usize).checked_sub(1) {
                    next_indices.extend_from_slice(indices.get(first..first + count as usize).ok_or_else(wrong)?);
                } else {
                    next_indices.extend((used..used + count as u32).map(|row| (stored.len() as u32 - 1, row)));
                    used += count as u32;
                }
            }
        }
        indices = next_indices;
        last = Some(delta);
    }
    let Some(CheckpointDelta { positions, watermark, operators }) = last else { return Ok(None) };

    let stored = stored.into_iter().map(ipc::decode).collect::<Result<Vec<_>, _>>()?;
    let mut indices = indices.into_iter();
    let mut batch = |batch: &format::BatchDelta| {
        let count: u64 = batch.runs.iter().skip(1).step_by(2).sum();
        let rows = gather(&stored, indices.by_ref().take(count as usize))?;
        Ok(Piece { kind: PieceKind::State { first_key_group: 0, epoch: 0 }, rows: Arc::new(rows) })
    };
    let operator = |operator: format::OperatorDelta| {
        let pieces = operator.batches.iter().map(&mut batch).collect::<Result<_>>()?;
        let stored = StoredState { pieces, ..StoredState::default() };
        Ok(OperatorState { signature: operator.signature, watermarks: operator.watermarks, stored })
    };
    let operators = operators.into_iter().map(operator).collect::<Result<_>>()?;
    let watermarks = positions.iter().map(|position| position.watermark).collect();
    let state = PipelineState { watermarks, operators, is_checkpoint: false };
    Ok(Some(Snapshot { id: 0, base: None, positions, watermark, state }))
}

/// Gathers the rows at `indices`. Their batches have one schema, though the other batches of `stored` need not.
fn gather(stored: &[RecordBatch], indices: impl Iterator<Item = (u32, u32)>) -> Result<RecordBatch> {
    let mut used = Vec::new();
    let mut numbers = HashMap::new();
    let renumber = |(batch, row): (u32, u32)| {
        let number = *numbers.entry(batch).or_insert_with(|| {
            used.push(&stored[batch as usize]);
            used.len() - 1
        });
        (number, row as usize)
    };
    let indices: Vec<_> = indices.map(renumber).collect();
    Ok(interleave_record_batch(&used, &indices)?)
}
