//! DTs that arrive, and the credit that we give (6.3, 10.2.4.2, 12.2.3.5).

use super::timers::Timer;
use super::wire::{Fault, Format, MAX_NORMAL_CREDIT, Number, Tpdu, Window, reason};
use super::{Class, Connection};
use crate::pool::Pool;
use crate::{Buffers, DropReason, Ending, Instant};

/// Without explicit flow control, the peer is held up at this much unread data.
const MAX_UNREAD_BYTES: u32 = 128 * 1024;
/// With 7-bit numbers, no sender of class 1 can have more DTs unacknowledged.
const MAX_CLASS_1_WITHHELD: u16 = 127;

impl Connection {
    pub(super) fn arrive_data(
        &mut self,
        tpdu: &Tpdu<'_>,
        number: Number,
        ends_tsdu: bool,
        data: &[u8],
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let pool = &mut buffers.inbound;
        if !self.takes_data {
            return Err(DropReason::Closed);
        }
        // Real peers of class 0 overshoot the size, and number their DTs as they please.
        if self.terms.acknowledges() {
            if data.len() > self.terms.payload() {
                return self.violation(tpdu, Fault::LENGTH, DropReason::Oversized);
            }
            let place = self.place_in_window(tpdu, number)?;
            self.stop_reopening(now);
            if place > 0 {
                self.owed.ack = true;
                return self.incoming.hold(pool, place, data, ends_tsdu);
            }
        }
        if !self.incoming.has_room(pool, data, ends_tsdu) {
            return Err(DropReason::NoBuffers);
        }
        if self.terms.class == Class::One && (self.held_back > 0 || self.is_user_behind()) {
            self.held_back = self.held_back.saturating_add(1);
        }
        let had_gap = self.incoming.has_gap();
        let Ok(count) = self.incoming.advance(pool, data, ends_tsdu, self.settings.max_sdu) else {
            self.release(Ending::SduTooLarge, reason::UNSPECIFIED);
            return Ok(());
        };
        if !data.is_empty() {
            self.note_data_progress(now);
        }
        if self.terms.acknowledges() {
            self.expected = self.expected.plus(count);
            self.granted = self.granted.saturating_sub(count);
            self.revoked = self.revoked.saturating_sub(count);
            self.schedule_ack(ends_tsdu && !had_gap, now);
        }
        Ok(())
    }

    /// How far the DT is ahead of its turn, which only class 4 allows.
    fn place_in_window(&mut self, tpdu: &Tpdu<'_>, number: Number) -> Result<u16, DropReason> {
        let (format, class) = (self.terms.format, self.terms.class);
        let room = match class {
            Class::Four => self.granted,
            Class::One => 1,
            _ => self.granted.min(1),
        };
        let place = number.since(self.expected, format);
        if place < room.into() {
            return Ok(place as u16);
        }
        // 12.2.3.5: a duplicate is acknowledged, since it may be our AK that was lost.
        self.owed.ack = true;
        let is_duplicate = number.is_before(self.expected, format)
            || (1..=self.withheld().into()).contains(&self.expected.since(number, format));
        if is_duplicate && class.retains() {
            return Err(DropReason::Duplicate);
        }
        // 11.2.3.3 a: it left before our RJ arrived, and will come again.
        if place < self.revoked.into() {
            return Err(DropReason::OutOfWindow);
        }
        self.misnumbered(tpdu, DropReason::OutOfWindow).map(|()| 0)
    }

    /// Only a lone, finished TSDU can expect a reply that its AK may ride with.
    fn schedule_ack(&mut self, is_whole: bool, now: Instant) {
        // Reading or confirmation will bring the next AK.
        if self.held_back > 0 || (is_whole && self.incoming.withheld() > 0) {
            return;
        }
        let has_credit = self.granted > 0 || !self.terms.flow_control;
        let delay = self.settings.ack_delay;
        if is_whole && has_credit && !delay.is_zero() && !self.timers.is_set(Timer::Ack) {
            self.timers.set(Timer::Ack, now + delay);
        } else {
            self.owed.ack = true;
        }
    }

    /// The configured credit, as far as there is memory for it, and at least 1.
    fn affordable_credit(&self, inbound: &Pool) -> u16 {
        let most = if self.terms.format == Format::Extended { u16::MAX } else { MAX_NORMAL_CREDIT };
        inbound.affordable_window(self.settings.credit().min(most), self.terms.payload())
    }

    /// The affordable credit, less the DTs that nobody has read. It is closed only by TSDUs whose reading or
    /// confirmation opens it again.
    pub(super) fn window_to_offer(&self, inbound: &Pool) -> u16 {
        self.affordable_credit(inbound).saturating_sub(self.incoming.unread(self.terms.payload()))
    }

    /// Takes credit back once memory backs no more than half of it (11.2.3.2, 12.2.3.6), and says
    /// whether it did. One DT stays allowed, so no lost AK can leave the window shut.
    pub(super) fn reduce_window(&mut self, inbound: &Pool) -> bool {
        let may_reduce = match self.terms.class {
            // An initiator's RJ that is late on an old network connection would look like a
            // reassignment to that one.
            Class::Three => !self.is_initiator && self.link.is_up(),
            Class::Four => !self.incoming.has_gap() && self.announced.subsequence < u16::MAX,
            _ => false,
        };
        if !may_reduce || 2 * self.affordable_credit(inbound) > self.granted {
            return false;
        }
        self.revoked = self.revoked.max(self.granted);
        self.granted = self.window_to_offer(inbound).max(1);
        true
    }

    pub(super) fn extend_window(&mut self, inbound: &Pool) {
        if self.terms.flow_control {
            self.granted = self.granted.max(self.window_to_offer(inbound));
            self.announced_closed_window = self.granted == 0;
        }
    }

    /// What our next AK or RJ says. The credit means nothing in class 1 (13.9.3).
    pub(super) fn window(&self) -> Window {
        let withheld = self.withheld();
        let credit =
            if self.terms.flow_control { self.granted + withheld } else { MAX_NORMAL_CREDIT };
        let (next, last) = (self.expected.minus(withheld), self.announced);
        // 12.2.3.8.2.
        let is_same =
            self.terms.class == Class::Four && next.since(last.next, self.terms.format) == 0;
        let subsequence = if is_same {
            last.subsequence.saturating_add((credit < last.credit).into())
        } else {
            0
        };
        Window { next, subsequence, credit }
    }

    /// The DTs that were taken in sequence and may not be acknowledged yet.
    fn withheld(&self) -> u16 {
        self.incoming.withheld().max(self.held_back.into())
    }

    pub(super) fn is_user_behind(&self) -> bool {
        self.incoming.ready_sdus() >= self.settings.credit().into()
            || self.incoming.ready_bytes() >= MAX_UNREAD_BYTES
    }

    /// Class 1 slows its peer by holding AKs back. To stop reading would shut out the peer's AKs as
    /// well, and a user that cannot send may never read again.
    pub(super) fn has_room_for_input(&self) -> bool {
        match self.terms.class {
            _ if self.terms.flow_control || !self.is_open() || !self.takes_data => true,
            Class::One => self.withheld() <= MAX_CLASS_1_WITHHELD,
            _ => !self.is_user_behind(),
        }
    }
}
