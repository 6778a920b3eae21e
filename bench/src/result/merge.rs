//! One result from those of several machines that have shared a load.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, ensure};

use super::{Campaign, FORMAT_VERSION, Generator, Interval, Latency, RunResult, Timings, Traffic};

/// As many as one run may have.
const MAX_INTERVALS: f64 = 100_000.0;
/// Runs that lie further apart than this share of their length have not loaded the server together.
const NOTABLE_OFFSET: f64 = 0.1;

/// Says why a result cannot be merged with those before it.
fn timings_of(run: &RunResult, earlier: &[(String, RunResult)]) -> anyhow::Result<Timings> {
    let encoded = run.histograms.as_ref().context(
        "an older tpgate-bench wrote it without histograms, and percentiles cannot be added up: \
         run it again with this version, or drop --merge to show it beside the others",
    )?;
    ensure!(
        run.search.is_none(),
        "it is a search, whose trials ran at times of their own: run each machine at a fixed rate"
    );
    let timings = encoded.decode().filter(|it| it.latency.0.len() == run.latency_us.count);
    let times = run.intervals.iter().flat_map(|interval| [interval.start_s, interval.duration_s]);
    let mut times = times.chain([run.duration_s, run.load_started_s]);
    ensure!(times.all(|time| (0.0..1e12).contains(&time)), "its times are damaged");
    for (name, other) in earlier {
        ensure!(other != run, "it is the same run as {name}");
        ensure!(
            other.steps.iter().map(|it| &it.name).eq(run.steps.iter().map(|it| &it.name))
                && other.campaign.is_some() == run.campaign.is_some(),
            "its cards played another script than those of {name}"
        );
    }
    timings.context("its histograms are damaged")
}

/// Merges runs, each with the name of its file, and judges their thresholds again on the whole.
pub fn merge(files: &[(String, RunResult)]) -> anyhow::Result<RunResult> {
    let mut timings = Timings::default();
    for (index, (name, run)) in files.iter().enumerate() {
        let own = timings_of(run, &files[..index]);
        timings.merge(&own.with_context(|| format!("cannot merge {name}"))?);
    }
    let runs: Vec<_> = files.iter().map(|(_, run)| run).collect();
    let first = runs.iter().min_by(|a, b| a.load_started_s.total_cmp(&b.load_started_s));
    let first = *first.context("there is nothing to merge")?;
    let duration_s = time_measured(&runs);
    let mut whole = RunResult {
        format_version: FORMAT_VERSION,
        name: distinct(&runs, |run| run.name.clone()),
        target: distinct(&runs, |run| run.target.clone()),
        started_at: first.started_at.clone(),
        load_started_s: first.load_started_s,
        duration_s,
        steps: first.steps.clone(),
        intervals: intervals(&runs, first.load_started_s),
        settings: settings(&runs),
        hardware: first.hardware.clone(),
        ..RunResult::default()
    };
    runs.iter().for_each(|run| whole.absorb(run));
    whole.generator.io = distinct(&runs, |run| run.generator.io.clone());
    whole.generator.version = distinct(&runs, |run| run.generator.version.clone());
    whole.hardware.cpu = distinct(&runs, |run| run.hardware.cpu.clone());
    whole.hardware.kernel = distinct(&runs, |run| run.hardware.kernel.clone());
    for (name, run) in files {
        whole
            .generator
            .limits
            .extend(run.generator.limits.iter().map(|it| format!("{name}: {it}")));
        whole.warnings.extend(run.warnings.iter().map(|it| format!("{name}: {it}")));
    }
    let longest = runs.iter().map(|run| run.duration_s).fold(0.0, f64::max);
    if duration_s > longest * (1.0 + NOTABLE_OFFSET) {
        whole.warnings.push(
            "By their clocks, the machines did not all run at the same time. Rates are averages \
             over the time when any of them ran."
                .into(),
        );
    }
    timings.fill(&mut whole);
    let mut seen = BTreeSet::new();
    let goals = runs.iter().flat_map(|run| run.goals()).filter(|it| seen.insert(it.text.clone()));
    whole.thresholds = goals.map(|goal| whole.judge(&goal, &timings)).collect();
    Ok(whole)
}

fn distinct(runs: &[&RunResult], text: impl Fn(&RunResult) -> String) -> String {
    let texts: BTreeSet<_> = runs.iter().map(|run| text(run)).filter(|it| !it.is_empty()).collect();
    Vec::from_iter(texts).join(" | ")
}

/// Settings describe one machine's part, so those that add up say so.
fn settings(runs: &[&RunResult]) -> BTreeMap<String, String> {
    let keys: BTreeSet<_> = runs.iter().flat_map(|run| run.settings.keys()).collect();
    let value = |key: &String| {
        let text = distinct(runs, |run| run.settings.get(key).cloned().unwrap_or_default());
        let is_a_part = ["load", "flows", "sessions"].contains(&key.as_str())
            && runs.iter().all(|run| run.machines.is_none());
        if is_a_part { format!("{text}, on each machine") } else { text }
    };
    keys.into_iter().map(|key| (key.clone(), value(key))).collect()
}

/// The time for which at least one machine was measuring.
fn time_measured(runs: &[&RunResult]) -> f64 {
    let mut spans: Vec<_> =
        runs.iter().map(|run| (run.load_started_s + run.warmup_s(), run.duration_s)).collect();
    spans.sort_by(|a, b| a.0.total_cmp(&b.0));
    let add = |(sum, reached): (f64, f64), (start, length): (f64, f64)| {
        let end = start + length;
        (sum + (end - start.max(reached)).max(0.0), reached.max(end))
    };
    spans.into_iter().fold((0.0, 0.0), add).0
}

fn add(sum: &mut u64, part: u64) {
    *sum = sum.saturating_add(part);
}

