//! The PDUs on the wire (6.4, 7.3, 9.4).

use std::cell::OnceCell;

use super::closing::Carryover;
use super::delimiting::UserData;
use super::syntax::{Profile, Protection, Syntax, highest};
use super::{Name, Settings};
use crate::DropReason;

const VERSION: u8 = 1;
const DRF: u8 = 0x80;
const ECN: u8 = 0x01;
const DATA: u8 = 0x80;
const RENDEZVOUS: u8 = 0xCF;
/// A list's length has one octet.
pub(super) const MAX_RANGES: usize = 255;

/// The control PDUs in which the receiver of data speaks, by their type (9.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub(super) enum Kind {
    ControlAck = 0xC0,
    /// An ack without flow control, which only IRATI sends.
    AckOnly = 0xC1,
    FlowControl = 0xC4,
    Ack = 0xC5,
    Nack = 0xC6,
    SelectiveAck = 0xCD,
    SelectiveNack = 0xCE,
}

/// The fields of the control PDUs, named as their sender sees them. Each type has some.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Field {
    LastControl,
    /// The receiver's left edge, or in a nack the number after it. Credit counts from here.
    Edge,
    RightEdge,
    Credit,
    Rate,
    TimeUnit,
    SenderLeftEdge,
    SenderRightEdge,
    SenderRate,
    /// IRATI's acks repeat the edge here. We write it and do not read it.
    LeftEdge,
}

/// A value for each [`Field`]; 0 for those that a PDU lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Fields([u64; 10]);

impl Fields {
    pub(super) fn get(&self, field: Field) -> u64 {
        self.0[field as usize]
    }

    pub(super) fn with(mut self, field: Field, value: u64) -> Self {
        self.0[field as usize] = value;
        self
    }
}

impl Field {
    pub(super) fn width(self, syntax: &Syntax) -> u8 {
        match self {
            Self::Credit | Self::Rate | Self::TimeUnit | Self::SenderRate => syntax.control,
            _ => syntax.sequence,
        }
    }
}

/// 9.4.2 to 9.4.5. The control sequence number is the header's. A type that the syntax lacks has no
/// fields.
pub(super) fn layout(syntax: &Syntax, kind: Option<Kind>) -> &'static [Field] {
    use Field::*;
    match kind {
        _ if syntax.profile == Profile::Irati => irati_layout(kind),
        Some(Kind::AckOnly) => &[],
        Some(Kind::FlowControl | Kind::Ack | Kind::Nack) => {
            &[Edge, Credit, Rate, TimeUnit, SenderLeftEdge, SenderRate]
        }
        Some(Kind::SelectiveAck | Kind::SelectiveNack) => {
            &[Rate, TimeUnit, Edge, Credit, SenderRate]
        }
        Some(Kind::ControlAck) => &[LastControl, Edge, Credit, Rate],
        None => &[LastControl, Edge, RightEdge, SenderLeftEdge, SenderRightEdge, Rate],
    }
}

/// As IRATI's `kernel/pci.c` has them.
fn irati_layout(kind: Option<Kind>) -> &'static [Field] {
    use Field::*;
    match kind {
        Some(Kind::AckOnly) => &[Edge],
        Some(Kind::FlowControl) => &[RightEdge, SenderLeftEdge, SenderRightEdge, Rate, TimeUnit],
        Some(Kind::Ack) => &[
            Edge,
            LastControl,
            LeftEdge,
            RightEdge,
            SenderLeftEdge,
            SenderRightEdge,
            Rate,
            TimeUnit,
        ],
        Some(Kind::ControlAck) | None => {
            &[LastControl, Edge, RightEdge, SenderLeftEdge, SenderRightEdge, Rate, TimeUnit]
        }
        Some(Kind::Nack | Kind::SelectiveAck | Kind::SelectiveNack) => &[],
    }
}

impl Kind {
    pub(super) fn has_list(self) -> bool {
        matches!(self, Self::SelectiveAck | Self::SelectiveNack)
    }
}

