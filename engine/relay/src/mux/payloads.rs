//! The payloads that are made of attributes: HELLO, OPEN and DIAL.

use std::net::SocketAddr;

use super::Error;
use super::attributes::{self, address, exact, text};
use super::header::kind;

const MAGIC: &[u8; 4] = b"TPGW";
const VERSION: u16 = 1;

// The tags of HELLO.
const HELLO_CREDIT: u16 = 1;
const HELLO_RECEIPTS: u16 = 2;
const HELLO_HALF_CLOSE: u16 = 3;
const HELLO_CONFIRM: u16 = 4;

// The tags of OPEN, some of which DIAL shares.
const PROTOCOL: u16 = 1;
const LISTENER: u16 = 2;
const PEER: u16 = 3;
const LOCAL: u16 = 4;
const IDENTITY: u16 = 5;
const MAX_SDU: u16 = 6;
const CREDIT: u16 = 7;
const LOCAL_PORT: u16 = 8;
const PEER_PORT: u16 = 9;
const TOKEN: u16 = 10;
const SERVICE: u16 = 11;
const CONNECT_DATA: u16 = 12;
const MAX_EXPEDITED: u16 = 13;

/// Each end's first frame. A backend's says what it asks for; the default asks for nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hello {
    /// Bytes that the gateway may send on each new flow before CREDIT. `None` is no limit.
    pub credit: Option<u32>,
    /// Whether the gateway is to send RECEIPT.
    pub receipts: bool,
    /// Whether the backend takes END, and closes such a flow itself.
    pub half_close: bool,
    /// Whether a peer's SDU is acknowledged only once the backend has confirmed it.
    pub confirm: bool,
}

impl Hello {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(MAGIC);
        out.extend_from_slice(&VERSION.to_be_bytes());
        attributes::write_some(out, HELLO_CREDIT, self.credit.map(u32::to_be_bytes));
        attributes::write_some(out, HELLO_RECEIPTS, self.receipts.then_some([]));
        attributes::write_some(out, HELLO_HALF_CLOSE, self.half_close.then_some([]));
        attributes::write_some(out, HELLO_CONFIRM, self.confirm.then_some([]));
    }

    pub(super) fn parse(payload: &[u8]) -> Result<Self, Error> {
        const MALFORMED: Error = Error::Malformed(kind::HELLO);
        let rest = payload.strip_prefix(MAGIC).ok_or(Error::Magic)?;
        let (version, rest) = rest.split_first_chunk().ok_or(MALFORMED)?;
        match u16::from_be_bytes(*version) {
            VERSION => Self::parse_attributes(rest).ok_or(MALFORMED),
            other => Err(Error::Version(other)),
        }
    }

    fn parse_attributes(bytes: &[u8]) -> Option<Self> {
        let mut hello = Self::default();
        attributes::parse(bytes, |tag, value| {
            match tag {
                HELLO_CREDIT => hello.credit = Some(u32::from_be_bytes(exact(value)?)),
                HELLO_RECEIPTS => hello.receipts = value.is_empty().then_some(true)?,
                HELLO_CONFIRM => hello.confirm = value.is_empty().then_some(true)?,
                HELLO_HALF_CLOSE => hello.half_close = value.is_empty().then_some(true)?,
                _ => {}
            }
            Some(())
        })?;
        Some(hello)
    }
}

/// A flow whose handshake is complete. An attribute that is absent leaves its field at the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Open<'a> {
    /// The transport protocol, such as `cattp`.
    pub protocol: &'a str,
    /// The name of the listener.
    pub listener: &'a str,
    /// The peer's address.
    pub peer: Option<SocketAddr>,
    /// The gateway's address.
    pub local: Option<SocketAddr>,
    /// What the peer said about itself in the handshake.
    pub identity: &'a [u8],
    /// The largest SDU that the peer takes.
    pub max_sdu: u32,
    /// Bytes that the backend may send before CREDIT.
    pub credit: u32,
    /// The gateway's transport port.
    pub local_port: Option<u16>,
    /// The peer's transport port.
    pub peer_port: Option<u16>,
    /// The token of the [`Dial`] that this answers.
    pub token: Option<u64>,
    /// The local TSAP, for a protocol that names its services by TSAP instead of by port.
    pub service: &'a [u8],
    /// The user data of the peer's half of the handshake.
    pub connect_data: &'a [u8],
    /// The largest expedited SDU that the peer takes. 0 if the flow has no such service.
    pub max_expedited: u32,
}

