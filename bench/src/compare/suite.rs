//! What a suite consists of: contenders, the method that measures them, and their targets.

use std::time::Duration;

use serde::Serialize;

use super::lab::Lab;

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

    /// The words by which `--case` selects it.
    fn tags(&self) -> Vec<String> {
        vec![self.name()]
    }

    /// Its place in a suite that has a [`Curve`].
    fn point(&self) -> Option<Point> {
        None
    }

    /// The version of the outside program, if there is one. The error says what is missing on
    /// this machine and how to get it; the contender is then left out.
    fn check(&self, _: &Lab) -> anyhow::Result<Option<String>> {
        Ok(None)
    }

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

impl Suite {
    /// Keeps the contenders that have all the tags of one of the `cases`, or all if there is none.
    pub(super) fn select(&mut self, cases: &[String]) {
        self.contenders.retain(|contender| {
            let tags = contender.tags();
            let has = |wanted: &str| tags.iter().any(|tag| tag == wanted.trim());
            cases.is_empty() || cases.iter().any(|case| case.split(',').all(has))
        });
    }
}

impl Ratio {
    pub(super) fn new(of: String, to: String, target: impl Into<Option<Bound>>) -> Self {
        Self { of, to, target: target.into() }
    }
}

impl Bound {
    pub(super) fn admits(self, value: f64) -> bool {
        match self {
            Self::AtLeast(least) => value >= least,
            Self::AtMost(most) => value <= most,
        }
    }
}
