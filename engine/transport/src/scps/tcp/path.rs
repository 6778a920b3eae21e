//! News of the path: corruption (3.4.2), outages (3.4.3) and ICMP errors (RFC 1122 4.2.3.9).

use std::time::Duration;

use super::timers::Timer;
use super::{State, Tcp};
use crate::scps::counters::Counter;
use crate::scps::wire::icmp::{Icmp, Problem};
use crate::scps::{Congestion, Loss, Route};
use crate::{Buffers, DropReason, Ending, Instant, Sent};

/// Retransmission timeouts between link probes (3.4.3 d).
const PROBE_TIMEOUTS: u32 = 2;

#[derive(Clone, Copy, Debug)]
pub(super) struct PathState {
    /// The route's epoch when we last looked.
    epoch: u32,
    /// Since when sending is suspended, or never.
    out_since: Instant,
    link_probe_due: bool,
    /// An outage has passed since the last acknowledgement, so the segments' ages mean nothing.
    interrupted: bool,
    /// corrupted_path_time of 3.4.2.8.
    corrupted_until: Instant,
    /// When we last told the peer of corruption, or never.
    last_notice: Instant,
}

impl PathState {
    pub(super) fn new(route: &Route) -> Self {
        let mut path = Self {
            epoch: route.epoch(),
            out_since: Instant::NEVER,
            link_probe_due: false,
            interrupted: false,
            corrupted_until: Instant::ZERO,
            last_notice: Instant::NEVER,
        };
        path.forget_outage();
        path
    }

    /// An outage that is signalled now will be news at the next look.
    pub(super) fn forget_outage(&mut self) {
        self.epoch &= !1;
    }

    /// Whether the peer or the operator has said that losses are corruption for now.
    pub(super) fn excuses_loss(&self, route: &Route, now: Instant) -> bool {
        self.corrupted_until > now || route.corrupted_since(now).is_some()
    }

    pub(super) fn is_out(&self) -> bool {
        self.out_since != Instant::NEVER
    }

    pub(super) fn was_interrupted(&self) -> bool {
        self.interrupted
    }

    pub(super) fn note_progress(&mut self) {
        self.interrupted = self.is_out();
    }

    pub(super) fn note_corruption_notice(&mut self, now: Instant) {
        self.last_notice = now;
    }

    pub(super) fn ask_for_link_probe(&mut self) {
        self.link_probe_due = true;
    }
}

impl Tcp {
    /// 3.4.2.3: whether a loss slows the sender, and a timeout doubles the next.
    pub(super) fn loss_is_congestion(&self, now: Instant) -> bool {
        let link = self.link();
        link.congestion != Congestion::Rate
            && link.loss == Loss::Congestion
            && !self.path.excuses_loss(&self.route, now)
    }

    /// 3.4.2.6: at most once a round trip, and for two after the signal.
    pub(super) fn corruption_notice_due(&self, now: Instant) -> bool {
        let Some(since) =
            self.route.corrupted_since(now).filter(|_| self.agreed.scps && self.is_live())
        else {
            return false;
        };
        let rtt = self.round_trip().max(Duration::from_millis(1));
        let last = self.path.last_notice;
        now - since < 2 * rtt && (last == Instant::NEVER || now - last >= rtt)
    }

    /// 3.4.2.8.3
    pub(super) fn take_corruption_notice(&mut self, now: Instant) {
        self.counts.add(Counter::CorruptionReceived);
        if self.path.corrupted_until <= now {
            self.congestion.undo(now);
        }
        self.path.corrupted_until = now + 2 * self.round_trip();
    }

    /// Follows the route's signals, and returns whether we may send.
    pub(super) fn watch_route(&mut self, now: Instant) -> bool {
        let epoch = self.route.epoch();
        if std::mem::replace(&mut self.path.epoch, epoch) != epoch {
            match (epoch.is_multiple_of(2), self.path.is_out()) {
                (false, false) => self.suspend(now),
                (true, true) => self.resume(now),
                _ => {}
            }
        }
        !self.path.is_out()
    }

