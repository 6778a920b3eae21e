//! The gateway's counterparts, written from the specifications. They share no code with it.

// Each test crate uses a different part of this.
#![allow(dead_code, clippy::unwrap_used)]

pub(crate) mod card;
pub(crate) mod mux;
pub(crate) mod pdu;
pub(crate) mod server;

/// Bytes that differ with their place and with `salt`.
pub(crate) fn pattern(salt: usize, len: usize) -> Vec<u8> {
    (0..len).map(|index| ((index + salt) % 251) as u8).collect()
}

fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}
