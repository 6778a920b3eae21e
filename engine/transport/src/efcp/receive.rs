//! The receiver: transfer PDUs (7.5.3), gaps (7.5.6) and the rendezvous (5.4.3).

use super::counters::Counter;
use super::delimiting::UserData;
use super::pdu::{Field, Fields, Header};
use super::timers::Timer;
use super::{Connection, Pdu};
use crate::pool::Pool;
use crate::receive_queue::pieces::{Broken, Delivery};
use crate::{DropReason, Ending, Instant};

#[derive(Debug, Default)]
pub(super) struct Receiver {
    /// The number after the left edge.
    pub(super) next: u64,
    /// From then on, a PDU of the other connection is of the next one.
    pub(super) previous_gone_at: Instant,
    /// When the last transfer PDU came.
    pub(super) heard_at: Instant,
    time_unit_ends: Instant,
    received_in_time_unit: u32,
    /// The rate that the sender was given.
    pub(super) rate: u32,
    pub(super) unreported_bytes: u32,
    /// How far past the left edge the window that the sender was given reaches.
    pub(super) granted: u16,
    /// After a rendezvous and until data comes, how often the open window was announced again.
    pub(super) repeats: Option<u8>,
    pub(super) second: bool,
    pub(super) echoes_ecn: bool,
    /// A nack has asked for `next`.
    pub(super) has_nacked: bool,
    /// Data has come or been read since credit and rate were last considered.
    pub(super) has_changed: bool,
    pub(super) was_confirmed: bool,
    pub(super) is_stopped: bool,
    /// The peer must not go on with this run in a new flow, which would repeat or hide a loss.
    pub(super) is_broken: bool,
}

impl Connection {
    pub(super) fn delivery(&self) -> Delivery {
        let cube = self.cube();
        Delivery {
            max_sdu: self.settings.max_sdu,
            lossy: !cube.retransmission,
            partial: cube.partial_delivery,
            incomplete: cube.incomplete_delivery,
        }
    }

    fn takes_data(&self) -> bool {
        self.is_open() && !self.receiver.is_stopped
    }

    /// How far `seq` is past the next number, unless it is an old one.
    pub(super) fn place_of(&self, seq: u64) -> Option<u64> {
        let space = self.settings.syntax.space();
        let place = space.since(seq, self.receiver.next);
        let is_near = place < space.eighth();
        let has_jumped = seq > self.receiver.next && place < 7 * space.eighth();
        (is_near || has_jumped).then_some(place)
    }

    pub(super) fn arrive_data(
        &mut self,
        pdu: &Pdu<'_>,
        data: UserData<'_>,
        now: Instant,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        let header = &pdu.header;
        self.receiver.heard_at = now;
        self.join_run(header, header.seq, pdu.begins_run(), now, pool)?;
        self.receiver.echoes_ecn |= header.ecn;
        self.owed.update |= header.ecn;
        // 7.5.3 b)
        let Some(mut place) = self.place_of(header.seq) else {
            self.owed.update = true;
            return Err(DropReason::Duplicate);
        };
        if !self.takes_data() {
            return Err(DropReason::Closed);
        }
        let reach = u64::from(self.settings.reach());
        if place >= reach && self.cube().retransmission {
            self.owed.update = true;
            return Err(DropReason::OutOfWindow);
        } else if place >= reach {
            self.skip(place - reach + 1, pool);
            place =
                self.place_of(header.seq).filter(|_| self.is_open()).ok_or(DropReason::Closed)?;
        }
        let outcome = self.check_overrun(place as u16, now, pool).and_then(|()| match place {
            0 => self.take_next(data, now, pool),
            _ => self.take_early(place as u16, data, now, pool),
        });
        if self.is_open() {
            self.note_receiver_active(now);
        }
        outcome
    }

    /// 7.5.3 a) and 5.2: sees to it that the PDU's run and connection are the present ones.
    fn join_run(
        &mut self,
        header: &Header,
        next: u64,
        may_begin: bool,
        now: Instant,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        let is_running = self.is_receiving_run();
        if is_running && header.second == self.receiver.second {
            return Ok(());
        }
        if is_running && now < self.receiver.previous_gone_at {
            return Err(DropReason::Duplicate);
        }
        if !self.takes_data() {
            return Err(DropReason::Closed);
        }
        if !may_begin {
            return Err(DropReason::Unexpected);
        }
        if !is_running {
            self.counts.add(Counter::Runs);
            self.receiver.granted = self.buffers().saturating_sub(self.unread());
            self.receiver.rate = self.cube().rate.map_or(0, |rate| rate.pdus);
            self.receiver.repeats = None;
        } else if self.cube().retransmission {
            // A sender changes only when all is acknowledged.
            if self.incoming.queue().has_gap() || self.incoming.queue().withheld() > 0 {
                return Err(DropReason::Unexpected);
            }
            self.counts.add(Counter::Rollovers);
        } else {
            self.counts.add(Counter::Rollovers);
            self.skip(self.incoming.last_place(pool).into(), pool);
            // The end of the old connection and the start of the new may be missing.
            self.incoming.leave_gap(pool, 0, self.delivery());
            self.owed.update = true;
        }
        (self.receiver.next, self.receiver.second) = (next, header.second);
        self.receiver.previous_gone_at = now + self.settings.pdu_lifetime;
        self.receiver.has_nacked = false;
        self.note_receiver_active(now);
        Ok(())
    }

