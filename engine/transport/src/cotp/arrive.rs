//! Where each TPDU of a connection goes (6.9.4.2), and what a protocol error leads to (6.22).

use super::network::Link;
use super::stranger::Stray;
use super::wire::{self, Body, Fault, Format, Tpdu, reason};
use super::{Class, Connection, State};
use crate::rtt::Opener;
use crate::{Buffers, DropReason, Ending, Instant};

impl Connection {
    pub(super) fn arrive(
        &mut self,
        tpdu: &Tpdu<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        self.finish_ending(now, buffers);
        if self.lacks_checksum(tpdu) {
            return Err(DropReason::Checksum);
        }
        if self.is_released() || self.is_mismatched(tpdu) {
            // Class 0 has neither a DC nor a use for a DR.
            if self.terms.class != Class::Zero {
                self.owed.stray = Stray::of(tpdu).or(self.owed.stray);
            }
            return Err(if self.is_released() { DropReason::Closed } else { DropReason::NoFlow });
        }
        match (self.state, &tpdu.body) {
            (State::Releasing, _) => self.arrive_releasing(tpdu, now),
            (_, &Body::Disconnect { reason, data, .. }) => {
                self.arrive_disconnect(reason, data);
                Ok(())
            }
            (_, Body::Error) => {
                self.release(Ending::ProtocolError, reason::PROTOCOL_ERROR);
                Ok(())
            }
            (_, &Body::Invalid(fault)) => self.violation(tpdu, fault, DropReason::Malformed),
            (State::RequestSent, Body::Confirm(confirm)) => self.arrive_confirm(tpdu, confirm, now),
            (State::RequestSent, _) => self.unexpected(tpdu),
            (_, Body::Request(_)) if self.is_repeat(tpdu) => {
                self.arrive_repeated_request(tpdu, now);
                Err(DropReason::Duplicate)
            }
            (_, Body::Confirm(_)) if self.is_initiator && self.terms.class == Class::Four => {
                // 12.2.2.2 b 3.
                self.owed.ack = true;
                Err(DropReason::Duplicate)
            }
            _ if !self.is_for_transfer(tpdu) => self.unexpected(tpdu),
            _ => self.arrive_transfer(tpdu, now, buffers),
        }
    }

    /// 6.17. On a network connection, the answer to a CR may come from a peer without class 4.
    pub(super) fn lacks_checksum(&self, tpdu: &Tpdu<'_>) -> bool {
        self.terms.checksum
            && !tpdu.has_checksum
            && (self.settings.connectionless || self.state != State::RequestSent)
    }

    /// 6.9.4.2 c to e. Peers of class 0 put anything into the references of a DR.
    pub(super) fn is_mismatched(&self, tpdu: &Tpdu<'_>) -> bool {
        let source = match &tpdu.body {
            Body::Confirm(confirm) => confirm.source,
            Body::Disconnect { source, .. } | Body::DisconnectConfirm { source } => *source,
            _ => return false,
        };
        source != self.peer_reference
            && self.state != State::RequestSent
            && self.terms.class != Class::Zero
    }

    /// Whether table 8 and the terms allow it between establishment and release, in this format.
    pub(super) fn is_for_transfer(&self, tpdu: &Tpdu<'_>) -> bool {
        let terms = &self.terms;
        let is_allowed = match tpdu.body {
            Body::Data { .. } => return tpdu.format == Some(terms.format),
            Body::Ack { .. } => terms.acknowledges(),
            Body::Reject(_) => terms.class.resynchronises(),
            Body::Expedited { .. } | Body::ExpeditedAck { .. } => terms.expedited,
            _ => false,
        };
        is_allowed && (tpdu.format == Some(Format::Extended)) == (terms.format == Format::Extended)
    }

    fn arrive_transfer(
        &mut self,
        tpdu: &Tpdu<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let is_first = self.state == State::ConfirmSent;
        if is_first {
            let is_ack = matches!(tpdu.body, Body::Ack { .. });
            self.open(if is_ack { Opener::Answer } else { Opener::Later }, now);
        }
        self.note_peer_alive(now);
        let taken = match tpdu.body {
            Body::Data { number, ends_tsdu, data } => {
                self.arrive_data(tpdu, number, ends_tsdu, data, now, buffers)
            }
            Body::Ack { window, confirmation } => {
                self.arrive_ack(tpdu, window, confirmation, now, buffers)
            }
            Body::Reject(window) => self.arrive_reject(tpdu, window, now, buffers),
            Body::Expedited { number, data } => {
                self.arrive_expedited(tpdu, number, data, now, buffers)
            }
            Body::ExpeditedAck { number } => self.arrive_expedited_ack(number, now, buffers),
            _ => Err(DropReason::Unexpected),
        };
        self.repeated_requests = 0;
        if self.rtt.is_unanswered() {
            self.resume_after_silence(now, &mut buffers.outbound);
        }
        // The first AK only looks like a repeat of the CR.
        self.owed.confirmation &= !is_first;
        self.end_if_delivered();
        taken
    }

    pub(super) fn unexpected(&mut self, tpdu: &Tpdu<'_>) -> Result<(), DropReason> {
        self.violation(tpdu, Fault::TYPE, DropReason::Unexpected)
    }

    /// A protocol error in the number or credit of a TPDU.
    pub(super) fn misnumbered(
        &mut self,
        tpdu: &Tpdu<'_>,
        why: DropReason,
    ) -> Result<(), DropReason> {
        self.violation(tpdu, Fault::value(usize::from(tpdu.bytes[0]) + 1), why)
    }

    /// Class 4 ignores the TPDU, which the network may have damaged or delayed. The other classes
    /// answer with an ER and release the connection.
    #[cold]
    pub(super) fn violation(
        &mut self,
        tpdu: &Tpdu<'_>,
        fault: Fault,
        why: DropReason,
    ) -> Result<(), DropReason> {
        if self.terms.class != Class::Four {
            let knows_peer = self.state != State::RequestSent || self.is_alone;
            self.release(Ending::ProtocolError, reason::PROTOCOL_ERROR);
            if knows_peer && self.link != Link::Lost && !wire::is_error(tpdu.bytes) {
                let address = self.address();
                address.error(fault, tpdu.bytes, &mut self.optional.get_or_insert_default().error);
            }
        }
        Err(why)
    }
}
