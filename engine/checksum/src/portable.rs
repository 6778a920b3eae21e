//! The kernel for every CPU, and for what is too short for a vector: 64 bits at a time.

use crate::add;

#[inline]
pub(crate) fn sum(bytes: &[u8]) -> u64 {
    let Some(last) = bytes.last_chunk::<8>() else {
        return bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    };
    // One to eight bytes are left over. They come from an overlapping load, which needs no loop.
    let (words, rest) = bytes[..bytes.len() - 1].as_chunks::<8>();
    let tail = u64::from_le_bytes(*last) >> (8 * (7 - rest.len()));
    let total = words
        .iter()
        .fold(u128::from(tail), |total, word| total + u128::from(u64::from_le_bytes(*word)));
    add(total as u64, (total >> 64) as u64)
}
