//! The PDUs of SMPP 3.4 that carry a push to an SMSC, and a card's answer back.

use crate::Error;
use crate::sms::{BINARY_CLASS_2, DATA_DOWNLOAD};

const HEADER_LEN: usize = 16;
/// Leaves room for the largest `message_payload` and all other fields.
pub const MAX_PDU: usize = 70_000;

/// Command ids. A response has its request's, with [`RESPONSE`](command::RESPONSE) added.
#[allow(missing_docs, reason = "the names are the standard's")]
pub mod command {
    pub const BIND_RECEIVER: u32 = 0x01;
    pub const BIND_TRANSMITTER: u32 = 0x02;
    pub const SUBMIT_SM: u32 = 0x04;
    pub const DELIVER_SM: u32 = 0x05;
    pub const UNBIND: u32 = 0x06;
    pub const BIND_TRANSCEIVER: u32 = 0x09;
    pub const ENQUIRE_LINK: u32 = 0x15;
    pub const RESPONSE: u32 = 0x8000_0000;
    pub const GENERIC_NACK: u32 = RESPONSE;
}

/// Values of a response's `command_status`.
#[allow(missing_docs, reason = "the names say what the standard's abbreviate")]
pub mod status {
    pub const OK: u32 = 0x00;
    pub const INVALID_MESSAGE_LENGTH: u32 = 0x01;
    pub const INVALID_COMMAND_LENGTH: u32 = 0x02;
    pub const INVALID_COMMAND: u32 = 0x03;
    pub const WRONG_BIND_STATE: u32 = 0x04;
    pub const ALREADY_BOUND: u32 = 0x05;
    pub const INVALID_DESTINATION: u32 = 0x0B;
    pub const BIND_FAILED: u32 = 0x0D;
    pub const QUEUE_FULL: u32 = 0x14;
    pub const THROTTLED: u32 = 0x58;
}

/// Tags of optional parameters.
#[allow(missing_docs, reason = "the names are the standard's")]
pub mod tag {
    pub const RECEIPTED_MESSAGE_ID: u16 = 0x001E;
    pub const SAR_MSG_REF_NUM: u16 = 0x020C;
    pub const SAR_TOTAL_SEGMENTS: u16 = 0x020E;
    pub const SAR_SEGMENT_SEQNUM: u16 = 0x020F;
    pub const MESSAGE_PAYLOAD: u16 = 0x0424;
    pub const MESSAGE_STATE: u16 = 0x0427;
}

/// A PDU whose body is not parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pdu<'a> {
    /// See [`command`].
    pub command: u32,
    /// See [`status`].
    pub status: u32,
    /// A response has its request's.
    pub sequence: u32,
    /// What follows the header.
    pub body: &'a [u8],
}

impl<'a> Pdu<'a> {
    /// Takes a PDU from the front of `input`, if it is whole. After an error the stream is of no use.
    pub fn take(input: &mut &'a [u8]) -> Result<Option<Self>, Error> {
        let Some(&len) = input.first_chunk() else { return Ok(None) };
        let len = u32::from_be_bytes(len) as usize;
        if !(HEADER_LEN..=MAX_PDU).contains(&len) {
            return Err(Error::Malformed);
        }
        Ok(input.split_off(..len).map(|pdu| {
            let (header, body) = pdu.split_at(HEADER_LEN);
            let [command, status, sequence] =
                [1, 2, 3].map(|index| u32::from_be_bytes(header.as_chunks().0[index]));
            Self { command, status, sequence, body }
        }))
    }

    /// Appends the PDU to `out`.
    pub fn write(&self, out: &mut Vec<u8>) {
        let len = (HEADER_LEN + self.body.len()) as u32;
        for field in [len, self.command, self.status, self.sequence] {
            out.extend(field.to_be_bytes());
        }
        out.extend_from_slice(self.body);
    }

    /// The response to this request.
    pub fn response<'b>(&self, status: u32, body: &'b [u8]) -> Pdu<'b> {
        Pdu { command: self.command | command::RESPONSE, status, sequence: self.sequence, body }
    }
}

/// A sender or a recipient.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// The type of number.
    pub ton: u8,
    /// The numbering plan.
    pub npi: u8,
    /// Up to 20 characters.
    pub digits: Vec<u8>,
}

