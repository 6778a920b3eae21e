//! The ciphers and checksums that KIc and KID name (TS 102 225 clauses 5.1.2 and 5.1.3).

use aes::cipher::{
    Array, BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, KeyInit,
    KeyIvInit,
};
use aes::{Aes128, Aes128Enc, Aes192, Aes192Enc, Aes256, Aes256Enc};
use cmac::{Cmac, Mac};
use crc::{CRC_16_IBM_SDLC, CRC_32_ISO_HDLC, Crc};
use des::{TdesEde2, TdesEde3};

use crate::Error;
use crate::key::Key;

static CRC_16: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_SDLC);
static CRC_32: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);
const CHECKED: &str = "the key's length was checked";

/// A block cipher in CBC mode with a zero IV, and a key that suits it.
#[derive(Clone, Copy)]
pub(crate) enum Cipher<'k> {
    Aes(&'k [u8]),
    TripleDes(&'k [u8]),
}

impl<'k> Cipher<'k> {
    /// `coding` is the KIc or KID byte.
    pub(crate) fn new(coding: u8, key: &'k Key) -> Result<Self, Error> {
        match (coding & 0x0F, key.expose()) {
            (2, key) => Ok(Self::Aes(key)),
            (5, key) if key.len() == 16 => Ok(Self::TripleDes(key)),
            (9, key) if key.len() == 24 => Ok(Self::TripleDes(key)),
            (5 | 9, _) => Err(Error::KeyLength),
            _ => Err(Error::Algorithm),
        }
    }

    pub(crate) fn block_len(self) -> usize {
        match self {
            Self::Aes(_) => 16,
            Self::TripleDes(_) => 8,
        }
    }

    pub(crate) fn encrypt(self, blocks: &mut [u8]) {
        match self {
            Self::Aes(key) if key.len() == 16 => encrypt::<Aes128Enc>(key, blocks),
            Self::Aes(key) if key.len() == 24 => encrypt::<Aes192Enc>(key, blocks),
            Self::Aes(key) => encrypt::<Aes256Enc>(key, blocks),
            Self::TripleDes(key) if key.len() == 16 => encrypt::<TdesEde2>(key, blocks),
            Self::TripleDes(key) => encrypt::<TdesEde3>(key, blocks),
        }
    }

    pub(crate) fn decrypt(self, blocks: &mut [u8]) {
        match self {
            Self::Aes(key) if key.len() == 16 => decrypt::<Aes128>(key, blocks),
            Self::Aes(key) if key.len() == 24 => decrypt::<Aes192>(key, blocks),
            Self::Aes(key) => decrypt::<Aes256>(key, blocks),
            Self::TripleDes(key) if key.len() == 16 => decrypt::<TdesEde2>(key, blocks),
            Self::TripleDes(key) => decrypt::<TdesEde3>(key, blocks),
        }
    }
}

fn encrypt<C: BlockCipherEncrypt + KeyInit>(key: &[u8], blocks: &mut [u8]) {
    let key = key.try_into().expect(CHECKED);
    cbc::Encryptor::<C>::new(key, &Array::default())
        .encrypt_blocks(Array::slice_as_chunks_mut(blocks).0);
}

fn decrypt<C: BlockCipherDecrypt + KeyInit>(key: &[u8], blocks: &mut [u8]) {
    let key = key.try_into().expect(CHECKED);
    cbc::Decryptor::<C>::new(key, &Array::default())
        .decrypt_blocks(Array::slice_as_chunks_mut(blocks).0);
}

/// What fills a packet's checksum field.
#[derive(Clone, Copy)]
pub(crate) enum Checksum<'k> {
    None,
    Crc16,
    Crc32,
    /// A MAC that is cut to this many bytes.
    Mac(Cipher<'k>, usize),
}

impl Checksum<'_> {
    pub(crate) fn len(self) -> usize {
        match self {
            Self::None => 0,
            Self::Crc16 => 2,
            Self::Crc32 => 4,
            Self::Mac(_, len) => len,
        }
    }

    /// The checksum of the joined `parts` is the first [`len`](Self::len) bytes of the result.
    pub(crate) fn compute(self, parts: &[&[u8]]) -> [u8; 8] {
        let mut sum = [0; 8];
        match self {
            Self::None => {}
            Self::Crc16 => {
                let mut digest = CRC_16.digest();
                parts.iter().for_each(|part| digest.update(part));
                sum[..2].copy_from_slice(&digest.finalize().to_be_bytes());
            }
            Self::Crc32 => {
                let mut digest = CRC_32.digest();
                parts.iter().for_each(|part| digest.update(part));
                sum[..4].copy_from_slice(&digest.finalize().to_be_bytes());
            }
            Self::Mac(Cipher::Aes(key), _) => sum.copy_from_slice(&cmac(key, parts)[..8]),
            // Every block goes through all of 3DES, which the "retail" MAC does only for the last.
            Self::Mac(cipher, _) => {
                let mut blocks = parts.concat();
                blocks.resize(blocks.len().next_multiple_of(8), 0);
                cipher.encrypt(&mut blocks);
                sum = blocks.last_chunk().copied().unwrap_or_default();
            }
        }
        sum
    }
}

/// `key` has 16, 24 or 32 bytes.
pub(crate) fn cmac(key: &[u8], parts: &[&[u8]]) -> [u8; 16] {
    fn run<M: Mac + KeyInit>(key: &[u8], parts: &[&[u8]]) -> [u8; 16] {
        let mut mac = M::new_from_slice(key).expect(CHECKED);
        parts.iter().for_each(|part| mac.update(part));
        mac.finalize().into_bytes()[..].try_into().expect("an AES block has 16 bytes")
    }
    match key.len() {
        16 => run::<Cmac<Aes128Enc>>(key, parts),
        24 => run::<Cmac<Aes192Enc>>(key, parts),
        _ => run::<Cmac<Aes256Enc>>(key, parts),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crcs_give_their_catalogued_check_values() {
        let parts: [&[u8]; 2] = [b"1234", b"56789"];
        assert_eq!(Checksum::Crc16.compute(&parts)[..2], [0x90, 0x6E]);
        assert_eq!(Checksum::Crc32.compute(&parts)[..4], [0xCB, 0xF4, 0x39, 0x26]);
    }
}
