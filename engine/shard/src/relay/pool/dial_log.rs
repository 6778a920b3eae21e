//! The log of the flows that the gateway opens for one backend, and that fail.

use std::net::SocketAddr;
use std::time::Duration;

use tpgate_transport::{Ending, Instant, Refusal};

use crate::flow::Origin;
use crate::report::CloseReason;

/// The least time between two lines.
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct DialLog {
    next_line_at: Instant,
    /// The failures since the last line that got none of their own.
    suppressed: u64,
}

impl DialLog {
    /// Logs the end of a dialled flow, if its peer or the path to it is the cause.
    pub(crate) fn note_end(
        &mut self,
        origin: &Origin,
        reason: CloseReason,
        ending: Ending,
        now: Instant,
    ) {
        use CloseReason::*;
        let is_unreachable =
            matches!(reason, HandshakeTimeout | RetriesExceeded | NetworkLost | Stalled);
        let is_rejected = matches!(reason, Refused | PeerReset | Incompatible | ProtocolError);
        if is_unreachable || is_rejected || matches!(reason, PeerTruncated | SduTooLarge) {
            let code = match ending {
                Ending::Refused(code) | Ending::PeerReset(code) => Some(code),
                _ => None,
            };
            self.write(&origin.listener.name, origin.addresses().0, reason.into(), code, now);
        }
    }

    /// Logs a flow that its listener would not begin.
    pub(crate) fn note_refusal(
        &mut self,
        listener: &str,
        peer: SocketAddr,
        refusal: Refusal,
        now: Instant,
    ) {
        self.write(listener, peer, refusal.into(), None, now);
    }

    fn write(
        &mut self,
        listener: &str,
        peer: SocketAddr,
        reason: &str,
        code: Option<u8>,
        now: Instant,
    ) {
        if now < self.next_line_at {
            self.suppressed += 1;
            return;
        }
        self.next_line_at = now + INTERVAL;
        let suppressed = Some(std::mem::take(&mut self.suppressed)).filter(|&count| count > 0);
        tracing::warn!(listener, %peer, reason, code, suppressed, "outbound flow failed");
    }
}
