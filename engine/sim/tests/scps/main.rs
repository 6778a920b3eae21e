//! SCPS-TP through whole shards. Every run also checks the promises in the crate's documentation.

mod congestion;
mod long_links;
mod memory;
mod random;
mod rig;
mod routes;
mod services;
#[path = "../support/mod.rs"]
mod support;
mod unknown_links;

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use random::{scenario, scenario_with};
use support::{START, assert_all, connection_mode, faults, is_clean, millis, pick};
use tpgate_relay::Framing;
use tpgate_shard::{Command, MIN_BUFFER_MEMORY, ProtocolSettings};
use tpgate_sim::{
    End, Faults, Misdeed, Order, Outcome, Pace, Role, Scenario, Script, for_each_seed,
};
use tpgate_transport::scps::{
    Compression, Connection, Preset, Route, RouteSettings, Settings, Snack,
};

const SDU: usize = 50_000;
const PACED_RATE: u64 = 10_000_000;

/// An entity with this one route.
fn entity(route: RouteSettings) -> Settings {
    let mut settings = Settings::default();
    settings.default_route = Arc::new(Route::new(route));
    settings
}

/// A flow on which `sender` has `bytes` to send, and then closes.
fn bulk(sender: Role, bytes: usize) -> Script {
    let mut script = Script { start: START, closer: sender, ..Script::default() };
    *(if sender == Role::Peer { &mut script.up } else { &mut script.down }) =
        vec![SDU; bytes / SDU];
    script
}

/// Rate control at both ends of a sound path of 50 ms, and no flows yet.
fn paced(rng: &mut Rng, change: impl Fn(&mut Settings)) -> Scenario<Connection> {
    let [gateway, peer] = [(); 2].map(|()| {
        let mut route = RouteSettings::preset(Preset::Leo);
        route.rate = Some(PACED_RATE);
        let mut settings = entity(route);
        change(&mut settings);
        settings
    });
    let mut scenario = Scenario::new(rng.u64(..), ProtocolSettings::Scps(gateway), peer);
    scenario.uplink.delay = Duration::from_millis(25);
    scenario.downlink.delay = Duration::from_millis(25);
    scenario
}

/// The sum over all shards of one of the protocol's own counters.
fn counter(outcome: &Outcome, name: &str) -> u64 {
    let counters = outcome.reports.iter().flat_map(|report| &report.listeners[0].protocol);
    counters.filter(|counter| counter.name == name).map(|counter| counter.value).sum()
}

fn faulty(rng: &mut Rng, most: f64) -> Scenario<Connection> {
    let mut scenario = scenario(rng);
    (scenario.uplink, scenario.downlink) = (faults(rng, most), faults(rng, most));
    scenario
}

#[test]
fn bulk_data_crosses_a_lossy_path_each_way() {
    for_each_seed(2, |rng| {
        for mode in [None, Some(connection_mode(Framing::Raw, false))] {
            let gateway = ProtocolSettings::Scps(Settings::default());
            let mut scenario =
                Scenario::<Connection>::new(rng.u64(..), gateway, Settings::default());
            let link = Faults { loss: 0.02, delay: Duration::from_millis(10), ..Faults::default() };
            (scenario.uplink, scenario.downlink) = (link.clone(), link);
            scenario.mode = mode.unwrap_or(scenario.mode);
            scenario.flows = vec![bulk(Role::Peer, 1_000_000), bulk(Role::Backend, 1_000_000)];
            assert_all(&scenario.run(), is_clean);
        }
    });
}

#[test]
fn without_faults_every_flow_ends_cleanly() {
    for_each_seed(100, |rng| assert_all(&scenario(rng).run(), is_clean));
}

/// Keep-alive is off, since it would rescue a flow that has stalled.
#[test]
fn with_moderate_faults_every_flow_ends_cleanly() {
    for_each_seed(100, |rng| {
        let mut entities = random::entities(rng);
        entities.iter_mut().for_each(|settings| settings.keepalive = None);
        let mut scenario = scenario_with(rng, entities);
        (scenario.uplink, scenario.downlink) = (faults(rng, 0.02), faults(rng, 0.02));
        assert_all(&scenario.run(), is_clean);
    });
}

#[test]
fn with_heavy_faults_everything_arrives_or_both_sides_know() {
    for_each_seed(100, |rng| {
        let mut scenario = faulty(rng, 0.3);
        for link in [&mut scenario.uplink, &mut scenario.downlink] {
            link.bottleneck = pick(rng, &[None, Some((1_000_000, 20_000))]);
            let (start, most) = (millis(rng, 10_000), pick(rng, &[0, 0, 5000, 600_000]));
            link.outages.push(start..start + millis(rng, most));
        }
        scenario.run();
    });
}

/// Any timeout would take longer than this allows.
#[test]
fn neither_compression_nor_a_pipe_below_one_segment_costs_a_timeout() {
    for (compression, send_pipe) in [(Compression::Offer, None), (Compression::Off, Some(2048))] {
        let mut route = RouteSettings::default();
        (route.compression, route.send_pipe, route.mtu) = (compression, send_pipe, 9000);
        route.min_timeout = Duration::from_secs(10);
        // Nor may loss reports cover up for a dropped first flight.
        (route.sack, route.snack) = (false, Snack::Off);
        let gateway = ProtocolSettings::Scps(entity(route.clone()));
        let mut scenario = Scenario::<Connection>::new(0, gateway, entity(route));
        scenario.uplink.delay = Duration::from_millis(10);
        scenario.flows = vec![bulk(Role::Peer, SDU)];
        let outcome = scenario.run();
        assert_all(&outcome, is_clean);
        assert!(outcome.flows[0].1.received_at < START + Duration::from_secs(5));
    }
}

