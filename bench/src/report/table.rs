//! A result as text for a terminal.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use super::campaign::{cards_and_share, status_name};
use super::load_model::rate_unit;
use super::text::{bytes, grouped, microseconds, printable};
use crate::result::{Latency, RunResult};

pub(crate) struct Table<'a>(pub(crate) &'a RunResult);

fn count(count: u64) -> String {
    grouped(count as f64)
}

fn counts(counts: &BTreeMap<String, u64>) -> String {
    counts.iter().map(|(name, &n)| format!("{name} {}", count(n))).collect::<Vec<_>>().join(", ")
}

/// A row without a value is left out.
pub(crate) fn row(out: &mut impl fmt::Write, label: &str, value: &str) -> fmt::Result {
    if value.is_empty() {
        return Ok(());
    }
    writeln!(out, "{label:<12}{}", value.chars().map(printable).collect::<String>())
}

impl Table<'_> {
    fn totals(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (run, traffic) = (self.0, &self.0.traffic);
        let cut = if run.interrupted { " (interrupted)" } else { "" };
        row(f, "Name", if run.name == run.target { "" } else { &run.name })?;
        row(f, "Target", &run.target)?;
        row(f, "Machines", &run.machines.map(count).unwrap_or_default())?;
        row(f, "Load", run.settings.get("load").map_or("", String::as_str))?;
        row(
            f,
            "Flows",
            &format!("{} at once, {} opened", count(run.flows.peak), count(run.flows.opened)),
        )?;
        let (exchanges, rate) = (count(run.exchanges), grouped(run.exchanges_per_s));
        row(
            f,
            "Exchanges",
            &format!("{exchanges} in {:.1} s{cut}, {rate} a second", run.duration_s),
        )?;
        row(
            f,
            "Failures",
            &if run.failures == 0 { "none".to_owned() } else { counts(&run.errors) },
        )?;
        row(f, "Reconnected", &counts(&run.reconnections))?;
        if run.close_missed > 0 {
            let missed = count(run.close_missed);
            row(
                f,
                "Closes",
                &format!("{missed} missed: the server had closed, but its RST was lost"),
            )?;
        }
        let [sent, received] =
            [traffic.delivered_bytes_per_s, traffic.received_bytes_per_s].map(bytes);
        row(f, "Payload", &format!("{sent}/s delivered, {received}/s received"))?;
        let [sent, again, received] =
            [traffic.packets_sent, run.retransmissions, traffic.packets_received].map(count);
        row(f, "Packets", &format!("{sent} sent, {again} of them again, {received} received"))?;
        row(f, "Discarded", &counts(&traffic.packets_discarded))?;
        row(f, "Impaired", &counts(&traffic.packets_impaired))
    }

    fn campaign(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Some(campaign) = &self.0.campaign else { return Ok(()) };
        for (name, cards) in campaign.funnel.steps() {
            row(f, name, &cards_and_share(cards, &campaign.funnel))?;
        }
        let statuses = campaign.status_codes.iter().map(|(code, &n)| (status_name(code) + ":", n));
        row(f, "Status", &counts(&statuses.collect()))?;
        let words = campaign.status_words.iter().map(|(word, &n)| (format!("{word}:"), n));
        row(f, "Status word", &counts(&words.collect()))?;
        row(f, "Events", &counts(&campaign.events))?;
        writeln!(f)
    }

    fn latencies(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let run = self.0;
        let cells = |cells: [String; 6]| cells.map(|cell| format!("{cell:>11}")).concat();
        row(f, "", &cells(["count", "p50", "p90", "p99", "p99.9", "max"].map(String::from)))?;
        let rows = [
            (
                "From push",
                run.campaign.as_ref().map(|it| it.push_to_connection_us).unwrap_or_default(),
            ),
            (if run.campaign.is_some() { "Platform" } else { "Exchange" }, run.latency_us),
            ("Handshake", run.handshake_us),
            ("Session", run.session_us),
        ];
        let figures = |Latency { count: n, p50, p90, p99, p999, max, .. }| {
            let [p50, p90, p99, p999, max] = [p50, p90, p99, p999, max].map(microseconds);
            cells([count(n), p50, p90, p99, p999, max])
        };
        for (label, latency) in rows.into_iter().filter(|(_, latency)| latency.count > 0) {
            row(f, label, &figures(latency))?;
        }
        for (number, step) in (1..).zip(&run.steps).filter(|(_, it)| it.latency_us.count > 0) {
            let line = format!("{}  {}", figures(step.latency_us), step.name);
            row(f, &format!("Step {number}"), &line)?;
        }
        Ok(())
    }

    fn verdicts(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (run, generator) = (self.0, &self.0.generator);
        let (threads, io, percent) =
            (generator.threads, &generator.io, generator.utilisation * 100.0);
        let plural = if threads == 1 { "" } else { "s" };
        row(f, "Generator", &format!("{threads} thread{plural} on {io}, {percent:.0}% busy"))?;
        if let Some(xdp) = &generator.xdp {
            let [sent, received] = [xdp.packets_sent, xdp.packets_received].map(count);
            let hint =
                if xdp.packets_received == 0 { ": the replies come by another device" } else { "" };
            row(
                f,
                "AF_XDP",
                &format!("{sent} packets sent and {received} received on {}{hint}", xdp.device),
            )?;
        }
        if generator.queued > 0 {
            let queued = count(generator.queued);
            row(
                f,
                "Queued",
                &format!(
                    "{queued} waited for a free flow: the server fell behind, or --flows is too low"
                ),
            )?;
        }
        for verdict in &run.thresholds {
            let outcome = if verdict.passed { "Passed" } else { "FAILED" };
            row(f, outcome, &format!("{} ({})", verdict.threshold, verdict.measured))?;
        }
        row(f, "ABORTED", run.aborted.as_deref().unwrap_or_default())?;
        run.warnings.iter().try_for_each(|warning| row(f, "Warning", warning))?;
        if let Some(search) = &run.search {
            let found = search.highest_rate.map(|rate| {
                format!("{} {} is the highest rate that passed", grouped(rate), rate_unit(run))
            });
            row(f, "Search", found.as_deref().unwrap_or("no rate passed"))?;
        }
        if generator.was_the_limit {
            writeln!(
                f,
                "\nThe generator itself was the limit, so these figures understate the server:"
            )?;
        }
        generator.limits.iter().try_for_each(|limit| {
            writeln!(f, "  {}", limit.chars().map(printable).collect::<String>())
        })
    }
}

impl Display for Table<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.totals(f)?;
        writeln!(f)?;
        self.campaign(f)?;
        self.latencies(f)?;
        writeln!(f)?;
        self.verdicts(f)
    }
}
