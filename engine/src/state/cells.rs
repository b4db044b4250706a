//! Byte strings in cells of 16 bytes. A short string lies in its cell, so comparing or copying it touches nothing else.
//!
//! The layout follows the strings of Neumann and Freitag, "Umbra: A Disk-Based System with In-Memory Performance", CIDR
//! 2020.

use arrow::{
    array::BinaryArray,
    buffer::{NullBuffer, OffsetBuffer},
};
use xxhash_rust::xxh3::xxh3_64;

use super::{hash::mix, prefetch};
use crate::{Error, ErrorKind, Result};

/// The lowest byte of a cell is the length of a short string, whose bytes follow, or one of the tags below.
type Cell = u128;

const MAX_SHORT: usize = 15;
/// The cell has the string's length in bits 32 to 63, and its offset in the heap above them.
const LONG: u8 = 0xfe;
const NULL: Cell = 0xff;

#[derive(Default)]
pub(super) struct Cells {
    cells: Vec<Cell>,
    heap: Vec<u8>,
    /// The bytes of the heap that no cell points to.
    garbage: usize,
}

fn is_long(cell: Cell) -> bool {
    cell as u8 == LONG
}

fn long_bytes(cell: Cell, heap: &[u8]) -> &[u8] {
    &heap[(cell >> 64) as usize..][..(cell >> 32) as u32 as usize]
}

fn append_long(heap: &mut Vec<u8>, bytes: &[u8]) -> Cell {
    let cell = (heap.len() as Cell) << 64 | (bytes.len() as Cell) << 32 | Cell::from(LONG);
    heap.extend_from_slice(bytes);
    cell
}

/// The mask of each number of low bytes. A table is quicker than a wide shift by a varying distance.
const MASKS: [Cell; MAX_SHORT + 1] = {
    let mut masks = [0; MAX_SHORT + 1];
    let mut len = 0;
    while len <= MAX_SHORT {
        masks[len] = (1 << (8 * len)) - 1;
        len += 1;
    }
    masks
};

/// Returns the cell of the first `len` bytes of `data`.
#[inline]
fn short(data: &[u8], len: usize) -> Cell {
    // Reading past the string and masking is much faster than a copy of varying length.
    let bytes = data.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..len].copy_from_slice(&data[..len]);
        padded
    });
    (Cell::from_le_bytes(bytes) & MASKS[len]) << 8 | len as Cell
}

impl Cells {
    /// Copies the strings of an Arrow array that has these parts.
    pub(super) fn of(offsets: &[i32], data: &[u8], nulls: Option<&NullBuffer>) -> Self {
        let mut heap = Vec::new();
        let cell = |&[start, end]: &[i32; 2]| match (end - start) as usize {
            len @ ..=MAX_SHORT => short(&data[start as usize..], len),
            _ => append_long(&mut heap, &data[start as usize..end as usize]),
        };
        let mut cells: Vec<Cell> = offsets.array_windows().map(cell).collect();
        for (cell, _) in cells.iter_mut().zip(nulls.into_iter().flatten()).filter(|(_, is_valid)| !is_valid) {
            *cell = NULL;
        }
        Self { cells, heap, garbage: 0 }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Cell>() * self.cells.capacity() + self.heap.capacity()
    }

    pub(super) fn has_long_strings(&self) -> bool {
        !self.heap.is_empty()
    }

    pub(super) fn prefetch(&self, slots: &[u32]) {
        prefetch(&self.cells, slots.iter().copied());
    }

    pub(super) fn assign(&mut self, slots: &[u32], from: &Self, rows: &[u32], len: usize) {
        self.cells.resize(len.max(self.cells.len()), NULL);
        for (&slot, &row) in slots.iter().zip(rows) {
            self.release(slot as usize);
            let cell = from.cells[row as usize];
            self.cells[slot as usize] =
                if is_long(cell) { append_long(&mut self.heap, long_bytes(cell, &from.heap)) } else { cell };
        }
    }

    #[inline]
    pub(super) fn release(&mut self, slot: usize) {
        if self.heap.is_empty() || !is_long(self.cells[slot]) {
            return;
        }
        self.garbage += long_bytes(std::mem::replace(&mut self.cells[slot], NULL), &self.heap).len();
        // A compaction also visits each cell, so the garbage must pay for that too.
        if self.garbage > self.heap.len() / 2 + self.cells.len() {
            self.compact();
        }
    }

    fn compact(&mut self) {
        let mut heap = Vec::with_capacity(self.heap.len() - self.garbage);
        for cell in self.cells.iter_mut().filter(|cell| is_long(**cell)) {
            *cell = append_long(&mut heap, long_bytes(*cell, &self.heap));
        }
        self.heap = heap;
        self.garbage = 0;
    }

    pub(super) fn gather(&self, slots: &[u32]) -> Result<BinaryArray> {
        // The cells are read in a loop without branches, so that the waits for memory overlap.
        let cells = Vec::from_iter(slots.iter().map(|&slot| self.cells.get(slot as usize).copied().unwrap_or(NULL)));
        let len = |&cell: &Cell| match cell as u8 {
            LONG => (cell >> 32) as u32 as usize,
            _ if cell == NULL => 0,
            short => short.into(),
        };
        let total: usize = cells.iter().map(len).sum();
        if i32::try_from(total).is_err() {
            let message = "the values of one column of state take more than 2 GiB at once; keep smaller ones";
            return Err(Error::new(ErrorKind::Limit, message));
        }
        let mut data = vec![0; total + size_of::<Cell>()];
        let mut end = 0;
        for cell in &cells {
            if is_long(*cell) {
                data[end..][..len(cell)].copy_from_slice(long_bytes(*cell, &self.heap));
            } else {
                data[end..][..size_of::<Cell>()].copy_from_slice(&(cell >> 8).to_le_bytes());
            }
            end += len(cell);
        }
        data.truncate(total);
        let nulls = cells.contains(&NULL).then(|| cells.iter().map(|&cell| cell != NULL).collect());
        Ok(BinaryArray::try_new(OffsetBuffer::from_lengths(cells.iter().map(len)), data.into(), nulls)?)
    }

    pub(super) fn hash(&self, first: usize, hashes: &mut [u64]) {
        for (hash, &cell) in hashes.iter_mut().zip(&self.cells[first..]) {
            *hash = match is_long(cell) {
                true => mix(*hash, xxh3_64(long_bytes(cell, &self.heap))),
                false => mix(mix(*hash, cell as u64), (cell >> 64) as u64),
            };
        }
    }

    pub(super) fn mark_unequal(&self, slots: &[u32], other: &Self, first: usize, differs: &mut [bool]) {
        let pairs = differs.iter_mut().zip(slots).zip(&other.cells[first..]);
        if other.heap.is_empty() {
            return pairs.for_each(|((differs, &slot), &cell)| *differs |= self.cells[slot as usize] != cell);
        }
        self.prefetch(slots);
        let long = slots.iter().map(|&slot| self.cells[slot as usize]).filter(|&cell| is_long(cell));
        prefetch(&self.heap, long.map(|cell| (cell >> 64) as u32));
        for ((differs, &slot), &cell) in pairs {
            let own = self.cells[slot as usize];
            *differs |= match is_long(own) && is_long(cell) {
                true => long_bytes(own, &self.heap) != long_bytes(cell, &other.heap),
                false => own != cell,
            };
        }
    }
}
