//! Go-back-N for COTP: after a reject or a credit reduction, everything from one packet on goes again.

use super::SendQueue;
use crate::pool::Pool;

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
}
