//! The parameters of a SCPS-TP entity and of its routes (5.2).

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::Route;
use super::route_index::RouteIndex;
use crate::SettingsError;

/// The parameters of one SCPS-TP entity. Clones share their routes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The only address to answer for. `None` is any that a packet names.
    pub address: Option<IpAddr>,
    /// What an active open asks for. A passive one answers in kind.
    pub opens: Service,
    /// Whether a UDP datagram opens a flow of the unacknowledged service (section 4).
    pub datagrams: bool,
    /// Whether an SDU is a record (3.3.1). Otherwise flows are streams.
    pub records: bool,
    /// The largest record, and the largest SDU to send, within [`Self::MAX_SDU`].
    pub max_sdu: u32,
    /// Whether a small segment waits while another is unacknowledged (RFC 896).
    pub nagle: bool,
    /// The best-effort service, with peers that offer it too (3.3.2).
    pub best_effort: Option<BestEffort>,
    /// TCP for Transactions (RFC 1644). It takes data from a SYN whose source nothing has proved.
    pub transactions: bool,
    /// What connections and datagrams ask for, within [`Self::PRECEDENCE`] (3.2.2.2).
    pub precedence: u8,
    /// A peer that asks for more is reset.
    pub max_precedence: u8,
    /// R1: transmissions of one segment at which it is counted as a sign of a bad path.
    pub r1: u8,
    /// R2 as a time: how long the peer may leave data or probes unanswered. `None` is for ever.
    pub retry_timeout: Option<Duration>,
    /// R2-SYN as a time.
    pub handshake_timeout: Duration,
    /// The same for a connection that we open, if it differs. It has to outlast an outage.
    pub connect_timeout: Option<Duration>,
    /// The silence after which a probe checks on the peer.
    pub keepalive: Option<Duration>,
    /// How long a connection may go without data received or acknowledged.
    pub idle_timeout: Option<Duration>,
    /// How long a flow of datagrams may go without one.
    pub datagram_timeout: Duration,
    /// TIME-WAIT.
    pub time_wait: Duration,
    /// The route with the longest matching prefix serves a peer.
    pub routes: Vec<Arc<Route>>,
    /// The route of all other peers.
    pub default_route: Arc<Route>,
    /// Whether SYNs leave out the capabilities option, so that every connection is plain TCP.
    pub plain: bool,
    pub(super) route_index: RouteIndex,
}

impl Settings {
    /// Up to the largest mux frame.
    pub const MAX_SDU: RangeInclusive<u32> = crate::check::MAX_SDU;
    /// 5.3.2.8. The DSCP is four times the precedence, so even ones are the class selectors.
    pub const PRECEDENCE: RangeInclusive<u8> = 0..=15;

    /// The default route, then the others.
    pub fn all_routes(&self) -> impl Iterator<Item = &Arc<Route>> {
        std::iter::once(&self.default_route).chain(&self.routes)
    }

    /// Checks that the values agree with each other.
    ///
    /// # Errors
    /// The first that do not.
    pub fn check(&self) -> Result<(), SettingsError> {
        let unpaced =
            self.all_routes().any(|route| route.settings().congestion != Congestion::Rate);
        if self.precedence > self.max_precedence {
            return Err(SettingsError::new(
                "precedence",
                "it is above `max_precedence`",
                "lower it, or raise `max_precedence`",
            ));
        }
        if self.best_effort.as_ref().is_some_and(|best_effort| best_effort.r2 == 1) && unpaced {
            let cause = "with one transmission nothing waits for acknowledgements, so only a rate can hold the sender";
            return Err(SettingsError::new(
                "r2",
                cause,
                "use congestion = \"rate\" on every route, or raise `r2`",
            ));
        }
        self.all_routes().try_for_each(|route| route.settings().check())
    }

    pub(super) fn route_to(&self, peer: IpAddr) -> &Arc<Route> {
        self.route_index.find(&self.routes, peer).unwrap_or(&self.default_route)
    }

    pub(super) fn max_sdu(&self) -> usize {
        self.max_sdu.clamp(*Self::MAX_SDU.start(), *Self::MAX_SDU.end()) as usize
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            address: None,
            opens: Service::Tcp,
            datagrams: false,
            records: false,
            max_sdu: u16::MAX.into(),
            nagle: false,
            best_effort: None,
            transactions: false,
            precedence: 0,
            max_precedence: *Self::PRECEDENCE.end(),
            r1: 4,
            retry_timeout: Some(Duration::from_secs(300)),
            handshake_timeout: Duration::from_secs(30),
            connect_timeout: None,
            keepalive: Some(Duration::from_secs(600)),
            idle_timeout: None,
            datagram_timeout: Duration::from_secs(60),
            time_wait: Duration::from_secs(60),
            routes: Vec::new(),
            default_route: Arc::new(Route::new(RouteSettings::default())),
            plain: false,
            route_index: RouteIndex::default(),
        }
    }
}