/// The octets of a control PDU after its header, with this many ranges if it has a list.
pub(super) fn control_len(syntax: &Syntax, kind: Option<Kind>, ranges: usize) -> usize {
    let fields: usize =
        layout(syntax, kind).iter().map(|field| usize::from(field.width(syntax))).sum();
    let list = 1 + ranges * 2 * usize::from(syntax.sequence);
    fields + if kind.is_some_and(Kind::has_list) { list } else { 0 }
}

/// The inclusive ranges in the octets of a list.
pub(super) fn ranges(syntax: Syntax, mut list: &[u8]) -> impl Iterator<Item = (u64, u64)> + Clone {
    let width = syntax.sequence.max(1);
    std::iter::from_fn(move || syntax.take(width, &mut list).zip(syntax.take(width, &mut list)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Body<'a> {
    Data(UserData<'a>),
    Report { kind: Kind, fields: Fields, list: &'a [u8] },
    Rendezvous(Fields),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    /// As our end sees it, whichever way the PDU goes.
    pub(super) name: Name,
    /// Which of the flow's two alternating connections the data in question is on.
    pub(super) second: bool,
    pub(super) drf: bool,
    pub(super) ecn: bool,
    pub(super) seq: u64,
}

/// A received PDU that has passed every check that needs no flow.
pub struct Pdu<'a> {
    pub(super) header: Header,
    pub(super) body: Body<'a>,
    /// Whether its QoS cube has retransmission control, if there is such a cube.
    pub(super) is_reliable: Option<bool>,
    /// What the flow that gave way to this PDU leaves to the one that it opens.
    pub(super) carryover: OnceCell<Box<Carryover>>,
}

impl std::fmt::Debug for Pdu<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Pdu").field("header", &self.header).field("body", &self.body).finish()
    }
}

impl<'a> Pdu<'a> {
    pub(super) fn parse(settings: &Settings, datagram: &'a [u8]) -> Result<Self, DropReason> {
        let syntax = &settings.syntax;
        if datagram.len() > settings.max_pdu.into() {
            return Err(DropReason::Oversized);
        }
        let pdu = unprotect(settings, datagram)?;
        let mut rest = pdu;
        let mut take = |width| syntax.take(width, &mut rest).ok_or(DropReason::Truncated);
        let (version, local_address) = (take(1)?, take(syntax.address)?);
        let (peer_address, qos_id) = (take(syntax.address)?, take(syntax.qos_id)? as u16);
        let (local_cep, peer_cep) = (take(syntax.cep_id)? as u32, take(syntax.cep_id)? as u32);
        let (pdu_type, flags) = (take(1)? as u8, take(1)? as u8);
        let (length, seq) = (take(syntax.length)?, take(syntax.sequence)?);
        if version != VERSION.into() || length < pdu.len() as u64 {
            return Err(DropReason::Malformed);
        }
        if length > pdu.len() as u64 {
            return Err(DropReason::Truncated);
        }
        let body = Body::parse(syntax, pdu_type, rest).ok_or(DropReason::Malformed)?;
        let bit = syntax.connection_bit();
        let name = Name { local_address, peer_address, local_cep, peer_cep, qos_id: qos_id & !bit };
        let (second, drf, ecn) = (qos_id & bit != 0, flags & DRF != 0, flags & ECN != 0);
        let cube = settings.cubes.iter().find(|cube| cube.id == name.qos_id);
        Ok(Self {
            header: Header { name, second, drf, ecn, seq },
            body,
            is_reliable: cube.map(|cube| cube.retransmission),
            carryover: OnceCell::new(),
        })
    }

    /// 7.5.3 a). A reliable run cannot begin within an SDU, whose start would be lost unnoticed.
    pub(super) fn begins_run(&self) -> bool {
        let Body::Data(data) = self.body else { return false };
        match self.is_reliable {
            Some(true) => self.header.drf && !data.continues_sdu(),
            _ => self.header.drf || self.carryover.get().is_some(),
        }
    }
}

fn unprotect<'a>(settings: &Settings, datagram: &'a [u8]) -> Result<&'a [u8], DropReason> {
    let len = datagram.len().checked_sub(settings.protection.len());
    let (pdu, mut check) = datagram.split_at(len.ok_or(DropReason::Truncated)?);
    match settings.protection {
        Protection::Crc32 if settings.syntax.take(4, &mut check) != Some(crc32(pdu)) => {
            Err(DropReason::Checksum)
        }
        _ => Ok(pdu),
    }
}

