//! The timers of a connection, and what happens when they run out.

use std::time::Duration;

use super::{State, Tcp};
use crate::amplification::first_keepalive;
use crate::rtt::RttEstimator;
use crate::scps::counters::Counter;
use crate::{Buffers, Ending, Instant, Sent};

/// The shortest wait for a tail loss probe, and what a lone segment adds for a delayed acknowledgement.
const MIN_TAIL_WAIT: Duration = Duration::from_millis(10);
const PEER_ACK_DELAY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
pub(in crate::scps) enum Timer {
    /// The time allowed in this state: the handshake, the idle timeout, or TIME-WAIT.
    State,
    /// Runs while something is unacknowledged. During an outage it times the link probes.
    Retransmit,
    /// A segment has been overtaken for too long, or the tail needs a probe (RFC 8985).
    Loss,
    /// An acknowledgement stops waiting for data to carry it.
    Ack,
    /// A probe checks on a silent peer, or on its closed window.
    Probe,
    /// The path's pace and the route's rate allow the next segment.
    Pace,
    /// A hole is to be reported.
    Snack,
    /// BE2: the first hole is given up.
    Gap,
}

impl From<Timer> for usize {
    fn from(timer: Timer) -> Self {
        timer as Self
    }
}

pub(super) type Timers = crate::timers::Timers<Timer, 8>;

impl Tcp {
    /// Measured, or else the route's (5.2.2.6).
    pub(super) fn round_trip(&self) -> Duration {
        self.rtt.smoothed().unwrap_or(self.link().rtt)
    }

    pub(super) fn retransmit_timeout(&self) -> Duration {
        self.timeout_of(self.rtt)
    }

    /// The timeout before any round trip has been measured.
    pub(super) fn initial_timeout(&self) -> Duration {
        self.timeout_of(RttEstimator::default())
    }

    fn timeout_of(&self, rtt: RttEstimator) -> Duration {
        let link = self.link();
        rtt.timeout(
            link.rtt + (4 * link.rtt_variance).max(link.min_timeout),
            link.min_timeout,
            link.max_timeout,
        )
    }

    /// Only progress restarts it, never a mere acknowledgement.
    pub(super) fn start_retransmit_timer(&mut self, now: Instant) {
        self.waiting_since = self.waiting_since.min(now);
        if !self.timers.is_set(Timer::Retransmit) {
            self.timers.set(Timer::Retransmit, now + self.retransmit_timeout());
        }
    }

    pub(super) fn awaits_reordering(&self) -> bool {
        self.sending.as_ref().is_some_and(|sending| sending.awaits_reordering)
    }

    /// RFC 8985 7.2. The standard's own algorithms leave a tail to the timeout if SNACK is all they have.
    pub(super) fn start_tail_timer(&mut self, now: Instant) {
        let reports = self.agreed.sack || (self.agreed.snack && self.congestion.is_bbr());
        if reports && !self.tail_probed && !self.awaits_reordering() {
            let lone = self.sent - self.acked <= self.segment_len.into();
            let wait = (2 * self.round_trip()).max(MIN_TAIL_WAIT)
                + if lone { PEER_ACK_DELAY } else { Duration::ZERO };
            self.timers.set(Timer::Loss, now + wait);
        }
    }

    fn probe_interval(&self) -> Duration {
        self.retransmit_timeout()
            .saturating_mul(1 << self.retries.min(16))
            .min(self.link().max_timeout)
    }

    pub(super) fn start_persist_timer(&mut self, now: Instant) {
        self.timers.set_at_latest(Timer::Probe, now + self.probe_interval());
    }

    pub(super) fn note_peer_alive(&mut self, now: Instant) {
        if !self.path.is_out() {
            self.timers.set_after(Timer::Probe, now, self.settings.keepalive);
        }
        // Probes of a closed window keep backing off while they are answered.
        if self.acked >= self.end_of_output() && self.sent == self.acked {
            (self.waiting_since, self.retries) = (Instant::NEVER, 0);
        }
    }

    /// It completes a handshake whose last segment was lost, so it goes even with keep-alive off.
    pub(super) fn start_first_keepalive(&mut self, now: Instant) {
        let period = self.settings.keepalive.or(Some(Duration::MAX));
        let wait = first_keepalive(period, self.settings.handshake_timeout);
        self.timers.set_after(Timer::Probe, now, wait);
    }

    pub(super) fn note_data_progress(&mut self, now: Instant) {
        if self.state == State::Established && !self.path.is_out() {
            self.timers.set_after(Timer::State, now, self.settings.idle_timeout);
        }
    }

