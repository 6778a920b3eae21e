//! Each source address's flows, rate and memory, over all shards. A flow comes here when it begins
//! and ends, and while it holds part of an SDU or a stream's data, or has much to send.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, BuildHasherDefault, Hasher, RandomState};
use std::net::IpAddr;
use std::sync::MutexGuard;

use tpgate_transport::{Instant, Refusal};

use super::rate::RateLimiter;
use super::sharded::Sharded;
use crate::settings::Limits;

/// Rates are kept by hash alone, so that forged sources take no memory. Sources that begin flows in
/// the same second seldom share one.
const RATES: usize = 1 << 16;
/// Memory is counted in units of this many bytes.
const UNIT: usize = 64;

/// Bytes of buffer memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    /// Bytes from the peer that are no whole SDU yet, in flows that are no streams.
    pub(crate) fragments: usize,
    /// The memory of streams for data from the peer, unread or out of order.
    pub(crate) streams: usize,
    /// Bytes for the peer that it has not acknowledged.
    pub(crate) queued: usize,
}

/// A [`Usage`] in units.
#[derive(Clone, Copy, Debug, Default)]
struct Held {
    fragments: u32,
    streams: u32,
    queued: u32,
}

/// With an address for each card, there are as many sources as flows. So an idle source has only its
/// count of flows.
#[derive(Debug, Default)]
struct Part {
    flows: HashMap<u32, u32, BuildHasherDefault<Spread>>,
    held: HashMap<u32, Held, BuildHasherDefault<Spread>>,
}

/// The hasher for a key that is a keyed hash already. A map looks at both ends of 64 bits.
#[derive(Default)]
struct Spread(u32);

impl Hasher for Spread {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |key, &byte| key << 8 | u32::from(byte));
    }

    fn finish(&self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.0)
    }
}

#[derive(Debug)]
pub(crate) struct Sources {
    /// A keyed hash of the address gives 8 bits to choose the part, and 32 bits as the key in it.
    sources: Sharded<Part>,
    rates: Box<[RateLimiter]>,
    hasher: RandomState,
}

impl Default for Sources {
    fn default() -> Self {
        Self {
            sources: Sharded::default(),
            rates: (0..RATES).map(|_| RateLimiter::default()).collect(),
            hasher: RandomState::new(),
        }
    }
}

impl Sources {
    fn part(&self, address: IpAddr) -> (MutexGuard<'_, Part>, u32) {
        let hash = match address {
            IpAddr::V4(address) => self.hasher.hash_one(address),
            IpAddr::V6(address) => self.hasher.hash_one(address.to_bits() >> 64),
        };
        (self.sources.lock(hash), hash as u32)
    }

    /// Counts one more flow, if the source may have it.
    pub(crate) fn claim(
        &self,
        address: IpAddr,
        limits: &Limits,
        now: Instant,
    ) -> Result<(), Refusal> {
        let (mut part, key) = self.part(address);
        let flows = part.flows.get(&key).copied().unwrap_or(0);
        if limits.flows_per_source.is_some_and(|limit| flows >= limit) {
            return Err(Refusal::SourceFull);
        }
        if !self.rates[key as usize % RATES].allows(limits.new_flows_per_source, now) {
            return Err(Refusal::RateExceeded);
        }
        part.flows.insert(key, flows + 1);
        Ok(())
    }

    pub(crate) fn release(&self, address: IpAddr) {
        let (mut part, key) = self.part(address);
        match part.flows.entry(key) {
            Entry::Occupied(mut flows) if *flows.get() > 1 => *flows.get_mut() -= 1,
            Entry::Occupied(flows) => {
                flows.remove();
                part.held.remove(&key);
            }
            Entry::Vacant(_) => {}
        }
    }

    /// What all of a source's flows hold.
    pub(crate) fn usage(&self, address: IpAddr) -> Usage {
        self.update(address, Usage::default(), Usage::default())
    }

    pub(crate) fn flows(&self, address: IpAddr) -> usize {
        let (part, key) = self.part(address);
        part.flows.get(&key).map_or(0, |&flows| flows as usize)
    }

    /// Notes a change in what one of a source's flows holds, and returns the source's total.
    pub(crate) fn update(&self, address: IpAddr, before: Usage, after: Usage) -> Usage {
        let (mut part, key) = self.part(address);
        if !part.flows.contains_key(&key) {
            return Usage::default();
        }
        let held = part.held.entry(key).or_default();
        let change = |total: &mut u32, before: usize, after: usize| {
            *total = total
                .saturating_sub(before.div_ceil(UNIT) as u32)
                .saturating_add(after.div_ceil(UNIT) as u32);
            *total as usize * UNIT
        };
        let total = Usage {
            fragments: change(&mut held.fragments, before.fragments, after.fragments),
            streams: change(&mut held.streams, before.streams, after.streams),
            queued: change(&mut held.queued, before.queued, after.queued),
        };
        if total == Usage::default() {
            part.held.remove(&key);
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv6_source_is_a_prefix_and_leaves_nothing_behind() {
        let (sources, limits) =
            (Sources::default(), Limits { flows_per_source: Some(2), ..Limits::default() });
        let addresses = ["2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8:0:1::1"]
            .map(|it| it.parse().unwrap());
        let claims = addresses.map(|address| sources.claim(address, &limits, Instant::ZERO));
        assert_eq!(claims, [Ok(()), Ok(()), Err(Refusal::SourceFull), Ok(())]);
        let hold = |index: usize, fragments| {
            sources
                .update(addresses[index], Usage::default(), Usage { fragments, ..Usage::default() })
                .fragments
        };
        assert_eq!([hold(0, 65), hold(1, 64)], [128, 192]);
        [0, 1, 3].into_iter().for_each(|index| sources.release(addresses[index]));
        for address in addresses {
            let (part, _) = sources.part(address);
            assert!(part.flows.is_empty() && part.held.is_empty());
        }
    }

    #[test]
    fn a_source_that_holds_nothing_takes_only_its_count() {
        let (sources, address) = (Sources::default(), [192, 0, 2, 1].into());
        sources.claim(address, &Limits::default(), Instant::ZERO).unwrap();
        let held = Usage { fragments: 64, streams: 128, queued: 4096 };
        assert_eq!(sources.update(address, Usage::default(), held), held);
        sources.update(address, held, Usage::default());
        let (part, _) = sources.part(address);
        assert_eq!((part.flows.len(), part.held.len()), (1, 0));
    }
}
