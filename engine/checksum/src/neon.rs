//! The kernel for little-endian AArch64: 32 bytes at a time, in two independent sums.

use std::arch::aarch64::{
    uint32x4_t, vaddq_u64, vaddvq_u64, vdupq_n_u64, vld1q_u8, vpadalq_u32, vreinterpretq_u32_u8,
};

use crate::{add, portable};

const WIDTH: usize = 16;

/// Proof that the CPU has NEON.
#[derive(Clone, Copy)]
pub(crate) struct Neon(());

impl Neon {
    #[inline]
    pub(crate) fn detect() -> Option<Self> {
        std::arch::is_aarch64_feature_detected!("neon").then_some(Self(()))
    }

    #[inline]
    pub(crate) fn checksum(self, bytes: &[u8]) -> u16 {
        // SAFETY: `self` exists only where NEON was detected.
        unsafe { checksum(bytes) }
    }

    pub(crate) fn verify(self, packets: &[&[u8]], intact: &mut [bool]) {
        // SAFETY: `self` exists only where NEON was detected.
        unsafe { verify(packets, intact) }
    }
}

#[target_feature(enable = "neon")]
fn checksum(bytes: &[u8]) -> u16 {
    crate::checksum(bytes, |block| sum(block))
}

#[target_feature(enable = "neon")]
fn verify(packets: &[&[u8]], intact: &mut [bool]) {
    crate::verify(packets, intact, |block| sum(block));
}

#[inline]
#[target_feature(enable = "neon")]
fn sum(bytes: &[u8]) -> u64 {
    let (body, rest) = bytes.split_at(bytes.len() - bytes.len() % (2 * WIDTH));
    let (vectors, _) = body.as_chunks::<WIDTH>();
    let (mut first, mut second) = (vdupq_n_u64(0), vdupq_n_u64(0));
    for pair in vectors.chunks_exact(2) {
        first = vpadalq_u32(first, load(&pair[0]));
        second = vpadalq_u32(second, load(&pair[1]));
    }
    add(vaddvq_u64(vaddq_u64(first, second)), portable::sum(rest))
}

#[inline]
#[target_feature(enable = "neon")]
fn load(bytes: &[u8; WIDTH]) -> uint32x4_t {
    // SAFETY: the reference covers the 16 bytes that are read, and a load of bytes needs no alignment.
    vreinterpretq_u32_u8(unsafe { vld1q_u8(bytes.as_ptr()) })
}
