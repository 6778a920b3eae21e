//! When requests or sessions are due. It depends on nothing that the server does.

use fastrand::Rng;

use crate::scenario::{Pacing, Stage, exponential, nanos};

/// The share of the full load over time, in nanoseconds from the start.
#[derive(Clone, Debug)]
pub(super) struct Ramp(Vec<Leg>);

/// A straight piece of the ramp. The last is level and has no end.
#[derive(Clone, Copy, Debug, Default)]
struct Leg {
    start: f64,
    level: f64,
    slope: f64,
    /// Under the ramp up to `start`: the time that the full load would take for as many events.
    area: f64,
}

impl Ramp {
    pub(super) fn new(stages: &[Stage]) -> Self {
        let mut legs = Vec::new();
        let mut next = Leg { level: if stages.is_empty() { 1.0 } else { 0.0 }, ..Leg::default() };
        for stage in stages {
            let (time, level) = (nanos(stage.time.0) as f64, stage.level.0);
            if time > 0.0 {
                legs.push(Leg { slope: (level - next.level) / time, ..next });
            }
            let area = next.area + time * (next.level + level) / 2.0;
            next = Leg { start: next.start + time, level, slope: 0.0, area };
        }
        legs.push(next);
        Self(legs)
    }

    /// The last leg for which `has_begun` holds.
    fn leg(&self, has_begun: impl Fn(&Leg) -> bool) -> &Leg {
        &self.0[self.0.partition_point(has_begun).saturating_sub(1)]
    }

    pub(super) fn level(&self, time: u64) -> f64 {
        let leg = self.leg(|leg| leg.start <= time as f64);
        leg.level + leg.slope * (time as f64 - leg.start)
    }

    fn area(&self, time: u64) -> f64 {
        let leg = self.leg(|leg| leg.start <= time as f64);
        leg.area + (time as f64 - leg.start) * (leg.level + self.level(time)) / 2.0
    }

    /// The inverse of `area`. `u64::MAX` if the ramp ends at zero before.
    fn time(&self, area: f64) -> u64 {
        let leg = self.leg(|leg| leg.area < area);
        let rest = area - leg.area;
        let level = (leg.level * leg.level + 2.0 * leg.slope * rest).max(0.0).sqrt();
        (leg.start + 2.0 * rest / (leg.level + level)) as u64
    }
}

/// One thread's part of the events.
#[derive(Clone, Debug)]
pub(super) struct Schedule {
    ramp: Ramp,
    poisson: Option<Rng>,
    /// The mean area between two events.
    spacing: f64,
    /// The area at the next event, in spacings. Whole steps keep it exact.
    position: f64,
    next: u64,
}

impl Schedule {
    /// `phase`, between 0 and 1, keeps the threads from acting at the same moments.
    pub(super) fn new(rate: f64, ramp: Ramp, pacing: Pacing, phase: f64, mut rng: Rng) -> Self {
        let position = if pacing == Pacing::Poisson { exponential(&mut rng) } else { phase };
        let poisson = (pacing == Pacing::Poisson).then_some(rng);
        let mut schedule = Self { ramp, poisson, spacing: 1e9 / rate, position, next: u64::MAX };
        if rate > 0.0 {
            schedule.step(0.0);
        }
        schedule
    }

    /// In nanoseconds from the start.
    pub(super) fn next(&self) -> u64 {
        self.next
    }

    /// The mean time between two events at the full rate.
    pub(super) fn spacing(&self) -> u64 {
        self.spacing as u64
    }

    pub(super) fn advance(&mut self) {
        let step = self.poisson.as_mut().map_or(1.0, exponential);
        self.step(step);
    }

    /// Passes over the events before `time`, and returns their number: for Poisson, the likely one.
    pub(super) fn skip_to(&mut self, time: u64) -> u64 {
        if self.next >= time {
            return 0;
        }
        let count = (self.ramp.area(time) / self.spacing - self.position).ceil().max(1.0);
        self.step(count);
        count as u64
    }

    fn step(&mut self, events: f64) {
        self.position += events;
        self.next = self.ramp.time(self.position * self.spacing);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    fn schedule(rate: f64, stages: &[&str], pacing: Pacing) -> Schedule {
        let stages: Vec<Stage> = stages.iter().map(|stage| stage.parse().unwrap()).collect();
        Schedule::new(rate, Ramp::new(&stages), pacing, 0.5, Rng::with_seed(1))
    }

    fn each_second<const N: usize>(mut schedule: Schedule) -> [u64; N] {
        let mut counts = [0; N];
        while let Some(count) = counts.get_mut((schedule.next() / SECOND) as usize) {
            *count += 1;
            schedule.advance();
        }
        counts
    }

    #[test]
    fn a_constant_rate_does_not_drift() {
        assert_eq!(each_second(schedule(30_001.0, &[], Pacing::Constant)), [30_001; 20]);
        assert_eq!(schedule(0.0, &[], Pacing::Poisson).next(), u64::MAX);
    }

    #[test]
    fn a_ramp_gives_the_area_under_it_whether_walked_or_skipped() {
        let ramp = ["1s:0%", "2s:100%", "1s:100%", "0s:50%", "1s:0%"];
        let expected = [0, 250, 750, 1000, 250, 0];
        assert_eq!(each_second(schedule(1000.0, &ramp, Pacing::Constant)), expected);
        let mut skipped = schedule(1000.0, &ramp, Pacing::Constant);
        assert_eq!([1, 2, 3, 4, 5, 6].map(|second| skipped.skip_to(second * SECOND)), expected);
    }

    #[test]
    fn poisson_counts_have_a_variance_equal_to_their_mean() {
        let counts = each_second::<2000>(schedule(100.0, &[], Pacing::Poisson)).map(|n| n as f64);
        let mean = counts.iter().sum::<f64>() / 2000.0;
        let variance = counts.iter().map(|n| (n - mean).powi(2)).sum::<f64>() / 2000.0;
        assert!(
            (99.0..101.0).contains(&mean) && (90.0..110.0).contains(&variance),
            "{mean} {variance}"
        );
    }
}
