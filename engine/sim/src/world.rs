//! The clock: everything acts until nothing moves, and then time jumps to the next deadline.

use std::hash::Hasher;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tpgate_io::Waker;
use tpgate_relay::Framing;
use tpgate_shard::{Carrier, Command, Group, Mode, Report, Shard};
use tpgate_transport::Protocol;

use crate::application::Application;
use crate::host::{Host, Kernel, Network};
use crate::peer::Peer;
use crate::scenario::{owner_of, peer_address, peer_at};
use crate::server::{ConnectionServer, MuxServer, Server, Wire};
use crate::{End, Order, Outcome, Role, Scenario, Side};

/// A flow that is still open by then is stuck.
const TIME_LIMIT: Duration = Duration::from_secs(24 * 3600);
/// Enough for the gateway to find out that a peer has gone, and to close its streams.
const SETTLING_TIME: Duration = Duration::from_secs(700);

pub(crate) struct World<'a, P: Protocol> {
    scenario: &'a Scenario<P>,
    net: Network,
    group: Arc<Group>,
    shards: Vec<(Shard, Host)>,
    peers: Vec<Peer<'a, P>>,
    servers: Vec<Box<dyn Server>>,
    /// The backend's side of each flow.
    applications: Vec<Application<'a>>,
    /// The flows that backends have yet to dial, the earliest last.
    dials: Vec<usize>,
    /// Those that are yet to be given.
    orders: &'a [Order],
}

impl<'a, P: Protocol> World<'a, P> {
    pub(crate) fn new(scenario: &'a Scenario<P>) -> Self {
        let (mut rng, settings) = (Rng::with_seed(scenario.seed), scenario.settings());
        let group = Arc::new(Group::new((0..scenario.shards).map(|_| Waker::none())));
        let shard = |index| Shard::new(&settings, group.clone(), index, rng.u128(..).to_le_bytes());
        let shards = (0..scenario.shards).map(shard).map(|s| (s, Host::default())).collect();

        let is_raw = matches!(&scenario.mode, Mode::Connection(c) if c.framing == Framing::Raw);
        let (mut peers, mut applications) = (Vec::new(), Vec::new());
        for (flow, script) in scenario.flows.iter().enumerate() {
            let settings = scenario.other_peers.get(&flow).unwrap_or(&scenario.peer);
            peers.push(Peer::new(
                flow,
                script,
                settings.clone(),
                scenario.carrier == Carrier::Tpkt,
            ));
            applications.push(Application::new(flow, Role::Backend, script));
            (peers[flow].application.keeps_boundaries, applications[flow].keeps_boundaries) =
                (!is_raw, !is_raw);
            peers[flow].application.takes_datagrams = scenario.datagrams;
            applications[flow].takes_datagrams = scenario.datagrams;
        }
        let mut dials: Vec<_> =
            (0..peers.len()).filter(|&flow| scenario.flows[flow].opener == Role::Backend).collect();
        dials.sort_by_key(|&flow| std::cmp::Reverse(scenario.flows[flow].start));
        let net = Network::new(scenario.uplink.clone(), scenario.downlink.clone(), rng);
        let (servers, orders) = (Vec::new(), &scenario.orders[..]);
        Self { scenario, net, group, shards, peers, servers, applications, dials, orders }
    }

    pub(crate) fn run(mut self) -> Outcome {
        self.run_until(TIME_LIMIT, Self::flows_have_ended);
        self.run_until(self.net.now + SETTLING_TIME, |_| false);
        let peers = self.peers.iter().map(|peer| peer.application.finish());
        let flows: Vec<_> = peers.zip(self.applications.iter().map(Application::finish)).collect();
        // A server that has read FIN and written its own hears no more, as with any TCP peer.
        let misses_late_resets =
            self.scenario.is_tcp() && matches!(self.scenario.mode, Mode::Connection(_));
        for (flow, (peer, backend)) in flows.iter().enumerate().filter(|_| !self.scenario.datagrams)
        {
            let script = &self.scenario.flows[flow];
            assert!(
                is_honest(peer, backend, misses_late_resets),
                "flow {flow}: {peer:?}, {backend:?}, {script:?}"
            );
            let kept = script.misdeed.is_some() || peer.confirmed <= backend.received;
            assert!(kept, "flow {flow} lost acknowledged SDUs: {peer:?}, {backend:?}");
        }
        let has_links = matches!(self.scenario.mode, Mode::Mux(_));
        for report in self.reports() {
            assert!(is_empty(&report) && (has_links || report.streams == 0), "left: {report:?}");
        }

        self.tell_shards(|| Command::Drain);
        self.run_until(self.net.now + SETTLING_TIME, |_| false);
        for (shard, host) in &self.shards {
            assert!(shard.is_finished() && host.sockets() == 0, "a shard does not finish");
        }
        let (uplink, downlink) = (self.net.uplink.traffic, self.net.downlink.traffic);
        let cuts = self.peers.iter().map(Peer::cuts).sum();
        Outcome {
            flows,
            reports: self.reports(),
            uplink,
            downlink,
            cuts,
            trace: self.net.trace.finish(),
        }
    }

    fn flows_have_ended(&self) -> bool {
        self.dials.is_empty()
            && self
                .peers
                .iter()
                .all(|p| p.deadline.is_none() && p.application.side.end != End::Open)
            && self.applications.iter().all(|application| application.side.end != End::Open)
    }

    fn reports(&mut self) -> Vec<Report> {
        let net = &mut self.net;
        self.shards.iter_mut().map(|(shard, host)| shard.report(&Kernel { host, net })).collect()
    }

