//! A card's secret keys.

use std::fmt;

use crate::Error;

/// A key for AES or 3DES. Its `Debug` form shows only its length.
#[derive(Clone)]
pub struct Key {
    bytes: [u8; 32],
    len: u8,
}

impl Key {
    /// Takes 16, 24 or 32 bytes.
    pub fn new(key: &[u8]) -> Result<Self, Error> {
        if !matches!(key.len(), 16 | 24 | 32) {
            return Err(Error::KeyLength);
        }
        let mut bytes = [0; 32];
        bytes[..key.len()].copy_from_slice(key);
        Ok(Self { bytes, len: key.len() as u8 })
    }

    /// The secret itself.
    pub fn expose(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }

    /// A 16-byte key that is the AES-CMAC of `label` under this one.
    pub fn derive(&self, label: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes[..16].copy_from_slice(&crate::crypto::cmac(self.expose(), &[label]));
        Self { bytes, len: 16 }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({} bytes)", self.len)
    }
}

/// The two keys of one key version.
#[derive(Clone, Debug)]
pub struct Keys {
    /// For ciphering.
    pub kic: Key,
    /// For the cryptographic checksum.
    pub kid: Key,
}
