//! Where the delimiters, line ends and quotes are: one bit for each byte, found 16 bytes at a time.

use std::ops::Range;

use wide::{u8x16, u16x8};

/// For each byte of marks, the places of its bits, and their number. A table has no branch to mispredict.
static PLACES: ([u16x8; 256], [u8; 256]) = {
    let (mut rows, mut counts, mut byte) = ([u16x8::ZERO; 256], [0; 256], 0);
    while byte < 256 {
        let (mut places, mut count, mut bits) = ([0; 8], 0, byte as u8);
        while bits != 0 {
            (places[count], count, bits) = (bits.trailing_zeros() as u16, count + 1, bits & (bits - 1));
        }
        (rows[byte], counts[byte]) = (u16x8::from_array(places), count as u8);
        byte += 1;
    }
    (rows, counts)
};

/// Places in a line are 16 bits wide.
const MAX_LINE_BYTES: usize = 65_000;

pub(super) struct Marks {
    delimiters: Vec<[u8; 8]>,
    /// The places of the line ends and the quotes, then that of the end of the data.
    stops: Vec<u32>,
    /// The first of `stops` that may still be asked for.
    next: usize,
    /// The outcome of the last `split`, with room for a table's row after the last place.
    ends: Vec<u16>,
}

impl Marks {
    pub(super) fn new(data: &[u8], delimiter: u8) -> Self {
        let (blocks, tail) = data.as_chunks::<64>();
        let mut last = [b'\n'; 64];
        last[..tail.len()].copy_from_slice(tail);
        let (mut delimiters, mut stops, mut count) = (Vec::with_capacity(blocks.len() + 1), Vec::new(), 0);
        for index in 0..=blocks.len() {
            let (marks, mut bits) = block_marks(blocks.get(index).unwrap_or(&last), delimiter);
            delimiters.push(marks);
            if stops.len() < count + 66 {
                stops.resize(2 * count + 1024, 0);
            }
            // Whether a block has a line end cannot be predicted, so two places are always written, and then counted.
            loop {
                for _ in 0..2 {
                    stops[count] = 64 * index as u32 + bits.trailing_zeros();
                    (count, bits) = (count + usize::from(bits != 0), bits & bits.wrapping_sub(1));
                }
                if bits == 0 {
                    break;
                }
            }
        }
        Self { delimiters, stops, next: 0, ends: Vec::new() }
    }

    /// The first line end or quote at or after `from`, or the end of the data. `from` never goes back.
    #[inline]
    pub(super) fn next_stop(&mut self, from: usize) -> usize {
        while (self.stops[self.next] as usize) < from {
            self.next += 1;
        }
        self.stops[self.next] as usize
    }

    /// Where each cell of `line` ends, counted from the start of the line; nothing if the line is very long.
    #[inline]
    pub(super) fn split(&mut self, line: Range<usize>) -> &[u16] {
        if line.len() > MAX_LINE_BYTES {
            return &[];
        } else if self.ends.len() < line.len() + 32 {
            self.ends.resize(line.len() + 32, 0);
        }
        let (ends, mut count) = (self.ends.as_mut_slice(), 0);
        let mut base = u16x8::splat(0_u16.wrapping_sub(line.start as u16 % 8));
        let mut add = |marks: u8| {
            let (places, found) = (PLACES.0[usize::from(marks)], PLACES.1[usize::from(marks)]);
            ends[count..count + 8].copy_from_slice((places + base).as_array());
            (count, base) = (count + usize::from(found), base + u16x8::splat(8));
        };
        // The end of the line counts as a delimiter.
        let (inside, end) = (u8::MAX << (line.start % 8), 1 << (line.end % 8));
        match &self.delimiters.as_flattened()[line.start / 8..=line.end / 8] {
            [first, middle @ .., last] => {
                add(first & inside);
                middle.iter().for_each(|&marks| add(marks));
                add(last & (end - 1) | end);
            }
            only => add(only[0] & inside & (end - 1) | end),
        }
        &self.ends[..count]
    }
}

#[inline]
fn block_marks(block: &[u8; 64], delimiter: u8) -> ([u8; 8], u64) {
    let (mut delimiters, mut stops) = (0_u64, 0);
    for (index, &bytes) in block.as_chunks::<16>().0.iter().enumerate() {
        let is = |byte| u8x16::from_array(bytes).simd_eq(u8x16::splat(byte));
        delimiters |= u64::from(is(delimiter).to_bitmask()) << (16 * index);
        stops |= u64::from((is(b'\n') | is(b'\r') | is(b'"')).to_bitmask()) << (16 * index);
    }
    (delimiters.to_le_bytes(), stops)
}