    fn run_until(&mut self, limit: Duration, is_done: impl Fn(&Self) -> bool) {
        loop {
            self.start_what_is_due();
            while self.run_peers() | self.run_shards() | self.run_servers() {}
            let next = self.deadline();
            match next.filter(|&at| at <= limit && !is_done(self)) {
                Some(at) => self.net.now = at,
                None => break,
            }
        }
    }

    fn deadline(&mut self) -> Option<Duration> {
        let now = self.net.now;
        let shards = self.shards.iter().filter(|(shard, _)| !shard.is_finished());
        (shards.map(|(_, host)| host.deadline()))
            .chain(self.peers.iter().map(|peer| peer.deadline))
            .chain(self.servers.iter_mut().map(|server| server.wire().reader.deadline(now)))
            .chain([self.net.uplink.deadline(), self.net.downlink.deadline()])
            .chain([self.dials.last().map(|&flow| self.scenario.flows[flow].start)])
            .chain([self.orders.first().map(|order| order.at)])
            .flatten()
            .min()
    }

    fn tell_shards(&mut self, command: impl Fn() -> Command) {
        for (index, (_, host)) in self.shards.iter_mut().enumerate() {
            self.group.send(index, command()).expect("the mailbox has room");
            host.woken = true;
        }
    }

    fn start_what_is_due(&mut self) {
        let (now, scripts) = (self.net.now, &self.scenario.flows);
        while let Some((order, rest)) = self.orders.split_first().filter(|(o, _)| o.at <= now) {
            self.orders = rest;
            self.tell_shards(&order.command);
            self.peers.iter_mut().for_each(|peer| peer.wake(now));
        }
        while let Some(flow) = self.dials.pop_if(|flow| scripts[*flow].start <= now) {
            let owner = self.scenario.has_own_server(&scripts[flow]).then_some(flow);
            self.net.rng.shuffle(&mut self.servers);
            if self.servers.iter_mut().any(|server| server.dial(flow, owner)) {
                self.applications[flow].begin();
            }
        }
    }

    fn run_peers(&mut self) -> bool {
        while let Some(packet) = self.net.downlink.receive(self.net.now) {
            self.peers[packet.peer].receive(&packet.bytes, &mut self.net);
        }
        let mut acted = false;
        for (peer, application) in self.peers.iter_mut().zip(&mut self.applications) {
            acted |= peer.serve_carrier(&mut self.net);
            if peer.deadline.is_some_and(|at| at <= self.net.now) {
                peer.act(&mut self.net);
                application.keeps_boundaries = peer.application.keeps_boundaries;
                acted = true;
            }
        }
        acted
    }

    fn run_shards(&mut self) -> bool {
        let (mut acted, mut has_strays) = (false, false);
        let steering = self.scenario.gateway.steering(self.shards.len());
        while let Some(packet) = self.net.uplink.receive(self.net.now) {
            let ports = self.peers[packet.peer].ports;
            let mut shard = steering.shard_of(peer_address(packet.peer), ports.local, ports.peer);
            if self.net.rng.f64() < self.scenario.missteering {
                (shard, has_strays) = (self.net.rng.usize(..self.shards.len()), true);
            }
            let is_dialled = self.scenario.flows[packet.peer].opener == Role::Backend;
            has_strays |=
                self.scenario.is_unsteered() && (is_dialled || self.scenario.missteering > 0.0);
            self.shards[shard].1.inbox.push(packet);
        }
        // All peers have one address, and so one shard.
        self.shards
            .last_mut()
            .expect("there is a shard")
            .1
            .backlog
            .extend(self.net.calls.drain(..));
        for (shard, host) in self.shards.iter_mut().filter(|(shard, _)| !shard.is_finished()) {
            acted |= shard.turn(&mut Kernel { host, net: &mut self.net }).is_ok() || host.acted;
        }
        // The shards' own wakers lead nowhere.
        self.shards.iter_mut().for_each(|(_, host)| host.woken |= has_strays);
        acted || has_strays
    }

    fn run_servers(&mut self) -> bool {
        let (scenario, net) = (self.scenario, &mut self.net);
        for (address, socket) in net.accepted.drain(..) {
            if address.ip() == peer_address(0).ip() {
                self.peers[peer_at(address)].answer(socket, net.now);
                continue;
            }
            let (wire, owner) = (Wire::new(socket, scenario.backend_pace), owner_of(address));
            self.servers.push(match &scenario.mode {
                Mode::Connection(mode) => {
                    Box::new(ConnectionServer::new(wire, mode.framing, owner, scenario.is_tcp()))
                }
                _ => Box::new(MuxServer::new(wire, scenario.hello, scenario.continued_data, owner)),
            });
        }
        let mut acted = false;
        self.servers.retain_mut(|server| {
            acted |= server.wire().read(net.now, &mut net.rng);
            server.serve(&mut self.applications, net.now, &mut net.rng);
            acted |= server.wire().write();
            !server.wire().is_done
        });
        acted
    }
}

/// Whether the flow is over, and either whole or known to have failed.
fn is_honest(peer: &Side, backend: &Side, misses_late_resets: bool) -> bool {
    let ends = [&peer.end, &backend.end];
    !ends.contains(&&End::Open)
        && (peer.end != End::Clean || (peer.has_all && backend.has_all))
        && (backend.end != End::Clean || (backend.has_all && (peer.has_all || misses_late_resets)))
        && backend.confirmed <= peer.received
}

fn is_empty(report: &Report) -> bool {
    let entries =
        |l: &tpgate_shard::ListenerReport| l.half_open + l.open + l.closing + l.timers + l.networks;
    let bytes = report.inbound_bytes + report.outbound_bytes + report.stream_bytes;
    report.listeners.iter().map(entries).sum::<usize>() + bytes + report.gateway_flows == 0
}
