//! The flow table: stable slots, found by a keyed hash. It grows in small steps, so that no turn
//! pays for a million entries.

#![allow(unreachable_pub, reason = "public under the feature for benchmarks")]

use std::hash::Hash;

use hashbrown::HashTable;
use siphasher::sip::SipHasher13;

use crate::flow_id::MAX_GENERATION;
use crate::key::keyed_hash;

const CHUNK: usize = 1024;
/// Each part of the index is rehashed on its own.
const PARTS: usize = 256;

#[derive(Debug)]
struct Slot<K, V> {
    key: K,
    generation: u32,
    value: Option<V>,
}

/// Keeps its hash, so that growing the index does not visit the slots.
#[derive(Clone, Copy, Debug)]
struct Pointer {
    slot: u32,
    hash: u32,
}

/// hashbrown reads both ends of a 64-bit hash.
fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// Values by key and by slot.
#[derive(Debug)]
pub struct Table<K, V> {
    chunks: Vec<Vec<Slot<K, V>>>,
    free: Vec<u32>,
    slots: u32,
    index: Box<[HashTable<Pointer>]>,
    hasher: SipHasher13,
}

impl<K: Copy + Eq + Hash, V> Table<K, V> {
    /// An empty table. Who knows `secret` can make keys collide.
    pub fn new(secret: &[u8; 16]) -> Self {
        let index = std::iter::repeat_with(HashTable::new).take(PARTS).collect();
        Self {
            chunks: Vec::new(),
            free: Vec::new(),
            slots: 0,
            index,
            hasher: SipHasher13::new_with_key(secret),
        }
    }

    /// All slots are below this number.
    pub(crate) fn slots(&self) -> u32 {
        self.slots
    }

    /// The slot that holds `key`.
    pub fn find(&self, key: &K) -> Option<u32> {
        let (part, hash) = self.hash(key);
        let matches =
            |pointer: &Pointer| pointer.hash == hash && self.slot(pointer.slot).key == *key;
        self.index[part].find(spread(hash), matches).map(|pointer| pointer.slot)
    }

    /// Adds a key that is not in the table, and returns its slot and generation.
    pub fn insert(&mut self, key: K, value: V) -> (u32, u32) {
        let slot = self.free.pop().unwrap_or_else(|| self.grow(key));
        let entry = self.slot_mut(slot);
        entry.generation += 1;
        entry.value = Some(value);
        let generation = entry.generation;
        self.link(slot, key);
        (slot, generation)
    }

    /// Empties a slot.
    pub fn remove(&mut self, slot: u32) -> Option<V> {
        let value = self.slot_mut(slot).value.take()?;
        self.unlink(slot);
        // A slot whose generations have run out is retired, so that no flow number repeats.
        if self.slot(slot).generation < MAX_GENERATION {
            self.free.push(slot);
        }
        Some(value)
    }

    /// A slot's value, key and generation.
    pub fn get_mut(&mut self, slot: u32) -> Option<(&mut V, &K, u32)> {
        let entry = self.chunks.get_mut(slot as usize / CHUNK)?.get_mut(slot as usize % CHUNK)?;
        Some((entry.value.as_mut()?, &entry.key, entry.generation))
    }

    /// Frees a slot's key for another value. The slot keeps its own.
    pub(crate) fn unlink(&mut self, slot: u32) {
        let (part, hash) = self.hash(&self.slot(slot).key);
        if let Ok(entry) = self.index[part].find_entry(spread(hash), |pointer| pointer.slot == slot)
        {
            entry.remove();
        }
    }

    /// Gives an unlinked slot a key that is not in the table.
    pub(crate) fn link(&mut self, slot: u32, key: K) {
        self.slot_mut(slot).key = key;
        let (part, hash) = self.hash(&key);
        self.index[part]
            .insert_unique(spread(hash), Pointer { slot, hash }, |pointer| spread(pointer.hash));
    }

    fn hash(&self, key: &K) -> (usize, u32) {
        let hash = keyed_hash(self.hasher, key);
        ((hash >> 32) as usize % PARTS, hash as u32)
    }

    fn grow(&mut self, key: K) -> u32 {
        let slot = self.slots;
        if (slot as usize).is_multiple_of(CHUNK) {
            self.chunks.push(Vec::with_capacity(CHUNK));
        }
        self.chunks[slot as usize / CHUNK].push(Slot { key, generation: 0, value: None });
        self.slots += 1;
        slot
    }

    fn slot(&self, slot: u32) -> &Slot<K, V> {
        &self.chunks[slot as usize / CHUNK][slot as usize % CHUNK]
    }

    fn slot_mut(&mut self, slot: u32) -> &mut Slot<K, V> {
        &mut self.chunks[slot as usize / CHUNK][slot as usize % CHUNK]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use proptest::prelude::*;
    use tpgate_io::Path;
    use tpgate_transport::Ports;

    use super::*;
    use crate::key::FlowKey;

    fn key(number: u16) -> FlowKey<Ports> {
        let path = Path { peer: ([127, 0, 0, 1], number / 7).into(), local: [127, 0, 0, 1].into() };
        FlowKey::new(&path, Ports { local: 1, peer: number % 7 })
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(16))]
        #[test]
        fn matches_a_map_and_never_repeats_a_number(toggles in prop::collection::vec(0..3000u16, 0..6000)) {
            let (mut table, mut model, mut numbers) = (Table::new(&[7; 16]), HashMap::new(), HashSet::new());
            for number in toggles {
                prop_assert_eq!(table.find(&key(number)), model.get(&number).copied());
                if let Some(slot) = model.remove(&number) {
                    prop_assert_eq!(table.remove(slot), Some(number));
                } else {
                    let (slot, generation) = table.insert(key(number), number);
                    model.insert(number, slot);
                    prop_assert!(numbers.insert((slot, generation)));
                }
            }
            prop_assert_eq!(table.index.iter().map(HashTable::len).sum::<usize>(), model.len());
        }
    }

    #[test]
    fn removing_an_unlinked_slot_spares_the_heir_of_its_key() {
        let mut table = Table::new(&[7; 16]);
        let old = table.insert(key(1), "old").0;
        table.unlink(old);
        let new = table.insert(key(1), "new").0;
        assert_eq!(table.remove(old), Some("old"));
        assert_eq!(table.find(&key(1)), Some(new));
    }

    #[test]
    fn a_slot_is_retired_after_its_last_generation() {
        let mut table = Table::new(&[7; 16]);
        let slot = table.insert(key(1), ()).0;
        table.slot_mut(slot).generation = MAX_GENERATION;
        table.remove(slot);
        assert_ne!(table.insert(key(1), ()).0, slot);
    }
}
