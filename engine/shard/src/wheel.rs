//! A hierarchical timer wheel: one deadline for each small integer, all operations in constant time.

#![allow(unreachable_pub, reason = "public under the feature for benchmarks")]

use std::num::NonZeroU16;
use std::time::Duration;

use tpgate_transport::Instant;

const TICK_MICROS: u64 = 1000;
const LEVEL_BITS: u32 = 6;
const SLOTS: usize = 1 << LEVEL_BITS;
/// A timer can be put off for about a minute without being moved.
const DELAY_BITS: u32 = 16;
/// Any later deadline counts as this one, which is 8,900 years away.
const LAST_TICK: u64 = u64::MAX >> DELAY_BITS;
/// Enough for every tick.
const LEVELS: usize = 8;
/// Each list is a ring through a head node. The slots' heads are the first nodes, and after them
/// comes this head, of the timers whose slot has come up.
const DUE: u32 = (LEVELS * SLOTS) as u32;
const FIRST_TIMER: u32 = DUE + 1;

/// A node that points to itself is in no list.
#[derive(Clone, Copy, Debug)]
struct Node {
    previous: u32,
    next: u32,
    /// The tick that it is filed under, and in the low bits the ticks by which it is due later.
    times: u64,
}

impl Node {
    fn alone(index: u32) -> Self {
        Self { previous: index, next: index, times: 0 }
    }

    fn filed_tick(self) -> u64 {
        self.times >> DELAY_BITS
    }

    fn tick(self) -> u64 {
        self.filed_tick() + self.times % (1 << DELAY_BITS)
    }
}

/// The first tick that is not before `deadline`. `div_ceil` would take twice as long.
#[inline]
#[expect(clippy::manual_div_ceil, reason = "the sum cannot overflow")]
fn tick_after(deadline: Instant) -> u64 {
    (deadline.as_micros().min(LAST_TICK * TICK_MICROS) + TICK_MICROS - 1) / TICK_MICROS
}

/// Timers with a resolution of a millisecond. None fires early.
#[derive(Debug)]
pub struct Wheel {
    nodes: Vec<Node>,
    /// One bit for each slot that has timers, and one for each level that has such a slot.
    occupied: [u64; LEVELS],
    occupied_levels: u16,
    elapsed: u64,
    armed: usize,
}

impl Default for Wheel {
    fn default() -> Self {
        Self {
            nodes: (0..FIRST_TIMER).map(Node::alone).collect(),
            occupied: [0; LEVELS],
            occupied_levels: 0,
            elapsed: 0,
            armed: 0,
        }
    }
}

impl Wheel {
    /// The number of timers that are set.
    pub fn armed(&self) -> usize {
        self.armed
    }

    /// Sets, moves or cancels a timer.
    ///
    /// A busy flow's deadline changes with each packet, and is seldom reached. So a timer that is put
    /// off stays where it is until its slot comes up. One that is alone in its slot does move, or the
    /// shard would wake for nothing.
    #[inline]
    pub fn set(&mut self, timer: u32, deadline: Option<Instant>) {
        let index = timer + FIRST_TIMER;
        let tick = deadline.map(tick_after);
        if let (Some(tick), Some(node)) = (tick, self.nodes.get_mut(index as usize))
            && node.previous != node.next
            && let delay = tick.wrapping_sub(node.filed_tick())
            && delay < 1 << DELAY_BITS
        {
            node.times = node.filed_tick() << DELAY_BITS | delay;
        } else {
            self.refile(index, tick);
        }
    }

    fn refile(&mut self, index: u32, tick: Option<u64>) {
        let len = self.nodes.len() as u32;
        if len <= index {
            self.nodes.extend((len..=index).map(Node::alone));
        }
        let node = self.nodes[index as usize];
        if node.next != index {
            if tick == Some(node.tick()) {
                return;
            }
            self.unlink(index);
            self.armed -= 1;
        }
        if let Some(tick) = tick {
            self.schedule(index, tick);
            self.armed += 1;
        }
    }

    /// Prefetches one timer.
    pub(crate) fn prefetch_timer(&self, timer: u32) {
        self.nodes.get((timer + FIRST_TIMER) as usize).into_iter().for_each(tpgate_io::prefetch);
    }

    /// Prefetches these timers and their neighbours, which setting them will write to.
    pub(crate) fn prefetch(&self, timers: &[u32]) {
        let nodes =
            || timers.iter().filter_map(|&timer| self.nodes.get((timer + FIRST_TIMER) as usize));
        nodes().for_each(tpgate_io::prefetch);
        for neighbour in nodes().flat_map(|node| [node.previous, node.next]) {
            tpgate_io::prefetch(&self.nodes[neighbour as usize]);
        }
    }