impl Address {
    /// An E.164 number with its country code.
    pub fn international(digits: &str) -> Self {
        Self { ton: 1, npi: 1, digits: digits.into() }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let [ton, npi] = take_array(input)?;
        Some(Self { ton, npi, digits: take_text(input, 20)?.to_vec() })
    }
}

/// The body of `submit_sm` and `deliver_sm`, without the fields for scheduling and replacing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The sender.
    pub source: Address,
    /// The recipient.
    pub destination: Address,
    /// Has the bits [`HAS_HEADER`](Self::HAS_HEADER) and [`IS_RECEIPT`](Self::IS_RECEIPT).
    pub esm_class: u8,
    /// TP-PID.
    pub protocol_id: u8,
    /// In the lowest two bits, 1 asks for a delivery receipt, and 2 for one on failure.
    pub registered_delivery: u8,
    /// TP-DCS.
    pub data_coding: u8,
    /// Up to 255 bytes.
    pub short_message: Vec<u8>,
    /// Optional parameters, each with its [`tag`].
    pub options: Vec<(u16, Vec<u8>)>,
}

impl Message {
    /// The user data starts with a header.
    pub const HAS_HEADER: u8 = 0x40;
    /// The message is a delivery receipt.
    pub const IS_RECEIPT: u8 = 0x04;

    /// A message to or from a card, with one part from [`sms::split`](crate::sms::split).
    pub fn secured(source: Address, destination: Address, user_data: Vec<u8>) -> Self {
        Self {
            source,
            destination,
            esm_class: Self::HAS_HEADER,
            protocol_id: DATA_DOWNLOAD,
            data_coding: BINARY_CLASS_2,
            short_message: user_data,
            ..Self::default()
        }
    }

    /// Reads a PDU's body.
    pub fn parse(mut body: &[u8]) -> Result<Self, Error> {
        Self::take(&mut body).ok_or(Error::Malformed)
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let _service_type = take_text(input, 5)?;
        let (source, destination) = (Address::take(input)?, Address::take(input)?);
        let [esm_class, protocol_id, _priority] = take_array(input)?;
        let (_schedule, _validity) = (take_text(input, 16)?, take_text(input, 16)?);
        let [registered_delivery, _replace, data_coding, _default_id, len] = take_array(input)?;
        let short_message = input.split_off(..len.into())?.to_vec();
        let mut options = Vec::new();
        while !input.is_empty() {
            let [tag, len] = [take_array(input)?, take_array(input)?].map(u16::from_be_bytes);
            options.push((tag, input.split_off(..len.into())?.to_vec()));
        }
        Some(Self {
            source,
            destination,
            esm_class,
            protocol_id,
            registered_delivery,
            data_coding,
            short_message,
            options,
        })
    }

    /// Builds a PDU's body.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let mut out = vec![0];
        for Address { ton, npi, digits } in [&self.source, &self.destination] {
            out.extend([&[*ton, *npi], &digits[..], &[0]].concat());
        }
        let len = u8::try_from(self.short_message.len()).map_err(|_| Error::TooLarge)?;
        out.extend([self.esm_class, self.protocol_id, 0, 0, 0]);
        out.extend([self.registered_delivery, 0, self.data_coding, 0, len]);
        out.extend_from_slice(&self.short_message);
        for (tag, value) in &self.options {
            let len = u16::try_from(value.len()).map_err(|_| Error::TooLarge)?;
            out.extend([&tag.to_be_bytes(), &len.to_be_bytes(), &value[..]].concat());
        }
        Ok(out)
    }

    /// The value of an optional parameter.
    pub fn option(&self, tag: u16) -> Option<&[u8]> {
        self.options.iter().find(|option| option.0 == tag).map(|(_, value)| &value[..])
    }

    /// The user data, from whichever of its two places has it.
    pub fn user_data(&self) -> &[u8] {
        self.option(tag::MESSAGE_PAYLOAD).unwrap_or(&self.short_message)
    }
}

fn take_array<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    input.split_off(..N)?.try_into().ok()
}

/// Takes a C string of up to `max` characters.
fn take_text<'a>(input: &mut &'a [u8], max: usize) -> Option<&'a [u8]> {
    let len = input.iter().take(max + 1).position(|&byte| byte == 0)?;
    input.split_off(..=len)?.get(..len)
}
