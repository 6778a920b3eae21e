//! The user data field: a delimiting octet, then an SDU, a fragment, or several SDUs (5.2).

use crate::pool::{Mark, Segment};
use crate::receive_queue::pieces::Piece;
use crate::send_queue::packing::{LENGTH_LEN, unpack};

const FRAGMENT: u8 = 0x04;
const FIRST: u8 = 0x01;
const LAST: u8 = 0x02;
/// Whole SDUs, each behind its length.
const CONCATENATED: u8 = 0x08;

/// A user data field. That of an empty transfer PDU has no delimiter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct UserData<'a> {
    pub(super) delimiter: Option<u8>,
    pub(super) bytes: &'a [u8],
}

impl<'a> UserData<'a> {
    pub(super) fn parse(field: &'a [u8]) -> Option<Self> {
        let Some((&delimiter, bytes)) = field.split_first() else { return Some(Self::default()) };
        let data = Self { delimiter: Some(delimiter), bytes };
        let is_valid = match delimiter {
            CONCATENATED => {
                let lengths = unpack(bytes).map(|sdu| LENGTH_LEN + sdu.len());
                !bytes.is_empty() && lengths.sum::<usize>() == bytes.len()
            }
            _ => delimiter & !(FIRST | LAST) == FRAGMENT,
        };
        is_valid.then_some(data)
    }

    /// A field that has no delimiting octet on the wire, and so holds a whole SDU or nothing.
    pub(super) fn undelimited(bytes: &'a [u8]) -> Self {
        Self { delimiter: (!bytes.is_empty()).then_some(FRAGMENT | FIRST | LAST), bytes }
    }

    pub(super) fn of(segment: &'a Segment) -> Self {
        let last = if segment.notes.ends_sdu { LAST } else { 0 };
        let delimiter = match segment.mark {
            Mark::Packed => CONCATENATED,
            Mark::First => FRAGMENT | FIRST | last,
            _ => FRAGMENT | last,
        };
        Self { delimiter: Some(delimiter), bytes: segment.bytes() }
    }

    pub(super) fn piece(self) -> Piece<'a> {
        let (mark, ends_sdu) = match self.delimiter {
            None => (Mark::Blank, false),
            Some(CONCATENATED) => (Mark::Packed, true),
            Some(flags) => {
                (if flags & FIRST != 0 { Mark::First } else { Mark::Later }, flags & LAST != 0)
            }
        };
        Piece { bytes: self.bytes, mark, ends_sdu }
    }

    /// Whether it needs an earlier PDU to make sense.
    pub(super) fn continues_sdu(self) -> bool {
        self.piece().mark == Mark::Later
    }
}
