//! The report's tables, as plain text with one column for each run.

use std::collections::{BTreeMap, BTreeSet};

use super::text::{self, bytes, grouped, microseconds};
use crate::result::{Latency, RunResult};

/// Stands where a run has no value.
const NONE: &str = "–";

pub(super) struct Row {
    pub(super) name: String,
    pub(super) cells: Vec<String>,
    /// How each cell differs from the first run's. It is empty where there is nothing to say.
    pub(super) changes: Vec<String>,
}

fn row(runs: &[RunResult], name: &str, cell: impl Fn(&RunResult) -> String) -> Row {
    let or_none = |cell: String| if cell.is_empty() { NONE.to_owned() } else { cell };
    let cells = runs.iter().map(cell).map(or_none).collect();
    Row { name: name.to_owned(), cells, changes: vec![String::new(); runs.len()] }
}

/// A row of numbers, each with its change from the first run.
fn figures(
    runs: &[RunResult],
    name: &str,
    show: fn(f64) -> String,
    value: impl Fn(&RunResult) -> Option<f64>,
) -> Row {
    let base = runs.first().and_then(&value);
    let change = |run| Some(change(base?, value(run)?, show));
    Row {
        changes: runs.iter().map(|run| change(run).unwrap_or_default()).collect(),
        ..row(runs, name, |run| value(run).map(show).unwrap_or_default())
    }
}

/// Such as `+12%`, or `+3` from nothing. It is empty for a change too small to show.
fn change(base: f64, value: f64, show: fn(f64) -> String) -> String {
    let (sign, size) = (if value < base { '−' } else { '+' }, (value - base).abs());
    match (1000.0 * size / base).round() / 10.0 {
        _ if size == 0.0 => String::new(),
        _ if base <= 0.0 => format!("{sign}{}", show(size)),
        0.0 => String::new(),
        percent => format!("{sign}{}%", grouped(percent)),
    }
}

fn counted(runs: &[RunResult], name: &str, count: impl Fn(&RunResult) -> u64) -> Row {
    figures(runs, name, grouped, |run| Some(count(run) as f64))
}

fn timed(
    runs: &[RunResult],
    name: &str,
    of: impl Fn(&RunResult) -> Latency,
    pick: fn(&Latency) -> f64,
) -> Row {
    figures(runs, name, microseconds, |run| {
        Some(of(run)).filter(|it| it.count > 0).map(|it| pick(&it))
    })
}

/// The keys that any run has.
fn keys<'a, T: 'a>(
    runs: &'a [RunResult],
    map: fn(&RunResult) -> &BTreeMap<String, T>,
) -> impl Iterator<Item = &'a String> {
    runs.iter().flat_map(|run| map(run).keys()).collect::<BTreeSet<_>>().into_iter()
}

pub(super) fn counts(
    runs: &[RunResult],
    prefix: &str,
    map: fn(&RunResult) -> &BTreeMap<String, u64>,
) -> Vec<Row> {
    let count = |run: &RunResult, key: &String| map(run).get(key).copied().unwrap_or(0);
    let row = |key| counted(runs, &format!("{prefix}{key}"), |run| count(run, key));
    keys(runs, map).map(row).collect()
}

pub(super) fn headline(runs: &[RunResult]) -> Vec<Row> {
    let time = |name, pick| timed(runs, name, |run| run.latency_us, pick);
    vec![
        figures(runs, "Exchanges a second", grouped, |run| Some(run.exchanges_per_s)),
        time("Median", |latency| latency.p50),
        time("99%", |latency| latency.p99),
        time("99.9%", |latency| latency.p999),
        time("Slowest", |latency| latency.max),
        counted(runs, "Failures", |run| run.failures),
    ]
}

/// Empty if no run has measured this.
pub(super) fn distribution(runs: &[RunResult], of: fn(&RunResult) -> Latency) -> Vec<Row> {
    if runs.iter().all(|run| of(run).count == 0) {
        return Vec::new();
    }
    let time = |name, pick| timed(runs, name, of, pick);
    vec![
        counted(runs, "Count", |run| of(run).count),
        time("Fastest", |latency| latency.min),
        time("Mean", |latency| latency.mean),
        time("Median", |latency| latency.p50),
        time("90%", |latency| latency.p90),
        time("99%", |latency| latency.p99),
        time("99.9%", |latency| latency.p999),
        time("Slowest", |latency| latency.max),
    ]
}

