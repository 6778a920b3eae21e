//! Control PDUs: their numbers (9.5), and what the receiver's reports do to the sender (9.6.2).

use super::counters::Counter;
use super::pdu::{self, Body, Field, Fields, Header, Kind};
use super::send::Rendezvous;
use super::timers::Timer;
use super::{Connection, GapReport, Probe, Profile, RoundTrip};
use crate::pool::Pool;
use crate::rtt::RttEstimator;
use crate::{DropReason, Instant};

/// The numbers of control PDUs begin at 1, wrap, and go on from one connection to the next.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ControlNumbers {
    pub(super) sent: u64,
    pub(super) received: u64,
    pub(super) heard_at: Instant,
}

impl Connection {
    pub(super) fn emit_control(
        &mut self,
        second: bool,
        ecn: bool,
        body: &Body<'_>,
        out: &mut Vec<u8>,
    ) {
        self.control.sent = self.settings.syntax.space().add(self.control.sent, 1);
        let header = Header { name: self.name, second, drf: false, ecn, seq: self.control.sent };
        header.emit(&self.settings, body, out);
        self.counts.add(Counter::ControlSent);
    }

    /// 9.5. After a PDU lifetime no older one can come, so any number is new: the peer may have
    /// begun again.
    pub(super) fn check_control_number(
        &mut self,
        header: &Header,
        now: Instant,
    ) -> Result<(), DropReason> {
        if !self.cube().has_control() {
            return Err(DropReason::Unexpected);
        }
        let (space, control) = (self.settings.syntax.space(), &mut self.control);
        let is_after = space.is_after(header.seq, control.received);
        if !is_after
            && self.sender.has_heard_control
            && now - control.heard_at <= self.settings.pdu_lifetime
        {
            return Err(DropReason::Duplicate);
        }
        let missing = if is_after { space.since(header.seq, control.received) - 1 } else { 0 };
        (control.received, control.heard_at) = (header.seq, now);
        self.sender.has_heard_control = true;
        if missing > 0 {
            self.counts.add(Counter::ControlLost);
            let probe = self.settings.policies.lost_control_pdu(missing);
            if probe != Probe::Nothing && std::mem::take(&mut self.sender.may_probe) {
                self.owed.empty_pdu |= probe == Probe::EmptyPdu;
                self.owed.control_ack |= probe == Probe::ControlAck;
            }
        }
        Ok(())
    }

    pub(super) fn arrive_report(
        &mut self,
        header: &Header,
        kind: Kind,
        fields: &Fields,
        list: &[u8],
        now: Instant,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        if !self.is_open() {
            return Err(DropReason::Closed);
        }
        if kind == Kind::ControlAck {
            let unseen = self
                .settings
                .syntax
                .space()
                .since(self.control.sent, fields.get(Field::LastControl));
            self.owed.update |= self.settings.policies.control_ack(unseen);
        }
        // What it says of an earlier run or connection is of no use any more.
        if !self.is_sending_run() || header.second != self.sender.second {
            return Ok(());
        }
        let is_irati = self.settings.syntax.profile == Profile::Irati;
        let (kind, fields) =
            if is_irati { self.translate_irati(kind, fields) } else { (kind, *fields) };
        let edge = fields.get(Field::Edge).wrapping_sub((kind == Kind::Nack).into());
        if !(self.sender.left_edge..=self.sender.last_sent).contains(&edge) {
            return Err(DropReason::BadAck);
        }
        let was_shut = self.is_shut_after(edge);
        let edges_before = (self.sender.left_edge, self.sender.right_edge);
        self.take_flow_control(header, kind, &fields, now);
        if !self.cube().retransmission {
            self.sender.left_edge = edge;
            return Ok(());
        }
        match kind {
            Kind::Ack | Kind::AckOnly | Kind::SelectiveAck => self.take_ack(edge, list, now, pool),
            Kind::Nack | Kind::SelectiveNack => self.take_nack(kind, edge, list, now, pool),
            Kind::FlowControl | Kind::ControlAck => {}
        }
        // What went beyond the window was dropped by a receiver that is alive.
        if self.is_open() && self.outgoing.in_flight() > 0 && edge == self.sender.left_edge {
            if self.is_shut_after(edge) {
                self.restart_retries(now);
            } else if was_shut && self.sender.retries == 0 && kind == Kind::Ack {
                self.outgoing.expire(pool, now, self.retransmit_timeout());
            } else if kind == Kind::Ack
                && (is_irati || self.cube().gap_report == GapReport::Ack)
                && edges_before == (edge, self.sender.right_edge)
            {
                let window = self.peer_window();
                self.recovery(pool, now).note_repeated_ack(window);
            }
        }
        self.end_if_delivered();
        Ok(())
    }

