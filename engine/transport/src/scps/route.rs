//! What the flows of a route share, across all shards: its rate, its state, and what is known of
//! its hosts.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::sharing::Paths;
use super::{Congestion, RouteSettings};
use crate::{Instant, SettingsError};

/// How far the pacer catches up after a late timer, and so the longest burst.
const BURST_NANOS: u64 = 5_000_000;
/// How long after its slot a flow still keeps lower precedences waiting. Timers tick in milliseconds.
const PRIORITY_GRACE: Duration = Duration::from_millis(2);
/// How far acknowledgements alone can put the link behind.
const MAX_UNPACED_BACKLOG: Duration = Duration::from_secs(1);
/// Hosts whose connection counts are kept (RFC 1644). Others make the three-way handshake.
const MAX_TRANSACTION_HOSTS: usize = 65_536;

/// A route's parameters and its running state.
#[derive(Debug)]
pub struct Route {
    settings: RouteSettings,
    /// Bits a second, or 0 for no limit.
    rate: AtomicU64,
    /// When the link will have sent all that is reserved, in nanoseconds.
    free_at: AtomicU64,
    /// The same for the packets that do not wait, as if there were no others.
    unpaced_until: AtomicU64,
    /// The highest precedence that is waiting, in the low four bits, and until when, in microseconds.
    priority: AtomicU64,
    /// Odd during an outage.
    epoch: AtomicU32,
    /// A signal that no flow has put a time to yet.
    corruption_signalled: AtomicBool,
    corrupted_until: AtomicU64,
    connection_ids: Mutex<HashMap<(IpAddr, IpAddr), Ids>>,
    /// The last connection count of each host that speaks T/TCP.
    counts: Mutex<HashMap<IpAddr, u32>>,
    pub(super) paths: Paths,
}

#[derive(Debug, Default)]
struct Ids {
    used: [u64; 4],
    last: u8,
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn is_after(count: u32, last: u32) -> bool {
    count.wrapping_sub(last).cast_signed() > 0
}

fn instant(micros: u64) -> Instant {
    Instant::ZERO + Duration::from_micros(micros)
}

impl Route {
    /// A route that is up.
    pub fn new(settings: RouteSettings) -> Self {
        Self {
            rate: settings.rate.map_or(0, |rate| rate.max(1)).into(),
            settings,
            free_at: AtomicU64::default(),
            unpaced_until: AtomicU64::default(),
            priority: AtomicU64::default(),
            epoch: AtomicU32::default(),
            corruption_signalled: AtomicBool::default(),
            corrupted_until: AtomicU64::default(),
            connection_ids: Mutex::default(),
            counts: Mutex::default(),
            paths: Paths::default(),
        }
    }

    /// Its parameters.
    pub fn settings(&self) -> &RouteSettings {
        &self.settings
    }

    /// The rate in force, in bits a second. At first it is that of the [settings](Self::settings).
    pub fn rate(&self) -> Option<u64> {
        Some(self.rate.load(Relaxed)).filter(|&rate| rate > 0)
    }

    /// The bits of data a second that BBR has found to cross to the peer that was last sent to. It is
    /// no more than the flows have had to send.
    pub fn estimate(&self) -> Option<u64> {
        self.paths.latest_rate().map(|bytes| (8.0 * bytes) as u64).filter(|&bits| bits > 0)
    }

    /// Changes the rate for running and new flows, from each one's next packet on. `None` lifts it.
    ///
    /// # Errors
    /// If the rate is 0, or rate control would be left without one.
    pub fn set_rate(&self, rate: Option<u64>) -> Result<(), SettingsError> {
        if rate == Some(0) {
            return Err(SettingsError::new("rate", "it is 0", "signal an outage instead"));
        }
        if rate.is_none() && self.settings.congestion == Congestion::Rate {
            let remedy = "give a rate, or choose another `congestion`";
            return Err(SettingsError::new("rate", "rate control needs one", remedy));
        }
        if self.rate.swap(rate.unwrap_or(0), Relaxed) < rate.unwrap_or(0) {
            // What was reserved at the lower rate would hold back the higher one.
            self.free_at.store(0, Relaxed);
            self.unpaced_until.store(0, Relaxed);
        }
        Ok(())
    }

    /// Signals a link outage, or its end (3.4.3). Each flow notices when it is next served.
    pub fn set_available(&self, available: bool) {
        // Every signal is a new epoch, since flows may have ended the last outage by themselves.
        let change = |epoch: u32| {
            Some(epoch.wrapping_add(if epoch.is_multiple_of(2) == available { 2 } else { 1 }))
        };
        let _ = self.epoch.fetch_update(Relaxed, Relaxed, change);
    }

    /// Whether no outage is signalled.
    pub fn is_available(&self) -> bool {
        self.epoch().is_multiple_of(2)
    }

    /// Signals corruption (3.4.2.6). It holds for `corruption_age` from when a flow first notices.
    pub fn mark_corrupted(&self) {
        self.corruption_signalled.store(true, Relaxed);
    }

    pub(super) fn epoch(&self) -> u32 {
        self.epoch.load(Relaxed)
    }

