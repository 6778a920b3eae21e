//! What one source can take of the shards' memory. All peers of a scenario are one source.

use std::net::SocketAddr;
use std::time::Duration;

use tpgate_relay::Framing;
use tpgate_shard::{Command, MIN_BUFFER_MEMORY, ProtocolSettings, Report};
use tpgate_sim::{Order, Role, Scenario, Script};
use tpgate_transport::scps::{Connection, RouteSettings};

use crate::support::{START, assert_all, connection_mode, is_clean};
use crate::{bulk, entity};

const SHARDS: usize = 4;
/// A shard's memory for one direction.
const POOL: usize = MIN_BUFFER_MEMORY / 2;
const TROUBLE: Duration = Duration::from_secs(15);

/// Flows that all come to the first shard, as those of a peer gateway with one socket do.
fn on_one_shard(shards: usize, flows: usize, script: &Script) -> Scenario<Connection> {
    let settings = || entity(RouteSettings::default());
    let mut scenario = Scenario::new(0, ProtocolSettings::Scps(settings()), settings());
    (scenario.shards, scenario.mode) = (shards, connection_mode(Framing::Raw, true));
    scenario.limits.buffer_memory = shards * MIN_BUFFER_MEMORY;
    scenario.limits.memory_per_source = Some(scenario.limits.buffer_memory / 4);
    scenario.uplink.delay = Duration::from_millis(25);
    let steering = scenario.gateway.steering(shards);
    let is_chosen =
        |port| steering.shard_of(SocketAddr::from(([127, 0, 0, 2], port)), port, port) == 0;
    let mut ports = 100..;
    for _ in 0..flows {
        let skipped = ports.by_ref().take_while(|&port| !is_chosen(port));
        scenario.flows.extend(skipped.map(|_| bulk(Role::Peer, 0)));
        scenario.flows.push(script.clone());
    }
    scenario
}

/// The most that a shard holds in the first 15 s. Every flow has to end well.
fn peak(mut scenario: Scenario<Connection>, held: fn(Report) -> usize) -> usize {
    let (sender, reports) = crossbeam::channel::unbounded();
    for tenth in 1..150 {
        let (at, sender) = (START + Duration::from_millis(100 * tenth), sender.clone());
        scenario.orders.push(Order::new(at, move || Command::Report(sender.clone())));
    }
    assert_all(&scenario.run(), is_clean);
    let peak = reports.try_iter().map(held).max().expect("the shards have reported");
    println!("{peak} bytes");
    peak
}

#[test]
fn unread_data_counts_against_its_source() {
    let mut scenario = on_one_shard(1, 4, &bulk(Role::Peer, 2_000_000));
    scenario.limits.buffer_memory = 1 << 30;
    scenario.limits.memory_per_source = Some(1 << 20);
    // Refused data does not count as unanswered, so the flows outlast `retry_timeout`.
    scenario.backend_pace.stall = Duration::from_secs(900);
    assert!((512 << 10..1 << 20).contains(&peak(scenario, |report| report.inbound_bytes)));
}

/// From half of the pool on, no other flow with a slow backend would get any.
#[test]
fn unread_data_of_one_source_leaves_a_shard_more_than_half() {
    let mut scenario = on_one_shard(SHARDS, 8, &bulk(Role::Peer, 1_000_000));
    scenario.backend_pace.stall = TROUBLE;
    assert!((POOL / 4..POOL / 2).contains(&peak(scenario, |report| report.inbound_bytes)));
}

#[test]
fn a_source_in_an_outage_leaves_part_of_a_shard_and_loses_nothing() {
    let mut scenario = on_one_shard(SHARDS, 60, &bulk(Role::Backend, 200_000));
    scenario.downlink.outages.push(START + Duration::from_millis(30)..START + TROUBLE);
    let peak = peak(scenario, |report| report.outbound_bytes);
    assert!((POOL / 2..POOL / 16 * 15).contains(&peak));
}
