//! Which paths take segmentation offload. The kernel refuses it for segments above a path's MTU, which
//! it would fragment if they were sent singly, and on some tunnels and devices.

use std::time::Duration;

use super::peer_cache::PeerCache;
use crate::{Transmit, arrivals};

/// After this time offload is tried again, since the path may have changed.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub(crate) struct Offload {
    is_enabled: bool,
    /// The smallest segment that each path has refused.
    refused: PeerCache<usize>,
}

impl Offload {
    pub(super) fn new(is_enabled: bool) -> Self {
        Self { is_enabled, refused: PeerCache::default() }
    }

    /// Whether the train can go in one send.
    pub(crate) fn takes(&self, train: &Transmit<'_>) -> bool {
        let is_refused = || {
            let refused = self.refused.get(train.path.peer.ip(), arrivals::now());
            refused.is_some_and(|segment| segment <= train.segment)
        };
        train.bytes.len() <= train.segment
            || self.is_enabled && (self.refused.is_unused() || !is_refused())
    }

    /// Notes that the train's path has refused it, and returns whether no path had refused one before.
    pub(crate) fn note_refusal(&mut self, train: &Transmit<'_>) -> bool {
        let is_first = self.refused.is_unused();
        self.refused.set(train.path.peer.ip(), train.segment, arrivals::now() + REFUSAL_LIFETIME);
        is_first
    }
}
