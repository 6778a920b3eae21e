//! A seeded network with a virtual clock that drives whole tpgate shards.
//!
//! A [`Scenario`] joins model peers to model backends through a gateway. [`Scenario::run`] plays it
//! to its end, and panics when one of these promises is broken:
//!
//! - each SDU arrives once, whole and in order, or both sides learn that the flow failed;
//! - where a best-effort flow has gaps, they and the data account for every position;
//! - the shards keep to the contract of [`tpgate_io::Io`] and to the backend protocols;
//! - no shard spins, and no flow is stuck;
//! - afterwards no buffer, timer, table entry, stream or flow quota is left.
//!
//! [`for_each_seed`] tells how to replay a failure. [`Exchange`] is a much smaller loop for
//! measurements. [`mobile`] has mobile networks, and a card that shares no code with the engine.
//!
//! This crate serves tpgate's own tests and benchmarks, and may change in any release.

#![forbid(unsafe_code)]

pub mod mobile;

mod application;
mod carrier;
mod exchange;
mod host;
mod link;
mod peer;
mod scenario;
mod seeds;
mod server;
mod tcp;
mod world;

pub use application::{End, Side};
pub use carrier::Cut;
pub use exchange::Exchange;
pub use link::{Faults, Traffic};
pub use scenario::{Misdeed, Order, Outcome, Pace, Role, Scenario, Script, Silence};
pub use seeds::for_each_seed;
