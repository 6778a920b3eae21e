//! The packets that wait to be sent or acknowledged, for any protocol that numbers its packets.
//!
//! The queue knows no sequence numbers. A packet's *place* is its distance from the oldest one
//! that is unacknowledged.

mod loss;
pub(crate) mod packing;
mod rewind;

pub(crate) use loss::{LOSS_THRESHOLD, Lost};

use crate::Instant;
use crate::pool::{Lendable, Notes, Pool, Queue, Segment};

/// Bounds the walk that one acknowledgement can cause, whatever window the peer announces.
pub(crate) const MAX_IN_FLIGHT: u16 = 1024;

/// What a cumulative acknowledgement released.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Released {
    pub(crate) sdus: u32,
    pub(crate) bytes: u32,
    /// When the newest of the packets went out, if that measures a round trip.
    pub(crate) sent_at: Option<Instant>,
    /// When the last repeat of any of them went out.
    pub(crate) resent_at: Option<Instant>,
}

#[derive(Debug, Default)]
pub(crate) struct SendQueue {
    waiting: Queue,
    flight: Queue,
    /// SDUs that are not wholly acknowledged.
    sdus: u32,
    in_flight: u16,
    any_lost: bool,
    probe_in_flight: bool,
}

impl Lendable for SendQueue {
    const IDLE: Self = Self {
        waiting: Queue::EMPTY,
        flight: Queue::EMPTY,
        sdus: 0,
        in_flight: 0,
        any_lost: false,
        probe_in_flight: false,
    };
    const ABSENT: &Self = &Self::IDLE;

    fn is_idle(&self) -> bool {
        self.is_empty()
    }

    fn reset(&mut self) {
        self.any_lost = false;
    }
}

impl SendQueue {
    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.flight.is_empty()
    }

    pub(crate) fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether a packet may be waiting to go out, for the first time or again.
    pub(crate) fn may_have_output(&self) -> bool {
        self.has_waiting() || self.any_lost
    }

    /// Whether the next packet to go out is sure to be a waiting one, and no repeat.
    pub(crate) fn has_only_fresh_output(&self) -> bool {
        self.has_waiting() && !self.any_lost
    }

    pub(crate) fn has_several_waiting(&self, pool: &Pool) -> bool {
        self.waiting.iter(pool).nth(1).is_some()
    }

    pub(crate) fn in_flight(&self) -> u16 {
        self.in_flight
    }

    pub(crate) fn probe_in_flight(&self) -> bool {
        self.probe_in_flight
    }

    pub(crate) fn sdus(&self) -> u32 {
        self.sdus
    }

    /// Cuts a non-empty SDU into segments of `segment` bytes and a rest. Takes all or nothing.
    #[inline(always)]
    pub(crate) fn push(&mut self, pool: &mut Pool, sdu: &[u8], segment: usize) -> bool {
        let last = match sdu.len() {
            len if len > segment => self.push_all_but_last(pool, sdu, segment),
            len => (Pool::cost(len) <= pool.available()).then_some(sdu),
        };
        let Some(last) = last else { return false };
        let detached = pool.store(last, Notes { ends_sdu: true, ..Notes::default() });
        self.waiting.push(pool, detached);
        self.sdus += 1;
        true
    }

    /// Returns the last segment, unless there is no memory for all of them.
    #[inline(never)]
    fn push_all_but_last<'s>(
        &mut self,
        pool: &mut Pool,
        sdu: &'s [u8],
        segment: usize,
    ) -> Option<&'s [u8]> {
        let mut segments = sdu.chunks(segment);
        if segments.len() * Pool::cost(segment) > pool.available() {
            return None;
        }
        let last = segments.next_back();
        for bytes in segments {
            let detached = pool.store(bytes, Notes::default());
            self.waiting.push(pool, detached);
        }
        last
    }

    /// Puts the next waiting segment in flight, at the last place.
    #[inline]
    pub(crate) fn launch(&mut self, pool: &mut Pool, now: Instant) {
        if let Some(detached) = self.waiting.pop(pool) {
            pool.get_mut(&detached).notes.sent_at = now;
            self.flight.push(pool, detached);
            self.in_flight += 1;
        }
    }

    /// Puts a packet without data in flight. It may exceed the pool's limit, since probes are what
    /// frees the memory of dead flows, so there is at most one.
    pub(crate) fn launch_probe(&mut self, pool: &mut Pool, now: Instant) {
        let detached = pool.store(&[], Notes { sent_at: now, ..Notes::default() });
        self.flight.push(pool, detached);
        self.in_flight += 1;
        self.probe_in_flight = true;
    }

    pub(crate) fn next_waiting<'p>(&self, pool: &'p Pool) -> Option<&'p Segment> {
        self.waiting.front(pool)
    }

    pub(crate) fn newest_in_flight<'p>(&self, pool: &'p Pool) -> Option<&'p Segment> {
        self.flight.back(pool)
    }

    /// The oldest packet that has to go out again, with its place. It then counts as sent.
    pub(crate) fn take_lost<'p>(
        &mut self,
        pool: &'p mut Pool,
        now: Instant,
    ) -> Option<(u16, &'p Segment)> {
        if !self.any_lost {
            return None;
        }
        let lost = self.flight.find(pool, |_, notes| {
            let lost = notes.lost;
            if lost {
                *notes = Notes { sent_at: now, resent: true, lost: false, ..*notes };
            }
            lost
        });
        self.any_lost = lost.is_some();
        lost
    }

    /// Releases the `count` oldest packets in flight.
    #[inline(always)]
    pub(crate) fn acknowledge(&mut self, pool: &mut Pool, count: u16) -> Released {
        let mut released = Released::default();
        let mut ambiguous = false;
        for _ in 0..count {
            let oldest = self.flight.release_front(pool, |it| (it.notes, it.bytes().len()));
            let Some((notes, len)) = oldest else { break };
            released.sdus += u32::from(notes.ends_sdu);
            released.bytes += len as u32;
            released.sent_at = Some(notes.sent_at);
            // Karn's rule. A packet that waited behind a gap does not measure the path either.
            if notes.resent || notes.arrived {
                ambiguous = true;
                released.resent_at =
                    released.resent_at.max(released.sent_at.filter(|_| notes.resent));
            }
            self.probe_in_flight &= len > 0;
            self.in_flight -= 1;
        }
        self.sdus -= released.sdus;
        released.sent_at = released.sent_at.filter(|_| !ambiguous);
        released
    }

    pub(crate) fn clear(&mut self, pool: &mut Pool) {
        self.waiting.clear(pool);
        self.flight.clear(pool);
        *self = Self::default();
    }
}
