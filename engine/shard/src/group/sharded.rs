//! A map that all shards use.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Each part has its own lock, so shards seldom wait for each other and no map grows large.
const PARTS: usize = 256;

#[derive(Debug)]
pub(super) struct Sharded<T>(Box<[Mutex<T>]>);

pub(super) type ShardedMap<K, V> = Sharded<HashMap<K, V>>;

impl<T: Default> Default for Sharded<T> {
    fn default() -> Self {
        Self((0..PARTS).map(|_| Mutex::default()).collect())
    }
}

impl<T> Sharded<T> {
    /// Locks the part for a hash. The high half chooses it, so the low half can serve as a key.
    pub(super) fn lock(&self, hash: u64) -> MutexGuard<'_, T> {
        self.0[(hash >> 32) as usize % PARTS].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
impl<K, V> ShardedMap<K, V> {
    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|part| part.lock().unwrap().len()).sum()
    }
}
