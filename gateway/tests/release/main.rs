//! The promises to the last release, checked against that release's own programs and files.
//! `.ci/last-release` builds them, and `cargo build --workspace` this tree's `tpgate-bench`.

#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod fields;
mod programs;
mod site;

mod commands;
mod files;
mod monitoring;
mod pair;
mod upgrade;
