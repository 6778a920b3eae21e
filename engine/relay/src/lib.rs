//! Codecs for tpgate's backend protocols: [`Framing`] and [`proxy`] for connection mode, and [`mux`].
//!
//! They do no I/O. Writers append to a `Vec<u8>` and allocate nothing else; parsers borrow from their
//! input, and no input makes them panic.

#![forbid(unsafe_code)]

mod framing;
pub mod mux;
pub mod proxy;

pub use framing::{Framing, FramingError};
