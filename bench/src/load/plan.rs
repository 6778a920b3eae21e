//! A scenario, fitted to a target and to this machine.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use tpgate_io::{IpNet, Steering, UdpOptions, UdpSocket, Uring, bind_group};

use super::addresses::CardAddresses;
use super::layout::MAX_CARDS_PER_SOCKET;
use super::live::Live;
use super::target::{Scheme, Target};
use crate::campaign::Campaign;
use crate::scenario::{Bearer, Count, Drive, Impairments, Pause, Scenario, Step, Time};

/// Of all threads. A server can batch its replies to cards that share one, which flatters it.
const DEFAULT_SOCKETS: usize = 1024;
/// The cards' address on memif, for IPv4 and IPv6. These networks are for benchmarks (RFC 2544, 5180).
const MEMIF_SOURCES: (Ipv4Addr, Ipv6Addr) =
    (Ipv4Addr::new(198, 18, 0, 1), Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1));
const MAX_THREADS: u64 = 1024;
const MIN_INTERVAL: Duration = Duration::from_millis(10);
/// Bounds the memory and the size of a result.
const MAX_INTERVALS: u32 = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum IoChoice {
    Auto,
    Uring,
    Epoll,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "The generator")]
pub(super) struct Machine {
    /// [default: half of the usable CPUs]
    #[arg(long, value_name = "N")]
    threads: Option<Count>,
    /// UDP sockets of each thread. With as many as flows, each card has an address of its own
    /// [default: 1024 in all, or what the flows need]
    #[arg(long, value_name = "N")]
    sockets: Option<Count>,
    /// Local addresses to spread the sockets over [default: that of the route to the target]
    #[arg(long, value_name = "IP", value_delimiter = ',')]
    source: Vec<IpAddr>,
    /// Give each card an IP address of its own from this network, as in 198.18.0.0/15
    #[arg(long, value_name = "NETWORK", conflicts_with = "source")]
    addresses: Option<IpNet>,
    /// The kernel interface. Auto takes io_uring where it is allowed
    #[arg(long, default_value = "auto")]
    io: IoChoice,
    /// Send and receive with AF_XDP on this device, which has to lead to the target
    #[arg(long, value_name = "DEVICE")]
    xdp: Option<String>,
    /// Send and receive on memif, as the client of the server that listens at this path
    #[arg(long, value_name = "SOCKET", conflicts_with = "xdp")]
    memif: Option<PathBuf>,
    /// The step of the time series [default: 1s, or what gives 100,000 steps]
    #[arg(long, value_name = "TIME")]
    interval: Option<Time>,
}

#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub(super) scenario: Scenario,
    pub(super) target: Target,
    /// The secure cards, if the run has any.
    pub(super) campaign: Option<Arc<Campaign>>,
    /// Only if something watches the run, since the threads take time to fill it.
    pub(super) live: Option<Arc<Live>>,
    pub(super) threads: usize,
    /// Of each thread, and of each NAT port.
    pub(super) sockets: usize,
    /// The most ports that a bearer's NAT has for a card. Each takes a socket.
    nat_ports: usize,
    sources: Vec<IpAddr>,
    pub(super) uses_uring: bool,
    pub(super) addresses: Option<CardAddresses>,
    pub(super) xdp: Option<String>,
    pub(super) memif: Option<PathBuf>,
    pub(super) interval: Duration,
}

