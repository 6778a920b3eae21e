//! PDUs that arrive in the OPEN state (5.3.3, 5.4.2.2).

use super::pdu::{Body, Eacks, Payload, Pdu, reason};
use super::timers::Timer;
use super::{Connection, Settings};
use crate::pool::Pool;
use crate::recovery::Recovery;
use crate::seq::Seq;
use crate::{Buffers, DropReason, Ending, Instant};

impl Connection {
    /// Most PDUs are a whole SDU that comes in its turn. They get a copy of the code in which the
    /// compiler knows that.
    #[inline(never)]
    pub(super) fn arrive_open(
        &mut self,
        pdu: &Pdu<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        if let Body::Ack { eacks: [], payload: Payload::Data { bytes, more: false } } = pdu.body
            && let payload = (Payload::Data { bytes, more: false })
            && !bytes.is_empty()
            && self.place_in_window(pdu.seq, payload) == Ok(0)
        {
            return self.arrive_in_window(pdu, &[], Some(0), payload, now, buffers);
        }
        std::hint::cold_path();
        self.arrive_any(pdu, now, buffers)
    }

    #[inline(never)]
    fn arrive_any(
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
        let place = match payload {
            Payload::None => None,
            _ => Some(self.place_in_window(pdu.seq, payload).inspect_err(|&reason| {
                self.owed.ack = true;
                // A card that wakes may first repeat a PDU whose acknowledgement it slept through.
                if reason == DropReason::Duplicate && pdu.ack == Some(self.acked) {
                    self.note_heard_while_waiting(now, &mut buffers.outbound);
                }
            })?),
        };
        self.arrive_in_window(pdu, eacks, place, payload, now, buffers)
    }

    /// `place` is that of the payload, if there is one.
    #[inline(always)]
    fn arrive_in_window(
        &mut self,
        pdu: &Pdu<'_>,
        eacks: Eacks<'_>,
        place: Option<u16>,
        payload: Payload<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        self.take_acknowledgement(pdu, eacks, now, buffers)?;
        let taken = match place {
            Some(place) => self.take_payload(place, payload, now, buffers),
            None => Ok(()),
        };
        self.incoming.give_back_if_idle(&mut buffers.receive_queues);
        self.end_if_delivered();
        taken
    }

    /// 5.3.3: data has to be within the window, while NUL and RST may be one past it.
    #[inline(always)]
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

    #[inline(never)]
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

    #[inline(always)]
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
        if newly > 0 {
            self.release(newly, now, buffers);
        } else if self.outgoing.in_flight() > 0 {
            self.note_nothing_new(pdu, known_window, now, &mut buffers.outbound);
        }
        if !eacks.is_empty() {
            self.take_eacks(eacks, now, &mut buffers.outbound);
        }
        Ok(())
    }

    /// Notes a PDU that leaves all of ours in flight. `known_window` is the peer's window before it.
    #[inline(never)]
    fn note_nothing_new(
        &mut self,
        pdu: &Pdu<'_>,
        known_window: u16,
        now: Instant,
        pool: &mut Pool,
    ) {
        let is_bare = matches!(pdu.body, Body::Ack { eacks: [], payload: Payload::None });
        if is_bare
            && self.peer_window == known_window
            && let Some(recovery) = self.recovery(pool, now)
        {
            recovery.note_repeated_ack(known_window);
        }
        self.note_heard_while_waiting(now, pool);
    }

    #[cold]
    fn take_eacks(&mut self, eacks: Eacks<'_>, now: Instant, pool: &mut Pool) {
        let (oldest, window) = (self.acked + 1, self.peer_window);
        let places = eacks.iter().map(|&seq| Seq(u16::from_be_bytes(seq)).since(oldest));
        if let Some(sent_at) =
            self.recovery(pool, now).and_then(|it| it.note_arrivals(places, window))
        {
            self.rtt.sample(now - sent_at);
        }
    }

    #[inline(always)]
    fn release(&mut self, count: u16, now: Instant, buffers: &mut Buffers) {
        let Self { outgoing, congestion, rtt, parameters, .. } = self;
        let (Some(queue), pool) = (outgoing.get_mut(), &mut buffers.outbound) else { return };
        let released = queue.acknowledge(pool, count);
        let is_all_acknowledged = queue.in_flight() == 0;
        Recovery { queue, congestion, rtt, pool, now }.note_released(
            count,
            &released,
            &parameters.settings.min_timeout,
        );
        (self.acked, self.retries) = (self.acked + count, 0);
        self.acked_count = self.acked_count.saturating_add(count.try_into().unwrap_or(u8::MAX));
        if let Some(sent_at) = released.sent_at {
            self.rtt.sample_micros(now.micros_since(sent_at));
        }
        if released.bytes > 0 {
            self.events.acknowledge(released.sdus, released.bytes);
            self.note_data_progress(now);
        }
        // A card works through its window one PDU at a time, so each gets a full timeout.
        self.timers.stop(Timer::Retransmit);
        if is_all_acknowledged {
            self.outgoing.give_back_if_idle(&mut buffers.send_queues);
        } else {
            self.start_retransmit_timer(now);
        }
    }

    #[inline(always)]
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
        let queue = self.incoming.get_or_borrow(&mut buffers.receive_queues);
        if place > 0 {
            self.owed.ack = true;
            return queue.hold(pool, place, bytes, ends_sdu);
        }
        let (had_gap, held) = (queue.has_gap(), queue.ready_bytes());
        if !queue.has_room(pool, bytes, ends_sdu) {
            return Err(DropReason::NoBuffers);
        }
        let Ok(count) = queue.advance(pool, bytes, ends_sdu, self.parameters.max_sdu.into()) else {
            self.end(Ending::SduTooLarge, Some(reason::UNEXPECTED_PDU));
            return Ok(());
        };
        (self.received, self.granted) = (self.received + count, self.granted.saturating_sub(count));
        let is_withheld = queue.withheld() > 0;
        if !bytes.is_empty() || queue.ready_bytes() != held {
            self.note_data_progress(now);
        }
        // The confirmation will bring the next acknowledgement.
        if is_withheld && ends_sdu && !had_gap {
            return Ok(());
        }
        // Only a lone, finished SDU can expect a reply that carries its acknowledgement.
        if ends_sdu && !had_gap && self.granted > 0 && !self.timers.is_set(Timer::Ack) {
            self.timers.set(Timer::Ack, now.after_micros(self.parameters.ack_delay));
            self.owed.ack |= self.parameters.ack_delay == 0;
        } else {
            self.owed.ack = true;
        }
        Ok(())
    }
}
