//! The few values of [`Local`] that many flows share, each kept once for as long as it is used.

use std::collections::HashMap;

use slab::Slab;

use crate::flow::key::Local;

#[derive(Debug, Default)]
pub(super) struct Locals {
    /// Each value with the number of flows that use it.
    values: Slab<(Local, u32)>,
    numbers: HashMap<Local, u32>,
    /// The number that the newest flow got. The next is likely to get it too, which saves a hash.
    newest: u32,
}

impl Locals {
    #[inline]
    pub(super) fn get(&self, number: u32) -> &Local {
        &self.values[number as usize].0
    }

    #[inline]
    pub(super) fn is(&self, number: u32, local: &Local) -> bool {
        self.values.get(number as usize).is_some_and(|(value, _)| value == local)
    }

    pub(super) fn acquire(&mut self, local: Local) -> u32 {
        if !self.is(self.newest, &local) {
            let insert = || self.values.insert((local, 0)) as u32;
            self.newest = *self.numbers.entry(local).or_insert_with(insert);
        }
        self.values[self.newest as usize].1 += 1;
        self.newest
    }

    pub(super) fn release(&mut self, number: u32) {
        let (_, users) = &mut self.values[number as usize];
        *users -= 1;
        if *users == 0 {
            self.numbers.remove(&self.values.remove(number as usize).0);
        }
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.values.len().max(self.numbers.len())
    }
}
