//! What the flows of one route share: its rate, and signals of corruption.

use std::sync::Arc;
use std::time::Duration;

use tpgate_shard::{Command, ProtocolSettings};
use tpgate_sim::{Faults, Order, Outcome, Role, Scenario, for_each_seed};
use tpgate_transport::scps::{Congestion, Connection, RouteSettings};

use crate::support::{START, assert_all, is_clean};
use crate::{PACED_RATE, bulk, entity, paced};

/// The time that a paced route needs for this much payload.
fn time_for(bytes: usize) -> f64 {
    let mtu = f64::from(RouteSettings::default().mtu);
    bytes as f64 * 8.0 * mtu / (mtu - 52.0) / PACED_RATE as f64
}

/// How long after the start each peer had all of its data.
fn seconds(outcome: &Outcome) -> Vec<f64> {
    assert_all(outcome, is_clean);
    outcome.flows.iter().map(|(peer, _)| (peer.received_at - START).as_secs_f64()).collect()
}

#[test]
fn flows_on_two_shards_share_one_rate_evenly() {
    for_each_seed(2, |rng| {
        let mut scenario = paced(rng, |_| ());
        scenario.shards = 2;
        scenario.flows = vec![bulk(Role::Backend, 1_000_000); 6];
        let outcome = scenario.run();
        assert!(outcome.reports.iter().all(|report| report.listeners[0].accepted > 0));
        for share in seconds(&outcome).into_iter().map(|time| time / time_for(6_000_000)) {
            assert!((0.98..1.05).contains(&share), "a flow took {share} of the time for all");
        }
    });
}

#[test]
fn higher_precedence_goes_first() {
    for_each_seed(2, |rng| {
        let mut scenario = paced(rng, |_| ());
        scenario.shards = 2;
        let urgent = [1, 4];
        for flow in urgent {
            let mut settings = (*scenario.peer).clone();
            settings.precedence = 9;
            scenario.other_peers.insert(flow, Arc::new(settings));
        }
        scenario.flows = vec![bulk(Role::Backend, 1_000_000); 6];
        for (flow, time) in seconds(&scenario.run()).into_iter().enumerate() {
            let share = time / time_for(if urgent.contains(&flow) { 2_000_000 } else { 6_000_000 });
            assert!((0.95..1.1).contains(&share), "flow {flow} took {share} of its due time");
        }
    });
}

/// A Van Jacobson sender at the gateway, on a path that loses 2%. Every second, the operator of
/// the `informed` end signals corruption.
fn time_with_loss(seed: u64, informed: Option<Role>) -> f64 {
    let mut route = RouteSettings::default();
    route.congestion = Congestion::VanJacobson;
    (route.rate, route.rtt) = (Some(PACED_RATE), Duration::from_millis(600));
    let (gateway, peer) = (entity(route.clone()), entity(route));
    let route = if informed == Some(Role::Peer) { &peer } else { &gateway }.default_route.clone();
    let mut scenario = Scenario::<Connection>::new(seed, ProtocolSettings::Scps(gateway), peer);
    scenario.uplink = Faults { delay: Duration::from_millis(300), ..Faults::default() };
    scenario.downlink = Faults { loss: 0.02, ..scenario.uplink.clone() };
    scenario.flows = vec![bulk(Role::Backend, 3_000_000)];
    for second in (1..60).filter(|_| informed.is_some()) {
        let route = route.clone();
        scenario.orders.push(Order::new(Duration::from_secs(second), move || {
            route.mark_corrupted();
            Command::Sweep
        }));
    }
    seconds(&scenario.run())[0]
}

#[test]
fn signalled_corruption_keeps_a_van_jacobson_sender_fast() {
    for_each_seed(1, |rng| {
        let seed = rng.u64(..);
        let [unaware, told, told_by_peer] = [None, Some(Role::Backend), Some(Role::Peer)]
            .map(|informed| time_with_loss(seed, informed));
        println!(
            "3 MB take {unaware:.1} s, {told:.1} s with the signal, {told_by_peer:.1} s with it at the peer"
        );
        assert!(told.max(told_by_peer) < unaware / 5.0);
    });
}
