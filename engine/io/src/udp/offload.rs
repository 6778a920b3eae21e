//! Which paths take segmentation offload. The kernel refuses it for segments above a path's MTU, which
//! it would fragment if they were sent singly, and on some tunnels and devices.

use std::time::Duration;

use super::peer_cache::PeerCache;
use crate::{Transmit, arrivals};

/// After this time offload is tried again, since the path may have changed.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(60);
/// After this many paths have refused offload and none has taken it, the cause is the device.
const REFUSAL_RUN: usize = 256;

#[derive(Clone, Debug)]
pub(crate) struct Offload {
    is_enabled: bool,
    /// The smallest segment that each path has refused.
    refused: PeerCache<usize>,
    /// The refusals since a train last went out whole.
    refusal_run: usize,
    /// Until this time no path is offered a whole train.
    paused_until: Duration,
    /// The last turn that had a train, by the time at which it began.
    turn: Duration,
    /// The whole trains of that turn that have not failed. The kernel reports only failures.
    unfailed: usize,
}

impl Offload {
    pub(super) fn new(is_enabled: bool) -> Self {
        Self {
            is_enabled,
            refused: PeerCache::default(),
            refusal_run: 0,
            paused_until: Duration::ZERO,
            turn: Duration::ZERO,
            unfailed: 0,
        }
    }

    /// Whether the train can go in one send.
    pub(crate) fn takes(&self, train: &Transmit<'_>) -> bool {
        let is_refused = || {
            let now = arrivals::now();
            let refused = self.refused.get(train.path.peer.ip(), now);
            now < self.paused_until || refused.is_some_and(|segment| segment <= train.segment)
        };
        train.bytes.len() <= train.segment
            || self.is_enabled && (self.refused.is_unused() || !is_refused())
    }

    /// Notes a train of several datagrams that is about to be sent, in the turn that began at `turn`.
    pub(super) fn note_train(&mut self, train: &Transmit<'_>, turn: Duration) {
        if std::mem::replace(&mut self.turn, turn) != turn {
            if std::mem::take(&mut self.unfailed) > 0 {
                self.refusal_run = 0;
            } else if self.refusal_run >= REFUSAL_RUN {
                (self.refusal_run, self.paused_until) = (0, arrivals::now() + REFUSAL_LIFETIME);
            }
        }
        self.unfailed += usize::from(self.takes(train));
    }

    /// Notes that the send of a whole train has failed, for whatever reason.
    pub(crate) fn note_failure(&mut self) {
        self.unfailed = self.unfailed.saturating_sub(1);
    }

    /// Notes that the train's path has refused it, and returns whether no path had refused one before.
    pub(crate) fn note_refusal(&mut self, train: &Transmit<'_>) -> bool {
        let is_first = self.refused.is_unused();
        self.refusal_run += 1;
        self.refused.set(train.path.peer.ip(), train.segment, arrivals::now() + REFUSAL_LIFETIME);
        is_first
    }
}
