//! Which flow holds each identity, for listeners with `one_flow_per_identity`.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering};

use tpgate_transport::{Identity, Instant};

use super::sharded::ShardedMap;
use crate::flow::FlowId;

/// A keyed hash of listener and identity. With 128 bits, no two cards will ever share one.
type Key = [u64; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    pub(crate) shard: usize,
    pub(crate) flow: FlowId,
    pub(crate) began: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct Identities {
    holders: ShardedMap<Key, Holder>,
    hasher: RandomState,
    /// Until the first claim, a flow that ends takes no lock here.
    is_used: AtomicBool,
}

impl Identities {
    fn key(&self, identity: &Identity, flow: FlowId) -> Key {
        [0, 1].map(|half: u8| self.hasher.hash_one((half, flow.listener(), identity)))
    }

    /// Gives the identity to the flow that began later, and returns the other one. That is the
    /// claimant itself if its handshake was overtaken by a newer one.
    pub(crate) fn claim(&self, identity: &Identity, claimant: Holder) -> Option<Holder> {
        self.is_used.store(true, Ordering::Relaxed);
        let key = self.key(identity, claimant.flow);
        let mut part = self.holders.lock(key[0]);
        match part.get(&key) {
            Some(holder) if holder.began > claimant.began => Some(claimant),
            _ => part.insert(key, claimant),
        }
    }

    /// Frees the identity, if this flow still holds it.
    pub(crate) fn release(&self, identity: &Identity, flow: Holder) {
        if self.is_used.load(Ordering::Relaxed) {
            let key = self.key(identity, flow.flow);
            let mut part = self.holders.lock(key[0]);
            if part.get(&key) == Some(&flow) {
                part.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_newest_flow_of_a_listener_holds_an_identity_and_leaves_nothing_behind() {
        let (identities, card) = (Identities::default(), Identity::from(&b"card"[..]));
        let [first, second, third, elsewhere] =
            [(0, 1), (0, 2), (0, 3), (1, 4)].map(|(listener, n)| {
                let began = Instant::ZERO + Duration::from_secs(n.into());
                Holder { shard: n as usize % 2, flow: FlowId::new(listener, n, 1), began }
            });
        let losers = [first, third, second, elsewhere].map(|flow| identities.claim(&card, flow));
        assert_eq!(losers, [None, Some(first), Some(second), None]);
        let held = || identities.holders.len();
        [first, second].into_iter().for_each(|flow| identities.release(&card, flow));
        assert_eq!(held(), 2);
        [third, elsewhere].into_iter().for_each(|flow| identities.release(&card, flow));
        assert_eq!(held(), 0);
    }
}
