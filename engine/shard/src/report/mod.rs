//! A shard's counters, as it hands them to the control thread.

mod close;
mod histogram;

use std::marker::PhantomData;

use strum::{IntoStaticStr, VariantArray};
use tpgate_io::IoCounters;
use tpgate_transport::{DropReason, Refusal};

pub use close::CloseReason;
pub use histogram::Histogram;

/// A counter for each variant of a reason.
#[derive(Clone, Debug)]
pub struct Tally<R> {
    counts: Box<[u64]>,
    reason: PhantomData<R>,
}

impl<R: VariantArray> Default for Tally<R> {
    fn default() -> Self {
        Self { counts: vec![0; R::VARIANTS.len()].into(), reason: PhantomData }
    }
}

impl<R: VariantArray + Copy + PartialEq + Into<&'static str>> Tally<R> {
    fn position(reason: R) -> usize {
        R::VARIANTS.iter().take_while(|&&variant| variant != reason).count()
    }

    pub(crate) fn count(&mut self, reason: R) {
        self.counts[Self::position(reason)] += 1;
    }

    /// How often `reason` occurred.
    pub fn get(&self, reason: R) -> u64 {
        self.counts[Self::position(reason)]
    }

    /// Every reason's name in snake case, with its count.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        R::VARIANTS.iter().zip(&self.counts).map(|(&reason, &count)| (reason.into(), count))
    }
}

/// The state of one shard.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// In the order of the settings.
    pub listeners: Vec<ListenerReport>,
    /// In the order of the settings.
    pub backends: Vec<BackendReport>,
    /// The I/O back end's totals.
    pub io: IoCounters,
    /// Flows that count against `max_flows` now. It is the whole gateway's figure.
    pub gateway_flows: usize,
    /// Turns of the loop so far.
    pub turns: u64,
    /// Buffer memory that holds SDUs from peers now.
    pub inbound_bytes: usize,
    /// Buffer memory that holds SDUs for peers now.
    pub outbound_bytes: usize,
    /// Bytes that wait now between the flows and the backends' sockets, in either direction.
    pub stream_bytes: usize,
    /// Backend sockets now.
    pub streams: usize,
}

/// One listener on one shard. Fields that say "now" are gauges, and the others totals.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ListenerReport {
    /// Flows in their handshake now.
    pub half_open: usize,
    /// Flows open now.
    pub open: usize,
    /// Flows that have ended and are still in the table now.
    pub closing: usize,
    /// Flow timers armed now.
    pub timers: usize,
    /// Handshakes that peers began and completed.
    pub accepted: u64,
    /// Handshakes that backends asked for and that completed.
    pub dialled: u64,
    /// Datagrams received, dropped ones included.
    pub packets_in: u64,
    /// Their bytes.
    pub bytes_in: u64,
    /// Datagrams sent.
    pub packets_out: u64,
    /// Their bytes.
    pub bytes_out: u64,
    /// Packets sent again.
    pub retransmissions: u64,
    /// SDUs from peers passed to backends.
    pub sdus_in: u64,
    /// SDUs from backends that peers have acknowledged.
    pub sdus_out: u64,
    /// SDUs from peers that were acknowledged, and whose backend was gone before it was sent them.
    pub undelivered_in: u64,
    /// SDUs from backends whose flow ended before the peer acknowledged them.
    pub undelivered_out: u64,
    /// Datagrams passed to the shard that owns their flow.
    pub strays: u64,
    /// Replies to strangers that the rate limit or the bound on amplification withheld.
    pub replies_withheld: u64,
    /// Datagrams dropped.
    pub drops: Tally<DropReason>,
    /// Requests for a flow refused.
    pub refusals: Tally<Refusal>,
    /// Flows ended, half-open ones included.
    pub closes: Tally<CloseReason>,
    /// SYN cookies sent because the limit of half-open flows was reached.
    pub cookies_sent: u64,
    /// Flows opened by a cookie.
    pub cookies_accepted: u64,
    /// Datagrams passed to the process that has taken over.
    pub handed_over: u64,
    /// The part of `packets_in` that the previous process has passed on, and so has counted too.
    pub inherited_packets: u64,
    /// Their bytes.
    pub inherited_bytes: u64,
    /// Records of ended flows for which the queue had no room.
    pub records_dropped: u64,
    /// TCP connections that carry its packets now.
    pub networks: usize,
    /// From a flow's first packet until it was open.
    pub handshakes: Histogram,
    /// From when an SDU went to the backend until the backend next sent on that flow.
    pub responses: Histogram,
    /// A flow's smoothed round trip, each time that its peer acknowledged data.
    pub round_trips: Histogram,
    /// What only this protocol counts.
    pub protocol: Vec<ProtocolCounter>,
}

/// A total that only one protocol keeps.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ProtocolCounter {
    /// In snake case.
    pub name: &'static str,
    /// What it counts.
    pub help: &'static str,
    /// The total so far.
    pub value: u64,
}

/// One backend on one shard.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BackendReport {
    /// For each server, whether it can be reached now.
    pub servers_up: Vec<bool>,
    /// For each server, its flows now.
    pub server_flows: Vec<usize>,
    /// TCP connections made.
    pub connects: u64,
    /// Mux frames for flows that had ended, and reads after a flow's end, all discarded.
    pub late_data: u64,
    /// Bytes that were still waiting for a connection or link when it was lost.
    pub unsent_bytes: u64,
    /// Connections and links that failed.
    pub failures: Tally<BackendFailure>,
    /// Tries of HTTP requests.
    pub requests: Tally<RequestResult>,
}

/// How one try of an HTTP request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum RequestResult {
    /// Its status was 2xx.
    Ok,
    /// Its status ended the flow.
    Refused,
    /// It failed, and another try follows.
    Retried,
    /// It was given up without a usable response.
    Failed,
}

/// Why a TCP connection to a backend failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum BackendFailure {
    /// The connection could not be made.
    Connect,
    /// The gateway had no descriptor left for it.
    Descriptors,
    /// The server did not accept, greet or answer in time.
    Timeout,
    /// It broke, or a mux server closed it.
    Lost,
    /// The server broke the framing.
    Framing,
    /// A certificate was not accepted, or TLS broke in another way.
    Tls,
    /// The server answered a health check with a status other than 2xx.
    Unhealthy,
    /// The gateway had no local port left for it.
    Ports,
    /// The kernel had no memory left for it.
    Memory,
}