/// For each step of the script: its name and count, and then its times.
pub(super) fn steps(runs: &[RunResult]) -> Vec<Row> {
    let most = runs.iter().map(|run| run.steps.len()).max().unwrap_or(0);
    let rows = |index: usize| {
        let of =
            move |run: &RunResult| run.steps.get(index).map(|it| it.latency_us).unwrap_or_default();
        let name = runs.iter().find_map(|run| run.steps.get(index)).map_or("", |it| &it.name);
        [
            counted(runs, &format!("{}. {name}", index + 1), |run| of(run).count),
            timed(runs, "\u{2003}Median", of, |latency| latency.p50),
            timed(runs, "\u{2003}99%", of, |latency| latency.p99),
        ]
    };
    (0..most).flat_map(rows).collect()
}

pub(super) fn errors(runs: &[RunResult]) -> Vec<Row> {
    let mut rows = counts(runs, "", |run| &run.errors);
    rows.push(counted(runs, "All failures", |run| run.failures));
    rows.extend(counts(runs, "Reconnections: ", |run| &run.reconnections));
    if runs.iter().any(|run| run.close_missed > 0) {
        rows.push(counted(runs, "Missed closes", |run| run.close_missed));
    }
    rows.push(counted(runs, "Retransmissions", |run| run.retransmissions));
    rows.extend(counts(runs, "Packets discarded: ", |run| &run.traffic.packets_discarded));
    rows
}

pub(super) fn traffic(runs: &[RunResult]) -> Vec<Row> {
    let mut rows = vec![
        counted(runs, "Flows attempted", |run| run.flows.attempted),
        counted(runs, "Flows opened", |run| run.flows.opened),
        counted(runs, "Most flows at once", |run| run.flows.peak),
        counted(runs, "Packets sent", |run| run.traffic.packets_sent),
        counted(runs, "Packets received", |run| run.traffic.packets_received),
        figures(runs, "Payload sent", bytes, |run| Some(run.traffic.payload_bytes_sent as f64)),
        figures(runs, "Payload received", bytes, |run| {
            Some(run.traffic.payload_bytes_received as f64)
        }),
    ];
    rows.extend(counts(runs, "Packets impaired: ", |run| &run.traffic.packets_impaired));
    rows
}

pub(super) fn generator(runs: &[RunResult]) -> Vec<Row> {
    vec![
        row(runs, "Version", |run| run.generator.version.clone()),
        row(runs, "I/O", |run| run.generator.io.clone()),
        row(runs, "Threads", |run| run.generator.threads.to_string()),
        row(runs, "CPU time", |run| format!("{} s", grouped(run.generator.cpu_s))),
        row(runs, "Busiest thread", |run| format!("{:.0}%", 100.0 * run.generator.utilisation)),
        timed(runs, "Lag, 99%", |run| run.generator.lag_us, |lag| lag.p99),
        counted(runs, "Kernel drops", |run| run.generator.kernel_drops),
    ]
}

pub(super) fn settings(runs: &[RunResult]) -> Vec<Row> {
    let row =
        |key: &String| row(runs, key, |run| run.settings.get(key).cloned().unwrap_or_default());
    keys(runs, |run| &run.settings).map(row).collect()
}

pub(super) fn hardware(runs: &[RunResult]) -> Vec<Row> {
    vec![
        row(runs, "Processor", |run| run.hardware.cpu.clone()),
        row(runs, "CPUs", |run| run.hardware.cpus.to_string()),
        row(runs, "Architecture", |run| run.hardware.architecture.clone()),
        row(runs, "Memory", |run| text::memory(&run.hardware)),
        row(runs, "Kernel", |run| run.hardware.kernel.clone()),
    ]
}

/// The trials of a search, by rate.
pub(super) fn trials(runs: &[RunResult]) -> Vec<Row> {
    let trials = runs.iter().flat_map(|run| &run.search).flat_map(|search| &search.trials);
    let mut rates: Vec<_> = trials.map(|trial| trial.rate).collect();
    rates.sort_by(f64::total_cmp);
    rates.dedup();
    let outcome = |run: &RunResult, rate: f64| {
        let trial = run.search.as_ref()?.trials.iter().rfind(|trial| trial.rate == rate)?;
        let lost = trial.thresholds.iter().filter(|verdict| !verdict.passed);
        let lost: String = lost.map(|verdict| format!(" {}", verdict.threshold)).collect();
        let verdict = if trial.passed { "passed" } else { "failed" };
        let limit = if trial.generator_was_the_limit { ", at the generator's limit" } else { "" };
        Some(format!("{verdict}{lost}, {} failures{limit}", grouped(trial.failures as f64)))
    };
    let row = |rate| {
        let name = format!("{} a second", grouped(rate));
        row(runs, &name, |run| outcome(run, rate).unwrap_or_default())
    };
    rates.into_iter().map(row).collect()
}
