//! The flow table: stable slots, found by a keyed hash. It grows in small steps, so that no turn
//! pays for a million entries.

mod index;
mod locals;

use std::cell::Cell;

use arrayvec::ArrayVec;
use siphasher::sip::SipHasher13;
use tpgate_io::PagedVec;
use tpgate_transport::FlowName;

use super::id::MAX_GENERATION;
use super::key::{FlowKey, Remote, keyed_hash};
use index::Index;
use locals::Locals;

/// The datagrams whose flows are prefetched together, and whose checksums are verified together.
pub(crate) const BATCH: usize = 64;
/// Up to this many flows stay in the processor's caches by themselves.
const CACHED_SLOTS: u32 = 4096;
const HINT_BITS: u32 = 14;
const NO_HINT: u32 = u32::MAX;

#[derive(Debug)]
struct Slot<N, V> {
    remote: Remote<N>,
    /// Its number among the [`Locals`], while there is a value.
    local: u32,
    generation: u32,
    value: Option<V>,
}

impl<N: FlowName, V> Slot<N, V> {
    #[inline(always)]
    fn has_key(&self, key: &FlowKey<N>, locals: &Locals) -> bool {
        self.remote == key.remote && locals.is(self.local, &key.local)
    }
}

/// Values by key and by slot.
#[derive(Debug)]
pub struct Table<N, V> {
    slots: PagedVec<Slot<N, V>>,
    free: Vec<u32>,
    index: Index,
    locals: Locals,
    secret: [u8; 16],
    /// The slots that were found last, by their keys' digests. A right hint saves the keyed hash, and a
    /// peer that makes digests collide only causes that hash to be computed.
    hints: Box<[Cell<u32>; 1 << HINT_BITS]>,
    /// Further bits of the digest that was last prefetched under each hint. They show that a hint is
    /// likely to be right, without a look at its slot.
    tags: Box<[Cell<u16>; 1 << HINT_BITS]>,
}

impl<N: FlowName, V> Table<N, V> {
    /// An empty table. Anybody who knows `secret` can make keys collide.
    pub fn new(secret: &[u8; 16]) -> Self {
        Self {
            slots: PagedVec::default(),
            free: Vec::new(),
            index: Index::new(),
            locals: Locals::default(),
            secret: *secret,
            hints: Box::new([const { Cell::new(NO_HINT) }; _]),
            tags: Box::new([const { Cell::new(0) }; _]),
        }
    }

    /// All slots are below this number.
    pub(crate) fn slots(&self) -> u32 {
        self.slots.len() as u32
    }

    /// The slot that holds `key`.
    #[inline]
    pub fn find(&self, key: &FlowKey<N>) -> Option<u32> {
        let hint = self.hint(key).get();
        if self.holds(hint, key) { Some(hint) } else { self.search(key) }
    }

    /// The slot and the value of `key`, if its hint is right.
    #[inline(always)]
    pub(crate) fn find_by_hint(&mut self, key: &FlowKey<N>) -> Option<(u32, &mut V)> {
        let hint = self.hint(key).get();
        let slot = self.slots.get_mut(hint as usize).filter(|it| it.has_key(key, &self.locals))?;
        Some((hint, slot.value.as_mut()?))
    }

    #[inline(never)]
    fn search(&self, key: &FlowKey<N>) -> Option<u32> {
        let found = self.index.find(self.hash(key), |slot| self.holds(slot, key));
        found.inspect(|&slot| self.hint(key).set(slot))
    }

    /// An empty slot keeps its last key, but no hint for that key leads to it.
    #[inline(always)]
    fn holds(&self, slot: u32, key: &FlowKey<N>) -> bool {
        self.slots.get(slot as usize).is_some_and(|slot| slot.has_key(key, &self.locals))
    }

    #[inline]
    fn hint(&self, key: &FlowKey<N>) -> &Cell<u32> {
        &self.hints[(key.digest() >> (u64::BITS - HINT_BITS)) as usize]
    }

