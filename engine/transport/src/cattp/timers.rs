//! The timers of a connection, and what happens when they run out (5.3.1.6, 5.3.2.4, 5.4.3).

use std::time::Duration;

use super::pdu::reason;
use super::{Connection, State};
use crate::amplification::first_keepalive;
use crate::pool::Pool;
use crate::timers::{spread, spread_micros};
use crate::{Buffers, Ending, Instant, Sent};

/// pySim resets on a SYN+ACK that it has already answered, so a slow ACK is given this long.
const SYN_ACK_WAIT: Duration = Duration::from_secs(3);

/// In the order in which they are served when several are due.
#[derive(Clone, Copy, Debug)]
pub(super) enum Timer {
    /// The time allowed in this state: the handshake, the idle timeout, or CLOSE-WAIT.
    State,
    /// Runs while a SYN, NUL or data PDU is unacknowledged.
    Retransmit,
    /// An acknowledgement stops waiting for data to carry it.
    Ack,
    /// NUL checks on a silent peer, or on its closed window. While PDUs are in flight no check is needed,
    /// and the timer ends the gap before the next one instead.
    Probe,
}

impl From<Timer> for usize {
    fn from(timer: Timer) -> Self {
        timer as Self
    }
}

pub(super) type Timers = crate::timers::Timers<Timer, 4>;

impl Connection {
    /// Checks on the peer with a NUL now, unless a PDU in flight does that already.
    pub fn probe(&mut self) {
        self.owed.nul |= self.is_open() && self.outgoing.in_flight() == 0;
    }

    /// Whether the peer has yet to acknowledge a [`probe`](Self::probe), a keep-alive or data in flight.
    pub fn awaits_ack(&self) -> bool {
        self.owed.nul || self.outgoing.in_flight() > 0
    }

    fn retransmit_timeout(&self) -> Duration {
        Duration::from_micros(self.rtt.timeout_micros(&self.parameters.timeouts))
    }

    /// Begins the wait for an answer, unless one is under way.
    #[inline(always)]
    pub(super) fn start_retransmit_timer(&mut self, now: Instant) {
        if !self.timers.is_set(Timer::Retransmit) {
            self.waiting_since = now;
            self.restart_retransmit_timer(now);
        }
    }

    #[inline(always)]
    pub(super) fn restart_retransmit_timer(&mut self, now: Instant) {
        let timeout = self.rtt.timeout_micros(&self.parameters.timeouts);
        self.timers.set(Timer::Retransmit, now.after_micros(timeout));
        if let Some(silence) = self.parameters.silence_timeout {
            self.timers.set_at_latest(Timer::Retransmit, self.waiting_since.after_micros(silence));
        }
    }

    /// The few repeats of a SYN+ACK are spread over what is left of the handshake's time.
    pub(super) fn start_syn_timer(&mut self, now: Instant) {
        let mut wait = self.retransmit_timeout();
        if self.state == State::SynReceived {
            let left = self.timers.get(Timer::State) - now;
            let least = self.syn_repeats.spacing(left).max(SYN_ACK_WAIT.min(left / 2));
            wait = wait.max(least.min(self.settings().max_timeout));
        }
        self.timers.set(Timer::Retransmit, now + wait);
    }

    /// Notes a PDU that acknowledges nothing new. If it ends a silence, the card may be awake for only
    /// a moment, so its data does not stay behind the backed-off timer.
    pub(super) fn note_heard_while_waiting(&mut self, now: Instant, outbound: &mut Pool) {
        if !self.rtt.is_peer_deaf() {
            self.waiting_since = now;
        }
        if self.rtt.is_unanswered() && self.outgoing.in_flight() > 0 {
            let timeout = self.rtt.without_back_off().timeout_micros(&self.parameters.timeouts);
            let timeout = Duration::from_micros(timeout);
            if self.recovery(outbound, now).is_some_and(|it| it.ends_silence(timeout)) {
                self.retries = 0;
                self.restart_retransmit_timer(now);
            }
        }
    }

    /// Probes of a closed window back off as retransmissions do, but answered ones never end the flow.
    #[cold]
    pub(super) fn start_window_probe_timer(&mut self, now: Instant) {
        let wait = self.retransmit_timeout().saturating_mul(1 << self.probes.min(16));
        self.timers.set_at_latest(Timer::Probe, now + wait.min(self.settings().max_timeout));
    }

    #[inline]
    pub(super) fn note_peer_alive(&mut self, now: Instant) {
        let due = |period| now.after_micros(spread_micros(period, self.jitter));
        self.timers.set(Timer::Probe, self.parameters.keepalive.map_or(Instant::NEVER, due));
    }

    pub(super) fn start_first_keepalive(&mut self, now: Instant) {
        let wait = first_keepalive(self.settings().keepalive, self.settings().handshake_timeout);
        self.timers.set_after(Timer::Probe, now, wait.map(|wait| spread(wait, self.jitter)));
    }

    #[inline]
    pub(super) fn note_data_progress(&mut self, now: Instant) {
        self.timers.set(Timer::State, now.after_micros(self.parameters.idle_timeout));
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
        let has_waited_enough = match self.settings().silence_timeout {
            Some(silence) => self.is_open() && now - self.waiting_since >= silence,
            None => self.retries >= self.settings().max_retries.max(1),
        };
        if has_waited_enough {
            return self.give_up();
        }
        self.retries = self.retries.saturating_add(1);
        if self.is_open() {
            if let Some(recovery) = self.recovery(&mut buffers.outbound, now) {
                recovery.note_timeout();
            }
            self.rtt.back_off();
            return self.restart_retransmit_timer(now);
        }
        if self.state == State::SynSent || self.syn_repeats.allows_repeat() {
            self.owed.syn = Some(Sent::Again);
        }
        self.rtt.back_off();
        self.start_syn_timer(now);
    }

    fn give_up(&mut self) {
        let ending = if self.was_open { Ending::RetriesExceeded } else { Ending::HandshakeTimeout };
        self.end(ending, Some(reason::RETRIES_EXCEEDED));
    }
}
