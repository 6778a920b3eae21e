//! What the receiver tells the sender: acks, nacks, credit and rate (9.6.1).

use super::pdu::{self, Body, Field, Fields, Kind, MAX_RANGES};
use super::timers::Timer;
use super::{Connection, GapReport, Profile, Receiving};
use crate::Instant;
use crate::pool::Pool;

impl Connection {
    /// The PDUs that the flow may hold.
    pub(super) fn buffers(&self) -> u16 {
        self.cube().window.unwrap_or_else(|| self.settings.reach())
    }

    /// What nobody has read or confirmed, in PDUs.
    pub(super) fn unread(&self) -> u16 {
        self.incoming.queue().unread(self.settings.max_fragment())
    }

    pub(super) fn receiving(&self, pool: &Pool) -> Receiving<'_> {
        let (buffers, fragment) = (self.buffers(), self.settings.max_fragment());
        Receiving {
            cube: self.cube(),
            buffers,
            free_buffers: pool.affordable_window(buffers, fragment).saturating_sub(self.unread()),
            unreported: self.receiver.unreported_bytes / fragment as u32,
            mid_sdu: self.incoming.is_mid_sdu(),
        }
    }

    /// The credit and the rate to give now. Only unread SDUs stop the sender, since it is their
    /// reading that lets it go on.
    fn offer(&self, pool: &Pool) -> (u16, u32) {
        let (state, policies) = (self.receiving(pool), &self.settings.policies);
        let least = u16::from(self.unread() == 0);
        let credit = state.cube.window.map_or(0, |_| {
            let credit = policies.receiver_flow_control(&state).min(state.free_buffers);
            credit.max(least).max(self.receiver.granted)
        });
        let rate = state.cube.rate.map_or(0, |rate| {
            policies.rate_reduction(rate.pdus, &state).min(rate.pdus).max(least.into())
        });
        (credit, rate)
    }

    /// Whether the sender would gain enough from an update that no PDU has asked for.
    fn has_better_offer(&self, pool: &Pool) -> bool {
        let (cube, receiver) = (self.cube(), &self.receiver);
        let is_low = cube.window.is_some_and(|window| receiver.granted <= window / 2);
        if !is_low && cube.rate.is_none() {
            return false;
        }
        let (credit, rate) = self.offer(pool);
        rate != receiver.rate || (is_low && credit > 0 && credit / 2 >= receiver.granted)
    }

    /// Appends the next control PDU of the receiver, and returns whether there was one.
    pub(super) fn transmit_report(&mut self, now: Instant, pool: &Pool, out: &mut Vec<u8>) -> bool {
        if !self.is_receiving_run() || !self.cube().has_control() {
            (self.owed.update, self.owed.control_ack, self.owed.nack) = (false, false, None);
            return false;
        }
        let has_changed = std::mem::take(&mut self.receiver.has_changed) && self.is_open();
        let kind = if std::mem::take(&mut self.owed.control_ack) {
            Kind::ControlAck
        } else if self.owed.update || (has_changed && self.has_better_offer(pool)) {
            self.choose_update(now, pool)
        } else if let Some(nack) = self.owed.nack.take().filter(|_| self.incoming.queue().has_gap())
        {
            nack
        } else {
            return false;
        };
        self.emit_report(kind, pool, out);
        // 5.4.3: after a rendezvous, an open window is announced until data comes.
        let (cube, receiver) = (self.cube(), &self.receiver);
        let is_open = (cube.window.is_none() || receiver.granted > 0)
            && (cube.rate.is_none() || receiver.rate > 0);
        if let Some(repeats) = receiver.repeats.filter(|_| is_open) {
            self.timers.set(Timer::Update, now + self.timeout_doubled(repeats));
        }
        true
    }

    fn choose_update(&mut self, now: Instant, pool: &Pool) -> Kind {
        self.timers.stop(Timer::Ack);
        (self.owed.update, self.receiver.unreported_bytes) = (false, 0);
        let is_new_gap = std::mem::take(&mut self.owed.gap);
        // The sender counts R from this ack, however late it is.
        if std::mem::take(&mut self.receiver.was_confirmed) {
            self.note_receiver_active(now);
        }
        let queue = self.incoming.queue();
        if !self.cube().retransmission {
            return Kind::FlowControl;
        } else if !queue.has_gap() || self.settings.syntax.profile == Profile::Irati {
            return Kind::Ack;
        }
        match self.settings.policies.sending_ack(&self.receiving(pool)) {
            GapReport::SelectiveAck if queue.reportable_places(pool).next().is_some() => {
                return Kind::SelectiveAck;
            }
            // A nack would tell the sender that unconfirmed SDUs before the gap have arrived.
            _ if queue.withheld() > 0 => {}
            GapReport::Nack if !self.receiver.has_nacked => {
                (self.owed.nack, self.receiver.has_nacked) = (Some(Kind::Nack), true);
            }
            GapReport::SelectiveNack if is_new_gap => self.owed.nack = Some(Kind::SelectiveNack),
            _ => {}
        }
        Kind::Ack
    }

    /// Both directions' edges and rates, as they were last given.
    pub(super) fn state_fields(&self) -> Fields {
        let (space, withheld) = (self.settings.syntax.space(), self.incoming.queue().withheld());
        let edge = space.since(self.receiver.next, 1 + u64::from(withheld));
        let credit = self
            .cube()
            .window
            .map_or(0, |_| u64::from(self.receiver.granted) + u64::from(withheld));
        let time_unit = self.cube().rate.map_or(0, |rate| rate.time_unit.as_millis() as u64);
        Fields::default()
            .with(Field::LastControl, self.control.received)
            .with(Field::Edge, edge)
            .with(Field::LeftEdge, edge)
            .with(Field::RightEdge, space.add(edge, credit))
            .with(Field::Credit, credit)
            .with(Field::Rate, self.receiver.rate.into())
            .with(Field::TimeUnit, time_unit)
            .with(Field::SenderLeftEdge, self.sender.left_edge)
            .with(Field::SenderRightEdge, self.sender.right_edge)
            .with(Field::SenderRate, self.sender.rate.into())
    }

    fn emit_report(&mut self, kind: Kind, pool: &Pool, out: &mut Vec<u8>) {
        (self.receiver.granted, self.receiver.rate) = self.offer(pool);
        let mut fields = self.state_fields();
        if kind == Kind::Nack {
            let credit = fields.get(Field::Credit).saturating_sub(1);
            fields = fields.with(Field::Edge, self.receiver.next).with(Field::Credit, credit);
        }
        let mut list = arrayvec::ArrayVec::<u8, { MAX_RANGES * 16 }>::new();
        if kind.has_list() {
            // `out` serves as scratch space.
            let start = out.len();
            self.write_ranges(kind, pool, out);
            list.extend(out.drain(start..));
        }
        let ecn = std::mem::take(&mut self.receiver.echoes_ecn);
        self.emit_control(
            self.receiver.second,
            ecn,
            &Body::Report { kind, fields, list: &list },
            out,
        );
    }

    /// The lowest ranges that have arrived, or that are missing, as many as fit a PDU.
    fn write_ranges(&self, kind: Kind, pool: &Pool, out: &mut Vec<u8>) {
        let syntax = &self.settings.syntax;
        let room = self.settings.max_body().saturating_sub(pdu::control_len(syntax, Some(kind), 0));
        let most = (room / (2 * usize::from(syntax.sequence.max(1)))).min(MAX_RANGES);
        let queue = self.incoming.queue();
        let places: &mut dyn Iterator<Item = u16> = match kind {
            Kind::SelectiveAck => &mut queue.reportable_places(pool),
            _ => &mut queue.early_places(pool),
        };
        let (mut places, mut missing) = (places.peekable(), 0);
        for _ in 0..most {
            let Some(first) = places.next() else { break };
            let mut last = first;
            while let Some(place) = places.next_if(|&place| place <= last + 1) {
                last = place;
            }
            for place in
                if kind == Kind::SelectiveAck { [first, last] } else { [missing, first - 1] }
            {
                syntax.put(
                    syntax.sequence,
                    syntax.space().add(self.receiver.next, place.into()),
                    out,
                );
            }
            missing = last + 1;
        }
    }
}