    /// When [`pop`](Self::pop) next has work. That may be only to move timers to other slots.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        let tick = if self.first_due().is_some() { self.elapsed } else { self.next_slot()?.1 };
        Some(Instant::ZERO + Duration::from_millis(tick))
    }

    /// Takes a timer that is due. Each timer looked at costs one of `budget`, so that a million in
    /// one slot do not make one long turn.
    pub fn pop(&mut self, now: Instant, budget: &mut usize) -> Option<u32> {
        let now = now.as_micros() / TICK_MICROS;
        while *budget > 0 {
            if let Some(index) = self.first_due() {
                *budget -= 1;
                self.unlink(index);
                let tick = self.nodes[index as usize].tick();
                if tick <= self.elapsed {
                    self.armed -= 1;
                    return Some(index - FIRST_TIMER);
                }
                self.schedule(index, tick);
            } else if let Some((head, start)) = self.next_slot().filter(|&(_, start)| start <= now)
            {
                self.elapsed = start;
                self.make_due(head);
            } else {
                self.elapsed = self.elapsed.max(now);
                break;
            }
        }
        None
    }

    fn first_due(&self) -> Option<u32> {
        Some(self.nodes[DUE as usize].next).filter(|&index| index != DUE)
    }

    /// The head of the earliest occupied slot, and the slot's first tick.
    fn next_slot(&self) -> Option<(u32, u64)> {
        let level = NonZeroU16::new(self.occupied_levels)?.trailing_zeros() as usize;
        let slot = self.occupied[level].trailing_zeros();
        let shift = level as u32 * LEVEL_BITS;
        let level_start = self.elapsed >> (shift + LEVEL_BITS) << (shift + LEVEL_BITS);
        Some(((level * SLOTS) as u32 + slot, level_start + (u64::from(slot) << shift)))
    }

    /// A timer's level is the highest digit in which its tick differs from the present.
    #[inline(always)]
    fn schedule(&mut self, index: u32, tick: u64) {
        let head = if tick <= self.elapsed {
            DUE
        } else {
            let level = (tick ^ self.elapsed).ilog2() / LEVEL_BITS;
            let slot = (tick >> (level * LEVEL_BITS)) as u32 % SLOTS as u32;
            self.occupied[level as usize] |= 1 << slot;
            self.occupied_levels |= 1 << level;
            level * SLOTS as u32 + slot
        };
        let previous = std::mem::replace(&mut self.nodes[head as usize].previous, index);
        self.nodes[previous as usize].next = index;
        self.nodes[index as usize] = Node { previous, next: head, times: tick << DELAY_BITS };
    }

    #[inline(always)]
    fn unlink(&mut self, index: u32) {
        let Node { previous, next, .. } = self.nodes[index as usize];
        self.join(previous, next);
        self.join(index, index);
        if previous == next && previous < DUE {
            self.vacate(previous);
        }
    }

    /// Moves a slot's whole list to the empty list of due timers.
    fn make_due(&mut self, head: u32) {
        let Node { previous: last, next: first, .. } = self.nodes[head as usize];
        self.join(DUE, first);
        self.join(last, DUE);
        self.join(head, head);
        self.vacate(head);
    }

    fn vacate(&mut self, head: u32) {
        let level = head as usize / SLOTS;
        self.occupied[level] &= !(1 << (head as usize % SLOTS));
        self.occupied_levels &= !(u16::from(self.occupied[level] == 0) << level);
    }

    fn join(&mut self, first: u32, second: u32) {
        self.nodes[first as usize].next = second;
        self.nodes[second as usize].previous = first;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    fn span() -> impl Strategy<Value = u64> {
        (0..36u32).prop_flat_map(|bits| 0..1u64 << bits)
    }

    proptest! {
        #[test]
        fn fires_what_a_map_of_deadlines_would(
            steps in prop::collection::vec((0..12u32, prop::option::weighted(0.8, span()), prop::option::of(span())), 0..200),
        ) {
            let (mut wheel, mut model, mut now) = (Wheel::default(), BTreeMap::new(), 0);
            for (timer, delay, advance) in steps {
                wheel.set(timer, delay.map(|delay| at(now + delay)));
                match delay {
                    Some(delay) => model.insert(timer, now + delay),
                    None => model.remove(&timer),
                };
                now += advance.unwrap_or(0);
                while wheel.deadline().is_some_and(|deadline| deadline <= at(now)) {
                    if let Some(timer) = wheel.pop(at(now), &mut 1) {
                        prop_assert!(model.remove(&timer).unwrap() <= now);
                    }
                }
                prop_assert!(model.values().all(|&deadline| deadline > now));
                prop_assert!(wheel.deadline() <= model.values().min().map(|&deadline| at(deadline)));
                prop_assert_eq!(wheel.armed(), model.len());
            }
        }
    }

    #[test]
    fn a_deadline_between_ticks_is_not_early() {
        let mut wheel = Wheel::default();
        wheel.set(0, Some(at(5) + Duration::from_micros(1)));
        assert_eq!(wheel.pop(at(5) + Duration::from_micros(999), &mut 10), None);
        assert_eq!(wheel.pop(at(6), &mut 10), Some(0));
    }

    #[test]
    fn a_timer_that_is_put_off_fires_at_its_last_deadline() {
        let mut wheel = Wheel::default();
        (0..2).for_each(|timer| wheel.set(timer, Some(at(20))));
        [300, 25_000, 100].into_iter().for_each(|millis| wheel.set(0, Some(at(millis))));
        let fired = [20, 99, 100].map(|millis| wheel.pop(at(millis), &mut 10));
        assert_eq!(fired, [Some(1), None, Some(0)]);
    }

    #[test]
    fn a_lone_timer_that_is_put_off_wakes_nobody() {
        let mut wheel = Wheel::default();
        [20, 50].into_iter().for_each(|millis| wheel.set(0, Some(at(millis))));
        assert_eq!(wheel.deadline(), Some(at(50)));
    }

    #[test]
    fn the_farthest_deadline_has_a_slot() {
        let mut wheel = Wheel::default();
        wheel.set(0, Some(Instant::ZERO + Duration::MAX));
        assert_eq!(wheel.pop(at(1 << 40), &mut 10), None);
        assert_eq!(wheel.armed(), 1);
    }
}