impl Plan {
    pub(super) fn new(
        scenario: Scenario,
        target: Target,
        machine: Machine,
    ) -> anyhow::Result<Self> {
        if target.is_on_tcp() {
            check_tcp(&scenario, &machine)?;
        }
        ensure!(
            matches!(target.scheme, Scheme::Cattp) || scenario.bearers().next().is_none(),
            "a bearer is for the cards of cattp://: drop it, and use loss and delay or `tpgate-bench link`"
        );
        let nat_ports = scenario.bearers().map(Bearer::nat_ports).max().unwrap_or(1);
        let threads = machine.threads.map_or(tpgate_io::usable_cpus().count() as u64 / 2, |n| n.0);
        ensure!(threads <= MAX_THREADS, "--threads: the most is {MAX_THREADS}");
        let threads = (threads as usize).clamp(1, scenario.concurrency.unwrap_or(scenario.flows));
        let cards = scenario.flows.div_ceil(threads);
        let least = cards.div_ceil(MAX_CARDS_PER_SOCKET);
        let default =
            least.max(DEFAULT_SOCKETS.div_ceil(threads * nat_ports)).max(machine.source.len());
        let sockets = machine.sockets.map_or(default, |count| count.0 as usize).min(cards);
        let most = usize::from(u16::MAX) / nat_ports;
        ensure!(least <= most, "{cards} flows a thread have too few sockets: lower nat_ports");
        ensure!(
            (least..=most).contains(&sockets),
            "--sockets: {cards} flows a thread need from {least} to {most}"
        );
        let shortest = ((scenario.warmup + scenario.duration) / MAX_INTERVALS).max(MIN_INTERVAL);
        let interval = machine.interval.map_or(shortest.max(Duration::from_secs(1)), |time| time.0);
        ensure!(interval >= shortest, "--interval: the least for this run is {}", Time(shortest));
        let uses_uring = match machine.io {
            IoChoice::Auto => Uring::probe().is_ok(),
            IoChoice::Uring => Uring::probe().map(|()| true).context("--io uring")?,
            IoChoice::Epoll => false,
        };
        let addresses =
            machine.addresses.map(|it| CardAddresses::new(it, scenario.flows, target.address));
        let addresses = addresses.transpose()?;
        let sources = match addresses {
            Some(addresses) => vec![addresses.network.addr()],
            None => sources(machine.source, target.address, machine.memif.is_some())?,
        };
        let is_watched = scenario.abort_grace.is_some() || scenario.metrics.is_some();
        Ok(Self {
            live: is_watched.then(|| Arc::new(Live::new(threads))),
            scenario,
            target,
            campaign: None,
            threads,
            sockets,
            nat_ports,
            sources,
            uses_uring,
            addresses,
            xdp: machine.xdp,
            memif: machine.memif,
            interval,
        })
    }

    /// One thread's part of `whole`.
    pub(super) fn part(&self, whole: usize, thread: usize) -> usize {
        whole / self.threads + usize::from(thread < whole % self.threads)
    }

    /// Whether the cards are all connected before the clock starts.
    pub(super) fn opens_flows_first(&self) -> bool {
        let Scenario { script, drive, ramp, .. } = &self.scenario;
        let card_begins = script.steps.first().is_some_and(Step::sends);
        match drive {
            Drive::Closed => card_begins && script.is_endless() && ramp.is_empty(),
            Drive::Requests(_) => card_begins && script.is_endless(),
            Drive::Arrivals(_) => false,
        }
    }

    pub(super) fn sockets_of_thread(&self) -> usize {
        if self.target.is_on_tcp() { 0 } else { self.sockets * self.nat_ports }
    }

    /// The address of each of a thread's sockets. All of a card's NAT ports are on one address.
    pub(super) fn sources_of(&self, thread: usize) -> impl Iterator<Item = IpAddr> {
        let numbers = (thread * self.sockets..).take(self.sockets);
        numbers
            .cycle()
            .take(self.sockets_of_thread())
            .map(|it| self.sources[it % self.sources.len()])
    }

