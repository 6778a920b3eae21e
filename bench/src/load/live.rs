//! What the threads have counted so far, for the metrics and for `abort`.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::stats::{Sample, Totals};

/// How often each thread publishes its counts, in nanoseconds.
pub(super) const PERIOD: u64 = 200_000_000;

#[derive(Clone, Debug, Default)]
pub(super) struct Snapshot {
    /// As they would go into the result, and so without the warm-up.
    pub(super) totals: Totals,
    /// Everything since the load began.
    pub(super) whole: Sample,
}

/// The latest snapshot of each thread.
#[derive(Debug)]
pub(super) struct Live(Vec<Mutex<Snapshot>>);

impl Live {
    pub(super) fn new(threads: usize) -> Self {
        Self((0..threads).map(|_| Mutex::default()).collect())
    }

    /// Each trial of a search counts from zero.
    pub(super) fn reset(&self) {
        self.0.iter().for_each(|slot| *lock(slot) = Snapshot::default());
    }

    /// A thread of the load never waits for a reader. It skips this snapshot instead.
    pub(super) fn publish(&self, thread: usize, snapshot: Snapshot) {
        if let Ok(mut slot) = self.0[thread].try_lock() {
            *slot = snapshot;
        }
    }

    pub(super) fn sum(&self) -> Snapshot {
        self.0.iter().fold(Snapshot::default(), |mut sum, slot| {
            let Snapshot { totals, whole } = lock(slot).clone();
            sum.totals.merge(totals);
            sum.whole.merge(&whole);
            sum
        })
    }
}

fn lock(slot: &Mutex<Snapshot>) -> MutexGuard<'_, Snapshot> {
    slot.lock().unwrap_or_else(PoisonError::into_inner)
}
