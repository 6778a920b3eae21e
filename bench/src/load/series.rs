//! The time series of a run, merged from its threads, and the HdrHistogram interval log.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::IntervalLogWriterBuilder;

use super::plan::Plan;
use super::shared::Shared;
use super::stats::Sample;
use crate::result::Interval;
use crate::scenario::nanos;

pub(super) struct Series<'a> {
    threads: usize,
    warmup: u64,
    /// By their start, with the number of threads that have reported.
    incomplete: BTreeMap<u64, (usize, Sample)>,
    intervals: Vec<Interval>,
    log: Option<&'a mut dyn Write>,
    log_has_header: bool,
    /// A full disk does not stop the load.
    log_outcome: io::Result<()>,
}

impl<'a> Series<'a> {
    pub(super) fn new(plan: &Plan, log: Option<&'a mut dyn Write>) -> Self {
        Self {
            threads: plan.threads,
            warmup: nanos(plan.scenario.warmup),
            incomplete: BTreeMap::new(),
            intervals: Vec::new(),
            log,
            log_has_header: false,
            log_outcome: Ok(()),
        }
    }

    pub(super) fn intervals(&self) -> &[Interval] {
        &self.intervals
    }

    pub(super) fn add(&mut self, sample: &Sample, shared: &Shared<'_>) {
        let (reports, sum) = self.incomplete.entry(sample.start).or_default();
        sum.merge(sample);
        *reports += 1;
        if *reports == self.threads
            && let Some((_, sample)) = self.incomplete.remove(&sample.start)
        {
            self.push(&sample, shared);
        }
    }

    /// Threads that were interrupted may have stopped in different intervals.
    pub(super) fn finish(mut self, shared: &Shared<'_>) -> io::Result<Vec<Interval>> {
        while let Some((_, (_, sample))) = self.incomplete.pop_first() {
            self.push(&sample, shared);
        }
        self.log_outcome.map(|()| self.intervals)
    }

    fn push(&mut self, sample: &Sample, shared: &Shared<'_>) {
        let start = Duration::from_nanos(sample.start);
        let duration = Duration::from_nanos(sample.end.saturating_sub(sample.start));
        let warmup = sample.start < self.warmup;
        self.intervals.push(Interval {
            start_s: start.as_secs_f64(),
            duration_s: duration.as_secs_f64(),
            warmup,
            exchanges: sample.exchanges,
            failures: sample.failures,
            retransmissions: sample.retransmissions,
            late: sample.late,
            open_flows: sample.open_flows,
            latency_us: sample.latency.latency(),
        });
        if !warmup && self.log_outcome.is_ok() {
            let age = Duration::from_nanos(shared.start().map_or(0, |start| shared.now() - start));
            self.log_outcome = self.write_log(sample, start, duration, SystemTime::now() - age);
        }
    }

    fn write_log(
        &mut self,
        sample: &Sample,
        start: Duration,
        duration: Duration,
        origin: SystemTime,
    ) -> io::Result<()> {
        let Some(log) = &mut self.log else { return Ok(()) };
        let (mut builder, mut lines) = (IntervalLogWriterBuilder::new(), Vec::new());
        if !std::mem::replace(&mut self.log_has_header, true) {
            builder.add_comment("Latency of exchanges, in nanoseconds");
            builder.with_start_time(origin).with_base_time(origin);
        }
        let mut serializer = V2DeflateSerializer::new();
        let mut writer = builder.begin_log_with(&mut lines, &mut serializer)?;
        writer
            .write_histogram(&sample.latency.0, start, duration, None)
            .map_err(io::Error::other)?;
        log.write_all(&lines)
    }
}
