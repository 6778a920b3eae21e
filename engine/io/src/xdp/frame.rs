//! Ethernet, VLAN, IP and UDP around a datagram.

#![allow(unreachable_pub, missing_docs, reason = "public under the feature for fuzzing")]

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use crate::sys::field;

pub const ETHERNET_LEN: usize = 14;
pub const TAG_LEN: usize = 4;
pub const MAX_TAGS: usize = 2;
pub const MAX_LINK_LEN: usize = ETHERNET_LEN + MAX_TAGS * TAG_LEN;
pub const IPV4_LEN: usize = 20;
pub(super) const IPV6_LEN: usize = 40;
pub const UDP_LEN: usize = 8;

/// EtherTypes. The tags are those of 802.1Q and 802.1ad.
pub(super) const TAGS: [u16; 2] = [0x8100, 0x88A8];
pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86DD;
/// Version 4, without options.
pub(super) const PLAIN_IPV4: u8 = 0x45;
pub(super) const FRAGMENT_BITS: u16 = 0x3FFF;
pub(super) const UDP: u8 = 17;

const MAC_LEN: usize = 6;
const HOP_LIMIT: u8 = 64;

pub(super) fn widen(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// The Ethernet header and tags of a frame that goes back the way that another came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkHeader {
    bytes: [u8; MAX_LINK_LEN],
    len: u8,
}

impl LinkHeader {
    fn answering(received: &[u8]) -> Self {
        let mut header = Self { bytes: [0; MAX_LINK_LEN], len: received.len() as u8 };
        header.bytes[..received.len()].copy_from_slice(received);
        header.bytes[..2 * MAC_LEN].rotate_left(MAC_LEN);
        header
    }
}

/// A received datagram.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Received {
    pub way_back: LinkHeader,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// Within the frame.
    pub payload: Range<usize>,
}

fn word(bytes: &[u8], at: usize) -> Option<u16> {
    field(bytes, at).map(u16::from_be_bytes)
}

/// What the kernel would not take as the source of a datagram from a wire.
fn is_martian(source: IpAddr) -> bool {
    match source {
        IpAddr::V4(source) if source.is_broadcast() => true,
        IpAddr::V6(source) if source.to_ipv4_mapped().is_some() => true,
        source => source.is_unspecified() || source.is_loopback() || source.is_multicast(),
    }
}

pub fn parse(frame: &[u8]) -> Option<Received> {
    let is_tag = |len: &usize| word(frame, len - 2).is_some_and(|kind| TAGS.contains(&kind));
    let link_len = (ETHERNET_LEN..=MAX_LINK_LEN).step_by(TAG_LEN).find(|len| !is_tag(len))?;
    let ip = frame.get(link_len..)?;
    let (source, destination, header_len, len): (IpAddr, IpAddr, _, _) =
        match (word(frame, link_len - 2)?, *ip.first()?) {
            (IPV4, PLAIN_IPV4)
                if tpgate_checksum::internet(ip.get(..IPV4_LEN)?) == 0
                    && ip[9] == UDP
                    && word(ip, 6)? & FRAGMENT_BITS == 0 =>
            {
                let len = word(ip, 2)?.into();
                (field::<4>(ip, 12)?.into(), field::<4>(ip, 16)?.into(), IPV4_LEN, len)
            }
            (IPV6, 0x60..=0x6F) if *ip.get(6)? == UDP => (
                field::<16>(ip, 8)?.into(),
                field::<16>(ip, 24)?.into(),
                IPV6_LEN,
                IPV6_LEN + usize::from(word(ip, 4)?),
            ),
            _ => return None,
        };
    // A short frame is padded beyond its packet.
    let udp = ip.get(header_len..len)?;
    let (sum, pseudo_header) =
        (word(udp, 6)?, tpgate_checksum::pseudo_header(source, destination, UDP, udp.len()));
    // On a virtual device a sender leaves the checksum to hardware that the frame never meets, with
    // only the pseudo-header's part in it.
    let is_unfinished = sum == pseudo_header || (sum == 0 && source.is_ipv4());
    let is_intact = is_unfinished || tpgate_checksum::transport(pseudo_header, udp) == 0;
    let has_unicast_sender = frame[MAC_LEN] & 1 == 0 && !is_martian(source);
    (usize::from(word(udp, 4)?) == udp.len() && is_intact && has_unicast_sender).then(|| Received {
        way_back: LinkHeader::answering(&frame[..link_len]),
        source: (source, u16::from_be_bytes([udp[0], udp[1]])).into(),
        destination: (destination, u16::from_be_bytes([udp[2], udp[3]])).into(),
        payload: link_len + header_len + UDP_LEN..link_len + len,
    })
}

/// The length of the IP packet around a payload.
pub fn packet_len(destination: IpAddr, payload: usize) -> usize {
    (if destination.is_ipv4() { IPV4_LEN } else { IPV6_LEN }) + UDP_LEN + payload
}

