//! What a client's flow and the flow to its server share.

use tpgate_transport::{Ending, Flow, Instant};

use crate::flow::FlowId;
use crate::relay::mode::queue::Queue;
use crate::report::CloseReason;
use crate::session::{FlowMut, State};

pub(super) struct Pair {
    /// A stream without a socket. It holds the choice of server and the timer, and waits for memory.
    pub(super) stream: usize,
    pub(super) client: Side,
    pub(super) server: Side,
    pub(super) handshake: Handshake,
}

impl Pair {
    /// A leg's own side, and the other one.
    pub(super) fn sides(&mut self, is_server: bool) -> (&mut Side, &mut Side) {
        let Self { client, server, .. } = self;
        if is_server { (server, client) } else { (client, server) }
    }
}

#[derive(Default)]
pub(super) struct Side {
    /// The flow, while it is bound to the pair.
    pub(super) flow: Option<FlowId>,
    /// The TSDUs for this side's peer.
    pub(super) queue: Queue,
    /// This is set once this side has passed on all that it will.
    pub(super) end: Option<End>,
}

pub(super) enum Handshake {
    Calling(Box<Request>),
    /// The server has sent a CC with this user data, and the client has yet to get its own.
    Confirmed(Vec<u8>),
    Answered,
}

/// The client's CR, and how far the search for a server has come.
pub(super) struct Request {
    pub(super) calling_tsap: Vec<u8>,
    pub(super) called_tsap: Vec<u8>,
    pub(super) connect_data: Vec<u8>,
    /// The listener to dial from.
    pub(super) listener: usize,
    pub(super) affinity: u64,
    pub(super) failed_servers: Vec<usize>,
    /// Which of the current server's addresses comes next.
    pub(super) next_address: usize,
    /// When the current attempt is given up.
    pub(super) deadline: Instant,
}

/// How one leg has ended, in the terms in which the other is closed.
pub(super) struct End {
    reason: CloseReason,
    /// The reason code and the user data of the peer's DR.
    code: Option<u8>,
    data: Vec<u8>,
}

impl End {
    pub(super) const NO_SERVER: Self =
        Self { reason: CloseReason::NoBackend, code: None, data: Vec::new() };

    pub(super) fn of(flow: &FlowMut<impl Flow>) -> Self {
        let code = match flow.session.state {
            State::Ended(Ending::Refused(code) | Ending::PeerReset(code)) => Some(code),
            _ => None,
        };
        let reason = match flow.session.outcome() {
            Some(CloseReason::Shutdown) => CloseReason::Shutdown,
            // A normal DR would tell the other side that all data has crossed.
            Some(CloseReason::Undelivered) => CloseReason::BackendError,
            Some(reason) if reason.ends_stream_cleanly() => CloseReason::BackendClosed,
            _ if code.is_some() => CloseReason::BackendError,
            _ => CloseReason::BackendLost,
        };
        Self { reason, code, data: flow.transport.disconnect_data().to_vec() }
    }

    /// Closes the other leg. If its CC is still held, its peer gets a refusal.
    pub(super) fn pass_on(&self, flow: &mut FlowMut<impl Flow>) {
        if let Some(code) = self.code {
            flow.transport.set_disconnect_reason(code);
        }
        flow.transport.set_disconnect_data(&self.data);
        flow.close(self.reason);
    }
}
