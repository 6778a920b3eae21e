//! What a capture yields.

use std::time::SystemTime;

use tpgate_io::Path;

/// A copy of a packet, as the protocol saw it: without the carrier's headers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Captured {
    /// When the shard handled it.
    pub time: SystemTime,
    /// The listener's position in the settings.
    pub listener: usize,
    /// The carrier's addresses. Our port is the listener's.
    pub path: Path,
    /// Whether the gateway sent it.
    pub is_outgoing: bool,
    /// The packet.
    pub bytes: Vec<u8>,
}
