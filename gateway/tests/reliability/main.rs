//! The promises of docs/reliability.md, against the real binary. `TPGATE_LONG=1` selects the full
//! sizes, and `--nocapture` shows the figures.

#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod backend;
mod cards;
mod fleet;
mod forgery;
mod kind;
mod service;

mod change;
mod flood;
mod handshake;
mod isolation;
mod kills;
mod reload;
mod soak;
mod upgrade;

fn sized<T>(short: T, long: T) -> T {
    if std::env::var_os("TPGATE_LONG").is_some() { long } else { short }
}
