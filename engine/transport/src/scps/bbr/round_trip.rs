//! The round trip of a path without our own queue, and whether others keep a queue there.
//!
//! Times are in seconds. The estimate is a mean and not the least sample, since a window that is
//! made for the luckiest packet cannot fill a path with jitter.

use std::time::Duration;

use crate::Instant;

/// A probe is due after this time, or after this many round trips if they take longer.
const PROBE_INTERVAL: f64 = 10.0;
const PROBE_ROUND_TRIPS: f64 = 30.0;
/// What timers and scheduling may add to a round trip.
pub(super) const SLACK: f64 = 0.002;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Samples {
    sum: f64,
    count: u32,
    least: f64,
}

impl Samples {
    pub(super) fn add(&mut self, rtt: f64) {
        self.least = if self.count == 0 { rtt } else { self.least.min(rtt) };
        (self.sum, self.count) = (self.sum + rtt, self.count.saturating_add(1));
    }

    /// The least and the mean.
    pub(super) fn summary(&self) -> Option<(f64, f64)> {
        (self.count > 0).then(|| (self.least, self.sum / f64::from(self.count)))
    }
}

/// ProbeRTT: the window shrinks to less than the path holds, for a part of one round trip.
#[derive(Clone, Copy, Debug)]
struct Probe {
    window: f64,
    /// No long queue has prompted it.
    is_routine: bool,
    /// The segments that are sent in this time measure the path. It begins when the queue is gone.
    measuring: Option<(Instant, Instant)>,
    samples: Samples,
}

#[derive(Debug)]
pub(super) struct RoundTrip {
    /// What windows are made for.
    pub(super) base: f64,
    pub(super) smoothed: f64,
    /// The base when nobody kept a queue.
    floor: f64,
    is_measured: bool,
    confirmed_at: Instant,
    probe: Option<Probe>,
    /// Probes in a row that found a queue, and those of them that agreed with the one before.
    failures: u8,
    agreements: u8,
    last_found: f64,
    /// There has been no probe, or the last left a doubt, so the next does not wait.
    pub(super) is_in_doubt: bool,
    /// When a long queue last proved to be our own, on a link that had become slower.
    explained_at: Option<Instant>,
}

impl RoundTrip {
    pub(super) fn new(guess: f64, now: Instant) -> Self {
        Self {
            base: guess,
            smoothed: guess,
            floor: guess,
            is_measured: false,
            confirmed_at: now,
            probe: None,
            failures: 0,
            agreements: 0,
            last_found: 0.0,
            is_in_doubt: true,
            explained_at: None,
        }
    }

    /// Whether there is a queue that stays when we take ours away.
    pub(super) fn is_contended(&self) -> bool {
        self.failures >= 2
    }

    pub(super) fn is_probing(&self) -> bool {
        self.probe.is_some()
    }

    pub(super) fn probe_window(&self, now: Instant) -> Option<f64> {
        let probe = self.probe.as_ref()?;
        probe.measuring.is_none_or(|(_, until)| now < until).then_some(probe.window)
    }

    fn interval(&self) -> f64 {
        PROBE_INTERVAL.max(PROBE_ROUND_TRIPS * self.floor)
    }

    /// The age of the estimate, where 1 is due for a probe.
    pub(super) fn age(&self, now: Instant) -> f64 {
        (now - self.confirmed_at).as_secs_f64() / self.interval()
            + f64::from(u8::from(self.is_in_doubt))
    }

    /// `rate` is the latest, in bytes a second. A routine probe idles the link for a tenth of a
    /// round trip. One that has a queue to explain goes deeper.
    pub(super) fn start_probe(&mut self, rate: f64, is_routine: bool, least: f64) {
        let depth = match (self.failures, is_routine && !self.is_in_doubt) {
            (0, true) => 0.9,
            (0, false) => 0.8,
            _ => 0.6,
        };
        let window = (depth * rate * self.base).max(least);
        self.probe =
            Some(Probe { window, is_routine, measuring: None, samples: Samples::default() });
    }

    pub(super) fn has_explained_queue(&self, now: Instant) -> bool {
        self.explained_at.is_some_and(|at| (now - at).as_secs_f64() < 3.0 * self.interval())
    }

    /// `segment_time` is what the link takes for a segment.
    pub(super) fn note_in_flight(&mut self, bytes: f64, segment_time: f64, now: Instant) {
        if let Some(probe) = self.probe.as_mut().filter(|probe| bytes <= probe.window) {
            let length = (self.base / 4.0).max(6.0 * segment_time).clamp(SLACK, 60.0);
            probe.measuring.get_or_insert((now, now + Duration::from_secs_f64(length)));
        }
    }

    pub(super) fn sample(&mut self, rtt: f64, sent_at: Instant, segment_time: f64, now: Instant) {
        if !std::mem::replace(&mut self.is_measured, true) {
            (self.base, self.floor, self.smoothed) = (rtt, rtt, rtt);
        }
        self.smoothed += (rtt - self.smoothed) / 8.0;
        let Some(Probe { measuring: Some((from, until)), samples, is_routine, .. }) =
            &mut self.probe
        else {
            return;
        };
        if sent_at >= *until {
            let (found, is_routine) = (samples.summary(), *is_routine);
            self.probe = None;
            if let Some((least, mean)) = found {
                // The queue before the first probe is Startup's, and says nothing of a changing rate.
                let is_first = self.last_found == 0.0;
                self.conclude(least, mean, SLACK + 2.0 * segment_time, now);
                if !is_routine && !is_first && self.failures == 0 {
                    self.explained_at = Some(now);
                }
            }
        } else if sent_at >= *from {
            samples.add(rtt);
        }
    }

    fn conclude(&mut self, least: f64, mean: f64, slack: f64, now: Instant) {
        // A pause of either host raises the mean, and must not count for much.
        let found = (least + mean) / 2.0;
        let agrees = (found - self.last_found).abs() <= 0.02 * found + SLACK / 2.0;
        self.agreements = if agrees && self.is_contended() { self.agreements + 1 } else { 0 };
        // A rival's queue rises and falls. A delay that stays the same is the path's own.
        if self.agreements >= 2 {
            self.floor = found;
        }
        let is_clear = least <= 1.08 * self.floor + slack;
        self.failures = if is_clear { 0 } else { self.failures.saturating_add(1) };
        self.is_in_doubt = self.failures == 1 || (is_clear && found < 0.9 * self.base - SLACK);
        if self.failures != 1 {
            self.base = found;
        }
        (self.floor, self.last_found, self.confirmed_at) = (self.floor.min(found), found, now);
    }

    /// Takes the mean of a whole round. One that met no queue saves a probe.
    pub(super) fn note_round(&mut self, mean: f64, now: Instant) {
        if mean <= 1.02 * self.floor {
            (self.confirmed_at, self.failures) = (now, 0);
        }
        (self.base, self.floor) = (self.base.min(mean), self.floor.min(mean));
    }
}
