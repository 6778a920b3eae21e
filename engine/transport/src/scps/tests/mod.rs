//! Packet scripts, by topic. `notation` says how segments are written, and `host` plays them.

mod extensions;
mod host;
mod notation;
mod opening;
mod packet;
mod reopening;
mod repeats;
