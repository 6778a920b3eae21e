//! Lets new connections past a gateway that is stopped or hangs.
//!
//! The first SYN that is diverted after a [reset](Watchdog::reset) sets a deadline in the kernel. Once
//! that has passed, the programs divert no further SYN.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use crate::bpf::{MAP_ARRAY, Map};

/// The programs count time in ticks of 2^30 ns, which is a little over a second.
pub(super) const TICK_BITS: i32 = 30;
pub(super) const DEADLINE_TICKS: i32 = 5;
/// A longer gap between two resets is a stall. It is shorter than the deadline, so the gateway knows of
/// every time that the programs have given up on it.
const STALL_MILLIS: u64 = 4500;
/// After a stall, the time in which the shards pass on the SYNs that have waited for them.
const RECOVERY_MILLIS: u64 = 500;

#[derive(Debug)]
pub(super) struct Watchdog {
    /// The deadline in ticks, or 0.
    map: Map<4>,
    origin: Instant,
    /// The gateway is in time between these two, in milliseconds from `origin`.
    from: AtomicU64,
    until: AtomicU64,
}

impl Watchdog {
    pub(super) fn new() -> io::Result<Self> {
        let (from, until) = (0.into(), STALL_MILLIS.into());
        Ok(Self { map: Map::new(MAP_ARRAY, 1)?, origin: Instant::now(), from, until })
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.map.0.as_raw_fd()
    }

    fn now(&self) -> u64 {
        self.origin.elapsed().as_millis() as u64
    }

    /// Returns whether a stall has just ended.
    pub(super) fn reset(&self) -> io::Result<bool> {
        let now = self.now();
        let has_stalled = now >= self.until.load(Ordering::SeqCst);
        if has_stalled {
            self.from.store(now + RECOVERY_MILLIS, Ordering::SeqCst);
        }
        self.until.store(now + STALL_MILLIS, Ordering::SeqCst);
        self.map.insert(&[0; 4], 0).map(|()| has_stalled)
    }

    /// If not, a SYN may be an old one, whose connection has opened without the gateway meanwhile.
    pub(super) fn is_in_time(&self) -> bool {
        let until = self.until.load(Ordering::SeqCst);
        (self.from.load(Ordering::SeqCst)..until).contains(&self.now())
    }
}
