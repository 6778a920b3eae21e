//! A suite: contenders that are measured in turns by one method.

use std::time::Duration;

use super::lab::Lab;
use super::outcome::{ContenderOutcome, SuiteOutcome};
use crate::report::text::grouped;

pub(super) struct Suite {
    /// For `--only` and the JSON.
    pub(super) name: &'static str,
    pub(super) method: &'static str,
    /// What a [`Sample`]'s value counts. More is better.
    pub(super) unit: &'static str,
    /// The measured time of one run, without `--duration`.
    pub(super) duration: Duration,
    pub(super) contenders: Vec<Box<dyn Contender>>,
    pub(super) ratios: Vec<Ratio>,
}

pub(super) trait Contender {
    fn name(&self) -> String;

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

/// One contender's median over another's, and the least that it should be.
#[derive(Clone, Debug)]
pub(super) struct Ratio {
    pub(super) of: String,
    pub(super) to: String,
    pub(super) target: Option<f64>,
}

impl Suite {
    /// A contender that fails is not tried again. After Ctrl-C, the finished runs count.
    pub(super) fn run(&self, lab: &Lab, rounds: u32, duration: Duration) -> SuiteOutcome {
        let mut outcomes: Vec<_> = self.contenders.iter().map(|c| check(c.as_ref(), lab)).collect();
        for (round, index) in schedule(rounds, outcomes.len()) {
            let outcome = &mut outcomes[index];
            if outcome.missing.is_some() || outcome.error.is_some() {
                continue;
            }
            let run = format!("{}, round {round} of {rounds}: {}", self.name, outcome.name);
            match self.contenders[index].measure(lab, duration) {
                _ if lab.is_interrupted() => break,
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
        SuiteOutcome::new(self, rounds, duration, outcomes)
    }
}

fn check(contender: &dyn Contender, lab: &Lab) -> ContenderOutcome {
    let mut outcome = ContenderOutcome::named(contender.name());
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
