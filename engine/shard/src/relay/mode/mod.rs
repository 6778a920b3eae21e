//! The backend modes, each in a folder of its own, and the interface that they share.

pub(super) mod connection;
pub(super) mod cotp;
pub(super) mod http;
pub(super) mod mux;
mod pairs;
mod queue;
pub(super) mod split;

use tpgate_transport::Flow;

use super::upstream::{Phase, StreamUser, Upstream};
use crate::flow::Origin;
use crate::session::{Binding, FlowMut};

/// Where a protocol does not say what its path needs, a peer is sent no more while it has this many
/// bytes to acknowledge.
const MAX_UNACKNOWLEDGED: usize = 128 << 10;

/// The server that balancing has picked for a new flow.
#[derive(Clone, Copy)]
pub(super) struct Pick {
    pub(super) backend: usize,
    pub(super) server: usize,
    pub(super) affinity: u64,
}

/// How flows map to TCP connections.
pub(super) trait BackendMode: StreamUser {
    /// What the mode keeps for each flow, in a variant of [`Binding`].
    type State;

    /// Takes on a flow that has completed its handshake.
    fn bind(&mut self, to: Pick, flow: &impl Flow, from: &Origin, up: &mut Upstream) -> Binding;

    /// Moves what can move between a flow and its backend. Returns true once the backend has had all
    /// that it will get.
    fn serve(
        &mut self,
        state: &mut Self::State,
        flow: &mut FlowMut<impl Flow>,
        origin: &Origin,
        up: &mut Upstream,
    ) -> bool;

    /// Lets go of a flow for which [`serve`](Self::serve) has returned true.
    fn release(&mut self, state: &Self::State, up: &mut Upstream);

    /// The flow's backend and server.
    fn server(&self, state: &Self::State, up: &Upstream) -> (usize, usize);

    /// The backend's bytes that the peer has yet to acknowledge.
    fn unacknowledged(&self, state: &Self::State, flow: &impl Flow, up: &Upstream) -> u32;

    /// Whether the backend is not taking what it is given. `next_sdu` is the length of the SDU that
    /// waits for it.
    fn is_stalled(&self, state: &Self::State, next_sdu: Option<usize>, up: &Upstream) -> bool;

    /// Whether the flow waits in a queue that it leaves only by being served. If it has ended, it is
    /// served again once it has made no progress for the longest linger.
    fn is_queued(&self, _: &Self::State) -> bool {
        false
    }

    /// Whether the peer's SDUs are acknowledged only after the backend has confirmed them.
    fn confirms(&self, _: &Self::State, _: &Upstream) -> bool {
        false
    }
}

/// For a mode whose flows live and die with one stream: calls `serve` if that stream is up, and
/// returns whether the flow is done with it.
#[inline]
fn serve_on_stream<F: Flow>(
    id: usize,
    flow: &mut FlowMut<F>,
    up: &mut Upstream,
    serve: impl FnOnce(&mut FlowMut<F>, &mut Upstream) -> bool,
) -> bool {
    up.mark_dirty(id);
    match up.streams[id].phase {
        Phase::Up => serve(flow, up),
        // The peer still gets what is queued for it, but nothing more is acknowledged.
        Phase::Dead(reason) => {
            flow.stop_receiving();
            flow.close(reason);
            true
        }
        _ => false,
    }
}

/// For a mode without credit: whether a peer with this much to acknowledge may be sent more.
#[inline]
fn has_room(unacknowledged: u32, flow: &impl Flow) -> bool {
    (unacknowledged as usize) < flow.send_goal().unwrap_or(MAX_UNACKNOWLEDGED)
}
