//! The segments in flight, and what has become of them (RFC 6675).
//!
//! Segments are found by their end, which stays the same when a partial acknowledgement or a
//! smaller MTU cuts off their front.

mod rack;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use super::send_buffer::KEPT_ENTRIES;
use crate::Instant;
use crate::scps::bbr::{Feedback, Stamp};
use rack::Disorder;

/// Bounds the memory of a connection that sends tiny segments.
const MAX_SEGMENTS: usize = 1 << 17;
const SACK_BLOCKS: usize = 4;
/// Cutting a segment moves the entries between it and the nearer end. It waits until they are this few.
const MAX_CUT_DEPTH: usize = 8192;
/// How often a SNACK may name a segment to no effect, for each transmission and in all.
const REVISITS: usize = 8;
const MAX_REVISITS: usize = REVISITS * MAX_SEGMENTS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    InFlight,
    Lost,
    Arrived,
    /// Given up (3.3.2.2.8). It leaves when it is the oldest.
    Abandoned,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub(super) start: u64,
    pub(super) end: u64,
    pub(super) sent_at: Instant,
    /// The place of its last transmission among all.
    serial: u64,
    pub(super) transmissions: u8,
    pub(super) fate: Fate,
    stamp: Stamp,
    /// The peer has reported its last transmission missing.
    is_suspect: bool,
    /// It counts as delivered, though nothing has said so.
    is_presumed: bool,
    /// Once it has arrived: so many bytes after it have arrived too, and SACK blocks skip them.
    arrived_beyond: u32,
}

impl Entry {
    /// The bytes that it has in the network.
    fn load(&self) -> u64 {
        if self.fate == Fate::InFlight && !self.is_presumed { self.end - self.start } else { 0 }
    }
}

#[derive(Debug, Default)]
pub(super) struct Scoreboard {
    entries: VecDeque<Entry>,
    /// Ends and serials in the order of sending. Those that are no longer in flight are skipped.
    by_time: VecDeque<(u64, u64)>,
    /// Likewise the ends of lost segments, lowest first (3.5.3.4).
    lost: BinaryHeap<Reverse<u64>>,
    in_flight: u64,
    serial: u64,
    /// The serial and round trip of the latest transmission that is known to have arrived.
    delivered: (u64, Duration),
    /// That serial before the acknowledgement in hand.
    overtaken_by: u64,
    /// When each segment was reported missing, with its end and serial.
    suspects: VecDeque<(Instant, u64, u64)>,
    /// The ends of this recovery's retransmissions that may have been needed.
    unproven: Vec<u64>,
    can_undo: bool,
    /// News for the connection, which takes them.
    pub(super) feedback: Feedback,
    pub(super) disorder: Disorder,
    pub(super) lost_in_round: u64,
    /// What is left of the [`REVISITS`].
    revisits: usize,
    /// The entries that reports have had us look at.
    #[cfg(test)]
    visits: usize,
}

impl Scoreboard {
    /// The bytes that are taken to be in the network.
    pub(super) fn in_flight(&self) -> u64 {
        self.in_flight
    }

    pub(super) fn is_full(&self) -> bool {
        self.entries.len() >= MAX_SEGMENTS
    }

    pub(super) fn oldest(&self) -> Option<Entry> {
        self.entries.front().copied()
    }

    /// The first entry that ends at or after `end`.
    fn index(&self, end: u64) -> usize {
        self.entries.partition_point(|entry| entry.end < end)
    }

    /// The entry at `index`, for a report that may be about it.
    fn visit(&mut self, index: usize) -> Option<Entry> {
        #[cfg(test)]
        {
            self.visits += 1;
        }
        self.entries.get(index).copied()
    }

    fn set_fate(&mut self, index: usize, fate: Fate) {
        let entry = &mut self.entries[index];
        if fate == Fate::Lost && entry.fate != Fate::Lost {
            self.lost.push(Reverse(entry.end));
        }
        self.in_flight -= entry.load();
        (entry.fate, entry.is_presumed, entry.is_suspect) = (fate, false, false);
        entry.arrived_beyond = 0;
        self.in_flight += entry.load();
    }

    pub(super) fn is_lost(&self, end: u64) -> bool {
        self.entries.get(self.index(end)).is_some_and(|entry| entry.fate == Fate::Lost)
    }

    /// Notes a transmission, of new data or of the [next lost](Self::next_lost) segment. Returns
    /// how many that segment has had.
    pub(super) fn transmit(&mut self, start: u64, end: u64, stamp: Stamp, now: Instant) -> u8 {
        let is_new = self.entries.back().is_none_or(|last| last.end < end);
        if is_new {
            self.entries.push_back(Entry {
                start,
                end,
                sent_at: now,
                serial: 0,
                transmissions: 0,
                fate: Fate::Lost,
                stamp,
                is_suspect: false,
                is_presumed: false,
                arrived_beyond: 0,
            });
        } else {
            self.note_retransmission(end);
        }
        let index = if is_new { self.entries.len() - 1 } else { self.index(end) };
        self.set_fate(index, Fate::InFlight);
        self.serial += 1;
        self.revisits = (self.revisits + REVISITS).min(MAX_REVISITS);
        self.by_time.push_back((end, self.serial));
        if self.by_time.len() > 4 * self.entries.len() + KEPT_ENTRIES {
            self.forget_stale();
        }
        let entry = &mut self.entries[index];
        (entry.sent_at, entry.serial, entry.transmissions) =
            (now, self.serial, entry.transmissions.saturating_add(1));
        entry.stamp = stamp;
        entry.transmissions
    }

