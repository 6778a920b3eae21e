//! A comparison as text.

use std::fmt::{self, Display, Formatter};

use super::outcome::{Comparison, ContenderOutcome, RatioOutcome, SuiteOutcome, TargetOutcome};
use super::suite::{Better, Bound};
use crate::report::text::{self, grouped};
use crate::result::Hardware;

impl Display for Comparison {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Hardware { cpu, cpus, kernel, architecture, .. } = &self.hardware;
        let (version, memory) = (self.version, text::memory(&self.hardware));
        writeln!(f, "tpgate-bench {version}, {cpus} × {cpu} ({architecture}), {memory}, {kernel}")?;
        self.suites.iter().try_for_each(|suite| write!(f, "\n{suite}"))?;
        if self.interrupted {
            writeln!(f, "\nInterrupted: only the finished runs are shown.")?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "\nWarning: {warning}."))
    }
}

impl Display for SuiteOutcome {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { name, unit, rounds, duration_s, method, .. } = self;
        let better = if matches!(self.better, Better::Less) { " (less is better)" } else { "" };
        let each = if *duration_s == 0 { String::new() } else { format!(" {duration_s} s") };
        let order = if self.side_by_side { "side by side" } else { "interleaved" };
        writeln!(f, "{name}: {unit}{better}, {rounds} ×{each}, {order}\n{method}")?;
        if let Some(details) = self.contenders.iter().find_map(ContenderOutcome::columns) {
            let head = ["", "median", "min", "max", "spread"].iter().chain(&details);
            let rows = self.contenders.iter().filter_map(|contender| contender.row(&details));
            write_table(f, head.map(ToString::to_string).collect(), rows)?;
        }
        if !self.ratios.is_empty() {
            let head = ["", "ratio", "target", ""].map(str::to_owned).into();
            write_table(f, head, self.ratios.iter().map(RatioOutcome::row))?;
        }
        if !self.targets.is_empty() {
            let head = ["", "median", "target", ""].map(str::to_owned).into();
            write_table(f, head, self.targets.iter().map(TargetOutcome::row))?;
        }
        for ContenderOutcome { name, missing, error, .. } in &self.contenders {
            missing.iter().try_for_each(|why| writeln!(f, "\n{name} was left out: {why}"))?;
            error.iter().try_for_each(|why| writeln!(f, "\n{name} failed: {why}"))?;
        }
        Ok(())
    }
}

impl ContenderOutcome {
    fn row(&self, details: &[&str]) -> Option<Vec<String>> {
        let spread = self.spread?;
        let mut row = vec![self.label()];
        row.extend([spread.median, spread.min, spread.max].map(grouped));
        let range = (spread.max - spread.min) / spread.median;
        row.push(if range.is_finite() { format!("{:.0}%", 100.0 * range) } else { String::new() });
        let detail = |name| self.details.get(name).copied().map(grouped).unwrap_or_default();
        row.extend(details.iter().map(detail));
        Some(row)
    }
}

impl RatioOutcome {
    fn row(&self) -> Vec<String> {
        vec![
            format!("{} / {}", self.of, self.to),
            format!("{:.2}×", self.ratio),
            self.target.map(|target| format!("{target}×")).unwrap_or_default(),
            self.met.map_or("", verdict).to_owned(),
        ]
    }
}

impl TargetOutcome {
    fn row(&self) -> Vec<String> {
        vec![
            self.detail.map_or(self.of.clone(), |detail| format!("{}: {detail}", self.of)),
            grouped(self.median),
            self.target.to_string(),
            verdict(self.met).to_owned(),
        ]
    }
}

impl Display for Bound {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(least) => write!(f, "≥ {least}"),
            Self::AtMost(most) => write!(f, "≤ {most}"),
        }
    }
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

/// The first column is flush left, and the others flush right.
fn write_table(
    f: &mut Formatter<'_>,
    head: Vec<String>,
    rows: impl Iterator<Item = Vec<String>>,
) -> fmt::Result {
    let rows: Vec<_> = std::iter::once(head).chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    writeln!(f)?;
    for row in &rows {
        let cells = row.iter().enumerate().map(|(column, cell)| match width(column).unwrap_or(0) {
            width if column == 0 => format!("{cell:<width$}"),
            width => format!("  {cell:>width$}"),
        });
        writeln!(f, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}