    /// The sockets of each thread.
    pub(super) fn bind(&self) -> anyhow::Result<Vec<Vec<UdpSocket>>> {
        const OTHER_DESCRIPTORS: usize = 8;
        let raise_limit = |sockets: usize| {
            let others = (self.threads + 1) * OTHER_DESCRIPTORS;
            tpgate_io::raise_descriptor_limit((sockets + others) as u64)
        };
        if self.target.is_on_tcp() {
            raise_limit(self.scenario.flows).context("use fewer --flows")?;
            return Ok(vec![Vec::new(); self.threads]);
        }
        raise_limit(self.threads * self.sockets * self.nat_ports).context("use fewer --sockets")?;
        // Real cards cannot put their packets into one train, which a server takes far more cheaply.
        let mut options = UdpOptions::default();
        options.gso = self.threads * self.sockets >= self.scenario.flows;
        let wildcard = self.addresses.as_ref().map(CardAddresses::wildcard).transpose()?;
        let bind = |(number, source): (usize, IpAddr)| {
            bind_group((wildcard.unwrap_or(source), 0).into(), Steering::new(1, 0), &options)
                .map(|mut group| group.remove(0))
                .with_context(|| {
                    format!("cannot bind socket {} to {source}: see --source", number + 1)
                })
        };
        let of_thread =
            |thread| (thread * self.sockets..).zip(self.sources_of(thread)).map(bind).collect();
        (0..self.threads).map(of_thread).collect()
    }

    pub(super) fn describe(&self) -> BTreeMap<String, String> {
        let sources = match self.addresses {
            Some(addresses) => vec![format!("an address of {} for each card", addresses.network)],
            None => self.sources.iter().map(IpAddr::to_string).collect(),
        };
        let sockets = if self.target.is_on_tcp() {
            "a TCP connection for each flow".to_owned()
        } else {
            let each =
                (self.nat_ports > 1).then(|| format!(" for each of {} NAT ports", self.nat_ports));
            format!(
                "{} a thread{}, on {}",
                self.sockets,
                each.unwrap_or_default(),
                sources.join(", ")
            )
        };
        let mut settings = self.scenario.describe();
        settings.insert("sockets".into(), sockets);
        settings.extend(self.target.describe().into_iter().map(|(key, it)| (key.into(), it)));
        settings.extend(self.campaign.iter().flat_map(|campaign| campaign.describe()));
        settings.extend(self.xdp.clone().map(|device| ("xdp".into(), device)));
        settings
            .extend(self.memif.as_ref().map(|path| ("memif".into(), path.display().to_string())));
        settings
    }
}

fn check_tcp(scenario: &Scenario, machine: &Machine) -> anyhow::Result<()> {
    ensure!(
        machine.sockets.is_none() && machine.source.is_empty() && machine.xdp.is_none(),
        "each flow has a TCP connection from the kernel: drop --sockets, --source and --xdp"
    );
    ensure!(
        machine.addresses.is_none() && machine.memif.is_none(),
        "each flow has a TCP connection from the kernel: drop --addresses and --memif"
    );
    ensure!(
        scenario.impairments == Impairments::NONE
            && scenario.profiles.iter().all(|profile| profile.delay == Pause::NONE),
        "TCP's packets are the kernel's: drop loss, duplicate, reorder and delay, and impair them \
         with `tpgate-bench link`"
    );
    Ok(())
}

fn sources(
    given: Vec<IpAddr>,
    target: SocketAddr,
    is_on_memif: bool,
) -> anyhow::Result<Vec<IpAddr>> {
    for source in &given {
        ensure!(source.is_ipv4() == target.is_ipv4(), "--source {source} cannot reach {target}");
    }
    if !given.is_empty() {
        return Ok(given);
    }
    if is_on_memif {
        return Ok(vec![if target.is_ipv4() {
            MEMIF_SOURCES.0.into()
        } else {
            MEMIF_SOURCES.1.into()
        }]);
    }
    // Connecting a UDP socket looks up the route, and sends nothing.
    let any: IpAddr =
        if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let route = || {
        let socket = std::net::UdpSocket::bind((any, 0))?;
        socket.connect(target)?;
        socket.local_addr()
    };
    Ok(vec![route().with_context(|| format!("there is no route to {target}"))?.ip()])
}