impl<'a> Open<'a> {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        attributes::write(out, PROTOCOL, self.protocol.as_bytes());
        attributes::write(out, LISTENER, self.listener.as_bytes());
        attributes::write_address(out, PEER, self.peer);
        attributes::write_address(out, LOCAL, self.local);
        attributes::write(out, IDENTITY, self.identity);
        attributes::write(out, MAX_SDU, &self.max_sdu.to_be_bytes());
        attributes::write(out, CREDIT, &self.credit.to_be_bytes());
        attributes::write_some(out, LOCAL_PORT, self.local_port.map(u16::to_be_bytes));
        attributes::write_some(out, PEER_PORT, self.peer_port.map(u16::to_be_bytes));
        attributes::write_some(out, TOKEN, self.token.map(u64::to_be_bytes));
        for (tag, value) in [(SERVICE, self.service), (CONNECT_DATA, self.connect_data)] {
            attributes::write_some(out, tag, (!value.is_empty()).then_some(value));
        }
        let expedited = (self.max_expedited > 0).then(|| self.max_expedited.to_be_bytes());
        attributes::write_some(out, MAX_EXPEDITED, expedited);
    }

    pub(super) fn parse(payload: &'a [u8]) -> Option<Self> {
        let mut open = Self::default();
        attributes::parse(payload, |tag, value| {
            match tag {
                PROTOCOL => open.protocol = text(value)?,
                LISTENER => open.listener = text(value)?,
                PEER => open.peer = address(value),
                LOCAL => open.local = address(value),
                IDENTITY => open.identity = value,
                MAX_SDU => open.max_sdu = u32::from_be_bytes(exact(value)?),
                CREDIT => open.credit = u32::from_be_bytes(exact(value)?),
                LOCAL_PORT => open.local_port = Some(u16::from_be_bytes(exact(value)?)),
                PEER_PORT => open.peer_port = Some(u16::from_be_bytes(exact(value)?)),
                SERVICE => open.service = value,
                CONNECT_DATA => open.connect_data = value,
                MAX_EXPEDITED => open.max_expedited = u32::from_be_bytes(exact(value)?),
                TOKEN => open.token = Some(u64::from_be_bytes(exact(value)?)),
                _ => {}
            }
            Some(())
        })?;
        Some(open)
    }
}

/// A backend's request for a flow to a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dial<'a> {
    /// Any number. It comes back in the answer, OPEN or DIAL_FAILED.
    pub token: u64,
    /// The listener to dial from. `None` is the first that routes to this backend.
    pub listener: Option<&'a str>,
    /// The peer's address. It is `None` in a received frame if missing or not `ip:port`, which fails
    /// the dial and not the link.
    pub peer: Option<SocketAddr>,
    /// The peer's transport port. `None` is the port of `peer`.
    pub peer_port: Option<u16>,
    /// COTP: the peer's TSAP, which is [`Open::identity`] in the answer. `None` is the listener's.
    pub called_tsap: Option<&'a [u8]>,
    /// COTP: the gateway's TSAP, which is [`Open::service`] in the answer. `None` is the listener's.
    pub calling_tsap: Option<&'a [u8]>,
}

impl<'a> Dial<'a> {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.token.to_be_bytes());
        attributes::write_some(out, LISTENER, self.listener);
        attributes::write_address(out, PEER, self.peer);
        attributes::write_some(out, PEER_PORT, self.peer_port.map(u16::to_be_bytes));
        attributes::write_some(out, IDENTITY, self.called_tsap);
        attributes::write_some(out, SERVICE, self.calling_tsap);
    }

    pub(super) fn parse(payload: &'a [u8]) -> Option<Self> {
        let (token, rest) = payload.split_first_chunk()?;
        let mut dial = Self { token: u64::from_be_bytes(*token), ..Self::default() };
        attributes::parse(rest, |tag, value| {
            match tag {
                LISTENER => dial.listener = Some(text(value)?),
                IDENTITY => dial.called_tsap = Some(value),
                SERVICE => dial.calling_tsap = Some(value),
                PEER => dial.peer = address(value),
                PEER_PORT => dial.peer_port = Some(u16::from_be_bytes(exact(value)?)),
                _ => {}
            }
            Some(())
        })?;
        Some(dial)
    }
}
