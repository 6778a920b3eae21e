//! The 16 bytes that start every frame.

use super::Error;

/// The length of a frame's header.
pub const HEADER_LEN: usize = 16;
/// The longest payload of any frame.
pub const MAX_PAYLOAD: usize = 16 << 20;
/// The longest payload of the known frames other than DATA, which a reader has to hold whole.
pub(super) const MAX_CONTROL_PAYLOAD: usize = 64 << 10;

/// The flags of DATA. Combine them with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub(super) u8);

impl Flags {
    /// A whole SDU, or its last part.
    pub const NONE: Self = Self(0);
    /// The SDU continues in the flow's next DATA.
    pub const MORE: Self = Self(0x01);
    /// The frame also confirms one SDU, as CONFIRM would.
    pub const CONFIRMS: Self = Self(0x02);
    /// The SDU is expedited data, which comes in one frame.
    pub const EXPEDITED: Self = Self(0x04);

    /// The flags of a header, without those that this version does not know.
    pub fn of(header: &Header) -> Self {
        Self(header.flags & 0x07)
    }

    /// Whether all of `flags` are set.
    pub fn has(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }
}

impl std::ops::BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Frame types.
pub(super) mod kind {
    pub(crate) const HELLO: u8 = 1;
    pub(crate) const OPEN: u8 = 2;
    pub(crate) const DATA: u8 = 3;
    pub(crate) const CLOSE: u8 = 4;
    pub(crate) const CREDIT: u8 = 5;
    pub(crate) const PING: u8 = 6;
    pub(crate) const PONG: u8 = 7;
    pub(crate) const RECEIPT: u8 = 8;
    pub(crate) const DIAL: u8 = 9;
    pub(crate) const DIAL_FAILED: u8 = 10;
    pub(crate) const END: u8 = 11;
    pub(crate) const GAP: u8 = 12;
    pub(crate) const ABANDONED: u8 = 13;
    pub(crate) const CONFIRM: u8 = 14;
}

/// A frame's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The length of the payload that follows.
    pub len: usize,
    /// The frame's type.
    pub kind: u8,
    /// Flags, whose meaning depends on the type.
    pub flags: u8,
    /// The flow, or 0 for the link itself.
    pub flow: u64,
}

impl Header {
    /// Reads a header.
    ///
    /// # Errors
    /// If its reserved field is not zero, or its payload is too long for its type.
    #[inline]
    pub fn parse(bytes: &[u8; HEADER_LEN]) -> Result<Self, Error> {
        let [l0, l1, l2, l3, kind, flags, 0, 0, flow @ ..] = *bytes else {
            return Err(Error::Reserved);
        };
        let len = u32::from_be_bytes([l0, l1, l2, l3]) as usize;
        let header = Self { len, kind, flags, flow: u64::from_be_bytes(flow) };
        if len > MAX_CONTROL_PAYLOAD && len > header.max_len() {
            return Err(Error::TooLarge { kind, len });
        }
        Ok(header)
    }

    /// Whether the frame is DATA.
    #[inline]
    #[must_use]
    pub fn is_data(&self) -> bool {
        self.kind == kind::DATA
    }

    /// Whether this version knows the frame's type. The payload of any other can be skipped unread.
    #[inline]
    #[must_use]
    pub fn is_known(&self) -> bool {
        (kind::HELLO..=kind::CONFIRM).contains(&self.kind)
    }

    #[inline]
    fn max_len(&self) -> usize {
        if self.is_data() || !self.is_known() { MAX_PAYLOAD } else { MAX_CONTROL_PAYLOAD }
    }

    #[inline]
    pub(super) fn to_bytes(self) -> [u8; HEADER_LEN] {
        assert!(
            self.len <= self.max_len(),
            "{} bytes do not fit a frame of type {}",
            self.len,
            self.kind
        );
        let mut bytes = [0; HEADER_LEN];
        bytes[..4].copy_from_slice(&(self.len as u32).to_be_bytes());
        bytes[4] = self.kind;
        bytes[5] = self.flags;
        bytes[8..].copy_from_slice(&self.flow.to_be_bytes());
        bytes
    }
}

/// Appends the header of a DATA frame, whose `len` bytes the caller appends next.
///
/// # Panics
/// If `len` is above [`MAX_PAYLOAD`].
#[inline]
pub fn write_data_header(flow: u64, len: usize, flags: Flags, out: &mut Vec<u8>) {
    out.extend_from_slice(&Header { len, kind: kind::DATA, flags: flags.0, flow }.to_bytes());
}
