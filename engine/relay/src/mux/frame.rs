//! Whole frames.

use super::attributes::exact;
use super::header::kind;
use super::{Dial, Error, Flags, HEADER_LEN, Header, Hello, Open, Reason};

const MAX_PING: usize = 8;

/// One frame, without its flow number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Frame<'a> {
    /// Each end's first frame, on flow 0.
    Hello(Hello),
    /// The gateway announces a flow.
    Open(Open<'a>),
    /// An SDU, or a part of one.
    Data {
        /// The bytes.
        sdu: &'a [u8],
        /// Whether the SDU continues, is expedited, or confirms one.
        flags: Flags,
    },
    /// The sender's last frame on a flow.
    Close {
        /// Why the flow ends.
        reason: Reason,
        /// An explanation for people, possibly empty. With [`Reason::NORMAL`], the user data of a
        /// protocol's disconnect.
        text: &'a [u8],
    },
    /// Further bytes of DATA that are allowed on this flow.
    Credit(u32),
    /// Asks for PONG with the same bytes, up to 8.
    Ping(&'a [u8]),
    /// Answers PING.
    Pong(&'a [u8]),
    /// How many of the flow's SDUs the peer has acknowledged so far.
    Receipt(u64),
    /// The backend asks for a flow to a peer, on flow 0.
    Dial(Dial<'a>),
    /// The gateway could not open that flow, on flow 0.
    DialFailed {
        /// The token of the [`Dial`].
        token: u64,
        /// Why the dial failed.
        reason: Reason,
        /// An explanation for people, possibly empty.
        text: &'a [u8],
    },
    /// The peer has closed its direction. The flow goes on until the backend's CLOSE.
    End,
    /// Bytes of a best-effort flow that did not arrive, between the DATA before and after.
    Gap {
        /// The position of the first missing byte, counted from the peer's first byte.
        offset: u64,
        /// The number of missing bytes.
        len: u64,
    },
    /// Bytes of a best-effort flow that the gateway gave up without an acknowledgement.
    Abandoned {
        /// The position of the first such byte, counted from the backend's first byte.
        offset: u64,
        /// The number of bytes that were given up.
        len: u64,
    },
    /// The backend has stored this many more of the flow's SDUs, so the gateway may acknowledge them.
    Confirm(u32),
    /// A frame of this unknown type, to be ignored. It is written without a payload.
    Unknown(u8),
}

impl<'a> Frame<'a> {
    /// DATA with a whole SDU.
    pub const fn data(sdu: &'a [u8]) -> Self {
        Self::Data { sdu, flags: Flags::NONE }
    }

    /// Appends the frame.
    ///
    /// # Panics
    /// If the payload is too long for the type: 8 bytes for PING and PONG,
    /// [`MAX_PAYLOAD`](super::MAX_PAYLOAD) for DATA and 64 KiB for the others.
    pub fn write(&self, flow: u64, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; HEADER_LEN]);
        self.write_payload(out);
        let (header, payload) = out[start..].split_at_mut(HEADER_LEN);
        let flags = if let Self::Data { flags, .. } = self { flags.0 } else { 0 };
        header.copy_from_slice(
            &Header { len: payload.len(), kind: self.kind(), flags, flow }.to_bytes(),
        );
    }

    /// Reads the frame that consists of `header` and `payload`. Unknown flags and attributes are skipped.
    ///
    /// # Errors
    /// If the payload does not have the layout of its type.
    #[inline]
    pub fn parse(header: &Header, payload: &'a [u8]) -> Result<Self, Error> {
        let frame = match header.kind {
            kind::HELLO => Some(Self::Hello(Hello::parse(payload)?)),
            kind::OPEN => Open::parse(payload).map(Self::Open),
            kind::DATA => Some(Self::Data { sdu: payload, flags: Flags::of(header) }),
            kind::CLOSE => parse_reason(payload).map(|(reason, text)| Self::Close { reason, text }),
            kind::CREDIT => exact(payload).map(u32::from_be_bytes).map(Self::Credit),
            kind::PING => (payload.len() <= MAX_PING).then_some(Self::Ping(payload)),
            kind::PONG => (payload.len() <= MAX_PING).then_some(Self::Pong(payload)),
            kind::RECEIPT => exact(payload).map(u64::from_be_bytes).map(Self::Receipt),
            kind::DIAL => Dial::parse(payload).map(Self::Dial),
            kind::DIAL_FAILED => Self::parse_dial_failed(payload),
            kind::END => payload.is_empty().then_some(Self::End),
            kind::GAP => parse_span(payload).map(|(offset, len)| Self::Gap { offset, len }),
            kind::ABANDONED => {
                parse_span(payload).map(|(offset, len)| Self::Abandoned { offset, len })
            }
            kind::CONFIRM => exact(payload).map(u32::from_be_bytes).map(Self::Confirm),
            other => Some(Self::Unknown(other)),
        };
        frame.ok_or(Error::Malformed(header.kind))
    }

    /// The first frame of `input`: its flow, the frame and the number of bytes that it occupies. `None`
    /// while it is incomplete.
    ///
    /// # Errors
    /// Those of [`Header::parse`], as soon as the header is there, and those of [`Frame::parse`].
    #[inline]
    pub fn split(input: &'a [u8]) -> Result<Option<(u64, Self, usize)>, Error> {
        let Some((header, rest)) = input.split_first_chunk() else {
            return Ok(None);
        };
        let header = Header::parse(header)?;
        let Some(payload) = rest.get(..header.len) else {
            return Ok(None);
        };
        Ok(Some((header.flow, Self::parse(&header, payload)?, HEADER_LEN + header.len)))
    }

    fn kind(&self) -> u8 {
        match *self {
            Self::Hello(_) => kind::HELLO,
            Self::Open(_) => kind::OPEN,
            Self::Data { .. } => kind::DATA,
            Self::Close { .. } => kind::CLOSE,
            Self::Credit(_) => kind::CREDIT,
            Self::Ping(_) => kind::PING,
            Self::Pong(_) => kind::PONG,
            Self::Receipt(_) => kind::RECEIPT,
            Self::Dial(_) => kind::DIAL,
            Self::DialFailed { .. } => kind::DIAL_FAILED,
            Self::End => kind::END,
            Self::Gap { .. } => kind::GAP,
            Self::Abandoned { .. } => kind::ABANDONED,
            Self::Confirm(_) => kind::CONFIRM,
            Self::Unknown(kind) => kind,
        }
    }

    fn write_payload(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Hello(hello) => hello.write(out),
            Self::Open(open) => open.write(out),
            Self::Data { sdu, .. } => out.extend_from_slice(sdu),
            Self::Close { reason, text } => write_reason(reason, text, out),
            Self::Credit(count) | Self::Confirm(count) => {
                out.extend_from_slice(&count.to_be_bytes())
            }
            Self::Ping(bytes) | Self::Pong(bytes) => {
                assert!(bytes.len() <= MAX_PING, "PING and PONG carry up to {MAX_PING} bytes");
                out.extend_from_slice(bytes);
            }
            Self::Receipt(sdus) => out.extend_from_slice(&sdus.to_be_bytes()),
            Self::Dial(dial) => dial.write(out),
            Self::DialFailed { token, reason, text } => {
                out.extend_from_slice(&token.to_be_bytes());
                write_reason(reason, text, out);
            }
            Self::Gap { offset, len } | Self::Abandoned { offset, len } => {
                out.extend_from_slice([offset.to_be_bytes(), len.to_be_bytes()].as_flattened());
            }
            Self::End | Self::Unknown(_) => {}
        }
    }

    fn parse_dial_failed(payload: &'a [u8]) -> Option<Self> {
        let (token, rest) = payload.split_first_chunk()?;
        let (reason, text) = parse_reason(rest)?;
        Some(Self::DialFailed { token: u64::from_be_bytes(*token), reason, text })
    }
}

fn write_reason(reason: Reason, text: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&reason.0.to_be_bytes());
    out.extend_from_slice(text);
}

fn parse_span(bytes: &[u8]) -> Option<(u64, u64)> {
    let (offset, len) = bytes.split_first_chunk()?;
    Some((u64::from_be_bytes(*offset), u64::from_be_bytes(exact(len)?)))
}

fn parse_reason(bytes: &[u8]) -> Option<(Reason, &[u8])> {
    let (reason, text) = bytes.split_first_chunk()?;
    Some((Reason(u16::from_be_bytes(*reason)), text))
}
