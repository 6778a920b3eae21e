//! One direction of a link that behaves as `tpgate-bench link` does.

use std::collections::{BTreeMap, VecDeque};
use std::f64::consts::TAU;
use std::ops::Range;

use fastrand::Rng;

/// The lowest rate of a link that swings, as a part of its highest, and the seconds of one swing.
const TROUGH: f64 = 0.2;
const SWING_PERIOD: f64 = 20.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Swing {
    #[default]
    None,
    Smooth,
    Abrupt,
}

/// Both directions are alike. Times are in seconds.
#[derive(Clone, Debug)]
pub(crate) struct Path {
    /// The highest rate in Mbit/s, with IP headers.
    pub(crate) mbit: f64,
    pub(crate) swing: Swing,
    pub(crate) rtt: f64,
    /// In bytes.
    pub(crate) queue: f64,
    pub(crate) loss: f64,
    /// The most by which a packet is early or late, and whether it may overtake others.
    pub(crate) jitter: f64,
    pub(crate) reorders: bool,
    /// Longer packets vanish.
    pub(crate) mtu: usize,
    pub(crate) outage: Range<f64>,
}

impl Path {
    /// A clean path that queues one round trip, or 64 KiB.
    pub(crate) fn new(mbit: u32, rtt_millis: u32) -> Self {
        let (mbit, rtt) = (f64::from(mbit), f64::from(rtt_millis) / 1000.0);
        Self {
            mbit,
            swing: Swing::None,
            rtt,
            queue: (mbit * 125_000.0 * rtt).max(65_536.0),
            loss: 0.0,
            jitter: 0.0,
            reorders: false,
            mtu: 1500,
            outage: 0.0..0.0,
        }
    }

    /// Bytes a second.
    pub(crate) fn rate(&self, now: f64) -> f64 {
        let wave = (TAU * now / SWING_PERIOD).cos();
        let height = match self.swing {
            Swing::None => 1.0,
            Swing::Smooth => wave.midpoint(1.0),
            Swing::Abrupt => wave.signum().midpoint(1.0),
        };
        self.mbit * 125_000.0 * (TROUGH + (1.0 - TROUGH) * height)
    }
}

pub(crate) struct Link<P> {
    path: Path,
    rng: Rng,
    /// When each packet of the queue will have left, with its length.
    queue: VecDeque<(f64, usize)>,
    queued: usize,
    last_arrival: f64,
    travelling: BTreeMap<(u64, u64), P>,
    pub(crate) sent: u64,
    pub(crate) overflowed: u64,
}

impl<P> Link<P> {
    pub(super) fn new(path: Path, rng: Rng) -> Self {
        let (queue, travelling) = Default::default();
        Self { path, rng, queue, queued: 0, last_arrival: 0.0, travelling, sent: 0, overflowed: 0 }
    }

    pub(super) fn send(&mut self, packet: P, len: usize, now: f64) {
        let path = &self.path;
        self.sent += 1;
        while let Some((_, len)) = self.queue.pop_front_if(|(left_at, _)| *left_at <= now) {
            self.queued -= len;
        }
        if len > path.mtu {
            return;
        }
        if (self.queued + len) as f64 > path.queue {
            self.overflowed += 1;
            return;
        }
        let start = self.queue.back().map_or(now, |&(left_at, _)| left_at);
        let left_at = start + len as f64 / path.rate(start);
        self.queue.push_back((left_at, len));
        self.queued += len;
        if self.rng.f64() >= path.loss && !path.outage.contains(&left_at) {
            let arrival = left_at + path.rtt / 2.0 + path.jitter * (2.0 * self.rng.f64() - 1.0);
            self.last_arrival =
                if path.reorders { arrival } else { arrival.max(self.last_arrival) };
            self.travelling.insert(((self.last_arrival * 1e9) as u64, self.sent), packet);
        }
    }

    pub(super) fn receive(&mut self, now: f64) -> Option<P> {
        let first = self.travelling.first_entry()?;
        (first.key().0 as f64 <= now * 1e9).then(|| first.remove())
    }
}
