//! The sender: runs, flow control, the rendezvous, and the change of connection (7.5.2).

use std::time::Duration;

use siphasher::sip::SipHasher13;

use super::counters::Counter;
use super::delimiting::UserData;
use super::pdu::{Body, Field, Header};
use super::timers::Timer;
use super::{Connection, Sending};
use crate::congestion::{Congestion, Permit};
use crate::pool::{Mark, Pool};
use crate::recovery::Recovery;
use crate::rtt::RttEstimator;
use crate::{Instant, Sent};

/// Where a sender with data, no credit and nothing in flight stands (5.4.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Rendezvous {
    #[default]
    Needless,
    /// The receiver owes nothing but the credit. It is asked again in time to keep the run alive.
    Waiting,
    Asking,
}

/// Our numbers never wrap, so they are compared as they are.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sender {
    entropy: u64,
    /// The receiver's left edge. With retransmission control, all up to it has left the queue.
    pub(super) left_edge: u64,
    pub(super) last_sent: u64,
    pub(super) right_edge: u64,
    /// Until then, the receiver might take the next connection for the previous one.
    next_connection_at: Instant,
    time_unit_ends: Instant,
    pub(super) time_unit_ms: u32,
    pub(super) rate: u32,
    sent_in_time_unit: u32,
    pub(super) rtt: RttEstimator,
    pub(super) congestion: Congestion,
    pub(super) retries: u8,
    pub(super) rendezvous: Rendezvous,
    pub(super) second: bool,
    pub(super) congested: bool,
    /// Without retransmission control: the receiver has shown that it knows this run.
    pub(super) is_known: bool,
    /// The flow ended with data unacknowledged, so nobody knows what the receiver has.
    pub(super) is_broken: bool,
    /// A control PDU has arrived, so the next one has a number to be compared with.
    pub(super) has_heard_control: bool,
    /// Data has moved since the last probe. Otherwise probes and their answers could go on for ever.
    pub(super) may_probe: bool,
}

impl Sender {
    pub(super) fn new(entropy: u64) -> Self {
        Self { entropy, congestion: Congestion::without_handshake(), ..Self::default() }
    }

    pub(super) fn for_next_flow(self) -> Self {
        let congestion = Congestion::without_handshake();
        Self { congestion, retries: 0, rendezvous: Rendezvous::Needless, is_broken: false, ..self }
    }

    fn draw(&mut self) -> u64 {
        let hasher = SipHasher13::new_with_keys(self.entropy, 0);
        self.entropy = hasher.hash(&[0]);
        hasher.hash(&[1])
    }
}

/// Why the next PDU cannot go.
enum Blocked {
    Until(Instant),
    /// The PDU waits for credit or an ack from the receiver.
    Receiver,
}