    /// The slot of a key that was prefetched lately, or by chance that of another. Without one, the
    /// caller has to set the key's hint.
    #[inline]
    fn recall(&self, key: &FlowKey<N>) -> Option<u32> {
        let bits = key.digest() >> (u64::BITS - HINT_BITS - u16::BITS);
        let (position, tag) = ((bits >> u16::BITS) as usize, bits as u16);
        let is_same = self.tags[position].replace(tag) == tag;
        Some(self.hints[position].get()).filter(|&slot| is_same && slot != NO_HINT)
    }

    fn hash(&self, key: &FlowKey<N>) -> u64 {
        keyed_hash(SipHasher13::new_with_key(&self.secret), key)
    }

    /// Prefetches the entries of up to [`BATCH`] keys, so that their cache misses overlap. Returns
    /// their likely slots. A small table needs no prefetching, and does not even read `keys`.
    pub(crate) fn prefetch(&self, keys: impl Iterator<Item = FlowKey<N>>) -> ArrayVec<u32, BATCH> {
        if self.slots() <= CACHED_SLOTS {
            return ArrayVec::new();
        }
        let (mut searches, mut slots) = (ArrayVec::<_, BATCH>::new(), ArrayVec::new());
        let mut fetch = |slot: u32| {
            tpgate_io::prefetch(&self.slots[slot as usize]);
            slots.push(slot);
        };
        for key in keys.take(BATCH) {
            if let Some(slot) = self.recall(&key) {
                fetch(slot);
                continue;
            }
            let hash = self.hash(&key);
            self.index.prefetch(hash);
            searches.push((hash, self.hint(&key)));
        }
        for &(hash, hint) in &searches {
            let slot = self.index.find(hash, |_| true);
            hint.set(slot.unwrap_or(NO_HINT));
            slot.into_iter().for_each(&mut fetch);
        }
        slots
    }

    /// Prefetches a slot, if it exists and the table is large. Returns whether it did.
    pub(crate) fn prefetch_slot(&self, slot: u32) -> bool {
        let slot = self.slots.get(slot as usize).filter(|_| self.slots() > CACHED_SLOTS);
        slot.map(tpgate_io::prefetch).is_some()
    }

    /// Adds a key that is not in the table, and returns its slot and generation.
    pub fn insert(&mut self, key: FlowKey<N>, value: V) -> (u32, u32) {
        let (remote, local, value) = (key.remote, self.locals.acquire(key.local), Some(value));
        let slot = match self.free.pop() {
            Some(slot) => {
                let generation = self.slots[slot as usize].generation + 1;
                self.slots[slot as usize] = Slot { remote, local, generation, value };
                slot
            }
            None => {
                self.slots.push(Slot { remote, local, generation: 1, value });
                self.slots() - 1
            }
        };
        self.index.insert(self.hash(&key), slot);
        (slot, self.slots[slot as usize].generation)
    }

    /// Empties a slot.
    pub fn remove(&mut self, slot: u32) -> Option<V> {
        let value = self.slots[slot as usize].value.take()?;
        self.unlink(slot);
        self.locals.release(self.slots[slot as usize].local);
        // A slot whose generations have run out is retired, so that no flow number repeats.
        if self.slots[slot as usize].generation < MAX_GENERATION {
            self.free.push(slot);
        }
        Some(value)
    }

    /// A slot's value, key and generation.
    #[inline]
    pub fn get_mut(&mut self, slot: u32) -> Option<(&mut V, FlowKey<N>, u32)> {
        self.get_with_lazy_key(slot).map(|(value, key, generation)| (value, key(), generation))
    }

    /// The same for a caller that may not need the key.
    #[inline]
    pub(crate) fn get_with_lazy_key(
        &mut self,
        slot: u32,
    ) -> Option<(&mut V, impl Fn() -> FlowKey<N>, u32)> {
        let Slot { remote, local, generation, value } = self.slots.get_mut(slot as usize)?;
        let key = || FlowKey { remote: *remote, local: *self.locals.get(*local) };
        Some((value.as_mut()?, key, *generation))
    }

    /// A slot's value and generation.
    #[inline]
    pub(crate) fn value_mut(&mut self, slot: u32) -> Option<(&mut V, u32)> {
        let Slot { generation, value, .. } = self.slots.get_mut(slot as usize)?;
        Some((value.as_mut()?, *generation))
    }

