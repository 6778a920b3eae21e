//! The PUSH commands that make a card open a CAT_TP link (TS 102 226 clause 9.2).

use std::net::IpAddr;

use crate::{Error, tlv};

// The tags of TS 102 223, without the bit that demands comprehension.
const TEXT: u8 = 0x0D;
const BEARER: u8 = 0x35;
const CHANNEL_DATA: u8 = 0x36;
const BUFFER_SIZE: u8 = 0x39;
const TRANSPORT: u8 = 0x3C;
const ADDRESS: u8 = 0x3E;

const DEFAULT_BEARER: u8 = 0x03;
const UDP_CLIENT: u8 = 0x01;
const IPV4: u8 = 0x21;
const IPV6: u8 = 0x57;
/// What the header of a CAT_TP SYN has room for.
const MAX_IDENTIFICATION: usize = 232;

pub(crate) const OPEN_CHANNEL: u8 = 1;
pub(crate) const OPEN_LINK: u8 = 2;

/// A request for a UDP channel and a CAT_TP link on it. A card has defaults for what is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Push {
    /// The server's address.
    pub address: Option<IpAddr>,
    /// The server's UDP port.
    pub udp_port: Option<u16>,
    /// The channel's buffer, which bounds the PDU.
    pub buffer_size: Option<u16>,
    /// The server's CAT_TP port.
    pub port: u16,
    /// The largest SDU for the card to announce.
    pub max_sdu: Option<u16>,
    /// Up to 232 bytes for the card to put in its SYN. The default is its ICCID.
    pub identification: Option<Vec<u8>>,
}

impl Push {
    /// Both commands in the compact format, for the modem's default bearer.
    pub fn commands(&self) -> Result<Vec<u8>, Error> {
        if self.identification.as_ref().is_some_and(|bytes| bytes.len() > MAX_IDENTIFICATION) {
            return Err(Error::TooLarge);
        }
        let size = |size: u16| size.to_be_bytes().to_vec();
        let transport = |kind: u8, port: u16| [vec![kind], size(port)].concat();
        let address = |address| match address {
            IpAddr::V4(address) => [&[IPV4][..], &address.octets()].concat(),
            IpAddr::V6(address) => [&[IPV6][..], &address.octets()].concat(),
        };
        let channel = [
            (BEARER, Some(vec![DEFAULT_BEARER])),
            (BUFFER_SIZE, self.buffer_size.map(size)),
            (TRANSPORT, self.udp_port.map(|port| transport(UDP_CLIENT, port))),
            (ADDRESS, self.address.map(address)),
        ];
        let link = [
            (TRANSPORT, Some(transport(0, self.port))),
            (BUFFER_SIZE, self.max_sdu.map(size)),
            (CHANNEL_DATA, self.identification.clone()),
        ];
        Ok([command(OPEN_CHANNEL, &channel), command(OPEN_LINK, &link)].concat())
    }

    /// Takes the data of the first command. Returns `None` if it is wrong.
    pub(crate) fn read_channel(&mut self, mut data: &[u8]) -> Option<()> {
        let mut texts = 0;
        while !data.is_empty() {
            let (tag, value) = tlv::take(&mut data)?;
            match (tag & 0x7F, value) {
                (BUFFER_SIZE, _) => self.buffer_size = Some(number(value)?),
                (TRANSPORT, [UDP_CLIENT, port @ ..]) => self.udp_port = Some(number(port)?),
                (ADDRESS, [IPV4, ip @ ..]) => {
                    self.address = Some(<[u8; 4]>::try_from(ip).ok()?.into())
                }
                (ADDRESS, [IPV6, ip @ ..]) => {
                    self.address = Some(<[u8; 16]>::try_from(ip).ok()?.into())
                }
                (TRANSPORT, _) | (ADDRESS, [_, ..]) => return None,
                (TEXT, _) => texts += 1,
                _ => {}
            }
        }
        // A login and a password come together or not at all (9.2.1).
        (texts != 1).then_some(())
    }

    /// Takes the data of the second command. Returns `None` if it is wrong.
    pub(crate) fn read_link(&mut self, mut data: &[u8]) -> Option<()> {
        let mut port = None;
        while !data.is_empty() {
            let (tag, value) = tlv::take(&mut data)?;
            match tag & 0x7F {
                TRANSPORT => port = Some(number(value.get(1..)?)?),
                BUFFER_SIZE => self.max_sdu = Some(number(value)?),
                CHANNEL_DATA if value.len() > MAX_IDENTIFICATION => return None,
                CHANNEL_DATA => self.identification = Some(value.to_vec()),
                _ => {}
            }
        }
        self.port = port?;
        Some(())
    }
}

fn number(bytes: &[u8]) -> Option<u16> {
    bytes.try_into().ok().map(u16::from_be_bytes)
}

fn command(request: u8, objects: &[(u8, Option<Vec<u8>>)]) -> Vec<u8> {
    let mut apdu = vec![0x80, 0xEC, 0x01, request, 0];
    for (tag, value) in objects {
        if let Some(value) = value {
            let start = apdu.len();
            apdu.extend_from_slice(value);
            tlv::wrap(*tag, start, &mut apdu);
        }
    }
    apdu[4] = (apdu.len() - 5) as u8;
    apdu
}
