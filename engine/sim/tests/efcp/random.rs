//! Random EFCP scenarios.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tpgate_relay::Framing;
use tpgate_shard::{MIN_BUFFER_MEMORY, Mode, ProtocolSettings};
use tpgate_sim::{Faults, Role, Scenario, Script};
use tpgate_transport::efcp::*;

use crate::support::{START, faults, millis, mode, pace, pick};

pub(crate) const PDU_LIFETIME: Duration = Duration::from_millis(100);
const MAX_SDU: usize = 900;

/// Answers that differ from the defaults, the same for a whole run.
#[derive(Debug)]
struct Chosen {
    first: Option<u64>,
    outstanding: u64,
    credit: u16,
    resend: Resend,
    probe: Probe,
    is_pushy: bool,
    is_lenient: bool,
    acks_at_once: bool,
}

impl Policies for Chosen {
    fn initial_sequence_number(&self, random: u64) -> u64 {
        self.first.unwrap_or(random)
    }

    fn transmission_control(&self, state: &Sending<'_>) -> bool {
        state.outstanding < self.outstanding
    }

    fn override_peak(&self, _: &Sending<'_>) -> bool {
        self.is_pushy
    }

    fn sender_ack(&self, _: &Sending<'_>) -> bool {
        self.is_pushy
    }

    fn retransmission_expiry(&self, _: &Sending<'_>) -> Resend {
        self.resend
    }

    fn receiver_overrun(&self, _: &Receiving<'_>) -> bool {
        self.is_lenient
    }

    fn receiver_flow_control(&self, _: &Receiving<'_>) -> u16 {
        self.credit
    }

    fn receiver_ack(&self, _: &Receiving<'_>) -> bool {
        self.acks_at_once
    }

    fn lost_control_pdu(&self, _: u64) -> Probe {
        self.probe
    }
}

fn with_policies(rng: &mut Rng, settings: &Settings) -> Settings {
    let mut settings = settings.clone();
    if rng.bool() {
        settings.policies = Arc::new(Chosen {
            first: pick(rng, &[None, Some(0), Some(1)]),
            outstanding: pick(rng, &[1, 4, 1000]),
            credit: pick(rng, &[0, 3, 1000]),
            resend: pick(rng, &[Resend::Oldest, Resend::Overdue, Resend::All]),
            probe: pick(rng, &[Probe::Nothing, Probe::EmptyPdu, Probe::ControlAck]),
            is_pushy: rng.bool(),
            is_lenient: rng.bool(),
            acks_at_once: rng.bool(),
        });
    }
    settings
}

/// R allows some 30 tries, so that loss alone ends no flow.
pub(crate) fn settings(rng: &mut Rng) -> Settings {
    let mut settings = Settings::default();
    (settings.pdu_lifetime, settings.retry_time) = (PDU_LIFETIME, PDU_LIFETIME * 100);
    (settings.initial_timeout, settings.max_timeout) = (PDU_LIFETIME, PDU_LIFETIME * 3);
    (settings.max_retries, settings.peak_rate, settings.max_sdu) = (200, 1, MAX_SDU as u32);
    (settings.address, settings.peer_address) = (0, 0);
    loop {
        let syntax = &mut settings.syntax;
        (syntax.address, syntax.qos_id, syntax.cep_id) =
            (rng.u8(0..=8), rng.u8(1..=2), rng.u8(1..=4));
        (syntax.length, syntax.control) = (rng.u8(1..=4), rng.u8(1..=4));
        syntax.sequence = if rng.u8(..4) > 0 { 1 } else { rng.u8(2..=8) };
        syntax.byte_order = pick(rng, &[ByteOrder::Big, ByteOrder::Little]);
        settings.protection = pick(rng, &[Protection::None, Protection::Crc32]);
        settings.max_pdu = pick(rng, &[100, 250, 1470]);
        settings.ack_delay = pick(rng, &[Duration::ZERO, Duration::from_millis(20)]);
        let mut cube = Cube::reliable(1);
        cube.window = pick(rng, &[None, Some(1), Some(4), Some(32), Some(1024)]);
        let rate =
            Rate { pdus: pick(rng, &[1, 5, 100]), time_unit: PDU_LIFETIME * pick(rng, &[1, 10]) };
        cube.rate = pick(rng, &[None, None, Some(rate)]);
        cube.gap_report = pick(
            rng,
            &[GapReport::Ack, GapReport::SelectiveAck, GapReport::Nack, GapReport::SelectiveNack],
        );
        cube.concatenation = rng.bool();
        settings.cubes = vec![cube];
        if settings.check().is_ok() {
            return settings;
        }
    }
}

/// The longest transit is the PDU lifetime. Only a CRC catches corruption.
fn link(rng: &mut Rng, settings: &Settings, most: f64) -> Faults {
    let faults = faults(rng, most);
    let corruption = if settings.protection == Protection::Crc32 { faults.corruption } else { 0.0 };
    let delay = pick(rng, &[PDU_LIFETIME / 50, PDU_LIFETIME * 3 / 10]);
    Faults { corruption, delay, jitter: PDU_LIFETIME / 10, ..faults }
}

/// Everything else is random, and each fault has a chance of up to `most`.
pub(crate) fn scenario_with(
    rng: &mut Rng,
    mut settings: Settings,
    most: f64,
) -> Scenario<Connection> {
    let mode = mode(rng);
    let (least, last_opener) = match &mode {
        Mode::Connection(mode) if mode.framing == Framing::BerTlv => (4, Role::Peer),
        Mode::Connection(mode) => ((mode.framing == Framing::Raw).into(), Role::Peer),
        _ => (0, Role::Backend),
    };
    settings.cubes[0].partial_delivery = matches!(mode, Mode::Mux(_)) && rng.bool();
    let gateway = ProtocolSettings::Efcp(with_policies(rng, &settings));
    let mut scenario = Scenario::new(rng.u64(..), gateway, with_policies(rng, &settings));
    (scenario.shards, scenario.mode) = (rng.usize(1..=3), mode);
    scenario.limits.buffer_memory = pick(rng, &[MIN_BUFFER_MEMORY, 1 << 30]);
    scenario.hello.credit = pick(rng, &[None, Some(MAX_SDU as u32), Some(1 << 20)]);
    (scenario.hello.receipts, scenario.continued_data) = (rng.bool(), rng.bool());
    (scenario.wildcard, scenario.backend_pace) = (rng.bool(), pace(rng));
    // A stall beyond R would end a flow that waits for confirmations.
    scenario.hello.confirm = scenario.backend_pace.stall.is_zero() && rng.bool();
    (scenario.uplink, scenario.downlink) = (link(rng, &settings, most), link(rng, &settings, most));
    for _ in 0..rng.usize(1..=3) {
        // With no handshake, a flow shows only once its opener has sent something.
        let [up, down] = [(); 2].map(|()| {
            let count = pick(rng, &[2, 12, 100]);
            (0..count).map(|_| pick(rng, &[least, 10, 10, 200, MAX_SDU])).collect()
        });
        scenario.flows.push(Script {
            start: START + millis(rng, 2000),
            opener: pick(rng, &[Role::Peer, Role::Peer, last_opener]),
            closer: pick(rng, &[Role::Peer, Role::Backend]),
            up,
            down,
            peer_pace: pace(rng),
            ..Script::default()
        });
    }
    scenario
}

pub(crate) fn scenario(rng: &mut Rng, most: f64) -> Scenario<Connection> {
    let settings = settings(rng);
    scenario_with(rng, settings, most)
}
