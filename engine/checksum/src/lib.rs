//! The Internet checksum (RFC 1071) and Fletcher's, with AVX2 or NEON where the CPU has them.
//!
//! ```
//! let mut packet = [0x00, 0x01, 0xf2, 0x03, 0, 0];
//! let checksum = tpgate_checksum::internet(&packet);
//! packet[4..].copy_from_slice(&checksum.to_be_bytes());
//! assert_eq!(tpgate_checksum::internet(&packet), 0);
//! ```

// Each kernel has a `sum` that returns a number congruent, modulo 0xFFFF, to the sum of the
// little-endian 16-bit words, and zero only if they all are. That leaves it free to add wider words
// in any order (RFC 1071, 2).

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2;
mod fletcher;
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
#[allow(unsafe_code)]
mod neon;
mod portable;
mod pseudo;

pub use fletcher::{fletcher, fletcher_portable, set_fletcher};
pub use pseudo::{pseudo_header, transport};

/// The most bytes that a kernel sums at once: even, and far too few to overflow 64-bit lanes.
const BLOCK: usize = 1 << 20;
/// Below this length, choosing and calling a vector kernel costs more than it saves.
const WORTH_DISPATCH: usize = 192;

/// The checksum of `bytes`, to be stored big-endian. It is 0 over a packet whose checksum is good.
#[inline]
#[must_use]
pub fn internet(bytes: &[u8]) -> u16 {
    if bytes.len() < WORTH_DISPATCH {
        return internet_portable(bytes);
    }
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.checksum(bytes);
    }
    #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
    if let Some(neon) = neon::Neon::detect() {
        return neon.checksum(bytes);
    }
    internet_portable(bytes)
}

/// The same value as [`internet`], from code that runs on every CPU.
#[inline(always)]
#[must_use]
pub fn internet_portable(bytes: &[u8]) -> u16 {
    finish(portable::sum(bytes))
}

/// Sets `intact[n]` to whether `packets[n]` has a good checksum. The CPU's features are looked up
/// once for the batch.
///
/// # Panics
/// If `intact` is shorter than `packets`.
pub fn verify_batch(packets: &[&[u8]], intact: &mut [bool]) {
    let intact = &mut intact[..packets.len()];
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.verify(packets, intact);
    }
    #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
    if let Some(neon) = neon::Neon::detect() {
        return neon.verify(packets, intact);
    }
    verify(packets, intact, portable::sum);
}

// The next two functions are always inlined. They then take on the target features of their caller, so
// that the vector code can be inlined into them.

#[inline(always)]
fn verify(packets: &[&[u8]], intact: &mut [bool], sum: impl Fn(&[u8]) -> u64 + Copy) {
    for (packet, intact) in packets.iter().zip(intact) {
        let is_short = packet.len() < WORTH_DISPATCH;
        *intact = if is_short { internet_portable(packet) } else { checksum(packet, sum) } == 0;
    }
}

#[inline(always)]
fn checksum(bytes: &[u8], sum: impl Fn(&[u8]) -> u64) -> u16 {
    finish(if bytes.len() <= BLOCK { sum(bytes) } else { sum_blocks(bytes, sum) })
}

#[inline(always)]
fn finish(total: u64) -> u16 {
    !fold(total).swap_bytes()
}

#[cold]
#[inline(never)]
fn sum_blocks(bytes: &[u8], sum: impl Fn(&[u8]) -> u64) -> u64 {
    bytes.chunks(BLOCK).map(sum).fold(0, add)
}

/// One's complement addition.
#[inline]
fn add(a: u64, b: u64) -> u64 {
    let (sum, carry) = a.overflowing_add(b);
    sum + u64::from(carry)
}

/// Folds to 16 bits. Adding a number to its own rotation leaves the sum of both halves, with the
/// carry, in the upper half.
#[inline]
fn fold(sum: u64) -> u16 {
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}
