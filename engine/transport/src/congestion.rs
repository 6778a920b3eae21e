//! How much CAT_TP, COTP class 4 and EFCP may send, and how fast.
//!
//! Two things limit a sender. The *congestion window* bounds the packets that are on their way. The
//! *gap* is a least time between two packets, for paths that lose bursts: a card's modem may hold a
//! single datagram, however large a window the card announces. A path that has lost nothing has no
//! gap, so its packets leave together.

use std::time::Duration;

use crate::Instant;
use crate::pool::Pool;
use crate::rtt::RttEstimator;
use crate::send_queue::{Lost, MAX_IN_FLIGHT, SendQueue};

/// The window counts in these parts of a packet, so that it can grow by less than one.
const PARTS: u16 = 32;
/// The window at the start of a flow, and after timeouts in a row, in packets.
const INITIAL_WINDOW: u16 = 4;
/// The initial window of a flow without a handshake. It lets a first SDU of 16 KiB leave as one train.
const BLIND_WINDOW: u16 = 16;
const MIN_WINDOW: u16 = 2;
const MAX_WINDOW: u16 = MAX_IN_FLIGHT + 1;
/// A loss among few packets says little about the path, so it cuts the window from this size at least.
const LEAST_CUT_FROM: u16 = 16;
/// No radio has a round trip below this. A nearer peer starts with the whole of its own window.
const NEARBY: Duration = Duration::from_millis(20);

const GAP_UNIT: Duration = Duration::from_micros(64);
/// Timers are no finer than a millisecond, so a shorter gap counts as none.
const MIN_GAP: Duration = Duration::from_millis(1);
/// About what a slow card takes to fetch a full datagram from its modem. It is the gap after a whole
/// burst was lost, unless the round trip is shorter.
const FETCH_TIME: Duration = Duration::from_millis(100);
/// Each packet that others wait behind shortens the gap by one part in this many.
const GAP_DECAY: u16 = 64;

/// Whether the next packet may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Permit {
    Now,
    /// The gap lasts until then.
    At(Instant),
    /// The window is full, until an acknowledgement or a timeout.
    WindowFull,
}

/// One sender's state, in 8 bytes. By default it limits nothing before the first loss.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Congestion {
    /// In [`PARTS`] of a packet.
    window: u16,
    /// The packets still in flight that left before the window was last cut. Losses among them belong
    /// to that same event.
    recovering: u16,
    /// In [`GAP_UNIT`]s, up to 4.2 s.
    gap: u16,
    /// Acknowledgements in a row that said nothing new. Each stands for a packet that has arrived.
    pub(crate) repeated_acks: u8,
    is_slow_start: bool,
}

impl Default for Congestion {
    fn default() -> Self {
        let window = MAX_WINDOW * PARTS;
        Self { window, recovering: 0, gap: 0, repeated_acks: 0, is_slow_start: true }
    }
}

impl Congestion {
    /// The state of a flow that has no handshake, and so cannot tell a radio from a wire yet.
    pub(crate) fn without_handshake() -> Self {
        Self { window: BLIND_WINDOW * PARTS, ..Self::default() }
    }

    /// The state after a handshake, which may have measured the round trip.
    pub(crate) fn after_handshake(round_trip: Option<Duration>) -> Self {
        let mut congestion = Self { window: INITIAL_WINDOW * PARTS, ..Self::default() };
        round_trip.into_iter().for_each(|it| congestion.note_first_round_trip(it));
        congestion
    }

    pub(crate) fn note_first_round_trip(&mut self, round_trip: Duration) {
        if round_trip < NEARBY && self.is_slow_start {
            self.window = MAX_WINDOW * PARTS;
        }
    }

    fn window(&self) -> u16 {
        self.window / PARTS
    }

    pub(crate) fn gap(&self) -> Duration {
        GAP_UNIT * self.gap.into()
    }

    /// The gap before a packet that is never repeated. It cannot wait for a loss to show that the
    /// path needs a gap, so any path that may be a radio gets one.
    pub(crate) fn gap_before_last(&self, round_trip: Option<Duration>) -> Duration {
        let fetch_time = round_trip.filter(|&it| it >= NEARBY).map(|it| it.min(FETCH_TIME));
        self.gap().max(fetch_time.unwrap_or_default())
    }

