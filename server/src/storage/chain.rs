//! The stored checkpoints of one query or task. A single server and a cluster's slot share this.
//!
//! A chain is numbered values: one head, which each checkpoint replaces, and the pieces of the operators' state. The head
//! says which pieces are still needed, so a checkpoint adds some and removes others.

use std::{collections::BTreeMap, sync::Arc};

use arrow::array::RecordBatch;
use bytes::Bytes;
use prost::Message;
use weir_engine::{LoadRows, OperatorState, Piece, PieceKind, PipelineState, StoredShard, StoredState, Time};
use weir_formats::ipc;

use super::{
    SpillFile, Staged, Staging, deltas,
    format::{self, CheckpointHead, PieceHeader, Position},
    record::{put_batch, take_batch},
};
use crate::error::{Error, Result};

/// The number of the head. The pieces come after it, and the deltas of format version 1 before it.
const HEAD: u32 = 1000;

/// All that a query needs to resume, or what has changed of that.
pub(crate) struct Snapshot {
    /// Tells this checkpoint from all others of the query.
    pub(crate) id: u64,
    /// The id of the checkpoint that this one adds to, if it does not have all the state.
    pub(crate) base: Option<u64>,
    pub(crate) positions: Vec<Position>,
    /// The watermark of the query's results.
    pub(crate) watermark: Time,
    pub(crate) state: PipelineState,
}

/// The values of a chain as they were read, each in its chunks, by number.
pub(crate) type StoredChain = BTreeMap<u32, Vec<Staged>>;

/// What a checkpoint changes in the values of its chain.
pub(crate) struct ChainEdit {
    /// The numbers of the values that go, or `None` if all do.
    pub(crate) removed: Option<Vec<u32>>,
    /// The values that are added after that, by number.
    pub(crate) written: Vec<(u32, Staged)>,
}

impl ChainEdit {
    pub(crate) fn written_bytes(&self) -> u64 {
        self.written.iter().map(|(_, value)| value.len() as u64).sum()
    }
}

/// What is known of a chain without reading it.
#[derive(Default, Clone)]
pub(crate) struct Chain {
    /// The id of the last checkpoint, or `None` if the next cannot build on it.
    last: Option<u64>,
    /// The operator, the kind and the size of each piece, by its number.
    pieces: BTreeMap<u32, (u32, PieceKind, u64)>,
    bytes: u64,
}

