//! EFCP through whole shards. Every run also checks the promises in the crate's documentation.

mod random;
#[allow(dead_code, reason = "no EFCP flow ends cleanly at both ends")]
#[path = "../support/mod.rs"]
mod support;

use std::time::Duration;

use random::{PDU_LIFETIME, scenario, scenario_with, settings};
use support::{START, assert_all, is_whole, pick};
use tpgate_shard::{Mode, MuxSettings};
use tpgate_sim::{End, Outcome, Pace, Role, Script, Side, Silence, for_each_seed};
use tpgate_transport::efcp::Cube;

/// The end that closes is content. The other is never told, and finds the flow idle.
fn is_delivered(flow: &(Side, Side)) -> bool {
    let is_idle = |end: &End| matches!(end, End::Failed(why) if why.to_lowercase().contains("idle") || why == "reset");
    let ends = [&flow.0.end, &flow.1.end];
    is_whole(flow)
        && ends.contains(&&End::Clean)
        && ends.iter().all(|&end| *end == End::Clean || is_idle(end))
}

fn counted(outcome: &Outcome, name: &str) -> u64 {
    let listeners = outcome.reports.iter().flat_map(|report| &report.listeners);
    listeners
        .flat_map(|listener| &listener.protocol)
        .filter(|counter| counter.name == name)
        .map(|counter| counter.value)
        .sum()
}

#[test]
fn with_random_widths_and_policies_each_sdu_arrives_once_and_in_order() {
    for_each_seed(60, |rng| {
        let most = pick(rng, &[0.0, 0.02, 0.15]);
        assert_all(&scenario(rng, most).run(), is_delivered);
    });
}

#[test]
fn flows_go_on_after_a_silence_around_each_inactivity_time() {
    for_each_seed(40, |rng| {
        let mut scenario = scenario(rng, 0.1);
        let tenths = pick(rng, &[20, 25, 30, 40, 40]);
        let length = scenario.peer.delta_t() * tenths / 10 - PDU_LIFETIME * rng.u32(..3);
        for script in &mut scenario.flows {
            let (up, down) = (script.up.len() / 2, script.down.len() / 2);
            script.silence = Some(Silence { up, down, length });
        }
        let outcome = scenario.run();
        assert_all(&outcome, is_delivered);
        assert!(tenths < 25 || counted(&outcome, "runs") >= 2 * scenario.flows.len() as u64);
    });
}

#[test]
fn a_lost_first_pdu_is_made_good() {
    for_each_seed(20, |rng| {
        let mut scenario = scenario(rng, 0.0);
        for script in &scenario.flows {
            scenario.uplink.outages.push(script.start..script.start + Duration::from_micros(1));
            scenario.downlink.outages.push(script.start..script.start + PDU_LIFETIME);
        }
        (scenario.backend_pace, scenario.flows[0].opener) = (Pace::default(), Role::Peer);
        let outcome = scenario.run();
        assert_all(&outcome, is_delivered);
        assert!(outcome.uplink.lost > 0);
    });
}

#[test]
fn a_lost_window_update_is_made_good_after_a_stall_beyond_three_delta_t() {
    for_each_seed(10, |rng| {
        let mut settings = settings(rng);
        (settings.cubes[0].window, settings.cubes[0].rate) = (Some(4), None);
        let stall = settings.delta_t() * 4;
        let mut scenario = scenario_with(rng, settings, 0.0);
        let peer_pace = Pace { stall, ..Pace::default() };
        let (up, down) = (vec![10], vec![900; 20]);
        scenario.flows = vec![Script { start: START, up, down, peer_pace, ..Script::default() }];
        scenario.backend_pace = Pace::default();
        scenario.uplink.outages.push(START + stall..START + stall + PDU_LIFETIME * 20);
        let outcome = scenario.run();
        assert_all(&outcome, is_delivered);
        assert!(outcome.uplink.lost > 0 && counted(&outcome, "rendezvous_sent") > 0);
    });
}

#[test]
fn a_flow_outlives_many_connections() {
    for_each_seed(6, |rng| {
        let mut settings = settings(rng);
        (settings.syntax.sequence, settings.cubes) = (1, vec![Cube::reliable(1)]);
        settings.cubes[0].window = Some(32);
        let mut scenario = scenario_with(rng, settings, 0.1);
        scenario.flows.truncate(1);
        (scenario.flows[0].up, scenario.flows[0].down) = (vec![900; 600], vec![50; 600]);
        let outcome = scenario.run();
        assert_all(&outcome, is_delivered);
        assert!(counted(&outcome, "rollovers") >= 4);
    });
}

#[test]
fn without_retransmission_both_ends_hear_of_gaps() {
    for_each_seed(10, |rng| {
        let mut settings = settings(rng);
        (settings.syntax.sequence, settings.max_pdu) = (2, 250);
        settings.cubes = vec![Cube::unreliable(1)];
        let mut scenario = scenario_with(rng, settings.clone(), 0.0);
        scenario.gateway = tpgate_shard::ProtocolSettings::Efcp(settings.clone());
        (scenario.peer, scenario.datagrams) = (settings.into(), true);
        (scenario.mode, scenario.uplink.loss, scenario.downlink.loss) =
            (Mode::Mux(MuxSettings::default()), 0.1, 0.1);
        let (up, down) = (vec![300; 100], vec![300; 100]);
        scenario.flows = vec![Script { start: START, up, down, ..Script::default() }];
        let (peer, backend) = &scenario.run().flows[0];
        for side in [peer, backend] {
            assert!((50..100).contains(&side.received) && !side.gaps.is_empty(), "{side:?}");
        }
    });
}
