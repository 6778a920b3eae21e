//! Congestion control by a model of the path, after BBR (draft-ietf-ccwg-bbr-01).
//!
//! The model is BBR's: the highest recent delivery rate, the round trip without a queue, and how far
//! acknowledgements bunch. So are Startup and ProbeRTT. In place of ProbeBW's cycle of gains, the
//! window keeps a short queue all the time, the *headroom*. The link then never idles, random loss
//! costs only itself, and a rising rate shows at once. Loss counts as congestion only where it stands
//! out from the path's usual loss.
//!
//! Sizes are in bytes of data, times in seconds and rates in bytes a second.

mod delivery;
mod loss;
mod rival;
mod round_trip;

use std::time::Duration;

use crate::Instant;
use delivery::Delivery;
pub(super) use delivery::Stamp;
use loss::Losses;
use rival::Rival;
use round_trip::{RoundTrip, SLACK, Samples};

/// RFC 6928.
const INITIAL_SEGMENTS: f64 = 10.0;
const MIN_SEGMENTS: f64 = 4.0;
/// 4 ln 2, which doubles the delivery rate in each round.
const STARTUP_GAIN: f64 = 2.77;
/// For a path that has become faster, and for Startup once it meets a queue.
const UP_GAIN: f64 = 1.75;
/// The queue to keep, as a part of the round trip: where the link has room for it, and at least.
const MAX_HEADROOM: f64 = 0.2;
const MIN_HEADROOM: f64 = 0.03;
const HEADROOM_STEP: f64 = 0.005;
/// The rounds for which a delivery rate is remembered.
const RATE_ROUNDS: usize = 10;
/// Shorter rounds would measure the hosts' scheduling.
const MIN_ROUND: Duration = Duration::from_millis(5);
/// The most that the window allows for bunched acknowledgements.
const MAX_BUNCHING: f64 = 0.2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Startup,
    Cruise,
    Up,
}

/// A first window that is mostly lost may only have met the full queue of others, and leaves no rate to
/// go by. So Startup then has one more try, after a round without loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Restart {
    Unused,
    Due,
    Used,
}

/// What one acknowledgement, or a timer, has shown.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Feedback {
    pub(super) delivered: u64,
    pub(super) lost: u64,
    /// The stamp of the latest segment that was delivered, and when it was sent.
    pub(super) latest: Option<(Stamp, Instant)>,
    pub(super) rtt: Option<Duration>,
}

/// A round lasts until data that was sent in it is delivered.
#[derive(Clone, Copy, Debug, Default)]
struct Round {
    began_at: Instant,
    /// All that had been delivered by then.
    delivered_before: u64,
    lost: f64,
    rtts: Samples,
    /// The highest delivery rate, and whether the senders kept the path busy for any sample.
    rate: f64,
    was_busy: bool,
    bunching: f64,
}

#[derive(Debug)]
pub(super) struct Bbr {
    segment: f64,
    phase: Phase,
    delivery: Delivery,
    rtt: RoundTrip,
    round: Round,
    /// The highest delivery rates of the last busy rounds, newest first, and the highest of all.
    rates: [f64; RATE_ROUNDS],
    rate: f64,
    /// The mean rate of the last round, and the bytes that it delivered.
    last_round: (f64, f64),
    /// The rate when it last grew by a quarter, and the rounds since.
    plateau: (f64, u8),
    /// Rounds in a row with a steady rate, and a longer queue than ours should be.
    long_rounds: u8,
    headroom: f64,
    bunching: f64,
    losses: Losses,
    /// One response answers for all congestion until then.
    responded_until: Instant,
    rival: Option<Rival>,
    restart: Restart,
}

