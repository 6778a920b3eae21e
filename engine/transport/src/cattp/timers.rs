//! The timers of a connection, and what happens when they run out (5.3.1.6, 5.3.2.4, 5.4.3).

use std::time::Duration;

use super::pdu::reason;
use super::{Connection, State};
use crate::{Buffers, Ending, Instant, Sent};

/// In the order in which they are served when several are due.
#[derive(Clone, Copy, Debug)]
pub(super) enum Timer {
    /// The time allowed in this state: the handshake, the idle timeout, or CLOSE-WAIT.
    State,
    /// Runs while a SYN, NUL or data PDU is unacknowledged.
    Retransmit,
    /// An acknowledgement stops waiting for data to carry it.
    Ack,
    /// NUL checks on a silent peer, or on its closed window.
    Probe,
}

impl From<Timer> for usize {
    fn from(timer: Timer) -> Self {
        timer as Self
    }
}

pub(super) type Timers = crate::timers::Timers<Timer, 4>;

impl Connection {
    fn retransmit_timeout(&self) -> Duration {
        let settings = &self.settings;
        self.rtt.timeout(settings.initial_timeout, settings.min_timeout, settings.max_timeout)
    }

    pub(super) fn start_retransmit_timer(&mut self, now: Instant) {
        if !self.timers.is_set(Timer::Retransmit) {
            self.timers.set(Timer::Retransmit, now + self.retransmit_timeout());
        }
    }

    /// Probes of a closed window back off as retransmissions do, but answered ones never end the flow.
    pub(super) fn start_window_probe_timer(&mut self, now: Instant) {
        let wait = self.retransmit_timeout().saturating_mul(1 << self.probes.min(16));
        self.timers.set_at_latest(Timer::Probe, now + wait.min(self.settings.max_timeout));
    }

    pub(super) fn note_peer_alive(&mut self, now: Instant) {
        let spread = |period| crate::timers::spread(period, self.jitter);
        self.timers.set_after(Timer::Probe, now, self.settings.keepalive.map(spread));
    }

    pub(super) fn note_data_progress(&mut self, now: Instant) {
        self.timers.set_after(Timer::State, now, self.settings.idle_timeout);
    }

    pub(super) fn expire_timers(&mut self, now: Instant, buffers: &mut Buffers) {
        if self.timers.fires(Timer::State, now) {
            match self.state {
                State::CloseWait => self.state = State::Finished,
                _ if self.is_open() => self.end(Ending::Idle, Some(reason::TEMPORARILY_UNABLE)),
                _ => self.give_up(),
            }
        }
        if self.timers.fires(Timer::Retransmit, now) {
            self.retransmit(now, buffers);
        }
        if self.timers.fires(Timer::Ack, now) {
            self.owed.ack = true;
        }
        // Whatever is in flight checks on the peer already.
        if self.timers.fires(Timer::Probe, now) && self.outgoing.in_flight() == 0 {
            self.owed.nul = true;
            self.probes = self.probes.saturating_add(self.outgoing.has_waiting().into());
        }
    }

    fn retransmit(&mut self, now: Instant, buffers: &mut Buffers) {
        if self.retries >= self.settings.max_retries.max(1) {
            return self.give_up();
        }
        if self.is_open() {
            let timeout = self.retransmit_timeout();
            self.outgoing.expire(&mut buffers.outbound, now, timeout);
        } else {
            self.owed.syn = Some(Sent::Again);
        }
        self.retries += 1;
        self.rtt.back_off();
        self.start_retransmit_timer(now);
    }

    fn give_up(&mut self) {
        let ending = if self.was_open { Ending::RetriesExceeded } else { Ending::HandshakeTimeout };
        self.end(ending, Some(reason::RETRIES_EXCEEDED));
    }
}