    /// A handshake's time starts anew with each signal, and cannot run out during an outage. Its SYN
    /// goes again as soon as the route is up.
    pub(super) fn watch_route_in_handshake(&mut self, now: Instant) {
        let epoch = self.route.epoch();
        let is_news = std::mem::replace(&mut self.path.epoch, epoch) != epoch;
        if is_news || !epoch.is_multiple_of(2) {
            let limit = self.timers.get(Timer::State).max(now + self.settings.handshake_timeout);
            self.timers.set(Timer::State, limit);
        }
        if is_news && epoch.is_multiple_of(2) && self.state == State::SynSent {
            self.owed.syn.get_or_insert(Sent::Again);
        }
    }

    /// Nothing counts against the peer meanwhile.
    fn suspend(&mut self, now: Instant) {
        (self.path.out_since, self.path.interrupted, self.waiting_since) =
            (now, true, Instant::NEVER);
        for timer in
            [Timer::State, Timer::Retransmit, Timer::Loss, Timer::Probe, Timer::Pace, Timer::Gap]
        {
            self.timers.stop(timer);
        }
    }

    /// What was in flight is lost to the outage and not to congestion (3.4.3 e).
    fn resume(&mut self, now: Instant) {
        (self.path.out_since, self.path.link_probe_due, self.waiting_since) =
            (Instant::NEVER, false, Instant::NEVER);
        self.timers.stop(Timer::Retransmit);
        self.note_peer_alive(now);
        self.note_data_progress(now);
        // The outage may have taken the last segment of the handshake.
        if (self.sent, self.received) == (0, 0) {
            self.start_first_keepalive(now);
        }
        if let Some(limits) = &self.settings.best_effort
            && self.agreed.best_effort
            && self.early.is_some()
        {
            self.timers.set(Timer::Gap, now + limits.be2);
        }
        if self.sent > self.acked {
            self.path.corrupted_until = now + 2 * self.retransmit_timeout();
            self.assume_lost(now);
            self.start_retransmit_timer(now);
        }
    }

    /// 3.4.3 f 3
    pub(super) fn note_link_answer(&mut self, now: Instant) {
        if self.path.is_out() && now - self.path.out_since >= self.round_trip() {
            self.resume(now);
        }
    }

    /// 3.4.3 d: the first unacknowledged octet, now and then.
    pub(super) fn transmit_link_probe(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        if self.acked >= self.queued.max(self.sent) {
            return None;
        }
        if !self.timers.is_set(Timer::Retransmit) {
            self.timers.set(Timer::Retransmit, now + PROBE_TIMEOUTS * self.retransmit_timeout());
        }
        if !std::mem::take(&mut self.path.link_probe_due) {
            return None;
        }
        let start = self.acked;
        if self.sent == start {
            self.sending(&mut buffers.spares).board.transmit(
                start,
                start + 1,
                Default::default(),
                now,
            );
            self.sent += 1;
        }
        self.counts.add(Counter::LinkProbes);
        self.emit_data(start, start + 1, false, now, buffers, out);
        Some(Sent::Fresh)
    }

    pub(in crate::scps) fn arrive_icmp(
        &mut self,
        icmp: &Icmp,
        now: Instant,
    ) -> Result<(), DropReason> {
        // RFC 5927 4.1: it has to quote something that is in flight.
        let offset = self.ours.offset(icmp.seq, self.acked);
        let established = self.state == State::Established;
        let quotes_us = if established {
            (self.acked as i64..self.sent as i64).contains(&offset)
        } else {
            offset == -1
        };
        if !quotes_us || !self.is_live() {
            return Err(DropReason::OutOfWindow);
        }
        self.counts.add(Counter::IcmpErrors);
        match icmp.problem {
            // RFC 5927 5.2: only a handshake ends by an error.
            Problem::Refused if !established => self.end(Ending::Refused(0), false),
            Problem::TooBig(mtu) if established => self.lower_mtu(mtu),
            // 3.4.2.8.4. For plain TCP it is deprecated (RFC 6633).
            Problem::SourceQuench if established && self.agreed.scps => {
                self.congestion.collapse(self.acked, self.sent, now);
                self.path.corrupted_until = now;
                self.board().into_iter().for_each(|board| board.forgo_undo());
                self.share().into_iter().for_each(|share| share.note_congestion(now));
            }
            _ => {}
        }
        Ok(())
    }
}
