//! The parameters of one CAT_TP entity.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::parameters::InUse;
use crate::Identity;

/// The parameters of one CAT_TP entity. A value outside its range acts as the nearest one inside.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// PDUs that the peer may send ahead, within [`Self::WINDOW`].
    pub window: u16,
    /// The largest PDU to take or send, header included, within [`Self::MAX_PDU`].
    pub max_pdu: u16,
    /// The largest SDU to take, at least 1.
    pub max_sdu: u16,
    /// What our SYN carries (5.5), up to [`Self::MAX_IDENTIFICATION`] bytes.
    pub identification: Identity,
    /// The retransmission timeout until a round trip has been measured.
    pub initial_timeout: Duration,
    /// The lower bound of the retransmission timeout.
    pub min_timeout: Duration,
    /// Its upper bound, back-off included.
    pub max_timeout: Duration,
    /// Timeouts in a row after which the next one ends the flow, at least 1 (5.3.2.4). They are not
    /// counted if there is a [`silence_timeout`](Self::silence_timeout).
    pub max_retries: u8,
    /// How long a peer that owes an acknowledgement may send nothing before the flow ends.
    pub silence_timeout: Option<Duration>,
    /// How long an acknowledgement waits for data to carry it.
    pub ack_delay: Duration,
    /// How long a handshake may take.
    pub handshake_timeout: Duration,
    /// The silence after which NUL checks on the peer (5.3.1.6).
    pub keepalive: Option<Duration>,
    /// How long a flow may go without data received or acknowledged.
    pub idle_timeout: Option<Duration>,
    /// How long a closed flow discards late PDUs (5.3.1.5).
    pub close_wait: Duration,
    pub(crate) in_use: InUse,
}

/// The usual mobile bearers, for [`Settings::preset`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preset {
    /// GPRS and EDGE: round trips of one or two seconds.
    Gprs,
    /// LTE and LTE-M: round trips of about a tenth of a second.
    Lte,
    /// NB-IoT: round trips of up to ten seconds, and cards that sleep for minutes.
    NbIot,
}

impl Preset {
    /// Every preset, with its name in a configuration.
    pub const NAMED: &[(&str, Self)] =
        &[("2g", Self::Gprs), ("lte", Self::Lte), ("nb-iot", Self::NbIot)];
}

impl Settings {
    /// Windows stay below half the sequence space, so that old and new numbers differ.
    pub const WINDOW: RangeInclusive<u16> = 1..=32_767;
    /// From a SYN without identification (5.4.2.3) to the largest UDP payload.
    pub const MAX_PDU: RangeInclusive<u16> = 23..=65_507;
    /// What the header's one-octet length leaves for the identification.
    pub const MAX_IDENTIFICATION: usize = 232;

    /// The defaults, with the times that suit a bearer.
    pub fn preset(preset: Preset) -> Self {
        let (millis, secs) = (Duration::from_millis, Duration::from_secs);
        match preset {
            Preset::Gprs => Self {
                initial_timeout: secs(3),
                min_timeout: secs(1),
                silence_timeout: Some(secs(120)),
                ack_delay: millis(200),
                keepalive: Some(secs(20)),
                ..Self::default()
            },
            Preset::Lte => Self {
                min_timeout: millis(150),
                max_timeout: secs(10),
                silence_timeout: Some(secs(60)),
                ack_delay: millis(100),
                ..Self::default()
            },
            Preset::NbIot => Self {
                initial_timeout: secs(12),
                min_timeout: secs(4),
                // A modem listens for some tens of seconds at a time, and a repeat should fall within that.
                max_timeout: secs(15),
                silence_timeout: Some(secs(900)),
                ack_delay: millis(500),
                handshake_timeout: secs(360),
                // A sleeping card cannot answer, and one that listens pays for it with its battery.
                keepalive: None,
                ..Self::default()
            },
        }
    }

    pub(super) fn window(&self) -> u16 {
        self.window.clamp(*Self::WINDOW.start(), *Self::WINDOW.end())
    }

    pub(super) fn max_pdu(&self) -> u16 {
        self.max_pdu.clamp(*Self::MAX_PDU.start(), *Self::MAX_PDU.end())
    }

    pub(super) fn max_sdu(&self) -> u16 {
        self.max_sdu.max(1)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            window: 16,
            // Fits the 1,280 bytes of the smallest IPv6 link.
            max_pdu: 1232,
            max_sdu: u16::MAX,
            identification: Identity::default(),
            initial_timeout: Duration::from_secs(1),
            min_timeout: Duration::from_millis(300),
            max_timeout: Duration::from_secs(20),
            max_retries: 8,
            silence_timeout: None,
            ack_delay: Duration::from_millis(20),
            handshake_timeout: Duration::from_secs(20),
            // Carrier NAT forgets a silent flow after about 30 s.
            keepalive: Some(Duration::from_secs(25)),
            idle_timeout: Some(Duration::from_secs(3600)),
            close_wait: Duration::from_secs(5),
            in_use: InUse::default(),
        }
    }
}
