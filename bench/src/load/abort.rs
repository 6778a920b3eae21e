//! Ends a run early once it has lost a threshold.

use std::time::Duration;

use super::plan::Plan;
use super::stats::Totals;
use super::summary::counts;
use crate::scenario::{Metric, Threshold, nanos};

/// Says what the run has lost so far, if anything.
pub(super) fn lost_threshold(plan: &Plan, totals: &Totals, grace: Duration) -> Option<String> {
    let (scenario, result) = (&plan.scenario, counts(totals));
    if result.failures > 0 && !scenario.thresholds.iter().any(|it| it.metric.allows_errors()) {
        return Some("something failed, and no errors threshold allows that".to_owned());
    }
    let has_settled = totals.duration > 0 && totals.duration >= nanos(grace);
    let is_due = |goal: &&Threshold| match goal.metric {
        // The funnel fills up until the end, and so does a count that has to reach its bound.
        Metric::Cards(_) | Metric::CardShare(_) => false,
        Metric::Errors | Metric::Retransmissions | Metric::Status(_) => goal.is_upper_bound(),
        // A maximum only grows. A percentile, a mean, a share or a rate may recover.
        Metric::Quantile(_, 1.0) => goal.is_upper_bound(),
        Metric::Rate => has_settled && scenario.ramp.is_empty(),
        _ => has_settled,
    };
    let is_lost = |goal: &&Threshold| {
        result.measure(goal.metric, &totals.timings).is_some_and(|value| !goal.holds(value))
    };
    let goal = scenario.thresholds.iter().filter(is_due).find(is_lost)?;
    Some(format!("{} was lost, with {}", goal.text, result.judge(goal, &totals.timings).measured))
}
