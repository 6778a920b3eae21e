//! The flows to serve in this turn: by precedence, and within one level in order of arrival.

use std::collections::VecDeque;

const LEVELS: usize = 16;

#[derive(Debug, Default)]
pub(super) struct RunQueue {
    levels: [VecDeque<u32>; LEVELS],
    occupied: u16,
}

impl RunQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.occupied == 0
    }

    pub(super) fn push(&mut self, slot: u32, precedence: u8) {
        let level = usize::from(precedence).min(LEVELS - 1);
        self.levels[level].push_back(slot);
        self.occupied |= 1 << level;
    }

    pub(super) fn pop(&mut self) -> Option<u32> {
        let level = self.occupied.checked_ilog2()?;
        let slots = &mut self.levels[level as usize];
        if slots.len() == 1 {
            self.occupied &= !(1 << level);
        }
        slots.pop_front()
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
}