    pub(in crate::scps) fn expire_timers(&mut self, now: Instant, buffers: &mut Buffers) {
        if self.state == State::Established {
            self.watch_route(now);
        } else if self.is_live() {
            self.watch_route_in_handshake(now);
        }
        if self.timers.fires(Timer::State, now) {
            match self.state {
                State::TimeWait => self.state = State::Finished,
                State::Established => self.end(Ending::Idle, true),
                // A peer whose acknowledgement was lost believes that it is connected.
                _ => self.end(Ending::HandshakeTimeout, true),
            }
        }
        if self.timers.fires(Timer::Retransmit, now) {
            self.retransmit(now);
        }
        if self.timers.fires(Timer::Loss, now) {
            self.look_for_loss(now);
        }
        if self.timers.fires(Timer::Ack, now) && self.state == State::Established {
            self.owe_ack();
        }
        if self.timers.fires(Timer::Probe, now) {
            self.probe(now);
        }
        self.timers.fires(Timer::Pace, now);
        if self.timers.fires(Timer::Gap, now) {
            self.skip_gap(None, now, buffers);
            self.end_if_done();
        }
    }

    fn probe(&mut self, now: Instant) {
        if self.sent > self.acked {
            // What is in flight checks on the peer already, until best effort gives it up.
            self.timers.set_after(Timer::Probe, now, self.settings.keepalive);
        } else if !self.give_up_if_unanswered(now) {
            self.owed.forced = self.queued > self.sent && self.peer_window > 0;
            self.owed.probe = !self.owed.forced;
            self.retries = self.retries.saturating_add(1);
            self.start_persist_timer(now);
        }
    }

    fn give_up_if_unanswered(&mut self, now: Instant) -> bool {
        self.waiting_since = self.waiting_since.min(now);
        let since = self.waiting_since;
        // 3.3.2.2.9
        let persists = self.agreed.best_effort
            && self.sent > self.acked
            && self.settings.best_effort.as_ref().is_some_and(|limits| limits.r2 == 0);
        let too_long =
            !persists && self.settings.retry_timeout.is_some_and(|limit| now - since >= limit);
        if too_long {
            self.end(Ending::RetriesExceeded, true);
        }
        too_long
    }

    fn retransmit(&mut self, now: Instant) {
        if self.path.is_out() {
            return self.path.ask_for_link_probe();
        }
        if self.is_half_open() && !self.syn_repeats.allows_repeat() {
            // The acknowledgement may now be a later one, which measures nothing.
            self.retries = self.retries.max(1);
            return;
        }
        // 3.4.2.7. A SYN always backs off, since nobody may be there.
        let backs_off = self.state != State::Established || self.loss_is_congestion(now);
        if self.state != State::Established {
            self.owed.syn = Some(Sent::Again);
        } else if self.give_up_if_unanswered(now) {
            return;
        } else {
            if backs_off {
                let undo_until = now + self.retransmit_timeout();
                let is_first = !self.congestion.is_recovering(self.acked);
                self.congestion.collapse(self.acked, self.sent, undo_until);
                self.board()
                    .filter(|_| is_first)
                    .into_iter()
                    .for_each(|board| board.begin_recovery());
            }
            self.assume_lost(now);
            // The peer may still lack the handshake's last segment, and a full compressed one does not
            // stand in for that.
            if (self.acked, self.received) == (0, 0) && self.connection_id.is_some() {
                self.owe_ack();
            }
        }
        if backs_off {
            self.rtt.back_off();
        }
        self.counts.add(Counter::Timeouts);
        self.retries = self.retries.saturating_add(1);
        self.start_retransmit_timer(now);
        if self.state == State::SynSent {
            // A handshake that began in an outage should not sleep through its end.
            let first = self.rtt.without_back_off();
            let longest = self.timeout_of(first).max(self.settings.handshake_timeout / 3);
            self.timers.set_at_latest(Timer::Retransmit, now + longest);
        }
    }

    /// Nothing has been heard of what is in flight.
    ///
    /// A sender whose window stays open would send all of it again at full rate, time after time. So with
    /// SNACK or SACK it sends only the oldest and the newest, and the answer shows every hole between.
    pub(super) fn assume_lost(&mut self, now: Instant) {
        let (acked, sent) = (self.acked, self.sent);
        let keeps_window = self.congestion.is_bbr() || !self.loss_is_congestion(now);
        let asks = (self.agreed.snack || self.agreed.sack) && keeps_window;
        self.share().into_iter().for_each(|share| share.note_timeout());
        let Some(board) = self.board() else { return };
        if asks
            && board.oldest().is_some_and(|oldest| oldest.fate != super::scoreboard::Fate::Arrived)
        {
            board.repeat(acked);
            board.repeat(sent - 1);
        } else {
            board.lose_all();
        }
        (self.owed.forced, self.tail_probed, self.congestion.duplicate_acks) = (true, true, 0);
    }

    fn look_for_loss(&mut self, now: Instant) {
        let (acked, sent) = (self.acked, self.sent);
        if self.awaits_reordering() {
            if self.detect_losses(now) {
                self.respond_to_loss(now);
                self.report_to_path(now);
            }
        } else if sent > acked && !std::mem::replace(&mut self.tail_probed, true) {
            // RFC 8985 7.3: the last segment again, whose answer shows what is missing before it.
            let is_tail = self.board().is_some_and(|board| board.repeat(sent - 1));
            if is_tail {
                self.congestion.note_probe(sent, acked);
            }
            self.owed.forced = is_tail || self.board().is_some_and(|board| board.repeat(acked));
        }
    }
}
