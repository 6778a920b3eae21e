//! The result of a load test, as `--json` prints it. Fields may be added, and none changes.

mod histogram;
mod merge;
mod series;
mod verdict;

use std::collections::BTreeMap;
use std::fs;

use serde::{Deserialize, Serialize};

use histogram::EncodedTimings;
pub(crate) use histogram::{Histogram, Timings};
pub use merge::merge;

/// Goes up only if the meaning of a field has to change.
pub const FORMAT_VERSION: u32 = 1;

/// One run. The warm-up is left out of everything but handshakes, flows, errors, reconnections,
/// missed closes and intervals.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RunResult {
    pub(crate) format_version: u32,
    /// Requests that got their whole, correct reply.
    pub(crate) exchanges: u64,
    /// From the time when a request was due to the end of its reply, or until it was given up.
    pub(crate) latency_us: Latency,
    /// The scenario's name, or else the target.
    pub(crate) name: String,
    pub(crate) target: String,
    /// RFC 3339, in UTC.
    pub(crate) started_at: String,
    /// When the warm-up began, or else the measurement, in seconds from 1970.
    pub(crate) load_started_s: f64,
    /// The length of the measurement.
    pub(crate) duration_s: f64,
    /// Whether a signal cut the run short.
    pub(crate) interrupted: bool,
    /// With `--abort`: the lost threshold that cut the run short, as a sentence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) aborted: Option<String>,
    /// With `report --merge`: how many runs this one is made of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) machines: Option<u64>,
    /// What a reader must know before trusting the figures, as sentences.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
    /// Of those that ended within the measurement, whenever they were due.
    pub(crate) exchanges_per_s: f64,
    /// The sum of `errors`.
    pub(crate) failures: u64,
    /// Failed exchanges and sessions, by reason.
    pub(crate) errors: BTreeMap<String, u64>,
    /// Sessions that began again on a bearer, by cause. They are not failures.
    pub(crate) reconnections: BTreeMap<String, u64>,
    /// Sessions that were completed although the server's close was lost. They are not failures.
    pub(crate) close_missed: u64,
    pub(crate) retransmissions: u64,
    pub(crate) handshake_us: Latency,
    /// From the time when a card was due to connect to the end of its script.
    pub(crate) session_us: Latency,
    /// For a script of several steps.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) steps: Vec<StepResult>,
    /// The distribution of `latency_us`, ascending. The last point is the 100th percentile.
    pub(crate) percentile_curve: Vec<CurvePoint>,
    pub(crate) intervals: Vec<Interval>,
    pub(crate) flows: Flows,
    pub(crate) traffic: Traffic,
    pub(crate) generator: Generator,
    pub(crate) thresholds: Vec<Verdict>,
    /// With `--search`. The other fields then describe the best trial.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) search: Option<Search>,
    /// With secure cards.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) campaign: Option<Campaign>,
    /// For people to read.
    pub(crate) settings: BTreeMap<String, String>,
    pub(crate) hardware: Hardware,
    /// For `report --merge`. Results of the first release have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) histograms: Option<EncodedTimings>,
}

/// The exchanges of one step of the script.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StepResult {
    /// The step's own name, or else what it sends and expects.
    pub(crate) name: String,
    pub(crate) latency_us: Latency,
}

/// A distribution of times in microseconds, to three digits. All are zero if `count` is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Latency {
    pub(crate) count: u64,
    pub(crate) min: f64,
    pub(crate) mean: f64,
    pub(crate) p50: f64,
    pub(crate) p90: f64,
    pub(crate) p99: f64,
    pub(crate) p999: f64,
    pub(crate) max: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct CurvePoint {
    /// From 0 to 100.
    pub(crate) percentile: f64,
    pub(crate) latency_us: f64,
}

