//! A listener's unpredictable numbers. They are keyed hashes, so a simulation can repeat them.

use std::hash::Hash;

use siphasher::sip::SipHasher24;

use crate::flow::keyed_hash;

pub(super) struct Entropy {
    key: SipHasher24,
    draws: u64,
}

impl Entropy {
    pub(super) fn new(secret: &[u8; 16]) -> Self {
        Self { key: SipHasher24::new_with_key(secret), draws: 0 }
    }

    pub(super) fn draw(&mut self) -> u64 {
        self.draws += 1;
        keyed_hash(self.key, &self.draws)
    }

    /// The secret behind the SYN cookies for a flow key.
    pub(super) fn cookie_secret(&self, flow: &impl Hash) -> u64 {
        keyed_hash(self.key, flow)
    }

    /// The `entropy` for a new state machine. Its high half shows in the initial sequence number, so
    /// the cookie secret is hashed once more.
    pub(super) fn for_flow(&mut self, flow: &impl Hash) -> u64 {
        keyed_hash(self.key, &self.cookie_secret(flow)) << 32 | self.draw() >> 32
    }
}
