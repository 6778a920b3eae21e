//! A scenario, fitted to a target and to this machine.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use tpgate_io::{Steering, UdpOptions, UdpSocket, Uring, bind_group};

use super::layout::MAX_CARDS_PER_SOCKET;
use super::target::{Scheme, Target};
use crate::campaign::Campaign;
use crate::scenario::{Bearer, Count, Drive, Impairments, Pause, Scenario, Step, Time};

/// Of all threads. A server can batch its replies to cards that share one, which flatters it.
const DEFAULT_SOCKETS: usize = 1024;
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
    /// The kernel interface. Auto takes io_uring where it is allowed
    #[arg(long, default_value = "auto")]
    io: IoChoice,
    /// Send and receive with AF_XDP on this device, which has to lead to the target
    #[arg(long, value_name = "DEVICE")]
    xdp: Option<String>,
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
    pub(super) threads: usize,
    /// Of each thread, and of each NAT port.
    pub(super) sockets: usize,
    /// The most ports that a bearer's NAT has for a card. Each takes a socket.
    nat_ports: usize,
    sources: Vec<IpAddr>,
    pub(super) uses_uring: bool,
    pub(super) xdp: Option<String>,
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
        let sources = sources(machine.source, target.address)?;
        let xdp = machine.xdp;
        Ok(Self {
            scenario,
            target,
            campaign: None,
            threads,
            sockets,
            nat_ports,
            sources,
            uses_uring,
            xdp,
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
        let bind = |number: usize| {
            let source = self.sources[number % self.sources.len()];
            bind_group((source, 0).into(), Steering::new(1, 0), &options)
                .map(|mut group| group.remove(0))
                .with_context(|| {
                    format!("cannot bind socket {} to {source}: see --source", number + 1)
                })
        };
        // All of a card's NAT ports are on one source address.
        let of_thread = |thread| {
            let numbers = (thread * self.sockets..).take(self.sockets);
            numbers.cycle().take(self.sockets * self.nat_ports).map(bind).collect()
        };
        (0..self.threads).map(of_thread).collect()
    }

    pub(super) fn describe(&self) -> BTreeMap<String, String> {
        let sources: Vec<_> = self.sources.iter().map(IpAddr::to_string).collect();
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
    }
}

fn check_tcp(scenario: &Scenario, machine: &Machine) -> anyhow::Result<()> {
    ensure!(
        machine.sockets.is_none() && machine.source.is_empty() && machine.xdp.is_none(),
        "each flow has a TCP connection from the kernel: drop --sockets, --source and --xdp"
    );
    ensure!(
        scenario.impairments == Impairments::NONE
            && scenario.profiles.iter().all(|profile| profile.delay == Pause::NONE),
        "TCP's packets are the kernel's: drop loss, duplicate, reorder and delay, and impair them \
         with `tpgate-bench link`"
    );
    Ok(())
}

fn sources(given: Vec<IpAddr>, target: SocketAddr) -> anyhow::Result<Vec<IpAddr>> {
    for source in &given {
        ensure!(source.is_ipv4() == target.is_ipv4(), "--source {source} cannot reach {target}");
    }
    if !given.is_empty() {
        return Ok(given);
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
