//! The timers of a connection, and what happens when they run out (6.12.4, 12.2.1, 12.2.3.3).

use std::time::Duration;

use super::release::AfterEnd;
use super::wire::reason;
use super::{Class, Connection, State};
use crate::pool::Pool;
use crate::rtt::RttEstimator;
use crate::{Buffers, Ending, Instant, Sent};

/// How many AKs we send within the inactivity time that the peer has announced.
const ACKS_PER_INACTIVITY: u32 = 6;
/// A peer cannot make us send idle AKs faster than this.
const LEAST_WINDOW_TIME: Duration = Duration::from_millis(100);

/// In the order in which they are served when several are due.
#[derive(Clone, Copy, Debug)]
pub(super) enum Timer {
    /// The time allowed in this state: TS1, the idle timeout, TS2, or the frozen time.
    State,
    /// How long the peer may stay silent: I in class 4, TTR or TWR in classes 1 and 3.
    Silence,
    /// T1, in class 4.
    Retransmit,
    /// An AK stops waiting for a DT to ride with.
    Ack,
    /// W, in class 4.
    Window,
    /// The gap before the next DT of class 4 is over.
    Pace,
}

impl From<Timer> for usize {
    fn from(timer: Timer) -> Self {
        timer as Self
    }
}

pub(super) type Timers = crate::timers::Timers<Timer, 6>;

impl Connection {
    /// 12.2.1.1.4.
    fn timeout_by(&self, rtt: &RttEstimator) -> Duration {
        let settings = &self.settings;
        let ack_time = Duration::from_millis(self.peer_parameters.ack_millis.into());
        let margin = settings.min_timeout.saturating_add(ack_time);
        rtt.timeout(settings.initial_timeout, margin, settings.max_timeout)
    }

    fn retransmit_timeout(&self) -> Duration {
        self.timeout_by(&self.rtt)
    }

    pub(super) fn timeout_without_back_off(&self) -> Duration {
        self.timeout_by(&self.rtt.without_back_off())
    }

    /// The few repeats of a CC are spread over what is left of the handshake's time.
    pub(super) fn start_connect_timer(&mut self, now: Instant) {
        if self.state != State::ConfirmSent || self.terms.class != Class::Four {
            return self.start_retransmit_timer(now);
        }
        let spacing = self.confirm_repeats.spacing(self.timers.get(Timer::State) - now);
        let wait = self.retransmit_timeout().max(spacing.min(self.settings.max_timeout));
        self.timers.set(Timer::Retransmit, now + wait);
    }

    /// A peer that is heard after a silence may be awake for only a moment, so its data does not stay
    /// behind the backed-off timer.
    #[cold]
    pub(super) fn resume_after_silence(&mut self, now: Instant, outbound: &mut Pool) {
        let timeout = self.timeout_without_back_off();
        if self.recovery(outbound, now).ends_silence(timeout)
            && self.is_open()
            && self.awaits_acknowledgement()
        {
            self.retries = 0;
            self.repeat_expedited();
            self.timers.set(Timer::Retransmit, now + self.retransmit_timeout());
        }
    }

    /// How long the peer of an open class 4 connection has been silent.
    pub(super) fn silence(&self, now: Instant) -> Duration {
        self.settings.inactivity_time.saturating_sub(self.timers.get(Timer::Silence) - now)
    }

    pub(super) fn start_retransmit_timer(&mut self, now: Instant) {
        if self.terms.class == Class::Four && !self.timers.is_set(Timer::Retransmit) {
            self.timers.set(Timer::Retransmit, now + self.retransmit_timeout());
        }
    }

    pub(super) fn start_window_timer(&mut self, now: Instant) {
        if self.terms.class != Class::Four {
            return;
        }
        let mut time = self.settings.window_time;
        if let Some(millis) = self.peer_parameters.inactivity_millis {
            let share = Duration::from_millis((millis.get() / ACKS_PER_INACTIVITY).into());
            time = time.min(share.max(LEAST_WINDOW_TIME));
        }
        time = crate::timers::spread(time, self.jitter);
        if self.reopenings > 0 {
            time = time.min(self.retransmit_timeout());
        }
        self.timers.set(Timer::Window, now + time);
    }

    /// 12.2.3.8.3: the peer knows that the window is open.
    pub(super) fn stop_reopening(&mut self, now: Instant) {
        if std::mem::take(&mut self.reopenings) > 0 {
            self.start_window_timer(now);
        }
    }

    pub(super) fn note_peer_alive(&mut self, now: Instant) {
        if self.terms.class == Class::Four {
            self.timers.set(Timer::Silence, now + self.settings.inactivity_time);
        }
    }

    pub(super) fn note_data_progress(&mut self, now: Instant) {
        self.timers.set_after(Timer::State, now, self.settings.idle_timeout);
    }

    fn fires(&mut self, timer: Timer, now: Instant) -> bool {
        !matches!(self.state, State::Ended(_)) && self.timers.fires(timer, now)
    }

    pub(super) fn expire_timers(&mut self, now: Instant, buffers: &mut Buffers) {
        if self.fires(Timer::State, now) {
            match self.state {
                State::Open | State::Closing(_) => self.release(Ending::Idle, reason::UNSPECIFIED),
                State::Frozen | State::Released => {
                    self.state = State::Released;
                    self.drop_final_tpdus();
                }
                _ => self.give_up(),
            }
        }
        if self.fires(Timer::Silence, now) {
            match self.terms.class {
                Class::Four => self.give_up(),
                _ => self.give_up_network(now),
            }
        }
        if self.fires(Timer::Retransmit, now) {
            self.retransmit(now, buffers);
        }
        if self.fires(Timer::Ack, now) {
            self.owed.ack = true;
        }
        if self.fires(Timer::Window, now) {
            (self.owed.ack, self.reopenings) = (true, self.reopenings.saturating_sub(1));
        }
        self.fires(Timer::Pace, now);
    }

    /// 12.2.1.2 j.
    fn retransmit(&mut self, now: Instant, buffers: &mut Buffers) {
        if self.is_open() && !self.awaits_acknowledgement() {
            return;
        }
        if self.retries >= self.settings.max_retries.max(1) {
            return self.give_up();
        }
        match self.state {
            State::ConfirmSent if !self.confirm_repeats.allows_repeat() => {}
            State::RequestSent | State::ConfirmSent => self.owed.connect = Some(Sent::Again),
            State::Releasing => self.owed.disconnect = Some(Sent::Again),
            _ => {
                self.recovery(&mut buffers.outbound, now).note_timeout();
                self.repeat_expedited();
            }
        }
        self.retries += 1;
        self.rtt.back_off();
        self.start_retransmit_timer(now);
    }

    fn give_up(&mut self) {
        let ending = if self.was_open { Ending::RetriesExceeded } else { Ending::HandshakeTimeout };
        if self.state == State::Releasing {
            return self.abandon(ending);
        }
        self.release(ending, reason::UNSPECIFIED);
        // A peer that does not answer, and whose address may be forged, gets one DR and no more.
        if self.terms.class == Class::Four && !self.is_released() {
            self.state = State::Ended(AfterEnd::Freeze);
        }
    }
}
