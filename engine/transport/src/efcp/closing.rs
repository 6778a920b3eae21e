//! The end of a flow, of which the peer is not told, and the flow that may follow it.

use super::control::ControlNumbers;
use super::pdu::Body;
use super::send::Sender;
use super::timers::Timer;
use super::{Connection, Owed, Pdu, State};
use crate::pool::Pool;
use crate::{Buffers, Ending, Instant};

/// The peer remembers our numbers for 2Δt, so a flow that follows sooner has to go on with them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Carryover {
    sender: Sender,
    run_ends: Instant,
    control: ControlNumbers,
}

impl Connection {
    pub(super) fn end_if_delivered(&mut self) {
        if self.state == State::Closing && self.outgoing.is_empty() {
            self.end(Ending::Closed);
        }
    }

    pub(super) fn end(&mut self, ending: Ending) {
        if !self.is_open() {
            return;
        }
        self.events.end(ending, self.outgoing.sdus());
        self.state = State::Ended;
        self.sender.is_broken = !self.outgoing.is_empty();
        self.receiver.is_broken |= self.holds_acknowledged();
        let update = self.owed.update || self.timers.is_set(Timer::Ack);
        self.owed = Owed { update, ..Owed::default() };
        self.receiver.repeats = None;
        let before = std::mem::take(&mut self.timers);
        for timer in [Timer::SenderInactivity, Timer::ReceiverInactivity] {
            self.timers.set(timer, before.get(timer));
        }
        // The numbers of our control PDUs are kept for as long as the peer's sender may live.
        if self.is_receiving_run() || self.control.sent > 0 {
            self.timers.set(
                Timer::Idle,
                self.receiver.heard_at + self.settings.delta_t().saturating_mul(3),
            );
        }
    }

    /// Once the flow has ended, frees all but the SDUs that are ready to be read.
    pub(super) fn discard_in_transit(&mut self, buffers: &mut Buffers) {
        if self.state == State::Ended {
            self.state = State::Lingering;
            self.outgoing.clear(&mut buffers.outbound);
            self.discard_fragments(&mut buffers.inbound);
        }
    }

    pub(super) fn discard_fragments(&mut self, pool: &mut Pool) {
        self.receiver.is_broken |= self.holds_acknowledged();
        self.incoming.discard_fragments(pool);
    }

    /// 5.4.2: a peer may have forgotten the PDUs beyond a gap, once they were acknowledged.
    fn holds_acknowledged(&self) -> bool {
        self.cube().retransmission && self.incoming.queue().has_gap()
    }

    /// Gives way to a new flow if it would neither repeat nor miss anything, in either direction.
    pub(super) fn yield_to_next_flow(&self, pdu: &Pdu<'_>) -> bool {
        let is_new = if self.is_receiving_run() { self.follows_on(pdu) } else { pdu.begins_run() };
        let can_go_on = !self.is_sending_run() || !self.sender.is_broken;
        if !(is_new && can_go_on) {
            return false;
        }
        let run_ends = self.timers.get(Timer::SenderInactivity);
        let carryover = Carryover { sender: self.sender, run_ends, control: self.control };
        pdu.carryover.get_or_init(|| Box::new(carryover));
        true
    }

    /// Whether `pdu` comes after all that has arrived in the peer's run.
    fn follows_on(&self, pdu: &Pdu<'_>) -> bool {
        // Without retransmission, no later PDU would have the data run flag either.
        let is_lossy = !self.cube().retransmission;
        let is_data = matches!(pdu.body, Body::Data(_));
        if self.receiver.is_broken || !(pdu.begins_run() || (is_lossy && is_data)) {
            return false;
        }
        if pdu.header.second != self.receiver.second {
            return self.receiver.previous_gone_at <= self.receiver.heard_at;
        }
        let place = self.place_of(pdu.header.seq);
        place.is_some_and(|place| place == 0 || is_lossy)
    }

    pub(super) fn take_carryover(&mut self, carryover: &Carryover) {
        self.control = carryover.control;
        self.sender = carryover.sender.for_next_flow();
        self.timers.set(Timer::SenderInactivity, carryover.run_ends);
    }
}
