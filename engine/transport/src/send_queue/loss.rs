//! What is known of each packet in flight: on its way, arrived out of order, or lost.

use std::time::Duration;

use super::{MAX_IN_FLIGHT, SendQueue};
use crate::Instant;
use crate::pool::{Notes, Pool};
use crate::rtt::RttEstimator;

/// One packet ahead of a gap is plain reordering. Two suggest a loss.
pub(crate) const LOSS_THRESHOLD: u16 = 2;

/// The packets that one event showed to be lost.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lost {
    pub(crate) count: u16,
    /// The place of the newest of them.
    pub(crate) last_place: u16,
}

impl SendQueue {
    pub(crate) fn oldest(&self, pool: &Pool) -> Option<Notes> {
        self.flight.front(pool).map(|oldest| oldest.notes)
    }

    pub(crate) fn oldest_is_lost(&self, pool: &Pool) -> bool {
        self.oldest(pool).is_some_and(|oldest| oldest.lost)
    }

    /// Whether a packet that has to go out again lies within `window`.
    #[inline]
    pub(crate) fn has_lost_within(&mut self, pool: &Pool, window: u16) -> bool {
        if !self.any_lost {
            return false;
        }
        let first = self.flight.iter(pool).position(|segment| segment.notes.lost);
        self.any_lost = first.is_some();
        first.is_some_and(|place| place < window.into())
    }

    /// How many packets have neither arrived nor been lost, and when the last of them went out.
    pub(crate) fn on_their_way(&self, pool: &Pool) -> (u16, Option<Instant>) {
        let notes = self.flight.iter(pool).map(|segment| &segment.notes);
        notes
            .filter(|notes| !notes.arrived && !notes.lost)
            .fold((0, None), |(count, last), notes| (count + 1, last.max(Some(notes.sent_at))))
    }

    /// Takes for lost the packets on their way for whose place and notes `is_lost` holds.
    pub(crate) fn lose_where(
        &mut self,
        pool: &mut Pool,
        mut is_lost: impl FnMut(u16, &Notes) -> bool,
    ) -> Lost {
        let mut lost = Lost::default();
        self.flight.find(pool, |place, notes| {
            // The oldest packet has not arrived whatever the peer said, or it would be acknowledged.
            if is_lost(place, notes) && !notes.lost && (place == 0 || !notes.arrived) {
                (notes.lost, notes.arrived) = (true, false);
                lost = Lost { count: lost.count + 1, last_place: place };
            }
            false
        });
        self.any_lost |= lost.count > 0;
        lost
    }

    /// Takes for lost the oldest packet, and each other one that has gone unanswered for `timeout`.
    pub(crate) fn expire(&mut self, pool: &mut Pool, now: Instant, timeout: Duration) -> Lost {
        self.lose_where(pool, |place, notes| place == 0 || notes.sent_at + timeout <= now)
    }

    /// Notes the packets that arrived out of order. Returns when the newest went out, if that measures
    /// a round trip.
    pub(crate) fn acknowledge_places(
        &mut self,
        pool: &mut Pool,
        places: impl Iterator<Item = u16>,
    ) -> Option<Instant> {
        let mut listed = [0u64; MAX_IN_FLIGHT as usize / 64];
        // The oldest packet stays on the timer whatever the peer says, or nothing would be.
        for place in places.filter(|place| (1..self.in_flight).contains(place)) {
            listed[usize::from(place / 64)] |= 1 << (place % 64);
        }
        let mut sent_at = None;
        self.flight.find(pool, |place, notes| {
            if listed[usize::from(place / 64)] & (1 << (place % 64)) != 0 && !notes.arrived {
                (notes.arrived, notes.lost) = (true, false);
                sent_at = if notes.resent { sent_at } else { Some(notes.sent_at) };
            }
            false
        });
        sent_at
    }

    /// Takes for lost the packets that two others have overtaken. One is enough for a packet that is
    /// overdue, or when the peer's window is full and its last packet has arrived, since no further
    /// sign would come.
    pub(crate) fn lose_overtaken(
        &mut self,
        pool: &mut Pool,
        rtt: &RttEstimator,
        is_window_full: bool,
        now: Instant,
    ) -> Lost {
        let (mut ahead, mut newest) = (0, None);
        for (place, notes) in (0..).zip(self.flight.iter(pool).map(|segment| &segment.notes)) {
            ahead += u16::from(notes.arrived);
            // What arrived soon after a repeat went out was the first copy.
            if notes.arrived && (!notes.resent || now - notes.sent_at >= rtt.shortest_plausible()) {
                newest = newest.max(Some((notes.sent_at, place)));
            }
        }
        let is_final = is_window_full && self.flight.back(pool).is_some_and(|it| it.notes.arrived);
        self.lose_where(pool, |place, notes| {
            ahead -= u16::from(notes.arrived);
            let is_overtaken = Some((notes.sent_at, place)) < newest;
            (ahead >= LOSS_THRESHOLD && !notes.resent)
                || (is_overtaken && (is_final || now - notes.sent_at > rtt.overdue()))
        })
    }
}
