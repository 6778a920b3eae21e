//! Small requests and responses from many cards: what one costs the server.

use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::compare::cpu::{GroupClock, idle_time};
use crate::compare::gateway;
use crate::compare::lab::{Core, Lab, free_tcp_address, free_udp_address};
use crate::compare::nginx::Nginx;
use crate::compare::process::Process;
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};
use crate::result::RunResult;

const CARDS: usize = 512;
const SIZE: usize = 128;
const WARMUP: Duration = Duration::from_secs(1);
/// For the load to close its flows and report.
const GRACE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
enum Server {
    TpgateUring,
    TpgateEpoll,
    Echo,
    Nginx,
    TokioUring,
}

pub(super) fn suite() -> Suite {
    use Server::{Echo, Nginx, TokioUring, TpgateEpoll, TpgateUring};
    let ratio = |of: Server, to: Server, least: Option<f64>| Ratio {
        of: of.name(),
        to: to.name(),
        target: least.map(Bound::AtLeast),
    };
    Suite {
        name: "exchanges",
        method: "512 cards, each with a UDP address of its own, exchange 128-byte requests and\n\
                 responses in a closed loop. The server has one core, and load and backend share\n\
                 another. Its CPU time is user and kernel time, loopback delivery of what it sends\n\
                 included (unless the kernel accounts softirqs apart; core_percent always has them).",
        unit: "exchanges per CPU-second",
        rounds: 5,
        duration: Duration::from_secs(3),
        contenders: [TpgateUring, TpgateEpoll, Echo, Nginx, TokioUring]
            .map(|server| Box::new(server) as Box<dyn Contender>)
            .into(),
        ratios: vec![
            ratio(TpgateUring, Echo, Some(0.6)),
            ratio(TpgateUring, Nginx, Some(1.8)),
            ratio(TpgateUring, TokioUring, None),
            ratio(TpgateEpoll, Echo, Some(0.6)),
            ratio(TpgateEpoll, Nginx, Some(1.8)),
            ratio(TpgateEpoll, TokioUring, None),
        ],
        ..Suite::default()
    }
}

impl Contender for Server {
    fn name(&self) -> String {
        match self {
            Self::TpgateUring => "tpgate-uring",
            Self::TpgateEpoll => "tpgate-epoll",
            Self::Echo => "udp-echo",
            Self::Nginx => "nginx",
            Self::TokioUring => "tokio-uring-relay",
        }
        .to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        if matches!(self, Self::TpgateUring | Self::TpgateEpoll) {
            gateway::is_installed(lab)?;
        }
        if matches!(self, Self::TpgateUring | Self::TokioUring) {
            tpgate_io::Uring::probe()?;
        }
        Ok(if matches!(self, Self::Nginx) { Some(Nginx::find()?.version) } else { None })
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let backend = match self {
            Self::Echo => None,
            Self::Nginx => Some(start_echo(lab, Core::Others)?),
            _ => Some(start_mux_backend(lab)?),
        };
        let (mut server, address) = match &backend {
            Some((_, backend)) => self.start_before(lab, *backend)?,
            None => start_echo(lab, Core::Server)?,
        };
        let is_tpgate = matches!(self, Self::TpgateUring | Self::TpgateEpoll);
        let url = format!("{}://{address}", if is_tpgate { "cattp" } else { "udp" });
        let sample = apply_load(lab, &server, &url, duration);
        // If the server has died, that explains more than the load's complaint.
        server.ensure_running().and(sample)
    }
}

impl Server {
    fn start_before(self, lab: &Lab, backend: SocketAddr) -> anyhow::Result<(Process, SocketAddr)> {
        let address = free_udp_address()?;
        let sections = gateway::mux_listener("cattp", address, backend);
        let command = match self {
            Self::TpgateUring => return Ok((gateway::start(lab, "uring", &sections)?, address)),
            Self::TpgateEpoll => return Ok((gateway::start(lab, "epoll", &sections)?, address)),
            Self::Nginx => Nginx::find()?.udp_proxy(lab, address, backend)?,
            _ => lab.bench(&format!("compare internal-relay {address} {backend}")),
        };
        Ok((lab.serve(&self.name(), &command, Core::Server, || echoes(address))?, address))
    }
}

fn start_echo(lab: &Lab, core: Core) -> anyhow::Result<(Process, SocketAddr)> {
    let address = free_udp_address()?;
    let command = lab.bench(&format!("compare internal-echo {address}"));
    Ok((lab.serve("udp-echo", &command, core, || echoes(address))?, address))
}

