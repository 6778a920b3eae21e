//! From the threads' totals to a result, with its verdicts.

use std::collections::BTreeMap;

use tpgate_ota::Status;

use super::plan::Plan;
use super::stats::{Histogram, Totals};
use super::wire::OVERFLOWED;
use crate::report::text::{grouped, microseconds};
use crate::result::{
    Campaign, CurvePoint, FORMAT_VERSION, Flows, Generator, Hardware, Latency, RunResult, Traffic,
    Verdict, Xdp,
};
use crate::scenario::{FunnelStep, Metric, Scenario, Threshold, Timing};

const SATURATED: f64 = 0.9;
/// Lag below this is the cost of waking a thread, and no sign of overload.
const NOTABLE_LAG_US: f64 = 1000.0;
const CURVE_POINTS_PER_HALVING: u32 = 5;

pub(super) fn summarise(plan: &Plan, totals: &Totals) -> RunResult {
    let duration_s = totals.duration as f64 / 1e9;
    let named =
        |counts: &BTreeMap<&str, u64>| counts.iter().map(|(&k, &n)| (k.into(), n)).collect();
    let mut result = RunResult {
        format_version: FORMAT_VERSION,
        exchanges: totals.exchanges,
        latency_us: latency(&totals.latency),
        name: plan.scenario.name.clone().unwrap_or_else(|| plan.target.url.clone()),
        target: plan.target.url.clone(),
        duration_s,
        exchanges_per_s: ratio(totals.exchanges_in_time as f64, duration_s),
        failures: totals.errors.values().sum(),
        errors: totals.errors.clone(),
        reconnections: named(&totals.reconnections),
        retransmissions: totals.volume.retransmissions,
        handshake_us: latency(&totals.handshake),
        session_us: latency(&totals.session),
        percentile_curve: curve(&totals.latency),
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
        generator: generator(plan, totals),
        campaign: plan.campaign.as_ref().map(|campaign| {
            let counts = &totals.campaign;
            Campaign {
                funnel: campaign.funnel(),
                status_codes: counts
                    .statuses
                    .iter()
                    .map(|(code, &n)| (format!("{:02x}", code.0), n))
                    .collect(),
                status_words: counts
                    .status_words
                    .iter()
                    .map(|(word, &n)| (format!("{word:04x}"), n))
                    .collect(),
                push_to_connection_us: latency(&totals.push_to_connection),
                events: named(&counts.events),
            }
        }),
        settings: plan.describe(),
        hardware: Hardware::detect(),
        ..RunResult::default()
    };
    result.thresholds =
        plan.scenario.thresholds.iter().map(|goal| judge(goal, totals, &result)).collect();
    result
}

/// Any failure fails a run, unless a threshold says how many are allowed.
pub(super) fn has_passed(scenario: &Scenario, result: &RunResult) -> bool {
    let allows_errors =
        |goal: &Threshold| matches!(goal.metric, Metric::Errors | Metric::ErrorShare);
    result.thresholds.iter().all(|verdict| verdict.passed)
        && (result.failures == 0 || scenario.thresholds.iter().any(allows_errors))
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

pub(super) fn latency(Histogram(histogram): &Histogram) -> Latency {
    if histogram.is_empty() {
        return Latency::default();
    }
    let quantile = |quantile| histogram.value_at_quantile(quantile) as f64 / 1e3;
    Latency {
        count: histogram.len(),
        min: histogram.min() as f64 / 1e3,
        mean: histogram.mean().round() / 1e3,
        p50: quantile(0.5),
        p90: quantile(0.9),
        p99: quantile(0.99),
        p999: quantile(0.999),
        max: histogram.max() as f64 / 1e3,
    }
}

fn curve(Histogram(histogram): &Histogram) -> Vec<CurvePoint> {
    let points = histogram.iter_quantiles(CURVE_POINTS_PER_HALVING).map(|point| CurvePoint {
        percentile: point.quantile_iterated_to() * 100.0,
        latency_us: point.value_iterated_to() as f64 / 1e3,
    });
    points.collect()
}

fn generator(plan: &Plan, totals: &Totals) -> Generator {
    let (lag, latency) = (latency(&totals.lag), latency(&totals.latency));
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

fn judge(goal: &Threshold, totals: &Totals, result: &RunResult) -> Verdict {
    let histogram = |timing| {
        let Histogram(histogram) = match timing {
            Timing::Exchange => &totals.latency,
            Timing::Handshake => &totals.handshake,
            Timing::Session => &totals.session,
            Timing::Push => &totals.push_to_connection,
        };
        Some(histogram).filter(|histogram| !histogram.is_empty())
    };
    let time = |nanos: f64| (nanos, microseconds(nanos / 1e3));
    let count = |count: f64| Some((count, grouped(count)));
    let share = |part: u64, whole: u64| {
        let share = ratio(part as f64, whole as f64);
        Some((share, format!("{}%", grouped(share * 100.0))))
    };
    let funnel = result.campaign.as_ref().map(|campaign| campaign.funnel).unwrap_or_default();
    let cards = |step| match step {
        FunnelStep::Pushed => funnel.pushed.unwrap_or(0),
        FunnelStep::Delivered => funnel.delivered.unwrap_or(0),
        FunnelStep::Connected => funnel.connected,
        FunnelStep::Verified => funnel.verified,
        FunnelStep::Completed => funnel.completed,
    };
    let statuses = &totals.campaign.statuses;
    let packets = |code| statuses.get(&Status(code)).copied().unwrap_or(0);
    let measured = match goal.metric {
        Metric::Cards(step) => count(cards(step) as f64),
        Metric::CardShare(step) => share(cards(step), funnel.cards),
        Metric::Status(code) => count(packets(code) as f64),
        Metric::StatusShare(code) => share(packets(code), statuses.values().sum()),
        Metric::Quantile(timing, quantile) => {
            histogram(timing).map(|h| time(h.value_at_quantile(quantile) as f64))
        }
        Metric::Mean(timing) => histogram(timing).map(|histogram| time(histogram.mean())),
        Metric::Rate => count(result.exchanges_per_s),
        Metric::Errors => count(result.failures as f64),
        Metric::ErrorShare => share(result.failures, result.failures + result.exchanges),
        Metric::Retransmissions => count(result.retransmissions as f64),
        Metric::RetransmissionShare => share(result.retransmissions, result.traffic.packets_sent),
    };
    Verdict {
        threshold: goal.text.clone(),
        passed: measured.as_ref().is_some_and(|&(value, _)| goal.holds(value)),
        measured: measured.map_or_else(|| "nothing measured".to_owned(), |(_, text)| text),
    }
}
