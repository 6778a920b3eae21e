//! PDUs that arrive in the OPEN state (5.3.3, 5.4.2.2).

use super::pdu::{Body, Eacks, Payload, Pdu, reason};
use super::timers::Timer;
use super::{Connection, Settings};
use crate::pool::Pool;
use crate::recovery::Recovery;
use crate::seq::Seq;
use crate::{Buffers, DropReason, Ending, Instant};

impl Connection {
    pub(super) fn arrive_open(
        &mut self,
        pdu: &Pdu<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let (eacks, payload) = match pdu.body {
            Body::Ack { eacks, payload } => (eacks, payload),
            Body::Rst { reason } => return self.arrive_rst(pdu, reason, now, buffers),
            Body::Syn(syn) => return Err(self.arrive_syn_when_open(pdu, &syn)),
        };
        // A bare ACK counts whatever its own number, since pySim sends them beyond the window.
        if payload == Payload::None {
            self.take_acknowledgement(pdu, eacks, now, buffers)?;
            self.end_if_delivered();
            return Ok(());
        }
        let place = self.place_in_window(pdu.seq, payload).inspect_err(|&reason| {
            self.owed.ack = true;
            // A card that wakes may first repeat a PDU whose acknowledgement it slept through.
            if reason == DropReason::Duplicate && pdu.ack == Some(self.acked) {
                self.note_heard_while_waiting(now, &mut buffers.outbound);
            }
        })?;
        self.take_acknowledgement(pdu, eacks, now, buffers)?;
        let taken = self.take_payload(place, payload, now, buffers);
        self.end_if_delivered();
        taken
    }

    /// 5.3.3: data has to be within the window, while NUL and RST may be one past it.
    fn place_in_window(&self, seq: Seq, payload: Payload<'_>) -> Result<u16, DropReason> {
        let place = seq.since(self.received + 1);
        if place < self.granted + u16::from(!matches!(payload, Payload::Data { .. })) {
            Ok(place)
        } else if seq.is_at_or_before(self.received) {
            Err(DropReason::Duplicate)
        } else {
            Err(DropReason::OutOfWindow)
        }
    }

    /// Returns how many of the peer's PDUs before the RST have not arrived in sequence.
    pub(super) fn check_rst(&self, pdu: &Pdu<'_>) -> Result<u16, DropReason> {
        if self.answers_our_ack(pdu.seq) {
            return Ok(0);
        }
        self.place_in_window(pdu.seq, Payload::None).or(Err(DropReason::OutOfWindow))
    }

    fn arrive_rst(
        &mut self,
        pdu: &Pdu<'_>,
        reason: u8,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let missing = self.check_rst(pdu)?;
        // The RST stands even when its acknowledgement is of no use.
        self.take_acknowledgement(pdu, &[], now, buffers).ok();
        let ending = match reason {
            reason::NORMAL if missing > 0 || self.incoming.is_mid_sdu() => Ending::Truncated,
            reason::NORMAL => Ending::PeerClosed,
            reason => Ending::PeerReset(reason),
        };
        self.note_reset();
        self.end(ending, None);
        Ok(())
    }

    fn take_acknowledgement(
        &mut self,
        pdu: &Pdu<'_>,
        eacks: Eacks<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let ack = pdu.ack.ok_or(DropReason::BadAck)?;
        let newly = ack.since(self.acked);
        if newly > self.outgoing.in_flight() {
            // An old acknowledgement says nothing new, but the data beside it may.
            let is_bare = matches!(pdu.body, Body::Ack { payload: Payload::None, .. });
            let is_old =
                if is_bare { ack.is_at_or_before(self.acked) } else { self.is_old_ack(ack) };
            return if is_old { Ok(()) } else { Err(DropReason::BadAck) };
        }
        self.note_peer_alive(now);
        // 5.3.3: the right border never moves back.
        let known_window = self.peer_window.saturating_sub(newly);
        self.peer_window = known_window.max(pdu.window.min(*Settings::WINDOW.end()));
        let (window, outbound) = (self.peer_window, &mut buffers.outbound);
        if newly > 0 {
            self.release(newly, now, outbound);
        } else if self.outgoing.in_flight() > 0 {
            let is_bare = matches!(pdu.body, Body::Ack { eacks: [], payload: Payload::None });
            if is_bare && window == known_window {
                self.recovery(outbound, now).note_repeated_ack(window);
            }
            self.note_heard_while_waiting(now, outbound);
        }
        if !eacks.is_empty() {
            let oldest = self.acked + 1;
            let places = eacks.iter().map(|&seq| Seq(u16::from_be_bytes(seq)).since(oldest));
            if let Some(sent_at) = self.recovery(outbound, now).note_arrivals(places, window) {
                self.rtt.sample(now - sent_at);
            }
        }
        Ok(())
    }

    fn release(&mut self, count: u16, now: Instant, pool: &mut Pool) {
        let released = self.outgoing.acknowledge(pool, count);
        let Self { outgoing: queue, congestion, rtt, settings, .. } = self;
        Recovery { queue, congestion, rtt, pool, now }.note_released(
            count,
            &released,
            &settings.min_timeout,
        );
        (self.acked, self.retries) = (self.acked + count, 0);
        self.acked_count = self.acked_count.saturating_add(count.try_into().unwrap_or(u8::MAX));
        if let Some(sent_at) = released.sent_at {
            self.rtt.sample(now - sent_at);
        }
        if released.bytes > 0 {
            self.events.acknowledge(released.sdus, released.bytes);
            self.note_data_progress(now);
        }
        // A card works through its window one PDU at a time, so each gets a full timeout.
        self.timers.stop(Timer::Retransmit);
        if self.outgoing.in_flight() > 0 {
            self.start_retransmit_timer(now);
        }
    }

    fn take_payload(
        &mut self,
        place: u16,
        payload: Payload<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let pool = &mut buffers.inbound;
        let (bytes, ends_sdu) = match payload {
            Payload::Data { .. } if !self.takes_data => return Err(DropReason::Closed),
            Payload::Data { bytes, more } => (bytes, !more),
            Payload::Nul | Payload::None => (&[][..], false),
        };
        if place > 0 {
            self.owed.ack = true;
            return self.incoming.hold(pool, place, bytes, ends_sdu);
        }
        let (had_gap, held) = (self.incoming.has_gap(), self.incoming.ready_bytes());
        if !self.incoming.has_room(pool, bytes, ends_sdu) {
            return Err(DropReason::NoBuffers);
        }
        let Ok(count) =
            self.incoming.advance(pool, bytes, ends_sdu, self.settings.max_sdu().into())
        else {
            self.end(Ending::SduTooLarge, Some(reason::UNEXPECTED_PDU));
            return Ok(());
        };
        (self.received, self.granted) = (self.received + count, self.granted.saturating_sub(count));
        if !bytes.is_empty() || self.incoming.ready_bytes() != held {
            self.note_data_progress(now);
        }
        // The confirmation will bring the next acknowledgement.
        if self.incoming.withheld() > 0 && ends_sdu && !had_gap {
            return Ok(());
        }
        // Only a lone, finished SDU can expect a reply that carries its acknowledgement.
        if ends_sdu && !had_gap && self.granted > 0 && !self.timers.is_set(Timer::Ack) {
            self.timers.set(Timer::Ack, now + self.settings.ack_delay);
            self.owed.ack |= self.settings.ack_delay.is_zero();
        } else {
            self.owed.ack = true;
        }
        Ok(())
    }
}
