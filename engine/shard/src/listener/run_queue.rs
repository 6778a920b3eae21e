//! The flows to serve in this turn: by precedence, and within one level in order of arrival.

const LEVELS: usize = 16;

#[derive(Debug, Default)]
pub(super) struct RunQueue {
    levels: [Level; LEVELS],
    occupied: u16,
}

#[derive(Debug, Default)]
struct Level {
    slots: Vec<u32>,
    /// How many of them have been taken.
    taken: usize,
}

impl RunQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.occupied == 0
    }

    #[inline]
    pub(super) fn push(&mut self, slot: u32, precedence: u8) {
        let level = usize::from(precedence).min(LEVELS - 1);
        self.levels[level].slots.push(slot);
        self.occupied |= 1 << level;
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<u32> {
        let level = self.occupied.checked_ilog2()?;
        let Level { slots, taken } = &mut self.levels[level as usize];
        let slot = *slots.get(*taken)?;
        *taken += 1;
        if *taken == slots.len() {
            slots.clear();
            *taken = 0;
            self.occupied &= !(1 << level);
        }
        Some(slot)
    }

    /// Forgets the flows that were taken, where a turn has left others behind them.
    pub(super) fn compact(&mut self) {
        if !self.is_empty() {
            for Level { slots, taken } in
                self.levels.iter_mut().filter(|it| it.taken * 2 > it.slots.len())
            {
                slots.drain(..std::mem::take(taken));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn higher_precedence_goes_first() {
        let mut queue = RunQueue::default();
        for (slot, precedence) in [(1, 0), (2, 15), (3, 0), (4, 7), (5, 200)] {
            queue.push(slot, precedence);
        }
        assert_eq!(std::iter::from_fn(|| queue.pop()).collect::<Vec<_>>(), [2, 5, 4, 1, 3]);
        assert!(queue.is_empty());
    }

    #[test]
    fn a_queue_that_never_empties_stays_small_and_in_order() {
        let mut queue = RunQueue::default();
        queue.push(0, 0);
        for slot in 0..100 {
            queue.push(slot + 1, 0);
            assert_eq!(queue.pop(), Some(slot));
            queue.compact();
        }
        assert!(queue.levels[0].slots.len() <= 2);
    }
}
