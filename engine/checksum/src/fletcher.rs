//! Fletcher's checksum with 8-bit sums modulo 255, as the OSI protocols use it.

// Each kernel returns, for one block, the plain sum of its bytes and their sum weighted by the
// distance from the block's end, the last byte having weight 1. Neither is reduced.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2;

const MODULUS: u64 = 255;
/// The most bytes that a kernel sums at once, which 32-bit lanes hold with room to spare.
const BLOCK: usize = 4096;
const LANES: usize = 16;

/// The two running sums of `bytes`. Both are 0 over a packet whose checksum is good.
#[inline]
#[must_use]
pub fn fletcher(bytes: &[u8]) -> [u8; 2] {
    #[cfg(target_arch = "x86_64")]
    if bytes.len() >= avx2::WIDTH
        && let Some(sums) = avx2::fletcher(bytes)
    {
        return sums;
    }
    fletcher_portable(bytes)
}

/// The same value as [`fletcher`], from code that runs on every CPU.
#[must_use]
pub fn fletcher_portable(bytes: &[u8]) -> [u8; 2] {
    reduce(bytes, portable)
}

/// Sets the two bytes at `offset` so that both sums of `packet` are 0.
///
/// # Panics
/// If they are not within `packet`.
pub fn set_fletcher(packet: &mut [u8], offset: usize) {
    packet[offset..offset + 2].fill(0);
    let [plain, weighted] = fletcher(packet).map(u64::from);
    let following = (packet.len() - offset - 1) as u64 % MODULUS;
    let first = (following * plain + MODULUS - weighted) % MODULUS;
    let second = (2 * MODULUS - plain - first) % MODULUS;
    packet[offset..offset + 2].copy_from_slice(&[first as u8, second as u8]);
}

/// Always inlined, so that it takes on the target features of its caller.
#[inline(always)]
fn reduce(bytes: &[u8], kernel: impl Fn(&[u8]) -> (u64, u64)) -> [u8; 2] {
    let (mut plain, mut weighted) = (0, 0);
    for block in bytes.chunks(BLOCK) {
        let sums = kernel(block);
        weighted = (weighted + plain * block.len() as u64 + sums.1) % MODULUS;
        plain = (plain + sums.0) % MODULUS;
    }
    [plain as u8, weighted as u8]
}

/// The lanes are independent, so the compiler gives them to whatever vectors the target has.
#[inline]
fn portable(block: &[u8]) -> (u64, u64) {
    let (rows, rest) = block.as_chunks::<LANES>();
    let (mut plain, mut weighted) = (0, 0);
    if !rows.is_empty() {
        let (mut sums, mut sums_of_sums) = ([0u32; LANES], [0u32; LANES]);
        for row in rows {
            for lane in 0..LANES {
                sums[lane] += u32::from(row[lane]);
                sums_of_sums[lane] += sums[lane];
            }
        }
        for lane in 0..LANES {
            plain += u64::from(sums[lane]);
            weighted += u64::from(LANES as u32 * sums_of_sums[lane] - lane as u32 * sums[lane]);
        }
    }
    for &byte in rest {
        plain += u64::from(byte);
        weighted += plain;
    }
    (plain, weighted)
}
