//! The result of a comparison, as `--json` prints it. Fields may be added, and none changes.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::suite::{Ratio, Sample, Suite};
use crate::result::Hardware;

const FORMAT_VERSION: u32 = 1;

#[derive(Debug, Serialize)]
pub(super) struct Comparison {
    format_version: u32,
    pub(super) version: &'static str,
    pub(super) hardware: Hardware,
    pub(super) warnings: Vec<String>,
    pub(super) interrupted: bool,
    pub(super) suites: Vec<SuiteOutcome>,
}

#[derive(Debug, Serialize)]
pub(super) struct SuiteOutcome {
    pub(super) name: &'static str,
    pub(super) method: &'static str,
    pub(super) unit: &'static str,
    pub(super) rounds: u32,
    pub(super) duration_s: u64,
    pub(super) contenders: Vec<ContenderOutcome>,
    pub(super) ratios: Vec<RatioOutcome>,
}

#[derive(Debug, Default, Serialize)]
pub(super) struct ContenderOutcome {
    pub(super) name: String,
    pub(super) version: Option<String>,
    /// Why it was left out, and the remedy.
    pub(super) missing: Option<String>,
    pub(super) error: Option<String>,
    /// One for each round.
    pub(super) values: Vec<f64>,
    #[serde(flatten)]
    pub(super) spread: Option<Spread>,
    /// The median of each.
    pub(super) details: BTreeMap<&'static str, f64>,
    #[serde(skip)]
    samples: Vec<Sample>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Spread {
    pub(super) median: f64,
    pub(super) min: f64,
    pub(super) max: f64,
}

#[derive(Debug, Serialize)]
pub(super) struct RatioOutcome {
    pub(super) of: String,
    pub(super) to: String,
    /// Of the medians.
    pub(super) ratio: f64,
    pub(super) target: Option<f64>,
    pub(super) met: Option<bool>,
}

impl Comparison {
    pub(super) fn on_this_machine() -> Self {
        Self {
            format_version: FORMAT_VERSION,
            version: env!("CARGO_PKG_VERSION"),
            hardware: Hardware::detect(),
            warnings: Vec::new(),
            interrupted: false,
            suites: Vec::new(),
        }
    }

    pub(super) fn has_failures(&self) -> bool {
        self.suites.iter().flat_map(|suite| &suite.contenders).any(|c| c.error.is_some())
    }
}

impl SuiteOutcome {
    pub(super) fn new(
        suite: &Suite,
        rounds: u32,
        duration: Duration,
        contenders: Vec<ContenderOutcome>,
    ) -> Self {
        Self {
            name: suite.name,
            method: suite.method,
            unit: suite.unit,
            rounds,
            duration_s: duration.as_secs(),
            ratios: suite.ratios.iter().filter_map(|ratio| judge(ratio, &contenders)).collect(),
            contenders,
        }
    }
}

/// There is no ratio to a contender that is missing, has failed or has scored nothing.
fn judge(
    Ratio { of, to, target }: &Ratio,
    contenders: &[ContenderOutcome],
) -> Option<RatioOutcome> {
    let median = |name: &str| {
        Some(contenders.iter().find(|c| c.name == name && c.error.is_none())?.spread?.median)
    };
    let ratio = median(of)? / median(to).filter(|&median| median > 0.0)?;
    let met = target.map(|target| ratio >= target);
    Some(RatioOutcome { of: of.clone(), to: to.clone(), ratio, target: *target, met })
}

impl ContenderOutcome {
    pub(super) fn named(name: String) -> Self {
        Self { name, ..Self::default() }
    }

    pub(super) fn add(&mut self, sample: Sample) {
        self.values.push(sample.value);
        self.spread = Spread::of(self.values.clone());
        self.samples.push(sample);
        let mut columns = BTreeMap::<_, Vec<_>>::new();
        for &(name, value) in self.samples.iter().flat_map(|sample| &sample.details) {
            columns.entry(name).or_default().push(value);
        }
        let median = |(name, values)| Some((name, Spread::of(values)?.median));
        self.details = columns.into_iter().filter_map(median).collect();
    }

    /// The names of the details, in the suite's order.
    pub(super) fn columns(&self) -> Option<Vec<&'static str>> {
        Some(self.samples.first()?.details.iter().map(|&(name, _)| name).collect())
    }
}

impl Spread {
    fn of(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let (&min, &max) = (values.first()?, values.last()?);
        let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        Some(Self { median, min, max })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measured(name: &str, values: &[f64]) -> ContenderOutcome {
        let mut outcome = ContenderOutcome::named(name.to_owned());
        for &value in values {
            outcome.add(Sample { value, details: vec![("twice", 2.0 * value)] });
        }
        outcome
    }

    #[test]
    fn medians_of_odd_and_even_counts() {
        let odd = measured("a", &[9.0, 1.0, 2.0]);
        assert_eq!(odd.spread, Some(Spread { median: 2.0, min: 1.0, max: 9.0 }));
        assert_eq!(odd.details["twice"], 4.0);
        assert_eq!(measured("a", &[9.0, 1.0, 2.0, 4.0]).spread.unwrap().median, 3.0);
    }

    #[test]
    fn a_ratio_needs_two_sound_figures() {
        let failed = ContenderOutcome { error: Some("died".into()), ..measured("failed", &[1.0]) };
        let all = [measured("a", &[3.0]), measured("b", &[4.0]), measured("absent", &[]), failed];
        let verdict = |to: &str, target| {
            judge(&Ratio { of: "a".into(), to: to.into(), target }, &all).map(|r| (r.ratio, r.met))
        };
        assert_eq!(verdict("b", Some(0.6)), Some((0.75, Some(true))));
        assert_eq!(verdict("b", Some(0.8)), Some((0.75, Some(false))));
        assert_eq!((verdict("absent", None), verdict("failed", None)), (None, None));
    }
}
