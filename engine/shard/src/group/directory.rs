//! Which shard has a flow, where we cannot compute the kernel's choice from the packet.
//!
//! A flow stays on the shard where its first packet arrived, and nearly all later ones arrive there
//! too. So the directory is written when a flow begins and ends, and read for packets that find no
//! flow.

use std::hash::{BuildHasher, Hash, RandomState};

use super::sharded::ShardedMap;

#[derive(Clone, Copy, Debug)]
struct Owner {
    shard: u32,
    /// There can be several, since a closed flow may share its name with a new one.
    flows: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Directory {
    owners: ShardedMap<u64, Owner>,
    hasher: RandomState,
}

impl Directory {
    pub(crate) fn owner(&self, name: &impl Hash) -> Option<usize> {
        let hash = self.hasher.hash_one(name);
        self.owners.lock(hash).get(&hash).map(|owner| owner.shard as usize)
    }

    /// Notes that `shard` has a flow with this name. The newest claim wins.
    pub(crate) fn claim(&self, name: &impl Hash, shard: usize) {
        let hash = self.hasher.hash_one(name);
        let mut part = self.owners.lock(hash);
        let flows = part
            .get(&hash)
            .filter(|owner| owner.shard as usize == shard)
            .map_or(0, |owner| owner.flows);
        part.insert(hash, Owner { shard: shard as u32, flows: flows + 1 });
    }

    pub(crate) fn release(&self, name: &impl Hash, shard: usize) {
        let hash = self.hasher.hash_one(name);
        let mut part = self.owners.lock(hash);
        match part.get_mut(&hash).filter(|owner| owner.shard as usize == shard) {
            Some(owner) if owner.flows > 1 => owner.flows -= 1,
            Some(_) => drop(part.remove(&hash)),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_until_its_last_flow_has_gone() {
        let directory = Directory::default();
        directory.claim(&"a", 1);
        directory.claim(&"a", 1);
        directory.release(&"a", 1);
        assert_eq!((directory.owner(&"a"), directory.owner(&"b")), (Some(1), None));
        directory.release(&"a", 1);
        assert_eq!(directory.owner(&"a"), None);
    }

    #[test]
    fn a_former_owner_cannot_release_a_name() {
        let directory = Directory::default();
        directory.claim(&"a", 0);
        directory.claim(&"a", 1);
        directory.release(&"a", 0);
        assert_eq!(directory.owner(&"a"), Some(1));
    }
}
