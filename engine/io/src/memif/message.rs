//! The messages on memif's control socket. Each has 128 bytes: a type, then packed fields in the
//! machine's byte order.

use crate::sys::field;

pub const MESSAGE_LEN: usize = 128;
/// Version 2.0, the only one in use.
pub const VERSION: u16 = 0x0200;
pub const ETHERNET: u8 = 0;

const NAME: &[u8] = b"tpgate";
const NAME_LEN: usize = 32;
const SECRET_LEN: usize = 24;
const REASON_LEN: usize = 96;
const TO_SERVER: u16 = 1;

const ACK: u16 = 1;
const HELLO: u16 = 2;
const INIT: u16 = 3;
const ADD_REGION: u16 = 4;
const ADD_RING: u16 = 5;
const CONNECT: u16 = 6;
const CONNECTED: u16 = 7;
const DISCONNECT: u16 = 8;

/// Where a ring lies in the client's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RingPlace {
    pub region: u16,
    pub offset: u32,
    pub log2_len: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Ack,
    /// The server's limits. Those of regions and rings are the highest indexes.
    Hello {
        versions: [u16; 2],
        max_region: u16,
        max_rings: [u16; 2],
        max_log2_len: u8,
    },
    Init {
        version: u16,
        interface: u32,
        mode: u8,
        name: String,
    },
    /// It comes with the region's file.
    AddRegion {
        index: u16,
        len: u64,
    },
    /// It comes with the ring's eventfd.
    AddRing {
        to_server: bool,
        index: u16,
        place: RingPlace,
        private_header_len: u16,
    },
    Connect,
    Connected,
    Disconnect {
        reason: String,
    },
}

/// The peer's text up to its first NUL, made safe for a log.
fn text(bytes: &[u8]) -> String {
    let printable = |&byte: &u8| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '?' };
    bytes.iter().take_while(|&&byte| byte != 0).map(printable).collect()
}

fn padded<const N: usize>(text: &[u8]) -> [u8; N] {
    let (mut bytes, len) = ([0; N], text.len().min(N - 1));
    bytes[..len].copy_from_slice(&text[..len]);
    bytes
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (kind, body) = <&[u8; MESSAGE_LEN]>::try_from(bytes).ok()?.split_first_chunk()?;
        let u16_at = |at| field(body, at).map(u16::from_ne_bytes);
        let u32_at = |at| field(body, at).map(u32::from_ne_bytes);
        Some(match u16::from_ne_bytes(*kind) {
            ACK => Self::Ack,
            HELLO => Self::Hello {
                versions: [u16_at(NAME_LEN)?, u16_at(NAME_LEN + 2)?],
                max_region: u16_at(NAME_LEN + 4)?,
                max_rings: [u16_at(NAME_LEN + 6)?, u16_at(NAME_LEN + 8)?],
                max_log2_len: body[NAME_LEN + 10],
            },
            INIT => Self::Init {
                version: u16_at(0)?,
                interface: u32_at(2)?,
                mode: body[6],
                name: text(&body[7 + SECRET_LEN..][..NAME_LEN - 1]),
            },
            ADD_REGION => {
                Self::AddRegion { index: u16_at(0)?, len: u64::from_ne_bytes(field(body, 2)?) }
            }
            ADD_RING => Self::AddRing {
                to_server: u16_at(0)? & TO_SERVER != 0,
                index: u16_at(2)?,
                place: RingPlace { region: u16_at(4)?, offset: u32_at(6)?, log2_len: body[10] },
                private_header_len: u16_at(11)?,
            },
            CONNECT => Self::Connect,
            CONNECTED => Self::Connected,
            DISCONNECT => Self::Disconnect { reason: text(&body[4..][..REASON_LEN - 1]) },
            _ => return None,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let words = |words: &[u16]| words.iter().flat_map(|it| it.to_ne_bytes()).collect();
        let our_name = padded::<NAME_LEN>(NAME).to_vec();
        let (kind, fields): (_, Vec<Vec<u8>>) = match *self {
            Self::Ack => (ACK, vec![]),
            Self::Hello { versions: [min, max], max_region, max_rings: [a, b], max_log2_len } => {
                (HELLO, vec![our_name, words(&[min, max, max_region, a, b]), vec![max_log2_len]])
            }
            Self::Init { version, interface, mode, ref name } => {
                let (id, name) = (interface.to_ne_bytes(), padded::<NAME_LEN>(name.as_bytes()));
                let secret = vec![0; SECRET_LEN];
                (INIT, vec![words(&[version]), id.into(), vec![mode], secret, name.into()])
            }
            Self::AddRegion { index, len } => {
                (ADD_REGION, vec![words(&[index]), len.to_ne_bytes().into()])
            }
            Self::AddRing { to_server, index, place, private_header_len } => {
                let start = words(&[if to_server { TO_SERVER } else { 0 }, index, place.region]);
                let offset = place.offset.to_ne_bytes().into();
                (ADD_RING, vec![start, offset, vec![place.log2_len], words(&[private_header_len])])
            }
            Self::Connect => (CONNECT, vec![our_name]),
            Self::Connected => (CONNECTED, vec![our_name]),
            Self::Disconnect { ref reason } => {
                (DISCONNECT, vec![vec![0; 4], padded::<REASON_LEN>(reason.as_bytes()).into()])
            }
        };
        let mut bytes = [words(&[kind]), fields.concat()].concat();
        bytes.resize(MESSAGE_LEN, 0);
        bytes
    }
}
