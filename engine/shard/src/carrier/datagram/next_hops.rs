//! The next hop of each flow, on the carriers that bypass the kernel.
//!
//! Flows are many and neighbours few. So a flow has two bytes, which index a table of the neighbours
//! that some flow uses. A frame that begins no flow leaves nothing behind, and an entry goes with its
//! last flow.

use std::collections::HashMap;
use std::time::Duration;

use slab::Slab;
use tpgate_io::NextHop;
use tpgate_transport::Instant;

/// A neighbour that no flow has heard from for this long may have been replaced.
const LIFETIME: Duration = Duration::from_secs(30);
/// The number of a flow without a next hop. No entry has it, which bounds the table.
const NONE: u16 = u16::MAX;

#[derive(Debug)]
struct Entry {
    hop: NextHop,
    flows: u32,
    stale_at: Instant,
}

#[derive(Debug, Default)]
pub(super) struct NextHops {
    /// The number of each slot's entry.
    of_flows: Vec<u16>,
    entries: Slab<Entry>,
    numbers: HashMap<NextHop, u16>,
}

impl NextHops {
    #[inline]
    fn number(&self, slot: u32) -> usize {
        self.of_flows.get(slot as usize).copied().unwrap_or(NONE).into()
    }

    #[inline]
    pub(super) fn get(&self, slot: u32, now: Instant) -> NextHop {
        match self.entries.get(self.number(slot)) {
            Some(entry) if now < entry.stale_at => entry.hop,
            Some(entry) => entry.hop.stale(),
            None => NextHop::UNKNOWN,
        }
    }

    /// Notes that a packet of the flow came by `hop`, and returns whether that is the flow's own.
    #[inline]
    pub(super) fn confirm(&mut self, slot: u32, hop: &NextHop, now: Instant) -> bool {
        let Some(entry) = self.entries.get_mut(self.number(slot)) else { return !hop.is_known() };
        if entry.hop == *hop {
            entry.stale_at = now + LIFETIME;
        }
        entry.hop == *hop
    }

    /// While the table is full, a flow from a further neighbour has no next hop.
    pub(super) fn set(&mut self, slot: u32, hop: NextHop, now: Instant) {
        self.remove(slot);
        let number = match self.numbers.get(&hop) {
            Some(&number) => number,
            None if !hop.is_known() || self.entries.len() == NONE.into() => return,
            None => {
                let number = self.entries.insert(Entry { hop, flows: 0, stale_at: now }) as u16;
                *self.numbers.entry(hop).or_insert(number)
            }
        };
        let entry = &mut self.entries[number.into()];
        (entry.flows, entry.stale_at) = (entry.flows + 1, now + LIFETIME);
        self.of_flows.resize(self.of_flows.len().max(slot as usize + 1), NONE);
        self.of_flows[slot as usize] = number;
    }

    pub(super) fn remove(&mut self, slot: u32) {
        let number = self.number(slot);
        let Some(entry) = self.entries.get_mut(number) else { return };
        self.of_flows[slot as usize] = NONE;
        entry.flows -= 1;
        if entry.flows == 0 {
            self.numbers.remove(&self.entries.remove(number).hop);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hop(number: u32) -> NextHop {
        let [a, b, c, d] = number.to_be_bytes();
        NextHop::untagged([2, 0, a, b, c, d])
    }

    #[test]
    fn any_flow_keeps_a_neighbour_fresh_for_all() {
        let (mut hops, later) = (NextHops::default(), Instant::ZERO + LIFETIME);
        (0..200_000).for_each(|slot| hops.set(slot, hop(slot % 2), Instant::ZERO));
        assert!(hops.confirm(0, &hop(0), later) && !hops.confirm(1, &hop(0), later));
        assert_eq!([2, 3].map(|slot| hops.get(slot, later)), [hop(0), hop(1).stale()]);
        assert_eq!((hops.entries.len(), hops.get(200_000, later)), (2, NextHop::UNKNOWN));
    }

    #[test]
    fn forged_neighbours_fill_the_table_only_while_their_flows_last() {
        let (mut hops, now) = (NextHops::default(), Instant::ZERO);
        (0..70_000).for_each(|slot| hops.set(slot, hop(slot), now));
        hops.set(70_000, hop(0), now);
        assert_eq!([69_999, 70_000].map(|slot| hops.get(slot, now)), [NextHop::UNKNOWN, hop(0)]);
        (0..70_000).for_each(|slot| hops.remove(slot));
        assert_eq!((hops.entries.len(), hops.numbers.len()), (1, 1));
        hops.set(5, hop(69_999), now);
        assert_eq!([4, 5].map(|slot| hops.get(slot, now)), [NextHop::UNKNOWN, hop(69_999)]);
    }
}
