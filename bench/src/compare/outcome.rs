//! The result of a comparison, as `--json` prints it. Fields may be added, and none changes.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::suite::{Better, Bound, Curve, Point, Ratio, Sample, Suite, Target};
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
    pub(super) better: Better,
    pub(super) rounds: u32,
    pub(super) duration_s: u64,
    pub(super) side_by_side: bool,
    #[serde(skip)]
    pub(super) curve: Option<Curve>,
    pub(super) contenders: Vec<ContenderOutcome>,
    pub(super) ratios: Vec<RatioOutcome>,
    pub(super) targets: Vec<TargetOutcome>,
}

#[derive(Debug, Default, Serialize)]
pub(super) struct ContenderOutcome {
    pub(super) name: String,
    pub(super) version: Option<String>,
    #[serde(flatten)]
    pub(super) point: Option<Point>,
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
    #[serde(flatten)]
    pub(super) target: Option<Bound>,
    pub(super) met: Option<bool>,
}

#[derive(Debug, Serialize)]
pub(super) struct TargetOutcome {
    pub(super) of: String,
    pub(super) detail: Option<&'static str>,
    pub(super) median: f64,
    #[serde(flatten)]
    pub(super) target: Bound,
    pub(super) met: bool,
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
            better: suite.better,
            rounds,
            side_by_side: suite.side_by_side,
            curve: suite.curve,
            duration_s: duration.as_secs(),
            ratios: suite
                .ratios
                .iter()
                .filter_map(|ratio| judge_ratio(ratio, &contenders))
                .collect(),
            targets: suite
                .targets
                .iter()
                .filter_map(|goal| judge_target(goal, &contenders))
                .collect(),
            contenders,
        }
    }
}

/// There is no ratio to a contender that is missing, has failed or has scored nothing.
fn judge_ratio(
    Ratio { of, to, target }: &Ratio,
    contenders: &[ContenderOutcome],
) -> Option<RatioOutcome> {
    let median = |name: &str| Some(find_unfailed(name, contenders)?.spread?.median);
    let ratio = median(of)? / median(to).filter(|&median| median > 0.0)?;
    let met = target.map(|target| target.admits(ratio));
    Some(RatioOutcome { of: of.clone(), to: to.clone(), ratio, target: *target, met })
}

fn judge_target(
    Target { of, detail, bound }: &Target,
    contenders: &[ContenderOutcome],
) -> Option<TargetOutcome> {
    let contender = find_unfailed(of, contenders)?;
    let median = match detail {
        Some(detail) => *contender.details.get(detail)?,
        None => contender.spread?.median,
    };
    let met = bound.admits(median);
    Some(TargetOutcome { of: of.clone(), detail: *detail, median, target: *bound, met })
}

fn find_unfailed<'a>(
    name: &str,
    contenders: &'a [ContenderOutcome],
) -> Option<&'a ContenderOutcome> {
    contenders.iter().find(|contender| contender.name == name && contender.error.is_none())
}

impl ContenderOutcome {
    pub(super) fn named(name: String) -> Self {
        Self { name, ..Self::default() }
    }

    pub(super) fn label(&self) -> String {
        self.version
            .as_ref()
            .map_or(self.name.clone(), |version| format!("{} {version}", self.name))
    }

    /// None if any of its runs has failed.
    pub(super) fn figure(&self) -> Option<Spread> {
        self.spread.filter(|_| self.error.is_none())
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
            judge_ratio(&Ratio { of: "a".into(), to: to.into(), target }, &all)
                .map(|r| (r.ratio, r.met))
        };
        assert_eq!(verdict("b", Some(Bound::AtLeast(0.6))), Some((0.75, Some(true))));
        assert_eq!(verdict("b", Some(Bound::AtLeast(0.8))), Some((0.75, Some(false))));
        assert_eq!(verdict("b", Some(Bound::AtMost(0.8))), Some((0.75, Some(true))));
        assert_eq!((verdict("absent", None), verdict("failed", None)), (None, None));
    }

    #[test]
    fn a_target_holds_a_value_or_a_detail() {
        let verdict = |detail| {
            let target = Target { of: "a".into(), detail, bound: Bound::AtMost(4.0) };
            serde_json::to_value(judge_target(&target, &[measured("a", &[3.0])])).unwrap()
        };
        let expected = serde_json::json!({
            "of": "a", "detail": null, "median": 3.0, "bound": "at_most", "target": 4.0, "met": true
        });
        assert_eq!(verdict(None), expected);
        assert_eq!(verdict(Some("twice"))["met"], false);
    }
}
