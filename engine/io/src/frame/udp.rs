//! A UDP datagram in a frame.

use std::net::{IpAddr, SocketAddr};

use super::ip::{self, HOP_LIMIT, Header, IPV4_LEN, IPV6_LEN, Identifications, UDP};
use super::link::{self, Frame, MAX_LINK_LEN, Mac, NextHop};
use super::{Rejection, word};

pub const UDP_LEN: usize = 8;
/// All the headers before a payload.
pub const MAX_HEAD_LEN: usize = MAX_LINK_LEN + IPV6_LEN + UDP_LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Received<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: &'a [u8],
}

#[inline(always)]
pub fn parse<'a>(frame: &Frame<'a>) -> Result<Received<'a>, Rejection> {
    let (ip, datagram) = ip::parse(frame)?;
    if ip.protocol != UDP {
        return Err(Rejection::Foreign);
    }
    parse_datagram(&ip, datagram).ok_or(Rejection::Damaged)
}

#[inline(always)]
fn parse_datagram<'a>(ip: &Header, datagram: &'a [u8]) -> Option<Received<'a>> {
    let (header, payload) = datagram.split_first_chunk::<UDP_LEN>()?;
    let (sum, pseudo_header) = (word(header, 6)?, ip.pseudo_header(datagram.len()));
    // On a virtual device a sender leaves the checksum to hardware that the frame never meets, with
    // only the pseudo-header's part in it.
    let is_unfinished = sum == pseudo_header || (sum == 0 && ip.source.is_ipv4());
    let is_intact = is_unfinished || tpgate_checksum::transport(pseudo_header, datagram) == 0;
    let is_whole = usize::from(word(header, 4)?) == datagram.len();
    (is_whole && is_intact && !ip::is_martian(ip.source)).then_some(Received {
        source: (ip.source, word(header, 0)?).into(),
        destination: (ip.destination, word(header, 2)?).into(),
        payload,
    })
}

/// The length of the IP packet around a payload.
#[inline]
pub fn packet_len(destination: IpAddr, payload: usize) -> usize {
    (if destination.is_ipv4() { IPV4_LEN } else { IPV6_LEN }) + UDP_LEN + payload
}

