//! Why packets are dropped, and why flows are refused or end.

use strum::{IntoStaticStr, VariantArray};

/// Why a received packet had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum DropReason {
    /// It is shorter than a header, or than its header says.
    Truncated,
    /// It is larger than we announced.
    Oversized,
    /// Its checksum is wrong.
    Checksum,
    /// Its flags or lengths contradict each other.
    Malformed,
    /// It is an IP fragment.
    Fragment,
    /// It is an IP packet for another address or protocol.
    Foreign,
    /// It belongs to no flow and asks for none.
    NoFlow,
    /// It has arrived before.
    Duplicate,
    /// Its sequence number is beyond the window.
    OutOfWindow,
    /// It acknowledges what was not sent.
    BadAck,
    /// It makes no sense in the flow's state.
    Unexpected,
    /// Its flow has ended, or takes no more data.
    Closed,
    /// No memory was free for it. It is not acknowledged, so the peer sends it again.
    NoBuffers,
    /// Its flow is on another shard, whose queue was full.
    ShardBusy,
    /// It belongs to no flow, and came while the flows' own packets were queuing up.
    Overloaded,
    /// It belongs to no flow, and its source is not allowed.
    Denied,
}

/// Why a request for a flow is turned down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Refusal {
    /// No flow can work with its parameters.
    IllegalParameters,
    /// Nothing is served on that port.
    PortNotServed,
    /// The limit of flows is reached.
    Full,
    /// The limit of incomplete handshakes is reached.
    HalfOpenFull,
    /// No server of the backend is up.
    NoBackend,
    /// This end is shutting down.
    Draining,
    /// Every reference is in use with this peer.
    NoReference,
    /// Its source address has as many flows as one may.
    SourceFull,
    /// New flows come faster than the limit, from its source or overall.
    RateExceeded,
}

/// What the upper layer tells the peer when it ends a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The work is done.
    Normal,
    /// The service has gone, and may be back later.
    Unavailable,
    /// Somebody broke a rule.
    Fault,
}

/// How a flow ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Ending {
    /// We closed it, and the peer had acknowledged everything.
    #[error("closed")]
    Closed,
    /// We ended it without waiting.
    #[error("aborted")]
    Aborted,
    /// The peer closed it normally, and all that it had sent has arrived.
    #[error("closed by the peer")]
    PeerClosed,
    /// The peer closed it normally, but not all that it had sent has arrived.
    #[error("closed by the peer before all of its data had arrived")]
    Truncated,
    /// The peer reset it, with the protocol's reason code.
    #[error("reset by the peer with reason {0:02X}")]
    PeerReset(u8),
    /// The peer refused it, with the protocol's reason code.
    #[error("refused by the peer with reason {0:02X}")]
    Refused(u8),
    /// The peer's version or parameters cannot work.
    #[error("the peer's version or parameters are not supported")]
    Incompatible,
    /// The peer stopped acknowledging.
    #[error("the peer stopped answering")]
    RetriesExceeded,
    /// The handshake was not completed in time.
    #[error("the peer did not complete the handshake")]
    HandshakeTimeout,
    /// No data moved for the idle timeout.
    #[error("no data moved for the idle timeout")]
    Idle,
    /// The peer sent an SDU above our limit.
    #[error("the peer sent an SDU above the limit")]
    SduTooLarge,
    /// The peer broke the protocol, or said that we did.
    #[error("a protocol error")]
    ProtocolError,
    /// The network connection beneath it was lost, and the flow did not get another.
    #[error("the network connection was lost")]
    NetworkLost,
}