    /// When corruption was last signalled, if that still holds.
    pub(super) fn corrupted_since(&self, now: Instant) -> Option<Instant> {
        let age = self.settings.corruption_age;
        if self.corruption_signalled.load(Relaxed) && self.corruption_signalled.swap(false, Relaxed)
        {
            self.corrupted_until.store((now + age).as_micros(), Relaxed);
        }
        let until = instant(self.corrupted_until.load(Relaxed));
        (now < until).then(|| Instant::ZERO + (until - Instant::ZERO).saturating_sub(age))
    }

    /// Takes the link's time for a packet that has gone without waiting. Where such packets alone
    /// exceed the rate the excess is not counted, or data would wait long after they have stopped.
    pub(super) fn reserve(&self, bytes: usize, now: Instant) {
        if instant(self.unpaced_until.load(Relaxed) / 1000) <= now + MAX_UNPACED_BACKLOG {
            self.take_time(&self.unpaced_until, bytes, now);
            self.take_time(&self.free_at, bytes, now);
        }
    }

    /// Moves `clock` on by the time that `bytes` take, and returns when that begins.
    fn take_time(&self, clock: &AtomicU64, bytes: usize, now: Instant) -> Instant {
        let Some(rate) = self.rate() else { return now };
        let nanos = (bytes as u64 * 8_000_000_000).div_ceil(rate);
        let earliest = now.as_micros().saturating_mul(1000).saturating_sub(BURST_NANOS);
        let take = |free_at: u64| Some(free_at.max(earliest).saturating_add(nanos));
        instant(clock.fetch_update(Relaxed, Relaxed, take).unwrap_or_default() / 1000)
    }

    /// Whether a SYN's connection count is above the host's last, which proves it new (the TAO test).
    pub(super) fn is_new_count(&self, host: IpAddr, count: u32) -> bool {
        let mut counts = lock(&self.counts);
        let last = counts.get_mut(&host).filter(|last| is_after(count, **last));
        last.map(|last| *last = count).is_some()
    }

    /// After a three-way handshake with T/TCP, or with `None` when the host has lost its count.
    pub(super) fn note_count(&self, host: IpAddr, count: Option<u32>) {
        let mut counts = lock(&self.counts);
        let Some(count) = count else {
            counts.remove(&host);
            return;
        };
        // Handshakes end in any order, and a count that went back would let a SYN be replayed.
        if let Some(last) = counts.get_mut(&host) {
            *last = if is_after(count, *last) { count } else { *last };
        } else if counts.len() < MAX_TRANSACTION_HOSTS {
            counts.insert(host, count);
        }
    }

    pub(super) fn knows_count(&self, host: IpAddr) -> bool {
        lock(&self.counts).contains_key(&host)
    }
}

/// One flow's share of its route's rate. A flow reserves one packet at a time, so flows take turns.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pacer {
    reserved: u32,
    from: Instant,
}

impl Pacer {
    /// Allows an IP packet of `len` bytes now, or says when to ask again.
    pub(super) fn admit(
        &mut self,
        route: &Route,
        len: usize,
        precedence: u8,
        now: Instant,
    ) -> Result<(), Instant> {
        if route.rate().is_none() {
            return Ok(());
        }
        let len = len as u32 + u32::from(route.settings.overhead);
        if self.reserved < len {
            // 3.2.2.2.3 f
            let priority = route.priority.load(Relaxed);
            let (until, highest) = (instant(priority >> 4), (priority & 0xF) as u8);
            if highest > precedence && until > now {
                return Err(until);
            }
            self.from = route.take_time(&route.free_at, (len - self.reserved) as usize, now);
            self.reserved = len;
            if precedence > 0 && self.from > now {
                route.priority.store(
                    (self.from + PRIORITY_GRACE).as_micros() << 4 | u64::from(precedence & 0xF),
                    Relaxed,
                );
            }
        }
        if self.from > now {
            return Err(self.from);
        }
        self.reserved -= len;
        Ok(())
    }
}

/// A connection id for compressed headers, which no other connection between two hosts has (3.6.4).
#[derive(Debug)]
pub(super) struct ConnectionId {
    route: Arc<Route>,
    hosts: (IpAddr, IpAddr),
    pub(super) id: u8,
}

impl ConnectionId {
    /// `None` when all 255 are in use. They go round, so that one is reused late.
    pub(super) fn lease(
        route: &Arc<Route>,
        hosts: (IpAddr, IpAddr),
        first: u8,
    ) -> Option<Box<Self>> {
        let mut all = lock(&route.connection_ids);
        let ids = all.entry(hosts).or_insert(Ids { used: [0; 4], last: first });
        let is_free = |id: &u8| *id != 0 && ids.used[usize::from(id / 64)] & 1 << (id % 64) == 0;
        let id =
            (0..=u8::MAX).map(|step| ids.last.wrapping_add(step).wrapping_add(1)).find(is_free)?;
        ids.used[usize::from(id / 64)] |= 1 << (id % 64);
        ids.last = id;
        Some(Box::new(Self { route: route.clone(), hosts, id }))
    }
}

impl Drop for ConnectionId {
    fn drop(&mut self) {
        let mut all = lock(&self.route.connection_ids);
        if let Some(ids) = all.get_mut(&self.hosts) {
            ids.used[usize::from(self.id / 64)] &= !(1 << (self.id % 64));
            if ids.used == [0; 4] {
                all.remove(&self.hosts);
            }
        }
    }
}
