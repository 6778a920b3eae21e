//! SCPS-TP through whole shards. Every run also checks the promises in the crate's documentation.

mod long_links;
mod random;
#[path = "../support/mod.rs"]
mod support;

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use random::{scenario, scenario_with};
use support::{START, assert_all, connection_mode, faults, is_clean, is_whole, millis, pick};
use tpgate_relay::Framing;
use tpgate_shard::{Command, MIN_BUFFER_MEMORY, ProtocolSettings};
use tpgate_sim::{End, Faults, Order, Outcome, Pace, Role, Scenario, Script, for_each_seed};
use tpgate_transport::scps::{Connection, Route, RouteSettings, Settings};

const SDU: usize = 50_000;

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

#[test]
fn with_moderate_faults_every_flow_ends_cleanly() {
    for_each_seed(100, |rng| assert_all(&faulty(rng, 0.02).run(), is_clean));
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
