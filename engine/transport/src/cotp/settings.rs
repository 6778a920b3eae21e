//! The parameters of one transport entity.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::Class;
use super::wire::MAX_CONNECT_DATA;
use crate::SettingsError;
use crate::check::require;
use crate::send_queue::MAX_IN_FLIGHT;

/// Our stand on a procedure whose non-use can be negotiated (table 4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// It is used whatever the peer proposes.
    Required,
    /// We propose it, and agree to do without.
    Preferred,
    /// We propose to do without, and use it if the peer wants it.
    Waived,
}

/// The parameters of one transport entity. Values that [`check`](Self::check) turns down cause no
/// panic, but what they do is not specified.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The classes that we select as responder.
    pub classes: Vec<Class>,
    /// The class that we propose as initiator.
    pub preferred_class: Class,
    /// What we propose beside it (table 3).
    pub alternative_classes: Vec<Class>,
    /// Whether to propose and agree to 31-bit numbers and 16-bit credit, in classes 2 to 4.
    pub extended_format: bool,
    /// The checksum of class 4.
    pub checksum: Need,
    /// Explicit flow control in class 2.
    pub flow_control: Need,
    /// Whether to propose and agree to expedited data, in classes 1 to 4.
    pub expedited: bool,
    /// The largest TPDU to propose or agree to, header included, within [`Self::TPDU_SIZE`].
    /// At the top of that range, a CR of class 0 proposes 2,048 octets.
    pub tpdu_size: u16,
    /// The largest TSDU to take or send, within [`Self::MAX_SDU`].
    pub max_sdu: u32,
    /// DTs that the peer may send ahead, within [`Self::CREDIT`]; the normal format stops at 15.
    /// Without explicit flow control, the unread TSDUs at which the peer is held up.
    pub credit: u16,
    /// Our TSAP as initiator, up to [`Self::MAX_TSAP`] bytes. If empty it is left out.
    pub calling_tsap: Vec<u8>,
    /// The TSAP that we call, likewise.
    pub called_tsap: Vec<u8>,
    /// The user data of our CR: up to 32 bytes, and none if class 0 is preferred.
    pub connect_data: Vec<u8>,
    /// How long an AK waits for a DT to share its NSDU (AL).
    pub ack_delay: Duration,
    /// How long establishment may take, and how long a DR waits for its DC (TS1 and TS2).
    pub handshake_timeout: Duration,
    /// How long a flow may go without data received or acknowledged.
    pub idle_timeout: Option<Duration>,
    /// How long a released reference stays frozen (6.18); in classes 1 and 3, on top of TWR.
    pub frozen_time: Duration,
    /// Classes 1 and 3: how long the initiator tries to reassign (TTR). Zero turns that off.
    pub reassignment_time: Duration,
    /// Classes 1 and 3: the longest that the responder waits for it (TWR).
    pub reassignment_wait: Duration,
    /// Class 4: the retransmission time (T1) until a round trip has been measured.
    pub initial_timeout: Duration,
    /// Class 4: the least that T1 exceeds the round trip and the peer's acknowledge time.
    pub min_timeout: Duration,
    /// Class 4: the upper bound of T1, back-off included.
    pub max_timeout: Duration,
    /// Class 4: timeouts in a row after which the next one ends the flow (N - 1), at least 1.
    pub max_retries: u8,
    /// Class 4: the longest time between two AKs (W).
    pub window_time: Duration,
    /// Class 4: the silence that ends a flow (I).
    pub inactivity_time: Duration,
    pub(super) connectionless: bool,
}

impl Settings {
    /// From the size that every entity takes to what a TPKT holds.
    pub const TPDU_SIZE: RangeInclusive<u16> = 128..=65_531;
    /// Up to 16 MiB.
    pub const MAX_SDU: RangeInclusive<u32> = crate::check::MAX_SDU;
    /// Up to what we would keep in flight ourselves.
    pub const CREDIT: RangeInclusive<u16> = 1..=MAX_IN_FLIGHT;
    /// With both TSAPs this long, a CR still has room for all its parameters.
    pub const MAX_TSAP: usize = 32;

    /// For TPKT: classes 0 and 2 are accepted, and class 0 is proposed.
    pub fn connection_oriented() -> Self {
        Self {
            classes: vec![Class::Zero, Class::Two],
            preferred_class: Class::Zero,
            alternative_classes: Vec::new(),
            extended_format: true,
            checksum: Need::Preferred,
            flow_control: Need::Preferred,
            expedited: true,
            tpdu_size: *Self::TPDU_SIZE.end(),
            max_sdu: u16::MAX.into(),
            credit: 64,
            calling_tsap: Vec::new(),
            called_tsap: Vec::new(),
            connect_data: Vec::new(),
            ack_delay: Duration::from_millis(20),
            handshake_timeout: Duration::from_secs(20),
            idle_timeout: Some(Duration::from_secs(3600)),
            frozen_time: Duration::from_secs(5),
            reassignment_time: Duration::from_secs(60),
            reassignment_wait: Duration::from_secs(120),
            initial_timeout: Duration::from_secs(1),
            min_timeout: Duration::from_millis(300),
            max_timeout: Duration::from_secs(20),
            max_retries: 8,
            // Carrier NAT forgets a silent flow after about 30 s.
            window_time: Duration::from_secs(25),
            inactivity_time: Duration::from_secs(150),
            connectionless: false,
        }
    }

