//! The backend modes, each in a folder of its own, and the interface that they share.

pub(super) mod connection;
pub(super) mod mux;

use tpgate_transport::Flow;

use super::upstream::{Stream, StreamUser, Upstream};
use crate::flow::Origin;
use crate::session::{Binding, FlowMut};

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

    /// Finds a stream for a flow that has completed its handshake.
    fn bind(&mut self, to: Pick, flow: &impl Flow, from: &Origin, up: &mut Upstream) -> Binding;

    /// Moves what can move between a flow and its stream, which is up. Returns true once the backend
    /// has had all that it will get.
    fn serve(
        &mut self,
        state: &mut Self::State,
        flow: &mut FlowMut<impl Flow>,
        origin: &Origin,
        up: &mut Upstream,
    ) -> bool;

    /// The backend's bytes that the peer has yet to acknowledge.
    fn unacknowledged(&self, state: &Self::State, flow: &impl Flow, stream: &Stream) -> u32;

    /// Whether the backend's own flow control keeps back an SDU of `len` bytes.
    fn lacks_credit(&self, _: &Self::State, _len: usize, _: &Stream) -> bool {
        false
    }

    /// Whether the peer's SDUs are acknowledged only after the backend has confirmed them.
    fn confirms(&self, _: &Self::State, _: &Stream) -> bool {
        false
    }
}
