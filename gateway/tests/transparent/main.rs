//! `[[transparent]]`, through the real binary, on routers in network namespaces.

#![allow(clippy::unwrap_used)]

mod config;
mod connections;
mod handshakes;
mod host;
mod lifecycle;
mod programs;
mod site;
#[path = "../support/mod.rs"]
mod support;
mod wire;
