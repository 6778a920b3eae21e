//! The wire format. A packet is one whole IP packet, whatever carries it.

pub(super) mod compressed;
pub(super) mod icmp;
pub(super) mod ip;
pub(super) mod options;
pub(super) mod tcp;

use super::Settings;
use super::name::{Kind, Name};
use crate::{DropReason, Ports};
use icmp::Icmp;
use ip::Ip;
use tcp::Segment;

pub(super) const UDP_HEADER_LEN: usize = 8;

/// Reads big-endian fields from the front of some bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub(super) fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }
}

/// A valid IP packet for a SCPS-TP entity.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub(super) name: Name,
    pub(super) protocol: u8,
    /// For a compressed header, the protocol number that its checksum covers.
    pub(super) summed_as: Option<u8>,
    pub(super) precedence: u8,
    pub(super) congestion_experienced: bool,
    /// Whether the settings allow it to open a flow.
    pub(super) welcome: bool,
    /// Its length without the IP header.
    pub(super) len: u16,
    pub(super) body: Body<'a>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Body<'a> {
    Segment(Segment<'a>),
    Datagram(&'a [u8]),
    Icmp(Icmp),
}

/// Whether the transport checksum is good. Any other fault is for [`Packet::parse`] to name.
pub(super) fn verify(packet: &[u8]) -> bool {
    let Ok(ip) = Ip::parse(packet) else { return false };
    match ip.protocol {
        ip::ICMP => tpgate_checksum::internet(ip.payload) == 0,
        ip::UDP if ip.source.is_ipv4() && ip.payload.get(6..8) == Some(&[0, 0]) => true,
        ip::COMPRESSED => compressed::summed_as(&ip).is_some(),
        protocol => ip::checksum(ip.source, ip.destination, protocol, ip.payload) == 0,
    }
}

impl<'a> Packet<'a> {
    pub(super) fn parse(
        settings: &Settings,
        packet: &'a [u8],
        intact: bool,
    ) -> Result<Self, DropReason> {
        let ip = Ip::parse(packet)?;
        let known =
            matches!(ip.protocol, ip::TCP | ip::SCPS | ip::COMPRESSED | ip::UDP) || ip.is_icmp();
        if !known
            || !ip.is_unicast()
            || settings.address.is_some_and(|address| address != ip.destination)
        {
            return Err(DropReason::Foreign);
        }
        if !intact {
            return Err(DropReason::Checksum);
        }
        let name = |ports, kind| Name { local: ip.destination, peer: ip.source, ports, kind };
        let (name, body) = match ip.protocol {
            ip::UDP => parse_udp(ip.payload)
                .map(|(ports, data)| (name(ports, Kind::Udp), Body::Datagram(data))),
            ip::TCP | ip::SCPS => tcp::parse(ip.payload)
                .map(|(ports, segment)| (name(ports, Kind::Tcp), Body::Segment(segment))),
            ip::COMPRESSED => compressed::parse(ip.payload).map(|(id, segment)| {
                (Name::compressed(ip.destination, ip.source, id), Body::Segment(segment))
            }),
            _ => Some(icmp::parse(&ip).map(|(name, icmp)| (name, Body::Icmp(icmp)))?),
        }
        .ok_or(DropReason::Malformed)?;
        let precedence = ip.traffic_class >> 4;
        let welcome = if name.kind == Kind::Udp {
            settings.datagrams
        } else {
            precedence <= settings.max_precedence
        };
        Ok(Self {
            name,
            protocol: ip.protocol,
            summed_as: (ip.protocol == ip::COMPRESSED)
                .then(|| compressed::summed_as(&ip))
                .flatten(),
            precedence,
            congestion_experienced: ip.traffic_class & 3 == 3,
            welcome,
            len: ip.payload.len() as u16,
            body,
        })
    }
}

fn parse_udp(bytes: &[u8]) -> Option<(Ports, &[u8])> {
    let mut reader = Reader(bytes);
    let (peer, local, len, _checksum) =
        (reader.u16()?, reader.u16()?, reader.u16()?, reader.u16()?);
    (usize::from(len) == bytes.len()).then_some((Ports { local, peer }, reader.0))
}

pub(super) fn emit_udp(envelope: &ip::Envelope<'_>, data: &[u8], out: &mut Vec<u8>) {
    let ports = envelope.name.ports;
    envelope.emit(out, |out| {
        let header = [ports.local, ports.peer, (UDP_HEADER_LEN + data.len()) as u16, 0];
        out.extend_from_slice(header.map(u16::to_be_bytes).as_flattened());
        out.extend_from_slice(data);
        6
    });
}
