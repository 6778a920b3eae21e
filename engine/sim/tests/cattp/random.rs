//! Random CAT_TP scenarios.

use std::time::Duration;

use fastrand::Rng;
use tpgate_relay::Framing;
use tpgate_shard::{MIN_BUFFER_MEMORY, Mode, ProtocolSettings};
use tpgate_sim::{Role, Scenario, Script};
use tpgate_transport::cattp::{Connection, Settings};

use crate::support::{START, faults, lengths, millis, mode, pace, pick};

const HEADER_LEN: usize = 18;
/// Keeps a run short: an SDU has at most this many PDUs.
const MAX_SEGMENTS: usize = 12;

fn settings(rng: &mut Rng) -> Settings {
    let mut settings = Settings::default();
    settings.window = pick(rng, &[1, 2, 5, 16, 200, 32_767]);
    settings.max_pdu = pick(rng, &[23, 24, 64, 255, 1232, 1232, 9000, 65_507]);
    settings.max_sdu = pick(rng, &[4, 300, 2048, 65_535, 65_535]);
    settings.ack_delay = pick(rng, &[Duration::ZERO, settings.ack_delay]);
    settings.close_wait = pick(rng, &[Duration::ZERO, settings.close_wait]);
    settings
}

/// With everything random but these parameters, and a network that only delays.
pub(crate) fn scenario_with(
    rng: &mut Rng,
    gateway: Settings,
    peer: Settings,
) -> Scenario<Connection> {
    let longest = MAX_SEGMENTS * (usize::from(gateway.max_pdu.min(peer.max_pdu)) - HEADER_LEN);
    let [up, down] = [&gateway, &peer].map(|receiver| longest.min(receiver.max_sdu.into()));
    let mut scenario = Scenario::new(rng.u64(..), ProtocolSettings::Cattp(gateway), peer);
    scenario.shards = rng.usize(1..=3);
    scenario.missteering = pick(rng, &[0.0, 0.2]);
    scenario.limits.buffer_memory = pick(rng, &[MIN_BUFFER_MEMORY, 1 << 30]);
    scenario.mode = mode(rng);
    scenario.hello.credit = pick(rng, &[None, Some(up as u32), Some(1 << 20)]);
    (scenario.hello.receipts, scenario.continued_data) = (rng.bool(), rng.bool());
    (scenario.wildcard, scenario.bad_addresses) = (rng.bool(), rng.bool());
    scenario.backend_pace = pace(rng);
    (scenario.uplink, scenario.downlink) = (faults(rng, 0.0), faults(rng, 0.0));

    let (least, last_opener) = match &scenario.mode {
        Mode::Connection(mode) => (if mode.framing == Framing::BerTlv { 4 } else { 1 }, Role::Peer),
        _ => (1, Role::Backend),
    };
    for _ in 0..rng.usize(1..=5) {
        scenario.flows.push(Script {
            start: START + millis(rng, 2000),
            opener: pick(rng, &[Role::Peer, Role::Peer, last_opener]),
            listener: pick(rng, &[None, Some(Role::Peer), Some(Role::Backend)]),
            closer: pick(rng, &[Role::Peer, Role::Backend]),
            up: lengths(rng, least, up),
            down: lengths(rng, least, down),
            peer_pace: pace(rng),
            ..Script::default()
        });
    }
    // An empty flow's RST could overtake the stray ACK before it, and the flow would never open.
    if scenario.flows.iter().any(|flow| flow.up.is_empty() && flow.down.is_empty()) {
        scenario.missteering = 0.0;
    }
    scenario
}

pub(crate) fn scenario(rng: &mut Rng) -> Scenario<Connection> {
    let (gateway, peer) = (settings(rng), settings(rng));
    scenario_with(rng, gateway, peer)
}