    fn set_gap(&mut self, gap: Duration) {
        let units = if gap < MIN_GAP { 0 } else { gap.as_micros() / GAP_UNIT.as_micros() };
        self.gap = units.try_into().unwrap_or(u16::MAX);
    }

    /// To be asked when a packet is ready to go, for the first time or again. On
    /// [`Permit::Now`] the caller has to send that packet.
    #[inline]
    pub(crate) fn permit(&mut self, queue: &SendQueue, pool: &Pool, now: Instant) -> Permit {
        if self.is_unlimited(queue) {
            Permit::Now
        } else {
            self.permit_when_limited(queue, pool, now)
        }
    }

    /// Whether neither the window nor a gap can hold the next packet back.
    #[inline]
    pub(crate) fn is_unlimited(&self, queue: &SendQueue) -> bool {
        self.gap == 0 && queue.in_flight() < self.window()
    }

    #[inline(never)]
    fn permit_when_limited(&mut self, queue: &SendQueue, pool: &Pool, now: Instant) -> Permit {
        let (count, last_sent_at) = queue.on_their_way(pool);
        // Everything waits for the oldest packet, so its repeat does not wait for the window.
        if count.saturating_sub(self.repeated_acks.into()) >= self.window()
            && !queue.oldest_is_lost(pool)
        {
            return Permit::WindowFull;
        }
        if let Some(next) = last_sent_at.map(|at| at + self.gap()).filter(|&next| next > now) {
            return Permit::At(next);
        }
        // A packet that travels alone does not test whether a shorter gap would do.
        if count > 0 || queue.has_several_waiting(pool) {
            self.set_gap(GAP_UNIT * (self.gap - self.gap.div_ceil(GAP_DECAY)).into());
        }
        Permit::Now
    }

    /// Notes that `count` packets were acknowledged in order, of `in_flight`.
    #[inline]
    pub(crate) fn note_progress(&mut self, count: u16, in_flight: u16) {
        self.repeated_acks = 0;
        if self.recovering > 0 {
            self.recovering = self.recovering.saturating_sub(count);
        } else if self.window() < 2 * in_flight {
            // Only a window that is in use grows: by a packet for each one in slow start, and afterwards
            // by a packet for each window.
            let step = if self.is_slow_start { PARTS } else { (PARTS / self.window()).max(1) };
            self.window = self.window.saturating_add(count * step).min(MAX_WINDOW * PARTS);
        }
    }

    /// Cuts the window to 70%, once for each flight, and widens the gap.
    pub(crate) fn note_loss(&mut self, lost: Lost, in_flight: u16, rtt: &RttEstimator) {
        // The loss of a packet that travelled alone is neither our burst's doing nor our window's.
        if lost.count == 0 || in_flight < 2 {
            return;
        }
        let (smoothed, variation) = rtt.estimate();
        let widest_step = (smoothed + 2 * variation).min(FETCH_TIME);
        let step = widest_step * lost.count.into() / in_flight.into();
        let (mut gap, is_new_event) = (self.gap(), lost.last_place >= self.recovering);
        if is_new_event {
            let window = self.window.min(in_flight.max(LEAST_CUT_FROM) * PARTS);
            self.window = (window / 10 * 7).max(MIN_WINDOW * PARTS);
            (self.recovering, self.is_slow_start) = (in_flight, false);
            gap = gap * 3 / 2;
        }
        // A lone loss may be the radio's. Several in one flight show how much of a burst is too much.
        let wider = if is_new_event && lost.count == 1 { step } else { gap + step };
        self.set_gap(gap.max(wider.min(widest_step)).min(2 * (smoothed + variation)));
    }

    /// After timeouts in a row the path may be another one, so the window starts small again.
    pub(crate) fn restart(&mut self) {
        (self.window, self.is_slow_start) = (self.window.min(INITIAL_WINDOW * PARTS), true);
    }
}
