//! Ending a connection, and CLOSE-WAIT (5.3.1.5, 5.4.1.2).

use super::pdu::{Payload, reason};
use super::timers::{Timer, Timers};
use super::{Connection, Owed, State, stranger};
use crate::{Buffers, Cause, Ending, Instant, Sent};

pub(super) fn reason_for(cause: Cause) -> u8 {
    match cause {
        Cause::Normal => reason::NORMAL,
        Cause::Unavailable => reason::TEMPORARILY_UNABLE,
        Cause::Fault => reason::UNEXPECTED_PDU,
    }
}

impl Connection {
    /// 5.3.1.5: RST discards what is in flight, so a close waits until nothing is.
    #[inline]
    pub(super) fn end_if_delivered(&mut self) {
        if let State::Closing(cause) = self.state
            && self.outgoing.is_empty()
        {
            self.end(Ending::Closed, Some(reason_for(cause)));
        }
    }

    /// `rst` is the reason to tell the peer, unless it was the peer that ended the connection.
    #[cold]
    pub(super) fn end(&mut self, ending: Ending, rst: Option<u8>) {
        self.events.end(ending, self.outgoing.sdus());
        // Peers need not read the acknowledgement on an RST, so one that is owed goes before it.
        let ack =
            rst.is_some() && self.was_open && (self.owed.ack || self.timers.is_set(Timer::Ack));
        self.owed = Owed { ack, rst, ..Owed::default() };
        self.timers = Timers::default();
        self.state = State::Ended;
    }

    /// Frees all but the SDUs that are ready to be read.
    pub(super) fn discard_in_transit(&mut self, buffers: &mut Buffers) {
        // The last PDUs carry the next unused number.
        self.acked = self.acked + self.outgoing.in_flight();
        if let Some(queue) = self.outgoing.get_mut() {
            queue.clear(&mut buffers.outbound);
            self.outgoing.give_back_if_idle(&mut buffers.send_queues);
        }
        if let Some(queue) = self.incoming.get_mut() {
            queue.discard_fragments(&mut buffers.inbound);
            self.incoming.give_back_if_idle(&mut buffers.receive_queues);
        }
    }

    pub(super) fn forgo_close_wait(&mut self) {
        (self.owed, self.timers, self.was_open) = (Owed::default(), Timers::default(), false);
        if self.state == State::CloseWait {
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
        if self.owed.ack {
            self.emit_ack(self.next_seq(), Payload::None, &buffers.inbound, out);
            // RST goes only once, and a modem that still holds this ACK would drop it.
            let gap = self.congestion.gap_before_last(self.rtt.smoothed());
            let gap = Some(gap).filter(|gap| !gap.is_zero());
            self.timers.set_after(Timer::Probe, now, gap);
            return Some(Sent::Fresh);
        }
        if self.timers.is_set(Timer::Probe) {
            return None;
        }
        if let Some(reason) = self.owed.rst.take() {
            let ack = self.knows_peer().then(|| self.ack_number());
            stranger::emit_rst(self.ports, self.next_seq(), ack, reason, out);
            return Some(Sent::Fresh);
        }
        // A connection that never opened has no late data to wait for.
        if self.was_open && !self.settings().close_wait.is_zero() {
            self.timers.set(Timer::State, now + self.settings().close_wait);
            self.state = State::CloseWait;
        } else {
            self.state = State::Finished;
        }
        None
    }
}
