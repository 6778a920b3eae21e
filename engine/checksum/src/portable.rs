//! The kernel for every CPU, and for what is too short to gain from vectors: 64 bits at a time.

#[inline(always)]
pub(crate) fn sum(bytes: &[u8]) -> u64 {
    let Some(last) = bytes.last_chunk::<8>() else {
        return bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    };
    // Up to seven bytes follow the last whole word. They come from an overlapping load.
    let mut total = u64::from_le_bytes(*last) >> 8 >> (8 * (7 - bytes.len() % 8));
    let mut rest = bytes;
    while let Some((block, others)) = rest.split_first_chunk::<64>() {
        (total, rest) = (add_words(total, block), others);
    }
    for len in [32, 16, 8] {
        if let Some((block, others)) = rest.split_at_checked(len) {
            (total, rest) = (add_words(total, block), others);
        }
    }
    total
}

/// One's complement addition. For a block of known length it is one instruction a word.
#[inline(always)]
fn add_words(total: u64, block: &[u8]) -> u64 {
    let (sum, carry) = block.as_chunks().0.iter().fold((total, false), |(sum, carry), word| {
        sum.carrying_add(u64::from_le_bytes(*word), carry)
    });
    // The chain began without a carry, so a sum that has one is below the largest number.
    sum + u64::from(carry)
}
