//! Packet scripts, by topic. `notation` says how segments are written, and `host` plays them.

mod closing;
mod confirmation;
mod defences;
mod disorder;
mod extensions;
mod holding;
mod host;
mod icmp;
mod malformed;
mod memory;
mod notation;
mod opening;
mod pair;
mod persistence;
mod random;
mod recovery;
mod reopening;
mod repeats;
mod sharing;
mod stalls;
mod transfer;
mod window;

use tpgate_testkit::packet;
