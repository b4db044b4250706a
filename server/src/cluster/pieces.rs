//! Messages of any size, in pieces that fit Kafka's.

use std::collections::HashMap;

use bytes::Bytes;
use prost::Message;

use super::stored::{self, Piece};
use crate::{error::Result, storage::Part};

/// Well under the megabyte that brokers take by default.
pub(super) const PIECE_BYTES: usize = 512 << 10;
/// A reader has to take a whole at once.
const SLICE_ROWS: usize = 1 << 14;

/// `part` in slices that are each worth a whole of their own.
pub(super) fn slices(part: &Part) -> impl Iterator<Item = Part> {
    let count = part.rows.num_rows();
    (0..count)
        .step_by(SLICE_ROWS)
        .map(move |first| Part::of(part.channel, part.rows.slice(first, SLICE_ROWS.min(count - first))))
}

pub(super) fn cut(whole: &impl Message, sender: usize, label: u64) -> Vec<Bytes> {
    let whole = Bytes::from(whole.encode_to_vec());
    let count = whole.len().div_ceil(PIECE_BYTES).max(1);
    let piece = |index: usize| {
        let data = whole.slice(index * PIECE_BYTES..whole.len().min((index + 1) * PIECE_BYTES));
        let piece = Piece { sender: sender as u32, label, index: index as u32, has_more: index + 1 < count, data };
        piece.encode_to_vec().into()
    };
    (0..count).map(piece).collect()
}

/// Puts the pieces of one partition together. It passes over those whose whole began before it did, or was compacted.
#[derive(Default)]
pub(super) struct Assembler(HashMap<u32, Begun>);

struct Begun {
    offset: i64,
    label: u64,
    pieces: Vec<Bytes>,
}

impl Assembler {
    /// Returns the whole that `piece` ends, if any.
    pub(super) fn add<M: Message + Default>(&mut self, offset: i64, piece: Piece) -> Result<Option<M>> {
        let Piece { sender, label, index, has_more, data } = piece;
        let mut begun = match self.0.remove(&sender) {
            _ if index == 0 => Begun { offset, label, pieces: Vec::new() },
            Some(begun) if (begun.label, begun.pieces.len()) == (label, index as usize) => begun,
            _ => return Ok(None),
        };
        begun.pieces.push(data);
        if has_more {
            self.0.insert(sender, begun);
            return Ok(None);
        }
        stored::decode(if index == 0 { begun.pieces.remove(0) } else { begun.pieces.concat().into() }).map(Some)
    }

    /// Where a reader that has come to `position` would have to begin again.
    pub(super) fn resumption(&self, position: i64) -> i64 {
        self.0.values().map(|begun| begun.offset).fold(position, i64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interleaved_pieces_come_together_and_stray_ones_are_passed_over() {
        let text = |letter: &str| letter.repeat(2 * PIECE_BYTES + 5);
        let [old, a, b] =
            [(0, 1, "o"), (0, 2, "a"), (1, 2, "b")].map(|(sender, label, letter)| cut(&text(letter), sender, label));
        let (mut assembler, mut seen) = (Assembler::default(), Vec::new());
        let order = [&old[2], &old[0], &a[1], &a[2], &a[0], &b[0], &a[1], &b[1], &a[2], &b[2]];
        for (offset, piece) in (0..).zip(order) {
            let whole: Option<String> = assembler.add(offset, stored::decode(piece.clone()).unwrap()).unwrap();
            seen.extend(whole.map(|whole| (whole, assembler.resumption(offset + 1))));
        }
        assert!(seen == [(text("a"), 5), (text("b"), 10)]);
    }
}
