//! The timers of a flow, and what happens when they run out (7.5.4 to 7.5.6).

use std::time::Duration;

use super::counters::Counter;
use super::send::Rendezvous;
use super::{Connection, Inactivity, Resend, Settings};
use crate::pool::Pool;
use crate::{Buffers, Ending, Instant};

#[derive(Clone, Copy, Debug)]
pub(super) enum Timer {
    /// No data has moved, and the flow ends. After its end: the peer's run is over at both ends.
    Idle,
    /// R: the sender has tried for long enough.
    GiveUp,
    /// Runs while data is unacknowledged, or else while a closed window keeps it waiting.
    Retransmit,
    /// The sender has work again: a time unit or a gap between PDUs is over, or the next connection may begin.
    Resume,
    /// 3Δt. It runs exactly as long as our run lasts.
    SenderInactivity,
    /// A, for the ack.
    Ack,
    /// A, for a missing PDU that will not be sent again.
    Gap,
    /// After a rendezvous, the news of an open window is repeated.
    Update,
    /// 2Δt. It runs exactly as long as the peer's run lasts.
    ReceiverInactivity,
}

impl From<Timer> for usize {
    fn from(timer: Timer) -> Self {
        timer as Self
    }
}

pub(super) type Timers = crate::timers::Timers<Timer, 9>;

impl Connection {
    /// 5.4.2: the round trip, a margin, and A.
    pub(super) fn retransmit_timeout(&self) -> Duration {
        self.timeout_doubled(0).saturating_add(self.settings.ack_delay)
    }

    /// For control PDUs, which are answered without delay.
    pub(super) fn timeout_doubled(&self, times: u8) -> Duration {
        let settings = &self.settings;
        let (initial, max) = (settings.initial_timeout, settings.max_timeout);
        let timeout = self.sender.rtt.timeout(initial, settings.min_timeout, max);
        timeout.saturating_mul(1 << times.min(24)).min(max)
    }

    /// Begins the count of retries, and R, anew.
    pub(super) fn restart_retries(&mut self, now: Instant) {
        self.sender.retries = 0;
        let waits = self.outgoing.in_flight() > 0;
        self.timers.set_after(Timer::GiveUp, now, waits.then_some(self.settings.retry_time));
    }

    pub(super) fn note_data_progress(&mut self, now: Instant) {
        self.timers.set(Timer::Idle, now + self.settings.idle_timeout);
    }

    pub(super) fn note_sender_active(&mut self, now: Instant) {
        self.timers.set(Timer::SenderInactivity, now + self.settings.delta_t().saturating_mul(3));
    }

    pub(super) fn note_receiver_active(&mut self, now: Instant) {
        self.timers.set(Timer::ReceiverInactivity, now + self.settings.delta_t().saturating_mul(2));
    }

    pub(super) fn is_sending_run(&self) -> bool {
        self.timers.is_set(Timer::SenderInactivity)
    }

    pub(super) fn is_receiving_run(&self) -> bool {
        self.timers.is_set(Timer::ReceiverInactivity)
    }

    pub(super) fn expire_timers(&mut self, now: Instant, buffers: &mut Buffers) {
        if self.timers.fires(Timer::GiveUp, now) {
            self.end(Ending::RetriesExceeded);
        }
        if self.timers.fires(Timer::Retransmit, now) {
            self.retry(now, &mut buffers.outbound);
        }
        self.timers.fires(Timer::Resume, now);
        self.owed.update |= self.timers.fires(Timer::Ack, now);
        if self.timers.fires(Timer::Gap, now) {
            self.skip_overdue(now, &mut buffers.inbound);
        }
        if self.timers.fires(Timer::Update, now) {
            self.owed.update = true;
            let repeats = self.receiver.repeats.map(|repeats| repeats.saturating_add(1));
            self.receiver.repeats = repeats.filter(|&repeats| repeats < self.settings.max_retries);
        }
        if self.timers.fires(Timer::ReceiverInactivity, now) {
            self.forget_peers_run(now, &mut buffers.inbound);
        }
        // R and the rendezvous see to it that no data is left by now. The next SDU begins a run.
        if self.timers.fires(Timer::SenderInactivity, now)
            && self.settings.policies.sender_inactivity(self.cube()) == Inactivity::End
        {
            self.end(Ending::Idle);
        }
        if self.timers.fires(Timer::Idle, now) {
            self.end(Ending::Idle);
        }
    }

    /// Ends the flow if there have been enough, and returns whether it goes on.
    pub(super) fn count_retry(&mut self) -> bool {
        if self.sender.retries >= self.settings.max_retries {
            self.end(Ending::RetriesExceeded);
        }
        self.sender.retries = self.sender.retries.saturating_add(1);
        self.is_open()
    }

    fn retry(&mut self, now: Instant, pool: &mut Pool) {
        if self.sender.rendezvous == Rendezvous::Waiting {
            return self.ask_for_credit(now);
        }
        if !self.count_retry() {
            return;
        }
        if self.sender.rendezvous == Rendezvous::Asking {
            return self.ask_for_credit(now);
        }
        self.counts.add(Counter::Timeouts);
        self.recovery(pool, now).note_timeout();
        match self.settings.policies.retransmission_expiry(&self.sending()) {
            Resend::Oldest => {}
            Resend::Overdue => _ = self.outgoing.expire(pool, now, self.retransmit_timeout()),
            Resend::All => _ = self.outgoing.lose_where(pool, |_, _| true),
        }
        self.sender.rtt.back_off();
        self.timers.set(Timer::Retransmit, now + self.retransmit_timeout());
    }

    /// A peer that is heard after a silence may be awake for only a moment, so its data does not stay
    /// behind the backed-off timer. R runs on, since Δt depends on it.
    #[cold]
    pub(super) fn resume_after_silence(&mut self, now: Instant, pool: &mut Pool) {
        let Settings { initial_timeout, min_timeout, max_timeout, ack_delay, .. } = *self.settings;
        let rtt = self.sender.rtt.without_back_off();
        let timeout =
            rtt.timeout(initial_timeout, min_timeout, max_timeout).saturating_add(ack_delay);
        if self.is_open()
            && self.outgoing.in_flight() > 0
            && self.recovery(pool, now).ends_silence(timeout)
        {
            self.sender.retries = 0;
            self.timers.set(Timer::Retransmit, now + self.retransmit_timeout());
        }
    }

    /// 7.5.4. Whole SDUs stay to be read.
    fn forget_peers_run(&mut self, now: Instant, pool: &mut Pool) {
        if self.is_open() {
            if self.incoming.queue().withheld() > 0 {
                return self.note_receiver_active(now);
            }
            if self.incoming.is_mid_sdu() && !self.cube().retransmission {
                self.incoming.leave_gap(pool, 0, self.delivery());
            } else if self.incoming.is_mid_sdu() && self.cube().partial_delivery {
                // The parts that were read cannot be taken back.
                self.end(Ending::Truncated);
            }
        }
        self.incoming.discard_fragments(pool);
        [Timer::Ack, Timer::Gap, Timer::Update]
            .into_iter()
            .for_each(|timer| self.timers.stop(timer));
        if self.settings.policies.receiver_inactivity(self.cube()) == Inactivity::End {
            self.end(Ending::Idle);
        }
    }
}
