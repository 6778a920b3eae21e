//! Ending a connection: FIN each way, reset, and TIME-WAIT (RFC 9293 3.6).

use std::time::Duration;

use super::timers::{Timer, Timers};
use super::{Close, Owed, State, Tcp};
use crate::scps::wire::tcp::{FIN, Segment};
use crate::{Buffers, Cause, Ending, Instant, Sent};

/// RFC 1644 3.4: a transaction's TIME-WAIT, in retransmission timeouts.
const TRANSACTION_WAIT: u32 = 8;

impl Tcp {
    pub(in crate::scps) fn close(&mut self, cause: Cause) {
        if !self.is_live() {
            return;
        }
        if !self.opened {
            // Closing in place of a held answer is a refusal, which the peer is told.
            self.answer();
            return self.end(Ending::Aborted, true);
        }
        if cause != Cause::Normal {
            self.close = Close::Reset;
        } else if self.close == Close::NotYet {
            (self.close, self.closed_first) = (Close::Fin, !self.has_peer_fin());
        }
        self.end_if_done();
    }

    pub(in crate::scps) fn abort(&mut self, buffers: &mut Buffers) {
        self.end(Ending::Aborted, true);
        self.discard_in_transit(buffers);
    }

    /// Data that was acknowledged and will never be read makes the end a reset (RFC 2525 2.17).
    pub(in crate::scps) fn stop_receiving(&mut self, buffers: &mut Buffers) -> u32 {
        let loses_data = !self.inbox.is_empty() || self.early.is_some();
        self.takes_data = false;
        self.withhold_next();
        self.discard_early(&mut buffers.inbound);
        if loses_data && self.is_live() {
            self.close = Close::Reset;
            self.end_if_done();
        }
        self.inbox.discard(&mut buffers.inbound)
    }

    pub(super) fn end_if_done(&mut self) {
        match self.close {
            Close::Reset if self.acked >= self.queued => self.end(Ending::Closed, true),
            Close::Fin
                if self.acked > self.queued && self.has_peer_fin() && self.withheld() == 0 =>
            {
                self.end(
                    if self.closed_first { Ending::Closed } else { Ending::PeerClosed },
                    false,
                );
            }
            _ => {}
        }
    }

    pub(super) fn end(&mut self, ending: Ending, resets: bool) {
        if !self.is_live() {
            return;
        }
        self.events.end(ending, self.sending.as_ref().map_or(0, |sending| sending.buffer.sdus()));
        let orderly = !resets && matches!(ending, Ending::Closed | Ending::PeerClosed);
        let acks = u8::from(orderly && self.last_ack < self.received);
        // A peer that has heard nothing from us has nothing to reset.
        let is_known = self.state != State::SynSent && !self.owed.is_held;
        let reset = (resets && is_known).then(|| self.ours.seq(self.sent));
        self.owed = Owed { acks, reset, ..Owed::default() };
        self.closed_first &= orderly;
        (self.state, self.timers) = (State::Ended, Timers::default());
        // The id is free for the next connection, and what is left goes uncompressed.
        self.connection_id = None;
    }

    /// Frees all but the data that is ready to be read.
    fn discard_in_transit(&mut self, buffers: &mut Buffers) {
        self.drop_sending(buffers);
        self.discard_early(&mut buffers.inbound);
        self.inbox.discard_unfinished(&mut buffers.inbound);
    }

    fn time_wait(&self, now: Instant) -> Duration {
        let wait = self.settings.time_wait;
        if self.agreed.transactions && now - self.started_at < wait / 2 {
            return wait.min(TRANSACTION_WAIT * self.retransmit_timeout());
        }
        wait
    }

    /// RFC 9293 3.10.7.4: the peer's FIN, sent again, starts the wait anew.
    pub(super) fn prolong_time_wait(&mut self, segment: &Segment<'_>, now: Instant) {
        let end = segment.seq.map(|seq| seq.wrapping_add(segment.len()));
        if segment.has(FIN) && end == Some(self.theirs.seq(self.received)) {
            self.timers.set(Timer::State, now + self.time_wait(now));
        }
    }

    pub(super) fn forgo_time_wait(&mut self) {
        (self.owed, self.timers, self.closed_first) = (Owed::default(), Timers::default(), false);
        if self.state == State::TimeWait {
            self.state = State::Finished;
        }
    }

    pub(super) fn transmit_last(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        self.discard_in_transit(buffers);
        self.timers = Timers::default();
        if let Some(seq) = self.owed.reset.take() {
            self.owed.acks = 0;
            return Some(self.emit_reset(seq, Some(self.theirs.seq(self.acknowledgeable())), out));
        }
        if self.owed.acks > 0 {
            return Some(self.emit_ack(now, &buffers.inbound, out));
        }
        let wait = self.time_wait(now);
        self.state =
            if self.closed_first && !wait.is_zero() { State::TimeWait } else { State::Finished };
        self.timers.set_after(Timer::State, now, (self.state == State::TimeWait).then_some(wait));
        None
    }
}
