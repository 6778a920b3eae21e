//! Why a flow ended or a dial failed.

use std::fmt;

/// Why a flow ended or a dial failed. Every number but 0 is a failure, even one that has no name here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Reason(pub u16);

impl Reason {
    /// An orderly close, with everything delivered.
    pub const NORMAL: Self = Self(0);
    /// The peer reset the flow.
    pub const PEER_RESET: Self = Self(1);
    /// The peer stopped answering, or never did.
    pub const PEER_TIMEOUT: Self = Self(2);
    /// The flow carried no data for the idle timeout.
    pub const IDLE: Self = Self(3);
    /// An SDU was above its receiver's limit.
    pub const SDU_TOO_LARGE: Self = Self(4);
    /// The backend sent an empty SDU.
    pub const EMPTY_SDU: Self = Self(5);
    /// The backend sent more than its credit.
    pub const CREDIT_OVERRUN: Self = Self(6);
    /// The gateway is stopping.
    pub const SHUTDOWN: Self = Self(7);
    /// One side closed normally, but inside an SDU or with SDUs unacknowledged.
    pub const INCOMPLETE: Self = Self(8);
    /// The dialled peer turned the flow down.
    pub const REFUSED: Self = Self(9);
    /// The dial's address or listener cannot be used.
    pub const BAD_DIAL: Self = Self(10);
    /// The gateway has no room for the flow.
    pub const FULL: Self = Self(11);
    /// The backend closed with a reason other than 0.
    pub const BACKEND_ERROR: Self = Self(12);
    /// The peer broke its protocol.
    pub const PROTOCOL_ERROR: Self = Self(13);
    /// An operator closed the flow.
    pub const OPERATOR: Self = Self(14);
    /// A newer flow has the same identity.
    pub const REPLACED: Self = Self(15);
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match *self {
            Self::NORMAL => "normal",
            Self::PEER_RESET => "peer reset",
            Self::PEER_TIMEOUT => "peer timeout",
            Self::IDLE => "idle",
            Self::SDU_TOO_LARGE => "SDU too large",
            Self::EMPTY_SDU => "empty SDU",
            Self::CREDIT_OVERRUN => "credit overrun",
            Self::SHUTDOWN => "shutdown",
            Self::INCOMPLETE => "incomplete",
            Self::REFUSED => "refused",
            Self::BAD_DIAL => "bad dial",
            Self::FULL => "full",
            Self::BACKEND_ERROR => "backend error",
            Self::PROTOCOL_ERROR => "protocol error",
            Self::OPERATOR => "operator",
            Self::REPLACED => "replaced",
            Self(other) => return write!(f, "reason {other}"),
        })
    }
}
