//! The parameters of one EFCP entity.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::{ByteOrder, DefaultPolicies, Policies, Profile, Protection, Syntax};
use crate::send_queue::MAX_IN_FLIGHT;

/// So many PDUs in each unit of time (5.4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// At least 1.
    pub pdus: u32,
    /// Whole milliseconds, up to [`Settings::retry_time`].
    pub time_unit: Duration,
}

/// What a receiver sends when PDUs are missing before others that it has (5.4.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum GapReport {
    /// A plain ack, which leaves the rest to the sender's timer.
    Ack,
    /// The ranges that have arrived.
    #[default]
    SelectiveAck,
    /// An ack, and once for each gap a nack, which asks for everything from there on.
    Nack,
    /// An ack, and for each new gap the ranges that are missing.
    SelectiveNack,
}

/// A QoS cube: the mechanisms of the flows with one QoS id. Both ends must agree on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cube {
    /// The QoS id. Its field's top bit is not available.
    pub id: u16,
    /// Whether lost PDUs are sent again. If not, the flow leaves gaps.
    pub retransmission: bool,
    /// Window flow control: the credit in PDUs, within [`Self::WINDOW`].
    pub window: Option<u16>,
    /// Rate flow control.
    pub rate: Option<Rate>,
    /// With retransmission, how missing PDUs are reported.
    pub gap_report: GapReport,
    /// Whether SDUs that wait together share a PDU. Such PDUs are always understood.
    pub concatenation: bool,
    /// Whether each fragment can be read as soon as it is in order (5.3.1).
    pub partial_delivery: bool,
    /// Without retransmission, whether what is left of a damaged SDU is delivered (5.3.1).
    pub incomplete_delivery: bool,
}

impl Cube {
    /// The credits that can be given. Without a window, a flow holds the highest of them.
    pub const WINDOW: RangeInclusive<u16> = 1..=MAX_IN_FLIGHT;

    /// With retransmission, and a window of 50.
    pub const fn reliable(id: u16) -> Self {
        Self {
            id,
            retransmission: true,
            window: Some(50),
            rate: None,
            gap_report: GapReport::SelectiveAck,
            concatenation: false,
            partial_delivery: false,
            incomplete_delivery: false,
        }
    }

    /// Without retransmission, and with a window of 50.
    pub const fn unreliable(id: u16) -> Self {
        Self { retransmission: false, ..Self::reliable(id) }
    }

    /// Whether DTCP is present (5.4).
    pub(super) fn has_control(&self) -> bool {
        self.retransmission || self.window.is_some() || self.rate.is_some()
    }
}

/// The parameters of one EFCP entity. Use only settings that pass [`check`](Self::check).
///
/// Reliability rests on both ends having the same [Δt](Self::delta_t).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The widths and the byte order of the fields.
    pub syntax: Syntax,
    /// SDU protection.
    pub protection: Protection,
    /// The QoS cubes. A PDU with any other QoS id opens no flow.
    pub cubes: Vec<Cube>,
    /// The QoS id of the flows that we open.
    pub qos_id: u16,
    /// Our address in the flows that we open. Any address is answered for.
    pub address: u64,
    /// The peer's address in the flows that we open.
    pub peer_address: u64,
    /// The largest datagram to take or send, header and protection included.
    pub max_pdu: u16,
    /// The largest SDU to take or send, within [`Self::MAX_SDU`].
    pub max_sdu: u32,
    /// MPL: the longest that a PDU can be on its way.
    pub pdu_lifetime: Duration,
    /// A: how long an ack waits for further PDUs, and a flow without retransmission for a missing one.
    pub ack_delay: Duration,
    /// R: how long a sender tries without progress before it ends the flow.
    pub retry_time: Duration,
    /// Timeouts and nacks without progress after which the next one ends the flow, at least 1.
    pub max_retries: u8,
    /// The retransmission timeout, less A, until a round trip has been measured.
    pub initial_timeout: Duration,
    /// The least that it allows beyond the round trip and A.
    pub min_timeout: Duration,
    /// Its upper bound, less A, back-off included. At most R.
    pub max_timeout: Duration,
    /// How long a flow may go without data received or acknowledged. At least 3Δt.
    pub idle_timeout: Duration,
    /// The PDUs a second for which the sequence numbers of a flow without rate control have to
    /// suffice. A faster flow pauses before it changes to a new connection.
    pub peak_rate: u32,
    /// The decisions that the standard leaves open.
    pub policies: Arc<dyn Policies>,
}

impl Settings {
    /// From one byte to 16 MiB.
    pub const MAX_SDU: RangeInclusive<u32> = crate::check::MAX_SDU;

    /// The defaults of a profile: its syntax and its QoS cubes. We open flows on the reliable one.
    pub fn of(profile: Profile) -> Self {
        let usual = Self::default();
        match profile {
            Profile::Tpgate => usual,
            Profile::Irati => Self {
                // IRATI writes in its host's byte order, which is little-endian on x86 and ARM.
                syntax: Syntax {
                    profile,
                    byte_order: ByteOrder::Little,
                    delimiting: false,
                    ..usual.syntax
                },
                cubes: vec![Cube::unreliable(1), Cube::reliable(2)],
                qos_id: 2,
                ..usual
            },
        }
    }

    /// Δt = MPL + A + R. A receiver forgets a run after 2Δt, and a sender after 3Δt (clause 4).
    pub fn delta_t(&self) -> Duration {
        self.pdu_lifetime.saturating_add(self.ack_delay).saturating_add(self.retry_time)
    }

    /// Whether some cube has no retransmission, so that its flows report gaps.
    pub fn leaves_gaps(&self) -> bool {
        self.cubes.iter().any(|cube| !cube.retransmission)
    }

    /// Whether some cube has partial delivery, so that its flows hand over SDUs in parts.
    pub fn delivers_parts(&self) -> bool {
        self.cubes.iter().any(|cube| cube.partial_delivery)
    }

    /// The octets of a PDU after its header.
    pub(super) fn max_body(&self) -> usize {
        usize::from(self.max_pdu).saturating_sub(self.syntax.header_len() + self.protection.len())
    }

    /// Only delimiting lets an SDU span several PDUs.
    pub(super) fn largest_sdu(&self) -> usize {
        let limit = self.max_sdu as usize;
        if self.syntax.delimiting { limit } else { limit.min(self.max_fragment()) }
    }

    /// The octets of a PDU after any delimiting octet.
    pub(super) fn max_fragment(&self) -> usize {
        self.max_body().saturating_sub(self.syntax.delimiting.into()).max(1)
    }

    /// How many PDUs can be in flight, or held beyond a gap.
    pub(super) fn reach(&self) -> u16 {
        self.syntax.space().eighth().min(MAX_IN_FLIGHT.into()) as u16
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            syntax: Syntax::default(),
            protection: Protection::None,
            cubes: vec![Cube::reliable(1), Cube::unreliable(2)],
            qos_id: 1,
            address: 1,
            peer_address: 2,
            max_pdu: 1470,
            max_sdu: u16::MAX.into(),
            pdu_lifetime: Duration::from_secs(15),
            ack_delay: Duration::from_millis(20),
            retry_time: Duration::from_secs(45),
            max_retries: 12,
            initial_timeout: Duration::from_secs(1),
            min_timeout: Duration::from_millis(100),
            max_timeout: Duration::from_secs(8),
            idle_timeout: Duration::from_secs(600),
            peak_rate: 1_000_000,
            policies: Arc::new(DefaultPolicies),
        }
    }
}
