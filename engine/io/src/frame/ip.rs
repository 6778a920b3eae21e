//! The IPv4 and IPv6 headers.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv6Addr};

use super::link::{Frame, IPV4, IPV6};
use super::{Rejection, word};
use crate::sys::field;

pub const IPV4_LEN: usize = 20;
pub const IPV6_LEN: usize = 40;
/// Version 4, without options.
pub(crate) const PLAIN_IPV4: u8 = 0x45;
pub(crate) const FRAGMENT_BITS: u16 = 0x3FFF;
pub const HOP_LIMIT: u8 = 64;

/// Protocol numbers.
pub const ICMP: u8 = 1;
pub const UDP: u8 = 17;
const IPV6_FRAGMENT: u8 = 44;
pub const ICMPV6: u8 = 58;

const ID_COUNTER_BITS: u32 = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub hop_limit: u8,
}

#[inline]
pub(crate) fn widen(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// What the kernel would not take as the source of a packet from a wire.
#[inline]
pub(super) fn is_martian(source: IpAddr) -> bool {
    match source {
        IpAddr::V4(source) if source.is_broadcast() => true,
        IpAddr::V6(source) if source.to_ipv4_mapped().is_some() => true,
        source => source.is_unspecified() || source.is_loopback() || source.is_multicast(),
    }
}

/// The header and the payload of a frame's IP packet, without the frame's padding.
#[inline(always)]
pub fn parse<'a>(frame: &Frame<'a>) -> Result<(Header, &'a [u8]), Rejection> {
    let parsed = match frame.ether_type {
        IPV4 => parse_ipv4(frame.payload),
        IPV6 => parse_ipv6(frame.payload),
        _ => return Err(Rejection::Foreign),
    };
    match parsed.ok_or(Rejection::Damaged)? {
        (_, _, true) => Err(Rejection::Fragment),
        (header, payload, false) => Ok((header, payload)),
    }
}

/// The last of the three says whether the packet is a fragment.
#[inline(always)]
fn parse_ipv4(packet: &[u8]) -> Option<(Header, &[u8], bool)> {
    let fixed: &[u8; IPV4_LEN] = packet.first_chunk()?;
    let header_len = usize::from(fixed[0] & 0xF) * 4;
    let sum = match fixed[0] {
        PLAIN_IPV4 => tpgate_checksum::internet(fixed),
        0x46..=0x4F => tpgate_checksum::internet(packet.get(..header_len)?),
        _ => return None,
    };
    let header = Header {
        source: field::<4>(fixed, 12)?.into(),
        destination: field::<4>(fixed, 16)?.into(),
        protocol: fixed[9],
        hop_limit: fixed[8],
    };
    let payload = packet.get(header_len..word(fixed, 2)?.into())?;
    (sum == 0).then_some((header, payload, word(fixed, 6)? & FRAGMENT_BITS != 0))
}

#[inline(always)]
fn parse_ipv6(packet: &[u8]) -> Option<(Header, &[u8], bool)> {
    let (fixed, rest) = packet.split_first_chunk::<IPV6_LEN>()?;
    let header = Header {
        source: field::<16>(fixed, 8)?.into(),
        destination: field::<16>(fixed, 24)?.into(),
        protocol: fixed[6],
        hop_limit: fixed[7],
    };
    let payload = rest.get(..word(fixed, 4)?.into())?;
    (fixed[0] >> 4 == 6).then_some((header, payload, header.protocol == IPV6_FRAGMENT))
}

impl Header {
    #[inline]
    pub fn ether_type(&self) -> u16 {
        if self.destination.is_ipv4() { IPV4 } else { IPV6 }
    }

    /// The sum of the pseudo-header that the checksums of UDP and ICMPv6 cover.
    #[inline(always)]
    pub fn pseudo_header(&self, len: usize) -> u16 {
        tpgate_checksum::pseudo_header(self.source, self.destination, self.protocol, len)
    }

    /// Writes the header, whose addresses are of one family, and returns its length.
    #[inline(always)]
    pub fn write(&self, out: &mut [u8], payload_len: usize, ids: &mut Identifications) -> usize {
        let Self { source, destination, protocol, hop_limit } = *self;
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) {
            // DF is clear, since nobody would hear of a smaller MTU.
            let mut words = [
                u32::from(PLAIN_IPV4) << 24 | (IPV4_LEN + payload_len) as u32 & 0xFFFF,
                u32::from(ids.next(destination.to_bits())) << 16,
                u32::from(hop_limit) << 24 | u32::from(protocol) << 16,
                source.to_bits(),
                destination.to_bits(),
            ];
            words[2] |= u32::from(!fold(words.iter().map(|&word| u64::from(word)).sum()));
            out[..IPV4_LEN].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
            IPV4_LEN
        } else {
            let [len_high, len_low] = (payload_len as u16).to_be_bytes();
            out[..8].copy_from_slice(&[0x60, 0, 0, 0, len_high, len_low, protocol, hop_limit]);
            out[8..24].copy_from_slice(&widen(source).octets());
            out[24..IPV6_LEN].copy_from_slice(&widen(destination).octets());
            IPV6_LEN
        }
    }
}

/// Folds a sum of words to its 16-bit ones' complement sum.
#[inline]
pub(super) fn fold(sum: u64) -> u16 {
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// The IDs of IPv4 packets, which have to differ while fragments may be on their way (RFC 6864 4.3).
/// Destinations are spread over many counters, since one would wrap within a fraction of a second.
#[derive(Debug)]
pub struct Identifications {
    counters: Box<[u16; 1 << ID_COUNTER_BITS]>,
    multiplier: u32,
}

impl Default for Identifications {
    fn default() -> Self {
        let random = RandomState::new();
        let counters = Box::new(std::array::from_fn(|index| random.hash_one(index) as u16));
        Self { counters, multiplier: random.hash_one(()) as u32 | 1 }
    }
}

impl Identifications {
    #[inline]
    fn next(&mut self, destination: u32) -> u16 {
        let index = destination.wrapping_mul(self.multiplier) >> (u32::BITS - ID_COUNTER_BITS);
        let counter = &mut self.counters[index as usize];
        *counter = counter.wrapping_add(1);
        *counter
    }
}
