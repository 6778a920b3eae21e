//! The other end of a flow, and its failures in words.

use std::fmt::{self, Display};
use std::net::SocketAddr;

use tpgate_text::Scheme;
use tpgate_transport::Ending;

use crate::error::{Error, ErrorKind};

#[derive(Clone, Copy)]
pub(crate) struct Peer {
    pub(crate) scheme: Scheme,
    /// The port is 0 for COTP directly on IP.
    pub(crate) address: SocketAddr,
}

impl Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.address.port() == 0 { self.address.ip().fmt(f) } else { self.address.fmt(f) }
    }
}

impl Peer {
    pub(crate) fn unreachable(self, cause: impl Display) -> Error {
        Error::new(ErrorKind::Unreachable, format!("cannot reach {self}: {cause}"))
    }

    pub(crate) fn lost(self, cause: impl Display) -> Error {
        Error::new(ErrorKind::Lost, format!("lost the flow to {self}: {cause}"))
    }

    pub(crate) fn gap(self) -> Error {
        Error::new(ErrorKind::Gap, format!("some of the data from {self} was lost on the way"))
    }

    pub(crate) fn ended(self, ending: Ending) -> Error {
        let is_scps = self.scheme == Scheme::Scps;
        let reason = |code| match self.scheme {
            Scheme::Cotp => format!("{code}: {}", cotp_reason(code)),
            _ => format!("{code:02X}: {}", cattp_reason(code)),
        };
        let message = match ending {
            Ending::PeerClosed => {
                format!("{self} closed the flow before it had acknowledged all of the input")
            }
            Ending::Refused(_) if is_scps => format!(
                "{self} refused the connection: that port is not served, or the gateway is full, shutting down or without its backend"
            ),
            Ending::PeerReset(_) if is_scps => format!("{self} reset the connection"),
            Ending::Refused(code) => {
                format!("{self} refused the flow with reason {}", reason(code))
            }
            Ending::PeerReset(code) => {
                format!("{self} reset the flow with reason {}", reason(code))
            }
            _ => format!("the flow to {self} failed: {ending}"),
        };
        Error::new(ErrorKind::Ended(ending), message)
    }
}

/// The reason codes of a CAT_TP RST.
fn cattp_reason(reason: u8) -> &'static str {
    match reason {
        0 => "normal ending",
        1 => "illegal parameters",
        2 => {
            "temporarily unable; a gateway says so when it is full, shutting down or without its backend"
        }
        3 => "that CAT_TP port is not served",
        4 => "unexpected PDU; a gateway says so when an SDU or its backend breaks a rule",
        5 => "maximum retries exceeded",
        6 => "version not supported",
        _ => "a reason that the standard reserves",
    }
}

/// The reason codes of a COTP DR (RFC 905, 13.5.3).
fn cotp_reason(reason: u8) -> &'static str {
    match reason {
        0 => "none given; a gateway says so when an SDU or its backend breaks a rule",
        1 | 129 => "congestion; a gateway says so when it is full or shutting down",
        2 => "nothing is attached to the TSAP; a gateway says so when it is without its backend",
        3 => "that TSAP is not served",
        128 => "normal ending",
        130 => "no class or option could be agreed",
        131 => "the reference is in use",
        132 => "mismatched references",
        133 => "a protocol error",
        135 => "no reference is free",
        136 => "not on this network connection",
        138 => "a header or parameter has a wrong length",
        _ => "a reason that the standard reserves",
    }
}
