//! The [`Flow`] side of a connection: the calls with which a relay or client sends, reads and closes.

use std::time::Duration;

use super::wire::{MAX_CONNECT_DATA, MAX_DISCONNECT_DATA, MAX_EXPEDITED};
use super::{Connection, State};
use crate::{Buffers, Cause, Ending, Event, Flow, Identity, SendError, Sent};

impl Connection {
    fn check_sdu(&self, sdu: &[u8], limit: usize) -> Result<(), SendError> {
        match sdu.len() {
            _ if self.state != State::Open => Err(SendError::NotOpen),
            0 => Err(SendError::Empty),
            len if len > limit => Err(SendError::TooLarge),
            _ => Ok(()),
        }
    }

    /// The initiator learns only from the CC whether there are AKs to withhold.
    pub(super) fn apply_confirmation(&mut self) {
        if self.needs_confirmation && self.terms.acknowledges() && self.state != State::RequestSent
        {
            self.incoming.unconfirmed.require_with(self.incoming.ready_sdus());
        }
    }
}

impl Flow for Connection {
    fn poll_event(&mut self) -> Option<Event> {
        self.events.poll()
    }

    fn identity(&self) -> &Identity {
        &self.peer_tsap
    }

    /// The protocol does not tell the peer's limit, so this is ours.
    fn max_sdu(&self) -> usize {
        self.settings.max_sdu as usize
    }

    fn send(&mut self, sdu: &[u8], buffers: &mut Buffers) -> Result<(), SendError> {
        self.check_sdu(sdu, self.max_sdu())?;
        let is_queued = self.outgoing.push(&mut buffers.outbound, sdu, self.terms.payload());
        is_queued.then_some(()).ok_or(SendError::NoBuffers)
    }

    #[inline]
    fn next_sdu(&self, buffers: &Buffers) -> Option<usize> {
        let expedited = self.expedited.as_ref();
        (expedited.and_then(|expedited| expedited.incoming.next_sdu(&buffers.inbound)))
            .or_else(|| self.incoming.next_sdu(&buffers.inbound))
    }

    fn read_sdu(&mut self, buffers: &mut Buffers, out: &mut Vec<u8>) {
        if self.next_is_expedited()
            && let Some(expedited) = &mut self.expedited
        {
            return expedited.read(self.unconfirmed_reads, &mut buffers.inbound, out);
        }
        let awaits = self.incoming.unconfirmed.is_required() && self.incoming.ready_sdus() > 0;
        self.unconfirmed_reads = self.unconfirmed_reads.saturating_add(awaits.into());
        self.incoming.read_sdu(&mut buffers.inbound, out);
    }

    fn stop_receiving(&mut self, buffers: &mut Buffers) -> u32 {
        let pool = &mut buffers.inbound;
        self.takes_data = false;
        self.incoming.discard_fragments(pool);
        let expedited = self.expedited.as_mut();
        expedited.map_or(0, |expedited| expedited.incoming.discard_ready(pool))
            + self.incoming.discard_ready(pool)
    }

    fn close(&mut self, cause: Cause) {
        if self.state == State::Open {
            self.state = State::Closing(cause);
            self.end_if_delivered();
        } else if self.is_opening() {
            self.release(Ending::Aborted, self.reason_for(cause));
        }
    }

    fn abort(&mut self, cause: Cause, buffers: &mut Buffers) {
        if self.is_open() || self.is_opening() {
            self.release(Ending::Aborted, self.reason_for(cause));
            self.discard_in_transit(buffers);
        }
    }

    fn fragment_bytes(&self, buffers: &Buffers) -> usize {
        self.incoming.fragment_bytes(&buffers.inbound)
    }

    fn require_confirmation(&mut self) {
        self.needs_confirmation = true;
        self.apply_confirmation();
    }

    fn confirm(&mut self, count: u32) {
        let count = self.expedited.as_mut().map_or(count, |expedited| expedited.confirm(count));
        self.unconfirmed_reads -= count.min(self.unconfirmed_reads.into()) as u16;
        self.owed.ack |= self.incoming.unconfirmed.confirm(count) && self.is_open();
    }

    fn round_trip(&self) -> Option<Duration> {
        self.rtt.smoothed()
    }

    fn max_expedited(&self) -> usize {
        if self.terms.expedited { MAX_EXPEDITED } else { 0 }
    }

    fn send_expedited(&mut self, sdu: &[u8], buffers: &mut Buffers) -> Result<(), SendError> {
        self.check_sdu(sdu, self.max_expedited())?;
        let queue = &mut self.expedited.get_or_insert_default().outgoing;
        queue
            .push(&mut buffers.outbound, sdu, MAX_EXPEDITED)
            .then_some(())
            .ok_or(SendError::NoBuffers)
    }

    fn next_is_expedited(&self) -> bool {
        self.expedited.as_ref().is_some_and(|expedited| expedited.incoming.ready_sdus() > 0)
    }

    fn service(&self) -> &[u8] {
        self.tsap.as_bytes()
    }

    fn connect_data(&self) -> &[u8] {
        self.optional.as_ref().map_or(&[], |optional| &optional.connect_data)
    }

    fn disconnect_data(&self) -> &[u8] {
        self.optional.as_ref().map_or(&[], |optional| &optional.peer_disconnect_data)
    }

    fn set_disconnect_reason(&mut self, code: u8) {
        self.optional.get_or_insert_default().disconnect_reason = Some(code);
    }

    fn hold_answer(&mut self) {
        let is_unanswered = !self.is_initiator && self.owed.connect == Some(Sent::Fresh);
        if is_unanswered && (self.is_open() || self.is_opening()) {
            self.optional.get_or_insert_default().holds_confirm = true;
        }
    }

    fn answer(&mut self, connect_data: &[u8]) {
        if let Some(optional) = self.optional.as_mut().filter(|optional| optional.holds_confirm) {
            let data = &connect_data[..connect_data.len().min(MAX_CONNECT_DATA)];
            (optional.holds_confirm, optional.own_connect_data) = (false, Some(data.to_vec()));
        }
    }

    fn set_disconnect_data(&mut self, data: &[u8]) {
        let data = &data[..data.len().min(MAX_DISCONNECT_DATA)];
        if !data.is_empty() || self.optional.is_some() {
            self.optional.get_or_insert_default().disconnect_data = data.to_vec();
        }
    }
}
