//! Slots by their key's hash, with linear probing.
//!
//! A general hash table would do, but for two things that a million flows need: the place of an
//! entry is known in advance, so it can be prefetched, and an entry costs 10 to 13 bytes.

/// Each grows on its own, so that no turn pays for all entries.
const PARTS: usize = 256;
const SMALLEST_PART: usize = 8;

/// Keeps its hash, so that growing does not visit the slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Pointer {
    slot: u32,
    hash: u32,
}

const VACANT: Pointer = Pointer { slot: u32::MAX, hash: 0 };

/// At least a fifth of its places are vacant, if it has any.
#[derive(Debug, Default)]
struct Part {
    places: Box<[Pointer]>,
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
        part.places.get(part.home(hash)).into_iter().for_each(tpgate_io::prefetch);
    }

    /// The first slot with this hash that `matches`.
    #[inline]
    pub(super) fn find(&self, hash: u64, matches: impl Fn(u32) -> bool) -> Option<u32> {
        let (part, hash) = split(hash);
        let part = &self.0[part];
        part.search(hash, matches).map(|place| part.places[place].slot)
    }

    pub(super) fn insert(&mut self, hash: u64, slot: u32) {
        let (part, hash) = split(hash);
        let part = &mut self.0[part];
        part.len += 1;
        if part.len * 5 > part.places.len() * 4 {
            let places = vec![VACANT; (part.places.len() * 5 / 4).max(SMALLEST_PART)];
            let old = std::mem::replace(&mut part.places, places.into());
            old.iter().filter(|&&pointer| pointer != VACANT).for_each(|&pointer| part.put(pointer));
        }
        part.put(Pointer { slot, hash });
    }

    /// It need not be there.
    pub(super) fn remove(&mut self, hash: u64, slot: u32) {
        let (part, hash) = split(hash);
        let part = &mut self.0[part];
        if let Some(place) = part.search(hash, |found| found == slot) {
            part.vacate(place);
        }
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.0.iter().flat_map(|part| &part.places).filter(|&&pointer| pointer != VACANT).count()
    }
}

impl Part {
    /// Where the search for a hash begins.
    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.places.len() as u64) >> u32::BITS) as usize
    }

    #[inline]
    fn after(&self, place: usize) -> usize {
        if place + 1 == self.places.len() { 0 } else { place + 1 }
    }

    #[inline]
    fn search(&self, hash: u32, matches: impl Fn(u32) -> bool) -> Option<usize> {
        let mut place = self.home(hash);
        loop {
            let pointer = self.places.get(place).filter(|&&pointer| pointer != VACANT)?;
            if pointer.hash == hash && matches(pointer.slot) {
                return Some(place);
            }
            place = self.after(place);
        }
    }

    fn put(&mut self, pointer: Pointer) {
        let mut place = self.home(pointer.hash);
        while self.places[place] != VACANT {
            place = self.after(place);
        }
        self.places[place] = pointer;
    }

    /// Moves up the entries whose search would otherwise end at the hole.
    fn vacate(&mut self, mut hole: usize) {
        let mut place = self.after(hole);
        while self.places[place] != VACANT {
            let steps_from = |start| (place + self.places.len() - start) % self.places.len();
            if steps_from(self.home(self.places[place].hash)) >= steps_from(hole) {
                self.places[hole] = self.places[place];
                hole = place;
            }
            place = self.after(place);
        }
        self.places[hole] = VACANT;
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
