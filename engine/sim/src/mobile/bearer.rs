//! The parameters of a mobile network, and the three named networks.

use std::time::Duration;

/// IPv4 and UDP, which count against the rates.
const HEADERS_LEN: u64 = 28;

/// A mobile network, with the modem and the habits of the cards in it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Bearer {
    /// Bits a second towards the card. 0 counts as 1.
    pub downlink_rate: u64,
    /// Bits a second from the card. 0 counts as 1.
    pub uplink_rate: u64,
    /// The bytes that may wait for the radio in each direction. Further datagrams are dropped.
    pub queue: usize,
    /// The shortest round trip, without the time that the rates and the modem take.
    pub round_trip: Duration,
    /// The most that jitter adds to a round trip. It adds a quarter of this on average, and it keeps
    /// datagrams in order.
    pub jitter: Duration,
    /// The datagrams that the modem holds for the card, at least 1. Further ones are dropped.
    pub modem_buffer: u8,
    /// How long the card takes to fetch one datagram, which stays in the modem's buffer meanwhile.
    pub fetch_time: Duration,
    /// The share of datagrams that the radio loses in each direction, from 0 to 1.
    pub loss: f64,
    /// The mean length of a fade, in which the radio loses everything. Fades cause half of `loss`.
    /// With zero there are none, and every datagram is lost on its own.
    pub fade: Duration,
    /// When the modem sleeps, if it does.
    pub sleep: Option<Sleep>,
    /// The carrier's NAT, if there is one.
    pub nat: Option<Nat>,
    /// The mean time between a card's restarts, if it has any.
    pub restart_interval: Option<Duration>,
    /// The initial sequence number of a card's every connection. Without it, each draws its own.
    pub initial_number: Option<u16>,
}

/// Power saving. A sleeping modem receives nothing, and wakes as soon as its card sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sleep {
    /// How long the modem listens after it has woken, and after each datagram.
    pub awake: Duration,
    /// How long it then sleeps before it listens again.
    pub asleep: Duration,
}

/// A NAT that maps the card to one outside port at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nat {
    /// A binding is forgotten once the card has sent nothing for this long (RFC 4787, REQ-6).
    pub timeout: Duration,
    /// A new binding gets any of this many ports, at least 1. So it may get its old one again.
    pub ports: u16,
}

impl Bearer {
    /// What [`named`](Self::named) knows.
    pub const NAMES: [&str; 3] = ["2g", "lte", "nb-iot"];

    /// One of [`NAMES`](Self::NAMES). Each loses 1% of datagrams, and its cards do not restart.
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "2g" => Some(Self::gprs()),
            "lte" => Some(Self::lte()),
            "nb-iot" => Some(Self::nb_iot()),
            _ => None,
        }
    }

    fn gprs() -> Self {
        Self {
            downlink_rate: 40_000,
            uplink_rate: 20_000,
            queue: 16 << 10,
            round_trip: Duration::from_millis(600),
            jitter: Duration::from_millis(1400),
            modem_buffer: 2,
            fetch_time: Duration::from_millis(100),
            loss: 0.01,
            fade: Duration::from_secs(1),
            sleep: None,
            nat: Some(Nat { timeout: Duration::from_secs(30), ports: 4 }),
            restart_interval: None,
            initial_number: Some(0),
        }
    }

    /// The radio is much faster than the card, so a burst overflows the modem.
    fn lte() -> Self {
        Self {
            downlink_rate: 10_000_000,
            uplink_rate: 2_000_000,
            queue: 256 << 10,
            round_trip: Duration::from_millis(50),
            jitter: Duration::from_millis(100),
            modem_buffer: 1,
            fetch_time: Duration::from_millis(50),
            fade: Duration::from_millis(200),
            ..Self::gprs()
        }
    }

    /// The NAT outlasts a sleep here. Where it does not, every sleep ends the card's connection.
    fn nb_iot() -> Self {
        Self {
            downlink_rate: 25_000,
            uplink_rate: 15_000,
            round_trip: Duration::from_secs(2),
            jitter: Duration::from_secs(8),
            modem_buffer: 1,
            fade: Duration::from_secs(2),
            sleep: Some(Sleep { awake: Duration::from_secs(20), asleep: Duration::from_secs(180) }),
            nat: Some(Nat { timeout: Duration::from_secs(600), ports: 4 }),
            ..Self::gprs()
        }
    }
}

/// How long a UDP payload of `len` bytes occupies a radio of `rate` bits a second.
pub(super) fn air_time(len: usize, rate: u64) -> Duration {
    let bits = (len as u64).saturating_add(HEADERS_LEN).saturating_mul(8);
    Duration::from_micros(bits.saturating_mul(1_000_000) / rate.max(1))
}
