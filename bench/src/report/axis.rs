//! A chart's axis: its range and its labelled ticks.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

/// The magnitudes that an axis can span. A value beyond them is drawn at the edge.
const SMALLEST: f64 = 1e-3;
const LARGEST: f64 = 1e15;

#[derive(Clone, Debug)]
pub(crate) struct Axis {
    pub(super) title: String,
    range: Range<f64>,
    logarithmic: bool,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// From the first tick to the last, which is greater.
    pub(crate) fn with_ticks(title: &str, ticks: Vec<(f64, String)>) -> Self {
        let range = ticks.first().map_or(0.0, |tick| tick.0)..ticks.last().map_or(1.0, |t| t.0);
        Self { title: title.to_owned(), range, logarithmic: false, ticks }
    }

    /// From zero to a round number that is at least all `values`.
    pub(crate) fn linear(
        title: &str,
        values: impl Iterator<Item = f64>,
        label: fn(f64) -> String,
    ) -> Self {
        let max = values.fold(0.0, f64::max);
        let max = if max > 0.0 { max.clamp(SMALLEST, LARGEST) } else { 1.0 };
        let step = round_numbers(&[1.0, 2.0, 5.0]).find(|step| step * 6.0 >= max).unwrap_or(max);
        let ticks = (0..=(max / step).ceil() as u32).map(|n| f64::from(n) * step);
        Self::with_ticks(title, ticks.map(|tick| (tick, label(tick))).collect())
    }

    /// Between round numbers that enclose the positive `values`.
    pub(crate) fn logarithmic(
        title: &str,
        values: impl Iterator<Item = f64> + Clone,
        label: fn(f64) -> String,
    ) -> Self {
        let values = values.filter(|&value| value > 0.0).map(|v| v.clamp(SMALLEST, LARGEST));
        let min = values.clone().reduce(f64::min).unwrap_or(1.0);
        // Timeouts lie just above a round number, and should not cost a whole further step.
        let max = values.fold(min * 1.5, f64::max) / 1.01;
        let steps: &[f64] = if max / min < 150.0 { &[1.0, 2.0, 5.0] } else { &[1.0] };
        let numbers: Vec<_> = round_numbers(steps).collect();
        let first = numbers.iter().rposition(|&number| number <= min).unwrap_or(0);
        let last = numbers.iter().position(|&number| number >= max).unwrap_or(numbers.len() - 1);
        let ticks = numbers[first..=last].iter().map(|&tick| (tick, label(tick))).collect();
        Self { logarithmic: true, ..Self::with_ticks(title, ticks) }
    }

    /// Ends the axis at `end`, between two ticks.
    pub(crate) fn ending_at(mut self, end: f64) -> Self {
        if self.range.start < end && end < self.range.end {
            self.range.end = end;
            self.ticks.retain(|&(tick, _)| tick <= end);
        }
        self
    }

    /// How far along the axis `value` lies, from 0 to 1.
    pub(super) fn position(&self, value: f64) -> f64 {
        let Range { start, end } = self.range;
        let scale = |value: f64| if self.logarithmic { value.ln() } else { value };
        (scale(value.max(start).min(end)) - scale(start)) / (scale(end) - scale(start))
    }
}

/// `steps` times each power of ten, ascending, a little beyond what an axis can span.
fn round_numbers(steps: &[f64]) -> impl Iterator<Item = f64> {
    (-4..=16).flat_map(move |exponent| steps.iter().map(move |step| step * 10f64.powi(exponent)))
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        from + (f64::from(to - from) * self.position(*value)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let ticks = self.ticks.iter().map(|&(tick, _)| tick);
        if hint.weight().allow_light_points() { Vec::new() } else { ticks.collect() }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(tick, _)| tick == value);
        tick.map(|(_, label)| label.clone()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::text::compact;

    fn labels(axis: &Axis) -> String {
        Vec::from_iter(axis.ticks.iter().map(|(_, label)| label.as_str())).join(" ")
    }

    #[test]
    fn ticks_are_round_and_enclose_the_values() {
        let linear = |max| labels(&Axis::linear("", [max].into_iter(), compact));
        let log = |min, max| labels(&Axis::logarithmic("", [min, 0.0, max].into_iter(), compact));
        assert_eq!(linear(87_000.0), "0 20k 40k 60k 80k 100k");
        assert_eq!(linear(0.0), "0 0.2 0.4 0.6 0.8 1");
        assert_eq!(log(130.0, 900.0), "100 200 500 1k");
        assert_eq!(log(130.0, 2e5), "100 1k 10k 100k 1M");
        assert_eq!(log(130.0, 100_020.0), "100 1k 10k 100k");
        assert_eq!(log(100.0, 100.0), "100 200");
    }

    #[test]
    fn absurd_values_stay_on_the_axis() {
        for value in [f64::MAX, f64::MIN, f64::MIN_POSITIVE, f64::NAN, f64::INFINITY, 0.0] {
            let values = [value].into_iter();
            let linear = Axis::linear("", values.clone(), compact).ending_at(value);
            for axis in [linear, Axis::logarithmic("", values, compact)] {
                assert!((0.0..=1.0).contains(&axis.position(value)), "{value} on {axis:?}");
            }
        }
    }
}
