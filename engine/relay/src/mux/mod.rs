//! The mux protocol, which carries many flows on one TCP link. `docs/mux.md` specifies it.
//!
//! A backend appends what it reads to a buffer and calls [`Frame::split`] until that yields `None`:
//!
//! ```
//! use tpgate_relay::mux::Frame;
//!
//! let (mut received, mut reply) = (Vec::new(), Vec::new());
//! # Frame::Ping(b"1").write(0, &mut received);
//! let mut used = 0;
//! while let Some((flow, frame, len)) = Frame::split(&received[used..])? {
//!     if let Frame::Ping(bytes) = frame {
//!         Frame::Pong(bytes).write(flow, &mut reply);
//!     }
//!     used += len;
//! }
//! received.drain(..used);
//! # assert_eq!(Frame::split(&reply)?, Some((0, Frame::Pong(b"1"), 17)));
//! # Ok::<(), tpgate_relay::mux::Error>(())
//! ```
//!
//! A reader that does not want to buffer whole frames uses [`Header::parse`] and [`Frame::parse`].

mod attributes;
mod frame;
mod header;
mod payloads;
mod reason;

pub use frame::Frame;
pub use header::{Flags, HEADER_LEN, Header, MAX_PAYLOAD, write_data_header};
pub use payloads::{Dial, Hello, Open};
pub use reason::Reason;

/// How the other end broke the protocol. The link cannot be used any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The two bytes after the flags are not zero.
    #[error("the reserved field of a frame header is not zero")]
    Reserved,
    /// The payload is above [`MAX_PAYLOAD`], or above 64 KiB in a known frame other than DATA.
    #[error("a frame of type {kind} cannot have {len} bytes of payload")]
    TooLarge {
        /// The frame's type.
        kind: u8,
        /// The length in its header.
        len: usize,
    },
    /// HELLO does not start with `TPGW`.
    #[error("HELLO does not start with TPGW")]
    Magic,
    /// HELLO names this version, and not 1.
    #[error("HELLO has version {0}, and only 1 is known")]
    Version(u16),
    /// The payload of a frame of this type does not have the type's layout.
    #[error("a frame of type {0} has a malformed payload")]
    Malformed(u8),
}
