//! How many cases run at once.

use std::sync::{Condvar, Mutex, PoisonError};

/// The Mbit/s that the links may carry together. This keeps the emulators' core about half idle.
const TOTAL: u32 = 360;

/// The Mbit/s that the running cases have taken.
#[derive(Debug, Default)]
pub(super) struct Budget {
    taken: Mutex<u32>,
    returned: Condvar,
}

/// A part of the budget, until it is dropped.
pub(super) struct Share<'a>(&'a Budget, u32);

impl Budget {
    /// Waits until this much is free.
    pub(super) fn take(&self, mbit_per_s: u32) -> Share<'_> {
        let taken = self.taken.lock().unwrap_or_else(PoisonError::into_inner);
        let taken = self.returned.wait_while(taken, |taken| *taken + mbit_per_s > TOTAL);
        *taken.unwrap_or_else(PoisonError::into_inner) += mbit_per_s;
        Share(self, mbit_per_s)
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        *self.0.taken.lock().unwrap_or_else(PoisonError::into_inner) -= self.1;
        self.0.returned.notify_all();
    }
}
