//! What a thread counts. Times are in nanoseconds.

use std::collections::BTreeMap;

use nix::time::{ClockId, clock_gettime};
use rustix::io::Errno;
use tpgate_ota::Status;
use tpgate_transport::Ending;

use crate::campaign::Counts;
use crate::result::{Histogram, Late, Timings};
use crate::scenario::nanos;

/// Why a card on a bearer lost its connection, through no fault of the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Disconnection {
    Restart,
    LostBinding,
}

impl Disconnection {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Restart => "restart",
            Self::LostBinding => "lost_binding",
        }
    }
}

/// Why an exchange or a session failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    Timeout,
    HandshakeTimeout,
    CloseTimeout,
    WrongReply,
    UnexpectedData,
    RequestTooLarge,
    /// It was due, and no flow became free for it within the timeout.
    NotSent,
    Interrupted,
    /// No TCP connection could be made, with this `errno`.
    Unreached(i32),
    Ended(Ending),
    /// A secure card refused a packet with this status, or could not read it at all.
    Refused(Option<Status>),
    /// The SMSC took no message for any card.
    NoPush,
    /// The session had no reconnection left.
    Disconnected(Disconnection),
}

impl Failure {
    /// Whether this can follow from a NAT that has forgotten the card. Wrong data cannot.
    pub(super) fn is_silence_or_reset(self) -> bool {
        use Ending::{PeerReset, RetriesExceeded};
        matches!(self, Self::Timeout | Self::HandshakeTimeout | Self::CloseTimeout)
            || matches!(self, Self::Ended(RetriesExceeded | PeerReset(_)))
    }

    fn name(self) -> String {
        let name = match self {
            Self::Timeout => "timeout",
            Self::HandshakeTimeout | Self::Ended(Ending::HandshakeTimeout) => "handshake_timeout",
            Self::CloseTimeout => "close_timeout",
            Self::WrongReply => "wrong_reply",
            Self::UnexpectedData => "unexpected_data",
            Self::RequestTooLarge => "request_too_large",
            Self::Refused(Some(Status(code))) => return format!("status_{code:02x}"),
            Self::Refused(None) => "malformed_packet",
            Self::NoPush => "no_push",
            Self::NotSent => "not_sent",
            Self::Interrupted => "interrupted",
            Self::Unreached(errno) if errno == Errno::CONNREFUSED.raw_os_error() => {
                "connection_refused"
            }
            Self::Unreached(_) => "connect_failed",
            Self::Ended(Ending::NetworkLost) => "connection_lost",
            Self::Ended(Ending::ProtocolError) => "protocol_error",
            Self::Ended(Ending::PeerReset(reason)) => return format!("reset_{reason:02x}"),
            Self::Ended(Ending::Refused(reason)) => return format!("refused_{reason:02x}"),
            Self::Ended(Ending::PeerClosed) => "closed_early",
            Self::Ended(Ending::Truncated) => "truncated",
            Self::Ended(Ending::Incompatible) => "incompatible",
            Self::Ended(Ending::RetriesExceeded) => "retries_exceeded",
            Self::Ended(Ending::SduTooLarge) => "reply_too_large",
            Self::Ended(_) => "ended",
            Self::Disconnected(cause) => cause.name(),
        };
        name.to_owned()
    }
}

/// Counts that leave out the warm-up.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Volume {
    pub(super) packets_sent: u64,
    pub(super) packets_received: u64,
    pub(super) retransmissions: u64,
    pub(super) bytes_sent: u64,
    pub(super) bytes_received: u64,
}

impl Volume {
    pub(super) fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            packets_sent: operation(self.packets_sent, other.packets_sent),
            packets_received: operation(self.packets_received, other.packets_received),
            retransmissions: operation(self.retransmissions, other.retransmissions),
            bytes_sent: operation(self.bytes_sent, other.bytes_sent),
            bytes_received: operation(self.bytes_received, other.bytes_received),
        }
    }
}