    /// 7.5.3. Two of the sender's time units overlap one of ours, so twice the rate is no overrun.
    fn check_overrun(&mut self, place: u16, now: Instant, pool: &Pool) -> Result<(), DropReason> {
        let cube = *self.cube();
        let mut overruns = match cube.window {
            Some(_) => place >= self.receiver.granted,
            None => self.unread() >= self.buffers(),
        };
        if let Some(rate) = cube.rate {
            let receiver = &mut self.receiver;
            if receiver.time_unit_ends <= now {
                (receiver.time_unit_ends, receiver.received_in_time_unit) =
                    (now + rate.time_unit, 0);
            }
            receiver.received_in_time_unit = receiver.received_in_time_unit.saturating_add(1);
            overruns |= receiver.received_in_time_unit > rate.pdus.saturating_mul(2);
        }
        if overruns {
            self.owed.update = true;
            let has_room = self.unread() < self.settings.reach();
            if !(has_room && self.settings.policies.receiver_overrun(&self.receiving(pool))) {
                return Err(DropReason::OutOfWindow);
            }
        }
        Ok(())
    }

    /// 7.5.3 d), and c) at the left edge.
    fn take_next(
        &mut self,
        data: UserData<'_>,
        now: Instant,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        if !self.incoming.has_room(pool, data.piece()) {
            // Reading will make room. At a closed window the sender waits for that, however long.
            if self.incoming.queue().ready_sdus() > 0 {
                (self.receiver.granted, self.owed.update) = (0, true);
            }
            return Err(DropReason::NoBuffers);
        }
        let had_gap = self.incoming.queue().has_gap();
        if data.delimiter.is_some() {
            self.note_data_progress(now);
        }
        let taken = self.incoming.advance(pool, data.piece(), self.delivery());
        self.move_left_edge(taken);
        self.note_arrival(data);
        self.owed.gap |= had_gap;
        // 9.6.1. A confirmation will bring the next ack, if one is awaited.
        if !self.cube().has_control()
            || !self.is_open()
            || (self.incoming.queue().withheld() > 0 && !had_gap && !self.incoming.is_mid_sdu())
        {
            return Ok(());
        }
        let delay = self.settings.ack_delay;
        if had_gap || delay.is_zero() || self.settings.policies.receiver_ack(&self.receiving(pool))
        {
            self.owed.update = true;
        } else {
            self.timers.set_at_latest(Timer::Ack, now + delay);
        }
        Ok(())
    }

    /// 7.5.3 c) and e).
    fn take_early(
        &mut self,
        place: u16,
        data: UserData<'_>,
        now: Instant,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        let last = self.incoming.last_place(pool);
        let is_new_gap = last == 0 || place > last + 1;
        self.owed.update |= self.cube().retransmission;
        self.incoming.hold(pool, place, data.piece(), now)?;
        self.note_arrival(data);
        if self.cube().retransmission {
            self.owed.gap |= is_new_gap;
        } else if self.settings.ack_delay.is_zero() {
            self.skip_overdue(now, pool);
        } else {
            self.timers.set_at_latest(Timer::Gap, now + self.settings.ack_delay);
        }
        Ok(())
    }

    fn note_arrival(&mut self, data: UserData<'_>) {
        let receiver = &mut self.receiver;
        receiver.unreported_bytes =
            receiver.unreported_bytes.saturating_add(data.bytes.len() as u32);
        (receiver.repeats, receiver.has_changed, self.sender.may_probe) = (None, true, true);
        self.timers.stop(Timer::Update);
    }

    fn move_left_edge(&mut self, taken: Result<u64, Broken>) {
        self.receiver.is_broken |= taken.is_err();
        match taken {
            Ok(count) => {
                let receiver = &mut self.receiver;
                receiver.next = self.settings.syntax.space().add(receiver.next, count);
                receiver.granted = u64::from(receiver.granted).saturating_sub(count) as u16;
                receiver.has_nacked = false;
            }
            Err(Broken::TooLarge) => self.end(Ending::SduTooLarge),
            Err(Broken::OutOfStep) => self.end(Ending::ProtocolError),
        }
    }

    fn skip(&mut self, count: u64, pool: &mut Pool) {
        if count > 0 {
            self.counts.add(Counter::Gaps);
            self.owed.update = true;
            let taken = self.incoming.skip(pool, count, self.delivery());
            self.move_left_edge(taken);
        }
    }

    /// 7.5.6: gives up what is missing before each PDU that has waited for A.
    pub(super) fn skip_overdue(&mut self, now: Instant, pool: &mut Pool) {
        let delay = self.settings.ack_delay;
        let overdue = self.incoming.held(pool).filter(|&(_, arrived)| arrived + delay <= now);
        if let Some((place, _)) = overdue.last() {
            self.note_data_progress(now);
            self.skip(place.into(), pool);
        }
        let oldest = self.incoming.held(pool).map(|(_, arrived)| arrived).min();
        if let Some(arrived) = oldest.filter(|_| self.is_open()) {
            self.timers.set(Timer::Gap, arrived + delay);
        }
    }

    /// Its sender has nothing in flight, so it can begin a run as the data run flag does.
    pub(super) fn arrive_rendezvous(
        &mut self,
        header: &Header,
        fields: &Fields,
        now: Instant,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        let next = self.settings.syntax.space().add(fields.get(Field::SenderLeftEdge), 1);
        self.join_run(header, next, true, now, pool)?;
        self.owed.control_ack = true;
        if !self.takes_data() {
            return Ok(());
        }
        match self.place_of(next) {
            Some(0) => {}
            Some(lost) if !self.cube().retransmission => self.skip(lost, pool),
            _ => return Ok(()),
        }
        if self.is_open() {
            self.receiver.repeats = Some(0);
            self.note_receiver_active(now);
        }
        Ok(())
    }
}
