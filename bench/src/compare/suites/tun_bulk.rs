//! A kernel TCP client in bulk: what a byte costs the gateway's own TCP, beside HAProxy.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::compare::cpu::GroupClock;
use crate::compare::gateway;
use crate::compare::haproxy::{Haproxy, Tuning};
use crate::compare::lab::{Lab, free_tcp_address};
use crate::compare::namespace::{self, Namespace};
use crate::compare::process::Process;
use crate::compare::stream::{self, Stream};
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};
use crate::compare::window::Reading;

const WARMUP: Duration = Duration::from_millis(500);
/// It does not pace, and every namespace may choose it.
const CONGESTION: &str = "reno";

#[derive(Clone, Copy, Debug)]
enum Server {
    Tpgate,
    Haproxy(Tuning),
}

pub(super) fn suite() -> Suite {
    let servers = [Server::Tpgate, Server::Haproxy(Tuning::Bulk), Server::Haproxy(Tuning::Splice)];
    let [tpgate, copying, splicing] = servers.map(|server| server.name());
    Suite {
        name: "tun-bulk",
        method: "One kernel TCP connection sends through the server to a sink that checks every byte:\n\
                 to tpgate over its TUN device, and to HAProxy (one thread; 256 KiB buffers, or splice)\n\
                 over loopback. The server has one core, and client and sink share another. A softirq\n\
                 counts for the process that it runs in, which is the one that sent the packet: each\n\
                 server pays for delivery to the sink and for what its acknowledgements set off, and\n\
                 the client pays for most of HAProxy's TCP input, whereas tpgate does its own. If the\n\
                 kernel accounts softirqs apart, only core_percent has them.",
        unit: "MB per CPU-second",
        rounds: 5,
        duration: Duration::from_secs(2),
        contenders: servers.map(|server| Box::new(server) as Box<dyn Contender>).into(),
        ratios: vec![
            Ratio::new(tpgate.clone(), copying, Bound::AtLeast(0.5)),
            Ratio::new(tpgate, splicing, None),
        ],
        ..Suite::default()
    }
}

impl Contender for Server {
    fn name(&self) -> String {
        match self {
            Self::Tpgate => "tpgate-tun",
            Self::Haproxy(Tuning::Splice) => "haproxy-splice",
            Self::Haproxy(_) => "haproxy",
        }
        .to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        namespace::can_have_tun()?;
        match self {
            Self::Tpgate => gateway::is_installed(lab).map(|()| None),
            Self::Haproxy(_) => Ok(Some(Haproxy::find()?.version)),
        }
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let namespace = Namespace::new()?;
        namespace.sysctl("ipv4.tcp_congestion_control", CONGESTION)?;
        // The client's address towards the TUN device.
        namespace.ip("address add 192.0.2.1/32 dev lo")?;
        namespace.enter(|| {
            let sink = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            let (mut server, address) = self.start_before(lab, sink.local_addr()?)?;
            let sample = Stream::start(lab, stream::client(CONGESTION)?, address, &sink)
                .and_then(|mut stream| observe(lab, &server, &mut stream, duration));
            server.ensure_running().and(sample)
        })
    }
}

impl Server {
    fn start_before(self, lab: &Lab, sink: SocketAddr) -> anyhow::Result<(Process, SocketAddr)> {
        if let Self::Haproxy(tuning) = self {
            let address = free_tcp_address()?;
            return Ok((Haproxy::find()?.tcp_proxy(lab, address, sink, tuning)?, address));
        }
        let address = SocketAddr::from(([192, 0, 2, 2], 80));
        let sections = format!(
            "[[listener]]\nprotocol = \"scps\"\ncarrier = \"tun\"\nbind = \"{address}\"\n\
             backend = \"sink\"\n\n[backend.sink]\nservers = [\"{sink}\"]\nframing = \"raw\"\n"
        );
        Ok((gateway::start(lab, "auto", &sections)?, address))
    }
}

fn observe(
    lab: &Lab,
    server: &Process,
    stream: &mut Stream,
    window: Duration,
) -> anyhow::Result<Sample> {
    let (clock, start) = (GroupClock::new(server.group())?, Instant::now());
    let mut read_at = |time: Duration| {
        lab.sleep_until(start + time, || stream.received().map(drop))?;
        anyhow::Ok((stream.received()?, Reading::take(lab, &clock)?))
    };
    let ((before, first), (after, last)) = (read_at(WARMUP)?, read_at(WARMUP + window)?);
    ensure!(after > before, "nothing was transferred");
    let mb_per_s = (after - before) as f64 / 1e6 / (last.at - first.at).as_secs_f64();
    first.cost_of(&last, "mb_per_s", mb_per_s)
}