/// What an active open asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Service {
    /// A connection as IP protocol 6.
    Tcp,
    /// A connection as IP protocol 106, as the reference implementation's end systems send it.
    Scps,
    /// The unacknowledged service.
    Udp,
    /// A connection as whichever of the two the peer answers. SYNs alternate, beginning with 6.
    Either,
}

/// The thresholds of the best-effort service (3.3.2).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BestEffort {
    /// R2: the transmissions after which a segment is given up. With 0 none ever is.
    pub r2: u8,
    /// BE1: the percentage of the receive pipe behind a gap at which the gap is skipped.
    pub be1: u8,
    /// BE2: the time after which a gap is skipped.
    pub be2: Duration,
}

impl Default for BestEffort {
    fn default() -> Self {
        Self { r2: 3, be1: 50, be2: Duration::from_secs(5) }
    }
}

/// How a sender is held back (3.4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Congestion {
    /// Slow start and congestion avoidance (RFC 5681).
    VanJacobson,
    /// By the growth of the round trip.
    Vegas,
    /// By the route's rate alone.
    Rate,
    /// By a model of the path's rate and round trip, which the flows to one peer share.
    Bbr,
}

/// What a loss means when nothing says otherwise (6.2.2.11).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Loss {
    /// The sender slows down.
    Congestion,
    /// It does not.
    Corruption,
}

/// Which SNACK to send (3.5). Both forms are understood unless it is off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Snack {
    /// It is not negotiated.
    Off,
    /// An option for each hole.
    Short,
    /// With a bit-vector, where the peer takes that. The reference implementation ignores it.
    Long,
}

/// Header compression (3.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Never.
    Off,
    /// When a peer's SYN asks for it.
    Accept,
    /// Our SYN asks for it too.
    Offer,
}

/// The addresses that share their first bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    /// Any of them.
    pub address: IpAddr,
    /// The number of bits.
    pub len: u8,
}

/// Kinds of link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preset {
    /// Low Earth orbit: 50 ms.
    Leo,
    /// Geostationary orbit: 600 ms.
    Geo,
    /// The Moon: 2.7 s.
    Lunar,
}

/// The path to some peers (5.2.2).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RouteSettings {
    /// Its name for the operator.
    pub name: String,
    /// The peers that it leads to. The default route has none.
    pub prefix: Option<Prefix>,
    /// The largest IP packet, within [`Self::MTU`].
    pub mtu: u16,
    /// Bits a second for all of its flows together.
    pub rate: Option<u64>,
    /// Bytes that the link adds to each IP packet, which count towards the rate.
    pub overhead: u16,
    /// How senders are held back. Any rate applies as well.
    pub congestion: Congestion,
    /// Whether all of its SCPS peers are behind one far end, as with a transparent gateway. Under
    /// BBR their flows then share one model, and otherwise only those to one address do.
    pub shared_path: bool,
    /// The default source of loss.
    pub loss: Loss,
    /// A connection's receive window, within [`Self::PIPE`]. With `None` it follows the path and
    /// the reader.
    pub receive_pipe: Option<u32>,
    /// A connection's unacknowledged bytes, within [`Self::PIPE`]. With `None` it follows the path.
    pub send_pipe: Option<u32>,
    /// Where slow start ends at first. `None` is at the first loss. BBR has no such threshold, so with
    /// one, Van Jacobson's algorithm takes its place.
    pub ssthresh: Option<u32>,
    /// The round trip to expect until one has been measured.
    pub rtt: Duration,
    /// Its mean deviation.
    pub rtt_variance: Duration,
    /// The least margin of the retransmission timeout above the round trip.
    pub min_timeout: Duration,
    /// The upper bound of the retransmission timeout.
    pub max_timeout: Duration,
    /// Full segments for each acknowledgement, at least 1 (6.2.2.10).
    pub ack_every: u16,
    /// The longest that an acknowledgement waits.
    pub ack_delay: Duration,
    /// Which SNACK to send.
    pub snack: Snack,
    /// How long a hole may be reordering before SNACK reports it.
    pub snack_delay: Duration,
    /// Selective acknowledgements (RFC 2018).
    pub sack: bool,
    /// Timestamps and PAWS (RFC 7323).
    pub timestamps: bool,
    /// Explicit congestion notification (RFC 3168). Rate control never negotiates it.
    pub ecn: bool,
    /// Header compression.
    pub compression: Compression,
    /// Whether a compressed header uses its Snack bit, which the reference implementation misreads.
    pub compressed_snack: bool,
    /// MFX: copies of each segment, at least 1 (3.7).
    pub transmissions: u8,
    /// How long a signal of corruption holds (5.2.2.9).
    pub corruption_age: Duration,
}

