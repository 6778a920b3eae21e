//! What a client's flow and the flow to its server share.

use tpgate_transport::{Ending, Flow, Instant};

use crate::relay::mode::pairs;
use crate::report::CloseReason;
use crate::session::{FlowMut, State};

/// A leg has its [`End`] once it has passed on all that it will.
pub(super) type Pair = pairs::Pair<Option<End>, Handshake>;
pub(super) type Side = pairs::Side<Option<End>>;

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