impl Bbr {
    pub(super) fn new(segment: u16, rtt: Duration, now: Instant) -> Self {
        Self {
            segment: segment.into(),
            phase: Phase::Startup,
            delivery: Delivery::default(),
            rtt: RoundTrip::new(rtt.as_secs_f64(), now),
            round: Round { began_at: now, ..Round::default() },
            rates: [0.0; RATE_ROUNDS],
            rate: 0.0,
            last_round: (0.0, 0.0),
            plateau: (0.0, 0),
            long_rounds: 0,
            headroom: MAX_HEADROOM,
            bunching: 0.0,
            losses: Losses::default(),
            responded_until: Instant::ZERO,
            rival: None,
            restart: Restart::Unused,
        }
    }

    /// The least windows are counted in segments, and have to hold those of every flow.
    pub(super) fn allow_segment(&mut self, len: u16) {
        self.segment = self.segment.max(len.into());
    }

    /// The largest of any flow.
    pub(super) fn segment(&self) -> f64 {
        self.segment
    }

    /// Bytes of data a second.
    pub(super) fn rate(&self) -> f64 {
        self.rate
    }

    pub(super) fn round_trip(&self) -> Duration {
        Duration::from_secs_f64(self.rtt.smoothed)
    }

    fn gain(&self) -> f64 {
        match self.phase {
            Phase::Startup if !self.has_queue(self.rtt.smoothed, 1.0) => STARTUP_GAIN,
            Phase::Startup | Phase::Up => UP_GAIN,
            // A lost segment takes its place in the window for a round trip too.
            Phase::Cruise => 1.0 + self.headroom * (1.0 + self.losses.usual() / MAX_HEADROOM),
        }
    }

    fn model_window(&self) -> f64 {
        let pipe = self.rate * self.rtt.base;
        let queue = (self.gain() - 1.0) * pipe;
        let bunching = self.bunching.min(self.rate * MAX_BUNCHING);
        let least = if self.phase == Phase::Startup { INITIAL_SEGMENTS } else { MIN_SEGMENTS };
        let queue = queue.max(queue / 2.0 + bunching).max(2.0 * self.segment + self.rate * SLACK);
        (pipe + queue).max(least * self.segment)
    }

    fn rival_window(&self) -> f64 {
        self.rival.map_or(0.0, |rival| rival.window * self.segment)
    }

    /// The most to have in flight.
    pub(super) fn window(&self, now: Instant) -> u64 {
        // Beside rivals the model's round trip includes their queue, so it only stands in for a
        // rival's window that random loss keeps small.
        let share = if self.rival.is_some() && self.losses.usual() < 0.002 { 0.5 } else { 1.0 };
        let usual = || (share * self.model_window()).max(self.rival_window());
        self.rtt.probe_window(now).unwrap_or_else(usual) as u64
    }

    pub(super) fn pacing_rate(&self) -> f64 {
        let least = match self.phase {
            Phase::Startup => INITIAL_SEGMENTS * self.segment / self.rtt.base.max(1e-4),
            _ => {
                (MIN_SEGMENTS * self.segment).max(self.rival_window()) / self.rtt.smoothed.max(1e-4)
            }
        };
        (self.gain() + self.headroom / 8.0) * self.rate.max(least)
    }

    fn segment_time(&self) -> f64 {
        (self.segment / self.last_round.0.max(1.0)).min(self.rtt.base)
    }

    /// For a segment that is sent now. `was_idle` says that the senders have left a chance unused.
    pub(super) fn stamp(&mut self, in_flight: u64, was_idle: bool, now: Instant) -> Stamp {
        self.delivery.stamp(in_flight, was_idle, now)
    }

