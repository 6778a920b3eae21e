//! The Fletcher kernel for x86-64: 32 bytes at a time.

use std::arch::x86_64::{
    __m256i, _mm256_add_epi32, _mm256_add_epi64, _mm256_and_si256, _mm256_cmpgt_epi8,
    _mm256_madd_epi16, _mm256_maddubs_epi16, _mm256_sad_epu8, _mm256_set1_epi8, _mm256_set1_epi16,
    _mm256_set1_epi64x, _mm256_setzero_si256, _mm256_slli_epi64, _mm256_srli_epi64,
    _mm256_subs_epu8,
};

use crate::avx2::{Avx2, load, sum_lanes};

pub(super) const WIDTH: usize = 32;

const WEIGHTS: [u8; WIDTH] = [
    32, 31, 30, 29, 28, 27, 26, 25, 24, 23, 22, 21, 20, 19, 18, 17, 16, 15, 14, 13, 12, 11, 10, 9,
    8, 7, 6, 5, 4, 3, 2, 1,
];

/// `None` if the CPU has no AVX2.
#[inline]
pub(super) fn fletcher(bytes: &[u8]) -> Option<[u8; 2]> {
    // SAFETY: the closure runs only where AVX2 was detected.
    Avx2::detect().map(|_| unsafe { reduce(bytes) })
}

#[target_feature(enable = "avx2")]
fn reduce(bytes: &[u8]) -> [u8; 2] {
    super::reduce(bytes, |block| sums(block))
}

#[inline]
#[target_feature(enable = "avx2")]
fn sums(block: &[u8]) -> (u64, u64) {
    let Some(first) = block.first_chunk::<WIDTH>() else {
        return super::portable(block);
    };
    let (head, vectors) = block.as_rchunks::<WIDTH>();
    let (zero, weights) = (_mm256_setzero_si256(), load(&WEIGHTS));

    // The bytes that do not fill a vector come first, from a load in which the other bytes have weight 0.
    let head_weights = _mm256_subs_epu8(weights, _mm256_set1_epi8((WIDTH - head.len()) as i8));
    let head = _mm256_and_si256(load(first), _mm256_cmpgt_epi8(head_weights, zero));
    let mut plain = _mm256_sad_epu8(head, zero);
    let mut within = weigh(head, head_weights);
    let mut earlier = zero;
    for vector in vectors {
        let vector = load(vector);
        earlier = _mm256_add_epi64(earlier, plain);
        plain = _mm256_add_epi64(plain, _mm256_sad_epu8(vector, zero));
        within = _mm256_add_epi32(within, weigh(vector, weights));
    }
    let lower = _mm256_and_si256(within, _mm256_set1_epi64x(u32::MAX.into()));
    let within = _mm256_add_epi64(lower, _mm256_srli_epi64::<32>(within));
    // Each vector adds its width to the weight of all bytes before it.
    (sum_lanes(plain), sum_lanes(_mm256_add_epi64(within, _mm256_slli_epi64::<5>(earlier))))
}

/// The products of bytes and weights, added up in 32-bit lanes.
#[inline]
#[target_feature(enable = "avx2")]
fn weigh(bytes: __m256i, weights: __m256i) -> __m256i {
    _mm256_madd_epi16(_mm256_maddubs_epi16(bytes, weights), _mm256_set1_epi16(1))
}
