//! What an operator does to a running gateway, and whether what it reports is true.

#![allow(clippy::unwrap_used)]

#[path = "../peer/mod.rs"]
mod peer;
#[path = "../support/mod.rs"]
mod support;

mod changes;
mod doctor;
mod files;
mod processes;
mod site;
mod top;
