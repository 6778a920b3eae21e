//! Codecs for tpgate's backend protocols: [`Framing`] and [`proxy`] for connection mode, and [`mux`].
//!
//! They do no I/O. Writers append to a `Vec<u8>` and allocate nothing else; parsers borrow from their
//! input, and no input makes them panic.

#![forbid(unsafe_code)]

mod framing;
// A backend has its own HTTP library, so this is for the gateway only. It may change in any release.
#[doc(hidden)]
pub mod http;
pub mod mux;
pub mod proxy;

pub use framing::{Framing, FramingError};
