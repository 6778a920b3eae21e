//! What a peer says about itself when it opens a flow.

use std::fmt::{self, Write};

use arrayvec::ArrayVec;

/// An ICCID starts with the digits 89, and its nibbles are swapped (ETSI TS 102 221).
const ICCID_FIRST_BYTE: u8 = 0x98;
const FILLER: u8 = 0xF;

/// Opaque bytes, most often an ICCID. It shows as digits then, and otherwise as hexadecimal.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Identity(Bytes);

/// Every flow has an identity, so it takes two words and an ICCID needs no allocation.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Bytes {
    /// The bytes beyond `len` are zero.
    Short { len: u8, bytes: [u8; MAX_SHORT] },
    /// The outer box makes the pointer one word.
    Long(Box<Box<[u8]>>),
}

const MAX_SHORT: usize = 14;

impl Identity {
    /// Encodes 17 to 20 digits that start with 89 as a card does.
    pub fn from_iccid(digits: &str) -> Option<Self> {
        let valid = (17..=20).contains(&digits.len())
            && digits.starts_with("89")
            && digits.bytes().all(|b| b.is_ascii_digit());
        let swapped = |pair: &[u8]| {
            (pair.get(1).map_or(FILLER, |digit| digit - b'0') << 4) | (pair[0] - b'0')
        };
        valid.then(|| {
            Self::from(&digits.as_bytes().chunks(2).map(swapped).collect::<ArrayVec<_, 10>>()[..])
        })
    }

    /// The bytes as they travel.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Bytes::Short { len, bytes } => &bytes[..MAX_SHORT.min((*len).into())],
            Bytes::Long(bytes) => bytes,
        }
    }

    /// The value of each digit, if it is an ICCID.
    pub fn iccid_digits(&self) -> Option<impl Iterator<Item = u8>> {
        self.is_iccid().then(|| self.nibbles().filter(|&nibble| nibble != FILLER))
    }

    /// Whether it shows as text that starts with `prefix`, in either case.
    pub fn starts_with(&self, prefix: &str) -> bool {
        let mut shown = self.digits().map(u32::from);
        prefix.chars().all(|digit| digit.to_digit(16).is_some_and(|it| shown.next() == Some(it)))
    }

    /// The values of its hexadecimal digits in the order in which they show, with an ICCID's filler.
    pub fn digits(&self) -> impl Iterator<Item = u8> {
        let swap = self.is_iccid();
        let bytes =
            self.as_bytes().iter().map(move |byte| if swap { byte.rotate_left(4) } else { *byte });
        bytes.flat_map(|byte| [byte >> 4, byte & 0xF])
    }

    fn nibbles(&self) -> impl Iterator<Item = u8> {
        self.as_bytes().iter().flat_map(|byte| [byte & 0xF, byte >> 4])
    }

    fn is_iccid(&self) -> bool {
        matches!(self.as_bytes(), bytes @ [ICCID_FIRST_BYTE, ..] if (9..=10).contains(&bytes.len()))
            && self.nibbles().take(17).all(|nibble| nibble <= 9)
            && self.nibbles().skip_while(|&nibble| nibble <= 9).all(|nibble| nibble == FILLER)
    }
}

impl From<&[u8]> for Identity {
    fn from(bytes: &[u8]) -> Self {
        let mut short = [0; MAX_SHORT];
        let Some(start) = short.get_mut(..bytes.len()) else {
            return Self(Bytes::Long(Box::new(bytes.into())));
        };
        start.copy_from_slice(bytes);
        Self(Bytes::Short { len: bytes.len() as u8, bytes: short })
    }
}

impl Default for Identity {
    fn default() -> Self {
        Self::from(&[][..])
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Identity").field(&self.as_bytes()).finish()
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        if let Some(digits) = self.iccid_digits() {
            text.extend(digits.map(|digit| char::from(b'0' + digit)));
        } else {
            self.as_bytes().iter().try_for_each(|byte| write!(text, "{byte:02x}"))?;
        }
        f.pad(&text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_iccid_has_swapped_nibbles_and_a_filler() {
        let identity = Identity::from_iccid("8949012345678901234").unwrap();
        assert_eq!(
            identity.as_bytes(),
            [0x98, 0x94, 0x10, 0x32, 0x54, 0x76, 0x98, 0x10, 0x32, 0xF4]
        );
        assert_eq!(identity.to_string(), "8949012345678901234");
    }

    #[test]
    fn every_length_of_iccid_round_trips() {
        for len in 17..=20 {
            let digits = &"89490123456789012345"[..len];
            assert_eq!(Identity::from_iccid(digits).unwrap().to_string(), digits);
        }
    }

    #[test]
    fn bytes_of_any_length_are_kept() {
        let bytes: Vec<u8> = (1..=40).collect();
        (0..=40)
            .for_each(|len| assert_eq!(Identity::from(&bytes[..len]).as_bytes(), &bytes[..len]));
        assert_ne!(Identity::from(&[0][..]), Identity::default());
    }

    #[test]
    fn a_prefix_is_one_of_the_text() {
        let (iccid, other) =
            (Identity::from_iccid("8949012345678901234").unwrap(), Identity::from(&[0xAB, 1][..]));
        assert!(["", "8", "89490", "8949012345678901234"].iter().all(|it| iccid.starts_with(it)));
        assert!(
            !["98", "8948", "89x", "89490123456789012340"].iter().any(|it| iccid.starts_with(it))
        );
        assert!(other.starts_with("aB0") && !other.starts_with("ab010"));
    }

    #[test]
    fn other_text_is_no_iccid() {
        for text in
            ["", "8949", "1249012345678901234", "894901234567890123x", "894901234567890123456"]
        {
            assert_eq!(Identity::from_iccid(text), None, "{text}");
        }
    }

    #[test]
    fn other_bytes_show_as_hexadecimal() {
        assert_eq!(Identity::from(&b"\x98\x1b\n"[..]).to_string(), "981b0a");
        assert_eq!(
            Identity::from(&[0x98, 0xA4, 0, 0, 0, 0, 0, 0, 0, 0][..]).to_string(),
            "98a40000000000000000"
        );
        assert_eq!(Identity::default().to_string(), "");
    }
}
