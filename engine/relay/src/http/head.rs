//! The status line and the header fields of a response.

use std::mem::MaybeUninit;

use httparse::{ParserConfig, Status};

use super::Error::Malformed;
use super::{Close, Error, MAX_FIELDS, MAX_HEAD, MAX_STATE};

/// How the end of a body shows (RFC 9112 section 6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Length {
    Sized(u64),
    Chunked,
    UntilClose,
}

#[derive(Debug)]
pub(super) struct Head<'a> {
    /// The bytes that the head takes up.
    pub(super) len: usize,
    pub(super) status: u16,
    pub(super) length: Length,
    pub(super) keeps_alive: bool,
    /// The body is compressed, or coded in another way.
    pub(super) is_coded: bool,
    pub(super) close: Option<Close>,
    pub(super) state: Option<&'a [u8]>,
}

impl<'a> Head<'a> {
    /// Returns `None` while the head is incomplete.
    pub(super) fn parse(input: &'a [u8]) -> Result<Option<Self>, Error> {
        let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut response = httparse::Response::new(&mut []);
        let allowed = &input[..input.len().min(MAX_HEAD)];
        let parsed = ParserConfig::default().parse_response_with_uninit_headers(
            &mut response,
            allowed,
            &mut fields,
        );
        let len = match parsed {
            Ok(Status::Complete(len)) => len,
            Ok(Status::Partial) if input.len() < MAX_HEAD => return Ok(None),
            Ok(Status::Partial) => return Err(Malformed("the head is too long")),
            Err(httparse::Error::TooManyHeaders) => return Err(Malformed("too many fields")),
            Err(_) => return Err(Malformed("the head is not HTTP/1.1")),
        };
        let mut head = Self {
            len,
            status: response.code.unwrap_or_default(),
            length: Length::UntilClose,
            keeps_alive: response.version == Some(1),
            is_coded: false,
            close: None,
            state: None,
        };
        for field in &*response.headers {
            head.take_field(field.name, field.value.trim_ascii())?;
        }
        match head.status {
            // No request asks for another protocol.
            ..100 | 101 => return Err(Malformed("the status is impossible")),
            ..200 | 204 | 304 => head.length = Length::Sized(0),
            _ => {}
        }
        head.keeps_alive &= head.length != Length::UntilClose;
        Ok(Some(head))
    }

    fn take_field(&mut self, name: &str, value: &'a [u8]) -> Result<(), Error> {
        let is = |wanted: &str| name.eq_ignore_ascii_case(wanted);
        if is("content-length") {
            let len = decimal(value).ok_or(Malformed("Content-Length is no number"))?;
            self.set_length(Length::Sized(len))?;
        } else if is("transfer-encoding") {
            if !value.eq_ignore_ascii_case(b"chunked") || self.length == Length::Chunked {
                return Err(Malformed("the transfer coding is not chunked alone"));
            }
            self.set_length(Length::Chunked)?;
        } else if is("connection") {
            let mut options = value.split(|&byte| byte == b',');
            self.keeps_alive &= !options.any(|it| it.trim_ascii().eq_ignore_ascii_case(b"close"));
        } else if is("content-encoding") {
            self.is_coded |= !value.eq_ignore_ascii_case(b"identity");
        } else if is("tpgate-state") {
            if value.len() > MAX_STATE {
                return Err(Malformed("Tpgate-State is too long"));
            }
            self.state = Some(value);
        } else if is("tpgate-close") {
            let is_normal = value.eq_ignore_ascii_case(b"normal");
            self.close = Some(if is_normal { Close::Normal } else { Close::Failed });
        }
        Ok(())
    }

    /// With two different lengths, one flow's response could be taken for another's.
    fn set_length(&mut self, length: Length) -> Result<(), Error> {
        let before = std::mem::replace(&mut self.length, length);
        let agrees = before == Length::UntilClose || before == length;
        if agrees { Ok(()) } else { Err(Malformed("the body has two lengths")) }
    }
}

fn decimal(digits: &[u8]) -> Option<u64> {
    digits.first().filter(|first| first.is_ascii_digit())?;
    str::from_utf8(digits).ok()?.parse().ok()
}
