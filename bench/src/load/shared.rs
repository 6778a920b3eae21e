//! The little that the threads of one trial share.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use crossbeam::channel::Sender;
use crossbeam::utils::CachePadded;
use tpgate_io::Waker;

use super::stats::Sample;
use crate::scenario::nanos;

pub(super) struct Shared<'a> {
    epoch: Instant,
    pub(super) wakers: Vec<Waker>,
    unready: AtomicUsize,
    start: OnceLock<u64>,
    /// The number of the signal that has interrupted the run, or 0.
    signal: &'a AtomicUsize,
    has_given_up: AtomicBool,
    /// Whether the server has shown that it is there.
    pub(super) is_reached: AtomicBool,
    pub(super) open_flows: Vec<CachePadded<AtomicUsize>>,
    samples: Sender<Sample>,
}

impl<'a> Shared<'a> {
    pub(super) fn new(
        wakers: Vec<Waker>,
        signal: &'a AtomicUsize,
        samples: Sender<Sample>,
    ) -> Self {
        Self {
            epoch: Instant::now(),
            unready: AtomicUsize::new(wakers.len()),
            start: OnceLock::new(),
            signal,
            has_given_up: AtomicBool::new(false),
            is_reached: AtomicBool::new(false),
            open_flows: wakers.iter().map(|_| CachePadded::default()).collect(),
            samples,
            wakers,
        }
    }

    /// Nanoseconds from the epoch.
    pub(super) fn now(&self) -> u64 {
        nanos(self.epoch.elapsed())
    }

    /// The load starts when every thread has called this.
    pub(super) fn report_ready(&self) {
        if self.unready.fetch_sub(1, Relaxed) == 1 {
            self.start.get_or_init(|| self.now());
            self.wakers.iter().for_each(Waker::wake);
        }
    }

    pub(super) fn start(&self) -> Option<u64> {
        self.start.get().copied()
    }

    pub(super) fn give_up(&self) {
        self.has_given_up.store(true, Relaxed);
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.signal.load(Relaxed) != 0
    }

    pub(super) fn must_stop(&self) -> bool {
        self.is_interrupted() || self.has_given_up.load(Relaxed)
    }

    pub(super) fn send(&self, sample: Sample) {
        // The receiver outlives the threads.
        self.samples.send(sample).ok();
    }
}
