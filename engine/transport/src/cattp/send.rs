//! What goes out in the OPEN state: data, NUL, acknowledgements and the window (5.3.3, 5.4.1.4).

use super::Connection;
use super::parameters::Parameters;
use super::pdu::{Body, Eacks, HEADER_LEN, MAX_EACKS, Payload, Pdu};
use super::restart::PeerSyn;
use super::timers::Timer;
use crate::congestion::Permit;
use crate::pool::{Lender, Pool, Segment};
use crate::receive_queue::ReceiveQueue;
use crate::send_queue::{MAX_IN_FLIGHT, SendQueue};
use crate::seq::Seq;
use crate::{Buffers, Instant, Sent};

fn payload_of(segment: &Segment) -> Payload<'_> {
    match segment.bytes() {
        [] => Payload::Nul,
        bytes => Payload::Data { bytes, more: !segment.notes.ends_sdu },
    }
}

impl Connection {
    pub(super) fn next_seq(&self) -> Seq {
        self.acked + 1 + self.outgoing.in_flight()
    }

    /// Most PDUs are new data that nothing holds back, from a connection with no data of the peer's to
    /// report on. For those, the first steps of `transmit_any` would do nothing.
    #[inline(never)]
    pub(super) fn transmit_open(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        if let Some(queue) = self.outgoing.get_mut()
            && let in_flight = queue.in_flight()
            && queue.has_only_fresh_output()
            && in_flight < self.peer_window
            && in_flight < MAX_IN_FLIGHT
            && self.congestion.is_unlimited(queue)
            && self.incoming.get().is_none()
            && !self.announced_closed_window
            && self.peer_syn != PeerSyn::ChallengeOwed
        {
            queue.launch(&mut buffers.outbound, now);
            let payload = payload_of(queue.newest_in_flight(&buffers.outbound)?);
            (self.probes, self.owed.nul) = (0, false);
            self.start_retransmit_timer(now);
            self.emit(self.acked + 1 + in_flight, &[], payload, &buffers.inbound, out);
            return Some(Sent::Fresh);
        }
        std::hint::cold_path();
        self.transmit_any(now, buffers, out)
    }

    #[inline(never)]
    fn transmit_any(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        let Buffers { inbound, outbound, send_queues, .. } = buffers;
        // 5.3.3: a window that opens again is announced by a PDU that is itself acknowledged.
        if self.announced_closed_window && self.window_to_offer(inbound) > 0 {
            (self.owed.nul, self.owed.ack) = (true, true);
        }
        if self.owed.ack {
            if self.peer_syn == PeerSyn::ChallengeOwed {
                return Some(self.transmit_challenge(out));
            }
            // 5.9.0: a list that does not fit beside the data goes first, alone.
            if self.incoming.has_gap() && !self.eacks_can_ride(inbound, outbound) {
                self.emit_ack(self.next_seq(), Payload::None, inbound, out);
                return Some(Sent::Fresh);
            }
        }
        let seq = self.next_seq();
        let payload =
            if self.outgoing.get_mut().is_some_and(|it| it.has_lost_within(outbound, u16::MAX)) {
                if self.may_send(now, outbound) {
                    return self.resend(now, inbound, outbound, out);
                }
                None
            } else if self.launch(now, outbound, send_queues) {
                self.outgoing.newest_in_flight(outbound).map(payload_of)
            } else {
                None
            };
        if payload.is_none() && self.outgoing.has_waiting() && self.outgoing.in_flight() == 0 {
            self.start_window_probe_timer(now);
        }
        let payload = payload.or(self.owed.ack.then_some(Payload::None))?;
        if self.incoming.has_gap() {
            self.emit_ack(seq, payload, inbound, out);
        } else {
            self.emit(seq, &[], payload, inbound, out);
        }
        Some(Sent::Fresh)
    }

    /// Asks congestion control about a PDU that is ready.
    #[inline]
    fn may_send(&mut self, now: Instant, outbound: &Pool) -> bool {
        let permit = self.congestion.permit(&self.outgoing, outbound, now);
        if let Permit::At(time) = permit {
            self.timers.set_at_latest(Timer::Probe, time);
        }
        permit == Permit::Now
    }

    #[cold]
    fn resend(
        &mut self,
        now: Instant,
        inbound: &Pool,
        outbound: &mut Pool,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        let (place, segment) = self.outgoing.get_mut()?.take_lost(outbound, now)?;
        if place == 0 {
            self.restart_retransmit_timer(now);
        }
        self.emit_ack(self.acked + 1 + place, payload_of(segment), inbound, out);
        Some(Sent::Again)
    }

