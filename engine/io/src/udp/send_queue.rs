//! Keeps room in a socket's send buffer for the peers that can be reached.
//!
//! A datagram for a neighbour that does not answer ARP or ND waits in the kernel for seconds, and
//! counts against the send buffer that all peers share: `unres_qlen_bytes` in arp(7). So once that
//! buffer is half full, the kernel is asked about each peer's next hop before anything is sent to it.
//! A question can wait for the kernel's RTNL lock, so their number is bounded.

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
const QUESTIONS_PER_TURN: usize = 128;
/// One turn's sends can fill a buffer that is empty now, if their neighbours are gone. Such a turn is
/// usually just busy, so until a next hop is found unresolved, only this many are checked in an interval.
const SPOT_CHECKS: usize = 4;
const SPOT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct SendQueue {
    account: Account,
    netlink: Option<Netlink>,
}

/// Each holder of a socket keeps its own account.
impl Clone for SendQueue {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl SendQueue {
    pub(super) fn begin_turn(&mut self, now: Duration) {
        self.account.begin_turn(now);
    }

    /// Admits one datagram if the buffer is surely no more than half full, so that nothing has to be asked.
    #[inline]
    pub(super) fn admits_at_once(&mut self, limit: usize, len: usize) -> bool {
        let has_room = self.account.queued <= limit / 2;
        if has_room {
            self.account.charge(2 * len + DATAGRAM_OVERHEAD);
        }
        has_room
    }

    /// Whether to send the train. `limit` is the size of the buffer, as the kernel counts it.
    pub(super) fn admits(
        &mut self,
        socket: &impl AsRawFd,
        limit: usize,
        train: &Transmit<'_>,
        now: Duration,
    ) -> bool {
        let Self { account, netlink } = self;
        account.update(limit, now, || sys::unsent_bytes(socket));
        let is_admitted = account.has_room(limit, train.path.peer, |peer| {
            *netlink = netlink.take().or_else(|| Netlink::open().ok());
            netlink.as_mut()?.next_hop(peer)
        });
        if is_admitted {
            let (len, segment) = (train.bytes.len(), train.segment);
            let count = if len <= segment { 1 } else { len.div_ceil(segment) };
            account.charge(2 * len + count * DATAGRAM_OVERHEAD);
        }
        is_admitted
    }
}

#[derive(Debug, Default)]
struct Account {
    /// An upper bound on the bytes that the kernel holds, or will hold once this turn's sends are made.
    queued: usize,
    turn: Turn,
    next_hops: PeerCache<NextHop>,
    /// The trains since a next hop was last found not to be resolved.
    resolved_run: u64,
    spot_checks_left: usize,
    spot_checks_renew_at: Duration,
}

#[derive(Debug, Default)]
struct Turn {
    began: Duration,
    /// This turn's part of `Account::queued`.
    queued: usize,
    /// The bytes that the kernel holds from earlier turns, if it has been asked.
    unsent: Option<usize>,
    questions: usize,
    /// The questions that found a next hop not to be resolved.
    unresolved: usize,
}

impl Account {
    fn begin_turn(&mut self, now: Duration) {
        if self.turn.began != now {
            self.turn = Turn { began: now, ..Turn::default() };
        }
    }

    fn update(&mut self, limit: usize, now: Duration, measure: impl FnOnce() -> usize) {
        self.begin_turn(now);
        if self.queued > limit / 2 && self.turn.unsent.is_none() {
            self.queued = *self.turn.unsent.insert(measure()) + self.turn.queued;
        }
    }

    fn charge(&mut self, bytes: usize) {
        self.queued += bytes;
        self.turn.queued += bytes;
    }

    fn has_room(
        &mut self,
        limit: usize,
        peer: SocketAddr,
        ask: impl FnOnce(SocketAddr) -> Option<NextHop>,
    ) -> bool {
        let is_half_full = self.turn.unsent.is_some_and(|unsent| unsent > limit / 2);
        let has_spare_room = self.queued <= limit / 4 * 3;
        if has_spare_room && !is_half_full {
            return true;
        }
        match self.next_hop(peer, is_half_full, ask) {
            NextHop::Resolved => true,
            // The datagram makes the kernel ask, which a healthy neighbour answers at once.
            NextHop::Unknown => has_spare_room,
            // One train makes the kernel ask again, which finds a neighbour that has returned.
            NextHop::Failed if has_spare_room => {
                let until = self.turn.began + UNRESOLVED_LIFETIME;
                self.next_hops.set(peer.ip(), NextHop::Silent, until);
                true
            }
            NextHop::Failed | NextHop::Silent => false,
        }
    }

