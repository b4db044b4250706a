//! The input that an operator has taken since its last checkpoint.
//!
//! Storing the input, rather than the keys that it changed, costs the operator nothing, and stays small when one key's
//! state is huge. Flink's changelog state backend and any write-ahead log rest on the same idea.

use arrow::array::RecordBatch;

use super::{
    context::{Reservation, StateContext},
    piece::{PIECE_BYTES, Piece, PieceKind, park},
};
use crate::{Result, rows, time::Time};

pub(super) struct Changelog {
    epoch: u64,
    pieces: Vec<Piece>,
    /// The batches that are in no piece yet, each with its input and the operator's watermark before it.
    recent: Vec<(u32, Time, RecordBatch)>,
    reservation: Reservation,
    bytes: usize,
}

impl Changelog {
    pub(super) fn new(epoch: u64, context: &StateContext) -> Self {
        Self { epoch, pieces: Vec::new(), recent: Vec::new(), reservation: context.reserve(false), bytes: 0 }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn record(
        &mut self,
        input: usize,
        watermark: Time,
        rows: &RecordBatch,
        context: &StateContext,
    ) -> Result<()> {
        let bytes = rows::bytes(rows);
        self.bytes += bytes;
        self.reservation.resize(self.reservation.bytes() + bytes);
        self.recent.push((input as u32, watermark, rows.clone()));
        if self.reservation.bytes() >= PIECE_BYTES { self.seal(context) } else { Ok(()) }
    }

    /// Joins the recent batches of each input. All get the first watermark, which only delays what it releases.
    fn seal(&mut self, context: &StateContext) -> Result<()> {
        let Some(&(_, watermark, _)) = self.recent.first() else { return Ok(()) };
        let mut recent = std::mem::take(&mut self.recent);
        self.reservation.resize(0);
        recent.sort_by_key(|&(input, ..)| input);
        for batches in recent.chunk_by(|a, b| a.0 == b.0) {
            let kind = PieceKind::Input { input: batches[0].0, epoch: self.epoch, watermark };
            for joined in rows::coalesce(batches.iter().map(|(.., rows)| rows.clone()), usize::MAX)? {
                self.pieces.extend(park(&joined, kind, context)?);
            }
        }
        Ok(())
    }

    pub(super) fn into_pieces(mut self, context: &StateContext) -> Result<Vec<Piece>> {
        self.seal(context)?;
        Ok(self.pieces)
    }
}
