//! Expedited data, in its network normal variant (6.11, 11.2.3.4, 12.2.3.4).

use super::wire::{MAX_EXPEDITED, Number, Tpdu};
use super::{Class, Connection};
use crate::pool::Pool;
use crate::receive_queue::ReceiveQueue;
use crate::send_queue::SendQueue;
use crate::{Buffers, DropReason, Instant, Sent};

/// With this many unread, the last one's EA waits, and with it the peer's next ED.
const MAX_UNREAD: u32 = 8;

/// Both directions. A connection has this from its first ED on.
#[derive(Debug, Default)]
pub(super) struct Expedited {
    /// At most one is in flight.
    pub(super) outgoing: SendQueue,
    /// The number of the oldest in `outgoing`.
    number: Number,
    is_lost: bool,

    pub(super) incoming: ReceiveQueue,
    last_received: Option<Number>,
    owes_ack: bool,
    /// While one has been read and is unconfirmed: the normal TSDUs to be confirmed before it.
    confirmed_after: Option<u32>,
}

impl Expedited {
    pub(super) fn read(&mut self, unconfirmed_reads: u16, pool: &mut Pool, out: &mut Vec<u8>) {
        self.incoming.read_sdu(pool, out);
        self.confirmed_after = (self.incoming.withheld() > 0).then_some(unconfirmed_reads.into());
    }

    /// Returns how many of `count` confirmations are for normal TSDUs.
    pub(super) fn confirm(&mut self, count: u32) -> u32 {
        let Some(ahead) = self.confirmed_after else { return count };
        self.confirmed_after = ahead.checked_sub(count);
        if self.confirmed_after.is_some() {
            return count;
        }
        self.incoming.unconfirmed.confirm(1);
        count - 1
    }

    fn withholds_ack(&self) -> bool {
        self.incoming.withheld() > 0 || self.incoming.ready_sdus() >= MAX_UNREAD
    }

    /// The number for an EA, if one is due.
    pub(super) fn take_ack(&mut self) -> Option<Number> {
        let is_due = !self.withholds_ack() && std::mem::take(&mut self.owes_ack);
        self.last_received.filter(|_| is_due)
    }
}

impl Connection {
    pub(super) fn arrive_expedited(
        &mut self,
        tpdu: &Tpdu<'_>,
        number: Number,
        data: &[u8],
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let (class, format, pool) = (self.terms.class, self.terms.format, &mut buffers.inbound);
        if !self.takes_data {
            return Err(DropReason::Closed);
        }
        let expedited = self.expedited.get_or_insert_default();
        if self.incoming.unconfirmed.is_required() {
            expedited.incoming.unconfirmed.require();
        }
        let last = expedited.last_received;
        if class.retains() && last.is_some_and(|last| number.since(last, format) == 0) {
            expedited.owes_ack = true;
            return Err(DropReason::Duplicate);
        }
        let next = last.map_or(Number::default(), |last| last.plus(1));
        if expedited.withholds_ack() || (class == Class::Four && number.since(next, format) != 0) {
            return self.misnumbered(tpdu, DropReason::OutOfWindow);
        }
        if !expedited.incoming.has_room(pool, data, true) {
            return Err(DropReason::NoBuffers);
        }
        let taken = expedited.incoming.advance(pool, data, true, MAX_EXPEDITED as u32);
        taken.or(Err(DropReason::Oversized))?;
        (expedited.last_received, expedited.owes_ack) = (Some(number), true);
        self.note_data_progress(now);
        Ok(())
    }

    pub(super) fn arrive_expedited_ack(
        &mut self,
        number: Number,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let expedited = self.expedited.as_mut().ok_or(DropReason::BadAck)?;
        // 10.2.4.3: in class 2 the number means nothing.
        let is_ours = self.terms.class == Class::Two
            || number.since(expedited.number, self.terms.format) == 0;
        if !is_ours || expedited.outgoing.in_flight() == 0 {
            return Err(DropReason::Duplicate);
        }
        let mut released = expedited.outgoing.acknowledge(&mut buffers.outbound, 1);
        released.sent_at = None;
        (expedited.number, expedited.is_lost) = (expedited.number.plus(1), false);
        self.note_acknowledged(released, now);
        Ok(())
    }

    /// New DTs wait meanwhile, so that none overtakes an ED.
    pub(super) fn has_expedited_to_deliver(&self) -> bool {
        self.expedited.as_ref().is_some_and(|expedited| !expedited.outgoing.is_empty())
    }

    pub(super) fn repeat_expedited(&mut self) {
        if let Some(expedited) = &mut self.expedited {
            expedited.is_lost = expedited.outgoing.in_flight() > 0;
        }
    }

    /// An EA, or else an ED.
    pub(super) fn transmit_expedited(
        &mut self,
        now: Instant,
        outbound: &mut Pool,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        let address = self.address();
        let expedited = self.expedited.as_mut()?;
        if let Some(number) = expedited.take_ack() {
            address.expedited_ack(number, out);
            return Some(Sent::Fresh);
        }
        let sent = if std::mem::take(&mut expedited.is_lost) {
            Sent::Again
        } else if expedited.outgoing.in_flight() == 0 && self.link.is_up() {
            expedited.outgoing.launch(outbound, now);
            Sent::Fresh
        } else {
            return None;
        };
        address.expedited(
            expedited.number,
            expedited.outgoing.newest_in_flight(outbound)?.bytes(),
            out,
        );
        self.start_retransmit_timer(now);
        Some(sent)
    }
}
