//! A suite: contenders that are measured in turns by one method.

use std::panic::resume_unwind;
use std::thread;
use std::time::Duration;

use serde::Serialize;

use super::lab::Lab;
use super::outcome::{ContenderOutcome, SuiteOutcome};
use crate::report::text::grouped;

#[derive(Default)]
pub(super) struct Suite {
    /// For `--only` and the JSON.
    pub(super) name: &'static str,
    pub(super) method: &'static str,
    /// What a [`Sample`]'s value counts.
    pub(super) unit: &'static str,
    pub(super) better: Better,
    /// Without `--rounds`.
    pub(super) rounds: u32,
    /// The measured time of one run, without `--duration`. Zero where time plays no part.
    pub(super) duration: Duration,
    /// Whether a round's runs happen at once, which suits those that wait and use little CPU.
    pub(super) side_by_side: bool,
    /// With this the plot has lines through the contenders' points, and otherwise bars.
    pub(super) curve: Option<Curve>,
    pub(super) contenders: Vec<Box<dyn Contender>>,
    pub(super) ratios: Vec<Ratio>,
    pub(super) targets: Vec<Target>,
}

pub(super) trait Contender: Sync {
    fn name(&self) -> String;

    /// Its place in a suite that has a [`Curve`].
    fn point(&self) -> Option<Point> {
        None
    }

    /// The version of the outside program, if there is one. The error says what is missing on
    /// this machine and how to get it; the contender is then left out.
    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>>;

    /// One run, with processes of its own.
    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample>;
}

#[derive(Clone, Debug)]
pub(super) struct Sample {
    pub(super) value: f64,
    /// Further figures by their JSON name, each shown as a column.
    pub(super) details: Vec<(&'static str, f64)>,
}

/// What varies from one of a line's contenders to the next.
#[derive(Clone, Copy, Debug)]
pub(super) struct Curve {
    pub(super) x_title: &'static str,
    pub(super) x_unit: &'static str,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Point {
    pub(super) line: &'static str,
    pub(super) x: f64,
}

/// One contender's median over another's.
#[derive(Clone, Debug)]
pub(super) struct Ratio {
    pub(super) of: String,
    pub(super) to: String,
    pub(super) target: Option<Bound>,
}

/// What a contender's median should be.
#[derive(Clone, Debug)]
pub(super) struct Target {
    pub(super) of: String,
    /// One of a [`Sample`]'s details, in place of its value.
    pub(super) detail: Option<&'static str>,
    pub(super) bound: Bound,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(tag = "bound", content = "target", rename_all = "snake_case")]
pub(super) enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Better {
    #[default]
    More,
    Less,
}

impl Bound {
    pub(super) fn admits(self, value: f64) -> bool {
        match self {
            Self::AtLeast(least) => value >= least,
            Self::AtMost(most) => value <= most,
        }
    }
}

impl Suite {
    /// A contender that fails is not tried again. After Ctrl-C, the finished runs count.
    pub(super) fn run(&self, lab: &Lab, rounds: u32, duration: Duration) -> SuiteOutcome {
        let mut outcomes: Vec<_> = self.contenders.iter().map(|c| check(c.as_ref(), lab)).collect();
        let at_once = if self.side_by_side { outcomes.len().max(1) } else { 1 };
        let runs: Vec<_> = schedule(rounds, outcomes.len()).collect();
        for runs in runs.chunks(at_once) {
            let mut runs = runs.to_vec();
            runs.retain(|&(_, i)| outcomes[i].missing.is_none() && outcomes[i].error.is_none());
            let results = self.measure(runs.iter().map(|&(_, index)| index), lab, duration);
            if lab.is_interrupted() {
                break;
            }
            for ((round, index), result) in runs.into_iter().zip(results) {
                let outcome = &mut outcomes[index];
                let run = format!("{}, round {round} of {rounds}: {}", self.name, outcome.name);
                match result {
                    Ok(sample) => {
                        eprintln!("{run}: {}", grouped(sample.value));
                        outcome.add(sample);
                    }
                    Err(error) => {
                        eprintln!("{run} failed");
                        outcome.error = Some(format!("{error:#}"));
                    }
                }
            }
        }
        SuiteOutcome::new(self, rounds, duration, outcomes)
    }

    /// All at once, each on a thread of its own.
    fn measure(
        &self,
        contenders: impl Iterator<Item = usize>,
        lab: &Lab,
        duration: Duration,
    ) -> Vec<anyhow::Result<Sample>> {
        thread::scope(|scope| {
            let contenders = contenders.map(|index| &self.contenders[index]);
            let runs: Vec<_> =
                contenders.map(|c| scope.spawn(move || c.measure(lab, duration))).collect();
            runs.into_iter().map(|run| run.join().unwrap_or_else(|p| resume_unwind(p))).collect()
        })
    }
}

fn check(contender: &dyn Contender, lab: &Lab) -> ContenderOutcome {
    let mut outcome = ContenderOutcome::named(contender.name());
    outcome.point = contender.point();
    match contender.check(lab) {
        Ok(version) => outcome.version = version,
        Err(missing) => {
            eprintln!("leaving out {}: {missing:#}", outcome.name);
            outcome.missing = Some(format!("{missing:#}"));
        }
    }
    outcome
}

/// Rounds and contenders. Each round starts one further on, so that no one is always first.
fn schedule(rounds: u32, contenders: usize) -> impl Iterator<Item = (u32, usize)> {
    (0..rounds).flat_map(move |round| {
        (0..contenders).map(move |turn| (round + 1, (round as usize + turn) % contenders))
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_round_has_everyone_in_another_order() {
        let runs: Vec<_> = super::schedule(2, 3).collect();
        assert_eq!(runs, [(1, 0), (1, 1), (1, 2), (2, 1), (2, 2), (2, 0)]);
    }
}