/// Enough data for windows to open, and for many holes at a time.
#[test]
fn long_flows_end_cleanly_too() {
    for_each_seed(20, |rng| {
        let mut scenario = faulty(rng, 0.04);
        scenario.flows.truncate(2);
        for script in &mut scenario.flows {
            (script.up, script.down) = (script.up.repeat(10), script.down.repeat(10));
        }
        scenario.downlink.bottleneck = pick(rng, &[None, Some((5_000_000, 70_000))]);
        assert_all(&scenario.run(), is_clean);
    });
}

#[test]
fn stalled_readers_and_full_memory_only_delay() {
    for_each_seed(4, |rng| {
        let records = rng.bool();
        let entities = [(); 2].map(|()| {
            let mut route = random::route(rng);
            (route.mtu, route.receive_pipe, route.send_pipe) = (9000, None, None);
            let mut settings = random::settings(rng, route);
            settings.records = records;
            settings
        });
        let mut scenario = scenario_with(rng, entities);
        let stalled = Pace { stall: Duration::from_secs(15), ..Pace::default() };
        (scenario.shards, scenario.limits.buffer_memory) = (1, MIN_BUFFER_MEMORY);
        (scenario.backend_pace, scenario.uplink.loss) = (stalled, pick(rng, &[0.0, 0.02]));
        let (up, down) = (vec![60_000; 10], vec![60_000; 10]);
        scenario.flows =
            vec![Script { up, down, peer_pace: stalled, ..scenario.flows[0].clone() }; 12];
        assert_all(&scenario.run(), is_clean);
    });
}

/// Nothing repeats a cookie's last ACK, and only the shard that offered it can check it. So the
/// network is sound here, and with faults the promise is only honesty.
#[test]
fn cookies_open_the_flows_beyond_the_half_open_limit() {
    for_each_seed(40, |rng| {
        let most = pick(rng, &[0.0, 0.0, 0.1]);
        let mut scenario = faulty(rng, most);
        (scenario.limits.max_half_open, scenario.missteering) = (scenario.shards, 0.0);
        scenario.uplink.jitter = Duration::ZERO;
        let script = Script { start: START, opener: Role::Peer, ..scenario.flows[0].clone() };
        scenario.flows = vec![script; 6];
        let outcome = scenario.run();
        if most == 0.0 {
            assert_all(&outcome, is_clean);
            assert!(outcome.reports.iter().any(|report| report.listeners[0].cookies_accepted > 0));
        }
    });
}

#[test]
fn a_path_that_goes_dead_fails_the_flow_on_both_sides() {
    for_each_seed(10, |rng| {
        let mut scenario = paced(rng, |_| ());
        scenario.flows = vec![bulk(pick(rng, &[Role::Peer, Role::Backend]), 5_000_000)];
        if rng.bool() {
            scenario.mode = connection_mode(Framing::Raw, false);
        }
        let link = if rng.bool() { &mut scenario.uplink } else { &mut scenario.downlink };
        link.outages.push(START + Duration::from_millis(300)..Duration::MAX);
        let (peer, backend) = &scenario.run().flows[0];
        assert!(
            matches!((&peer.end, &backend.end), (End::Failed(_), End::Failed(_))),
            "{peer:?}, {backend:?}"
        );
    });
}

#[test]
fn a_backend_that_dies_resets_only_its_own_peer() {
    for_each_seed(30, |rng| {
        let most = pick(rng, &[0.0, 0.02]);
        let mut scenario = faulty(rng, most);
        let (down, misdeed) = (vec![100; 3], Some(Misdeed::Dies));
        let victim = Script { down, misdeed, ..scenario.flows[0].clone() };
        scenario.flows.push(Script {
            up: Vec::new(),
            closer: Role::Peer,
            half_close: false,
            ..victim
        });
        let mut outcome = scenario.run();
        let (peer, _) = outcome.flows.pop().unwrap();
        assert!(matches!(peer.end, End::Failed(_)) && peer.received == 2, "{peer:?}");
        assert_all(&outcome, is_clean);
    });
}

#[test]
fn drain_and_abort_lose_nothing_in_silence() {
    for_each_seed(60, |rng| {
        let most = pick(rng, &[0.0, 0.1]);
        let mut scenario = faulty(rng, most);
        let command: fn() -> Command =
            if rng.bool() { || Command::Drain } else { || Command::Abort };
        scenario.orders.push(Order::new(millis(rng, 8000), command));
        scenario.run();
    });
}

/// Each end is told of its own outages, which need not be the network's.
#[test]
fn signals_at_any_moment_only_delay() {
    for_each_seed(60, |rng| {
        let entities = random::entities(rng);
        let routes = entities.each_ref().map(|settings| settings.default_route.clone());
        let mut scenario = scenario_with(rng, entities);
        (scenario.uplink, scenario.downlink) = (faults(rng, 0.02), faults(rng, 0.02));
        let mut at = Duration::ZERO;
        for _ in 0..3 {
            let route = &routes[rng.usize(..2)];
            for available in [false, true] {
                let (route, is_corrupted) = (route.clone(), rng.bool());
                at += millis(rng, 3000);
                scenario.orders.push(Order::new(at, move || {
                    route.set_available(available);
                    if is_corrupted {
                        route.mark_corrupted();
                    }
                    Command::Sweep
                }));
            }
        }
        assert_all(&scenario.run(), is_clean);
    });
}
