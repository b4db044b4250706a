//! Splits a line that has no quotes, 64 bytes at a time. Only the delimiters beside wanted cells are located; the
//! others are only counted.

use wide::u8x16;

/// One bit for each byte of a block.
pub(super) struct Bitmasks {
    delimiters: u64,
    /// Line ends and quotes.
    stops: u64,
}

pub(super) struct Line {
    /// The position of the first line end or quote, or the end of the data.
    pub(super) stop: usize,
    /// The number of cells before `stop`.
    pub(super) width: usize,
}

/// Scans the line at `start`. For each cell in `wanted`, which ascends, `after` gets the position after its delimiter.
#[inline(always)]
pub(super) fn split(
    data: &[u8],
    start: usize,
    wanted: &[usize],
    after: &mut [u32],
    delimiter: u8,
    bitmasks_of: &impl Fn(&[u8; 64], u8) -> Bitmasks,
) -> Line {
    let mut block = start;
    let mut cell = 0;
    let mut wanted = wanted.iter().zip(after).peekable();
    loop {
        let Bitmasks { delimiters, stops } = match data[block..].first_chunk() {
            Some(bytes) => bitmasks_of(bytes, delimiter),
            None => bitmasks_of(&padded(&data[block..]), delimiter),
        };
        // The stop ends the last cell.
        let stop = stops & stops.wrapping_neg();
        let mut ends = delimiters & stop.wrapping_sub(1) | stop;
        let width = cell + ends.count_ones() as usize;
        while let Some((&next, after)) = wanted.next_if(|&(&next, _)| next < width) {
            while cell < next {
                cell += 1;
                ends &= ends.wrapping_sub(1);
            }
            *after = block as u32 + ends.trailing_zeros() + 1;
        }
        if stop != 0 {
            return Line { stop: block + stop.trailing_zeros() as usize, width };
        }
        block += 64;
        cell = width;
    }
}

#[cold]
fn padded(tail: &[u8]) -> [u8; 64] {
    let mut block = [b'\n'; 64];
    block[..tail.len()].copy_from_slice(tail);
    block
}

#[inline(always)]
pub(super) fn bitmasks(block: &[u8; 64], delimiter: u8) -> Bitmasks {
    let mut delimiters = 0;
    let mut stops = 0;
    for (index, &bytes) in block.as_chunks::<16>().0.iter().enumerate() {
        let is = |byte| u8x16::from_array(bytes).simd_eq(u8x16::splat(byte));
        delimiters |= u64::from(is(delimiter).to_bitmask()) << (16 * index);
        stops |= u64::from((is(b'\n') | is(b'\r') | is(b'"')).to_bitmask()) << (16 * index);
    }
    Bitmasks { delimiters, stops }
}

/// Computes the same result as [`bitmasks`] with AVX2, in half the instructions.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
#[inline]
pub(super) fn bitmasks_avx2(block: &[u8; 64], delimiter: u8) -> Bitmasks {
    use std::arch::x86_64::*;
    let mut delimiters = 0;
    let mut stops = 0;
    for (index, bytes) in block.as_chunks::<32>().0.iter().enumerate() {
        let word = |at: usize| i64::from_le_bytes(bytes.as_chunks().0[at]);
        let bytes = _mm256_setr_epi64x(word(0), word(1), word(2), word(3));
        let is = |byte: u8| _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(byte as i8));
        let bits = |found| u64::from(_mm256_movemask_epi8(found) as u32) << (32 * index);
        delimiters |= bits(is(delimiter));
        stops |= bits(_mm256_or_si256(_mm256_or_si256(is(b'\n'), is(b'\r')), is(b'"')));
    }
    Bitmasks { delimiters, stops }
}
