//! Secured packets in the user data of short messages (3GPP TS 23.040 and TS 31.115).

use crate::{Error, tlv};

/// The most user data in one message, with its header.
pub const MAX_USER_DATA: usize = 140;
/// The protocol identifier that sends a message to the card instead of the phone.
pub const DATA_DOWNLOAD: u8 = 0x7F;
/// The data coding for 8-bit data of class 2.
pub const BINARY_CLASS_2: u8 = 0xF6;
/// The header element that marks a command packet.
pub const COMMAND: u8 = 0x70;
/// The header element that marks a response packet.
pub const RESPONSE: u8 = 0x71;

const CONCATENATION: u8 = 0x00;
const WIDE_CONCATENATION: u8 = 0x08;

/// Where a message belongs in a longer one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    /// The same in all parts.
    pub reference: u16,
    /// How many parts there are.
    pub total: u8,
    /// From 1.
    pub number: u8,
}

/// The user data of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UserData<'a> {
    /// [`COMMAND`] or [`RESPONSE`], if the header has one. Only the first part does.
    pub marker: Option<u8>,
    /// Present if the message is part of a longer one.
    pub segment: Option<Segment>,
    /// What follows the header.
    pub body: &'a [u8],
}

impl<'a> UserData<'a> {
    /// Reads user data that starts with a header, whose elements may come in any order.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (&len, rest) = bytes.split_first().ok_or(Error::Malformed)?;
        let (mut header, body) = rest.split_at_checked(len.into()).ok_or(Error::Malformed)?;
        let (mut marker, mut segment) = (None, None);
        while !header.is_empty() {
            match tlv::take(&mut header).ok_or(Error::Malformed)? {
                (element @ (COMMAND | RESPONSE), _) => marker = Some(element),
                (CONCATENATION, &[reference, total, number]) => {
                    segment = Some(Segment { reference: reference.into(), total, number });
                }
                (WIDE_CONCATENATION, &[high, low, total, number]) => {
                    let reference = u16::from_be_bytes([high, low]);
                    segment = Some(Segment { reference, total, number });
                }
                _ => {}
            }
        }
        Ok(Self { marker, segment, body })
    }
}

/// The user data of the up to 255 messages that carry `packet`. `marker` is [`COMMAND`] or [`RESPONSE`].
pub fn split(marker: u8, reference: u8, packet: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
    if 3 + packet.len() <= MAX_USER_DATA {
        return Ok(vec![[&[2, marker, 0], packet].concat()]);
    }
    let (first, rest) = packet.split_at(MAX_USER_DATA - 8);
    let others = rest.chunks(MAX_USER_DATA - 6);
    let total = u8::try_from(1 + others.len()).map_err(|_| Error::TooLarge)?;
    let mut parts = vec![[&[7, CONCATENATION, 3, reference, total, 1, marker, 0], first].concat()];
    for (number, body) in (2..=total).zip(others) {
        parts.push([&[5, CONCATENATION, 3, reference, total, number], body].concat());
    }
    Ok(parts)
}
