//! The stored form of an operator's state: a list of shards, and pieces of rows that are loaded one at a time.

use std::{fmt, sync::Arc};

use arrow::array::RecordBatch;

use super::{
    Pause,
    context::{Reservation, Spilled, StateContext},
    spill::{read_batch, write_batch},
};
use crate::{Error, ErrorKind, Result, rows, time::Time};

/// No piece is much larger than this, unless one row is.
pub(super) const PIECE_BYTES: usize = 4 << 20;

/// The state of one operator, or what a checkpoint adds to it.
///
/// Time is counted in *epochs*, each of which ends with a checkpoint. A shard's rows are those at the end of some epoch,
/// and the input of the later epochs brings them up to date.
#[derive(Debug, Clone, Default)]
pub struct StoredState {
    /// The epoch that has just ended.
    pub epoch: u64,
    /// The shards, in the order of their key groups. State of format version 1 has none, and counts as one shard.
    pub shards: Vec<StoredShard>,
    /// Where the operator had paused in closing windows, if it had.
    pub pause: Option<Pause>,
    /// The pieces, oldest first.
    pub pieces: Vec<Piece>,
}

/// When the rows of a shard were last written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StoredShard {
    /// The shard has the key groups from this one to the first of the next shard.
    pub first_key_group: u32,
    /// The epoch at whose end the rows were written.
    pub epoch: u64,
    /// The operator's watermark at that moment.
    pub watermark: Time,
}

/// What the rows of a piece are. Either kind has the columns that the operator gives it, which are a stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PieceKind {
    /// Rows of state, each of which stands alone.
    State {
        /// The first key group of their shard.
        first_key_group: u32,
        /// The epoch at whose end they were written.
        epoch: u64,
    },
    /// Rows that the operator has taken.
    Input {
        /// The index of their input.
        input: u32,
        /// The epoch in which they came.
        epoch: u64,
        /// The operator's watermark before the first of them.
        watermark: Time,
    },
}

/// Rows that may be on the disk.
pub trait LoadRows: Send + Sync {
    /// Returns the rows.
    fn load(&self) -> Result<RecordBatch>;
}

/// A part of an operator's stored state.
#[derive(Clone)]
pub struct Piece {
    /// What the rows are.
    pub kind: PieceKind,
    /// The rows.
    pub rows: Arc<dyn LoadRows>,
}

impl fmt::Debug for Piece {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.kind.fmt(f)
    }
}

impl StoredState {
    /// Returns a test of whether a piece of an earlier checkpoint is still a part of this state.
    pub fn needs(&self) -> impl Fn(PieceKind) -> bool {
        let oldest = self.shards.iter().map(|shard| shard.epoch).min().unwrap_or(u64::MAX);
        move |kind| match kind {
            PieceKind::Input { epoch, .. } => epoch > oldest,
            PieceKind::State { first_key_group, epoch } => {
                let index = self.shards.binary_search_by_key(&first_key_group, |shard| shard.first_key_group);
                index.is_ok_and(|index| self.shards[index].epoch == epoch)
            }
        }
    }
}

impl LoadRows for RecordBatch {
    fn load(&self) -> Result<RecordBatch> {
        Ok(self.clone())
    }
}

/// Rows that wait to be stored or restored.
enum Parked {
    InMemory { rows: RecordBatch, _reservation: Reservation },
    OnDisk(Spilled),
}

impl LoadRows for Parked {
    fn load(&self) -> Result<RecordBatch> {
        match self {
            Self::InMemory { rows, .. } => Ok(rows.clone()),
            Self::OnDisk(spilled) => read_batch(spilled),
        }
    }
}

/// Cuts `rows` into pieces. They stay in memory while that has room, and go to the spill store otherwise.
pub(super) fn park(rows: &RecordBatch, kind: PieceKind, context: &StateContext) -> Result<Vec<Piece>> {
    let park = |rows: RecordBatch| {
        let bytes = rows::bytes(&rows);
        if context.used_bytes() + bytes <= context.limit() {
            let mut reservation = context.reserve(false);
            reservation.resize(bytes);
            return Ok(Piece { kind, rows: Arc::new(Parked::InMemory { rows, _reservation: reservation }) });
        }
        let message = "a copy of the state fits neither in memory nor on the disk; free some space";
        let spilled = write_batch(&rows, context)?.ok_or_else(|| Error::new(ErrorKind::Storage, message))?;
        Ok(Piece { kind, rows: Arc::new(Parked::OnDisk(spilled)) })
    };
    rows::slices(rows, rows::rows_within(rows, PIECE_BYTES)).map(park).collect()
}
