//! What crosses the control socket: one request, then replies, each a line of JSON.
//!
//! After an upgrade the same lines pass between processes of different releases, so a new field needs
//! a default.

use std::io::{self, BufRead, ErrorKind, Write};
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::config::RATES;

#[derive(Clone, Debug, clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Show shards, listeners and backend servers
    Status,
    /// List flows
    Flows {
        #[command(flatten)]
        selection: Selection,
        /// Stop after this many
        #[arg(long, value_name = "COUNT")]
        limit: Option<u64>,
    },
    /// Show one flow
    Show {
        /// As `flows` lists it
        flow: String,
    },
    /// Reset one flow
    Close {
        /// As `flows` lists it
        flow: String,
    },
    /// Give a backend's server no new flows. Its present ones go on
    Drain(Servers),
    /// End a drain
    Resume(Servers),
    /// List the SCPS-TP routes and their states
    Routes,
    /// Signal an outage, its end, corruption or a new rate on the SCPS-TP routes of this name
    Route {
        /// A route's name. A listener's default route has the listener's
        name: String,
        signal: Signal,
        /// After `rate`: bits a second, such as 20Mbit or 64000, or off
        #[arg(required_if_eq("signal", "rate"))]
        #[serde(default, skip_serializing_if = "Option::is_none")]
        rate: Option<Rate>,
    },
    /// Change the log level until the next reload
    LogLevel {
        #[arg(value_parser = ["off", "error", "warn", "info", "debug", "trace"], ignore_case = true)]
        level: String,
    },
    /// Load the configuration again, and wait for the result
    Reload,
    /// Hand over to the binary now on disk, and wait until it serves
    Upgrade,
    #[command(skip)]
    Packets(Selection),
    #[command(skip)]
    Metrics,
}

#[derive(Clone, Debug, Default, clap::Args, Serialize, Deserialize)]
pub struct Selection {
    /// Only this listener's
    #[arg(long, value_name = "NAME")]
    pub listener: Option<String>,
    /// Only those whose ICCID or other identity starts like this
    #[arg(long, visible_alias = "iccid", value_name = "DIGITS")]
    pub identity: Option<String>,
    /// Only this peer's
    #[arg(long, value_name = "IP[:PORT]")]
    pub address: Option<String>,
}

#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
pub struct Servers {
    /// The backend's name
    pub backend: String,
    /// As in its `servers` [default: all of them]
    pub server: Option<String>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    /// The outage is over
    Up,
    /// Suspend sending and timers, and probe the link
    Out,
    /// Losses are corruption for the route's `corruption_age`
    Corrupted,
    /// The link has this rate from now on, for running flows too
    Rate,
}

/// Bits a second, or 0 for no limit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Rate(pub(crate) u64);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("off") {
            return Ok(Self(0));
        }
        let bits = text.parse().or_else(|_| tpgate_text::parse_bit_rate(text)).ok();
        let rate = bits.filter(|bits| RATES.contains(bits)).map(|bits| Self(bits.round() as u64));
        rate.ok_or_else(|| "write bits a second from 100 to 1000Gbit, as in 20Mbit, or off".into())
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Status(Status),
    Flow(Box<FlowRecord>),
    Servers(Vec<ServerStatus>),
    Routes(Vec<RouteState>),
    LogLevel(String),
    Packet(Packet),
    /// A reload or an upgrade has succeeded.
    Done(Done),
    /// OpenMetrics text, for the process that has taken over.
    Metrics(String),
    /// The number of packets that a capture has missed so far. Any long reply sends it as a heartbeat.
    Missed(u64),
    /// The last reply to a request that succeeded. One that fails ends with `Error`.
    End,
    Error(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub(crate) version: String,
    pub(crate) pid: u32,
    pub(crate) io: String,
    pub(crate) uptime_ms: u64,
    pub(crate) draining: bool,
    /// Why /readyz fails.
    pub(crate) obstacles: Vec<String>,
    pub(crate) shards: Vec<ShardStatus>,
    pub(crate) listeners: Vec<ListenerStatus>,
    pub(crate) servers: Vec<ServerStatus>,
    /// This process, and the older ones that an upgrade has left running.
    #[serde(default)]
    pub(crate) processes: Vec<ProcessStatus>,
    /// Why the last reload or upgrade failed, unless one has succeeded since.
    #[serde(default)]
    pub(crate) last_failure: Option<Failure>,
}

