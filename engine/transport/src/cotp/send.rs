//! What goes out while the connection is open: DT, AK and RJ (6.4, 6.16, 12.2.3.8).

use super::network::Link;
use super::timers::Timer;
use super::wire::{Address, Number};
use super::{Class, Connection};
use crate::congestion::Permit;
use crate::pool::{Pool, Segment};
use crate::send_queue::MAX_IN_FLIGHT;
use crate::{Buffers, Instant, Sent};

/// Class 1 has no credit. Within half of its numbers, a duplicate differs from a DT to come.
const CLASS_1_WINDOW: u16 = 63;

impl Connection {
    pub(super) fn transmit_open(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        let Buffers { inbound, outbound, .. } = buffers;
        if !self.terms.acknowledges() {
            return self.transmit_unacknowledged(now, outbound, out);
        }
        if self.held_back > 0 && !self.is_user_behind() {
            (self.held_back, self.owed.ack) = (0, true);
        }
        if self.reduce_window(inbound) {
            self.owed.reject |= self.terms.class == Class::Three;
            self.owed.ack = true;
        }
        // 6.14.4.3: an ED, then the RJ, then nothing until the peer's RJ has come.
        if let Some(sent) = self.transmit_expedited(now, outbound, out) {
            return Some(sent);
        }
        if std::mem::take(&mut self.owed.reject) {
            self.extend_window(inbound);
            self.address().reject(self.window(), out);
            self.owed.ack = false;
            return Some(Sent::Fresh);
        }
        if self.link != Link::Up {
            return None;
        }
        if self.announced_closed_window && self.window_to_offer(inbound) > 0 {
            (self.owed.ack, self.reopenings) = (true, self.settings.max_retries);
        }
        let window = match self.terms.class {
            Class::One => CLASS_1_WINDOW,
            _ => self.peer_window.credit.min(MAX_IN_FLIGHT),
        };
        let place = self.outgoing.in_flight();
        // What lies beyond a window that has shrunk stays lost.
        if self.outgoing.has_lost_within(outbound, window) {
            if self.may_send(now, outbound) {
                let (place, segment) = self.outgoing.take_lost(outbound, now)?;
                if place == 0 {
                    self.timers.stop(Timer::Retransmit);
                }
                self.emit_data(place, segment, now, inbound, out);
                return Some(Sent::Again);
            }
        } else if self.outgoing.has_waiting()
            && place < window
            && !self.has_expedited_to_deliver()
            && self.may_send(now, outbound)
        {
            self.outgoing.launch(outbound, now);
            self.emit_data(place, self.outgoing.newest_in_flight(outbound)?, now, inbound, out);
            return Some(Sent::Fresh);
        }
        (self.owed.ack || self.owed.confirmation).then(|| {
            self.emit_ack(now, inbound, out);
            Sent::Fresh
        })
    }

    /// Asks congestion control about a DT that is ready. Only class 4 is ever held back.
    fn may_send(&mut self, now: Instant, outbound: &Pool) -> bool {
        let permit = self.congestion.permit(&self.outgoing, outbound, now);
        if let Permit::At(time) = permit {
            self.timers.set(Timer::Pace, time);
        }
        permit == Permit::Now
    }

    /// The network connection is all the assurance that there is.
    fn transmit_unacknowledged(
        &mut self,
        now: Instant,
        outbound: &mut Pool,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        let segment = self.outgoing.next_waiting(outbound)?;
        self.address().data(Number::default(), segment.notes.ends_sdu, segment.bytes(), out);
        self.outgoing.launch(outbound, now);
        let released = self.outgoing.acknowledge(outbound, 1);
        self.events.acknowledge(released.sdus, released.bytes);
        self.note_data_progress(now);
        self.end_if_delivered();
        Some(Sent::Fresh)
    }

    /// An AK that is due or waiting goes in front, unless the NSDU would exceed the TPDU size.
    fn emit_data(
        &mut self,
        place: u16,
        segment: &Segment,
        now: Instant,
        inbound: &Pool,
        out: &mut Vec<u8>,
    ) {
        let has_ack = self.owed.ack || self.owed.confirmation || self.timers.is_set(Timer::Ack);
        if has_ack && segment.bytes().len() + Address::ACK_ROOM <= self.terms.payload() {
            self.emit_ack(now, inbound, out);
        }
        let number = self.peer_window.next.plus(place);
        self.address().data(number, segment.notes.ends_sdu, segment.bytes(), out);
        self.start_retransmit_timer(now);
    }

    fn emit_ack(&mut self, now: Instant, inbound: &Pool, out: &mut Vec<u8>) {
        self.extend_window(inbound);
        // 12.2.3.8.3: an AK that wants a confirmation carries none. A second one follows for that.
        let wants_one = self.reopenings > 0 && self.owed.ack;
        let confirms = !wants_one && std::mem::take(&mut self.owed.confirmation);
        self.announced = self.window();
        self.address().ack(self.announced, confirms.then_some(self.peer_window), out);
        self.owed.ack = false;
        self.timers.stop(Timer::Ack);
        self.start_window_timer(now);
    }
}
