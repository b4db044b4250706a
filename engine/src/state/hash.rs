//! The hash of a key, and its key group.
//!
//! A checkpoint stores state by key group, so no release may change either.

/// The number of key groups. A shard holds the keys of a range of them.
pub(super) const KEY_GROUPS: u32 = 1 << 13;
/// Stands for NULL among words.
pub(super) const NULL_WORD: u64 = 0xa409_3822_299f_31d0;

/// Mixes `word` into `hash`, by folding the two halves of a wide product.
pub(super) fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// Takes the highest bits of the hash, since the tables within a shard use the lowest.
pub(super) fn key_group(hash: u64) -> u32 {
    (hash >> (u64::BITS - KEY_GROUPS.ilog2())) as u32
}
