//! The real binary between cards and backends, as its users see it.

#![allow(clippy::unwrap_used)]

#[path = "../peer/mod.rs"]
mod peer;
#[path = "../support/mod.rs"]
mod support;

#[macro_use]
mod rig;

mod addresses;
mod connection;
mod faults;
mod mux;
mod pressure;
mod strangers;
