//! Two network namespaces, the emulated link between them, and perhaps a gateway in each.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::Context;
use serde_json::Value;
use socket2::Socket;

use super::path::Path;
use crate::compare::gateway;
use crate::compare::lab::{Core, Lab};
use crate::compare::namespace::Namespace;
use crate::compare::process::Process;
use crate::compare::stream::{self, Stream};

const NEAR: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const FAR: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
/// Least, initial and most. The largest link holds 7.5 MB, so no socket waits for its buffer to grow.
const TCP_BUFFERS: &str = "4096 33554432 67108864";
const LINK_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Transport {
    /// Two gateways that are told nothing about the link.
    Pair,
    /// Two gateways with the preset and the rate of [`Path::GEO`].
    Preset,
    Bbr,
    Cubic,
}

impl Transport {
    /// For the kernel's TCP, this names its congestion control.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Pair => "tpgate-pair",
            Self::Preset => "tpgate-geo",
            Self::Bbr => "bbr",
            Self::Cubic => "cubic",
        }
    }
}

pub(super) struct Site {
    near: Namespace,
    far: Namespace,
    link: Process,
    gateways: Vec<Process>,
    /// The server, in the far namespace.
    pub(super) sink: TcpListener,
    /// Where a client connects to reach the server, and its congestion control.
    entry: (SocketAddr, &'static str),
}

impl Site {
    /// `link` has the options of `tpgate-bench link`.
    pub(super) fn new(lab: &Lab, link: &str, transport: Transport) -> anyhow::Result<Self> {
        let (near, far) = (Namespace::new()?, Namespace::new()?);
        let command = lab.bench(&format!("link --tun near far --json {link}"));
        let mut link = near.enter(|| lab.start("link", &command, Core::Others))?;
        lab.wait(LINK_TIMEOUT, || link.ensure_running().map(|()| link.log().contains("joining")))?;
        near.ip(&format!("link set far netns {}", far.path()))?;
        for (namespace, device, address) in [(&near, "near", NEAR), (&far, "far", FAR)] {
            namespace.ip(&format!("address add {address}/24 dev {device}"))?;
            namespace.ip(&format!("link set {device} up"))?;
        }
        let scps = match transport {
            Transport::Pair => Some(String::new()),
            Transport::Preset => {
                Some(format!("preset = \"geo\"\nrate = \"{} Mbit/s\"\n", Path::GEO.mbit_per_s))
            }
            Transport::Bbr | Transport::Cubic => {
                enlarge_buffers([&near, &far])?;
                None
            }
        };
        let sink = far.enter(|| Ok(TcpListener::bind((FAR, 0))?))?;
        let entry = (sink.local_addr()?, transport.name());
        let mut site = Self { near, far, link, gateways: Vec::new(), sink, entry };
        if let Some(scps) = scps {
            site.start_pair(lab, &scps)?;
        }
        Ok(site)
    }

    /// As in docs/long-links.md.
    fn start_pair(&mut self, lab: &Lab, scps: &str) -> anyhow::Result<()> {
        let (sink, accept) =
            (self.sink.local_addr()?, SocketAddr::from((Ipv4Addr::LOCALHOST, 8000)));
        let listener = format!(
            "[[listener]]\nprotocol = \"scps\"\nbind = \"{FAR}:7168\"\nbackend = \"sink\"\n\n\
             [listener.scps]\n{scps}\n[backend.sink]\nservers = [\"{sink}\"]\nframing = \"raw\"\n"
        );
        let outbound = format!(
            "[[outbound]]\nprotocol = \"scps\"\naccept = \"{accept}\"\npeer = \"{FAR}:7168\"\n\n\
             [outbound.scps]\n{scps}"
        );
        for (place, sections) in [(&self.far, listener), (&self.near, outbound)] {
            self.gateways.push(place.enter(|| gateway::start(lab, "auto", &sections))?);
        }
        self.entry = (accept, "reno");
        Ok(())
    }

    /// A socket in the near namespace, and the address at which it reaches the sink.
    pub(super) fn client(&self) -> anyhow::Result<(Socket, SocketAddr)> {
        let (server, congestion) = self.entry;
        Ok((self.near.enter(|| stream::client(congestion))?, server))
    }

    pub(super) fn start_bulk(&self, lab: &Lab) -> anyhow::Result<Stream> {
        let (client, server) = self.client()?;
        Stream::start(lab, client, server, &self.sink)
    }

    /// A bulk transfer with the kernel's CUBIC, which passes no gateway.
    pub(super) fn start_neighbour(&self, lab: &Lab) -> anyhow::Result<Stream> {
        enlarge_buffers([&self.near, &self.far])?;
        let sink = self.far.enter(|| Ok(TcpListener::bind((FAR, 0))?))?;
        let client = self.near.enter(|| stream::client("cubic"))?;
        Stream::start(lab, client, sink.local_addr()?, &sink)
    }

    /// Lets the server send with the congestion control that the clients have.
    pub(super) fn match_congestion_control(&self) -> anyhow::Result<()> {
        Ok(socket2::SockRef::from(&self.sink).set_tcp_congestion(self.entry.1.as_bytes())?)
    }

    pub(super) fn ensure_running(&mut self) -> anyhow::Result<()> {
        self.gateways.iter_mut().try_for_each(Process::ensure_running)
    }

    /// Stops the link, and returns what it has counted in the forward direction.
    pub(super) fn stop(mut self, lab: &Lab) -> anyhow::Result<[(&'static str, f64); 3]> {
        self.link.terminate()?;
        lab.wait(LINK_TIMEOUT, || self.link.has_finished())?;
        let link: Value =
            serde_json::from_slice(&self.link.output()?).context("the link gave no counters")?;
        let counter = |name| link["forward"][name].as_f64().context("the link lacks a counter");
        let percent = |name| anyhow::Ok(100.0 * counter(name)? / counter("received")?);
        Ok([
            ("lost_percent", percent("lost")?),
            ("queue_full_percent", percent("queue_full")?),
            ("link_lateness_us", counter("mean_lateness_us")?),
        ])
    }
}

/// Applies to the TCP sockets that are opened from now on.
fn enlarge_buffers(namespaces: [&Namespace; 2]) -> anyhow::Result<()> {
    namespaces.iter().try_for_each(|namespace| {
        namespace.sysctl("ipv4.tcp_rmem", TCP_BUFFERS)?;
        namespace.sysctl("ipv4.tcp_wmem", TCP_BUFFERS)
    })
}
