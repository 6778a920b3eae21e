//! Release, and frozen references (6.7, 6.18).

use super::network::Link;
use super::timers::{Timer, Timers};
use super::wire::{Body, Tpdu, reason};
use super::{Class, Connection, Owed, State};
use crate::{Buffers, Cause, DropReason, Ending, Instant, Sent};

/// What follows when the user has been told that the connection is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AfterEnd {
    AwaitConfirm,
    Freeze,
    Forget,
}

impl Connection {
    pub(super) fn reason_for(&self, cause: Cause) -> u8 {
        self.optional.as_ref().and_then(|optional| optional.disconnect_reason).unwrap_or(
            match cause {
                Cause::Normal => reason::NORMAL,
                Cause::Unavailable => reason::NOT_ATTACHED,
                Cause::Fault => reason::UNSPECIFIED,
            },
        )
    }

    pub(super) fn is_released(&self) -> bool {
        matches!(
            self.state,
            State::Frozen | State::Released | State::Ended(AfterEnd::Freeze | AfterEnd::Forget)
        )
    }

    /// A DR discards what is in transit, so a close waits until nothing is.
    pub(super) fn end_if_delivered(&mut self) {
        if let State::Closing(cause) = self.state
            && self.outgoing.is_empty()
            && !self.has_expedited_to_deliver()
        {
            self.release(Ending::Closed, self.reason_for(cause));
        }
    }

    /// Ends the connection, and tells the peer as far as the class and the state allow.
    pub(super) fn release(&mut self, ending: Ending, reason: u8) {
        let is_unannounced = self.owed.connect == Some(Sent::Fresh);
        self.reason = reason;
        if self.state == State::RequestSent {
            // 6.7.5 b 1: a CC that comes while the reference is frozen draws the DR.
            let is_clean = is_unannounced || self.is_alone;
            self.end(ending, if is_clean { AfterEnd::Forget } else { AfterEnd::Freeze });
        } else if self.holds_confirm()
            || (is_unannounced && !matches!(ending, Ending::Closed | Ending::ProtocolError))
        {
            // 6.6: a refusal, with no reference of ours and a reason that every class knows.
            self.end(ending, AfterEnd::Forget);
            self.reason = if reason == reason::NORMAL { reason::UNSPECIFIED } else { reason };
            self.owed.disconnect = Some(Sent::Fresh);
        } else {
            let is_explicit = self.terms.class != Class::Zero;
            self.end(ending, if is_explicit { AfterEnd::AwaitConfirm } else { AfterEnd::Forget });
            self.owed.connect = is_unannounced.then_some(Sent::Fresh);
            self.owed.disconnect = is_explicit.then_some(Sent::Fresh);
        }
    }

    /// Tells the user, unless that has been done, and drops what was owed to the peer.
    pub(super) fn end(&mut self, ending: Ending, after_end: AfterEnd) {
        if self.is_open() || self.is_opening() {
            let expedited =
                self.expedited.as_ref().map_or(0, |expedited| expedited.outgoing.sdus());
            self.events.end(ending, self.outgoing.sdus() + expedited);
        }
        (self.state, self.owed) = (State::Ended(after_end), Owed::default());
    }

    /// Ends the connection without a word, and freezes the reference in the classes that do.
    pub(super) fn abandon(&mut self, ending: Ending) {
        let freezes = self.terms.class.retains();
        self.end(ending, if freezes { AfterEnd::Freeze } else { AfterEnd::Forget });
    }

    /// 6.18.2: the peer has certainly let go, so only class 4 can have TPDUs on their way.
    fn end_by_agreement(&mut self, ending: Ending) {
        let freezes = self.terms.class == Class::Four;
        self.end(ending, if freezes { AfterEnd::Freeze } else { AfterEnd::Forget });
    }

    pub(super) fn arrive_disconnect(&mut self, reason: u8, data: &[u8]) {
        let is_class_0 = self.terms.class == Class::Zero;
        // Class 0 has no such data, though some peers send an octet too many.
        if !data.is_empty() && !is_class_0 {
            self.optional.get_or_insert_default().peer_disconnect_data = data.to_vec();
        }
        if self.state == State::RequestSent {
            return self.end_by_agreement(Ending::Refused(reason));
        }
        let is_normal = reason == reason::NORMAL || (is_class_0 && reason == reason::UNSPECIFIED);
        self.abandon(if is_normal { self.peer_closed() } else { Ending::PeerReset(reason) });
        self.owed.disconnect_confirm = !is_class_0;
    }

    pub(super) fn peer_closed(&self) -> Ending {
        let is_whole = !self.incoming.is_mid_sdu() && !self.incoming.has_gap();
        if is_whole { Ending::PeerClosed } else { Ending::Truncated }
    }

