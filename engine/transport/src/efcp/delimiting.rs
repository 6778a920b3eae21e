//! The user data field: a delimiting octet, then an SDU, a fragment, or several SDUs (5.2).

use crate::pool::{Mark, Segment};
use crate::receive_queue::pieces::Piece;
use crate::send_queue::packing::LENGTH_LEN;

const FRAGMENT: u8 = 0x04;
const FIRST: u8 = 0x01;
const LAST: u8 = 0x02;
/// Whole SDUs, each behind its length.
const CONCATENATED: u8 = 0x08;

/// A user data field, which yields its pieces. An empty transfer PDU has none.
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
                let lengths = data.pieces().map(|sdu| LENGTH_LEN + sdu.bytes.len());
                !bytes.is_empty() && lengths.sum::<usize>() == bytes.len()
            }
            _ => delimiter & !(FIRST | LAST) == FRAGMENT,
        };
        is_valid.then_some(data)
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

    /// Whether it needs an earlier PDU to make sense.
    pub(super) fn continues_sdu(self) -> bool {
        self.pieces().next().is_some_and(|piece| !piece.first)
    }

    pub(super) fn pieces(mut self) -> impl Iterator<Item = Piece<'a>> + Clone {
        std::iter::from_fn(move || match self.delimiter? {
            CONCATENATED => {
                let (length, rest) = self.bytes.split_first_chunk()?;
                let (bytes, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
                self.bytes = rest;
                Some(Piece { bytes, first: true, last: true })
            }
            flags => {
                self.delimiter = None;
                Some(Piece {
                    bytes: self.bytes,
                    first: flags & FIRST != 0,
                    last: flags & LAST != 0,
                })
            }
        })
    }
}
