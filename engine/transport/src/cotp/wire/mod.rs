//! The ten TPDUs (clause 13). Integers are big-endian, as on every real wire.

mod emit;
mod parse;

pub(super) use emit::Address;
pub(super) use parse::{decode, separate};

use super::{Class, Name};

/// 13.3.
pub(super) const MAX_REQUEST: usize = 128;
/// 13.3.5.
pub(super) const MAX_CONNECT_DATA: usize = 32;
/// 13.5.5.
pub(super) const MAX_DISCONNECT_DATA: usize = 64;
/// 13.8.5.
pub(super) const MAX_EXPEDITED: usize = 16;
/// What four bits hold.
pub(super) const MAX_NORMAL_CREDIT: u16 = 15;
/// The preferred maximum TPDU size counts in these.
pub(super) const SIZE_UNIT: u16 = 128;
/// The checksum parameter, with its code and length.
pub(super) const CHECKSUM_LEN: usize = 4;
const END_OF_TSDU: u8 = 0x80;

/// Table 8.
mod code {
    pub(super) const CR: u8 = 0xE0;
    pub(super) const CC: u8 = 0xD0;
    pub(super) const DR: u8 = 0x80;
    pub(super) const DC: u8 = 0xC0;
    pub(super) const DT: u8 = 0xF0;
    pub(super) const ED: u8 = 0x10;
    pub(super) const AK: u8 = 0x60;
    pub(super) const EA: u8 = 0x20;
    pub(super) const RJ: u8 = 0x50;
    pub(super) const ER: u8 = 0x70;
}

mod parameter {
    pub(super) const ACK_TIME: u8 = 0x85;
    pub(super) const ERROR_RATE: u8 = 0x86;
    pub(super) const PRIORITY: u8 = 0x87;
    pub(super) const TRANSIT_DELAY: u8 = 0x88;
    pub(super) const THROUGHPUT: u8 = 0x89;
    pub(super) const SUBSEQUENCE: u8 = 0x8A;
    pub(super) const REASSIGNMENT_TIME: u8 = 0x8B;
    pub(super) const CONFIRMATION: u8 = 0x8C;
    pub(super) const SIZE: u8 = 0xC0;
    pub(super) const CALLING_TSAP: u8 = 0xC1;
    pub(super) const INVALID_TPDU: u8 = 0xC1;
    pub(super) const CALLED_TSAP: u8 = 0xC2;
    pub(super) const CHECKSUM: u8 = 0xC3;
    pub(super) const VERSION: u8 = 0xC4;
    pub(super) const SECURITY: u8 = 0xC5;
    pub(super) const OPTIONS: u8 = 0xC6;
    pub(super) const ALTERNATIVES: u8 = 0xC7;
    pub(super) const CLEARING: u8 = 0xE0;
    pub(super) const PREFERRED_SIZE: u8 = 0xF0;
    pub(super) const INACTIVITY_TIME: u8 = 0xF2;
}

/// The bits beside the class (13.3.3), and those of the additional option selection (13.3.4 f).
pub(super) mod option {
    pub(crate) const NO_FLOW_CONTROL: u8 = 0x01;
    pub(crate) const EXTENDED: u8 = 0x02;

    pub(crate) const EXPEDITED: u8 = 0x01;
    pub(crate) const NO_CHECKSUM: u8 = 0x02;
    /// Receipt confirmation and network expedited data.
    pub(crate) const NETWORK_SERVICES: u8 = 0x0C;
}

/// Why a DR is sent (13.5.3).
pub(super) mod reason {
    pub(crate) const UNSPECIFIED: u8 = 0;
    pub(crate) const TSAP_CONGESTED: u8 = 1;
    pub(crate) const NOT_ATTACHED: u8 = 2;
    pub(crate) const ADDRESS_UNKNOWN: u8 = 3;
    pub(crate) const NORMAL: u8 = 128;
    pub(crate) const ENTITY_CONGESTED: u8 = 129;
    pub(crate) const NEGOTIATION_FAILED: u8 = 130;
    pub(crate) const MISMATCHED_REFERENCES: u8 = 132;
    pub(crate) const PROTOCOL_ERROR: u8 = 133;
    pub(crate) const REFERENCE_OVERFLOW: u8 = 135;
}

/// The layout of the TPDUs that have a number (13.7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    /// A DT of class 0 or 1, which has no reference. Other TPDUs are normal there.
    Short,
    Normal,
    Extended,
}

impl Format {
    /// The fixed part of a DT, with its length indicator.
    pub(super) fn data_header_len(self) -> usize {
        match self {
            Self::Short => 3,
            Self::Normal => 5,
            Self::Extended => 8,
        }
    }

    fn mask(self) -> u32 {
        if self == Self::Extended { 0x7FFF_FFFF } else { 0x7F }
    }
}

/// The number of a DT or ED (6.10). It has no order, and only the format knows how many of its
/// bits count.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Number(u32);

impl Number {
    /// The steps forward from `base` to this number.
    pub(super) fn since(self, base: Self, format: Format) -> u32 {
        self.0.wrapping_sub(base.0) & format.mask()
    }

