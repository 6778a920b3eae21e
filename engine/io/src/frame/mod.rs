//! Ethernet frames, for the carriers that bypass the kernel. Nothing here does I/O.

#![allow(unreachable_pub, missing_docs, reason = "public under the feature for fuzzing")]

pub mod control;
pub mod ip;
pub mod link;
pub mod udp;

use crate::sys::field;

/// Why a frame holds no datagram for us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// A header is damaged or impossible.
    Damaged,
    Fragment,
    /// It is for another host, protocol or port.
    Foreign,
}

#[inline]
fn word(bytes: &[u8], at: usize) -> Option<u16> {
    field(bytes, at).map(u16::from_be_bytes)
}
