//! A result's time series without the wait that follows the measurement.

use super::{Interval, RunResult};

impl Interval {
    pub(crate) fn end_s(&self) -> f64 {
        self.start_s + self.duration_s
    }
}

impl RunResult {
    pub(crate) fn warmup_s(&self) -> f64 {
        self.intervals.iter().filter(|it| it.warmup).map(Interval::end_s).fold(0.0, f64::max)
    }

    /// The intervals, with the last one cut back to the end of the measurement.
    ///
    /// As recorded, it includes the wait for late replies, when no load is offered. Its rate would
    /// then show a dip that the server never had.
    pub(crate) fn intervals_under_load(&self) -> Vec<Interval> {
        let mut intervals = self.intervals.clone();
        let end = self.warmup_s() + self.duration_s;
        // The intervals of a merged result have been cut already.
        if self.machines.is_none()
            && let Some((last, earlier)) = intervals.split_last_mut()
            && last.end_s() > end
        {
            let in_time = (self.exchanges_per_s * self.duration_s).round() as u64;
            let measured = earlier.iter().filter(|interval| !interval.warmup);
            let rest = measured.fold(in_time, |rest, it| rest.saturating_sub(it.exchanges));
            last.exchanges = last.exchanges.min(rest);
            let late = last.late.take().unwrap_or_default();
            last.failures = last.failures.saturating_sub(late.failures);
            last.retransmissions = last.retransmissions.saturating_sub(late.retransmissions);
            last.duration_s = (end - last.start_s).max(0.0);
        }
        intervals
    }
}
