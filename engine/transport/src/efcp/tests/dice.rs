//! Seeded numbers, settings and policies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::efcp::*;

/// SplitMix64. As policies, it gives a random answer to each question.
#[derive(Debug)]
pub(super) struct Dice(AtomicU64);

impl Dice {
    pub(super) fn new(seed: u64) -> Self {
        Self(seed.wrapping_mul(0xD129_0D3B_5A7C_91E5).into())
    }

    pub(super) fn below(&self, bound: u64) -> u64 {
        let state = self.0.fetch_add(0x9E37_79B9_7F4A_7C15, Ordering::Relaxed);
        let mixed = (state ^ (state >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        (mixed ^ (mixed >> 31)) % bound
    }

    pub(super) fn percent(&self, chance: u64) -> bool {
        self.below(100) < chance
    }

    pub(super) fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    fn gap_report(&self) -> GapReport {
        self.pick(&[
            GapReport::Ack,
            GapReport::SelectiveAck,
            GapReport::Nack,
            GapReport::SelectiveNack,
        ])
    }

    /// R allows some 40 tries, so that loss alone ends no flow.
    pub(super) fn settings(&self, retransmission: bool) -> Settings {
        let width = |low, high: u64| (low + self.below(high - low + 1)) as u8;
        let lifetime = Duration::from_millis(self.pick(&[2, 10, 50]));
        loop {
            let rate =
                Rate { pdus: self.pick(&[1, 3, 20]), time_unit: lifetime * self.pick(&[1, 5, 20]) };
            let cube = Cube {
                id: 1,
                retransmission,
                window: self.percent(75).then(|| self.pick(&[1, 2, 7, 32, 200])),
                rate: self.percent(40).then_some(rate),
                gap_report: self.gap_report(),
                concatenation: self.percent(50),
                partial_delivery: self.percent(25),
                incomplete_delivery: !retransmission && self.percent(50),
            };
            let syntax = Syntax {
                address: width(0, 8),
                qos_id: width(1, 2),
                cep_id: width(1, 4),
                length: width(1, 4),
                sequence: if self.percent(80) { 1 } else { width(2, 8) },
                control: width(1, 4),
                byte_order: self.pick(&[ByteOrder::Big, ByteOrder::Little]),
                profile: if self.percent(20) { Profile::Irati } else { Profile::Tpgate },
                ..Syntax::default()
            };
            let mut settings = Settings {
                syntax,
                protection: self.pick(&[Protection::None, Protection::Crc32]),
                cubes: vec![cube],
                address: 0,
                peer_address: syntax.address.into(),
                max_pdu: self.pick(&[64, 120, 250]),
                max_sdu: 600,
                pdu_lifetime: lifetime,
                ack_delay: lifetime * self.pick(&[0, 1, 3]) / 4,
                retry_time: lifetime * 160,
                max_retries: 200,
                initial_timeout: lifetime,
                min_timeout: lifetime / 2,
                max_timeout: lifetime * 3,
                idle_timeout: Duration::from_secs(100_000),
                peak_rate: 1,
                ..Settings::default()
            };
            if self.percent(50) {
                settings.policies = Arc::new(Self::new(self.below(u64::MAX)));
            }
            if settings.check().is_ok() {
                return settings;
            }
        }
    }
}

macro_rules! by_chance {
    ($($policy:ident($state:ty) $percent:literal,)*) => {
        $(fn $policy(&self, _: $state) -> bool {
            self.percent($percent)
        })*
    };
}

impl Policies for Dice {
    by_chance! {
        transmission_control(&Sending<'_>) 80,
        sender_overrun(&Sending<'_>) 50,
        rate_slow_down(&Sending<'_>) 20,
        override_peak(&Sending<'_>) 30,
        reconcile_flow_conflict(&Sending<'_>) 20,
        sender_ack(&Sending<'_>) 50,
        receiver_overrun(&Receiving<'_>) 50,
        receiver_ack(&Receiving<'_>) 50,
        control_ack(u64) 50,
    }

    fn initial_sequence_number(&self, random: u64) -> u64 {
        self.pick(&[0, 1, random, u64::MAX])
    }

    fn retransmission_expiry(&self, _: &Sending<'_>) -> Resend {
        self.pick(&[Resend::Oldest, Resend::Overdue, Resend::All])
    }

    fn ecn(&self, _: bool, _: &Sending<'_>) -> bool {
        self.percent(10)
    }

    fn receiver_flow_control(&self, state: &Receiving<'_>) -> u16 {
        self.pick(&[0, state.free_buffers / 2, u16::MAX])
    }

    fn rate_reduction(&self, full: u32, _: &Receiving<'_>) -> u32 {
        self.pick(&[0, full / 2, u32::MAX])
    }

    fn sending_ack(&self, _: &Receiving<'_>) -> GapReport {
        self.gap_report()
    }

    fn lost_control_pdu(&self, _: u64) -> Probe {
        self.pick(&[Probe::Nothing, Probe::EmptyPdu, Probe::ControlAck])
    }
}
