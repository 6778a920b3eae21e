//! Runs a suite: each round measures every contender once.

use std::panic::resume_unwind;
use std::thread;
use std::time::Duration;

use super::lab::Lab;
use super::outcome::{ContenderOutcome, SuiteOutcome};
use super::suite::{Contender, Sample, Suite};
use crate::report::text::grouped;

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