    pub(super) fn learn(&mut self, feedback: &Feedback, in_flight: u64, now: Instant) {
        self.rtt.note_in_flight(in_flight as f64, self.segment_time(), now);
        self.round.lost += feedback.lost as f64;
        if feedback.lost > 0 {
            let half = INITIAL_SEGMENTS / 2.0 * self.segment;
            let is_shut_out = self.round.lost > half && (self.delivery.delivered as f64) < half;
            if is_shut_out && self.restart == Restart::Unused {
                self.restart = Restart::Due;
            }
            self.reduce_rival(now);
            if self.is_loss_unusual() {
                self.note_congestion(now);
            }
        }
        if let Some(rtt) = feedback.rtt {
            let sent_at = Instant::ZERO + (now - Instant::ZERO).saturating_sub(rtt);
            let rtt = rtt.as_secs_f64().max(1e-6);
            self.round.rtts.add(rtt);
            self.rtt.sample(rtt, sent_at, self.segment_time(), now);
        }
        let rate = self.delivery.sample(feedback.delivered, feedback.latest, now);
        let Some(((stamp, _), rate)) = feedback.latest.zip(rate) else { return };
        (self.round.rate, self.rate) = (self.round.rate.max(rate), self.rate.max(rate));
        self.round.was_busy |= !stamp.is_app_limited;
        let excess = self.delivery.excess(feedback.delivered, self.rate, now);
        self.round.bunching = self.round.bunching.max(excess);
        if let Some(rival) = self.rival.as_mut().filter(|_| !stamp.is_app_limited) {
            rival.grow(feedback.delivered as f64 / self.segment, now);
        }
        if self.phase == Phase::Up && self.has_queue(self.rtt.smoothed, 1.0) {
            self.phase = Phase::Cruise;
        }
        if stamp.delivered >= self.round.delivered_before && now - self.round.began_at >= MIN_ROUND
        {
            self.end_round(now);
        }
    }

    /// Whether this round has lost more segments than chance explains.
    fn is_loss_unusual(&self) -> bool {
        let delivered = (self.delivery.delivered - self.round.delivered_before) as f64;
        let sent = (delivered + self.round.lost).max(self.last_round.1) / self.segment;
        // In Startup the usual loss is hardly known yet.
        let margin = if self.phase == Phase::Startup { 3.0 + 0.08 * sent } else { 0.0 };
        self.round.lost / self.segment > self.losses.plausible(sent) + margin
    }

    /// A queue has overflowed, or a router has said that it is about to.
    pub(super) fn note_congestion(&mut self, now: Instant) {
        self.reduce_rival(now);
        if now < self.responded_until {
            return;
        }
        self.responded_until = now + self.round_trip().mul_f64(1.5);
        self.losses.forget_recent();
        if self.phase == Phase::Cruise {
            // A queue of more than a round trip has room for ours. The link has only become slower.
            let is_deep = self.rival.is_none() && self.rtt.smoothed > 2.5 * self.rtt.base;
            if !is_deep {
                self.headroom = (self.headroom / 2.0).max(MIN_HEADROOM);
            }
            let proven =
                if self.rival.is_some() { 0.0 } else { self.round.rate.max(self.rates[0]) };
            self.limit_rate(proven.max(if is_deep { 0.85 } else { 0.7 } * self.rate));
        }
        self.phase = Phase::Cruise;
    }

    fn reduce_rival(&mut self, now: Instant) {
        let pause = self.round_trip().mul_f64(1.5);
        self.rival.iter_mut().for_each(|rival| rival.reduce(pause, now));
    }

    fn limit_rate(&mut self, most: f64) {
        self.rates.iter_mut().chain([&mut self.rate]).for_each(|rate| *rate = rate.min(most));
    }

    /// Whether `rtt` shows more than so many times the queue that we keep at most.
    fn has_queue(&self, rtt: f64, times: f64) -> bool {
        let ours = (MAX_HEADROOM * self.rtt.base).max(2.0 * self.segment_time() + SLACK);
        rtt > self.rtt.base + times * ours
    }

