//! Where the delimiters, line ends and quotes are: one bit for each byte, found 16 bytes at a time.

use std::ops::Range;

use wide::u8x16;

pub(super) struct Marks {
    delimiters: Vec<u64>,
    /// Line ends and quotes, and the end of the data.
    stops: Vec<u64>,
}

impl Marks {
    pub(super) fn new(data: &[u8], delimiter: u8) -> Self {
        let (blocks, tail) = data.as_chunks::<64>();
        let mut last = [b'\n'; 64];
        last[..tail.len()].copy_from_slice(tail);
        let (delimiters, stops) = blocks.iter().chain([&last]).map(|block| block_marks(block, delimiter)).unzip();
        Self { delimiters, stops }
    }

    /// The first line end or quote at or after `from`, or the end of the data.
    #[inline]
    pub(super) fn next_stop(&self, from: usize) -> usize {
        let mut word = from / 64;
        let mut bits = self.stops[word] & (u64::MAX << (from % 64));
        while bits == 0 {
            word += 1;
            bits = self.stops[word];
        }
        word * 64 + bits.trailing_zeros() as usize
    }

    /// Counts the cells of `line`, and fills `starts` with where the first of them begin. The end of the line counts
    /// as a delimiter, so that cell `n` always ends one byte before `starts[n + 1]`.
    #[inline]
    pub(super) fn split(&self, line: Range<usize>, starts: &mut [u32]) -> usize {
        let (first, last) = (line.start / 64, line.end / 64);
        let mut slots = starts.iter_mut();
        let mut cells = 0;
        if let Some(slot) = slots.next() {
            *slot = line.start as u32;
        }
        for word in first..=last {
            let mut bits = self.delimiters[word];
            if word == first {
                bits &= u64::MAX << (line.start % 64);
            }
            if word == last {
                let end = 1 << (line.end % 64);
                bits = bits & (end - 1) | end;
            }
            let count = bits.count_ones() as usize;
            cells += count;
            for slot in slots.by_ref().take(count) {
                *slot = (word * 64 + 1) as u32 + bits.trailing_zeros();
                bits &= bits - 1;
            }
        }
        cells
    }
}

#[inline]
fn block_marks(block: &[u8; 64], delimiter: u8) -> (u64, u64) {
    let (mut delimiters, mut stops) = (0, 0);
    for (index, &bytes) in block.as_chunks::<16>().0.iter().enumerate() {
        let is = |byte| u8x16::from_array(bytes).simd_eq(u8x16::splat(byte));
        delimiters |= u64::from(is(delimiter).to_bitmask()) << (16 * index);
        stops |= u64::from((is(b'\n') | is(b'\r') | is(b'"')).to_bitmask()) << (16 * index);
    }
    (delimiters, stops)
}
