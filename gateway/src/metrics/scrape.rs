//! The shards' reports as OpenMetrics text.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeMetric, MetricEncoder, NoLabelSet, text,
};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;
use tpgate_shard::{BackendReport, Histogram, ListenerReport, Report, Settings};
use tpgate_transport::scps::Route;

use super::process::Usage;
use crate::ctl_protocol::ServerStatus;
use crate::shared::{Shared, routes};
use crate::{health, logging};

/// A name without prefix and suffix, and its help text.
#[derive(Clone, Copy)]
enum Metric<'a> {
    Counter(&'a str, &'a str),
    Gauge(&'a str, &'a str),
}
use Metric::{Counter, Gauge};

/// Where a metric's values are in one shard's report of type `R`. The shards' values are added.
enum Source<R> {
    One(fn(&R) -> u64),
    /// A further label, and a value for each of its values.
    By(&'static str, fn(&R) -> Vec<(&'static str, u64)>),
}
use Source::{By, One};

#[rustfmt::skip]
const LISTENER: &[(Metric<'_>, Source<ListenerReport>)] = &[
    (Gauge("flows", "Flows in the table"), By("state", |r| {
        vec![("half_open", r.half_open as u64), ("open", r.open as u64), ("closing", r.closing as u64)]
    })),
    (Gauge("timers", "Flow timers armed"), One(|r| r.timers as u64)),
    (Counter("flows_accepted", "Completed handshakes that peers began"), One(|r| r.accepted)),
    (Counter("flows_dialled", "Completed handshakes that backends asked for"), One(|r| r.dialled)),
    (Counter("cookies_sent", "SYN cookies sent"), One(|r| r.cookies_sent)),
    (Counter("cookies_accepted", "Flows opened by a SYN cookie"), One(|r| r.cookies_accepted)),
    (Counter("flows_refused", "Requests for a flow turned down"), By("reason", |r| r.refusals.iter().collect())),
    (Counter("flows_closed", "Flows ended, half-open ones included"), By("reason", |r| r.closes.iter().collect())),
    (Counter("packets_received", "Datagrams received, dropped ones included"), One(|r| r.packets_in)),
    (Counter("packets_sent", "Datagrams sent"), One(|r| r.packets_out)),
    (Counter("packets_dropped", "Received datagrams without effect"), By("reason", |r| r.drops.iter().collect())),
    (Counter("packets_retransmitted", "Packets sent again"), One(|r| r.retransmissions)),
    (Counter("packets_forwarded", "Datagrams passed to the shard that owns their flow"), One(|r| r.strays)),
    (Counter("received_bytes", "Bytes of the datagrams received"), One(|r| r.bytes_in)),
    (Counter("sent_bytes", "Bytes of the datagrams sent"), One(|r| r.bytes_out)),
    (Counter("replies_withheld", "Replies to strangers that a limit withheld"), One(|r| r.replies_withheld)),
    (Counter("packets_handed_over", "Datagrams passed to the process that has taken over"), One(|r| r.handed_over)),
    (Counter("flow_records_dropped", "Records of ended flows for which the queue had no room"), One(|r| r.records_dropped)),
    (Gauge("network_connections", "TCP connections that carry TPKT"), One(|r| r.networks as u64)),
    (Counter("sdus_relayed", "SDUs passed to backends, or acknowledged by peers"), By("direction", |r| {
        vec![("to_backend", r.sdus_in), ("to_peer", r.sdus_out)]
    })),
    (Counter("sdus_undelivered", "SDUs taken from one side that the other never got"), By("direction", |r| {
        vec![("to_backend", r.undelivered_in), ("to_peer", r.undelivered_out)]
    })),
];

#[rustfmt::skip]
const BACKEND: &[(Metric<'_>, Source<BackendReport>)] = &[
    (Counter("backend_connects", "TCP connections made"), One(|r| r.connects)),
    (Counter("backend_failures", "Connections and links that failed"), By("reason", |r| r.failures.iter().collect())),
    (Counter("backend_requests", "Tries of HTTP requests"), By("result", |r| r.requests.iter().collect())),
    (Counter("backend_late_data", "Frames and reads for flows that had ended"), One(|r| r.late_data)),
    (Counter("backend_unsent_bytes", "Bytes still waiting for a connection or link when it was lost"), One(|r| r.unsent_bytes)),
];

#[rustfmt::skip]
const GATEWAY: &[(Metric<'_>, Source<Report>)] = &[
    (Gauge("backend_sockets", "TCP sockets to backends"), One(|r| r.streams as u64)),
    (Gauge("backend_queued_bytes", "Bytes between the flows and the backends' sockets"), One(|r| r.stream_bytes as u64)),
    (Gauge("buffer_bytes", "Buffer memory that holds SDUs"), By("direction", |r| {
        vec![("to_backend", r.inbound_bytes as u64), ("to_peer", r.outbound_bytes as u64)]
    })),
    (Counter("io_kernel_drops", "Datagrams that the kernel dropped at the sockets"), One(|r| r.io.kernel_drops)),
    (Counter("io_truncated", "Datagrams too large for a receive buffer"), One(|r| r.io.truncated)),
    (Counter("io_send_errors", "Datagrams that could not be sent"), One(|r| r.io.send_errors)),
    (Counter("io_ring_exhaustions", "Receives armed again after an empty buffer ring, and empty AF_XDP fill rings"), One(|r| r.io.ring_exhaustions)),
    (Counter("io_bypassed", "Datagrams that went through AF_XDP or memif"), By("direction", |r| {
        vec![("to_backend", r.io.bypassed_in), ("to_peer", r.io.bypassed_out)]
    })),
    (Counter("io_bad_frames", "Frames from AF_XDP or memif with a damaged header or descriptor"), One(|r| r.io.bad_frames)),
    (Counter("io_ignored_frames", "Sound frames from AF_XDP or memif that hold nothing for a listener"), By("reason", |r| {
        vec![("fragment", r.io.fragments), ("foreign", r.io.foreign_frames)]
    })),
    (Gauge("io_bypass_queues", "AF_XDP queues and memif rings that are being read"), One(|r| r.io.bypass_queues)),
    (Counter("io_gso_fallbacks", "Times that a path refused segmentation offload"), One(|r| r.io.gso_fallbacks)),
];

type Times = fn(&ListenerReport) -> &Histogram;

#[rustfmt::skip]
const HISTOGRAMS: &[(&str, &str, Times)] = &[
    ("handshake_seconds", "From a flow's first packet until it was open", |r| &r.handshakes),
    ("backend_response_seconds", "From an SDU's passing to the backend until the backend next sent on that flow", |r| &r.responses),
    ("peer_round_trip_seconds", "A flow's smoothed round trip, each time that its peer acknowledged data", |r| &r.round_trips),
];

type Sample = (Vec<(&'static str, String)>, u64);

#[derive(Debug)]
struct Scrape {
    shared: Arc<Shared>,
    settings: Arc<Settings>,
    reports: Vec<Report>,
    answered: Vec<bool>,
    usage: Usage,
}

/// `reports` and `answered` have one entry for each shard.
pub(super) fn encode(
    shared: Arc<Shared>,
    reports: Vec<Report>,
    answered: Vec<bool>,
    usage: Usage,
) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("tpgate");
    let settings = shared.settings();
    registry.register_collector(Box::new(Scrape { shared, settings, reports, answered, usage }));
    let mut body = String::new();
    text::encode(&mut body, &registry).map(|()| body)
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (settings, out) = (&self.settings, &mut encoder);
        for (metric, source) in LISTENER {
            let samples = settings.listeners.iter().enumerate().flat_map(|(index, listener)| {
                source.sum(&[("listener", &listener.name)], self.of_listener(index))
            });
            metric.write(out, samples)?;
        }
        let carriers = settings.listeners.iter().enumerate().map(|(index, listener)| {
            (vec![("listener", listener.name.clone())], self.shared.carriers.is_up(index).into())
        });
        Gauge("carrier_up", "0 while the listener's device or address is down or gone")
            .write(out, carriers)?;
        self.write_histograms(out)?;
        self.write_protocols(out)?;
        for (metric, source) in BACKEND {
            let samples = settings.backends.iter().enumerate().flat_map(|(index, backend)| {
                let reports = self.reports.iter().filter_map(|report| report.backends.get(index));
                source.sum(&[("backend", &backend.name)], reports)
            });
            metric.write(out, samples)?;
        }
        self.write_servers(out)?;
        for (metric, source) in GATEWAY {
            metric.write(out, source.sum(&[], self.reports.iter()))?;
        }
        self.write_process(out)
    }
}

impl Scrape {
    /// Each shard's report on one listener.
    fn of_listener(&self, index: usize) -> impl Iterator<Item = &ListenerReport> + Clone {
        self.reports.iter().filter_map(move |report| report.listeners.get(index))
    }

    fn write_servers(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let servers = health::servers(&self.settings, &self.reports);
        let each = |read: fn(&ServerStatus) -> u64| {
            servers.iter().map(move |it| {
                (vec![("backend", it.backend.clone()), ("server", it.server.clone())], read(it))
            })
        };
        Gauge("backend_server_up", "Whether every shard can reach the server")
            .write(out, each(|it| it.up.into()))?;
        let help = "Whether an operator or a reload keeps new flows from the server";
        Gauge("backend_server_draining", help).write(out, each(|it| it.draining.into()))?;
        Gauge("backend_server_flows", "The server's flows").write(out, each(|it| it.flows))
    }

    fn write_histograms(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        for (name, help, times) in HISTOGRAMS {
            let mut encoder = out.encode_descriptor(name, help, None, MetricType::Histogram)?;
            for (index, listener) in self.settings.listeners.iter().enumerate() {
                let mut total = Histogram::default();
                self.of_listener(index).for_each(|report| total.merge(times(report)));
                let seconds =
                    |bound: Option<Duration>| bound.map_or(f64::INFINITY, |it| it.as_secs_f64());
                let buckets: Vec<_> =
                    total.buckets().map(|(bound, count)| (seconds(bound), count)).collect();
                let (sum, count) = (total.sum().as_secs_f64(), buckets.iter().map(|it| it.1).sum());
                let labels = [("listener", listener.name.as_str())];
                encoder
                    .encode_family(&labels)?
                    .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
            }
        }
        Ok(())
    }

    /// Each protocol's own counters, under its name, and the state of SCPS-TP's routes.
    fn write_protocols(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let mut metrics = BTreeMap::<_, Vec<Sample>>::new();
        for (index, listener) in self.settings.listeners.iter().enumerate() {
            let shards = self.of_listener(index).map(|report| &report.protocol);
            for (position, counter) in shards.clone().next().into_iter().flatten().enumerate() {
                let total = shards.clone().map(|counters| counters[position].value).sum();
                let name = format!("{}_{}", listener.protocol.name(), counter.name);
                let labels = vec![("listener", listener.name.clone())];
                metrics.entry((name, counter.help)).or_default().push((labels, total));
            }
        }
        metrics
            .into_iter()
            .try_for_each(|((name, help), samples)| Counter(&name, help).write(out, samples))?;
        if routes(&self.settings).next().is_none() {
            return Ok(());
        }
        let each = |read: fn(&Route) -> u64| {
            routes(&self.settings).map(move |(listener, route)| {
                let name = route.settings().name.clone();
                (vec![("listener", listener.to_owned()), ("route", name)], read(route))
            })
        };
        Gauge("scps_route_rate_bits_per_second", "The rate in force, or 0 for no limit")
            .write(out, each(|route| route.rate().unwrap_or(0)))?;
        Gauge("scps_route_estimate_bits_per_second", "The rate of data that BBR has found, or 0")
            .write(out, each(|route| route.estimate().unwrap_or(0)))?;
        Gauge("scps_route_up", "0 while an outage is signalled")
            .write(out, each(|route| route.is_available().into()))
    }

    fn write_process(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let of_shard = |(shard, value): (usize, u64)| (vec![("shard", shard.to_string())], value);
        let each =
            |read: fn(&Report) -> u64| self.reports.iter().map(read).enumerate().map(of_shard);
        let answered =
            self.answered.iter().map(|&answered| answered.into()).enumerate().map(of_shard);
        let version = vec![("version", env!("CARGO_PKG_VERSION").to_owned())];
        Counter("shard_turns", "Turns of the shard's loop")
            .write(out, each(|report| report.turns))?;
        Counter("shard_long_turns", "Turns whose work took more than 10 ms")
            .write(out, each(|report| report.io.long_turns))?;
        Gauge("shard_longest_turn_microseconds", "The longest work between two waits")
            .write(out, each(|report| report.io.longest_turn.as_micros() as u64))?;
        Gauge("shard_up", "Whether the shard answered this scrape").write(out, answered)?;
        Gauge("draining", "Whether the gateway is shutting down")
            .write(out, [(vec![], self.shared.is_draining().into())])?;
        Gauge("last_change_failed", "Whether the last reload or upgrade failed")
            .write(out, [(vec![], self.shared.last_failure().is_some().into())])?;
        Counter("log_lines_dropped", "Log lines and flow records that their file did not take")
            .write(out, [(vec![], logging::dropped_lines())])?;
        let Usage { resident_bytes, descriptors, descriptor_limit } = self.usage;
        for (name, help, value) in [
            ("processes", "Processes whose figures are included", Some(1)),
            ("process_resident_memory_bytes", "Resident memory", resident_bytes),
            (
                "process_open_fds",
                "Open file descriptors, in the process with the most",
                descriptors,
            ),
            ("process_max_fds", "The limit of file descriptors", descriptor_limit),
        ] {
            Gauge(name, help).write(out, value.map(|value| (vec![], value)))?;
        }
        Gauge("build_info", "The version, as a label").write(out, [(version, 1)])
    }
}

impl<R: Default> Source<R> {
    fn read(&self, report: &R) -> Vec<(Option<(&'static str, &'static str)>, u64)> {
        match self {
            One(read) => vec![(None, read(report))],
            By(label, read) => read(report)
                .into_iter()
                .map(|(name, value)| (Some((*label, name)), value))
                .collect(),
        }
    }

    fn sum<'r>(
        &'r self,
        labels: &[(&'static str, &str)],
        reports: impl Iterator<Item = &'r R>,
    ) -> Vec<Sample> {
        let mut totals = self.read(&R::default());
        for report in reports {
            for ((_, total), (_, value)) in totals.iter_mut().zip(self.read(report)) {
                *total += value;
            }
        }
        let with = |own| {
            labels.iter().copied().chain(own).map(|(key, value)| (key, value.to_owned())).collect()
        };
        totals.into_iter().map(|(own, total)| (with(own), total)).collect()
    }
}

impl Metric<'_> {
    fn write(
        self,
        out: &mut DescriptorEncoder<'_>,
        samples: impl IntoIterator<Item = Sample>,
    ) -> fmt::Result {
        let (name, help, kind) = match self {
            Counter(name, help) => (name, help, MetricType::Counter),
            Gauge(name, help) => (name, help, MetricType::Gauge),
        };
        let write = |mut encoder: MetricEncoder<'_>, value: u64| match self {
            Counter(..) => ConstCounter::new(value).encode(encoder),
            Gauge(..) => encoder.encode_gauge(&value),
        };
        let mut encoder = out.encode_descriptor(name, help, None, kind)?;
        for (labels, value) in samples {
            // A metric without labels has one sample, which is written without braces.
            if labels.is_empty() {
                return write(encoder, value);
            }
            write(encoder.encode_family(&labels)?, value)?;
        }
        Ok(())
    }
}