/// A whole run, of one thread or of all.
#[derive(Clone, Debug, Default)]
pub(super) struct Totals {
    pub(super) exchanges: u64,
    /// Rates count what ended within the measurement, since the wait after it is not in its length.
    pub(super) exchanges_in_time: u64,
    pub(super) bytes_delivered_in_time: u64,
    pub(super) bytes_received_in_time: u64,
    pub(super) timings: Timings,
    pub(super) campaign: Counts,
    /// Requests or sessions that found every flow busy.
    pub(super) queued: u64,
    pub(super) errors: BTreeMap<String, u64>,
    pub(super) reconnections: BTreeMap<&'static str, u64>,
    pub(super) close_missed: u64,
    pub(super) discarded: BTreeMap<&'static str, u64>,
    pub(super) impaired: BTreeMap<&'static str, u64>,
    pub(super) volume: Volume,
    pub(super) attempted: u64,
    pub(super) opened: u64,
    pub(super) peak: u64,
    pub(super) duration: u64,
    pub(super) cpu: u64,
    pub(super) utilisation: f64,
    pub(super) kernel_drops: u64,
    pub(super) bypassed_in: u64,
    pub(super) bypassed_out: u64,
    pub(super) send_errors: u64,
    /// Times that a request had to wait for buffer memory.
    pub(super) starved: u64,
}

impl Totals {
    pub(super) fn count_failures(&mut self, failure: Failure, count: u64) {
        *self.errors.entry(failure.name()).or_default() += count;
    }

    /// Adds what the cards have seen by SMS.
    pub(super) fn add_smsc(&mut self, counts: Counts) {
        for (&status, &count) in &counts.refused_sms {
            self.count_failures(Failure::Refused(status), count);
        }
        self.campaign.merge(counts);
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.exchanges += other.exchanges;
        self.exchanges_in_time += other.exchanges_in_time;
        self.bytes_delivered_in_time += other.bytes_delivered_in_time;
        self.bytes_received_in_time += other.bytes_received_in_time;
        self.timings.merge(&other.timings);
        self.campaign.merge(other.campaign);
        self.queued += other.queued;
        merge_counts(&mut self.errors, other.errors);
        merge_counts(&mut self.reconnections, other.reconnections);
        self.close_missed += other.close_missed;
        merge_counts(&mut self.discarded, other.discarded);
        merge_counts(&mut self.impaired, other.impaired);
        self.volume = self.volume.combine(other.volume, u64::saturating_add);
        self.attempted += other.attempted;
        self.opened += other.opened;
        self.peak += other.peak;
        self.duration = self.duration.max(other.duration);
        self.cpu += other.cpu;
        self.utilisation = self.utilisation.max(other.utilisation);
        self.kernel_drops += other.kernel_drops;
        self.bypassed_in += other.bypassed_in;
        self.bypassed_out += other.bypassed_out;
        self.send_errors += other.send_errors;
        self.starved += other.starved;
    }
}

fn merge_counts<K: Ord>(sum: &mut BTreeMap<K, u64>, other: BTreeMap<K, u64>) {
    for (key, count) in other {
        *sum.entry(key).or_default() += count;
    }
}

/// What ended within one interval. Its times count from the start of the load.
#[derive(Clone, Debug, Default)]
pub(super) struct Sample {
    pub(super) start: u64,
    pub(super) end: u64,
    pub(super) exchanges: u64,
    pub(super) failures: u64,
    pub(super) retransmissions: u64,
    pub(super) late: Option<Late>,
    pub(super) open_flows: u64,
    pub(super) latency: Histogram,
}

impl Sample {
    pub(super) fn merge(&mut self, other: &Self) {
        (self.start, self.end) = (other.start, self.end.max(other.end));
        self.exchanges += other.exchanges;
        self.failures += other.failures;
        self.retransmissions += other.retransmissions;
        if let Some(other) = other.late {
            let late = self.late.get_or_insert_default();
            late.failures += other.failures;
            late.retransmissions += other.retransmissions;
        }
        self.open_flows += other.open_flows;
        self.latency.merge(&other.latency);
    }
}

/// The calling thread's use of a CPU so far.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct CpuReading {
    pub(super) ran: u64,
    /// In the run queue. Zero on a kernel without scheduler statistics.
    pub(super) waited: u64,
}

impl CpuReading {
    pub(super) fn take() -> Self {
        let statistics = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
        Self {
            // Through libc, since rustix looks for the vDSO in a way that crashes under valgrind.
            ran: clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(0, |it| nanos(it.into())),
            waited: statistics.split(' ').nth(1).and_then(|n| n.parse().ok()).unwrap_or(0),
        }
    }
}
