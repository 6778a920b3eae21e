//! The ways in which a session fails, in words.

use std::fmt;
use std::net::SocketAddr;

use anyhow::{Error, anyhow};
use tpgate_transport::Ending;

use super::Scheme;

/// An address, without the port that raw IP does not have.
#[derive(Clone, Copy, Debug)]
pub(super) struct Peer(pub(super) SocketAddr);

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.port() == 0 { self.0.ip().fmt(f) } else { self.0.fmt(f) }
    }
}

/// Nothing answered at this address, so another one may be tried.
#[derive(Debug)]
pub(super) struct Unreached(pub(super) Peer);

impl fmt::Display for Unreached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot reach {}", self.0)
    }
}

/// A signal with this number ended the session.
#[derive(Debug)]
pub(super) struct Interrupted(pub(super) u8);

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "interrupted by signal {}", self.0)
    }
}

pub(super) fn explain(ending: Ending, scheme: Scheme, peer: Peer) -> Error {
    let reason = |code| match scheme {
        Scheme::Cotp => format!("{code}: {}", of_cotp(code)),
        _ => format!("{code:02X}: {}", of_cattp(code)),
    };
    match ending {
        Ending::PeerClosed => {
            anyhow!("{peer} closed the flow before it had acknowledged all of the input")
        }
        Ending::Refused(_) if scheme == Scheme::Scps => anyhow!(
            "{peer} refused the connection: that port is not served, or the gateway is full, shutting down or without its backend"
        ),
        Ending::PeerReset(_) if scheme == Scheme::Scps => anyhow!("{peer} reset the connection"),
        Ending::Refused(code) => anyhow!("{peer} refused the flow with reason {}", reason(code)),
        Ending::PeerReset(code) => anyhow!("{peer} reset the flow with reason {}", reason(code)),
        _ => anyhow!("the flow to {peer} failed: {ending}"),
    }
}

/// The reason codes of an RST.
fn of_cattp(reason: u8) -> &'static str {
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

/// Those of a DR (RFC 905, 13.5.3).
fn of_cotp(reason: u8) -> &'static str {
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
