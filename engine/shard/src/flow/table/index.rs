//! Slots by their key's hash, with linear probing.
//!
//! A general hash table would do, but for two things that a million flows need: the position of an
//! entry is known in advance, so it can be prefetched, and an entry costs 10 to 13 bytes.

/// Each part grows on its own, so that no turn has to move all entries.
const PARTS: usize = 256;
const SMALLEST_PART: usize = 8;

/// An entry keeps its hash, so that growing the index does not visit the slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Pointer {
    slot: u32,
    hash: u32,
}

const VACANT: Pointer = Pointer { slot: u32::MAX, hash: 0 };

/// At least a fifth of the buckets are vacant, so every search ends.
#[derive(Debug, Default)]
struct Part {
    buckets: Box<[Pointer]>,
    len: usize,
}

#[derive(Debug)]
pub(super) struct Index(Box<[Part; PARTS]>);

#[inline]
fn split(hash: u64) -> (usize, u32) {
    ((hash >> 32) as usize % PARTS, hash as u32)
}

impl Index {
    pub(super) fn new() -> Self {
        Self(Box::new(std::array::from_fn(|_| Part::default())))
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        let (part, hash) = split(hash);
        let part = &self.0[part];
        part.buckets.get(part.home(hash)).into_iter().for_each(tpgate_io::prefetch);
    }

    /// The first slot with this hash that `matches`.
    #[inline]
    pub(super) fn find(&self, hash: u64, matches: impl Fn(u32) -> bool) -> Option<u32> {
        let (part, hash) = split(hash);
        let part = &self.0[part];
        part.search(hash, matches).map(|bucket| part.buckets[bucket].slot)
    }

    pub(super) fn insert(&mut self, hash: u64, slot: u32) {
        let (part, hash) = split(hash);
        let part = &mut self.0[part];
        part.len += 1;
        if part.len * 5 > part.buckets.len() * 4 {
            let buckets = vec![VACANT; (part.buckets.len() * 5 / 4).max(SMALLEST_PART)];
            let old = std::mem::replace(&mut part.buckets, buckets.into());
            old.iter().filter(|&&pointer| pointer != VACANT).for_each(|&pointer| part.put(pointer));
        }
        part.put(Pointer { slot, hash });
    }

    /// Removes a slot, if it is in the index.
    pub(super) fn remove(&mut self, hash: u64, slot: u32) {
        let (part, hash) = split(hash);
        let part = &mut self.0[part];
        if let Some(bucket) = part.search(hash, |found| found == slot) {
            part.vacate(bucket);
        }
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.0.iter().flat_map(|part| &part.buckets).filter(|&&pointer| pointer != VACANT).count()
    }
}

impl Part {
    /// Where the search for a hash begins.
    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.buckets.len() as u64) >> u32::BITS) as usize
    }

    #[inline]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    #[inline]
    fn search(&self, hash: u32, matches: impl Fn(u32) -> bool) -> Option<usize> {
        let mut bucket = self.home(hash);
        loop {
            let pointer = self.buckets.get(bucket).filter(|&&pointer| pointer != VACANT)?;
            if pointer.hash == hash && matches(pointer.slot) {
                return Some(bucket);
            }
            bucket = self.after(bucket);
        }
    }

    fn put(&mut self, pointer: Pointer) {
        let mut bucket = self.home(pointer.hash);
        while self.buckets[bucket] != VACANT {
            bucket = self.after(bucket);
        }
        self.buckets[bucket] = pointer;
    }

    /// Moves up the entries whose search would otherwise end at the hole.
    fn vacate(&mut self, mut hole: usize) {
        let mut bucket = self.after(hole);
        while self.buckets[bucket] != VACANT {
            let steps_from = |start| (bucket + self.buckets.len() - start) % self.buckets.len();
            if steps_from(self.home(self.buckets[bucket].hash)) >= steps_from(hole) {
                self.buckets[hole] = self.buckets[bucket];
                hole = bucket;
            }
            bucket = self.after(bucket);
        }
        self.buckets[hole] = VACANT;
        self.len -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]
        /// All in one part, with few hashes, so that runs are long and go round its end.
        #[test]
        fn matches_a_set(hashes in prop::collection::vec(prop_oneof![any::<u32>(), Just(0), Just(u32::MAX)], 1..20), toggles in prop::collection::vec(0..60u32, 0..300)) {
            let hash = |slot: u32| u64::from(hashes[slot as usize % hashes.len()]);
            let (mut index, mut model) = (Index::new(), BTreeSet::new());
            for slot in toggles {
                if model.remove(&slot) {
                    index.remove(hash(slot), slot);
                } else {
                    index.insert(hash(slot), slot);
                    model.insert(slot);
                }
                let found = (0..60).filter_map(|slot| index.find(hash(slot), |it| it == slot));
                prop_assert_eq!(&found.collect::<BTreeSet<_>>(), &model);
            }
        }
    }
}
