//! The SYNs that were passed on lately.
//!
//! A repeat of one has to go the same way, even if a limit or a rule has changed since. The server's
//! answer may have reached the client meanwhile, and taking the SYN would then break an open connection.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use tpgate_transport::scps::Name;

const SLOTS: usize = 1 << 16;

/// A fingerprint of each SYN, until a later one takes its slot.
pub(super) struct Passed(Box<[u32]>);

impl Passed {
    pub(super) fn new() -> Self {
        Self(vec![0; SLOTS].into())
    }

    /// Without a sequence number, it stands for any SYN with these addresses and ports.
    pub(super) fn insert(&mut self, name: Name, sequence: Option<u32>) {
        let (slot, fingerprint) = locate(name, sequence);
        self.0[slot] = fingerprint;
    }

    pub(super) fn contains(&self, name: Name, sequence: u32) -> bool {
        let places = [Some(sequence), None].map(|sequence| locate(name, sequence));
        places.iter().any(|&(slot, fingerprint)| self.0[slot] == fingerprint)
    }
}

/// The fingerprint is never 0, which marks an empty slot.
fn locate(name: Name, sequence: Option<u32>) -> (usize, u32) {
    let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((name, sequence));
    (hash as usize % SLOTS, (hash >> 32) as u32 | 1)
}
