//! Joins consecutive TCP segments into one packet, which the kernel cuts again only if it has to.

#![allow(unreachable_pub, missing_docs, reason = "public under the feature for fuzzing")]

use std::ops::Range;

/// `struct virtio_net_hdr`, which comes before every packet.
pub const VIRTIO_LEN: usize = 10;
pub(super) const NEEDS_CHECKSUM: u8 = 1;
pub(super) const CHECKSUM_VALID: u8 = 2;
const GSO_TCP_V4: u8 = 1;
const GSO_TCP_V6: u8 = 4;

const TCP: u8 = 6;
const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const MAX_TCP_LEN: usize = 60;
pub const MAX_HEAD_LEN: usize = VIRTIO_LEN + IPV6_LEN + MAX_TCP_LEN;

const SEQUENCE: Range<usize> = 4..8;
const FLAGS: usize = 13;
const CHECKSUM: Range<usize> = 16..18;
const PSH: u8 = 0x08;
const ACK: u8 = 0x10;
const ECE: u8 = 0x40;

/// A TCP segment with data and no flag that belongs to it alone, behind a plain IP header.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    ip: &'a [u8],
    tcp: &'a [u8],
    pub data: &'a [u8],
}

impl<'a> Segment<'a> {
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let ip_len = match packet {
            [0x45, _, _, _, _, _, _, _, _, TCP, ..] => IPV4_LEN,
            [0x60..=0x6F, _, _, _, _, _, TCP, ..] => IPV6_LEN,
            _ => return None,
        };
        let (ip, rest) = packet.split_at_checked(ip_len)?;
        let (tcp, data) = rest.split_at_checked(usize::from(rest.get(12)? >> 4).max(5) * 4)?;
        (tcp[FLAGS] & !(PSH | ECE) == ACK && !data.is_empty()).then_some(Self { ip, tcp, data })
    }

    fn sequence(&self) -> u32 {
        self.tcp[SEQUENCE].iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
    }

    /// Whether cutting the two apart again would give this segment back, but for the PSH flag.
    pub fn continues(&self, previous: &Self) -> bool {
        let same = |ours: &[u8], theirs: &[u8], parts: &[Range<usize>]| {
            ours.len() == theirs.len()
                && parts.iter().all(|part| ours[part.clone()] == theirs[part.clone()])
        };
        let ip =
            if self.ip.len() == IPV4_LEN { [0..2, 6..10, 12..20] } else { [0..4, 6..8, 8..40] };
        same(self.ip, previous.ip, &ip)
            && same(self.tcp, previous.tcp, &[0..4, 8..FLAGS, 14..16, 18..self.tcp.len()])
            && (self.tcp[FLAGS] ^ previous.tcp[FLAGS]) & !PSH == 0
            && self.sequence() == previous.sequence().wrapping_add(previous.data.len() as u32)
    }

    /// Writes the virtio, IP and TCP headers of a run from this segment to `last`, with `data_len`
    /// bytes in all. Returns their length.
    pub fn write_head(&self, last: &Self, data_len: usize, head: &mut [u8; MAX_HEAD_LEN]) -> usize {
        let (ip_len, tcp_len) = (self.ip.len(), self.tcp.len());
        let (virtio, rest) = head.split_at_mut(VIRTIO_LEN);
        let (ip, rest) = rest.split_at_mut(ip_len);
        let tcp = &mut rest[..tcp_len];
        ip.copy_from_slice(self.ip);
        tcp.copy_from_slice(self.tcp);
        tcp[FLAGS] = last.tcp[FLAGS];

        let segment_len = (tcp_len + data_len) as u16;
        let (kind, addresses) = if ip_len == IPV4_LEN {
            ip[2..4].copy_from_slice(&(segment_len + IPV4_LEN as u16).to_be_bytes());
            ip[10..12].fill(0);
            let checksum = tpgate_checksum::internet(ip);
            ip[10..12].copy_from_slice(&checksum.to_be_bytes());
            (GSO_TCP_V4, &ip[12..])
        } else {
            ip[4..6].copy_from_slice(&segment_len.to_be_bytes());
            (GSO_TCP_V6, &ip[8..])
        };
        // The kernel finishes a checksum that holds the sum of the pseudo-header.
        let mut pseudo_header = [0; 36];
        pseudo_header[..2].copy_from_slice(&[0, TCP]);
        pseudo_header[2..4].copy_from_slice(&segment_len.to_be_bytes());
        pseudo_header[4..][..addresses.len()].copy_from_slice(addresses);
        tcp[CHECKSUM].copy_from_slice(&(!tpgate_checksum::internet(&pseudo_header)).to_be_bytes());

        virtio[..2].copy_from_slice(&[NEEDS_CHECKSUM, kind]);
        let fields = [ip_len + tcp_len, self.data.len(), ip_len, CHECKSUM.start];
        virtio[2..]
            .copy_from_slice(fields.map(|field| (field as u16).to_ne_bytes()).as_flattened());
        VIRTIO_LEN + ip_len + tcp_len
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(sequence: u32, flags: u8) -> Vec<u8> {
        let ip =
            [0x45, 0, 0, 44, 0, sequence as u8, 0x40, 0, 64, TCP, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2];
        let rest = [0, 0, 0, 9, 0x50, flags, 1, 0, 0xAB, sequence as u8, 0, 0];
        [&ip[..], &[0, 1, 0, 2], &sequence.to_be_bytes(), &rest, b"data"].concat()
    }

    fn joins(first: &[u8], second: &[u8]) -> bool {
        Segment::parse(second)
            .zip(Segment::parse(first))
            .is_some_and(|(second, first)| second.continues(&first))
    }

    #[test]
    fn only_the_next_plain_segment_of_the_same_connection_joins() {
        let first = packet(u32::MAX - 1, ACK);
        assert!(joins(&first, &packet(2, ACK | PSH)));
        assert!(!joins(&first, &packet(3, ACK)));
        assert!(!joins(&first, &packet(2, ACK | 0x01)), "FIN");
        // The traffic class, protocol, addresses, a port, the acknowledgement and the window.
        for at in [1, 9, 15, 19, 23, 31, 35] {
            let mut second = packet(2, ACK);
            second[at] ^= 0x60;
            assert!(!joins(&first, &second), "byte {at}");
        }
    }

    #[test]
    fn the_head_describes_the_whole_run() {
        let (first, last) = (packet(0, ACK), packet(4, ACK | PSH));
        let mut head = [0; MAX_HEAD_LEN];
        let len = Segment::parse(&first).unwrap().write_head(
            &Segment::parse(&last).unwrap(),
            8,
            &mut head,
        );
        let (ip, tcp) = head[VIRTIO_LEN..len].split_at(IPV4_LEN);
        assert_eq!((ip[3], tpgate_checksum::internet(ip)), (48, 0));
        // 0xC000 + 0x0201 + 0xC000 + 0x0202 + 6 + 28, with the carry.
        assert_eq!((tcp[FLAGS], &tcp[CHECKSUM]), (ACK | PSH, &[0x84, 0x26][..]));
    }
}
