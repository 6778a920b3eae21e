//! The read-only HTTP endpoints: /healthz, /readyz and /metrics.

mod endpoints;
pub mod http;
mod scraper;
mod server;

pub(crate) use server::{MAX_CLIENTS, Server};
