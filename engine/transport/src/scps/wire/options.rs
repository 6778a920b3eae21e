//! TCP options, those of SCPS-TP among them (3.2.3, 3.3.1, 3.4.2.6, 3.5).

use arrayvec::ArrayVec;

use super::Reader;

pub(in crate::scps) const END: u8 = 0;
pub(in crate::scps) const NOP: u8 = 1;
pub(in crate::scps) const MSS: u8 = 2;
pub(in crate::scps) const WINDOW_SCALE: u8 = 3;
pub(in crate::scps) const SACK_PERMITTED: u8 = 4;
pub(in crate::scps) const SACK: u8 = 5;
pub(in crate::scps) const TIMESTAMPS: u8 = 8;
pub(in crate::scps) const CC: u8 = 11;
pub(in crate::scps) const CC_NEW: u8 = 12;
pub(in crate::scps) const CC_ECHO: u8 = 13;
pub(in crate::scps) const CAPABILITIES: u8 = 20;
pub(in crate::scps) const SNACK: u8 = 21;
pub(in crate::scps) const RECORD_BOUNDARY: u8 = 22;
pub(in crate::scps) const CORRUPTION: u8 = 23;

/// The bits of table 3-1.
pub(in crate::scps) mod capability {
    pub(in crate::scps) const BEST_EFFORT: u8 = 0x80;
    pub(in crate::scps) const SHORT_SNACK: u8 = 0x40;
    pub(in crate::scps) const LONG_SNACK: u8 = 0x20;
    pub(in crate::scps) const COMPRESSION: u8 = 0x10;
}

pub(in crate::scps) const MAX_LEN: usize = 40;
/// With the two NOPs before them.
pub(in crate::scps) const TIMESTAMPS_LEN: usize = 12;

/// A SNACK, in units of a full segment from the acknowledgement number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::scps) struct Snack<'a> {
    pub(in crate::scps) offset: u16,
    pub(in crate::scps) size: u16,
    pub(in crate::scps) vector: &'a [u8],
}

impl<'a> Snack<'a> {
    pub(super) fn parse(value: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(value);
        Some(Self { offset: reader.u16()?, size: reader.u16()?, vector: reader.0 })
    }

    /// Each hole's first unit and length. Zeroes after the vector's last one are padding (3.5.2.5.2).
    pub(in crate::scps) fn holes(self) -> impl Iterator<Item = (u32, u32)> + 'a {
        let (offset, size) = (u32::from(self.offset), u32::from(self.size));
        let arrived = move |bit: u32| self.vector[bit as usize / 8] & 0x80 >> (bit % 8) != 0;
        let last = (0..self.vector.len() as u32 * 8).rfind(|&bit| arrived(bit)).unwrap_or(0);
        let listed =
            (0..last).filter(move |&bit| !arrived(bit)).map(move |bit| (offset + size + bit, 1));
        std::iter::once((offset, size)).chain(listed)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::scps) struct Options<'a> {
    pub(in crate::scps) mss: Option<u16>,
    pub(in crate::scps) window_scale: Option<u8>,
    pub(in crate::scps) sack_permitted: bool,
    pub(in crate::scps) timestamp: Option<u32>,
    pub(in crate::scps) timestamp_echo: Option<u32>,
    /// The bits and the connection id.
    pub(in crate::scps) capabilities: Option<[u8; 2]>,
    pub(in crate::scps) ends_record: bool,
    pub(in crate::scps) corruption: bool,
    pub(in crate::scps) count: Option<u32>,
    /// The count came as CC.NEW.
    pub(in crate::scps) count_is_new: bool,
    pub(in crate::scps) count_echo: Option<u32>,
    pub(in crate::scps) sack_blocks: &'a [[u8; 8]],
    /// The one that a compressed header has a field for.
    pub(super) short_snack: Option<Snack<'a>>,
    /// All of the options, if any is a SNACK.
    with_snacks: &'a [u8],
}

/// Each option's kind and value, or `None` where its length is impossible.
fn split(bytes: &[u8]) -> impl Iterator<Item = Option<(u8, &[u8])>> {
    let mut reader = Reader(bytes);
    std::iter::from_fn(move || {
        let kind = std::iter::from_fn(|| reader.u8())
            .find(|&kind| kind != NOP)
            .filter(|&kind| kind != END)?;
        Some(
            reader
                .u8()
                .and_then(|len| reader.bytes(usize::from(len).checked_sub(2)?))
                .map(|value| (kind, value)),
        )
    })
}

impl<'a> Options<'a> {
    /// Unknown options are skipped. A known one of the wrong length is malformed.
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut options = Self::default();
        for option in split(bytes) {
            let (kind, value) = option?;
            let word = || value.try_into().ok().map(u32::from_be_bytes);
            match (kind, value) {
                (MSS, &[high, low]) => options.mss = Some(u16::from_be_bytes([high, low])),
                (WINDOW_SCALE, &[shift]) => options.window_scale = Some(shift),
                (SACK_PERMITTED, []) => options.sack_permitted = true,
                (SACK, _) if value.len().is_multiple_of(8) => {
                    options.sack_blocks = value.as_chunks().0
                }
                (TIMESTAMPS, _) if value.len() == 8 => {
                    let mut reader = Reader(value);
                    (options.timestamp, options.timestamp_echo) = (reader.u32(), reader.u32());
                }
                (CC | CC_NEW, _) => {
                    (options.count, options.count_is_new) = (Some(word()?), kind == CC_NEW)
                }
                (CC_ECHO, _) => options.count_echo = Some(word()?),
                // Other lengths are the extended capabilities of a later edition.
                (CAPABILITIES, &[bits, id]) => {
                    options.capabilities = options.capabilities.or(Some([bits, id]))
                }
                (SNACK, _) if value.len() >= 4 => options.with_snacks = bytes,
                (RECORD_BOUNDARY, []) => options.ends_record = true,
                (CORRUPTION, []) => options.corruption = true,
                (MSS..=SACK | TIMESTAMPS | SNACK..=CORRUPTION, _) => return None,
                _ => {}
            }
        }
        Some(options)
    }

    pub(in crate::scps) fn snacks(&self) -> impl Iterator<Item = Snack<'a>> + use<'a> {
        let listed = split(self.with_snacks).flatten().filter(|&(kind, _)| kind == SNACK);
        self.short_snack.into_iter().chain(listed.filter_map(|(_, value)| Snack::parse(value)))
    }
}

/// Options to send, apart from the timestamps and the record boundary, which compression treats itself.
#[derive(Clone, Debug, Default)]
pub(in crate::scps) struct OptionList(ArrayVec<u8, MAX_LEN>);

impl OptionList {
    pub(in crate::scps) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The bytes left beside timestamps.
    pub(in crate::scps) fn room(&self) -> usize {
        (MAX_LEN - TIMESTAMPS_LEN).saturating_sub(self.0.len())
    }

    /// Adds an option if there is room for it.
    pub(in crate::scps) fn push(&mut self, kind: u8, value: &[u8]) {
        if 2 + value.len() <= self.room() {
            self.0.extend([kind, 2 + value.len() as u8]);
            self.0.extend(value.iter().copied());
        }
    }
}