    /// Whether this number is in the half of the space that precedes `base`.
    pub(super) fn is_before(self, base: Self, format: Format) -> bool {
        self.since(base, format) > format.mask() / 2
    }

    pub(super) fn plus(self, steps: u16) -> Self {
        Self(self.0.wrapping_add(steps.into()))
    }

    pub(super) fn minus(self, steps: u16) -> Self {
        Self(self.0.wrapping_sub(steps.into()))
    }
}

/// What is wrong with a TPDU, as an ER says it (13.12).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fault {
    cause: u8,
    /// The octets up to and including the one at fault.
    len: usize,
}

impl Fault {
    pub(super) const LENGTH: Self = Self { cause: 0, len: 1 };
    pub(super) const TYPE: Self = Self { cause: 2, len: 2 };

    const fn parameter_code(len: usize) -> Self {
        Self { cause: 1, len }
    }

    pub(super) const fn value(len: usize) -> Self {
        Self { cause: 3, len }
    }
}

/// A CR or a CC.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Connect<'a> {
    pub(super) source: u16,
    pub(super) credit: u8,
    pub(super) class: Class,
    pub(super) options: u8,
    pub(super) additional_options: Option<u8>,
    /// A bit for each class.
    pub(super) alternatives: u8,
    pub(super) calling_tsap: Option<&'a [u8]>,
    pub(super) called_tsap: Option<&'a [u8]>,
    /// A power of two, in octets.
    pub(super) size: Option<u16>,
    /// A multiple of [`SIZE_UNIT`], in octets.
    pub(super) preferred_size: Option<u16>,
    pub(super) ack_millis: Option<u16>,
    pub(super) inactivity_millis: Option<u32>,
    pub(super) reassignment_secs: Option<u16>,
    pub(super) data: &'a [u8],
}

impl Connect<'_> {
    pub(super) fn new(source: u16, class: Class) -> Self {
        Self {
            source,
            credit: 0,
            class,
            options: 0,
            additional_options: None,
            alternatives: 0,
            calling_tsap: None,
            called_tsap: None,
            size: None,
            preferred_size: None,
            ack_millis: None,
            inactivity_millis: None,
            reassignment_secs: None,
            data: &[],
        }
    }

    pub(super) fn alternatives(&self) -> impl Iterator<Item = Class> {
        Class::ALL.into_iter().filter(|class| self.alternatives & (1 << class.number()) != 0)
    }
}

/// What an AK or RJ says, or what a flow control confirmation repeats of it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Window {
    pub(super) next: Number,
    pub(super) subsequence: u16,
    pub(super) credit: u16,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Body<'a> {
    Request(Connect<'a>),
    Confirm(Connect<'a>),
    Disconnect { source: u16, reason: u8, data: &'a [u8] },
    DisconnectConfirm { source: u16 },
    Data { number: Number, ends_tsdu: bool, data: &'a [u8] },
    Expedited { number: Number, data: &'a [u8] },
    Ack { window: Window, confirmation: Option<Window> },
    ExpeditedAck { number: Number },
    Reject(Window),
    Error,
    Invalid(Fault),
}

/// A received TPDU. It may be an invalid one, if it can be tied to a connection.
#[derive(Clone, Copy, Debug)]
pub struct Tpdu<'a> {
    pub(super) bytes: &'a [u8],
    /// 0 if it has none.
    pub(super) destination: u16,
    /// Of a TPDU that has a number.
    pub(super) format: Option<Format>,
    pub(super) has_checksum: bool,
    /// Of a CR: the class that we would answer with.
    pub(super) selected: Option<Class>,
    pub(super) body: Body<'a>,
}

impl Tpdu<'_> {
    pub(super) fn name(&self) -> Name {
        match self.body {
            Body::Request(request) => Name::of(0, Some(request.source)),
            // 6.7.5 b 2: an initiator may give up before it has learnt our reference.
            Body::Disconnect { source, .. } => Name::of(self.destination, Some(source)),
            _ => Name::of(self.destination, None),
        }
    }
}

/// The source reference of what is meant as a CR, however invalid.
pub(super) fn requester(bytes: &[u8]) -> Option<u16> {
    match *bytes {
        [_, first, _, _, high, low, ..] if first & 0xF0 == code::CR => {
            Some(u16::from_be_bytes([high, low]))
        }
        _ => None,
    }
}

/// The destination reference of an invalid TPDU, if it can be tied to a connection: 0 for what is
/// meant as a DT of class 0 or 1.
pub(super) fn addressee(bytes: &[u8]) -> Option<u16> {
    match *bytes {
        [indicator, first, ..]
            if usize::from(indicator) >= bytes.len() || first & 0xF0 == code::CR =>
        {
            None
        }
        [0..=3, code::DT, ..] => Some(0),
        [4..=254, _, high, low, ..] => Some(u16::from_be_bytes([high, low])),
        _ => None,
    }
}

/// Whether it is meant as an ER, which must not draw another (6.22, note 2).
pub(super) fn is_error(bytes: &[u8]) -> bool {
    bytes.get(1) == Some(&code::ER)
}
