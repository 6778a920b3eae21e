//! What joins a flow to its backend. Each backend mode keeps its state for a flow in one variant.

use super::state::Session;

#[derive(Debug)]
pub(crate) enum Binding {
    /// This backend will hear of the flow after its handshake.
    Pending {
        backend: u32,
    },
    Connection(Connection),
    Channel(Channel),
    Http(HttpFlow),
    Leg(Leg),
    Split(Leg),
    /// The backend has had all that it will get. The backend and server stay for the flow's record.
    Released(Option<(u32, u32)>),
}

// Every flow has a binding, so no mode may make it larger than mux does.
const _: () = assert!(size_of::<Binding>() == size_of::<Channel>());

impl Binding {
    /// Whether the flow has ended, and the relay has nothing more to do with it.
    pub(crate) fn is_done(&self, session: &Session) -> bool {
        matches!(self, Self::Released(_)) && session.has_ended()
    }

    /// Whether the flow's SDUs go to a backend now. A leg to a server brings the backend's own.
    pub(crate) fn feeds_backend(&self) -> bool {
        match self {
            Self::Pending { .. } | Self::Released(_) => false,
            Self::Leg(leg) | Self::Split(leg) => !leg.is_server,
            _ => true,
        }
    }

    /// Notes that the flow has left its stream's queue of flows that wait for room.
    pub(crate) fn stop_waiting(&mut self) {
        if let Self::Channel(channel) = self {
            channel.waiting = false;
        }
    }

    /// Notes that the peer has acknowledged more of the backend's data.
    pub(crate) fn acknowledge(&mut self, sdus: u32, bytes: u32) {
        match self {
            Self::Connection(connection) => connection.unacknowledged -= bytes,
            Self::Channel(channel) => channel.acknowledge(sdus, bytes),
            Self::Http(flow) => flow.unacknowledged -= bytes,
            Self::Leg(leg) | Self::Split(leg) => leg.unacknowledged -= bytes,
            Self::Pending { .. } | Self::Released(_) => {}
        }
    }
}

/// A flow with a TCP connection of its own.
#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) stream: u32,
    /// Bytes from the backend that the peer has yet to acknowledge.
    pub(crate) unacknowledged: u32,
}

/// A flow whose events are HTTP requests. It holds no stream between them.
#[derive(Debug)]
pub(crate) struct HttpFlow {
    /// Its number among the mode's clients, which have the state that does not fit here.
    pub(crate) client: u32,
    /// Bytes from the backend that the peer has yet to acknowledge.
    pub(crate) unacknowledged: u32,
    /// The number of its next request.
    pub(crate) sequence: u64,
    /// What balancing by identity goes by.
    pub(crate) affinity: u64,
}

/// One of two flows that are relayed to each other: the client's, or the one to its server.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Leg {
    pub(crate) backend: u32,
    /// The number of the pair. A client's flow gets it when it is first served.
    pub(crate) pair: Option<u32>,
    pub(crate) is_server: bool,
    /// Bytes from the other leg that the peer has yet to acknowledge.
    pub(crate) unacknowledged: u32,
}

impl Leg {
    pub(crate) fn of_client(backend: usize) -> Self {
        Self { backend: backend as u32, pair: None, is_server: false, unacknowledged: 0 }
    }
}

/// A flow's share of a mux link.
#[derive(Debug, Default)]
pub(crate) struct Channel {
    pub(crate) stream: u32,
    /// SDUs that the peer has acknowledged.
    pub(crate) delivered: u64,
    /// The credit that OPEN gave the backend. It is 0 until OPEN has been sent.
    pub(crate) whole_credit: u32,
    /// Bytes that the backend may still send.
    pub(crate) credit: u32,
    /// Bytes that the peer has acknowledged since the last CREDIT.
    pub(crate) credit_to_return: u32,
    /// Bytes that we may still send, if the backend limits them.
    pub(crate) send_credit: u32,
    /// The backend has sent CLOSE, so it may never grant more credit.
    pub(crate) closed: bool,
    pub(crate) receipt_due: bool,
    pub(crate) half_close: HalfClose,
    /// The flow is in the link's queue of flows that wait for room.
    pub(crate) waiting: bool,
}

impl Channel {
    pub(crate) fn acknowledge(&mut self, sdus: u32, bytes: u32) {
        self.delivered += u64::from(sdus);
        self.receipt_due |= sdus > 0;
        self.credit_to_return += bytes;
    }

    pub(crate) fn is_open_sent(&self) -> bool {
        self.whole_credit > 0
    }

    /// Bytes from the backend that the peer has yet to acknowledge.
    pub(crate) fn unacknowledged(&self) -> u32 {
        self.whole_credit.saturating_sub(self.credit + self.credit_to_return)
    }
}

/// What a mux backend knows of a peer that has closed its own direction.
///
/// A backend that has not asked for END frames never learns of it, so we close the flow once the
/// backend has answered everything. That is when it has all its credit back, and a PING returns with
/// no DATA before the PONG.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum HalfClose {
    #[default]
    NothingSent,
    EndSent,
    PingSent,
    /// DATA has come since the PING, so another PING is needed.
    PingOutdated,
}
