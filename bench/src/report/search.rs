//! The chart of a search: each trial's time against the threshold that it had to keep.

use plotters::style::RGBColor;

use super::axis::Axis;
use super::chart::{Chart, Line};
use super::load_model;
use super::plots::{WIDE, lines, points};
use super::text::{compact, microseconds};
use crate::result::{RunResult, Trial};
use crate::scenario::{Metric, Threshold, Timing};

const THRESHOLD_COLOUR: RGBColor = RGBColor(107, 114, 128);
const FAILURE_COLOUR: RGBColor = RGBColor(220, 38, 38);

fn trials(run: &RunResult) -> impl Iterator<Item = &Trial> {
    run.search.iter().flat_map(|search| &search.trials)
}

/// What a trial measured for `metric`, in microseconds.
fn time(trial: &Trial, metric: Metric) -> Option<f64> {
    let is_for_it = |text: &str| text.parse().is_ok_and(|goal: Threshold| goal.metric == metric);
    if let Some(verdict) = trial.thresholds.iter().find(|it| is_for_it(&it.threshold)) {
        return verdict.time_us;
    }
    // A trial of the first release has no verdicts, only the latency of its exchanges.
    let it = Some(trial.latency_us).filter(|latency| latency.count > 0)?;
    match metric {
        Metric::Mean(Timing::Exchange) => Some(it.mean),
        Metric::Quantile(Timing::Exchange, wanted) => {
            let known =
                [(0.5, it.p50), (0.9, it.p90), (0.99, it.p99), (0.999, it.p999), (1.0, it.max)];
            known.into_iter().find(|(quantile, _)| (quantile - wanted).abs() < 1e-9).map(|it| it.1)
        }
        _ => None,
    }
}

/// The chart and its caption. It shows the first threshold on a time, or else the 99th percentile.
pub(super) fn chart(runs: &[RunResult]) -> Option<(String, Chart)> {
    let goals = || runs.iter().filter(|run| run.search.is_some()).flat_map(RunResult::goals);
    let is_known =
        |goal: &Threshold| runs.iter().flat_map(trials).any(|it| time(it, goal.metric).is_some());
    let goal = goals().filter(|goal| goal.metric.timing().is_some()).take(16).find(is_known);
    let metric = goal.as_ref().map_or(Metric::Quantile(Timing::Exchange, 0.99), |it| it.metric);
    let point = |trial: &Trial| Some((trial.rate, time(trial, metric)?));
    let mut lines = lines(runs, |run| {
        let mut points: Vec<_> = trials(run).filter_map(point).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points
    });
    points(&lines).next()?;
    lines.iter_mut().for_each(|line| line.dots = true);
    let unit = load_model::common(runs, load_model::rate_unit);
    let rates = points(&lines).map(|(rate, _)| rate);
    let x = Axis::linear(unit.unwrap_or("exchanges or sessions a second"), rates, compact);

    let mut bounds: Vec<_> =
        goals().filter(|goal| goal.metric == metric).take(runs.len()).collect();
    bounds.dedup_by(|a, b| a.bound == b.bound);
    lines.extend(bounds.iter().map(|goal| Line {
        label: format!("threshold {}", goal.text),
        colour: THRESHOLD_COLOUR,
        dots: false,
        points: vec![(0.0, goal.bound / 1e3), (f64::MAX, goal.bound / 1e3)],
    }));
    let failed = runs.iter().flat_map(trials).filter(|trial| !trial.passed).filter_map(point);
    let apart: Vec<_> = failed.flat_map(|point| [point, (0.0, f64::NAN)]).collect();
    if !apart.is_empty() {
        let label = "failed trial".to_owned();
        lines.push(Line { label, colour: FAILURE_COLOUR, dots: true, points: apart });
    }
    let name = goal.as_ref().and_then(|goal| goal.text.split(['<', '>']).next()).unwrap_or("p99");
    let caption = format!(
        "Each trial's {name}, by the rate that it offered. A trial can also fail on another threshold."
    );
    // The margin keeps a threshold off the chart's edge, where it would look like the frame.
    let times = points(&lines).flat_map(|(_, time)| [time, time * 1.1]);
    let y = Axis::logarithmic("", times, microseconds);
    Some((caption, Chart { size: WIDE, x, y, lines, shaded_until: None }))
}
