//! Keeps room in a socket's send buffer for the peers that can be reached.
//!
//! A datagram for a neighbour that does not answer ARP or ND waits in the kernel for seconds, and
//! counts against the send buffer that all peers share: `unres_qlen_bytes` in arp(7). So once that
//! buffer is half full, the kernel is asked about each peer's next hop before anything is sent to it.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::peer_cache::PeerCache;
use crate::netlink::{Netlink, NextHop};
use crate::{Transmit, sys};

/// How long an answer about a next hop is used.
const RESOLVED_LIFETIME: Duration = Duration::from_millis(250);
const UNRESOLVED_LIFETIME: Duration = Duration::from_millis(20);
/// The kernel charges at most about this much for each datagram, beyond twice its length.
const DATAGRAM_OVERHEAD: usize = 1024;
/// After this many next hops in a row were resolved, the buffer is full because the device is busy.
/// Asking costs system calls, so from then on it is done for one train in `SAMPLE`.
const RESOLVED_RUN: u64 = 1024;
const SAMPLE: u64 = 16;

#[derive(Debug, Default)]
pub(super) struct SendQueue {
    /// An upper bound on the bytes that the kernel holds, or will hold once this turn's sends are made.
    queued: usize,
    /// The present turn, by the time at which it began, and its part of `queued`.
    turn: Duration,
    queued_in_turn: usize,
    is_measured: bool,
    next_hops: PeerCache<NextHop>,
    /// The trains since a next hop was last found not to be resolved.
    resolved_run: u64,
    netlink: Option<Netlink>,
}

/// Each holder of a socket keeps its own account.
impl Clone for SendQueue {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl SendQueue {
    /// Whether to send the train. `limit` is the size of the buffer, as the kernel counts it.
    pub(super) fn admits(
        &mut self,
        socket: &impl AsRawFd,
        limit: usize,
        train: &Transmit<'_>,
        now: Duration,
    ) -> bool {
        if std::mem::replace(&mut self.turn, now) != now {
            (self.queued_in_turn, self.is_measured) = (0, false);
        }
        if self.queued > limit / 2 && !std::mem::replace(&mut self.is_measured, true) {
            self.queued = sys::unsent_bytes(socket) + self.queued_in_turn;
        }
        let is_admitted = self.queued <= limit / 2
            || match self.next_hop(train.path.peer, now) {
                NextHop::Resolved => true,
                // The datagram makes the kernel ask, which a healthy neighbour answers at once.
                NextHop::Unknown => self.queued <= limit / 4 * 3,
                NextHop::Silent => false,
            };
        if is_admitted {
            let (len, segment) = (train.bytes.len(), train.segment);
            let count = if len <= segment { 1 } else { len.div_ceil(segment) };
            let charge = 2 * len + count * DATAGRAM_OVERHEAD;
            self.queued += charge;
            self.queued_in_turn += charge;
        }
        is_admitted
    }

    /// Without an answer from the kernel a peer gets the benefit of the doubt.
    fn next_hop(&mut self, peer: SocketAddr, now: Duration) -> NextHop {
        if peer.ip().is_loopback() {
            return NextHop::Resolved;
        }
        if let Some(known) = self.next_hops.get(peer.ip(), now) {
            return known;
        }
        self.resolved_run += 1;
        if self.resolved_run > RESOLVED_RUN && !self.resolved_run.is_multiple_of(SAMPLE) {
            return NextHop::Resolved;
        }
        self.netlink = self.netlink.take().or_else(|| Netlink::open().ok());
        let answer = self.netlink.as_mut().and_then(|netlink| netlink.next_hop(peer));
        let next_hop = answer.unwrap_or(NextHop::Resolved);
        let lifetime = if next_hop == NextHop::Resolved {
            RESOLVED_LIFETIME
        } else {
            self.resolved_run = 0;
            UNRESOLVED_LIFETIME
        };
        self.next_hops.set(peer.ip(), next_hop, now + lifetime);
        next_hop
    }
}
