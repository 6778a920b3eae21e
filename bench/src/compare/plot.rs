//! A comparison as one SVG for each suite.

use std::fs;
use std::path::Path;

use anyhow::Context;

use super::outcome::{ContenderOutcome, SuiteOutcome};
use super::suite::{Better, Curve};
use crate::report::axis::Axis;
use crate::report::bars::{Bar, BarChart};
use crate::report::chart::{COLOURS, Chart, Line};
use crate::report::text::compact;

const WIDTH: u32 = 1500;

/// Writes `SUITE.svg` into `folder`, unless the suite has no figure.
pub(super) fn write(suite: &SuiteOutcome, folder: &Path) -> anyhow::Result<()> {
    if suite.contenders.iter().all(|contender| contender.figure().is_none()) {
        return Ok(());
    }
    let svg = suite.curve.map_or_else(|| bars(suite).svg(), |curve| lines(suite, curve).svg());
    let path = folder.join(format!("{}.svg", suite.name));
    fs::write(&path, svg).with_context(|| format!("cannot write {}", path.display()))
}

fn bars(suite: &SuiteOutcome) -> BarChart {
    let is_ours = |contender: &ContenderOutcome| contender.name.contains("tpgate");
    // Rivals get the second colour, but only where there is a tpgate to tell them from.
    let has_ours = suite.contenders.iter().any(is_ours);
    let bar = |contender: &ContenderOutcome| {
        let spread = contender.figure()?;
        let colour = COLOURS[usize::from(has_ours && !is_ours(contender))];
        let label = contender.label();
        Some(Bar { label, colour, value: spread.median, range: (spread.min, spread.max) })
    };
    let better = if matches!(suite.better, Better::Less) { " (less is better)" } else { "" };
    BarChart {
        width: WIDTH,
        title: format!("{}{better}", suite.unit),
        bars: suite.contenders.iter().filter_map(bar).collect(),
    }
}

/// The values of x are evenly spaced, as they may include zero and span several powers of ten.
fn lines(suite: &SuiteOutcome, curve: Curve) -> Chart {
    let points = || suite.contenders.iter().filter_map(|c| Some((c.point?, c.figure())));
    let mut xs: Vec<_> = points().map(|(point, _)| point.x).collect();
    xs.sort_by(f64::total_cmp);
    xs.dedup();
    let mut lines = Vec::<Line>::new();
    for (point, spread) in points() {
        let index = lines.iter().position(|line| line.label == point.line).unwrap_or_else(|| {
            let colour = COLOURS[lines.len() % COLOURS.len()];
            lines.push(Line { label: point.line.into(), colour, dots: true, points: Vec::new() });
            lines.len() - 1
        });
        let place = xs.partition_point(|&x| x < point.x) as f64;
        lines[index].points.push((place, spread.map_or(f64::NAN, |spread| spread.median)));
    }
    let tick = |(place, x): (usize, &f64)| (place as f64, format!("{x}{}", curve.x_unit));
    let ys = lines.iter().flat_map(|line| &line.points).map(|&(_, y)| y);
    Chart {
        size: (WIDTH, 840),
        x: Axis::with_ticks(curve.x_title, xs.iter().enumerate().map(tick).collect()),
        y: Axis::linear(suite.unit, ys, compact),
        lines,
        shaded_until: None,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::compare::suite::{Point, Sample, Suite};

    #[test]
    fn a_case_that_failed_leaves_a_gap_in_its_line_and_has_no_bar() {
        let case = |(x, error): (f64, Option<&str>)| {
            let mut case = ContenderOutcome::named(format!("a at {x}"));
            case.add(Sample { value: 10.0 - x, details: Vec::new() });
            (case.point, case.error) = (Some(Point { line: "a", x }), error.map(str::to_owned));
            case
        };
        let cases = [(0.0, None), (0.1, Some("died")), (5.0, None)].map(case).into();
        let suite = SuiteOutcome::new(&Suite::default(), 1, Duration::ZERO, cases);
        let chart = lines(&suite, Curve { x_title: "loss", x_unit: "%" });
        assert_eq!(format!("{:?}", chart.lines[0].points), "[(0.0, 10.0), (1.0, NaN), (2.0, 5.0)]");
        let svg = bars(&suite).svg();
        assert!(svg.contains("a at 5") && !svg.contains("a at 0.1"), "{svg}");
    }
}