    /// How many PDUs the receiver allows in flight.
    fn peer_window(&self) -> u16 {
        let credit = self.sender.right_edge.saturating_sub(self.sender.left_edge);
        self.cube().window.and(credit.try_into().ok()).unwrap_or(u16::MAX)
    }

    fn take_flow_control(&mut self, header: &Header, kind: Kind, fields: &Fields, now: Instant) {
        self.sender.congested = self.settings.policies.ecn(header.ecn, &self.sending());
        let (settings, sender) = (&self.settings, &mut self.sender);
        sender.right_edge = fields.get(Field::Edge).saturating_add(fields.get(Field::Credit));
        sender.rate = fields.get(Field::Rate) as u32;
        if kind != Kind::ControlAck && fields.get(Field::TimeUnit) > 0 {
            let longest = u32::try_from(settings.retry_time.as_millis()).unwrap_or(u32::MAX);
            sender.time_unit_ms = (fields.get(Field::TimeUnit) as u32).min(longest);
        }
        sender.is_known = true;
        if sender.rendezvous == Rendezvous::Asking {
            (sender.rendezvous, self.owed.rendezvous) = (Rendezvous::Waiting, false);
            self.timers.set(Timer::Retransmit, now + settings.max_timeout);
            self.restart_retries(now);
        }
    }

    /// The left edge stops at the lowest PDU that is not acknowledged.
    fn take_ack(&mut self, edge: u64, list: &[u8], now: Instant, pool: &mut Pool) {
        let last_sent = self.sender.last_sent;
        let ranges = pdu::ranges(self.settings.syntax, list).filter(|&(_, end)| end <= last_sent);
        let join = |edge: u64, (start, end): (u64, u64)| {
            if start <= edge + 1 { edge.max(end) } else { edge }
        };
        let edge = ranges.clone().fold(edge, join);
        let count = (edge - self.sender.left_edge) as u16;
        self.sender.left_edge = edge;
        if count > 0 {
            if let Some(sent_at) = self.release(count, now, pool) {
                self.sample_round_trip(sent_at, now);
                self.restart_timers(now);
            }
        } else if self.outgoing.in_flight() > 0
            && !self.is_shut_after(edge)
            && self.sender.retries == 0
            && self.settings.policies.sender_ack(&self.sending())
        {
            self.sender.retries = 1;
            self.outgoing.lose_where(pool, |place, _| place == 0);
        }
        if !list.is_empty() {
            let numbers = ranges.flat_map(|(start, end)| start.max(edge + 1)..=end);
            let places = numbers.map(|number| (number - edge - 1) as u16);
            let places = places.take(self.outgoing.in_flight().into());
            let window = self.peer_window();
            if let Some(sent_at) = self.recovery(pool, now).note_arrivals(places, window) {
                self.sample_round_trip(sent_at, now);
            }
        }
    }

    /// 5.4.2: a nack takes nothing off the queue.
    fn take_nack(&mut self, kind: Kind, edge: u64, list: &[u8], now: Instant, pool: &mut Pool) {
        self.counts.add(Counter::Nacks);
        let oldest = self.sender.left_edge + 1;
        let ranges = pdu::ranges(self.settings.syntax, list);
        let lost = if kind == Kind::SelectiveNack {
            self.outgoing.lose_where(pool, |place, _| {
                ranges
                    .clone()
                    .any(|(start, end)| (start..=end).contains(&(oldest + u64::from(place))))
            })
        } else if edge < self.sender.last_sent && self.count_retry() {
            self.outgoing.lose_where(pool, |place, _| oldest + u64::from(place) > edge)
        } else {
            return;
        };
        self.recovery(pool, now).note_loss(lost);
    }

    fn sample_round_trip(&mut self, sent_at: Instant, now: Instant) {
        let (smoothed, variation) = self.sender.rtt.estimate();
        if smoothed.is_zero() {
            self.sender.congestion.note_first_round_trip(now - sent_at);
        }
        let estimate =
            self.settings.policies.estimate_rtt(RoundTrip { smoothed, variation }, now - sent_at);
        self.sender.rtt = RttEstimator::from_estimate(estimate.smoothed, estimate.variation);
    }
}
