//! The real binary between cards and backends, as its users see it.

#![allow(clippy::unwrap_used)]

#[path = "../peer/mod.rs"]
mod peer;
#[path = "../support/mod.rs"]
mod support;

#[macro_use]
mod rig;

mod addresses;
mod admission;
mod confirm;
mod connection;
mod ctl;
mod efcp;
mod failed_dials;
mod faults;
mod http;
mod identities;
mod irati;
mod mobile;
mod monitoring;
mod mux;
mod pools;
mod pressure;
mod records;
mod servers;
mod strangers;
mod tls;
