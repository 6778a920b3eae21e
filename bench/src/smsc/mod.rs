//! A simulated short message service centre, which platforms reach by SMPP 3.4.
//!
//! The [`centre`] does no I/O, and the [`server`] gives it its connections and the time.

pub(crate) mod centre;
mod reassembly;
mod receipt;
mod server;
mod sessions;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use tpgate_ota::smpp::Address;

use crate::scenario::Pause;
pub(crate) use server::Server;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// How long a message takes, in each direction.
    pub(crate) delay: Pause,
    /// The most `submit_sm` a second, of all sessions together.
    pub(crate) rate: Option<u64>,
    pub(crate) seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { delay: Pause::NONE, rate: None, seed: 1 }
    }
}

/// The phones that the centre serves. Each is known by the index of its card.
pub trait Handsets {
    /// Takes note of a message for this number, and returns whose it is.
    fn submit(&mut self, number: &[u8]) -> Option<u32>;

    /// Returns whether the phone is switched on to take a message.
    fn deliver(&mut self, card: u32) -> bool;

    /// Hands a whole command packet to the card. A reply that is not ready yet comes later, through
    /// [`take_reply`](Self::take_reply).
    fn download(&mut self, card: u32, packet: &mut [u8], route: Route) -> Option<Reply>;

    fn take_reply(&mut self) -> Option<Reply>;
}

/// Where a message came from, and so where its answers go.
#[derive(Clone, Debug)]
pub struct Route {
    origin: sessions::Origin,
    platform: Address,
    card: Address,
    pub(crate) submitted: Instant,
}

/// A card's proof of receipt.
#[derive(Debug)]
pub struct Reply {
    pub route: Route,
    pub packet: Vec<u8>,
    /// How long the card works before it sends this.
    pub delay: Duration,
}