/// A process that does not answer has only its `pid`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ProcessStatus {
    pub(crate) pid: u32,
    pub(crate) version: Option<String>,
    pub(crate) uptime_ms: Option<u64>,
    pub(crate) flows: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Reload,
    Upgrade,
}

impl Change {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Reload => "reload",
            Self::Upgrade => "upgrade",
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Done {
    pub(crate) change: Change,
    /// The process that serves now.
    pub(crate) pid: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub(crate) change: Change,
    pub(crate) time: String,
    pub(crate) cause: String,
}

/// `flows` is the present number. The other fields are totals since the start.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub(crate) flows: u64,
    pub(crate) opened: u64,
    pub(crate) packets_received: u64,
    pub(crate) packets_sent: u64,
    pub(crate) sdus: u64,
    pub(crate) retransmissions: u64,
    pub(crate) drops: u64,
}

impl Traffic {
    pub(crate) fn add(&mut self, other: Self) {
        self.flows += other.flows;
        self.opened += other.opened;
        self.packets_received += other.packets_received;
        self.packets_sent += other.packets_sent;
        self.sdus += other.sdus;
        self.retransmissions += other.retransmissions;
        self.drops += other.drops;
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardStatus {
    pub(crate) up: bool,
    pub(crate) buffer_bytes: u64,
    #[serde(flatten)]
    pub(crate) traffic: Traffic,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListenerStatus {
    pub(crate) name: String,
    pub(crate) protocol: String,
    pub(crate) carrier: String,
    pub(crate) address: SocketAddr,
    #[serde(flatten)]
    pub(crate) traffic: Traffic,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerStatus {
    pub(crate) backend: String,
    pub(crate) server: String,
    pub(crate) up: bool,
    pub(crate) draining: bool,
    #[serde(default)]
    pub(crate) backup: bool,
    pub(crate) flows: u64,
}

/// A flow, as `ctl` shows it and as the log of flows keeps it.
#[derive(Debug, Serialize, Deserialize)]
pub struct FlowRecord {
    pub(crate) flow: String,
    pub(crate) listener: String,
    pub(crate) protocol: String,
    pub(crate) identity: String,
    pub(crate) peer: SocketAddr,
    pub(crate) local: SocketAddr,
    pub(crate) source: IpAddr,
    pub(crate) peer_port: u16,
    pub(crate) local_port: u16,
    pub(crate) backend: Option<String>,
    pub(crate) server: Option<String>,
    pub(crate) state: String,
    pub(crate) began: String,
    pub(crate) ended: Option<String>,
    pub(crate) duration_ms: u64,
    pub(crate) bytes_from_peer: u64,
    pub(crate) bytes_to_peer: u64,
    pub(crate) retransmissions: u32,
    pub(crate) round_trip_us: Option<u64>,
    pub(crate) reason: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouteState {
    pub(crate) listener: String,
    pub(crate) route: String,
    pub(crate) prefix: Option<String>,
    /// Bits a second.
    pub(crate) rate: Option<u64>,
    pub(crate) up: bool,
    /// The bits of data a second that congestion control has found.
    #[serde(default)]
    pub(crate) estimate: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Packet {
    /// The time of the capture, in microseconds since 1970.
    pub(crate) micros: u64,
    pub(crate) carrier: String,
    pub(crate) peer: SocketAddr,
    pub(crate) local: SocketAddr,
    pub(crate) outgoing: bool,
    /// The packet in hexadecimal, without the carrier's headers.
    pub(crate) bytes: String,
}

/// Writes one reply as a line.
pub(crate) fn write(out: &mut impl Write, reply: &Reply) -> io::Result<()> {
    serde_json::to_writer(&mut *out, reply)?;
    writeln!(out)
}

/// Reads one reply, and skips any that only a later release knows.
pub(crate) fn read(input: &mut impl BufRead) -> io::Result<Reply> {
    loop {
        let mut line = Vec::new();
        if input.read_until(b'\n', &mut line)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if let Ok(reply) = serde_json::from_slice(&line) {
            return Ok(reply);
        }
    }
}
