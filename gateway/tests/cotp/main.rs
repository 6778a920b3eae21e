//! ISO 8073 through the real binary, on each of its carriers.

#![allow(clippy::unwrap_used)]

#[path = "../peer/mod.rs"]
mod peer;
#[path = "../support/mod.rs"]
mod support;

#[macro_use]
#[allow(dead_code, reason = "the relay tests use the rest of their rig")]
#[path = "../relay/rig.rs"]
mod rig;

mod entity;
mod setup;
mod tpdu;

mod backends;
mod class_4;
mod dialling;
mod faults;
mod multiplexing;
mod operations;
mod pressure;
mod real_peers;
mod reassignment;
mod relay;
