//! The flows that take one path share one [model](Bbr) of it, one window and one pace, across shards.
//! So a new flow starts at the path's speed, and many flows queue no more than one.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::bbr::{Bbr, Feedback, Stamp};
use super::route::lock;
use crate::Instant;

/// The paths that a route remembers. Beyond them, a flow has a model of its own.
const MAX_PATHS: usize = 16_384;
/// What was learnt of a path holds for this long after its last use.
const PATH_LIFETIME: Duration = Duration::from_secs(600);
/// A full table forgets the paths that have been unused for this long, and looks as often.
const CROWDED_LIFETIME: Duration = Duration::from_secs(5);
/// The seconds that the pace makes up for after a late timer, and so the longest burst.
const BURST: f64 = 0.004;
/// The segments that go unpaced into an empty path, as in an initial window.
const FIRST_BURST: f64 = 9.0;
/// The segments that a flow sends after a timeout: its oldest and its newest.
const TIMEOUT_PROBES: u8 = 2;
/// Timers tick in milliseconds.
const TICK: Duration = Duration::from_millis(1);

/// What tells paths apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct PathKey {
    /// `None` for all peers behind a route's one far end.
    pub(super) peer: Option<IpAddr>,
    /// A [hash](Paths::hash) of the carrier's address, since a peer in UDP chooses its inner one.
    pub(super) carrier: u32,
}

#[derive(Debug, Default)]
pub(super) struct Paths {
    table: Mutex<Table>,
    hasher: RandomState,
}

#[derive(Debug, Default)]
struct Table {
    paths: HashMap<PathKey, Arc<Mutex<Path>>>,
    next_sweep: Instant,
}

#[derive(Debug)]
struct Path {
    model: Bbr,
    in_flight: u64,
    /// The flows that have data to deliver, and those of them that the window or the pace holds back.
    senders: u32,
    waiting: u32,
    /// Flows take turns: each draws a place in the bytes to send, and goes when the pace gets there.
    /// Places are not times, so a change of the pace moves all that wait.
    drawn: f64,
    served: f64,
    served_at: Instant,
    /// The pace has gone unused since the last segment.
    was_idle: bool,
    /// The highest precedence that is held back, and until when that keeps lower ones waiting.
    urgent: (u8, Instant),
    black_hole: Option<BlackHole>,
}

/// What a flow has found out about a path that drops large packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BlackHole {
    /// The largest packet that is known to cross.
    pub(super) mtu: u32,
    /// When larger ones are to be tried, by whichever flow is there then.
    pub(super) probe_at: Instant,
}

impl Paths {
    pub(super) fn hash(&self, address: IpAddr) -> u32 {
        self.hasher.hash_one(address) as u32
    }

    /// The rate of the path that was used last, in bytes a second.
    pub(super) fn latest_rate(&self) -> Option<f64> {
        // The copy keeps flows that begin from waiting for the search.
        let paths: Vec<_> = lock(&self.table).paths.values().cloned().collect();
        let latest = paths.iter().max_by_key(|path| lock(path).served_at)?;
        Some(lock(latest).model.rate())
    }

    /// `segment` and `rtt` start the model of a path that is new.
    pub(super) fn join(&self, key: PathKey, segment: u16, rtt: Duration, now: Instant) -> Share {
        let new = || Path::new(segment, rtt, now);
        let mut table = lock(&self.table);
        let shared = table.paths.get(&key).cloned().unwrap_or_else(|| {
            let path = Arc::new(Mutex::new(new()));
            if table.make_room(now) {
                table.paths.insert(key, path.clone());
            }
            path
        });
        drop(table);
        let mut path = lock(&shared);
        if path.is_unused_for(PATH_LIFETIME, now) {
            *path = new();
        }
        path.senders += 1;
        path.model.allow_segment(segment);
        let rate = path.model.pacing_rate();
        drop(path);
        Share { path: shared, in_flight: 0, place: None, is_waiting: false, probes: None, rate }
    }
}

impl Table {
    fn make_room(&mut self, now: Instant) -> bool {
        if self.paths.len() >= MAX_PATHS && now >= self.next_sweep {
            self.paths.retain(|_, path| !lock(path).is_unused_for(CROWDED_LIFETIME, now));
            self.next_sweep = now + CROWDED_LIFETIME;
        }
        self.paths.len() < MAX_PATHS
    }
}