    fn forget_stale(&mut self) {
        let mut by_time = std::mem::take(&mut self.by_time);
        by_time
            .retain(|&(end, serial)| serial == self.serial || self.flying(end, serial).is_some());
        self.by_time = by_time;
    }

    fn flying(&self, end: u64, serial: u64) -> Option<usize> {
        let index =
            self.entries.front().filter(|oldest| end > oldest.start).map(|_| self.index(end))?;
        self.entries
            .get(index)
            .filter(|entry| entry.serial == serial && entry.fate == Fate::InFlight)
            .map(|_| index)
    }

    /// The lowest lost segment, cut to `max_len` if it is longer.
    pub(super) fn next_lost(&mut self, max_len: impl Fn(&Entry) -> u64) -> Option<Entry> {
        while let Some(&Reverse(end)) = self.lost.peek() {
            let index = self.index(end);
            let depth = index.min(self.entries.len() - index);
            let Some(entry) = self
                .entries
                .get_mut(index)
                .filter(|entry| entry.end == end && entry.fate == Fate::Lost)
            else {
                self.lost.pop();
                continue;
            };
            let front = Entry { end: end.min(entry.start + max_len(entry)), ..*entry };
            if front.end < end {
                if depth > MAX_CUT_DEPTH {
                    return None;
                }
                entry.start = front.end;
                self.entries.insert(index, front);
                self.lost.push(Reverse(front.end));
            }
            return Some(front);
        }
        None
    }

    pub(super) fn abandon(&mut self, end: u64) {
        self.set_fate(self.index(end), Fate::Abandoned);
    }

    /// Removes what is before `end`. Returns the round trip that this measures by Karn's rule.
    pub(super) fn acknowledge(
        &mut self,
        end: u64,
        now: Instant,
        min_rtt: Duration,
    ) -> Option<Duration> {
        let (mut sample, mut ambiguous) = (None, false);
        while let Some(entry) = self.oldest().filter(|oldest| oldest.start < end) {
            ambiguous |= entry.transmissions > 1 || entry.fate == Fate::Arrived;
            sample = Some(now - entry.sent_at);
            self.in_flight -= entry.load();
            if entry.end > end {
                self.entries[0].start = end;
                self.in_flight += self.entries[0].load();
                self.feedback.delivered += entry.load() - self.entries[0].load();
            } else {
                self.entries.pop_front();
                if matches!(entry.fate, Fate::InFlight | Fate::Lost) {
                    self.note_delivered(&entry, now, min_rtt);
                }
            }
        }
        while self.by_time.pop_front_if(|&mut (sent_end, _)| sent_end <= end).is_some() {}
        sample.filter(|_| !ambiguous)
    }

    /// Takes the blocks of one SACK option. Returns a round trip, if they measure one.
    pub(super) fn take_sack(
        &mut self,
        blocks: impl Iterator<Item = (u64, u64)>,
        now: Instant,
        min_rtt: Duration,
    ) -> Option<Duration> {
        let mut sample = None;
        for (start, end) in blocks.take(SACK_BLOCKS) {
            let (mut index, mut previous) = (self.index(start + 1), None::<usize>);
            while let Some(entry) = self.visit(index).filter(|entry| entry.end <= end) {
                if entry.fate != Fate::Arrived {
                    if entry.start < start {
                        index += 1;
                        continue;
                    }
                    self.set_fate(index, Fate::Arrived);
                    self.note_delivered(&entry, now, min_rtt);
                    sample =
                        if entry.transmissions == 1 { Some(now - entry.sent_at) } else { sample };
                }
                // Each visit makes the skip before it longer, so that repeated blocks cost a logarithm
                // of their length in any order (the path splitting of union-find).
                let until = entry.end + u64::from(entry.arrived_beyond);
                if let Some(previous) = previous.replace(index).map(|it| &mut self.entries[it]) {
                    previous.arrived_beyond = (until - previous.end) as u32;
                }
                index = if until == entry.end { index + 1 } else { self.index(until + 1) };
            }
        }
        sample
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.entries.shrink_to(KEPT_ENTRIES);
        self.by_time.clear();
        self.by_time.shrink_to(KEPT_ENTRIES);
        self.lost.clear();
        self.lost.shrink_to(KEPT_ENTRIES);
        self.suspects.clear();
        self.suspects.shrink_to(KEPT_ENTRIES);
        self.unproven.clear();
        (self.in_flight, self.revisits, self.lost_in_round) = Default::default();
        (self.feedback, self.disorder, self.can_undo) = Default::default();
    }
}