    /// Takes a slot's key out of the index, so that another slot can have it. The value stays.
    pub(crate) fn unlink(&mut self, slot: u32) {
        let key = self.key(slot);
        self.hint(&key).set(NO_HINT);
        self.index.remove(self.hash(&key), slot);
    }

    /// Gives an unlinked slot a key that is not in the table.
    pub(crate) fn link(&mut self, slot: u32, key: FlowKey<N>) {
        let entry = &mut self.slots[slot as usize];
        entry.remote = key.remote;
        let old = std::mem::replace(&mut entry.local, self.locals.acquire(key.local));
        self.locals.release(old);
        self.index.insert(self.hash(&key), slot);
    }

    #[inline]
    fn key(&self, slot: u32) -> FlowKey<N> {
        let Slot { remote, local, .. } = self.slots[slot as usize];
        FlowKey { remote, local: *self.locals.get(local) }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use proptest::prelude::*;
    use tpgate_io::Path;
    use tpgate_transport::Ports;

    use super::*;

    fn key(number: u16) -> FlowKey<Ports> {
        let path = Path {
            peer: ([127, 0, 0, 1], number / 14).into(),
            local: [127, 0, 0, (number / 7 % 200) as u8].into(),
        };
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
                    prop_assert_eq!(table.get_mut(slot).unwrap().1, key(number));
                    prop_assert_eq!(table.remove(slot), Some(number));
                } else {
                    let (slot, generation) = table.insert(key(number), number);
                    model.insert(number, slot);
                    prop_assert!(numbers.insert((slot, generation)));
                }
            }
            prop_assert_eq!(table.index.len(), model.len());
            let locals: HashSet<_> = model.keys().map(|&number| key(number).path().local).collect();
            prop_assert_eq!(table.locals.len(), locals.len());
        }
    }

    #[test]
    fn removing_an_unlinked_slot_spares_the_next_owner_of_its_key() {
        let mut table = Table::new(&[7; 16]);
        let old = table.insert(key(1), "old").0;
        assert_eq!(table.find(&key(1)), Some(old));
        table.unlink(old);
        assert_eq!(table.find(&key(1)), None);
        let new = table.insert(key(1), "new").0;
        assert_eq!(table.remove(old), Some("old"));
        assert_eq!(table.find(&key(1)), Some(new));
    }

    #[test]
    fn keys_with_one_digest_stay_apart() {
        let keys =
            [1, 2].map(|local| FlowKey::new(&key(1).path(), Ports { local, peer: 3 - local }));
        assert_eq!(keys[0].digest(), keys[1].digest());
        let mut table = Table::new(&[7; 16]);
        let slots = keys.map(|key| table.insert(key, ()).0);
        [0, 1, 1, 0].into_iter().for_each(|it| assert_eq!(table.find(&keys[it]), Some(slots[it])));
    }

    #[test]
    fn only_a_large_table_prefetches() {
        let mut table = Table::new(&[7; 16]);
        let count = CACHED_SLOTS as u16;
        (0..count).for_each(|number| _ = table.insert(key(number), ()));
        assert!(table.prefetch([key(5)].into_iter()).is_empty());
        table.insert(key(count), ());
        assert_eq!(table.prefetch([5, count + 1, 3000].map(key).into_iter())[..], [5, 3000]);
    }

    #[test]
    fn a_key_is_recalled_from_its_prefetch_until_it_is_removed() {
        let mut table = Table::new(&[7; 16]);
        (0..=CACHED_SLOTS as u16).for_each(|number| _ = table.insert(key(number), ()));
        table.prefetch([key(5)].into_iter());
        assert_eq!(table.recall(&key(5)), Some(5));
        assert_eq!(table.prefetch([key(5)].into_iter())[..], [5]);
        table.remove(5);
        assert!(table.prefetch([key(5)].into_iter()).is_empty());
        assert_eq!(table.find(&key(5)), None);
    }

    #[test]
    fn a_slot_is_retired_after_its_last_generation() {
        let mut table = Table::new(&[7; 16]);
        let slot = table.insert(key(1), ()).0;
        table.slots[slot as usize].generation = MAX_GENERATION;
        table.remove(slot);
        assert_ne!(table.insert(key(1), ()).0, slot);
    }
}
