//! Packet scripts, by topic. `notation` says how PDUs are written, and `host` plays them.

mod annex_a;
mod captures;
mod closing;
mod codec;
mod confirmation;
mod handshake;
mod host;
mod memory;
mod notation;
mod random;
mod recovery;
mod restart;
mod timers;
mod transfer;
mod window;
