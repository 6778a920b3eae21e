//! One bulk transfer over a geostationary link: a pair of gateways beside the kernel's TCP.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use serde_json::Value;

use crate::compare::gateway;
use crate::compare::lab::{Core, Lab, free_tcp_address};
use crate::compare::namespace::{self, Namespace};
use crate::compare::process::Process;
use crate::compare::stream::{self, Stream};
use crate::compare::suite::{Bound, Contender, Curve, Point, Ratio, Sample, Suite, Target};

const MBIT_PER_S: f64 = 20.0;
const LOSS_PERCENT: [f64; 4] = [0.0, 0.1, 1.0, 5.0];
const NEAR: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const FAR: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
/// Least, initial and most. The link holds 1.5 MB, so no socket waits for its buffer to grow.
const TCP_BUFFERS: &str = "4096 33554432 67108864";
const READING_INTERVAL: Duration = Duration::from_millis(100);
const LINK_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug)]
enum Transport {
    Pair,
    /// With this congestion control.
    Kernel(&'static str),
}

#[derive(Debug)]
struct Case {
    transport: Transport,
    loss_percent: f64,
    /// Each round loses other packets.
    seed: AtomicU64,
}

pub(super) fn suite() -> Suite {
    let [pair, cubic, bbr] =
        [Transport::Pair, Transport::Kernel("cubic"), Transport::Kernel("bbr")];
    let case = |transport, loss_percent| Case { transport, loss_percent, seed: AtomicU64::new(1) };
    let cases = |loss| [pair, bbr, cubic].map(|t| Box::new(case(t, loss)) as Box<dyn Contender>);
    let [ours, bbr, cubic] = [pair, bbr, cubic].map(|transport| case(transport, 1.0).name());
    Suite {
        name: "long-link",
        method: "One TCP connection sends without pause over `tpgate-bench link` between two TUN\n\
                 devices: 20 Mbit/s, 600 ms round trip, a queue of one round trip, and the same random\n\
                 loss each way. It crosses through two gateways with the geo preset, or by itself with\n\
                 buffers of 32 to 64 MiB. After a warm-up of half the measured time, goodput is the\n\
                 slope of a line fitted to the bytes that the receiver has read and checked.",
        unit: "goodput in Mbit/s",
        rounds: 2,
        duration: Duration::from_secs(40),
        side_by_side: true,
        curve: Some(Curve { x_title: "packet loss each way", x_unit: "%" }),
        contenders: LOSS_PERCENT.into_iter().flat_map(cases).collect(),
        ratios: vec![
            Ratio::new(ours.clone(), bbr, Bound::AtLeast(1.0)),
            Ratio::new(ours.clone(), cubic, None),
        ],
        targets: vec![Target {
            of: ours,
            detail: Some("link_percent"),
            bound: Bound::AtLeast(85.0),
        }],
        ..Suite::default()
    }
}

impl Transport {
    fn name(self) -> &'static str {
        match self {
            Self::Pair => "tpgate-pair",
            Self::Kernel(congestion) => congestion,
        }
    }
}

impl Contender for Case {
    fn name(&self) -> String {
        format!("{} at {}%", self.transport.name(), self.loss_percent)
    }

    fn point(&self) -> Option<Point> {
        Some(Point { line: self.transport.name(), x: self.loss_percent })
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        namespace::can_have_tun()?;
        match self.transport {
            Transport::Pair => gateway::is_installed(lab)?,
            Transport::Kernel(congestion) => drop(stream::client(congestion)?),
        }
        Ok(None)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let (near, far) = (Namespace::new()?, Namespace::new()?);
        let link = self.join(lab, &near, &far)?;
        let sink = far.enter(|| Ok(TcpListener::bind((FAR, 0))?))?;
        let (mut gateways, server, congestion) = match self.transport {
            Transport::Kernel(congestion) => (Vec::new(), sink.local_addr()?, congestion),
            Transport::Pair => {
                let (gateways, server) = start_pair(lab, &near, &far, sink.local_addr()?)?;
                (gateways, server, "reno")
            }
        };
        let client = near.enter(|| stream::client(congestion))?;
        let goodput = Stream::start(lab, client, server, &sink)
            .and_then(|mut stream| goodput(lab, &mut stream, duration));
        gateways.iter_mut().try_for_each(Process::ensure_running)?;
        sample(goodput?, &stop(lab, link)?)
    }
}