fn add_each(sum: &mut BTreeMap<String, u64>, part: &BTreeMap<String, u64>) {
    part.iter().for_each(|(key, &count)| add(sum.entry(key.clone()).or_default(), count));
}

impl RunResult {
    /// Adds a machine's counts and rates. `duration_s` has to be that of the whole already.
    fn absorb(&mut self, run: &Self) {
        let weight = if self.duration_s > 0.0 { run.duration_s / self.duration_s } else { 0.0 };
        add(self.machines.get_or_insert(0), run.machines.unwrap_or(1));
        add(&mut self.exchanges, run.exchanges);
        self.exchanges_per_s += run.exchanges_per_s * weight;
        self.interrupted |= run.interrupted;
        self.aborted = self.aborted.take().or_else(|| run.aborted.clone());
        add(&mut self.failures, run.failures);
        add_each(&mut self.errors, &run.errors);
        add_each(&mut self.reconnections, &run.reconnections);
        add(&mut self.close_missed, run.close_missed);
        add(&mut self.retransmissions, run.retransmissions);
        add(&mut self.flows.attempted, run.flows.attempted);
        add(&mut self.flows.opened, run.flows.opened);
        add(&mut self.flows.peak, run.flows.peak);
        self.traffic.absorb(&run.traffic, weight);
        self.generator.absorb(&run.generator);
        if let Some(campaign) = &run.campaign {
            self.campaign.get_or_insert_default().absorb(campaign);
        }
    }
}

impl Traffic {
    fn absorb(&mut self, part: &Self, weight: f64) {
        add(&mut self.packets_sent, part.packets_sent);
        add(&mut self.packets_received, part.packets_received);
        add(&mut self.payload_bytes_sent, part.payload_bytes_sent);
        add(&mut self.payload_bytes_received, part.payload_bytes_received);
        self.delivered_bytes_per_s += part.delivered_bytes_per_s * weight;
        self.received_bytes_per_s += part.received_bytes_per_s * weight;
        add_each(&mut self.packets_discarded, &part.packets_discarded);
        add_each(&mut self.packets_impaired, &part.packets_impaired);
    }
}

impl Generator {
    fn absorb(&mut self, part: &Self) {
        self.was_the_limit |= part.was_the_limit;
        self.cpu_s += part.cpu_s;
        self.utilisation = self.utilisation.max(part.utilisation);
        add(&mut self.queued, part.queued);
        add(&mut self.kernel_drops, part.kernel_drops);
        self.threads = self.threads.saturating_add(part.threads);
    }
}

impl Campaign {
    fn absorb(&mut self, part: &Self) {
        let (funnel, own) = (&mut self.funnel, &part.funnel);
        add(&mut funnel.cards, own.cards);
        own.pushed.into_iter().for_each(|cards| add(funnel.pushed.get_or_insert(0), cards));
        own.delivered.into_iter().for_each(|cards| add(funnel.delivered.get_or_insert(0), cards));
        add(&mut funnel.connected, own.connected);
        add(&mut funnel.verified, own.verified);
        add(&mut funnel.completed, own.completed);
        add_each(&mut self.status_codes, &part.status_codes);
        add_each(&mut self.status_words, &part.status_words);
        add_each(&mut self.events, &part.events);
    }
}

/// Lays the runs on one clock that starts at `origin`, each to the nearest interval.
fn intervals(runs: &[&RunResult], origin: f64) -> Vec<Interval> {
    let series: Vec<_> = runs.iter().map(|run| run.intervals_under_load()).collect();
    let longest = series.iter().flatten().map(|it| it.duration_s).fold(0.0, f64::max);
    let end = series.iter().flatten().map(Interval::end_s).fold(0.0, f64::max);
    let step = longest.max(end / MAX_INTERVALS).max(1e-3);
    let mut merged = BTreeMap::<u64, Interval>::new();
    for (run, intervals) in runs.iter().zip(series) {
        let shift = ((run.load_started_s - origin) / step).round() * step;
        let mut own = BTreeMap::<u64, Interval>::new();
        for interval in intervals {
            let index = ((shift + interval.start_s + interval.duration_s / 2.0) / step) as u64;
            let empty =
                Interval { start_s: index as f64 * step, warmup: true, ..Default::default() };
            let sum = own.entry(index).or_insert(empty);
            sum.absorb(&interval);
            (sum.duration_s, sum.open_flows) =
                (sum.duration_s + interval.duration_s, interval.open_flows);
        }
        for (index, interval) in own {
            let empty = Interval { start_s: interval.start_s, warmup: true, ..Default::default() };
            let sum = merged.entry(index).or_insert(empty);
            sum.absorb(&interval);
            sum.duration_s = sum.duration_s.max(interval.duration_s);
            add(&mut sum.open_flows, interval.open_flows);
        }
    }
    merged.into_values().collect()
}

impl Interval {
    /// An interval has no histogram, so each percentile becomes the worse of the two.
    fn absorb(&mut self, part: &Self) {
        self.warmup &= part.warmup;
        add(&mut self.exchanges, part.exchanges);
        add(&mut self.failures, part.failures);
        add(&mut self.retransmissions, part.retransmissions);
        let (a, b) = (self.latency_us, part.latency_us);
        let count = a.count.saturating_add(b.count);
        self.latency_us = match (a.count, b.count) {
            (_, 0) => a,
            (0, _) => b,
            _ => Latency {
                count,
                min: a.min.min(b.min),
                mean: a.mean + (b.mean - a.mean) * (b.count as f64 / count as f64),
                p50: a.p50.max(b.p50),
                p90: a.p90.max(b.p90),
                p99: a.p99.max(b.p99),
                p999: a.p999.max(b.p999),
                max: a.max.max(b.max),
            },
        };
    }
}
