//! The kernel for x86-64: 32 bytes at a time.

use std::arch::x86_64::{
    __m256i, _mm_add_epi64, _mm_cvtsi128_si64, _mm_extract_epi64, _mm256_add_epi64,
    _mm256_and_si256, _mm256_castsi256_si128, _mm256_cmpgt_epi8, _mm256_extracti128_si256,
    _mm256_loadu_si256, _mm256_set1_epi8, _mm256_slli_epi64, _mm256_srli_epi64, _mm256_sub_epi64,
};

use crate::portable;

const WIDTH: usize = 32;

/// For each byte of a vector, the number of bytes that follow it.
const FOLLOWING: [u8; WIDTH] = [
    31, 30, 29, 28, 27, 26, 25, 24, 23, 22, 21, 20, 19, 18, 17, 16, 15, 14, 13, 12, 11, 10, 9, 8,
    7, 6, 5, 4, 3, 2, 1, 0,
];

/// Proof that the CPU has AVX2.
#[derive(Clone, Copy)]
pub(crate) struct Avx2(());

impl Avx2 {
    #[inline]
    pub(crate) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    #[inline]
    pub(crate) fn checksum(self, bytes: &[u8]) -> u16 {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { checksum(bytes) }
    }

    pub(crate) fn verify(self, packets: &[&[u8]], intact: &mut [bool]) {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { verify(packets, intact) }
    }
}

#[target_feature(enable = "avx2")]
fn checksum(bytes: &[u8]) -> u16 {
    crate::checksum(bytes, |block| sum(block))
}

#[target_feature(enable = "avx2")]
fn verify(packets: &[&[u8]], intact: &mut [bool]) {
    crate::verify(packets, intact, |block| sum(block));
}

#[inline]
#[target_feature(enable = "avx2")]
fn sum(bytes: &[u8]) -> u64 {
    // Without an odd last byte, the overlapping load below starts at a word boundary.
    let (even, odd) = bytes.split_at(bytes.len() & !1);
    let Some(last) = even.last_chunk::<WIDTH>() else {
        return portable::sum(bytes);
    };
    let (vectors, rest) = even.as_chunks::<WIDTH>();
    let is_rest = _mm256_cmpgt_epi8(_mm256_set1_epi8(rest.len() as i8), load(&FOLLOWING));

    // Whole lanes are added and may wrap. Their upper halves are also added apart, which recovers the
    // exact sum of the lower halves afterwards and saves masking each vector.
    let mut whole = _mm256_and_si256(load(last), is_rest);
    let mut upper = _mm256_srli_epi64::<32>(whole);
    for vector in vectors {
        let vector = load(vector);
        whole = _mm256_add_epi64(whole, vector);
        upper = _mm256_add_epi64(upper, _mm256_srli_epi64::<32>(vector));
    }
    let lower = _mm256_sub_epi64(whole, _mm256_slli_epi64::<32>(upper));
    sum_lanes(_mm256_add_epi64(lower, upper)) + odd.first().map_or(0, |&byte| u64::from(byte))
}

#[inline]
#[target_feature(enable = "avx2")]
pub(crate) fn sum_lanes(lanes: __m256i) -> u64 {
    let pair = _mm_add_epi64(_mm256_castsi256_si128(lanes), _mm256_extracti128_si256::<1>(lanes));
    (_mm_cvtsi128_si64(pair) + _mm_extract_epi64::<1>(pair)) as u64
}

#[inline]
#[target_feature(enable = "avx2")]
pub(crate) fn load(bytes: &[u8; WIDTH]) -> __m256i {
    // SAFETY: the reference covers the 32 bytes that are read, and this load needs no alignment.
    unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
}
