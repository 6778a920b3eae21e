//! The network connection beneath: assignment (6.1), error release (6.8), reassignment (6.12),
//! resynchronisation (6.14) and splitting (6.23).

use std::time::Duration;

use super::release::AfterEnd;
use super::timers::Timer;
use super::wire::{Body, Tpdu};
use super::{Class, Connection, State};
use crate::{Assigned, Buffers, Ending, Instant, Sent};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Link {
    Up,
    /// There is no network connection, and nothing is sent.
    Lost,
    /// There is a new one, on which the peer has not resynchronised yet.
    Resynchronising,
    /// As `Resynchronising`, but TTR has run out, so no further network connection will be tried.
    LastChance,
}

impl Link {
    pub(super) fn is_up(self) -> bool {
        self == Self::Up
    }
}

impl Connection {
    /// 6.9.4.2 b, for a TPDU on another network connection with the same peer.
    pub(super) fn is_moved_by(&self, tpdu: &Tpdu<'_>) -> bool {
        if self.is_released() || self.lacks_checksum(tpdu) || self.is_mismatched(tpdu) {
            return false;
        }
        let class = self.terms.class;
        let is_release =
            matches!(tpdu.body, Body::Disconnect { .. } | Body::DisconnectConfirm { .. });
        if class == Class::Four {
            return self.state != State::RequestSent && (is_release || self.is_for_transfer(tpdu));
        }
        if !class.resynchronises() || self.is_initiator {
            return false;
        }
        if self.link == Link::Lost {
            return is_release || self.is_repeat(tpdu) || self.is_for_transfer(tpdu);
        }
        // TCP often tells only one end of a failure. But the old connection may still hold TPDUs,
        // so only those move the flow that begin a resynchronisation and fit its state.
        match tpdu.body {
            Body::Reject(window) => {
                self.is_for_transfer(tpdu)
                    && (self.newly_acknowledged(window).is_some() || self.state == State::Releasing)
            }
            // It stands in front of a DR. The RJ that began a later connection left it no news.
            Body::Ack { window, .. } => {
                self.is_for_transfer(tpdu) && self.newly_acknowledged(window) > Some(0)
            }
            _ => is_release,
        }
    }

    /// Starts TTR or TWR, unless it is running. TS1 and TS2 rest meanwhile (6.12.4, note 3).
    fn await_resynchronisation(&mut self, now: Instant) {
        let settings = &self.settings;
        let time = match self.peer_parameters.reassignment_wait_secs {
            _ if self.is_initiator => settings.reassignment_time,
            Some(secs) => Duration::from_secs(secs.get().into()).min(settings.reassignment_wait),
            None => settings.reassignment_wait,
        };
        self.timers.set_at_latest(Timer::Silence, now + time);
        if !self.is_open() {
            self.timers.stop(Timer::State);
        }
    }

    pub(super) fn note_resynchronised(&mut self, now: Instant) {
        if !self.link.is_up() {
            self.link = Link::Up;
            self.timers.stop(Timer::Silence);
            if !self.is_open() {
                self.timers.set(Timer::State, now + self.settings.handshake_timeout);
            }
        }
    }

    /// TTR or TWR has run out.
    pub(super) fn give_up_network(&mut self, now: Instant) {
        if !self.is_initiator {
            // 6.18.2.2 c: the wait has frozen the reference for long enough.
            self.end(Ending::NetworkLost, AfterEnd::Forget);
        } else if self.link == Link::Resynchronising {
            // 6.12.3 a 3.
            self.link = Link::LastChance;
            self.timers.set(Timer::Silence, now + self.settings.reassignment_wait);
        } else {
            self.abandon(Ending::NetworkLost);
        }
    }
}

impl Assigned for Connection {
    fn set_reference(&mut self, reference: u16) {
        self.reference = reference;
    }

    fn network(&self) -> Option<u32> {
        self.network
    }

    fn assign(&mut self, network: u32, now: Instant) {
        let is_new = self.link == Link::Lost || self.network.is_some_and(|old| old != network);
        self.network = Some(network);
        if !is_new {
            return;
        }
        if !self.terms.class.resynchronises() || self.is_released() {
            self.link = Link::Up;
            return;
        }
        self.link = Link::Resynchronising;
        self.await_resynchronisation(now);
        // 6.14.4.1 b. The responder waits for one of these.
        match self.state {
            _ if !self.is_initiator => {}
            State::RequestSent => _ = self.owed.connect.get_or_insert(Sent::Again),
            State::Open | State::Closing(_) => {
                self.repeat_expedited();
                self.owed.reject = true;
            }
            _ => _ = self.owed.disconnect.get_or_insert(Sent::Again),
        }
    }

    fn lose_network(&mut self, clean: bool, now: Instant, buffers: &mut Buffers) {
        self.finish_ending(now, buffers);
        let was_last = std::mem::replace(&mut self.link, Link::Lost) == Link::LastChance;
        let may_retry =
            !was_last && (!self.is_initiator || !self.settings.reassignment_time.is_zero());
        self.network = None;
        match self.terms.class {
            _ if self.is_released() => {}
            // Its own timers find out whether the peer can still be reached.
            Class::Four => {}
            Class::One | Class::Three if may_retry => self.await_resynchronisation(now),
            // 6.7.4.
            Class::Zero if clean && self.is_open() => self.abandon(self.peer_closed()),
            _ => self.abandon(Ending::NetworkLost),
        }
        if self.is_released() {
            self.drop_final_tpdus();
        }
        self.finish_ending(now, buffers);
    }

    fn wants_network(&self) -> bool {
        self.is_initiator && self.network.is_none() && !self.is_released()
    }

    fn is_done_with_network(&self) -> bool {
        matches!(self.state, State::Frozen | State::Released) && !self.owes_final_tpdus()
    }

    fn is_alone(&self) -> bool {
        self.is_alone
    }

    fn takes_input(&self) -> bool {
        self.has_room_for_input()
    }
}
