//! The fields that say how a packet is secured (TS 102 225 clause 5).

use std::fmt;

use crate::Error;
use crate::crypto::{Checksum, Cipher};
use crate::key::Keys;

/// What carries a packet. It decides the identifier and the coding of the length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bearer {
    /// One packet in each SDU.
    Cattp,
    /// The packet is what follows the user data header (3GPP TS 31.115).
    Sms,
}

/// The security parameter indicator (5.1.1). `16 39` asks for a cryptographic checksum, ciphering and a
/// higher counter, and for a response that is secured alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spi(pub [u8; 2]);

/// The security of one direction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Level {
    pub(crate) integrity: Integrity,
    pub(crate) is_ciphered: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Integrity {
    None,
    Redundancy,
    Cryptographic,
    Signature,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CounterMode {
    None,
    Unchecked,
    Higher,
    Next,
}

impl Level {
    pub(crate) const CLEAR: Self = Self { integrity: Integrity::None, is_ciphered: false };

    fn from_bits(bits: u8) -> Self {
        use Integrity::{Cryptographic, None, Redundancy, Signature};
        let integrity = [None, Redundancy, Cryptographic, Signature][usize::from(bits & 3)];
        Self { integrity, is_ciphered: bits & 4 != 0 }
    }

    pub(crate) fn uses_a_key(self) -> bool {
        self.is_ciphered || self.integrity >= Integrity::Cryptographic
    }

    /// Whether only the holder of a key can make a packet that passes.
    pub(crate) fn authenticates(self) -> bool {
        self.uses_a_key() && self.integrity != Integrity::None
    }
}

impl Spi {
    pub(crate) fn command(self) -> Level {
        Level::from_bits(self.0[0])
    }

    pub(crate) fn response(self) -> Level {
        Level::from_bits(self.0[1] >> 2)
    }

    pub(crate) fn counter_mode(self) -> CounterMode {
        use CounterMode::{Higher, Next, None, Unchecked};
        [None, Unchecked, Higher, Next][usize::from(self.0[0] >> 3 & 3)]
    }

    pub(crate) fn wants_response(self, status: Status) -> bool {
        match self.0[1] & 3 {
            1 => true,
            2 => status != Status::ACCEPTED,
            _ => false,
        }
    }

    /// Compares each field with that of a minimum security level, which is coded as the first byte.
    pub(crate) fn meets(self, minimum: u8) -> bool {
        let least = Self([minimum, 0]);
        self.command().integrity >= least.command().integrity
            && self.command().is_ciphered >= least.command().is_ciphered
            && self.counter_mode() >= least.counter_mode()
    }
}

/// A response's status code (5.2). It says whether the packet passed, not whether its commands worked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Status(pub u8);

#[allow(missing_docs, reason = "the names are the standard's")]
impl Status {
    pub const ACCEPTED: Self = Self(0x00);
    pub const WRONG_CHECKSUM: Self = Self(0x01);
    pub const COUNTER_LOW: Self = Self(0x02);
    pub const COUNTER_HIGH: Self = Self(0x03);
    pub const COUNTER_BLOCKED: Self = Self(0x04);
    pub const CIPHERING_ERROR: Self = Self(0x05);
    pub const SECURITY_ERROR: Self = Self(0x06);
    pub const UNKNOWN_TAR: Self = Self(0x09);
    pub const INSUFFICIENT_SECURITY: Self = Self(0x0A);
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MEANINGS: [&str; 12] = [
            "accepted",
            "wrong checksum",
            "counter too low",
            "counter too high",
            "counter blocked",
            "deciphering failed",
            "other security error",
            "no memory",
            "more time needed",
            "unknown TAR",
            "insufficient security",
            "response follows by SMS",
        ];
        write!(f, "{:02x} {}", self.0, MEANINGS.get(usize::from(self.0)).unwrap_or(&"reserved"))
    }
}

/// A command's header. It also decides how the response is secured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// What is protected.
    pub spi: Spi,
    /// The key version in the high nibble. The low one is 2 for AES, and 5 or 9 for 3DES with two
    /// or three keys.
    pub kic: u8,
    /// As `kic`, for the checksum. With a redundancy check, 1 is CRC-16 and 5 is CRC-32.
    pub kid: u8,
    /// The application on the card.
    pub tar: [u8; 3],
    /// The replay counter, up to [`MAX_COUNTER`](Self::MAX_COUNTER).
    pub counter: u64,
    /// Whether an AES checksum has 4 bytes instead of 8.
    pub has_short_mac: bool,
}

impl Header {
    /// A card whose counter has reached this is blocked.
    pub const MAX_COUNTER: u64 = (1 << 40) - 1;

    /// A header whose cryptographic checksums have 8 bytes.
    pub fn new(spi: Spi, kic: u8, kid: u8, tar: [u8; 3], counter: u64) -> Self {
        Self { spi, kic, kid, tar, counter, has_short_mac: false }
    }

    pub(crate) fn protection<'k>(
        &self,
        level: Level,
        keys: &'k Keys,
    ) -> Result<Protection<'k>, Error> {
        let checksum = match (level.integrity, self.kid & 0x0F) {
            (Integrity::None, _) => Checksum::None,
            (Integrity::Redundancy, 1) => Checksum::Crc16,
            (Integrity::Redundancy, 5) => Checksum::Crc32,
            (Integrity::Cryptographic, algorithm) => {
                let len = if self.has_short_mac && algorithm == 2 { 4 } else { 8 };
                Checksum::Mac(Cipher::new(self.kid, &keys.kid)?, len)
            }
            _ => return Err(Error::Algorithm),
        };
        let cipher = level.is_ciphered.then(|| Cipher::new(self.kic, &keys.kic)).transpose()?;
        Ok(Protection { checksum, cipher })
    }
}

/// The algorithms of one direction, with their keys.
#[derive(Clone, Copy)]
pub(crate) struct Protection<'k> {
    pub(crate) checksum: Checksum<'k>,
    pub(crate) cipher: Option<Cipher<'k>>,
}