    /// Puts new data in flight if the window allows it, or else a NUL that is owed.
    fn launch(
        &mut self,
        now: Instant,
        outbound: &mut Pool,
        queues: &mut Lender<SendQueue>,
    ) -> bool {
        let in_flight = self.outgoing.in_flight();
        if in_flight >= MAX_IN_FLIGHT {
            return false;
        }
        if self.outgoing.has_waiting() && in_flight < self.peer_window {
            if !self.may_send(now, outbound) {
                return false;
            }
            self.outgoing.get_or_borrow(queues).launch(outbound, now);
            self.probes = 0;
        } else if self.owed.nul && in_flight <= self.peer_window && !self.outgoing.probe_in_flight()
        {
            self.outgoing.get_or_borrow(queues).launch_probe(outbound, now);
        } else {
            return false;
        }
        // Data does all that a NUL would.
        self.owed.nul = false;
        self.start_retransmit_timer(now);
        true
    }

    fn eack_room(&self, data_len: usize) -> usize {
        ((usize::from(self.send_max_pdu) - HEADER_LEN - data_len) / 2).min(MAX_EACKS)
    }

    /// With PDUs in flight the next to go may be any of them, so the list does not count on it.
    #[cold]
    fn eacks_can_ride(&self, inbound: &Pool, outbound: &Pool) -> bool {
        let next = self.outgoing.next_waiting(outbound).map_or(0, |next| next.bytes().len());
        self.outgoing.in_flight() == 0
            && self.incoming.reportable_places(inbound).nth(self.eack_room(next)).is_none()
    }

    /// The window, less the PDUs that nobody has read, and no more than memory backs. It is closed
    /// only by unread SDUs, whose reading opens it again.
    #[inline(always)]
    fn window_to_offer(&self, inbound: &Pool) -> u16 {
        let Parameters { window, max_payload, window_cost, .. } = *self.parameters;
        let unread = self.incoming.get().map_or(0, |queue| queue.unread(max_payload));
        let affordable = if inbound.available_without_reserve() >= window_cost {
            window
        } else {
            inbound.affordable_window(window, max_payload)
        };
        affordable.saturating_sub(unread)
    }

    /// 5.3.3: the right border never moves back.
    #[inline(always)]
    pub(super) fn extend_window(&mut self, inbound: &Pool) {
        self.granted = self.granted.max(self.window_to_offer(inbound));
        self.announced_closed_window = self.granted == 0;
    }

    /// Appends a PDU, with the extended acknowledgement that goes with it.
    #[inline(never)]
    pub(super) fn emit_ack(
        &mut self,
        seq: Seq,
        payload: Payload<'_>,
        inbound: &Pool,
        out: &mut Vec<u8>,
    ) {
        let mut list;
        let mut eacks: Eacks<'_> = &[];
        if self.incoming.has_gap() {
            list = [[0; 2]; MAX_EACKS];
            eacks = self.list_eacks(payload, inbound, &mut list);
        }
        self.emit(seq, eacks, payload, inbound, out);
    }

    /// Every PDU of an open connection acknowledges, and announces the window.
    #[inline(always)]
    fn emit(
        &mut self,
        seq: Seq,
        eacks: Eacks<'_>,
        payload: Payload<'_>,
        inbound: &Pool,
        out: &mut Vec<u8>,
    ) {
        self.extend_window(inbound);
        self.timers.stop(Timer::Ack);
        self.owed.ack = false;
        let (source, destination) = (self.ports.local, self.ports.peer);
        let body = Body::Ack { eacks, payload };
        let withheld = self.incoming.get().map_or(0, ReceiveQueue::withheld);
        let (ack, window) = (Some(self.received - withheld), self.granted + withheld);
        Pdu { source, destination, seq, ack, window, body }.emit(out);
    }

    /// Beside data the list goes whole or not at all. Alone, a list that is too long keeps its
    /// newest numbers, since earlier lists had the others.
    #[cold]
    fn list_eacks<'l>(
        &self,
        payload: Payload<'_>,
        inbound: &Pool,
        list: &'l mut [[u8; 2]],
    ) -> Eacks<'l> {
        let count = self.incoming.reportable_places(inbound).count();
        let room = match payload {
            Payload::Data { bytes, .. } if count > self.eack_room(bytes.len()) => return &[],
            _ => self.eack_room(0).min(count),
        };
        for (entry, place) in
            list.iter_mut().zip(self.incoming.reportable_places(inbound).skip(count - room))
        {
            *entry = (self.received + 1 + place).0.to_be_bytes();
        }
        &list[..room]
    }
}