impl Connection {
    pub(super) fn sending(&self) -> Sending<'_> {
        let sender = &self.sender;
        Sending {
            cube: self.cube(),
            outstanding: sender.last_sent - sender.left_edge,
            credit: sender.right_edge.saturating_sub(sender.last_sent),
            queued_sdus: self.outgoing.sdus(),
            rate: sender.rate,
            sent_in_time_unit: sender.sent_in_time_unit,
            retries: sender.retries,
            congested: sender.congested,
        }
    }

    /// Whether the receiver allows nothing after `number`.
    pub(super) fn is_shut_after(&self, number: u64) -> bool {
        let cube = self.cube();
        (cube.window.is_some() && self.sender.right_edge <= number)
            || (cube.rate.is_some() && self.sender.rate == 0)
    }

    pub(super) fn takes_writes(&self) -> bool {
        let is_blocked = self.outgoing.has_waiting()
            && self.is_sending_run()
            && self.is_shut_after(self.sender.last_sent);
        !is_blocked || self.settings.policies.sender_overrun(&self.sending())
    }

    pub(super) fn transmit_as_sender(
        &mut self,
        now: Instant,
        pool: &mut Pool,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        if !self.outgoing.is_empty() {
            if !self.is_sending_run() {
                self.begin_run(now);
            }
            if self.cube().rate.is_some() && self.sender.time_unit_ends <= now {
                self.sender.time_unit_ends =
                    now + Duration::from_millis(self.sender.time_unit_ms.into());
                self.sender.sent_in_time_unit = 0;
            }
            let sent = if self.outgoing.has_lost_within(pool, u16::MAX) {
                self.resend(now, pool, out)
            } else {
                self.send_next(now, pool, out)
            };
            if let Some(sent) = sent {
                self.sender.sent_in_time_unit = self.sender.sent_in_time_unit.saturating_add(1);
                (self.owed.empty_pdu, self.sender.may_probe) = (false, true);
                self.note_sender_active(now);
                return Some(sent);
            }
        }
        if std::mem::take(&mut self.owed.rendezvous) {
            self.emit_rendezvous(now, out);
        } else if std::mem::take(&mut self.owed.empty_pdu) && self.is_sending_run() {
            // 9.5. With a number that the receiver has passed, it draws an answer and no more.
            self.emit_data(self.sender.left_edge, false, UserData::default(), out);
        } else {
            return None;
        }
        Some(Sent::Fresh)
    }

    /// 7.5.5. Until the receiver speaks, the cube says what it allows.
    fn begin_run(&mut self, now: Instant) {
        let cube = *self.cube();
        self.renumber(cube.window.unwrap_or(0).into(), now);
        (self.sender.second, self.sender.congested) = (false, false);
        if let Some(rate) = cube.rate {
            (self.sender.rate, self.sender.time_unit_ms) =
                (rate.pdus, rate.time_unit.as_millis() as u32);
        }
        self.note_sender_active(now);
    }

    fn renumber(&mut self, credit: u64, now: Instant) {
        let (settings, sender) = (&self.settings, &mut self.sender);
        let first = settings.policies.initial_sequence_number(sender.draw());
        sender.last_sent = first.wrapping_sub(1) % (2 * settings.syntax.space().eighth());
        (sender.left_edge, sender.right_edge) = (sender.last_sent, sender.last_sent + credit);
        // The receiver learns of this connection within Δt, and then waits one PDU lifetime.
        sender.next_connection_at = now + settings.delta_t() + settings.pdu_lifetime;
        sender.is_known = false;
    }

    /// The oldest PDU does not wait for the rate, since its timer is running.
    fn resend(&mut self, now: Instant, pool: &mut Pool, out: &mut Vec<u8>) -> Option<Sent> {
        let is_spent =
            self.cube().rate.is_some() && self.sender.sent_in_time_unit >= self.sender.rate;
        if is_spent && !self.outgoing.oldest_is_lost(pool) {
            if self.sender.rate > 0 {
                self.timers.set_at_latest(Timer::Resume, self.sender.time_unit_ends);
            }
            return None;
        }
        self.may_send(now, pool).then_some(())?;
        let (place, segment) = self.outgoing.take_lost(pool, now)?;
        if place == 0 {
            self.timers.set(Timer::Retransmit, now + self.retransmit_timeout());
        }
        let seq = self.sender.left_edge + 1 + u64::from(place);
        self.emit_data(seq, place == 0, UserData::of(segment), out);
        Some(Sent::Again)
    }

    /// Asks congestion control about a PDU that is ready.
    fn may_send(&mut self, now: Instant, pool: &Pool) -> bool {
        let permit = self.sender.congestion.permit(&self.outgoing, pool, now);
        if let Permit::At(time) = permit {
            self.timers.set_at_latest(Timer::Resume, time);
        }
        permit == Permit::Now
    }

    fn send_next(&mut self, now: Instant, pool: &mut Pool, out: &mut Vec<u8>) -> Option<Sent> {
        let begins_sdu = self.outgoing.next_waiting(pool)?.mark == Mark::First;
        let obstacle = if begins_sdu { self.renew_connection(now) } else { None };
        match obstacle.or_else(|| self.flow_control()) {
            None if self.may_send(now, pool) => return self.launch(now, pool, out),
            None => {}
            Some(Blocked::Until(time)) => self.timers.set_at_latest(Timer::Resume, time),
            Some(Blocked::Receiver) => self.await_credit(now),
        }
        None
    }

    /// 5.2: near the end of the numbers, changes to the other connection once this one is drained.
    fn renew_connection(&mut self, now: Instant) -> Option<Blocked> {
        if self.sender.last_sent < 6 * self.settings.syntax.space().eighth() - 1 {
            return None;
        }
        if self.outgoing.in_flight() > 0 {
            return Some(Blocked::Receiver);
        }
        if now < self.sender.next_connection_at {
            return Some(Blocked::Until(self.sender.next_connection_at));
        }
        self.renumber(self.sending().credit, now);
        self.sender.second = !self.sender.second;
        self.counts.add(Counter::Rollovers);
        None
    }

    fn flow_control(&self) -> Option<Blocked> {
        let (state, policies) = (self.sending(), &self.settings.policies);
        let (has_window, has_rate) = (state.cube.window.is_some(), state.cube.rate.is_some());
        let by_window = !has_window || state.credit > 0;
        let by_rate = !has_rate
            || match state.sent_in_time_unit {
                _ if state.rate == 0 => false,
                0 => true,
                sent if sent < state.rate => !policies.rate_slow_down(&state),
                _ => policies.override_peak(&state),
            };
        let conflict = has_window && has_rate && by_window != by_rate;
        if !((by_window && by_rate) || (conflict && policies.reconcile_flow_conflict(&state))) {
            let passes = by_window && state.rate > 0;
            return Some(if passes {
                Blocked::Until(self.sender.time_unit_ends)
            } else {
                Blocked::Receiver
            });
        }
        let is_held = state.cube.has_control()
            && state.outstanding > 0
            && (self.outgoing.in_flight() >= self.settings.reach()
                || !policies.transmission_control(&state));
        is_held.then_some(Blocked::Receiver)
    }

    fn launch(&mut self, now: Instant, pool: &mut Pool, out: &mut Vec<u8>) -> Option<Sent> {
        let (cube, is_alone) = (*self.cube(), self.outgoing.in_flight() == 0);
        if cube.concatenation {
            self.outgoing.launch_packed(pool, now, self.settings.max_fragment());
        } else {
            self.outgoing.launch(pool, now);
        }
        self.sender.last_sent += 1;
        let was_waiting = std::mem::take(&mut self.sender.rendezvous) != Rendezvous::Needless;
        self.owed.rendezvous = false;
        // 7.3. Where nothing is acknowledged, the flag stays until the receiver is sure to have the run.
        let drf = if cube.retransmission {
            is_alone
        } else {
            was_waiting
                || !self.sender.is_known
                || now - self.control.heard_at > self.settings.delta_t()
        };
        self.emit_data(
            self.sender.last_sent,
            drf,
            UserData::of(self.outgoing.newest_in_flight(pool)?),
            out,
        );
        if !cube.retransmission {
            self.release(1, now, pool);
            self.end_if_delivered();
            // The upper layer has had its turn, and needs another to poll that event.
            self.timers.set(Timer::Resume, now);
        } else if is_alone {
            self.restart_timers(now);
        }
        Some(Sent::Fresh)
    }

    /// Takes the `count` oldest PDUs off the queue. Returns when the newest went out, if only once.
    pub(super) fn release(&mut self, count: u16, now: Instant, pool: &mut Pool) -> Option<Instant> {
        let released = self.outgoing.acknowledge_packed(pool, count);
        let Sender { congestion, rtt, .. } = &mut self.sender;
        Recovery { queue: &mut self.outgoing, congestion, rtt, pool, now }.note_released(
            count,
            &released,
            &self.settings.min_timeout,
        );
        // Without retransmission control the bytes have left the queue, but nothing says that they arrive.
        let sdus = if self.cube().retransmission { released.sdus } else { 0 };
        self.events.acknowledge(sdus, released.bytes);
        self.note_data_progress(now);
        self.note_sender_active(now);
        self.restart_timers(now);
        released.sent_at
    }

    pub(super) fn restart_timers(&mut self, now: Instant) {
        self.restart_retries(now);
        let timeout = (self.outgoing.in_flight() > 0).then(|| self.retransmit_timeout());
        self.timers.set_after(Timer::Retransmit, now, timeout);
    }

    fn await_credit(&mut self, now: Instant) {
        if self.outgoing.in_flight() > 0 || self.sender.rendezvous != Rendezvous::Needless {
            return;
        }
        if self.cube().retransmission {
            return self.ask_for_credit(now);
        }
        // Our PDUs may still be on their way, and will then bring credit.
        self.sender.rendezvous = Rendezvous::Waiting;
        self.timers.set(Timer::Retransmit, now + self.retransmit_timeout());
    }

    pub(super) fn ask_for_credit(&mut self, now: Instant) {
        (self.sender.rendezvous, self.owed.rendezvous) = (Rendezvous::Asking, true);
        self.timers.set(Timer::Retransmit, now + self.timeout_doubled(self.sender.retries));
        self.timers.set_at_latest(Timer::GiveUp, now + self.settings.retry_time);
    }

    fn emit_data(&self, seq: u64, drf: bool, data: UserData<'_>, out: &mut Vec<u8>) {
        let header = Header { name: self.name, second: self.sender.second, drf, ecn: false, seq };
        header.emit(&self.settings, &Body::Data(data), out);
    }

    /// 9.4.5.
    fn emit_rendezvous(&mut self, now: Instant, out: &mut Vec<u8>) {
        let fields = self.state_fields().with(Field::SenderLeftEdge, self.sender.last_sent);
        self.emit_control(self.sender.second, false, &Body::Rendezvous(fields), out);
        self.counts.add(Counter::Rendezvous);
        self.note_sender_active(now);
    }
}
