//! The report's tables, as plain text with one column for each run.

use std::collections::{BTreeMap, BTreeSet};

use super::text::{self, bytes, grouped, microseconds};
use crate::result::{Latency, RunResult};

/// Stands where a run has no value.
const NONE: &str = "–";

pub(super) struct Row {
    pub(super) name: String,
    pub(super) cells: Vec<String>,
}

fn row(runs: &[RunResult], name: &str, cell: impl Fn(&RunResult) -> String) -> Row {
    let or_none = |cell: String| if cell.is_empty() { NONE.to_owned() } else { cell };
    Row { name: name.to_owned(), cells: runs.iter().map(cell).map(or_none).collect() }
}

fn count(count: u64) -> String {
    grouped(count as f64)
}

fn time(latency: &Latency, pick: fn(&Latency) -> f64) -> String {
    if latency.count == 0 { String::new() } else { microseconds(pick(latency)) }
}

/// One row for each key that any run has.
fn by_key<T>(
    runs: &[RunResult],
    prefix: &str,
    map: fn(&RunResult) -> &BTreeMap<String, T>,
    show: impl Fn(Option<&T>) -> String,
) -> Vec<Row> {
    let keys: BTreeSet<_> = runs.iter().flat_map(|run| map(run).keys()).collect();
    let row = |key| row(runs, &format!("{prefix}{key}"), |run| show(map(run).get(key)));
    keys.into_iter().map(row).collect()
}

pub(super) fn counts(
    runs: &[RunResult],
    prefix: &str,
    map: fn(&RunResult) -> &BTreeMap<String, u64>,
) -> Vec<Row> {
    by_key(runs, prefix, map, |value| count(value.copied().unwrap_or(0)))
}

pub(super) fn headline(runs: &[RunResult]) -> Vec<Row> {
    vec![
        row(runs, "Exchanges a second", |run| grouped(run.exchanges_per_s)),
        row(runs, "Median", |run| time(&run.latency_us, |latency| latency.p50)),
        row(runs, "99%", |run| time(&run.latency_us, |latency| latency.p99)),
        row(runs, "99.9%", |run| time(&run.latency_us, |latency| latency.p999)),
        row(runs, "Slowest", |run| time(&run.latency_us, |latency| latency.max)),
        row(runs, "Failures", |run| count(run.failures)),
    ]
}

/// Empty if no run has measured this.
pub(super) fn distribution(runs: &[RunResult], of: fn(&RunResult) -> Latency) -> Vec<Row> {
    if runs.iter().all(|run| of(run).count == 0) {
        return Vec::new();
    }
    let time = |name, pick| row(runs, name, |run| time(&of(run), pick));
    vec![
        row(runs, "Count", |run| count(of(run).count)),
        time("Fastest", |latency| latency.min),
        time("Mean", |latency| latency.mean),
        time("Median", |latency| latency.p50),
        time("90%", |latency| latency.p90),
        time("99%", |latency| latency.p99),
        time("99.9%", |latency| latency.p999),
        time("Slowest", |latency| latency.max),
    ]
}

pub(super) fn errors(runs: &[RunResult]) -> Vec<Row> {
    let mut rows = counts(runs, "", |run| &run.errors);
    rows.push(row(runs, "All failures", |run| count(run.failures)));
    rows.extend(counts(runs, "Reconnections: ", |run| &run.reconnections));
    rows.push(row(runs, "Retransmissions", |run| count(run.retransmissions)));
    rows.extend(counts(runs, "Packets discarded: ", |run| &run.traffic.packets_discarded));
    rows
}

pub(super) fn traffic(runs: &[RunResult]) -> Vec<Row> {
    let mut rows = vec![
        row(runs, "Flows attempted", |run| count(run.flows.attempted)),
        row(runs, "Flows opened", |run| count(run.flows.opened)),
        row(runs, "Most flows at once", |run| count(run.flows.peak)),
        row(runs, "Packets sent", |run| count(run.traffic.packets_sent)),
        row(runs, "Packets received", |run| count(run.traffic.packets_received)),
        row(runs, "Payload sent", |run| bytes(run.traffic.payload_bytes_sent as f64)),
        row(runs, "Payload received", |run| bytes(run.traffic.payload_bytes_received as f64)),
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
        row(runs, "Lag, 99%", |run| time(&run.generator.lag_us, |lag| lag.p99)),
        row(runs, "Kernel drops", |run| count(run.generator.kernel_drops)),
    ]
}

pub(super) fn settings(runs: &[RunResult]) -> Vec<Row> {
    by_key(runs, "", |run| &run.settings, |value| value.cloned().unwrap_or_default())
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
        let verdict = if trial.passed { "passed" } else { "failed" };
        let limit = if trial.generator_was_the_limit { ", at the generator's limit" } else { "" };
        Some(format!("{verdict}, {} failures{limit}", count(trial.failures)))
    };
    let row = |rate| {
        let name = format!("{} a second", grouped(rate));
        row(runs, &name, |run| outcome(run, rate).unwrap_or_default())
    };
    rates.into_iter().map(row).collect()
}