pub(super) fn start_mux_backend(lab: &Lab) -> anyhow::Result<(Process, SocketAddr)> {
    let address = free_tcp_address()?;
    let command = lab.bench(&format!("backend --mode mux --listen {address}"));
    let accepts = || TcpStream::connect(address).is_ok();
    Ok((lab.serve("backend", &command, Core::Others, accepts)?, address))
}

fn echoes(server: SocketAddr) -> bool {
    let probe = || {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.connect(server)?;
        socket.set_read_timeout(Some(Duration::from_millis(200)))?;
        socket.send(b"?")?;
        socket.recv(&mut [0])
    };
    probe().is_ok()
}

/// The clocks at one end of the measured window.
struct Reading {
    at: Instant,
    server: Duration,
    server_core_idle: Duration,
    other_core_idle: Duration,
}

/// The CPU time is taken over a window as long as the load's own. It is earlier by the few
/// milliseconds that the load takes to start, so both lie within steady traffic.
fn apply_load(lab: &Lab, server: &Process, url: &str, window: Duration) -> anyhow::Result<Sample> {
    let clock = GroupClock::new(server.group())?;
    let command = lab.bench(&format!(
        "load {url} --flows {CARDS} --sockets {CARDS} --size {SIZE} --warmup {}s --duration {}s \
         --json",
        WARMUP.as_secs(),
        window.as_secs()
    ));
    let started = Instant::now();
    let mut load = lab.start("load", &command, Core::Others)?;
    let mut read_at = |time: Duration| {
        lab.sleep_until(started + time, || load.has_finished().map(drop))?;
        anyhow::Ok(Reading {
            at: Instant::now(),
            server: clock.read()?,
            server_core_idle: idle_time(lab.cpu(Core::Server))?,
            other_core_idle: idle_time(lab.cpu(Core::Others))?,
        })
    };
    let (first, last) = (read_at(WARMUP)?, read_at(WARMUP + window)?);
    lab.wait(GRACE, || load.has_finished()).context("the load did not finish well")?;
    let result = serde_json::from_slice(&load.output()?).context("the load gave no result")?;
    sample(&result, &first, &last)
}

fn sample(result: &RunResult, first: &Reading, last: &Reading) -> anyhow::Result<Sample> {
    ensure!(result.failures == 0, "exchanges failed: {:?}", result.errors);
    // The load warms up after its last handshake, so a lost SYN would put the two windows apart.
    ensure!(
        result.handshake_us.max < WARMUP.as_micros() as f64,
        "a handshake outlasted the warm-up, so the CPU time is not that of the exchanges"
    );
    let share = |clock: fn(&Reading) -> Duration| {
        clock(last).saturating_sub(clock(first)).div_duration_f64(last.at - first.at)
    };
    let busy_percent = |idle: f64| (100.0 * (1.0 - idle)).max(0.0);
    let cpu = share(|reading| reading.server);
    ensure!(result.exchanges > 0 && cpu > 0.0, "nothing was exchanged");
    Ok(Sample {
        value: result.exchanges_per_s / cpu,
        details: vec![
            ("per_s", result.exchanges_per_s),
            ("cpu_percent", 100.0 * cpu),
            ("core_percent", busy_percent(share(|reading| reading.server_core_idle))),
            ("other_core_percent", busy_percent(share(|reading| reading.other_core_idle))),
        ],
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window() -> (Reading, Reading) {
        let start = Instant::now();
        let reading = |[at, server, server_core_idle, other_core_idle]: [Duration; 4]| Reading {
            at: start + at,
            server,
            server_core_idle,
            other_core_idle,
        };
        let ms = |times: [u64; 4]| reading(times.map(Duration::from_millis));
        (ms([0, 700, 5000, 9000]), ms([4000, 1700, 7000, 9000]))
    }

    #[test]
    fn only_the_windows_cpu_time_counts() {
        let result = RunResult { exchanges: 4000, exchanges_per_s: 1000.0, ..RunResult::default() };
        let (first, last) = window();
        let sample = sample(&result, &first, &last).unwrap();
        assert_eq!(sample.value, 4000.0);
        assert_eq!(Vec::from_iter(sample.details.iter().map(|d| d.1)), [1000.0, 25.0, 50.0, 100.0]);
    }

    #[test]
    fn a_run_that_began_late_gives_no_figure() {
        let mut result = RunResult { exchanges: 4000, ..RunResult::default() };
        result.handshake_us.max = 1_000_400.0;
        let (first, last) = window();
        assert!(sample(&result, &first, &last).is_err());
    }

    #[test]
    fn a_run_with_failures_gives_no_figure() {
        let result = RunResult { exchanges: 4000, failures: 1, ..RunResult::default() };
        let (first, last) = window();
        assert!(sample(&result, &first, &last).is_err());
    }
}
