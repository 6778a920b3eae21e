//! The relay's access to flows. The listeners implement it, so the relay needs to know none of them.

use std::net::{IpAddr, SocketAddr};

use tpgate_transport::{Buffers, Call, Flow, Refusal};

use super::binding::Binding;
use super::state::Session;
use crate::env::Env;
use crate::flow::FlowId;
use crate::group::Holder;
use crate::report::{CloseReason, ListenerReport};

/// The flows of all listeners of a shard.
pub(crate) trait Flows {
    /// Finds a flow, and has it served in this turn. `id` may be any number that a backend sent.
    fn wake(&mut self, id: FlowId) -> Option<(FlowMut<'_, dyn Flow>, &mut Binding)>;

    /// Gives the flows of one listener the whole SDUs with which `frames` begins, and returns the length
    /// of their frames. These are from the mux link on stream `link`, which has no unfinished SDU.
    fn take_whole_sdus(&mut self, listener: usize, link: usize, frames: &[u8]) -> usize;

    /// Has every flow served, over as many turns as that takes.
    fn wake_all(&mut self);

    /// Prefetches a flow that is about to be woken. Returns false if its table is too small to gain.
    fn prefetch(&self, id: FlowId) -> bool;

    /// Opens a flow from this listener.
    fn dial(&mut self, listener: usize, to: Target, binding: Binding) -> Result<FlowId, Refusal>;

    /// The buffer memory that holds SDUs for peers.
    fn outbound_bytes(&self) -> usize;
}

/// The peer of a flow that the gateway opens.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Target<'a> {
    /// The peer's address on the carrier. On a transparent listener it is the client whom we dial for.
    pub(crate) peer: SocketAddr,
    pub(crate) port: u16,
    /// Our address and the peer's inside the packets, where they are not the carrier's.
    pub(crate) inner: Option<(IpAddr, IpAddr)>,
    pub(crate) call: Call<'a>,
}

/// One flow, with what it takes to move its data.
pub(crate) struct FlowMut<'a, F: ?Sized> {
    pub(crate) id: FlowId,
    /// The protocol's state machine.
    pub(crate) transport: &'a mut F,
    pub(crate) session: &'a mut Session,
    /// The counters of the flow's listener.
    pub(crate) counters: &'a mut ListenerReport,
    pub(crate) buffers: &'a mut Buffers,
    pub(crate) env: &'a Env,
}

impl<F: Flow + ?Sized> FlowMut<'_, F> {
    /// The length of the next whole SDU from the peer.
    pub(crate) fn next_sdu(&self) -> Option<usize> {
        self.transport.next_sdu(self.buffers)
    }

    /// Notes that the backend has sent data on the flow.
    #[inline(always)]
    pub(crate) fn note_response(&mut self) {
        if let Some(wait) = self.session.note_response(self.env.now) {
            self.counters.responses.record(wait);
        }
    }

    /// Counts what the peer has acknowledged.
    #[inline(always)]
    pub(crate) fn note_acknowledged(&mut self, sdus: u32, bytes: u32) {
        self.counters.sdus_out += u64::from(sdus);
        self.session.bytes_out += u64::from(bytes);
        if let Some(round_trip) = self.transport.round_trip() {
            self.counters.round_trips.record(round_trip);
        }
    }

    /// Acknowledges no more data and discards the unread SDUs. Returns whether there were any.
    pub(crate) fn stop_receiving(&mut self) -> bool {
        let discarded = self.transport.stop_receiving(self.buffers);
        self.counters.undelivered_in += u64::from(discarded);
        discarded > 0
    }

    /// Drops the data that came with the handshake. With confirmation on, it is never acknowledged.
    pub(crate) fn discard_early_data(&mut self) {
        self.transport.require_confirmation();
        self.stop_receiving();
    }

    /// Makes this the only flow with its identity, or returns false if a newer flow has that.
    pub(crate) fn claim_identity(&self) -> bool {
        let (identity, group) = (self.transport.identity(), &self.env.group);
        // Peers that do not say who they are may all be different.
        if identity.as_bytes().is_empty() {
            return true;
        }
        match group.identities.claim(identity, self.holder()) {
            Some(loser) if loser == self.holder() => return false,
            Some(older) => group.replace(older),
            None => {}
        }
        true
    }

    pub(crate) fn release_identity(&self) {
        self.env.group.identities.release(self.transport.identity(), self.holder());
    }

    fn holder(&self) -> Holder {
        Holder { shard: self.env.shard, flow: self.id, began: self.session.began }
    }

    /// Ends the flow once the peer has what is queued. The first reason stands.
    pub(crate) fn close(&mut self, reason: CloseReason) {
        if self.session.reason.is_none() {
            self.session.reason = Some(reason);
            self.transport.close(reason.cause());
        }
    }

    /// Ends the flow now. This reason replaces any earlier one.
    pub(crate) fn abort(&mut self, reason: CloseReason) {
        // An ended flow may still hold SDUs for its backend, and only an operator gives those up.
        if !self.session.has_ended() || reason == CloseReason::Operator {
            self.session.reason = Some(reason);
            self.transport.abort(reason.cause(), self.buffers);
        }
    }
}