/// The addresses of a datagram that is to be sent. Both IP addresses are of one family.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub next_hop: NextHop,
    pub source_mac: Mac,
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Envelope {
    /// Writes the headers that go before `payload`, and returns their length.
    #[inline(always)]
    pub fn write_head(
        &self,
        out: &mut [u8; MAX_HEAD_LEN],
        payload: &[u8],
        ids: &mut Identifications,
    ) -> usize {
        // With the family known, IPv4's copy of the code keeps the addresses in registers.
        match (self.source, self.destination) {
            (SocketAddr::V4(from), SocketAddr::V4(to)) => {
                let ports = [from.port(), to.port()];
                self.write_for(
                    [IpAddr::V4(*from.ip()), IpAddr::V4(*to.ip())],
                    ports,
                    out,
                    payload,
                    ids,
                )
            }
            (from, to) => {
                self.write_for([from.ip(), to.ip()], [from.port(), to.port()], out, payload, ids)
            }
        }
    }

    #[inline(always)]
    fn write_for(
        &self,
        [source, destination]: [IpAddr; 2],
        ports: [u16; 2],
        out: &mut [u8; MAX_HEAD_LEN],
        payload: &[u8],
        ids: &mut Identifications,
    ) -> usize {
        let ip = Header { source, destination, protocol: UDP, hop_limit: HOP_LIMIT };
        let len = UDP_LEN + payload.len();
        let mut at = link::write(out, &self.next_hop, self.source_mac, ip.ether_type());
        at += ip.write(&mut out[at..], len, ids);
        let mut header = [ports[0], ports[1], len as u16, 0];
        let covered = [ip.pseudo_header(len), !tpgate_checksum::internet(payload)];
        // A zero would say that there is no checksum.
        header[3] = match !ip::fold(header.into_iter().chain(covered).map(u64::from).sum()) {
            0 => u16::MAX,
            sum => sum,
        };
        out[at..at + UDP_LEN].copy_from_slice(header.map(u16::to_be_bytes).as_flattened());
        at + UDP_LEN
    }

    /// The whole frame.
    #[cfg(any(test, feature = "unstable-internals"))]
    pub fn to_frame(self, payload: &[u8], ids: &mut Identifications) -> Vec<u8> {
        let mut head = [0; MAX_HEAD_LEN];
        let len = self.write_head(&mut head, payload, ids);
        [&head[..len], payload].concat()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::frame::link::ETHERNET_LEN;

    const THEIRS: Mac = [2, 0, 0, 0, 0, 1];
    const OURS: Mac = [2, 0, 0, 0, 0, 2];

    fn envelope([source, destination]: [SocketAddr; 2], tags: &[u8]) -> Envelope {
        Envelope { next_hop: NextHop::new(OURS, tags), source_mac: THEIRS, source, destination }
    }

    /// From the first address to the second, with these tags.
    fn frame(ends: [SocketAddr; 2], tags: &[u8], payload: &[u8]) -> Vec<u8> {
        envelope(ends, tags).to_frame(payload, &mut Identifications::default())
    }

    fn receive(bytes: &[u8]) -> Result<Received<'_>, Rejection> {
        parse(&link::parse(bytes).ok_or(Rejection::Damaged)?)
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
            assert!(padded.starts_with(&[&OURS, &THEIRS, tags].concat()));
            let Received { source, destination, payload } = receive(&padded).unwrap();
            assert_eq!(([source, destination], payload), (ends, &b"odd"[..]));
            assert_eq!(link::parse(&padded).unwrap().sender, NextHop::new(THEIRS, tags));
        }
    }

    #[test]
    fn a_damaged_or_cut_frame_is_refused() {
        for ends in ends() {
            let good = frame(ends, &[], b"payload");
            let covered = if ends[0].is_ipv4() { ETHERNET_LEN } else { ETHERNET_LEN + 8 };
            for at in 0..good.len() {
                assert_eq!(receive(&good[..at]), Err(Rejection::Damaged), "cut at {at}");
                let mut damaged = good.clone();
                damaged[at] ^= 0x10;
                assert!(at < covered || receive(&damaged).is_err(), "changed at {at}");
            }
        }
    }

    #[test]
    fn a_source_that_no_wire_has_is_refused() {
        let mapped = "[::ffff:192.0.2.1]:1";
        for source in ["127.0.0.1:1", "224.0.0.1:1", "0.0.0.0:1", "255.255.255.255:1", mapped] {
            let source: SocketAddr = source.parse().unwrap();
            let destination = ends()[usize::from(source.is_ipv6())][1];
            assert_eq!(receive(&frame([source, destination], &[], b"x")), Err(Rejection::Damaged));
        }
    }

    #[test]
    fn the_first_and_the_last_fragment_are_known_as_such() {
        for flags_and_offset in [0x2000u16, 185] {
            let mut fragment = frame(ends()[0], &[], b"part");
            let header = &mut fragment[ETHERNET_LEN..][..IPV4_LEN];
            header[6..8].copy_from_slice(&flags_and_offset.to_be_bytes());
            header[10..12].fill(0);
            let sum = tpgate_checksum::internet(header);
            header[10..12].copy_from_slice(&sum.to_be_bytes());
            assert_eq!(receive(&fragment), Err(Rejection::Fragment));
        }
    }

    #[test]
    fn equal_datagrams_get_different_ids() {
        let (envelope, mut ids) = (envelope(ends()[0], &[]), Identifications::default());
        let id = |_| word(&envelope.to_frame(b"same", &mut ids), ETHERNET_LEN + 4);
        assert_eq!((0..1 << 16).map(id).collect::<HashSet<_>>().len(), 1 << 16);
    }
}