/// What ended within one stretch of the run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Interval {
    /// From the start of the warm-up.
    pub(crate) start_s: f64,
    pub(crate) duration_s: f64,
    pub(crate) warmup: bool,
    pub(crate) exchanges: u64,
    pub(crate) failures: u64,
    pub(crate) retransmissions: u64,
    /// Only in the last interval: those of its counts that came after the end of the measurement.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) late: Option<Late>,
    /// At its end, or for the last one at the end of the measurement.
    pub(crate) open_flows: u64,
    pub(crate) latency_us: Latency,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Late {
    pub(crate) failures: u64,
    pub(crate) retransmissions: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Flows {
    /// Handshakes that were begun.
    pub(crate) attempted: u64,
    /// Handshakes that were completed.
    pub(crate) opened: u64,
    /// The most that were open at once, summed over the threads.
    pub(crate) peak: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Traffic {
    pub(crate) packets_sent: u64,
    pub(crate) packets_received: u64,
    /// SDU bytes that were handed to the transport.
    pub(crate) payload_bytes_sent: u64,
    pub(crate) payload_bytes_received: u64,
    /// SDU bytes that the server acknowledged within the measurement.
    pub(crate) delivered_bytes_per_s: f64,
    pub(crate) received_bytes_per_s: f64,
    /// Received packets that had no effect, by reason.
    pub(crate) packets_discarded: BTreeMap<String, u64>,
    /// What the impairments did to packets, by kind.
    pub(crate) packets_impaired: BTreeMap<String, u64>,
}

/// How the load generator itself fared.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Generator {
    /// Whether the figures show the generator's limit and not the server's.
    pub(crate) was_the_limit: bool,
    /// The evidence for that, in sentences.
    pub(crate) limits: Vec<String>,
    /// User and system time of the threads that make the load.
    pub(crate) cpu_s: f64,
    /// The part of the time that the busiest of them ran or waited for a CPU, from 0 to 1.
    pub(crate) utilisation: f64,
    /// How late requests and sessions were begun at a fixed rate. Their times include it.
    pub(crate) lag_us: Latency,
    /// Requests or sessions that were due while every flow was busy. Their times include the wait.
    pub(crate) queued: u64,
    /// Datagrams that the kernel dropped at the generator's own sockets, warm-up included.
    pub(crate) kernel_drops: u64,
    pub(crate) threads: usize,
    /// `uring` or `epoll`.
    pub(crate) io: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) xdp: Option<Xdp>,
    pub(crate) version: String,
}

/// What went past the kernel with `--xdp`, from the first handshake to the last close.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Xdp {
    pub(crate) device: String,
    pub(crate) packets_received: u64,
    pub(crate) packets_sent: u64,
}

/// What became of secure cards, warm-up included. The platform's answers are the run's exchanges.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Campaign {
    pub(crate) funnel: Funnel,
    /// Command packets of both bearers, by their status code in hexadecimal.
    pub(crate) status_codes: BTreeMap<String, u64>,
    /// The same, by the status word of their last command.
    pub(crate) status_words: BTreeMap<String, u64>,
    /// From the `submit_sm` that completed a push to the end of the card's handshake.
    pub(crate) push_to_connection_us: Latency,
    pub(crate) events: BTreeMap<String, u64>,
}

/// How many cards came at least this far. Each counts once, however often it was tried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Funnel {
    pub(crate) cards: u64,
    /// `None` without an SMSC.
    pub(crate) pushed: Option<u64>,
    pub(crate) delivered: Option<u64>,
    pub(crate) connected: u64,
    pub(crate) verified: u64,
    pub(crate) completed: u64,
}

impl Funnel {
    /// The steps that the run had, with their names for people.
    pub(crate) fn steps(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let steps = [
            ("Cards", Some(self.cards)),
            ("Pushed", self.pushed),
            ("Delivered", self.delivered),
            ("Connected", Some(self.connected)),
            ("Verified", Some(self.verified)),
            ("Completed", Some(self.completed)),
        ];
        steps.into_iter().filter_map(|(name, cards)| Some((name, cards?)))
    }
}

/// How a threshold turned out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Verdict {
    /// Such as `p99<5ms`.
    pub(crate) threshold: String,
    /// With its unit.
    pub(crate) measured: String,
    pub(crate) passed: bool,
    /// What was measured, if it is a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) time_us: Option<f64>,
}

/// The search for the highest rate that keeps the thresholds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Search {
    /// Exchanges a second, or sessions with an arrival rate. `None` if no trial passed.
    pub(crate) highest_rate: Option<f64>,
    pub(crate) trials: Vec<Trial>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Trial {
    pub(crate) rate: f64,
    pub(crate) passed: bool,
    pub(crate) failures: u64,
    pub(crate) generator_was_the_limit: bool,
    pub(crate) latency_us: Latency,
    pub(crate) thresholds: Vec<Verdict>,
}

/// The machine that ran the generator. What cannot be found out is empty.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Hardware {
    pub(crate) cpu: String,
    /// Those that the process may use.
    pub(crate) cpus: usize,
    pub(crate) memory_bytes: u64,
    pub(crate) kernel: String,
    pub(crate) architecture: String,
}

impl Hardware {
    pub(crate) fn detect() -> Self {
        let kibibytes = proc_field("/proc/meminfo", "MemTotal")
            .and_then(|text| text.trim_end_matches(" kB").parse::<u64>().ok());
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        Self {
            cpu: proc_field("/proc/cpuinfo", "model name").unwrap_or_default(),
            cpus: tpgate_io::usable_cpus().count(),
            memory_bytes: kibibytes.unwrap_or(0) * 1024,
            kernel: format!("Linux {}", release.trim()),
            architecture: std::env::consts::ARCH.to_owned(),
        }
    }
}

fn proc_field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let (_, value) =
        text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name)?;
    Some(value.trim().to_owned())
}
