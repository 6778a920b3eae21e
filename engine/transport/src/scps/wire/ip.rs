//! IPv4 (RFC 791) and IPv6 (RFC 8200), without fragments.

use std::net::IpAddr;

use super::Reader;
use crate::DropReason;
use crate::scps::name::Name;

pub(in crate::scps) const ICMP: u8 = 1;
pub(in crate::scps) const TCP: u8 = 6;
pub(in crate::scps) const UDP: u8 = 17;
pub(in crate::scps) const ICMP_V6: u8 = 58;
pub(in crate::scps) const COMPRESSED: u8 = 105;
pub(in crate::scps) const SCPS: u8 = 106;

const HOP_BY_HOP: u8 = 0;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;
const V4_LEN: usize = 20;
const V6_LEN: usize = 40;
const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS_AND_OFFSET: u16 = 0x3FFF;
const HOP_LIMIT: u8 = 64;
const ECN_CAPABLE: u8 = 0b10;

pub(in crate::scps) fn header_len(address: IpAddr) -> usize {
    if address.is_ipv4() { V4_LEN } else { V6_LEN }
}

#[derive(Clone, Copy, Debug)]
pub(in crate::scps) struct Ip<'a> {
    pub(super) source: IpAddr,
    pub(super) destination: IpAddr,
    pub(super) protocol: u8,
    pub(super) traffic_class: u8,
    pub(super) payload: &'a [u8],
    /// The packet's length by its header.
    len: usize,
    is_fragment: bool,
}

impl<'a> Ip<'a> {
    pub(super) fn parse(packet: &'a [u8]) -> Result<Self, DropReason> {
        let ip = Self::parse_start(packet)?;
        if ip.len != packet.len() {
            return Err(if ip.len > packet.len() {
                DropReason::Truncated
            } else {
                DropReason::Malformed
            });
        }
        if ip.source.is_ipv4()
            && tpgate_checksum::internet(&packet[..ip.len - ip.payload.len()]) != 0
        {
            return Err(DropReason::Checksum);
        }
        if ip.is_fragment { Err(DropReason::Fragment) } else { Ok(ip) }
    }

    /// Reads a packet whose end may be missing, as an ICMP error quotes it.
    pub(super) fn parse_start(packet: &'a [u8]) -> Result<Self, DropReason> {
        match packet.first() {
            Some(0x45..=0x4F) => Self::parse_v4(Reader(packet)),
            Some(0x60..=0x6F) => Self::parse_v6(Reader(packet)),
            Some(_) => return Err(DropReason::Malformed),
            None => None,
        }
        .ok_or(DropReason::Truncated)
    }

    fn parse_v4(mut reader: Reader<'a>) -> Option<Self> {
        let [first, traffic_class] = reader.array()?;
        let (len, _id, fragment) = (reader.u16()?.into(), reader.u16()?, reader.u16()?);
        let [_ttl, protocol, _, _] = reader.array()?;
        let (source, destination) = (reader.array::<4>()?.into(), reader.array::<4>()?.into());
        reader.bytes(usize::from(first & 0xF) * 4 - V4_LEN)?;
        let is_fragment = fragment & MORE_FRAGMENTS_AND_OFFSET != 0;
        Some(Self {
            source,
            destination,
            protocol,
            traffic_class,
            payload: reader.0,
            len,
            is_fragment,
        })
    }

    fn parse_v6(mut reader: Reader<'a>) -> Option<Self> {
        let (traffic_class, len) =
            ((reader.u32()? >> 20) as u8, V6_LEN + usize::from(reader.u16()?));
        let [mut protocol, _hop_limit] = reader.array()?;
        let (source, destination) = (reader.array::<16>()?.into(), reader.array::<16>()?.into());
        while matches!(protocol, HOP_BY_HOP | DESTINATION_OPTIONS) {
            let [next, units] = reader.array()?;
            reader.bytes(usize::from(units) * 8 + 6)?;
            protocol = next;
        }
        Some(Self {
            source,
            destination,
            protocol,
            traffic_class,
            payload: reader.0,
            len,
            is_fragment: protocol == FRAGMENT,
        })
    }

    pub(super) fn is_icmp(&self) -> bool {
        self.protocol == if self.source.is_ipv4() { ICMP } else { ICMP_V6 }
    }

    /// RFC 1122 4.2.3.10.
    pub(super) fn is_unicast(&self) -> bool {
        [self.source, self.destination].iter().all(|address| match address {
            IpAddr::V4(address) if address.is_broadcast() => false,
            address => !address.is_multicast() && !address.is_unspecified(),
        })
    }
}

/// Ones' complement addition.
pub(super) fn add(first: u16, second: u16) -> u16 {
    let (sum, carry) = first.overflowing_add(second);
    sum + u16::from(carry)
}

/// The checksum of a transport packet with its pseudo-header: 0 if it holds a good one.
pub(super) fn checksum(source: IpAddr, destination: IpAddr, protocol: u8, payload: &[u8]) -> u16 {
    let pseudo_header =
        tpgate_checksum::pseudo_header(source, destination, protocol, payload.len());
    tpgate_checksum::transport(pseudo_header, payload)
}

/// The IP header of a packet of ours.
#[derive(Clone, Copy, Debug)]
pub(in crate::scps) struct Envelope<'a> {
    pub(in crate::scps) name: &'a Name,
    pub(in crate::scps) protocol: u8,
    pub(in crate::scps) precedence: u8,
    pub(in crate::scps) ecn_capable: bool,
}

impl Envelope<'_> {
    /// `write` appends the transport packet, and returns where in it the checksum goes.
    pub(super) fn emit(&self, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> usize) {
        let (source, destination) = (self.name.local, self.name.peer);
        let start = out.len();
        out.resize(start + header_len(source), 0);
        let checksum_at = write(out);
        let (header, payload) = out[start..].split_at_mut(header_len(source));
        // In UDP a zero would say that there is no checksum.
        let sum = match checksum(source, destination, self.protocol, payload) {
            0 if self.protocol == UDP => u16::MAX,
            sum => sum,
        };
        payload[checksum_at..][..2].copy_from_slice(&sum.to_be_bytes());

        let class = self.precedence << 4 | if self.ecn_capable { ECN_CAPABLE } else { 0 };
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (source, destination) {
            header[..2].copy_from_slice(&[0x45, class]);
            header[2..4].copy_from_slice(&((V4_LEN + payload.len()) as u16).to_be_bytes());
            header[6..8].copy_from_slice(&DONT_FRAGMENT.to_be_bytes());
            header[8..10].copy_from_slice(&[HOP_LIMIT, self.protocol]);
            header[12..].copy_from_slice([source.octets(), destination.octets()].as_flattened());
            let sum = tpgate_checksum::internet(header);
            header[10..12].copy_from_slice(&sum.to_be_bytes());
        } else if let (IpAddr::V6(source), IpAddr::V6(destination)) = (source, destination) {
            header[..4].copy_from_slice(&(6 << 28 | u32::from(class) << 20).to_be_bytes());
            header[4..6].copy_from_slice(&(payload.len() as u16).to_be_bytes());
            header[6..8].copy_from_slice(&[self.protocol, HOP_LIMIT]);
            header[8..].copy_from_slice([source.octets(), destination.octets()].as_flattened());
        }
    }
}