impl Chain {
    /// Returns the id of the checkpoint on which the next can build.
    pub(crate) fn base(&self) -> Option<u64> {
        self.last
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn force_full_checkpoint(&mut self) {
        self.last = None;
    }

    /// Encodes `snapshot`, which must be full or build on the last checkpoint. The chain is then as it will be once the
    /// edit has been stored.
    pub(crate) fn extend(&mut self, snapshot: Snapshot, spill_file: &SpillFile) -> Result<ChainEdit> {
        let Snapshot { id, base, positions, watermark, state } = snapshot;
        let needs = Vec::from_iter(state.operators.iter().map(|operator| operator.stored.needs()));
        let is_needed = |&(operator, kind, _): &(u32, PieceKind, u64)| base.is_some() && needs[operator as usize](kind);
        let removed =
            Vec::from_iter(self.pieces.extract_if(.., |_, piece| !is_needed(piece)).map(|(number, _)| number));
        let removed = (!self.pieces.is_empty()).then_some(removed);
        drop(needs);

        let head =
            CheckpointHead { id, positions, watermark, operators: state.operators.iter().map(head_of).collect() };
        let head = Staged::InMemory(head.encode_to_vec().into());
        let head_bytes = head.len() as u64;
        let mut written = vec![(HEAD, head)];
        let mut staging = Staging::new(spill_file);
        // Numbers are used again, so that a compacted topic does not collect ever more keys.
        let mut number = HEAD;
        for (operator, state) in (0..).zip(state.operators) {
            for (index, Piece { kind, rows }) in (0..).zip(state.stored.pieces) {
                let mut bytes = header_of(operator, index, kind).encode_length_delimited_to_vec();
                put_batch(&rows.load()?, &mut bytes)?;
                number = (number + 1..).find(|number| !self.pieces.contains_key(number)).unwrap_or(u32::MAX);
                self.pieces.insert(number, (operator, kind, bytes.len() as u64));
                written.push((number, staging.hold(bytes.into())));
            }
        }
        self.last = Some(id);
        self.bytes = head_bytes + self.pieces.values().map(|&(.., bytes)| bytes).sum::<u64>();
        Ok(ChainEdit { removed, written })
    }

    /// Returns what `stored` is, and its last checkpoint if it has any. The rows of a piece are read when they are needed.
    pub(crate) fn open(mut stored: StoredChain) -> Result<(Self, Option<Snapshot>)> {
        let size = |chunks: &[Staged]| chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
        let mut chain = Self { bytes: stored.values().map(|chunks| size(chunks)).sum(), ..Self::default() };
        let Some(head) = stored.remove(&HEAD) else {
            return Ok((chain, deltas::decode(stored.values().map(|chunks| joined(chunks)))?));
        };
        let CheckpointHead { id, positions, watermark, operators } =
            CheckpointHead::decode(joined(&head)?).map_err(unreadable)?;
        let mut operators = Vec::from_iter(operators.into_iter().map(state_of));

        let mut pieces = Vec::new();
        for (number, chunks) in stored {
            let first = chunks.first().map_or(Ok(Bytes::new()), Staged::read)?;
            pieces.push((PieceHeader::decode_length_delimited(first).map_err(unreadable)?, number, chunks));
        }
        pieces.sort_by_key(|(header, ..)| (header.epoch, header.index));
        for (header, number, chunks) in pieces {
            let kind = kind_of(&header);
            let operator =
                operators.get_mut(header.operator as usize).ok_or_else(|| unreadable("a piece has no operator"))?;
            chain.pieces.insert(number, (header.operator, kind, size(&chunks)));
            operator.stored.pieces.push(Piece { kind, rows: Arc::new(StoredPiece(chunks)) });
        }
        chain.last = Some(id);
        let watermarks = positions.iter().map(|position| position.watermark).collect();
        let state = PipelineState { watermarks, operators, is_checkpoint: true };
        Ok((chain, Some(Snapshot { id, base: None, positions, watermark, state })))
    }
}

fn unreadable(cause: impl ToString) -> Error {
    Error::BadRequest(cause.to_string())
}

/// Returns the value that has these chunks.
pub(crate) fn joined(chunks: &[Staged]) -> Result<Bytes> {
    match chunks {
        [only] => only.read(),
        _ => Ok(chunks.iter().map(Staged::read).collect::<Result<Vec<_>>>()?.concat().into()),
    }
}

fn head_of(OperatorState { signature, watermarks, stored }: &OperatorState) -> format::OperatorHead {
    let shard =
        |&StoredShard { first_key_group, epoch, watermark }| format::Shard { first_key_group, epoch, watermark };
    format::OperatorHead {
        signature: signature.clone().unwrap_or_default(),
        watermarks: watermarks.clone(),
        epoch: stored.epoch,
        pause: stored.pause.map(Into::into),
        shards: stored.shards.iter().map(shard).collect(),
    }
}

fn state_of(
    format::OperatorHead { signature, watermarks, epoch, shards, pause }: format::OperatorHead,
) -> OperatorState {
    let shard = |format::Shard { first_key_group, epoch, watermark }| StoredShard { first_key_group, epoch, watermark };
    let stored = StoredState {
        epoch,
        shards: shards.into_iter().map(shard).collect(),
        pause: pause.map(Into::into),
        pieces: Vec::new(),
    };
    OperatorState { signature: Some(signature), watermarks, stored }
}

fn header_of(operator: u32, index: u32, kind: PieceKind) -> PieceHeader {
    let header = PieceHeader { operator, index, ..PieceHeader::default() };
    match kind {
        PieceKind::State { first_key_group, epoch } => PieceHeader { first_key_group, epoch, ..header },
        PieceKind::Input { input, epoch, watermark } => PieceHeader { input: Some(input), epoch, watermark, ..header },
    }
}

fn kind_of(&PieceHeader { epoch, first_key_group, input, watermark, .. }: &PieceHeader) -> PieceKind {
    input.map_or(PieceKind::State { first_key_group, epoch }, |input| PieceKind::Input { input, epoch, watermark })
}

struct StoredPiece(Vec<Staged>);

impl LoadRows for StoredPiece {
    fn load(&self) -> weir_engine::Result<RecordBatch> {
        let load = || -> Result<RecordBatch> {
            let mut bytes = joined(&self.0)?;
            PieceHeader::decode_length_delimited(&mut bytes).map_err(unreadable)?;
            Ok(ipc::decode(take_batch(&mut bytes)?)?)
        };
        load().map_err(|error| weir_engine::Error::storage(error.to_string()))
    }
}
