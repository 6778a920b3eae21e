//! Why flows end, and how each reason is put to the peer and to the backend.

use strum::{IntoStaticStr, VariantArray};
use tpgate_relay::mux::Reason;
use tpgate_transport::{Cause, Ending};

/// Why a flow ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum CloseReason {
    /// The peer closed it normally.
    PeerClosed,
    /// The backend closed it normally, and the peer acknowledged everything.
    BackendClosed,
    /// One side closed it normally, without taking all of the other's SDUs.
    Undelivered,
    /// The peer closed it normally, before all of its own data had arrived.
    PeerTruncated,
    /// The peer reset it.
    PeerReset,
    /// The peer reset it during the handshake.
    Refused,
    /// The peer's version or parameters cannot work.
    Incompatible,
    /// The peer stopped acknowledging.
    RetriesExceeded,
    /// The handshake was not completed.
    HandshakeTimeout,
    /// No data moved for the idle timeout.
    Idle,
    /// The peer sent an SDU above the listener's or the backend's limit.
    SduTooLarge,
    /// The backend sent an SDU above the peer's limit.
    BackendSduTooLarge,
    /// The backend sent an empty SDU.
    EmptySdu,
    /// The backend sent more than its credit.
    CreditOverrun,
    /// The backend closed it in the middle of an SDU.
    BackendTruncated,
    /// The backend broke the framing.
    BackendFraming,
    /// The backend closed it with an error.
    BackendError,
    /// The backend's connection or link was lost.
    BackendLost,
    /// No server took the flow.
    NoBackend,
    /// The backend's unfinished SDUs on one link passed their limit.
    NoMemory,
    /// The gateway is shutting down.
    Shutdown,
    /// The peer made no progress with an SDU for the stall timeout.
    Stalled,
    /// The unfinished SDUs of its source passed their limit.
    SourceMemory,
    /// Its handshake was the oldest that was incomplete, and another needed the room.
    Evicted,
    /// An operator closed it.
    Operator,
    /// The peer broke its protocol, or said that we did.
    ProtocolError,
    /// The network connection beneath it was lost.
    NetworkLost,
    /// A newer flow has the same identity.
    Replaced,
    /// The backend did not answer a request in time.
    BackendTimeout,
}

impl CloseReason {
    /// The reason for an ending, or `None` if the flow ended because we asked it to.
    pub(crate) fn of(ending: Ending) -> Option<Self> {
        Some(match ending {
            Ending::Closed | Ending::Aborted => return None,
            Ending::PeerClosed => Self::PeerClosed,
            Ending::Truncated => Self::PeerTruncated,
            Ending::Refused(_) => Self::Refused,
            Ending::Incompatible => Self::Incompatible,
            Ending::RetriesExceeded => Self::RetriesExceeded,
            Ending::HandshakeTimeout => Self::HandshakeTimeout,
            Ending::Idle => Self::Idle,
            Ending::SduTooLarge => Self::SduTooLarge,
            Ending::ProtocolError => Self::ProtocolError,
            Ending::NetworkLost => Self::NetworkLost,
            _ => Self::PeerReset,
        })
    }

    /// What the peer is told when this is our reason to close.
    pub(crate) fn cause(self) -> Cause {
        match self {
            Self::PeerClosed | Self::BackendClosed => Cause::Normal,
            Self::BackendError
            | Self::BackendLost
            | Self::BackendTimeout
            | Self::NoBackend
            | Self::NoMemory
            | Self::SourceMemory
            | Self::Evicted
            | Self::Operator
            | Self::Replaced
            | Self::Shutdown => Cause::Unavailable,
            _ => Cause::Fault,
        }
    }

    /// Whether a connection-mode backend gets FIN, and not a reset. A reset could keep it from
    /// reading the last SDUs of a peer that closed without waiting for replies.
    pub(crate) fn ends_stream_cleanly(self) -> bool {
        matches!(self, Self::PeerClosed | Self::BackendClosed | Self::Undelivered)
    }

    pub(crate) fn mux_reason(self) -> Reason {
        match self {
            Self::PeerClosed | Self::BackendClosed => Reason::NORMAL,
            Self::Undelivered | Self::PeerTruncated | Self::BackendTruncated => Reason::INCOMPLETE,
            Self::PeerReset | Self::NetworkLost => Reason::PEER_RESET,
            Self::ProtocolError => Reason::PROTOCOL_ERROR,
            Self::Operator => Reason::OPERATOR,
            Self::Replaced => Reason::REPLACED,
            Self::Refused | Self::Incompatible => Reason::REFUSED,
            Self::RetriesExceeded | Self::HandshakeTimeout | Self::Stalled => Reason::PEER_TIMEOUT,
            Self::Idle => Reason::IDLE,
            Self::SduTooLarge | Self::BackendSduTooLarge => Reason::SDU_TOO_LARGE,
            Self::EmptySdu => Reason::EMPTY_SDU,
            Self::CreditOverrun => Reason::CREDIT_OVERRUN,
            Self::BackendFraming
            | Self::BackendError
            | Self::BackendLost
            | Self::BackendTimeout
            | Self::NoBackend => Reason::BACKEND_ERROR,
            Self::NoMemory | Self::SourceMemory | Self::Evicted => Reason::FULL,
            Self::Shutdown => Reason::SHUTDOWN,
        }
    }
}
