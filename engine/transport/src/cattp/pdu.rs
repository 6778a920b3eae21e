//! The wire format (5.6 to 5.12).

use crate::seq::Seq;
use crate::{DropReason, Ports};

pub(super) const HEADER_LEN: usize = 18;
/// A SYN without identification, and so the least that a peer may announce (5.4.2.3).
pub(super) const SYN_LEN: usize = 23;
pub(super) const RST_LEN: usize = HEADER_LEN + 1;
/// What the one-octet header length leaves room for.
pub(super) const MAX_EACKS: usize = (u8::MAX as usize - HEADER_LEN) / 2;
/// Where a PDU has its source and destination port, by which the kernel can steer it.
pub const PORTS_OFFSET: u8 = 4;
const HEADER_LEN_OFFSET: usize = 3;
const DATA_LEN_OFFSET: usize = 8;
const CHECKSUM_OFFSET: usize = 16;

const SYN: u8 = 0x80;
const ACK: u8 = 0x40;
const EACK: u8 = 0x20;
const RST: u8 = 0x10;
const NUL: u8 = 0x08;
const SEG: u8 = 0x04;
const VERSION: u8 = 0x03;

/// The reason codes of 5.10.1.4.
pub(super) mod reason {
    pub(crate) const NORMAL: u8 = 0;
    pub(crate) const ILLEGAL_PARAMETERS: u8 = 1;
    pub(crate) const TEMPORARILY_UNABLE: u8 = 2;
    pub(crate) const PORT_NOT_AVAILABLE: u8 = 3;
    pub(crate) const UNEXPECTED_PDU: u8 = 4;
    pub(crate) const RETRIES_EXCEEDED: u8 = 5;
    pub(crate) const VERSION_NOT_SUPPORTED: u8 = 6;
}

/// A valid CAT_TP PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pdu<'a> {
    pub(super) source: u16,
    pub(super) destination: u16,
    pub(super) seq: Seq,
    /// Present when the ACK flag is set.
    pub(super) ack: Option<Seq>,
    pub(super) window: u16,
    pub(super) body: Body<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Body<'a> {
    Syn(Syn<'a>),
    Rst { reason: u8 },
    Ack { eacks: Eacks<'a>, payload: Payload<'a> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Syn<'a> {
    pub(super) version: u8,
    pub(super) max_pdu: u16,
    pub(super) max_sdu: u16,
    pub(super) identification: &'a [u8],
}

/// The sequence numbers of an extended acknowledgement, big-endian.
pub(super) type Eacks<'a> = &'a [[u8; 2]];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Payload<'a> {
    /// A bare acknowledgement, which takes no sequence number (5.3.2.1).
    None,
    Nul,
    Data {
        bytes: &'a [u8],
        more: bool,
    },
}

impl<'a> Pdu<'a> {
    /// Makes the checks of 5.4.2.0. `intact` says whether the checksum is good.
    #[inline(always)]
    pub(super) fn parse(
        datagram: &'a [u8],
        intact: bool,
        max_pdu: u16,
    ) -> Result<Self, DropReason> {
        let header: &[u8; HEADER_LEN] = datagram.first_chunk().ok_or(DropReason::Truncated)?;
        let field = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let (flags, header_len) = (header[0], usize::from(header[HEADER_LEN_OFFSET]));
        let len = header_len + usize::from(field(DATA_LEN_OFFSET));
        // The sender of a SYN has not heard our limit yet.
        let limit = if flags & SYN == 0 { max_pdu } else { max_pdu.max(u8::MAX.into()) };
        if datagram.len() > limit.into() {
            return Err(DropReason::Oversized);
        }
        if datagram.len() < len {
            return Err(DropReason::Truncated);
        }
        if !intact {
            return Err(DropReason::Checksum);
        }
        if datagram.len() > len || header_len < HEADER_LEN {
            return Err(DropReason::Malformed);
        }
        let (variable, data) = datagram[HEADER_LEN..].split_at(header_len - HEADER_LEN);
        Ok(Self {
            source: field(4),
            destination: field(6),
            seq: Seq(field(10)),
            ack: (flags & ACK != 0).then(|| Seq(field(12))),
            window: field(14),
            body: Body::parse(flags, variable, data).ok_or(DropReason::Malformed)?,
        })
    }

    /// The ports as the receiver sees them.
    pub(super) fn ports(&self) -> Ports {
        Ports { local: self.destination, peer: self.source }
    }

