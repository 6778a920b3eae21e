//! How SDUs are marked in the TCP stream of one flow.

/// How SDUs are marked in the TCP stream of one flow.
///
/// ```
/// use tpgate_relay::Framing;
///
/// let mut stream = Vec::new();
/// Framing::U16.write_prefix(2, &mut stream);
/// stream.extend_from_slice(b"hi");
/// assert_eq!(Framing::U16.split(&stream, 1024), Ok(Some((&b"hi"[..], 4))));
/// assert_eq!(Framing::U16.split(&stream[..3], 1024), Ok(None));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Framing {
    /// A big-endian 32-bit length before each SDU.
    #[default]
    U32,
    /// A big-endian 16-bit length before each SDU.
    U16,
    /// Each SDU is itself a one-byte tag, a BER length and a value, like the secured packets of
    /// ETSI TS 102 225.
    BerTlv,
    /// A byte stream without boundaries.
    Raw,
}

/// Why the rest of a stream cannot be split into SDUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FramingError {
    /// The announced length is above the limit.
    #[error("the SDU is larger than the limit")]
    TooLarge,
    /// A BER length is indefinite, or has more than four bytes after its first.
    #[error("a BER length is indefinite or longer than four bytes")]
    Malformed,
}

/// The tag, `0x84` and four bytes of length.
const LONGEST_BER_HEADER: usize = 6;

/// Where an SDU lies in a stream. Its length is the sender's claim, and may not fit a `usize`.
struct Extent {
    start: usize,
    len: u64,
}

impl Framing {
    /// The largest SDU that this framing can express.
    #[must_use]
    pub fn max_sdu(self) -> usize {
        match self {
            Self::U32 => u32::MAX as usize,
            Self::U16 => usize::from(u16::MAX),
            Self::BerTlv => (u32::MAX as usize).saturating_add(LONGEST_BER_HEADER),
            Self::Raw => usize::MAX,
        }
    }

    /// Appends what goes before an SDU of `len` bytes, which is nothing for `BerTlv` and `Raw`.
    ///
    /// # Panics
    /// If `len` is above [`max_sdu`](Self::max_sdu).
    #[inline]
    pub fn write_prefix(self, len: usize, out: &mut Vec<u8>) {
        assert!(len <= self.max_sdu(), "{self:?} cannot frame {len} bytes");
        match self {
            Self::U32 => out.extend_from_slice(&(len as u32).to_be_bytes()),
            Self::U16 => out.extend_from_slice(&(len as u16).to_be_bytes()),
            Self::BerTlv | Self::Raw => {}
        }
    }

    /// The first SDU of `input` and the number of bytes that it occupies, or `None` while it is
    /// incomplete. The SDU may be empty.
    ///
    /// With `BerTlv` the SDU is the whole TLV. With `Raw` it is up to `limit` of the bytes that are
    /// there.
    ///
    /// # Errors
    /// `TooLarge` as soon as the length shows that the SDU is above `limit`, so that nobody has to
    /// buffer it, and `Malformed` for a BER length that cannot be read.
    #[inline]
    pub fn split(self, input: &[u8], limit: usize) -> Result<Option<(&[u8], usize)>, FramingError> {
        let extent = match self {
            Self::U32 => input.get(..4).map(Extent::after),
            Self::U16 => input.get(..2).map(Extent::after),
            Self::BerTlv => Extent::of_tlv(input)?,
            // At least one byte, so that a limit of 0 is an error and not endless empty SDUs.
            Self::Raw => (!input.is_empty())
                .then(|| Extent { start: 0, len: input.len().min(limit).max(1) as u64 }),
        };
        let Some(Extent { start, len }) = extent else {
            return Ok(None);
        };
        let len =
            usize::try_from(len).ok().filter(|&len| len <= limit).ok_or(FramingError::TooLarge)?;
        Ok(input[start..].get(..len).map(|sdu| (sdu, start + len)))
    }
}

impl Extent {
    #[inline]
    fn after(prefix: &[u8]) -> Self {
        Self { start: prefix.len(), len: big_endian(prefix) }
    }

    fn of_tlv(input: &[u8]) -> Result<Option<Self>, FramingError> {
        let [_tag, first, rest @ ..] = input else {
            return Ok(None);
        };
        let after_first = match *first {
            0x00..=0x7f => Some(u64::from(*first)),
            0x81..=0x84 => rest
                .get(..usize::from(first & 0x7f))
                .map(|length| length.len() as u64 + big_endian(length)),
            _ => return Err(FramingError::Malformed),
        };
        Ok(after_first.map(|len| Self { start: 0, len: 2 + len }))
    }
}

#[inline]
fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