impl Path {
    fn new(segment: u16, rtt: Duration, now: Instant) -> Self {
        Self {
            model: Bbr::new(segment, rtt, now),
            in_flight: 0,
            senders: 0,
            waiting: 0,
            drawn: 0.0,
            served: 0.0,
            served_at: now,
            was_idle: true,
            urgent: (0, Instant::ZERO),
            black_hole: None,
        }
    }

    fn is_unused_for(&self, time: Duration, now: Instant) -> bool {
        self.senders == 0 && now - self.served_at > time
    }

    /// Moves the pace on to `now`.
    fn serve(&mut self, rate: f64, now: Instant) {
        let is_empty = self.in_flight == 0 && self.waiting == 0;
        let served = self.served + rate * (now - self.served_at).as_secs_f64();
        let most = self.served.max(self.drawn + rate * BURST);
        self.was_idle |= is_empty || (served > most && self.waiting == 0);
        (self.served, self.served_at) = (served.min(most), self.served_at.max(now));
        if is_empty {
            self.served = self.served.max(self.drawn + FIRST_BURST * self.model.segment());
        }
    }

    fn draw(&mut self, len: u64) -> f64 {
        let place = self.drawn;
        self.drawn += len as f64;
        place
    }
}

/// One flow's part in a path, for as long as it has data to deliver.
#[derive(Debug)]
pub(super) struct Share {
    path: Arc<Mutex<Path>>,
    /// What the path counts of this flow's data.
    in_flight: u64,
    place: Option<f64>,
    is_waiting: bool,
    /// From a timeout until the peer is heard: the segments that may still go. Nothing of the flow
    /// counts as in flight then, so that a dead peer does not take up the window of the others.
    probes: Option<u8>,
    /// The flow's part of the pace when it last asked, in bytes a second.
    pub(super) rate: f64,
}

/// A segment that is ready to go.
#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    pub(super) len: u64,
    /// The flow's own data in flight.
    pub(super) in_flight: u64,
    pub(super) precedence: u8,
}

impl Share {
    /// Allows a segment now, or says when to ask again. [`Instant::NEVER`] means on the flow's next
    /// acknowledgement.
    pub(super) fn admit(&mut self, request: Request, now: Instant) -> Result<(), Instant> {
        if let Some(probes) = self.probes {
            return if probes > 0 || request.in_flight == 0 { Ok(()) } else { Err(Instant::NEVER) };
        }
        let Request { len, in_flight, precedence } = request;
        let mut path = lock(&self.path);
        path.in_flight =
            path.in_flight + in_flight - std::mem::replace(&mut self.in_flight, in_flight);
        let (window, rate) = (path.model.window(now), path.model.pacing_rate());
        self.rate = rate / f64::from(path.waiting.max(1));
        // In a full window only the flows that have less than their part go on, and slowly.
        let is_full = path.in_flight + len > window;
        let rate = if is_full { rate / 2.0 } else { rate };
        path.serve(rate, now);
        let patience = (path.model.round_trip() / 4).max(TICK);
        let verdict = if in_flight == 0 && (len as f64) < path.model.segment() / 2.0 {
            // A keystroke or a request does not queue behind the turns of bulk flows.
            Ok(())
        } else if path.urgent.0 > precedence && path.urgent.1 > now {
            Err(path.urgent.1)
        } else if is_full && in_flight > 0 && in_flight + len > window / u64::from(path.senders) {
            Err(Instant::NEVER)
        } else {
            let ahead = *self.place.get_or_insert_with(|| path.draw(len)) - path.served;
            let wait = Duration::try_from_secs_f64(ahead / rate).unwrap_or(patience).min(patience);
            if ahead <= 0.0 { Ok(()) } else { Err(now + wait.max(TICK / 16)) }
        };
        if let Err(until) = verdict {
            path.waiting += u32::from(!std::mem::replace(&mut self.is_waiting, true));
            if precedence > 0 && (precedence >= path.urgent.0 || path.urgent.1 <= now) {
                path.urgent = (precedence, until.min(now + patience) + 2 * TICK);
            }
        } else {
            path.waiting -= u32::from(std::mem::take(&mut self.is_waiting));
        }
        verdict
    }

    /// Counts a segment that goes now, [admitted](Self::admit) or not.
    pub(super) fn note_sent(&mut self, len: u64, now: Instant) -> Stamp {
        let mut path = lock(&self.path);
        let (in_flight, was_idle) = (path.in_flight, std::mem::take(&mut path.was_idle));
        if self.place.take().is_none() {
            path.draw(len);
        }
        match &mut self.probes {
            Some(probes) => *probes = probes.saturating_sub(1),
            None => (path.in_flight, self.in_flight) = (in_flight + len, self.in_flight + len),
        }
        path.model.stamp(in_flight, was_idle || self.probes.is_some(), now)
    }

