//! Random COTP scenarios.

use std::time::Duration;

use fastrand::Rng;
use tpgate_relay::Framing;
use tpgate_shard::{Carrier, MIN_BUFFER_MEMORY, Mode, ProtocolSettings};
use tpgate_sim::{Role, Scenario, Script};
use tpgate_transport::cotp::{Class, Connection, Need, Settings};

use crate::support::{START, faults, lengths, millis, mode, pace, pick};

/// Keeps a run short: a TSDU has about this many DTs at most.
const MAX_SEGMENTS: usize = 12;

/// The defaults, for this class alone.
pub(crate) fn plain(class: Class) -> Settings {
    let mut settings = match class {
        Class::Four => Settings::connectionless(),
        _ => Settings::connection_oriented(),
    };
    (settings.classes, settings.preferred_class) = (vec![class], class);
    settings
}

fn settings(rng: &mut Rng, class: Class) -> Settings {
    let mut settings = plain(class);
    settings.extended_format = rng.bool();
    settings.flow_control = pick(rng, &[Need::Preferred, Need::Waived]);
    settings.tpdu_size = pick(rng, &[128, 1408, 8192, 65_000]);
    settings.credit = pick(rng, &[1, 2, 15, 64, 1024]);
    settings.ack_delay = pick(rng, &[Duration::ZERO, settings.ack_delay]);
    settings
}

/// Without flows yet.
pub(crate) fn between(seed: u64, gateway: Settings, peer: Settings) -> Scenario<Connection> {
    let carrier = if peer.preferred_class == Class::Four { Carrier::Udp } else { Carrier::Tpkt };
    Scenario { carrier, ..Scenario::new(seed, ProtocolSettings::Cotp(gateway), peer) }
}

/// With a network that only delays.
pub(crate) fn scenario(rng: &mut Rng, class: Class) -> Scenario<Connection> {
    let (gateway, peer) = (settings(rng, class), settings(rng, class));
    let longest = (MAX_SEGMENTS * usize::from(gateway.tpdu_size.min(peer.tpdu_size))).min(65_535);
    let mut scenario = between(rng.u64(..), gateway, peer);
    scenario.shards = rng.usize(1..=3);
    scenario.missteering = pick(rng, &[0.0, 0.2]);
    scenario.limits.buffer_memory = pick(rng, &[MIN_BUFFER_MEMORY, 1 << 30]);
    scenario.mode = mode(rng);
    scenario.hello.credit = pick(rng, &[None, Some(longest as u32), Some(1 << 20)]);
    (scenario.hello.receipts, scenario.continued_data) = (rng.bool(), rng.bool());
    (scenario.wildcard, scenario.bad_addresses) = (rng.bool(), rng.bool());
    scenario.backend_pace = pace(rng);
    (scenario.uplink, scenario.downlink) = (faults(rng, 0.0), faults(rng, 0.0));

    let (least, last_opener) = match &mut scenario.mode {
        Mode::Connection(mode) => {
            // There is no port by which a flow could have a server to itself.
            mode.proxy_protocol = true;
            (if mode.framing == Framing::BerTlv { 4 } else { 1 }, Role::Peer)
        }
        _ => (1, Role::Backend),
    };
    for _ in 0..rng.usize(1..=5) {
        scenario.flows.push(Script {
            start: START + millis(rng, 2000),
            opener: pick(rng, &[Role::Peer, Role::Peer, last_opener]),
            listener: pick(rng, &[None, Some(Role::Peer), Some(Role::Backend)]),
            closer: pick(rng, &[Role::Peer, Role::Backend]),
            // With nothing to send, a DR could overtake the end of the handshake.
            up: [vec![least], lengths(rng, least, longest)].concat(),
            down: lengths(rng, least, longest),
            peer_pace: pace(rng),
            ..Script::default()
        });
    }
    scenario
}
