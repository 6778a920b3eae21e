//! Bulk transfers over space links, timed on the virtual clock. `--nocapture` shows the figures.

use std::ops::Range;
use std::time::Duration;

use tpgate_shard::{Command, ProtocolSettings};
use tpgate_sim::{Faults, Order, Role, Scenario, for_each_seed};
use tpgate_transport::scps::{Connection, Preset, RouteSettings};

use crate::support::{START, assert_all, is_clean};
use crate::{bulk, counter, entity};

const RATE: u64 = 20_000_000;
/// IPv4 and UDP around each packet.
const CARRIER_LEN: u16 = 28;
/// IPv4, TCP and timestamps within it.
const HEADERS_LEN: u16 = 52;
const SENDERS: [Role; 2] = [Role::Backend, Role::Peer];

#[derive(Clone, Debug)]
struct Transfer {
    preset: Preset,
    sender: Role,
    bytes: usize,
    loss: f64,
    return_rate: u64,
    /// When nothing crosses, and whether both ends are told.
    outage: Option<(Range<Duration>, bool)>,
}

struct Figures {
    /// From the first SYN to the last byte.
    time: Duration,
    /// Of the link's payload rate.
    share: f64,
    /// Packets beyond those that carry the data once and those that were lost, as a part of the former.
    needless: f64,
}

impl Transfer {
    fn geo(sender: Role) -> Self {
        Self {
            preset: Preset::Geo,
            sender,
            bytes: 100_000_000,
            loss: 0.01,
            return_rate: RATE,
            outage: None,
        }
    }

    /// The route of the end that sends at `rate`, and its direction of the link, which queues 100 ms.
    fn direction(&self, rate: u64) -> (RouteSettings, Faults) {
        let mut route = RouteSettings::preset(self.preset);
        (route.rate, route.overhead) = (Some(rate), CARRIER_LEN);
        let faults = Faults {
            loss: self.loss,
            delay: route.rtt / 2,
            bottleneck: Some((rate, rate as usize / 80)),
            outages: self.outage.iter().map(|(when, _)| when.clone()).collect(),
            ..Faults::default()
        };
        (route, faults)
    }

    fn scenario(&self, seed: u64) -> Scenario<Connection> {
        let rates = if self.sender == Role::Peer {
            [self.return_rate, RATE]
        } else {
            [RATE, self.return_rate]
        };
        let [(gateway, downlink), (peer, uplink)] = rates.map(|rate| self.direction(rate));
        let (gateway, peer) = (entity(gateway), entity(peer));
        let routes = [gateway.default_route.clone(), peer.default_route.clone()];
        let mut scenario = Scenario::new(seed, ProtocolSettings::Scps(gateway), peer);
        (scenario.uplink, scenario.downlink) = (uplink, downlink);
        scenario.flows.push(bulk(self.sender, self.bytes));
        if let Some((when, true)) = &self.outage {
            for (at, available) in [(when.start, false), (when.end, true)] {
                let routes = routes.clone();
                scenario.orders.push(Order::new(at, move || {
                    routes.iter().for_each(|route| route.set_available(available));
                    Command::Sweep
                }));
            }
        }
        scenario
    }

    fn run(&self, seed: u64) -> Figures {
        let outcome = self.scenario(seed).run();
        assert_all(&outcome, is_clean);
        let (peer, backend) = &outcome.flows[0];
        let time = peer.received_at.max(backend.received_at) - START;
        let (forward, back) = match self.sender {
            Role::Peer => (outcome.uplink, outcome.downlink),
            Role::Backend => (outcome.downlink, outcome.uplink),
        };
        let mtu = RouteSettings::default().mtu;
        let segments = self.bytes as f64 / f64::from(mtu - HEADERS_LEN);
        let share =
            segments * f64::from(mtu + CARRIER_LEN) * 8.0 / RATE as f64 / time.as_secs_f64();
        let needless = (forward.sent - forward.lost - forward.overflowed) as f64 / segments - 1.0;
        println!(
            "{self:?}: {time:.2?}, {:.1}% of the payload rate, {:.2}% needless packets, {} timeouts at the gateway\n    forward {forward:?}, back {back:?}",
            100.0 * share,
            100.0 * needless,
            counter(&outcome, "timeouts"),
        );
        Figures { time, share, needless }
    }
}

fn assert_share(least: f64, transfer: impl Fn(Role) -> Transfer) {
    for_each_seed(1, |rng| {
        for sender in SENDERS {
            let figures = transfer(sender).run(rng.u64(..));
            assert!(figures.share >= least && figures.needless < 0.01);
        }
    });
}

#[test]
fn a_geostationary_link_is_filled_despite_loss() {
    assert_share(0.9, Transfer::geo);
}

#[test]
fn a_return_link_of_one_hundredth_is_enough() {
    assert_share(0.9, |sender| Transfer { return_rate: RATE / 100, ..Transfer::geo(sender) });
}

#[test]
fn heavy_loss_costs_little_more_than_itself() {
    assert_share(0.85, |sender| Transfer { loss: 0.05, ..Transfer::geo(sender) });
}

#[test]
fn the_other_presets_fill_their_links() {
    assert_share(0.9, |sender| Transfer {
        preset: Preset::Leo,
        bytes: 20_000_000,
        ..Transfer::geo(sender)
    });
    // The handshake and the last repairs take a quarter as long as the data.
    assert_share(0.7, |sender| Transfer { preset: Preset::Lunar, ..Transfer::geo(sender) });
}

fn assert_outage_cost(is_signalled: bool) {
    for_each_seed(1, |rng| {
        for sender in SENDERS {
            let (seed, start) = (rng.u64(..), Duration::from_millis(rng.u64(3000..10_000)));
            let unbroken = Transfer { bytes: 50_000_000, ..Transfer::geo(sender) };
            let outage = Some((start..start + Duration::from_secs(30), is_signalled));
            let cost =
                Transfer { outage, ..unbroken.clone() }.run(seed).time - unbroken.run(seed).time;
            println!("the outage cost {cost:.2?}");
            assert!(cost < Duration::from_secs(35));
        }
    });
}

#[test]
fn a_signalled_outage_costs_little_more_than_its_length() {
    assert_outage_cost(true);
}

#[test]
fn so_does_one_that_nobody_signals() {
    assert_outage_cost(false);
}
