//! What a connection's callers and its worker thread share.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use mio::Waker;
use tpgate_transport::{Cause, Identity};

use crate::error::Result;

/// The most SDUs that wait between the callers and the flow, in each direction.
pub(crate) const QUEUED_SDUS: usize = 16;

/// What is known once a flow is open.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Opened {
    /// The address of our socket.
    pub local_address: SocketAddr,
    /// The address that the flow leads to, of those that the host name has.
    pub peer_address: SocketAddr,
    /// What the peer said about itself in the handshake.
    pub identity: Identity,
    /// The largest SDU that can be sent.
    pub max_sdu: usize,
}

/// How a caller wants the flow to end.
#[derive(Clone, Copy)]
pub(crate) enum Request {
    Close,
    CloseWhenQuiet(Duration, Cause),
    Abort(Cause),
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) outgoing: VecDeque<Vec<u8>>,
    /// An error stands for a gap in the peer's data.
    pub(crate) incoming: VecDeque<Result<Vec<u8>>>,
    pub(crate) request: Option<Request>,
    pub(crate) opened: Option<Opened>,
    /// Whether data that has left `outgoing` is not delivered yet.
    pub(crate) has_undelivered: bool,
    /// Whether the peer has closed its direction, and the last of its SDUs has reached `incoming`.
    pub(crate) peer_finished: bool,
    /// Whether the flow has ended. No SDU may be queued then, since nothing would report its loss.
    pub(crate) has_ended: bool,
    /// How the flow ended. It is set last, when the socket is closed.
    pub(crate) outcome: Option<Result<()>>,
    /// The longest that one call may wait.
    pub(crate) timeout: Option<Duration>,
}

pub(crate) struct Shared {
    pub(crate) state: Mutex<State>,
    /// The worker signals this after it has changed the state.
    pub(crate) changed: Condvar,
    /// A caller wakes the worker with this after it has changed the state.
    pub(crate) waker: Waker,
}

impl Shared {
    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