/// Writes a datagram between two addresses of one family into a frame that has room. Returns its length.
pub fn write(
    frame: &mut [u8],
    link: &LinkHeader,
    source: SocketAddr,
    destination: SocketAddr,
    payload: &[u8],
) -> usize {
    let link_len = usize::from(link.len);
    let len = packet_len(destination.ip(), payload.len());
    let udp_len = UDP_LEN + payload.len();
    frame[..link_len].copy_from_slice(&link.bytes[..link_len]);
    let (ip, udp) = frame[link_len..][..len].split_at_mut(len - udp_len);
    if let (IpAddr::V4(source), IpAddr::V4(destination)) = (source.ip(), destination.ip()) {
        let [len_high, len_low] = (len as u16).to_be_bytes();
        // Without DF, since nobody would hear of a smaller MTU. The payload's checksum makes an id
        // that tells the fragments of two datagrams apart.
        let [id_high, id_low] = tpgate_checksum::internet(payload).to_be_bytes();
        ip[..12].copy_from_slice(&[
            PLAIN_IPV4, 0, len_high, len_low, id_high, id_low, 0, 0, HOP_LIMIT, UDP, 0, 0,
        ]);
        ip[12..].copy_from_slice([source.octets(), destination.octets()].as_flattened());
        let sum = tpgate_checksum::internet(ip);
        ip[10..12].copy_from_slice(&sum.to_be_bytes());
    } else {
        let [len_high, len_low] = (udp_len as u16).to_be_bytes();
        ip[..8].copy_from_slice(&[0x60, 0, 0, 0, len_high, len_low, UDP, HOP_LIMIT]);
        ip[8..24].copy_from_slice(&widen(source.ip()).octets());
        ip[24..].copy_from_slice(&widen(destination.ip()).octets());
    }
    let header = [source.port(), destination.port(), udp_len as u16, 0];
    udp[..UDP_LEN].copy_from_slice(header.map(u16::to_be_bytes).as_flattened());
    udp[UDP_LEN..].copy_from_slice(payload);
    let pseudo_header = tpgate_checksum::pseudo_header(source.ip(), destination.ip(), UDP, udp_len);
    // A zero would say that there is no checksum.
    let sum = match tpgate_checksum::transport(pseudo_header, udp) {
        0 => u16::MAX,
        sum => sum,
    };
    udp[6..UDP_LEN].copy_from_slice(&sum.to_be_bytes());
    link_len + len
}

#[cfg(test)]
mod tests {
    use super::*;

    const THEIRS: [u8; 6] = [2, 0, 0, 0, 0, 1];
    const OURS: [u8; 6] = [2, 0, 0, 0, 0, 2];

    /// From the first address to the second, with these tags.
    fn frame([source, destination]: [SocketAddr; 2], tags: &[u8], payload: &[u8]) -> Vec<u8> {
        let kind = if source.is_ipv4() { IPV4 } else { IPV6 };
        let link = LinkHeader::answering(&[&THEIRS, &OURS, tags, &kind.to_be_bytes()].concat());
        let mut frame = vec![0; 2048];
        let len = write(&mut frame, &link, source, destination, payload);
        frame[..len].to_vec()
    }

    fn ends() -> [[SocketAddr; 2]; 2] {
        [["192.0.2.1:1000", "192.0.2.2:6001"], ["[2001:db8::1]:1000", "[2001:db8::2]:6001"]]
            .map(|ends| ends.map(|end| end.parse().unwrap()))
    }

    #[test]
    fn an_answer_goes_back_with_the_same_tags() {
        let tag_sets: [&[u8]; 3] = [&[], &[0x81, 0, 0, 7], &[0x88, 0xA8, 0, 5, 0x81, 0, 0, 7]];
        for (ends, tags) in ends().into_iter().flat_map(|ends| tag_sets.map(|tags| (ends, tags))) {
            let padded = [frame(ends, tags, b"odd"), vec![0xEE; 20]].concat();
            let received = parse(&padded).unwrap();
            assert_eq!(
                ([received.source, received.destination], &padded[received.payload]),
                (ends, &b"odd"[..])
            );
            assert!(received.way_back.bytes.starts_with(&[&THEIRS, &OURS, tags].concat()));
        }
    }

    #[test]
    fn a_damaged_or_cut_frame_is_refused() {
        for ends in ends() {
            let good = frame(ends, &[], b"payload");
            let covered = if ends[0].is_ipv4() { ETHERNET_LEN } else { ETHERNET_LEN + 8 };
            for at in 0..good.len() {
                assert_eq!(parse(&good[..at]), None, "cut at {at}");
                let mut damaged = good.clone();
                damaged[at] ^= 0x10;
                assert!(at < covered || parse(&damaged).is_none(), "changed at {at}");
            }
        }
    }

    #[test]
    fn a_source_that_no_wire_has_is_refused() {
        for source in ["127.0.0.1:1", "224.0.0.1:1", "0.0.0.0:1", "255.255.255.255:1"] {
            assert_eq!(parse(&frame([source.parse().unwrap(), ends()[0][1]], &[], b"x")), None);
        }
        assert_eq!(
            parse(&frame(["[::ffff:192.0.2.1]:1".parse().unwrap(), ends()[1][1]], &[], b"x")),
            None
        );
    }
}
