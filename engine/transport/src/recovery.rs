//! Which packets CAT_TP, COTP class 4 and EFCP take for lost.
//!
//! Acknowledgements drive the repair. A timeout repeats only the oldest packet, and the answer to
//! that repeat shows what else is missing.

use std::time::Duration;

use crate::Instant;
use crate::congestion::Congestion;
use crate::pool::Pool;
use crate::rtt::RttEstimator;
use crate::send_queue::{LOSS_THRESHOLD, Lost, Released, SendQueue};

/// The parts of a sender that loss recovery works on, borrowed for one event.
pub(crate) struct Recovery<'a> {
    pub(crate) queue: &'a mut SendQueue,
    pub(crate) congestion: &'a mut Congestion,
    pub(crate) rtt: &'a mut RttEstimator,
    pub(crate) pool: &'a mut Pool,
    pub(crate) now: Instant,
}

impl Recovery<'_> {
    /// Notes that a cumulative acknowledgement has `released` the `count` oldest packets.
    /// `min_timeout` is the least margin of the retransmission timeout.
    #[inline]
    pub(crate) fn note_released(self, count: u16, released: &Released, min_timeout: &Duration) {
        self.congestion.note_progress(count, self.queue.in_flight() + count);
        self.rtt.note_progress();
        if let Some(resent_at) = released.resent_at {
            self.note_repeat_acknowledged(resent_at, *min_timeout);
        }
    }

    #[cold]
    fn note_repeat_acknowledged(mut self, resent_at: Instant, min_timeout: Duration) {
        let wait = self.now - resent_at;
        self.rtt.take_unanswered();
        // So early an acknowledgement is for the first copy, and the packets behind it are only late.
        // The same is likely if the timeout is only a guess, and has not yet failed twice.
        let is_guess = self.rtt.smoothed().is_none() && self.rtt.doublings() < 2;
        if wait < self.rtt.shortest_plausible() || is_guess {
            return;
        }
        if self.rtt.smoothed().is_some() && wait <= self.rtt.overdue() + min_timeout / 2 {
            self.rtt.end_back_off();
        }
        // The repeat has overtaken all that left before it.
        let lost = self.queue.lose_where(self.pool, |_, notes| notes.sent_at < resent_at);
        self.note_loss(lost);
    }

    /// Notes the places of packets that arrived out of order. Returns when the newest of them went out,
    /// if that measures a round trip. `window` is the peer's.
    pub(crate) fn note_arrivals(
        mut self,
        places: impl Iterator<Item = u16>,
        window: u16,
    ) -> Option<Instant> {
        let sent_at = self.queue.acknowledge_places(self.pool, places);
        let is_window_full = self.queue.in_flight() >= window;
        let lost = self.queue.lose_overtaken(self.pool, self.rtt, is_window_full, self.now);
        self.note_loss(lost);
        sent_at
    }

    /// Notes an acknowledgement that says nothing new, which is all that some peers send for a packet
    /// beyond a gap. `window` is the peer's.
    pub(crate) fn note_repeated_ack(mut self, window: u16) {
        let repeats = self.congestion.repeated_acks.saturating_add(1);
        self.congestion.repeated_acks = repeats;
        let in_flight = self.queue.in_flight();
        // A full window of two packets cannot draw a second repeat.
        let is_enough = u16::from(repeats) >= LOSS_THRESHOLD || (in_flight, window) == (2, 2);
        // A duplicate draws such an acknowledgement too, so it never causes a second repeat.
        if let Some(oldest) = self.queue.oldest(self.pool).filter(|it| !it.resent && in_flight > 1)
            && (is_enough || self.now - oldest.sent_at > self.rtt.overdue())
        {
            self.lose_oldest();
        }
    }

    /// The retransmission timer has run out, and is about to back off.
    pub(crate) fn note_timeout(mut self) {
        if self.rtt.is_unanswered() {
            self.congestion.restart();
        }
        self.lose_oldest();
    }

    /// Notes a packet from the peer, and returns whether it ends a silence, as when a card wakes. The
    /// back-off is then over, and the oldest packet goes again unless a copy is on its way.
    /// `timeout` is the retransmission timeout without back-off.
    #[cold]
    pub(crate) fn ends_silence(self, timeout: Duration) -> bool {
        let age = self.queue.oldest(self.pool).map(|oldest| self.now - oldest.sent_at);
        let unanswered = self.rtt.take_unanswered();
        if unanswered > 0 {
            self.rtt.note_waking();
        }
        // A peer that answers each repeat without acknowledging it was never silent.
        let was_silent = match unanswered {
            _ if self.rtt.is_peer_deaf() => false,
            0 => false,
            1 => age >= Some(timeout),
            _ => true,
        };
        if was_silent {
            self.rtt.end_back_off();
            if age > Some(self.rtt.overdue()) {
                self.queue.lose_where(self.pool, |place, _| place == 0);
            }
        }
        was_silent
    }

    pub(crate) fn note_loss(&mut self, lost: Lost) {
        self.congestion.note_loss(lost, self.queue.in_flight(), self.rtt);
    }

    fn lose_oldest(&mut self) {
        let lost = self.queue.lose_where(self.pool, |place, _| place == 0);
        self.note_loss(lost);
    }
}