impl Case {
    fn join(&self, lab: &Lab, near: &Namespace, far: &Namespace) -> anyhow::Result<Process> {
        let command = lab.bench(&format!(
            "link --tun near far --rate {MBIT_PER_S}Mbit --delay 300ms --loss {}% --seed {} --json",
            self.loss_percent,
            self.seed.fetch_add(1, Ordering::Relaxed)
        ));
        let mut link = near.enter(|| lab.start("link", &command, Core::Others))?;
        lab.wait(LINK_TIMEOUT, || link.ensure_running().map(|()| link.log().contains("joining")))?;
        near.ip(&format!("link set far netns {}", far.path()))?;
        for (namespace, device, address) in [(near, "near", NEAR), (far, "far", FAR)] {
            namespace.ip(&format!("address add {address}/24 dev {device}"))?;
            namespace.ip(&format!("link set {device} up"))?;
            if matches!(self.transport, Transport::Kernel(_)) {
                namespace.sysctl("ipv4.tcp_rmem", TCP_BUFFERS)?;
                namespace.sysctl("ipv4.tcp_wmem", TCP_BUFFERS)?;
            }
        }
        Ok(link)
    }
}

/// As in docs/long-links.md. Returns the address for the client.
fn start_pair(
    lab: &Lab,
    near: &Namespace,
    far: &Namespace,
    sink: SocketAddr,
) -> anyhow::Result<(Vec<Process>, SocketAddr)> {
    let route = format!("preset = \"geo\"\nrate = \"{MBIT_PER_S} Mbit/s\"\n");
    let listener = format!(
        "[[listener]]\nprotocol = \"scps\"\nbind = \"{FAR}:7168\"\nbackend = \"sink\"\n\n\
         [listener.scps]\n{route}\n[backend.sink]\nservers = [\"{sink}\"]\nframing = \"raw\"\n"
    );
    let accept = near.enter(free_tcp_address)?;
    let outbound = format!(
        "[[outbound]]\nprotocol = \"scps\"\naccept = \"{accept}\"\npeer = \"{FAR}:7168\"\n\n\
         [outbound.scps]\n{route}"
    );
    let start = |place: &Namespace, sections| place.enter(|| gateway::start(lab, "auto", sections));
    Ok((vec![start(far, &listener)?, start(near, &outbound)?], accept))
}

/// In Mbit/s.
fn goodput(lab: &Lab, stream: &mut Stream, window: Duration) -> anyhow::Result<f64> {
    let start = Instant::now() + window / 2;
    let mut readings = Vec::new();
    for step in 0..=window.div_duration_f64(READING_INTERVAL) as u32 {
        lab.sleep_until(start + READING_INTERVAL * step, || stream.received().map(drop))?;
        readings.push((start.elapsed().as_secs_f64(), stream.received()? as f64));
    }
    Ok(slope(&readings) * 8e-6)
}

/// By least squares. A repaired loss releases a round trip of data at once, so the difference
/// between the first and the last reading would depend on what happens just there.
fn slope(points: &[(f64, f64)]) -> f64 {
    let mean_x = points.iter().map(|(x, _)| x).sum::<f64>() / points.len() as f64;
    let first_y = points.first().map_or(0.0, |&(_, y)| y);
    let covariance: f64 = points.iter().map(|(x, y)| (x - mean_x) * (y - first_y)).sum();
    covariance / points.iter().map(|(x, _)| (x - mean_x).powi(2)).sum::<f64>()
}

/// Returns the link's counters.
fn stop(lab: &Lab, mut link: Process) -> anyhow::Result<Value> {
    link.terminate()?;
    lab.wait(LINK_TIMEOUT, || link.has_finished())?;
    serde_json::from_slice(&link.output()?).context("the link gave no counters")
}

fn sample(goodput: f64, link: &Value) -> anyhow::Result<Sample> {
    let counter = |name| link["forward"][name].as_f64().context("the link lacks a counter");
    let percent = |name| anyhow::Ok(100.0 * counter(name)? / counter("received")?);
    Ok(Sample {
        value: goodput,
        details: vec![
            ("link_percent", 100.0 * goodput / MBIT_PER_S),
            ("lost_percent", percent("lost")?),
            ("queue_full_percent", percent("queue_full")?),
            ("link_lateness_us", counter("mean_lateness_us")?),
        ],
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_stall_at_the_end_hardly_moves_the_slope() {
        let points: Vec<_> = (0..=400).map(|n| (f64::from(n), f64::from(7 * n.min(388)))).collect();
        assert!((super::slope(&points) - 7.0).abs() < 0.03);
        assert_eq!(super::slope(&[(0.0, 5.0), (1.0, 5.0)]), 0.0);
    }
}
