//! ICMP errors (RFC 792, RFC 4443), named after the flow whose packet they quote.

use super::Reader;
use super::ip::{self, Ip};
use crate::scps::name::{Kind, Name};
use crate::{DropReason, Ports};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::scps) enum Problem {
    /// The next hop's MTU.
    TooBig(u32),
    /// Nobody there takes the protocol or the port.
    Refused,
    SourceQuench,
    /// Unreachable for now, out of hops, or misunderstood.
    Transient,
}

#[derive(Clone, Copy, Debug)]
pub(in crate::scps) struct Icmp {
    pub(in crate::scps) problem: Problem,
    /// Of the quoted TCP segment.
    pub(in crate::scps) seq: u32,
}

pub(super) fn parse(ip: &Ip<'_>) -> Result<(Name, Icmp), DropReason> {
    let mut reader = Reader(ip.payload);
    let [kind, code, _, _] = reader.array().ok_or(DropReason::Truncated)?;
    let word = reader.u32().ok_or(DropReason::Truncated)?;
    let problem = match (ip.source.is_ipv4(), kind, code) {
        (true, 3, 4) => Problem::TooBig(word & 0xFFFF),
        (false, 2, _) => Problem::TooBig(word),
        (true, 3, 2 | 3) | (false, 1, 4) | (false, 4, 1) => Problem::Refused,
        (true, 4, _) => Problem::SourceQuench,
        (true, 3 | 11 | 12, _) | (false, 1 | 3 | 4, _) => Problem::Transient,
        _ => return Err(DropReason::Foreign),
    };
    let quoted = Ip::parse_start(reader.0)?;
    let kind = match quoted.protocol {
        _ if quoted.source != ip.destination => return Err(DropReason::Malformed),
        ip::TCP | ip::SCPS => Kind::Tcp,
        ip::UDP => Kind::Udp,
        // A compressed header names our own connection id, by which no flow is found.
        _ => return Err(DropReason::NoFlow),
    };
    let mut reader = Reader(quoted.payload);
    let mut fields = || Some((Ports { local: reader.u16()?, peer: reader.u16()? }, reader.u32()?));
    let (ports, seq) = fields().ok_or(DropReason::Truncated)?;
    Ok((
        Name { local: quoted.source, peer: quoted.destination, ports, kind },
        Icmp { problem, seq },
    ))
}