/// How much faster than us a peer is presumed to send.
const ASYMMETRY: u64 = 100;
/// In bits a second. It bounds what a slow reader leaves waiting in the default receive pipe.
const FASTEST_PRESUMED_RATE: u64 = 50_000_000;
/// What a pipe may grow to at least: eight round trips of 600 ms at 100 Mbit/s.
const PIPE_LIMIT: u32 = (u16::MAX as u32) << 10;

impl RouteSettings {
    /// From room for the longest headers and a little data, to the largest UDP payload.
    pub const MTU: RangeInclusive<u16> = 256..=65_507;
    /// Up to what window scaling can express.
    pub const PIPE: RangeInclusive<u32> = 2048..=(1 << 30) - (1 << 14);

    /// A dedicated link of this kind, with SNACK and few acknowledgements. It still needs its rate.
    pub fn preset(preset: Preset) -> Self {
        let mut settings = Self::default();
        settings.apply(preset);
        settings
    }

    /// Sets what a [preset](Self::preset) sets, and leaves the rest.
    pub fn apply(&mut self, preset: Preset) {
        let (rtt, ack_delay) = match preset {
            Preset::Leo => (50, 20),
            Preset::Geo => (600, 50),
            Preset::Lunar => (2700, 100),
        };
        *self = Self {
            congestion: Congestion::Rate,
            loss: Loss::Corruption,
            rtt: Duration::from_millis(rtt),
            rtt_variance: Duration::from_millis(rtt / 4),
            ack_every: 16,
            ack_delay: Duration::from_millis(ack_delay),
            sack: false,
            ..self.clone()
        };
    }

    /// Checks that the values agree with each other.
    ///
    /// # Errors
    /// The first that do not.
    pub fn check(&self) -> Result<(), SettingsError> {
        let (key, cause, remedy) =
            if self.congestion == Congestion::Rate && self.rate.is_none_or(|rate| rate == 0) {
                (
                    "congestion",
                    "rate control has no rate",
                    "set `rate` to the link's, or choose another `congestion`",
                )
            } else if self.congestion != Congestion::Rate && self.transmissions > 1 {
                (
                    "transmissions",
                    "multiple forward transmission would defeat congestion control",
                    "use congestion = \"rate\", or remove `transmissions`",
                )
            } else if self.min_timeout > self.max_timeout {
                ("min_timeout", "it is above `max_timeout`", "lower it, or raise `max_timeout`")
            } else {
                return Ok(());
            };
        Err(SettingsError::new(key, cause, remedy))
    }

    pub(super) fn mtu(&self) -> u16 {
        self.mtu.clamp(*Self::MTU.start(), *Self::MTU.end())
    }

    pub(super) fn send_limit(&self) -> u32 {
        self.send_pipe().max(if self.send_pipe.is_none() { PIPE_LIMIT } else { 0 })
    }

    pub(super) fn receive_limit(&self) -> u32 {
        self.receive_pipe().max(if self.receive_pipe.is_none() { PIPE_LIMIT } else { 0 })
    }

    /// For what needs a fixed size: best effort, datagrams and credit.
    pub(super) fn send_pipe(&self) -> u32 {
        self.pipe(self.send_pipe, self.rate.unwrap_or(0))
    }

    /// Our rate says little about the peer's: a thin link is often the return path of a wide one.
    pub(super) fn receive_pipe(&self) -> u32 {
        let ours = self.rate.unwrap_or(0);
        let theirs = ours.saturating_mul(ASYMMETRY).min(FASTEST_PRESUMED_RATE);
        self.pipe(self.receive_pipe, ours.max(theirs))
    }

    /// A segment that is lost again and again holds the window for a round trip each time.
    fn pipe(&self, configured: Option<u32>, rate: u64) -> u32 {
        let eight_round_trips = rate as f64 * self.rtt.as_secs_f64();
        configured
            .unwrap_or((eight_round_trips as u32).max(4 << 20))
            .clamp(*Self::PIPE.start(), *Self::PIPE.end())
    }
}

impl Default for RouteSettings {
    fn default() -> Self {
        Self {
            name: "default".into(),
            prefix: None,
            // Fits 1,500 bytes when it travels in UDP over IPv6.
            mtu: 1452,
            rate: None,
            overhead: 0,
            congestion: Congestion::Bbr,
            shared_path: false,
            loss: Loss::Congestion,
            receive_pipe: None,
            send_pipe: None,
            ssthresh: None,
            // Together the first timeout of RFC 6298.
            rtt: Duration::from_millis(200),
            rtt_variance: Duration::from_millis(200),
            min_timeout: Duration::from_millis(200),
            max_timeout: Duration::from_secs(60),
            ack_every: 2,
            ack_delay: Duration::from_millis(20),
            snack: Snack::Short,
            snack_delay: Duration::ZERO,
            sack: true,
            timestamps: true,
            ecn: true,
            compression: Compression::Accept,
            compressed_snack: false,
            transmissions: 1,
            corruption_age: Duration::from_secs(10),
        }
    }
}