    pub(super) fn learn(&mut self, feedback: &Feedback, in_flight: u64, now: Instant) {
        self.probes = self.probes.filter(|_| feedback.delivered + feedback.lost == 0);
        let in_flight = if self.probes.is_some() { 0 } else { in_flight };
        let mut path = lock(&self.path);
        let total = path.in_flight + in_flight - std::mem::replace(&mut self.in_flight, in_flight);
        path.in_flight = total;
        path.model.learn(feedback, total, now);
    }

    /// The flow has nothing that it could send. While it counted as held back, the path would seem
    /// busy, and the little that other flows send would pass for its rate. Data that best effort
    /// has given up leaves the window too, since no acknowledgement may come for it.
    pub(super) fn rest(&mut self, in_flight: u64) {
        let gone = self.in_flight.saturating_sub(in_flight);
        if self.is_waiting || gone > 0 {
            let mut path = lock(&self.path);
            path.waiting -= u32::from(std::mem::take(&mut self.is_waiting));
            (path.in_flight, self.in_flight) = (path.in_flight - gone, self.in_flight - gone);
        }
    }

    pub(super) fn note_congestion(&self, now: Instant) {
        lock(&self.path).model.note_congestion(now);
    }

    pub(super) fn note_timeout(&mut self) {
        self.withdraw();
        self.probes = Some(TIMEOUT_PROBES);
    }

    fn withdraw(&mut self) {
        let mut path = lock(&self.path);
        path.in_flight -= std::mem::take(&mut self.in_flight);
        path.waiting -= u32::from(std::mem::take(&mut self.is_waiting));
    }

    pub(super) fn black_hole(&self) -> Option<BlackHole> {
        lock(&self.path).black_hole
    }

    pub(super) fn set_black_hole(&self, hole: Option<BlackHole>) {
        lock(&self.path).black_hole = hole;
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.withdraw();
        lock(&self.path).senders -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn join(paths: &Paths, peer: u32, carrier: u32, seconds: u64) -> Share {
        let key = PathKey { peer: Some(Ipv4Addr::from_bits(peer).into()), carrier };
        paths.join(key, 1000, TICK, Instant::ZERO + Duration::from_secs(seconds))
    }

    #[test]
    fn flows_share_a_path_only_with_the_same_peer_at_the_same_carrier_address() {
        let paths = Paths::default();
        let first = join(&paths, 1, 1, 0);
        let is_shared =
            |peer, carrier| Arc::ptr_eq(&first.path, &join(&paths, peer, carrier, 0).path);
        assert!(is_shared(1, 1) && !is_shared(2, 1) && !is_shared(1, 2));
    }

    #[test]
    fn a_path_is_forgotten_after_long_disuse() {
        let paths = Paths::default();
        let hole = Some(BlackHole { mtu: 1000, probe_at: Instant::ZERO });
        join(&paths, 1, 0, 0).set_black_hole(hole);
        assert_eq!(join(&paths, 1, 0, 599).black_hole(), hole);
        assert_eq!(join(&paths, 1, 0, 601).black_hole(), None);
    }

    #[test]
    fn a_full_table_keeps_the_paths_in_use_and_makes_room_later() {
        let paths = Paths::default();
        let used = join(&paths, 0, 0, 0);
        (1..2 * MAX_PATHS as u32).for_each(|peer| drop(join(&paths, peer, 0, 0)));
        assert_eq!(lock(&paths.table).paths.len(), MAX_PATHS);
        drop(join(&paths, u32::MAX, 0, 6));
        assert_eq!(lock(&paths.table).paths.len(), 2);
        assert!(Arc::ptr_eq(&used.path, &join(&paths, 0, 0, 6).path));
    }

    #[test]
    fn a_flow_that_times_out_gives_up_or_leaves_frees_its_part_of_the_window() {
        let paths = Paths::default();
        let [mut first, mut second, third] = [(); 3].map(|()| join(&paths, 1, 0, 0));
        first.note_sent(1000, Instant::ZERO);
        second.note_sent(300, Instant::ZERO);
        first.note_timeout();
        assert_eq!(lock(&third.path).in_flight, 300);
        second.rest(100);
        assert_eq!(lock(&third.path).in_flight, 100);
        drop(second);
        assert_eq!(lock(&third.path).in_flight, 0);
    }
}
