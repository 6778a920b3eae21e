//! What a socket has lately found out about some of its peers.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

const SLOTS: usize = 1024;

/// Each address has one slot, and displaces whichever address had it. No memory is taken before the
/// first entry.
#[derive(Clone, Debug)]
pub(super) struct PeerCache<T> {
    /// The peer, its value, and when the value expires.
    slots: Vec<Option<(IpAddr, T, Duration)>>,
    hasher: RandomState,
}

impl<T> Default for PeerCache<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), hasher: RandomState::new() }
    }
}

impl<T: Copy> PeerCache<T> {
    fn position(&self, peer: IpAddr) -> usize {
        self.hasher.hash_one(peer) as usize % SLOTS
    }

    /// Whether it has never had an entry.
    pub(super) fn is_unused(&self) -> bool {
        self.slots.is_empty()
    }

    pub(super) fn get(&self, peer: IpAddr, now: Duration) -> Option<T> {
        let (owner, value, until) = (*self.slots.get(self.position(peer))?)?;
        (owner == peer && now < until).then_some(value)
    }

    pub(super) fn set(&mut self, peer: IpAddr, value: T, until: Duration) {
        self.slots.resize(SLOTS, None);
        let position = self.position(peer);
        self.slots[position] = Some((peer, value, until));
    }
}