    fn end_round(&mut self, now: Instant) {
        let next =
            Round { began_at: now, delivered_before: self.delivery.delivered, ..Round::default() };
        let round = std::mem::replace(&mut self.round, next);
        let delivered = (self.delivery.delivered - round.delivered_before) as f64;
        let is_gentle =
            self.headroom < 2.0 * MIN_HEADROOM && 3.0 * self.rival_window() < self.model_window();
        let is_blameless = is_gentle || !round.was_busy || self.phase == Phase::Startup;
        let (lost, sent) = (round.lost / self.segment, (delivered + round.lost) / self.segment);
        let is_answered = round.began_at < self.responded_until && !is_blameless;
        let overflows = !is_answered && self.losses.note_round(lost, sent, is_blameless);
        let rtts = round.rtts.summary();
        if let Some((_, mean)) = rtts {
            self.rtt.note_round(mean, now);
        }
        self.rival = self.rival.filter(|_| self.rtt.is_contended());
        if !round.was_busy {
            self.rates[0] = self.rates[0].max(round.rate);
            return;
        }
        let (earlier, before) = (self.rates[0].max(self.rates[1]), self.last_round.0);
        self.last_round = (delivered / (now - round.began_at).as_secs_f64(), delivered);
        self.bunching += (round.bunching.min(delivered) - self.bunching) / 4.0;
        if self.rtt.is_contended() && self.rival.is_none() {
            let window = self.model_window().min(self.rate * self.rtt.smoothed);
            self.rival = Some(Rival::new((window / self.segment).max(MIN_SEGMENTS), now));
        }
        // A rate that is rising may be on its way back to the highest, which is then kept.
        if round.rate < 1.05 * self.rates[0] || round.rate >= self.rate {
            self.rates.rotate_right(1);
        }
        self.rates[0] = round.rate;
        self.rate = self.rates.into_iter().fold(0.0, f64::max);
        if overflows {
            self.note_congestion(now);
        } else if now >= self.responded_until {
            self.headroom = (self.headroom + HEADROOM_STEP).min(MAX_HEADROOM);
        }
        if let Some((least, mean)) = rtts {
            self.choose_phase(least, mean, round.rate > 1.1 * earlier, now);
            if self.restart == Restart::Due && round.lost == 0.0 {
                (self.restart, self.phase, self.plateau) =
                    (Restart::Used, Phase::Startup, (0.0, 0));
            }
            self.plan_probe(least, (0.85..1.07).contains(&(self.last_round.0 / before)), now);
        }
    }

    /// After a busy round with these round trips.
    fn choose_phase(&mut self, least: f64, mean: f64, is_faster: bool, now: Instant) {
        let has_grown = self.rate >= 1.25 * self.plateau.0;
        self.plateau = if has_grown {
            (self.rate, 0)
        } else {
            (self.plateau.0, self.plateau.1.saturating_add(1))
        };
        match self.phase {
            Phase::Startup if self.plateau.1 >= 3 || (self.has_queue(least, 2.0) && !has_grown) => {
                self.phase = Phase::Cruise;
            }
            Phase::Up if !is_faster => self.phase = Phase::Cruise,
            Phase::Cruise
                if is_faster
                    && !self.has_queue(mean, 0.5)
                    && self.rival.is_none()
                    && now >= self.responded_until =>
            {
                self.phase = Phase::Up;
            }
            _ => {}
        }
    }

    /// A probe is sized by the latest rate, so it waits a while for that to be steady.
    fn plan_probe(&mut self, least: f64, is_steady: bool, now: Instant) {
        if self.phase != Phase::Cruise || self.rtt.is_probing() {
            return;
        }
        let is_long = self.has_queue(least, 2.0) && self.rival.is_none();
        self.long_rounds =
            if is_long && is_steady { self.long_rounds.saturating_add(1) } else { 0 };
        // Where a falling rate has lately explained a long queue, the probe waits for a short one.
        let is_suspect = self.long_rounds >= 2 && !self.rtt.has_explained_queue(now);
        let is_cheap = is_steady && !is_long;
        let age = self.rtt.age(now);
        if age >= 3.0
            || (is_cheap && age >= 1.0)
            || is_suspect
            || (is_steady && self.rtt.is_in_doubt)
        {
            self.rtt.start_probe(self.last_round.0.min(self.rate), !is_long, 3.0 * self.segment);
            self.long_rounds = 0;
        }
    }
}
