//! The timers of a connection, and what happens when they run out.

use std::time::Duration;

use super::{State, Tcp};
use crate::amplification::first_keepalive;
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
    /// With SACK: a segment has been overtaken for too long, or the tail needs a probe (RFC 8985).
    Loss,
    /// An acknowledgement stops waiting for data to carry it.
    Ack,
    /// A probe checks on a silent peer, or on its closed window.
    Probe,
    /// The route's rate allows the next segment.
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
        let link = self.link();
        self.rtt.timeout(
            link.rtt + (4 * link.rtt_variance).max(link.min_timeout),
            link.min_timeout,
            link.max_timeout,
        )
    }

    /// Only progress restarts it, never a mere acknowledgement.
    pub(super) fn start_retransmit_timer(&mut self, now: Instant) {
        self.waiting_since.get_or_insert(now);
        if !self.timers.is_set(Timer::Retransmit) {
            self.timers.set(Timer::Retransmit, now + self.retransmit_timeout());
        }
    }

    /// RFC 8985 7.2
    pub(super) fn start_tail_timer(&mut self, now: Instant) {
        if self.agreed.sack && !self.tail_probed {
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
            (self.waiting_since, self.retries) = (None, 0);
        }
    }

    pub(super) fn start_first_keepalive(&mut self, now: Instant) {
        let wait = first_keepalive(self.settings.keepalive, self.settings.handshake_timeout);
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
        let since = *self.waiting_since.get_or_insert(now);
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
                self.congestion.collapse(self.acked, self.sent, undo_until);
            }
            self.assume_lost(now);
        }
        if backs_off {
            self.rtt.back_off();
        }
        self.counts.add(Counter::Timeouts);
        self.retries = self.retries.saturating_add(1);
        self.start_retransmit_timer(now);
    }

    /// Nothing has been heard of what is in flight.
    ///
    /// A sender without a window would send all of it again at full rate, time after time. So with
    /// SNACK or SACK it sends only the oldest and the newest, and the answer shows every hole between.
    pub(super) fn assume_lost(&mut self, now: Instant) {
        let (acked, sent) = (self.acked, self.sent);
        let asks = (self.agreed.snack || self.agreed.sack) && !self.loss_is_congestion(now);
        let Some(board) = self.board() else { return };
        if asks
            && board.oldest().is_some_and(|oldest| oldest.fate != super::scoreboard::Fate::Arrived)
        {
            board.lose_range(acked, acked + 1, now, Duration::ZERO);
            board.lose_range(sent - 1, sent, now, Duration::ZERO);
        } else {
            board.lose_all();
        }
        (self.owed.forced, self.tail_probed, self.congestion.duplicate_acks) = (true, true, 0);
    }

    fn look_for_loss(&mut self, now: Instant) {
        let sent = self.sent;
        if self.detect_losses(now) {
            self.respond_to_loss(now);
        } else if !self.timers.is_set(Timer::Loss)
            && sent > self.acked
            && !std::mem::replace(&mut self.tail_probed, true)
        {
            // RFC 8985 7.3: the last segment again, whose answer shows what is missing before it.
            let acked = self.acked;
            let lose = |board: &mut super::Scoreboard| {
                board.lose_range(sent - 1, sent, now, Duration::ZERO)
                    || board.lose_range(acked, acked + 1, now, Duration::ZERO)
            };
            self.owed.forced = self.board().is_some_and(lose);
        }
    }
}
