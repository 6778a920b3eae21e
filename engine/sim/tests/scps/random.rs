//! Random SCPS-TP scenarios.

use std::time::Duration;

use fastrand::Rng;
use tpgate_relay::Framing;
use tpgate_shard::{MIN_BUFFER_MEMORY, Mode, ProtocolSettings};
use tpgate_sim::{Role, Scenario, Script};
use tpgate_transport::scps::{
    Compression, Congestion, Connection, Loss, RouteSettings, Service, Settings, Snack,
};

use crate::entity;
use crate::support::{START, faults, lengths, millis, mode, pace, pick};

/// Keeps a run short: an SDU has at most about this many segments.
const MAX_SEGMENTS: usize = 12;

pub(crate) fn route(rng: &mut Rng) -> RouteSettings {
    let mut route = RouteSettings::default();
    route.mtu = pick(rng, &[256, 576, 1452, 1452, 9000, 65_507]);
    route.congestion = pick(
        rng,
        &[
            Congestion::VanJacobson,
            Congestion::Vegas,
            Congestion::Rate,
            Congestion::Bbr,
            Congestion::Bbr,
        ],
    );
    if route.congestion == Congestion::Rate || rng.bool() {
        route.rate = Some(pick(rng, &[500_000, 20_000_000, 1_000_000_000]));
    }
    if route.congestion == Congestion::Rate {
        route.transmissions = pick(rng, &[1, 1, 2, 3]);
    }
    route.loss = pick(rng, &[Loss::Congestion, Loss::Corruption]);
    let pipes = [None, None, Some(2048), Some(5000), Some(70_000), Some(1 << 29)];
    (route.receive_pipe, route.send_pipe) = (pick(rng, &pipes), pick(rng, &pipes));
    route.ssthresh = pick(rng, &[None, None, Some(4000)]);
    route.rtt = Duration::from_millis(pick(rng, &[10, 200, 600]));
    route.ack_every = pick(rng, &[1, 2, 2, 16]);
    route.ack_delay = Duration::from_millis(pick(rng, &[0, 20, 100]));
    route.snack = pick(rng, &[Snack::Off, Snack::Short, Snack::Long, Snack::Long]);
    route.snack_delay = Duration::from_millis(pick(rng, &[0, 30]));
    (route.sack, route.timestamps, route.ecn) = (rng.u8(..3) > 0, rng.u8(..3) > 0, rng.bool());
    route.compression =
        pick(rng, &[Compression::Off, Compression::Accept, Compression::Offer, Compression::Offer]);
    route.compressed_snack = rng.bool();
    route
}

pub(crate) fn settings(rng: &mut Rng, route: RouteSettings) -> Settings {
    // The first compressed header of protocol 106 may be summed in two ways that differ by one bit,
    // so the link's corruption could pass for sound.
    let service =
        if route.compression == Compression::Offer { Service::Tcp } else { Service::Scps };
    let mut settings = entity(route);
    settings.opens = pick(rng, &[Service::Tcp, service]);
    (settings.nagle, settings.transactions) = (rng.bool(), rng.bool());
    settings.precedence = pick(rng, &[0, 0, 3, 15]);
    settings
}

/// Two entities that agree only on whether SDUs are records.
pub(crate) fn entities(rng: &mut Rng) -> [Settings; 2] {
    let records = rng.bool();
    [route(rng), route(rng)].map(|route| {
        let mut settings = settings(rng, route);
        settings.records = records;
        settings
    })
}

/// With everything random but these parameters, and a network that only delays.
pub(crate) fn scenario_with(rng: &mut Rng, [gateway, peer]: [Settings; 2]) -> Scenario<Connection> {
    let mtu = gateway.default_route.settings().mtu.min(peer.default_route.settings().mtu);
    let (longest, records) =
        ((MAX_SEGMENTS * usize::from(mtu)).min(u16::MAX.into()), gateway.records);
    let mut scenario = Scenario::new(rng.u64(..), ProtocolSettings::Scps(gateway), peer);
    scenario.shards = rng.usize(1..=3);
    scenario.missteering = pick(rng, &[0.0, 0.2]);
    scenario.limits.buffer_memory = pick(rng, &[MIN_BUFFER_MEMORY, 1 << 30]);
    scenario.mode = mode(rng);
    let least_credit = if records { longest as u32 } else { 1000 };
    scenario.hello.credit = pick(rng, &[None, Some(least_credit), Some(1 << 20)]);
    (scenario.hello.receipts, scenario.hello.half_close) = (rng.bool(), rng.bool());
    (scenario.continued_data, scenario.bad_addresses) = (rng.bool(), rng.bool());
    scenario.backend_pace = pace(rng);
    (scenario.uplink, scenario.downlink) = (faults(rng, 0.0), faults(rng, 0.0));

    let (least, last_opener) = match &mut scenario.mode {
        Mode::Connection(mode) => {
            // Pieces of a stream are no TLVs.
            if mode.framing == Framing::BerTlv && !records {
                mode.framing = Framing::Raw;
            }
            (if mode.framing == Framing::BerTlv { 4 } else { 1 }, Role::Peer)
        }
        _ => (1, Role::Backend),
    };
    // A mux backend that has closed a flow gives it no more credit.
    let is_rationed = last_opener == Role::Backend && scenario.hello.credit.is_some();
    for _ in 0..rng.usize(1..=5) {
        let closer = pick(rng, &[Role::Peer, Role::Backend]);
        scenario.flows.push(Script {
            cuts: Vec::new(),
            start: START + millis(rng, 4000),
            opener: pick(rng, &[Role::Peer, Role::Peer, last_opener]),
            listener: pick(rng, &[None, Some(Role::Peer), Some(Role::Backend)]),
            closer,
            half_close: rng.bool() && !(is_rationed && closer == Role::Backend),
            up: lengths(rng, least, longest),
            down: lengths(rng, least, longest),
            peer_pace: pace(rng),
            silence: None,
            misdeed: None,
        });
    }
    // Dialling needs an address to put into the packets.
    scenario.wildcard = last_opener == Role::Peer && rng.bool();
    scenario
}

pub(crate) fn scenario(rng: &mut Rng) -> Scenario<Connection> {
    let entities = entities(rng);
    scenario_with(rng, entities)
}
