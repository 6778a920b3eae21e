//! Packets that were taken from another device before the kernel's IP layer had seen them.

#![allow(unreachable_pub, reason = "public under the feature for fuzzing")]

use super::coalesce::{NEEDS_CHECKSUM, VIRTIO_LEN};

const IPV6_LEN: usize = 40;
const TCP_FLAGS: usize = 13;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;

/// Returns the length of a read without Ethernet's padding. It also finishes the checksum of a SYN
/// or a reset, since the gateway may send those on as they are.
pub fn tidy(read: &mut [u8]) -> usize {
    let Some((virtio, packet)) = read.split_first_chunk_mut::<VIRTIO_LEN>() else {
        return read.len();
    };
    let len = match *packet {
        [0x40..=0x4F, _, high, low, ..] => u16::from_be_bytes([high, low]).into(),
        [0x60..=0x6F, _, _, _, high, low, ..] => {
            IPV6_LEN + usize::from(u16::from_be_bytes([high, low]))
        }
        _ => packet.len(),
    }
    .min(packet.len());
    let field = |at: usize| usize::from(u16::from_ne_bytes([virtio[at], virtio[at + 1]]));
    let (start, offset) = (field(6), field(8));
    if virtio[0] & NEEDS_CHECKSUM != 0
        && let Some(segment) = packet.get_mut(start..len)
        && segment.get(TCP_FLAGS).is_some_and(|flags| flags & (SYN | RST) != 0)
    {
        // The field holds the sum of the pseudo-header.
        let checksum = tpgate_checksum::internet(segment).to_be_bytes();
        segment.iter_mut().skip(offset).zip(checksum).for_each(|(byte, new)| *byte = new);
    }
    VIRTIO_LEN + len
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A SYN from 192.0.2.1 to 192.0.2.2 whose checksum is unfinished, with six bytes of padding.
    fn padded_syn() -> Vec<u8> {
        let virtio = [&[NEEDS_CHECKSUM, 0][..], &[0, 0, 20, 16].map(u16::to_ne_bytes).concat()];
        let ip = [0x45, 0, 0, 40, 0, 0, 0x40, 0, 64, 6, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2];
        let tcp = [0, 1, 0, 2, 0, 0, 0, 9, 0, 0, 0, 0, 0x50, SYN, 1, 0, 0x84, 0x1E, 0, 0];
        [&virtio.concat()[..], &ip, &tcp, &[0xEE; 6]].concat()
    }

    #[test]
    fn padding_goes_and_a_syn_gets_its_checksum() {
        let mut read = padded_syn();
        assert_eq!(tidy(&mut read), VIRTIO_LEN + 40);
        // The complement of 0x841E + 1 + 2 + 9 + 0x5002 + 0x0100.
        assert_eq!(read[VIRTIO_LEN + 36..][..2], [0x2A, 0xD3]);
    }

    #[test]
    fn a_read_that_is_cut_short_keeps_its_length() {
        for len in 0..VIRTIO_LEN + 40 {
            assert_eq!(tidy(&mut padded_syn()[..len]), len);
        }
    }
}