    /// Without an answer from the kernel a peer gets the benefit of the doubt.
    fn next_hop(
        &mut self,
        peer: SocketAddr,
        is_half_full: bool,
        ask: impl FnOnce(SocketAddr) -> Option<NextHop>,
    ) -> NextHop {
        let now = self.turn.began;
        if peer.ip().is_loopback() {
            return NextHop::Resolved;
        }
        if let Some(known) = self.next_hops.get(peer.ip(), now) {
            return known;
        }
        if self.turn.questions == QUESTIONS_PER_TURN {
            // The turn's remaining peers are taken to be like most of those before them.
            let are_most_gone = self.turn.unresolved > QUESTIONS_PER_TURN / 2;
            return if are_most_gone { NextHop::Unknown } else { NextHop::Resolved };
        }
        self.resolved_run += 1;
        let is_due = if is_half_full || self.turn.unresolved > 0 {
            self.resolved_run <= RESOLVED_RUN || self.resolved_run.is_multiple_of(SAMPLE)
        } else {
            self.take_spot_check(now)
        };
        if !is_due {
            return NextHop::Resolved;
        }
        self.turn.questions += 1;
        let next_hop = ask(peer).unwrap_or(NextHop::Resolved);
        let lifetime = if next_hop == NextHop::Resolved {
            RESOLVED_LIFETIME
        } else {
            self.turn.unresolved += 1;
            (self.resolved_run, self.spot_checks_left) = (0, SPOT_CHECKS);
            UNRESOLVED_LIFETIME
        };
        self.next_hops.set(peer.ip(), next_hop, now + lifetime);
        next_hop
    }

    fn take_spot_check(&mut self, now: Duration) -> bool {
        if now >= self.spot_checks_renew_at {
            self.spot_checks_left = SPOT_CHECKS;
            self.spot_checks_renew_at = now + SPOT_CHECK_INTERVAL;
        }
        let is_left = self.spot_checks_left > 0;
        self.spot_checks_left -= usize::from(is_left);
        is_left
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    /// The buffer under the default `wmem_max`.
    const LIMIT: usize = 425_984;

    /// Offers a small reply for each peer in one turn. Returns the numbers of questions and of replies admitted.
    fn turn(
        account: &mut Account,
        millis: u64,
        unsent: usize,
        peers: impl IntoIterator<Item = u32>,
        answer: NextHop,
    ) -> (usize, usize) {
        let (mut questions, mut admitted) = (0, 0);
        account.queued = account.queued.max(unsent);
        for peer in peers {
            account.update(LIMIT, Duration::from_millis(millis), || unsent);
            let peer = (Ipv4Addr::from_bits(0x0A00_0000 + peer), 9).into();
            if account.has_room(LIMIT, peer, |_| {
                questions += 1;
                Some(answer)
            }) {
                account.charge(1100);
                admitted += 1;
            }
        }
        (questions, admitted)
    }

    #[test]
    fn busy_turns_on_an_empty_buffer_ask_next_to_nothing() {
        let account = &mut Account::default();
        assert_eq!(turn(account, 1, 0, 0..250, NextHop::Resolved), (0, 250));
        assert_eq!(turn(account, 2, 0, 0..1000, NextHop::Resolved), (SPOT_CHECKS, 1000));
        for millis in 3..1000 {
            assert_eq!(turn(account, millis, 0, 0..1000, NextHop::Resolved), (0, 1000));
        }
    }

    #[test]
    fn the_questions_of_a_turn_are_bounded() {
        let half_full = |answer| turn(&mut Account::default(), 1, LIMIT / 2 + 1, 0..1000, answer);
        assert_eq!(half_full(NextHop::Resolved), (QUESTIONS_PER_TURN, 1000));
        assert_eq!(half_full(NextHop::Silent), (QUESTIONS_PER_TURN, (LIMIT / 4).div_ceil(1100)));
    }

    #[test]
    fn one_turn_for_vanished_neighbours_does_not_fill_an_empty_buffer() {
        let (_, admitted) = turn(&mut Account::default(), 1, 0, 0..1000, NextHop::Unknown);
        assert_eq!(admitted, (LIMIT / 4 * 3).div_ceil(1100));
    }

    #[test]
    fn a_neighbour_that_the_kernel_has_given_up_gets_one_train() {
        let account = &mut Account::default();
        assert_eq!(turn(account, 1, LIMIT / 2 + 1, [7; 10], NextHop::Failed), (1, 1));
        assert_eq!(turn(account, 100, LIMIT / 2 + 1, [7; 10], NextHop::Silent), (1, 0));
    }
}
