//! A card's place in a mobile network. The network's model is [`tpgate_sim::mobile`].

use tpgate_sim::mobile::{Loss, Path};

use super::context::{NEVER, instant, time_of};
use super::stats::Disconnection;
use crate::scenario::Bearer;

/// Lasts for one session, reconnections included. Times are as in the card's context.
#[derive(Debug)]
pub(super) struct Modem<'a> {
    bearer: &'a Bearer,
    path: Path,
    /// It decides the card's ICCID, which a reconnection keeps.
    pub(super) session_number: u64,
    pub(super) restart_at: u64,
    reconnections: u8,
    /// The NAT port at which the server knows the present connection.
    nat_port: Option<u16>,
    /// The card has since sent from another port, where the server takes it for a stranger.
    has_moved: bool,
    /// The NAT has dropped the server's latest datagram to `nat_port`.
    is_unbound: bool,
}

impl<'a> Modem<'a> {
    pub(super) fn new(bearer: &'a Bearer, session_number: u64, seed: u64) -> Self {
        Self {
            bearer,
            path: Path::new(seed),
            session_number,
            restart_at: NEVER,
            reconnections: 0,
            nat_port: None,
            has_moved: false,
            is_unbound: false,
        }
    }

    /// Notes that the card begins a connection, and gives its initial sequence number.
    pub(super) fn connect(&mut self, now: u64) -> u16 {
        let network = &self.bearer.network;
        (self.nat_port, self.has_moved, self.is_unbound) = (None, false, false);
        self.restart_at = self.path.next_restart(network, instant(now)).map_or(NEVER, time_of);
        self.path.initial_number(network)
    }

    /// Whether the NAT explains why the server has gone silent, or has reset the connection.
    pub(super) fn has_lost_binding(&self) -> bool {
        self.has_moved || self.is_unbound
    }

    /// Why the card has let go of its connection.
    pub(super) fn disconnection(&self, now: u64) -> Disconnection {
        if self.restart_at <= now { Disconnection::Restart } else { Disconnection::LostBinding }
    }

    /// Takes one of the session's reconnections, if any is left.
    pub(super) fn take_reconnection(&mut self) -> bool {
        let is_left = self.reconnections < self.bearer.reconnections();
        self.reconnections += u8::from(is_left);
        is_left
    }

    /// When a datagram from the card reaches the server, and from which of the NAT's ports.
    pub(super) fn send_up(&mut self, len: usize, now: u64) -> Result<(u64, u16), Loss> {
        let uplink = self.path.send_up(&self.bearer.network, len, instant(now))?;
        self.has_moved |= *self.nat_port.get_or_insert(uplink.port) != uplink.port;
        Ok((time_of(uplink.arrival), uplink.port))
    }

    /// When a datagram from the server reaches the modem.
    pub(super) fn send_down(&mut self, len: usize, nat_port: u16, now: u64) -> Result<u64, Loss> {
        let arrival = self.path.send_down(&self.bearer.network, len, nat_port, instant(now));
        if self.nat_port == Some(nat_port) {
            self.is_unbound = arrival == Err(Loss::NoBinding);
        }
        arrival.map(time_of)
    }

    /// When the card has fetched a datagram that reaches the modem now.
    pub(super) fn receive(&mut self, now: u64) -> Result<u64, Loss> {
        self.path.receive(&self.bearer.network, instant(now)).map(time_of)
    }
}

/// The key in a result's `packets_impaired`.
pub(super) fn name_of(loss: Loss) -> &'static str {
    match loss {
        Loss::NoBinding => "no_binding",
        Loss::QueueFull => "queue_full",
        Loss::Asleep => "asleep",
        Loss::ModemFull => "modem_full",
        _ => "radio_loss",
    }
}
