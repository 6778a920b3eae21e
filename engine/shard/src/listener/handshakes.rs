//! The handshakes under way, and which of them gives way when there are too many.

use std::time::Duration;

use tpgate_transport::{Buffers, Instant, Protocol, Refusal};

use super::endpoint::{Endpoint, PacketCarrier};
use crate::env::Env;
use crate::flow::FlowId;
use crate::report::{CloseReason, Histogram};

/// The longest that a handshake is safe from eviction, which is a round trip to a slow card.
const MAX_EVICTION_AGE: Duration = Duration::from_secs(2);

/// A handshake is safe for the time within which nine in ten have completed, which no forger can
/// shorten. A longer time would leave the table to a flood, and with a shorter one slow peers would
/// evict each other.
fn eviction_age(completed: &Histogram) -> Duration {
    let (total, mut faster) = (completed.buckets().map(|(_, count)| count).sum::<u64>(), 0);
    let bucket = completed.buckets().find(|(_, count)| {
        faster += count;
        faster * 10 > total * 9
    });
    bucket.and_then(|(bound, _)| bound).unwrap_or(Duration::MAX).min(MAX_EVICTION_AGE)
}

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    pub(super) fn check_half_open(&self, env: &Env) -> Result<(), Refusal> {
        let has_room = self.counters.half_open < env.share(env.limits.max_half_open);
        has_room.then_some(()).ok_or(Refusal::HalfOpenFull)
    }

    /// Queues a handshake for eviction. If the queue is full, the oldest is left to its own timeout.
    pub(super) fn note_handshake(&mut self, id: FlowId, env: &Env) {
        self.oldest_handshake();
        if self.handshakes.len() > 4 * env.share(env.limits.max_half_open) {
            self.handshakes.pop_front();
        }
        self.handshakes.push_back(id);
    }

    /// Ends the oldest handshake if it is overdue, so that a flood keeps nobody out for long.
    pub(super) fn evict(&mut self, buffers: &mut Buffers, env: &Env) -> Option<()> {
        let age = eviction_age(&self.counters.handshakes);
        let (oldest, _) = self.oldest_handshake().filter(|&(_, began)| env.now - began >= age)?;
        let (mut flow, _) =
            self.flows.wake(oldest.slot())?.split(oldest, &mut self.counters, buffers, env);
        flow.abort(CloseReason::Evicted);
        Some(())
    }

    /// The oldest handshake and when it began. Those that have finished leave the queue here.
    fn oldest_handshake(&mut self) -> Option<(FlowId, Instant)> {
        loop {
            let id = *self.handshakes.front()?;
            match self.flows.get(id).filter(|entry| entry.session.is_half_open()) {
                Some(entry) => return Some((id, entry.session.began)),
                None => self.handshakes.pop_front(),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handshake_is_safe_for_as_long_as_most_have_needed() {
        let mut completed = Histogram::default();
        let mut age_after = |count, millis| {
            (0..count).for_each(|_| completed.record(Duration::from_millis(millis)));
            eviction_age(&completed).as_millis()
        };
        let ages = [age_after(0, 0), age_after(20, 30), age_after(2, 900), age_after(1, 900)];
        assert_eq!(ages, [2000, 32, 32, 1048]);
        assert_eq!(age_after(100, 60_000), 2000);
    }
}