fn crc32(pdu: &[u8]) -> u64 {
    crc32fast::hash(pdu).into()
}

impl<'a> Body<'a> {
    fn parse(syntax: &Syntax, pdu_type: u8, mut rest: &'a [u8]) -> Option<Self> {
        let kind = match pdu_type {
            DATA if syntax.delimiting => return UserData::parse(rest).map(Self::Data),
            DATA => return Some(Self::Data(UserData::undelimited(rest))),
            RENDEZVOUS => None,
            _ => Some(Kind::from_repr(pdu_type)?),
        };
        let mut fields = Fields::default();
        for &field in Some(layout(syntax, kind)).filter(|layout| !layout.is_empty())? {
            fields.0[field as usize] = syntax.take(field.width(syntax), &mut rest)?;
        }
        let count = if kind.is_some_and(Kind::has_list) { syntax.take(1, &mut rest)? } else { 0 };
        (rest.len() as u64 == count * 2 * u64::from(syntax.sequence)).then_some(match kind {
            Some(kind) => Self::Report { kind, fields, list: rest },
            None => Self::Rendezvous(fields),
        })
    }
}

impl Header {
    /// Appends a PDU for the peer.
    pub(super) fn emit(&self, settings: &Settings, body: &Body<'_>, out: &mut Vec<u8>) {
        let (syntax, name, start) = (&settings.syntax, &self.name, out.len());
        let count = |list: &[u8]| list.len() / (2 * usize::from(syntax.sequence.max(1)));
        let delimiter = |data: &UserData<'_>| data.delimiter.filter(|_| syntax.delimiting);
        let (pdu_type, len) = match *body {
            Body::Data(data) => (DATA, usize::from(delimiter(&data).is_some()) + data.bytes.len()),
            Body::Report { kind, list, .. } => {
                (kind as u8, control_len(syntax, Some(kind), count(list)))
            }
            Body::Rendezvous(_) => (RENDEZVOUS, control_len(syntax, None, 0)),
        };
        let connection = if self.second { syntax.connection_bit() } else { 0 };
        out.push(VERSION);
        syntax.put(syntax.address, name.peer_address, out);
        syntax.put(syntax.address, name.local_address, out);
        syntax.put(syntax.qos_id, (name.qos_id | connection).into(), out);
        syntax.put(syntax.cep_id, name.peer_cep.into(), out);
        syntax.put(syntax.cep_id, name.local_cep.into(), out);
        out.extend([pdu_type, if self.drf { DRF } else { 0 } | if self.ecn { ECN } else { 0 }]);
        syntax.put(syntax.length, (syntax.header_len() + len) as u64, out);
        syntax.put(syntax.sequence, self.seq, out);
        match body {
            Body::Data(data) => {
                out.extend(delimiter(data));
                out.extend_from_slice(data.bytes);
            }
            Body::Report { kind, fields, list } => {
                fields.emit(syntax, Some(*kind), out);
                out.extend(kind.has_list().then(|| count(list) as u8));
                out.extend_from_slice(list);
            }
            Body::Rendezvous(fields) => fields.emit(syntax, None, out),
        }
        if settings.protection == Protection::Crc32 {
            syntax.put(4, crc32(&out[start..]), out);
        }
    }
}

impl Fields {
    fn emit(&self, syntax: &Syntax, kind: Option<Kind>, out: &mut Vec<u8>) {
        for &field in layout(syntax, kind) {
            let width = field.width(syntax);
            syntax.put(width, self.get(field).min(highest(width)), out);
        }
    }
}