    pub(super) fn arrive_releasing(
        &mut self,
        tpdu: &Tpdu<'_>,
        now: Instant,
    ) -> Result<(), DropReason> {
        match tpdu.body {
            Body::DisconnectConfirm { .. } => self.end_by_agreement(Ending::Closed),
            Body::Disconnect { .. } => self.abandon(Ending::Closed),
            // 6.14.4.2 b 2 and c 1.
            Body::Request(_) | Body::Reject(_) if self.link != Link::Up && !self.is_initiator => {
                self.owed.disconnect = Some(Sent::Again);
                self.note_resynchronised(now);
            }
            _ => return Err(DropReason::Closed),
        }
        Ok(())
    }

    /// Frees all but the TSDUs that are ready to be read.
    pub(super) fn discard_in_transit(&mut self, buffers: &mut Buffers) {
        self.outgoing.clear(&mut buffers.outbound);
        self.incoming.discard_fragments(&mut buffers.inbound);
        if let Some(expedited) = &mut self.expedited {
            expedited.outgoing.clear(&mut buffers.outbound);
        }
    }

    /// Does what an ending has left for a call that has the time and the buffers.
    #[inline]
    pub(super) fn finish_ending(&mut self, now: Instant, buffers: &mut Buffers) {
        if let State::Ended(after_end) = self.state {
            self.discard_in_transit(buffers);
            self.enter(after_end, now);
        }
    }

    fn enter(&mut self, after_end: AfterEnd, now: Instant) {
        let settings = &self.settings;
        if after_end == AfterEnd::AwaitConfirm {
            (self.state, self.retries) = (State::Releasing, 0);
            for timer in [Timer::State, Timer::Retransmit, Timer::Ack, Timer::Window] {
                self.timers.stop(timer);
            }
            if self.link.is_up() || self.terms.class == Class::Four {
                self.timers.stop(Timer::Silence);
                self.timers.set(Timer::State, now + settings.handshake_timeout);
            }
            return;
        }
        self.timers = Timers::default();
        if after_end == AfterEnd::Freeze {
            let resynchronises = self.terms.class.resynchronises();
            let start = if resynchronises { now + settings.reassignment_wait } else { now };
            self.timers.set(Timer::State, start + settings.frozen_time);
            // 9.1: the network connection may serve the next transport connection.
            (self.state, self.is_alone) = (State::Frozen, false);
        } else {
            self.state = State::Released;
            if self.owes_final_tpdus() {
                self.timers.set(Timer::State, now + settings.handshake_timeout);
            }
        }
    }

    pub(super) fn owes_final_tpdus(&self) -> bool {
        let owed = &self.owed;
        owed.connect.is_some()
            || owed.disconnect.is_some()
            || owed.disconnect_confirm
            || self.optional.as_ref().is_some_and(|optional| !optional.error.is_empty())
    }

    pub(super) fn drop_final_tpdus(&mut self) {
        self.owed = Owed::default();
        if let Some(optional) = &mut self.optional {
            optional.error.clear();
        }
    }

    pub(super) fn transmit_last(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<Sent> {
        let address = self.address();
        if let Some(optional) = self.optional.as_mut().filter(|optional| !optional.error.is_empty())
        {
            out.append(&mut optional.error);
            return Some(Sent::Fresh);
        }
        if std::mem::take(&mut self.owed.disconnect_confirm) {
            address.disconnect_confirm(self.reference, out);
            return Some(Sent::Fresh);
        }
        if self.state != State::Releasing {
            let sent = self.owed.disconnect.take()?;
            let source = if self.state == State::Frozen { self.reference } else { 0 };
            address.disconnect(source, self.reason, self.own_disconnect_data(), out);
            return Some(sent);
        }
        self.owed.disconnect?;
        // The peer should not count as lost what has arrived. 6.4 allows one TPDU in front.
        if let Some(number) = self.expedited.as_mut().and_then(|expedited| expedited.take_ack()) {
            address.expedited_ack(number, out);
            return Some(Sent::Fresh);
        }
        if self.was_open && self.terms.acknowledges() {
            address.ack(self.window(), None, out);
        }
        address.disconnect(self.reference, self.reason, self.own_disconnect_data(), out);
        self.start_retransmit_timer(now);
        self.owed.disconnect.take()
    }

    fn own_disconnect_data(&self) -> &[u8] {
        let optional = self.optional.as_ref().filter(|_| self.terms.class != Class::Zero);
        optional.map_or(&[], |optional| &optional.disconnect_data)
    }
}
