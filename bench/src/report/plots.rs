//! The report's charts, with one line for each run.

use super::axis::Axis;
use super::chart::{COLOURS, Chart, Line};
use super::text::{compact, grouped, microseconds};
use crate::result::{Interval, Latency, RunResult};

pub(super) const WIDE: (u32, u32) = (2160, 720);
const HALF: (u32, u32) = (1040, 480);
const MOST_NINES: u32 = 7;
/// As a share of the interval before it.
const SHORTEST_LAST_INTERVAL: f64 = 0.25;

pub(super) fn lines(
    runs: &[RunResult],
    points: impl Fn(&RunResult) -> Vec<(f64, f64)>,
) -> Vec<Line> {
    let line =
        |(run, &colour)| Line { label: String::new(), colour, dots: false, points: points(run) };
    runs.iter().zip(COLOURS.iter().cycle()).map(line).collect()
}

pub(super) fn points(lines: &[Line]) -> impl Iterator<Item = (f64, f64)> + Clone {
    lines.iter().flat_map(|line| line.points.iter().copied())
}

fn latency_axis(lines: &[Line]) -> Axis {
    Axis::logarithmic("", points(lines).map(|(_, y)| y), microseconds)
}

/// Latency by percentile, with 90%, 99% and 99.9% evenly spaced. The slowest of n exchanges stands
/// at 1 - 1/n.
pub(super) fn percentiles(runs: &[RunResult]) -> Option<Chart> {
    let lines = lines(runs, |run| {
        let end = (run.latency_us.count.max(1) as f64).log10();
        let nines = |percentile: f64| (-(1.0 - percentile / 100.0).log10()).min(end);
        run.percentile_curve.iter().map(|p| (nines(p.percentile), p.latency_us)).collect()
    });
    let last = points(&lines).map(|(x, _)| x).reduce(f64::max)?;
    let ticks = (0..=(last.ceil() as u32).clamp(1, MOST_NINES)).map(|nines| {
        let decimals = nines.saturating_sub(2) as usize;
        (nines.into(), format!("{:.decimals$}%", 100.0 - 100.0 / 10f64.powi(nines as i32)))
    });
    let mut ticks: Vec<_> = ticks.collect();
    ticks.insert(1, (2f64.log10(), "50%".to_owned()));
    let (x, y) = (Axis::with_ticks("", ticks), latency_axis(&lines));
    Some(Chart { size: WIDE, x, y, lines, shaded_until: None })
}

/// Titles and charts. Those of failures and retransmissions appear only if there were any.
pub(super) fn over_time(runs: &[RunResult]) -> Vec<(&'static str, Chart)> {
    let intervals = || runs.iter().flat_map(|run| &run.intervals);
    if intervals().next().is_none() {
        return Vec::new();
    }
    let amount = |lines: &[Line]| Axis::linear("", points(lines).map(|(_, y)| y), compact);
    // The slowest replies often come after the end, so their charts keep the whole last interval.
    let recorded: fn(&RunResult) -> Vec<Interval> = |run| run.intervals.clone();
    let rate = |intervals: fn(&RunResult) -> Vec<Interval>, count: fn(&Interval) -> u64| {
        timeline(runs, intervals, amount, |interval| count(interval) as f64 / interval.duration_s)
    };
    let latency = |pick: fn(&Latency) -> f64| {
        timeline(runs, recorded, latency_axis, |Interval { latency_us, .. }| {
            if latency_us.count == 0 { f64::NAN } else { pick(latency_us) }
        })
    };
    let mut charts = vec![
        ("Exchanges a second", rate(steady_intervals, |interval| interval.exchanges)),
        ("Median latency", latency(|latency| latency.p50)),
        ("99th percentile", latency(|latency| latency.p99)),
        ("Slowest exchange", latency(|latency| latency.max)),
    ];
    if intervals().any(|interval| interval.failures > 0) {
        charts.push(("Failures a second", rate(counted_in_time, |interval| interval.failures)));
    }
    if intervals().any(|interval| interval.retransmissions > 0) {
        charts.push((
            "Retransmissions a second",
            rate(counted_in_time, |interval| interval.retransmissions),
        ));
    }
    let varies = |run: &RunResult| run.intervals.iter().any(|i| i.open_flows != run.flows.peak);
    if runs.iter().any(varies) {
        charts.push((
            "Open flows",
            timeline(runs, counted_in_time, amount, |interval| interval.open_flows as f64),
        ));
    }
    charts
}

/// The time for which every run was warming up.
pub(super) fn warmup(runs: &[RunResult]) -> Option<f64> {
    runs.iter().map(RunResult::warmup_s).reduce(f64::min).filter(|&seconds| seconds > 0.0)
}

/// The intervals under load, without a last one that is too short to give a rate.
fn steady_intervals(run: &RunResult) -> Vec<Interval> {
    let mut intervals = run.intervals_under_load();
    if let [.., before, last] = intervals[..]
        && last.duration_s < before.duration_s * SHORTEST_LAST_INTERVAL
    {
        intervals.pop();
    }
    intervals
}

/// In a result of the first release, the last interval's failures, retransmissions and flows cannot
/// be told from those of the wait after it.
fn counted_in_time(run: &RunResult) -> Vec<Interval> {
    let mut intervals = steady_intervals(run);
    let has_the_last = intervals.len() == run.intervals.len().max(2);
    intervals.pop_if(|_| has_the_last && run.histograms.is_none());
    intervals
}

/// Drawn as steps, because a value holds for its whole interval. All charts have one time axis.
fn timeline(
    runs: &[RunResult],
    intervals: fn(&RunResult) -> Vec<Interval>,
    y: impl Fn(&[Line]) -> Axis,
    value: impl Fn(&Interval) -> f64,
) -> Chart {
    let lines = lines(runs, |run| {
        let intervals = intervals(run).into_iter().filter(|interval| interval.duration_s > 0.0);
        intervals.flat_map(|it| [(it.start_s, value(&it)), (it.end_s(), value(&it))]).collect()
    });
    let ends = runs.iter().flat_map(RunResult::intervals_under_load).map(|it| it.end_s());
    let last = ends.fold(0.0, f64::max);
    let x = Axis::linear("", [last].into_iter(), |seconds| format!("{} s", grouped(seconds)));
    Chart { size: HALF, x: x.ending_at(last), y: y(&lines), lines, shaded_until: warmup(runs) }
}
