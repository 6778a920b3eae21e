//! The search for the highest rate that keeps the thresholds.

use anyhow::{bail, ensure};

use super::plan::Plan;
use crate::report::text::{grouped, microseconds};
use crate::result::{RunResult, Search, Trial};
use crate::scenario::{Drive, Metric, Scenario};

const FIRST_RATE: f64 = 1000.0;
/// It ends when a rate that failed is within this factor of one that passed.
const PRECISION: f64 = 1.05;
const MAX_TRIALS: usize = 30;
/// How far below the first rate it looks for one that passes.
const LOWEST_SHARE: f64 = 1.0 / 64.0;

/// Returns the first rate.
pub(super) fn check(scenario: &Scenario) -> anyhow::Result<f64> {
    ensure!(
        !scenario.thresholds.is_empty(),
        "--search needs a goal: add one such as --threshold 'p99<5ms'"
    );
    ensure!(
        scenario.thresholds.iter().all(|goal| goal.metric != Metric::Rate),
        "--search varies the rate: drop the threshold on it"
    );
    match scenario.drive {
        Drive::Requests(rate) | Drive::Arrivals(rate) if rate > 0.0 => Ok(rate),
        Drive::Closed
            if !scenario.thinks() && scenario.script.steps.iter().any(|step| step.sends()) =>
        {
            Ok(FIRST_RATE)
        }
        _ => bail!("--search needs a rate to start from: give --rate or --arrival-rate above 0"),
    }
}

/// Returns the result of the best trial, or of the last if none passed.
pub(super) fn run(
    plan: &Plan,
    mut trial: impl FnMut(&Plan) -> anyhow::Result<RunResult>,
) -> anyhow::Result<RunResult> {
    let mut bracket = Bracket { first: check(&plan.scenario)?, passed: None, failed: None };
    let (mut plan, mut trials, mut best) = (plan.clone(), Vec::new(), RunResult::default());
    while let Some(rate) = bracket.next().filter(|_| trials.len() < MAX_TRIALS && !best.interrupted)
    {
        plan.scenario.drive = match plan.scenario.drive {
            Drive::Arrivals(_) => Drive::Arrivals(rate),
            _ => Drive::Requests(rate),
        };
        let result = match trial(&plan) {
            // The trial before may have brought the server down, which is no reason to lose it.
            Err(error) if !trials.is_empty() => {
                eprintln!("the search ends early: {error:#}");
                break;
            }
            result => result?,
        };
        let (passed, interrupted) = (result.has_passed(), result.interrupted);
        if !interrupted {
            *if passed { &mut bracket.passed } else { &mut bracket.failed } = Some(rate);
            trials.push(record(rate, passed, &result));
        }
        if (passed && !interrupted) || bracket.passed.is_none() {
            best = result;
        }
        best.interrupted = interrupted;
    }
    let ceiling = trials.iter().find(|trial| Some(trial.rate) == bracket.failed);
    if ceiling.is_some_and(|trial| trial.generator_was_the_limit) {
        best.generator.was_the_limit = true;
        best.generator.limits.push(
            "It was the limit in the lowest trial that failed, so the server may do more.".into(),
        );
    }
    Ok(RunResult { search: Some(Search { highest_rate: bracket.passed, trials }), ..best })
}

fn record(rate: f64, passed: bool, result: &RunResult) -> Trial {
    let (failures, latency_us) = (result.failures, result.latency_us);
    let outcome = if passed { "passed" } else { "failed" };
    let missed = result.thresholds.iter().filter(|verdict| !verdict.passed);
    let missed: String =
        missed.map(|it| format!(", missed {} with {}", it.threshold, it.measured)).collect();
    eprintln!(
        "{}/s {outcome}: p99 {}, {failures} failures{missed}",
        grouped(rate),
        microseconds(latency_us.p99)
    );
    Trial {
        rate,
        passed,
        failures,
        generator_was_the_limit: result.generator.was_the_limit,
        latency_us,
        thresholds: result.thresholds.clone(),
    }
}

/// The highest rate that has passed, and the lowest that has failed.
struct Bracket {
    first: f64,
    passed: Option<f64>,
    failed: Option<f64>,
}

impl Bracket {
    fn next(&self) -> Option<f64> {
        match (self.passed, self.failed) {
            (None, None) => Some(self.first),
            (Some(passed), None) => Some(passed * 2.0),
            (None, Some(failed)) => {
                Some(failed / 2.0).filter(|&rate| rate >= self.first * LOWEST_SHARE)
            }
            (Some(passed), Some(failed)) => {
                (failed > passed * PRECISION).then(|| passed.midpoint(failed))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn highest(capacity: f64) -> Option<f64> {
        let mut bracket = Bracket { first: 1000.0, passed: None, failed: None };
        while let Some(rate) = bracket.next() {
            *if rate <= capacity { &mut bracket.passed } else { &mut bracket.failed } = Some(rate);
        }
        bracket.passed
    }

    #[test]
    fn it_closes_in_from_either_side() {
        for capacity in [20.0, 999.0, 1000.0, 123_456.0] {
            assert!((capacity / PRECISION..=capacity).contains(&highest(capacity).unwrap()));
        }
        assert_eq!(highest(1.0), None);
    }
}
