//! From the threads' totals to a result, with its verdicts.

use std::collections::BTreeMap;

use super::plan::Plan;
use super::stats::Totals;
use super::wire::OVERFLOWED;
use crate::report::text::{grouped, microseconds};
use crate::result::{
    Campaign, FORMAT_VERSION, Flows, Generator, Hardware, RunResult, StepResult, Traffic, Xdp,
};
use crate::scenario::Step;

const SATURATED: f64 = 0.9;
/// Lag below this is the cost of waking a thread, and no sign of overload.
const NOTABLE_LAG_US: f64 = 1000.0;

pub(super) fn summarise(plan: &Plan, totals: &Totals) -> RunResult {
    let (scenario, counts) = (&plan.scenario, counts(totals));
    let step = |step: &Step| StepResult {
        name: step.name.clone().unwrap_or_else(|| step.to_string()),
        ..StepResult::default()
    };
    let cards = plan.campaign.as_ref().zip(counts.campaign.clone());
    let mut result = RunResult {
        name: scenario.name.clone().unwrap_or_else(|| plan.target.url.clone()),
        target: plan.target.url.clone(),
        steps: scenario.script.timed_steps().iter().map(step).collect(),
        generator: generator(plan, totals),
        campaign: cards.map(|(cards, packets)| Campaign { funnel: cards.funnel(), ..packets }),
        settings: plan.describe(),
        hardware: Hardware::detect(),
        ..counts
    };
    totals.timings.fill(&mut result);
    result.thresholds =
        scenario.thresholds.iter().map(|goal| result.judge(goal, &totals.timings)).collect();
    result
}

/// The part of a result that is quick to make, and enough to judge a run that is under way.
pub(super) fn counts(totals: &Totals) -> RunResult {
    let (duration_s, packets) = (totals.duration as f64 / 1e9, &totals.campaign);
    let named =
        |counts: &BTreeMap<&str, u64>| counts.iter().map(|(&k, &n)| (k.into(), n)).collect();
    let codes = packets.statuses.iter().map(|(code, &n)| (format!("{:02x}", code.0), n));
    let words = packets.status_words.iter().map(|(word, &n)| (format!("{word:04x}"), n));
    RunResult {
        format_version: FORMAT_VERSION,
        exchanges: totals.exchanges,
        duration_s,
        exchanges_per_s: ratio(totals.exchanges_in_time as f64, duration_s),
        failures: totals.errors.values().sum(),
        errors: totals.errors.clone(),
        reconnections: named(&totals.reconnections),
        close_missed: totals.close_missed,
        retransmissions: totals.volume.retransmissions,
        flows: Flows { attempted: totals.attempted, opened: totals.opened, peak: totals.peak },
        traffic: Traffic {
            packets_sent: totals.volume.packets_sent,
            packets_received: totals.volume.packets_received,
            payload_bytes_sent: totals.volume.bytes_sent,
            payload_bytes_received: totals.volume.bytes_received,
            delivered_bytes_per_s: ratio(totals.bytes_delivered_in_time as f64, duration_s),
            received_bytes_per_s: ratio(totals.bytes_received_in_time as f64, duration_s),
            packets_discarded: named(&totals.discarded),
            packets_impaired: named(&totals.impaired),
        },
        campaign: Some(Campaign {
            status_codes: codes.collect(),
            status_words: words.collect(),
            events: named(&packets.events),
            ..Campaign::default()
        }),
        ..RunResult::default()
    }
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

fn generator(plan: &Plan, totals: &Totals) -> Generator {
    let (lag, latency) = (totals.timings.lag.latency(), totals.timings.latency.latency());
    let overflowed = totals.impaired.get(OVERFLOWED).copied().unwrap_or(0);
    let counted =
        |count: u64, what: &str| (count > 0).then(|| format!("{} {what}", grouped(count as f64)));
    let limits = [
        (totals.utilisation > SATURATED).then(|| {
            let percent = totals.utilisation * 100.0;
            format!("A thread ran or waited for a CPU {percent:.0}% of the time: add --threads, or free cores.")
        }),
        (lag.p99 > NOTABLE_LAG_US.max(latency.p99 / 2.0)).then(|| {
            format!("It was {} late at p99, which is much of the latency: give it a core of its own.", microseconds(lag.p99))
        }),
        counted(totals.kernel_drops, "replies were dropped at its own sockets: add --sockets, or raise net.core.rmem_max."),
        counted(totals.send_errors, "packets could not be sent: check the route, or raise net.core.wmem_max."),
        counted(overflowed, "packets did not fit the memory for delays: add --threads."),
        counted(totals.starved, "times a request waited for buffer memory: add --threads."),
    ];
    let limits: Vec<_> = limits.into_iter().flatten().collect();
    Generator {
        was_the_limit: !limits.is_empty(),
        limits,
        cpu_s: totals.cpu as f64 / 1e9,
        utilisation: totals.utilisation,
        lag_us: lag,
        queued: totals.queued,
        kernel_drops: totals.kernel_drops,
        xdp: plan.xdp.clone().map(|device| Xdp {
            device,
            packets_received: totals.bypassed_in,
            packets_sent: totals.bypassed_out,
        }),
        threads: plan.threads,
        io: if plan.uses_uring { "uring" } else { "epoll" }.to_owned(),
        version: env!("CARGO_PKG_VERSION").to_owned(),
    }
}
