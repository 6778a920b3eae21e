//! Going back to a packet, and sending everything from there again.

use super::SendQueue;
use crate::Instant;
use crate::pool::{Pool, Segment};

impl SendQueue {
    /// Takes for lost the packet at `first` and all after it. They stay in flight, since the peer
    /// may acknowledge them yet.
    pub(crate) fn rewind(&mut self, pool: &mut Pool, first: u16) {
        self.flight.find(pool, |place, notes| {
            notes.lost |= place >= first;
            false
        });
        self.any_lost |= first < self.in_flight;
    }

    /// As [`take_lost`](Self::take_lost), for a window that may have shrunk: what lies beyond it
    /// stays lost.
    pub(crate) fn take_lost_within<'p>(
        &mut self,
        pool: &'p mut Pool,
        window: u16,
        now: Instant,
    ) -> Option<(u16, &'p Segment)> {
        let is_beyond = self.any_lost
            && window < self.in_flight
            && !self.flight.iter(pool).take(window.into()).any(|segment| segment.notes.lost);
        if is_beyond { None } else { self.take_lost(pool, now) }
    }
}