    /// Appends the PDU. Its variable header and data fit their length fields.
    #[inline(always)]
    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let start = out.len();
        let mut header = [0; HEADER_LEN];
        let (flags, variable_len, data) = self.body.layout();
        header[0] = flags | if self.ack.is_some() { ACK } else { 0 };
        header[HEADER_LEN_OFFSET] = (HEADER_LEN + variable_len) as u8;
        let ack = self.ack.unwrap_or_default();
        for (at, value) in [
            (4, self.source),
            (6, self.destination),
            (DATA_LEN_OFFSET, data.len() as u16),
            (10, self.seq.0),
            (12, ack.0),
            (14, self.window),
        ] {
            header[at..at + 2].copy_from_slice(&value.to_be_bytes());
        }
        out.extend_from_slice(&header);
        if variable_len > 0 {
            self.body.emit_variable_header(out);
        }
        out.extend_from_slice(data);

        let pdu = &mut out[start..];
        let checksum = tpgate_checksum::internet(pdu);
        pdu[CHECKSUM_OFFSET..][..2].copy_from_slice(&checksum.to_be_bytes());
    }
}

impl<'a> Body<'a> {
    /// Allows the combinations of 5.12, and SEG beside EACK (5.4.1.4).
    #[inline(always)]
    fn parse(flags: u8, variable: &'a [u8], data: &'a [u8]) -> Option<Self> {
        // The commonest PDU comes first: an SDU's last or only segment, without EACK.
        if flags & !VERSION == ACK && variable.is_empty() && !data.is_empty() {
            return Some(Self::Ack {
                eacks: &[],
                payload: Payload::Data { bytes: data, more: false },
            });
        }
        std::hint::cold_path();
        match flags & !(ACK | VERSION) {
            SYN if data.is_empty() => Syn::parse(flags & VERSION, variable).map(Self::Syn),
            RST if data.is_empty() => match *variable {
                [reason] => Some(Self::Rst { reason }),
                _ => None,
            },
            kind if flags & ACK != 0 => {
                let payload = match (kind & !EACK, data.is_empty()) {
                    (0, true) => Payload::None,
                    (NUL, true) => Payload::Nul,
                    (0 | SEG, false) => Payload::Data { bytes: data, more: kind & SEG != 0 },
                    _ => return None,
                };
                let (eacks, odd) = variable.as_chunks();
                (odd.is_empty() && (eacks.is_empty() || kind & EACK != 0))
                    .then_some(Self::Ack { eacks, payload })
            }
            _ => None,
        }
    }

    /// Its flags, the length of its variable header, and the data that follows the header.
    #[inline(always)]
    fn layout(&self) -> (u8, usize, &'a [u8]) {
        match *self {
            Self::Syn(syn) => (SYN | syn.version, syn.pdu_len() - HEADER_LEN, &[]),
            Self::Rst { .. } => (RST, RST_LEN - HEADER_LEN, &[]),
            Self::Ack { eacks, payload } => {
                let (flags, data) = match payload {
                    Payload::None => (0, &[][..]),
                    Payload::Nul => (NUL, &[][..]),
                    Payload::Data { bytes, more } => (if more { SEG } else { 0 }, bytes),
                };
                (flags | if eacks.is_empty() { 0 } else { EACK }, size_of_val(eacks), data)
            }
        }
    }

    #[inline(always)]
    fn emit_variable_header(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Syn(syn) => {
                out.extend_from_slice(&syn.max_pdu.to_be_bytes());
                out.extend_from_slice(&syn.max_sdu.to_be_bytes());
                out.push(syn.identification.len() as u8);
                out.extend_from_slice(syn.identification);
            }
            Self::Rst { reason } => out.push(reason),
            Self::Ack { eacks, .. } => out.extend_from_slice(eacks.as_flattened()),
        }
    }
}

impl<'a> Syn<'a> {
    /// The length of its PDU, without the fields of a later version.
    pub(super) fn pdu_len(&self) -> usize {
        SYN_LEN + self.identification.len()
    }

    fn parse(version: u8, variable: &'a [u8]) -> Option<Self> {
        let (&[pdu_high, pdu_low, sdu_high, sdu_low, len], rest) = variable.split_first_chunk()?;
        let (identification, unknown) = rest.split_at_checked(len.into())?;
        // A later version may add fields, and still has to be answered (5.3.1.7).
        (unknown.is_empty() || version > 0).then_some(Self {
            version,
            max_pdu: u16::from_be_bytes([pdu_high, pdu_low]),
            max_sdu: u16::from_be_bytes([sdu_high, sdu_low]),
            identification,
        })
    }
}
