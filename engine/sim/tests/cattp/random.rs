//! Random CAT_TP scenarios.

use std::time::Duration;

use fastrand::Rng;
use tpgate_relay::Framing;
use tpgate_shard::{
    ConnectionSettings, MIN_BUFFER_MEMORY, MIN_CREDIT, Mode, MuxSettings, ProtocolSettings,
};
use tpgate_sim::{Faults, Pace, Role, Scenario, Script};
use tpgate_transport::cattp::{Connection, Settings};

const HEADER_LEN: usize = 18;
/// Keeps a run short: an SDU has at most this many PDUs.
const MAX_SEGMENTS: usize = 12;
pub(crate) const START: Duration = Duration::from_secs(1);

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(crate) fn millis(rng: &mut Rng, most: u64) -> Duration {
    Duration::from_millis(rng.u64(..=most))
}

fn settings(rng: &mut Rng) -> Settings {
    let mut settings = Settings::default();
    settings.window = pick(rng, &[1, 2, 5, 16, 200, 32_767]);
    settings.max_pdu = pick(rng, &[23, 24, 64, 255, 1232, 1232, 9000, 65_507]);
    settings.max_sdu = pick(rng, &[4, 300, 2048, 65_535, 65_535]);
    settings.ack_delay = pick(rng, &[Duration::ZERO, settings.ack_delay]);
    settings.close_wait = pick(rng, &[Duration::ZERO, settings.close_wait]);
    settings
}

/// Each fault has a chance of up to `most`.
pub(crate) fn faults(rng: &mut Rng, most: f64) -> Faults {
    let mut chance = || pick(rng, &[0.0, 0.3, 1.0, 1.0]) * most;
    Faults {
        loss: chance(),
        duplication: chance(),
        reordering: chance(),
        corruption: chance(),
        delay: Duration::from_millis(1) + millis(rng, 300),
        jitter: millis(rng, 30),
        ..Faults::default()
    }
}

fn pace(rng: &mut Rng) -> Pace {
    let (stall, pause) = (pick(rng, &[0, 0, 15_000]), pick(rng, &[0, 0, 30]));
    Pace { stall: millis(rng, stall), pause: millis(rng, pause) }
}

pub(crate) fn connection_mode(framing: Framing, proxy_protocol: bool) -> Mode {
    let mut settings = ConnectionSettings::default();
    (settings.framing, settings.proxy_protocol) = (framing, proxy_protocol);
    Mode::Connection(settings)
}

fn mode(rng: &mut Rng) -> Mode {
    if rng.bool() {
        let framing = pick(rng, &[Framing::U32, Framing::U16, Framing::BerTlv, Framing::Raw]);
        return connection_mode(framing, rng.bool());
    }
    let mut mux = MuxSettings::default();
    (mux.links, mux.credit) = (rng.usize(1..=2), pick(rng, &[MIN_CREDIT, 100_000, 1 << 20]));
    Mode::Mux(mux)
}

fn lengths(rng: &mut Rng, least: usize, most: usize) -> Vec<usize> {
    let count = pick(rng, &[0, 1, 3, 12]);
    let mut length = || {
        let any = rng.usize(least..=most);
        pick(rng, &[least, most, any, any])
    };
    (0..count).map(|_| length()).collect()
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
            misdeed: None,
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