    /// For UDP and IP: class 4 alone.
    pub fn connectionless() -> Self {
        Self {
            classes: vec![Class::Four],
            preferred_class: Class::Four,
            // The largest multiple of 128 that fits 1,500 bytes with IPv6 and UDP headers.
            tpdu_size: 1408,
            credit: 16,
            connectionless: true,
            ..Self::connection_oriented()
        }
    }

    /// Whether the values are within their ranges, and fit each other.
    ///
    /// # Errors
    /// The first that does not.
    pub fn check(&self) -> Result<(), SettingsError> {
        self.check_classes()?;
        self.check_sizes()?;
        self.check_times()
    }

    fn check_classes(&self) -> Result<(), SettingsError> {
        let (preferred, alternatives) = (self.preferred_class, &self.alternative_classes);
        require(!self.classes.is_empty(), "classes", "it is empty", "name at least one class")?;
        for (key, classes) in [
            ("classes", &self.classes[..]),
            ("preferred_class", &[preferred]),
            ("alternative_classes", alternatives),
        ] {
            let works = !self.connectionless || classes.iter().all(|&class| class == Class::Four);
            require(works, key, "this carrier may lose packets", "use class 4 alone")?;
        }
        require(
            alternatives.len() < Class::ALL.len()
                && alternatives.iter().all(|&class| preferred.admits(class)),
            "alternative_classes",
            "ISO 8073 does not allow them beside the preferred class",
            "name lower classes, once each, and not class 1 beside class 2",
        )?;
        require(
            preferred != Class::Zero || self.connect_data.is_empty(),
            "connect_data",
            "class 0 has none",
            "remove it, or prefer another class",
        )
    }

    fn check_sizes(&self) -> Result<(), SettingsError> {
        let tsap = "use at most 32 bytes";
        [
            (Self::TPDU_SIZE.contains(&self.tpdu_size), "tpdu_size", "use 128 to 65,531"),
            (Self::MAX_SDU.contains(&self.max_sdu), "max_sdu", "use 1 byte to 16 MiB"),
            (Self::CREDIT.contains(&self.credit), "credit", "use 1 to 1,024"),
            (self.calling_tsap.len() <= Self::MAX_TSAP, "calling_tsap", tsap),
            (self.called_tsap.len() <= Self::MAX_TSAP, "called_tsap", tsap),
            (self.connect_data.len() <= MAX_CONNECT_DATA, "connect_data", "use at most 32 bytes"),
            (self.max_retries > 0, "max_retries", "use 1 to 255"),
        ]
        .into_iter()
        .try_for_each(|(holds, key, remedy)| require(holds, key, "it is out of range", remedy))?;
        require(
            super::handshake::request_fits(self),
            "connect_data",
            "with the TSAPs it makes the CR longer than 128 bytes",
            "shorten it, or a TSAP",
        )
    }

    fn check_times(&self) -> Result<(), SettingsError> {
        for (key, time) in [
            ("handshake_timeout", self.handshake_timeout),
            ("idle_timeout", self.idle_timeout.unwrap_or(Duration::MAX)),
            ("initial_timeout", self.initial_timeout),
            ("min_timeout", self.min_timeout),
            ("window_time", self.window_time),
        ] {
            require(!time.is_zero(), key, "it is zero", "use a longer time")?;
        }
        let minute = Duration::from_secs(60);
        [
            (self.ack_delay <= minute, "ack_delay", "use at most a minute"),
            (self.reassignment_time <= 2 * minute, "reassignment_time", "use at most two minutes"),
            (self.min_timeout <= self.max_timeout, "min_timeout", "use at most `max_timeout`"),
            (
                self.window_time < self.inactivity_time,
                "window_time",
                "stay below `inactivity_time`",
            ),
        ]
        .into_iter()
        .try_for_each(|(holds, key, remedy)| require(holds, key, "it is too long", remedy))
    }

    pub(super) fn tpdu_size(&self) -> u16 {
        self.tpdu_size.clamp(*Self::TPDU_SIZE.start(), *Self::TPDU_SIZE.end())
    }

    pub(super) fn credit(&self) -> u16 {
        self.credit.clamp(*Self::CREDIT.start(), *Self::CREDIT.end())
    }
}
