//! Which segments are lost, by the times at which they were sent (RFC 8985), and which were taken
//! for lost in error (RFC 2883).

use std::time::Duration;

use super::{Entry, Fate, Scoreboard};
use crate::Instant;

/// A recovery with more retransmissions than this is never undone.
const MAX_UNPROVEN: usize = 256;
/// The segments of a hole that are looked at even when SNACKs have used up their revisits.
const FREE_REVISITS: usize = 16;

/// What the acknowledgements have shown about the order of arrival.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::scps::tcp) struct Disorder {
    /// A segment arrived after a later one.
    pub(in crate::scps::tcp) reordered: bool,
    /// A retransmission was needless,
    pub(in crate::scps::tcp) needless: bool,
    /// and so were all of this recovery.
    pub(in crate::scps::tcp) all_needless: bool,
}

impl Scoreboard {
    pub(super) fn note_delivered(&mut self, entry: &Entry, now: Instant, min_rtt: Duration) {
        let (rtt, is_original) = (now - entry.sent_at, entry.transmissions == 1);
        let is_new = !entry.is_presumed;
        self.feedback.delivered += if is_new { entry.end - entry.start } else { 0 };
        // An answer that comes sooner than any round trip is for the transmission before.
        if !is_original && rtt < min_rtt * 3 / 4 {
            return self.note_needless(entry.start, entry.end);
        }
        self.disorder.reordered |= is_original && entry.serial < self.overtaken_by;
        if entry.serial > self.delivered.0 {
            self.delivered = (entry.serial, rtt);
            if is_new {
                self.feedback.latest = Some((entry.stamp, entry.sent_at));
                self.feedback.rtt = is_original.then_some(rtt);
            }
        }
    }

    /// From now on, retransmissions are remembered until they prove needless.
    pub(in crate::scps::tcp) fn begin_recovery(&mut self) {
        self.unproven.clear();
        self.can_undo = true;
    }

    pub(in crate::scps::tcp) fn forgo_undo(&mut self) {
        self.can_undo = false;
    }

    pub(super) fn note_retransmission(&mut self, end: u64) {
        self.can_undo &= self.unproven.len() < MAX_UNPROVEN;
        self.unproven.extend(self.can_undo.then_some(end));
    }

    /// The peer had this range before its last retransmission.
    pub(in crate::scps::tcp) fn note_needless(&mut self, start: u64, end: u64) {
        self.disorder.needless = true;
        if let Some(place) = self.unproven.iter().position(|&sent| start < sent && sent <= end) {
            self.unproven.swap_remove(place);
            // What still waits to go again may well be lost, unless a timeout only assumed so.
            let is_all =
                self.unproven.is_empty() && (self.lost_in_round == 0 || self.lost.is_empty());
            self.disorder.all_needless |= is_all && std::mem::take(&mut self.can_undo);
        }
    }

    fn lose(&mut self, index: usize) {
        let len = self.entries[index].end - self.entries[index].start;
        (self.feedback.lost, self.lost_in_round) =
            (self.feedback.lost + len, self.lost_in_round + len);
        self.set_fate(index, Fate::Lost);
    }

    /// With SACK, a segment is lost once a later one has arrived and `slack` has passed beyond that
    /// one's round trip. Returns whether any is, and when to look again.
    pub(in crate::scps::tcp) fn detect_losses(
        &mut self,
        now: Instant,
        slack: Duration,
    ) -> (bool, Option<Instant>) {
        let mut any = false;
        self.overtaken_by = self.delivered.0;
        while let Some(&(end, serial)) =
            self.by_time.front().filter(|&&(_, serial)| serial < self.delivered.0)
        {
            if let Some(index) = self.flying(end, serial) {
                let overdue = self.entries[index].sent_at + self.delivered.1 + slack;
                if overdue > now {
                    return (any, Some(overdue));
                }
                self.lose(index);
                any = true;
            }
            self.by_time.pop_front();
        }
        (any, None)
    }

    /// The peer misses the segments that overlap a range. It cannot have known of those that were
    /// sent again within `recent`. Returns the round trip, where the next segment drew the report.
    ///
    /// A peer that keeps naming segments to no effect is heard only for the front of each hole, until
    /// more has been sent.
    pub(in crate::scps::tcp) fn suspect(
        &mut self,
        (start, end): (u64, u64),
        now: Instant,
        recent: Duration,
    ) -> Option<Duration> {
        let (mut index, mut is_first_report) = (self.index(start + 1), false);
        let mut free = FREE_REVISITS;
        while self.visit(index).is_some_and(|entry| entry.start < end) {
            let entry = &mut self.entries[index];
            if entry.fate == Fate::InFlight
                && (entry.transmissions == 1 || now - entry.sent_at >= recent)
                && !std::mem::replace(&mut entry.is_suspect, true)
            {
                self.suspects.push_back((now, entry.end, entry.serial));
                is_first_report = entry.transmissions == 1;
            } else {
                let left = if free > 0 { &mut free } else { &mut self.revisits };
                *left = left.checked_sub(1)?;
            }
            index += 1;
        }
        let next =
            self.entries.get(index).filter(|next| is_first_report && next.transmissions == 1);
        next.map(|next| now - next.sent_at)
    }

    /// A [suspect](Self::suspect) is lost once `slack` has passed since the report. Returns whether
    /// any is, and when to look again.
    pub(in crate::scps::tcp) fn convict(
        &mut self,
        now: Instant,
        slack: Duration,
    ) -> (bool, Option<Instant>) {
        let mut any = false;
        while let Some(&(reported_at, end, serial)) = self.suspects.front() {
            if let Some(index) = self.flying(end, serial) {
                if reported_at + slack > now {
                    return (any, Some(reported_at + slack));
                }
                self.lose(index);
                any = true;
            }
            self.suspects.pop_front();
        }
        (any, None)
    }

    /// Counts the segments beyond the oldest as delivered, if they are older than `age` and
    /// not reported missing.
    pub(in crate::scps::tcp) fn presume_delivered(&mut self, now: Instant, age: Duration) {
        while let Some(&(end, serial)) = self.by_time.front() {
            if let Some(index) = self.flying(end, serial) {
                let entry = &mut self.entries[index];
                if entry.sent_at + age > now {
                    return;
                }
                if index > 0 && !entry.is_suspect {
                    entry.is_presumed = true;
                    self.in_flight -= entry.end - entry.start;
                    self.feedback.delivered += entry.end - entry.start;
                    // Without a fresh round trip it would only measure how fast we send.
                    if self.feedback.rtt.is_some() {
                        self.feedback.latest = Some((entry.stamp, entry.sent_at));
                    }
                }
            }
            self.by_time.pop_front();
        }
    }

    /// Whether the oldest segment was found missing.
    pub(in crate::scps::tcp) fn has_hole(&self) -> bool {
        self.oldest()
            .is_some_and(|it| it.is_suspect || it.fate == Fate::Lost || it.transmissions > 1)
    }

    /// Without SACK, only the oldest segment is known to be missing when a later transmission has
    /// arrived: the partial acknowledgement of RFC 6582.
    pub(in crate::scps::tcp) fn lose_oldest_if_overtaken(&mut self) -> bool {
        let overtaken = self.oldest().is_some_and(|oldest| {
            oldest.fate == Fate::InFlight && oldest.serial < self.delivered.0
        });
        if overtaken {
            self.lose(0);
        }
        overtaken
    }

    /// Has the segment with this offset sent again as a probe, and returns whether it was in flight.
    pub(in crate::scps::tcp) fn repeat(&mut self, offset: u64) -> bool {
        let index = self.index(offset + 1);
        let is_flying = self.entries.get(index).is_some_and(|entry| entry.fate == Fate::InFlight);
        if is_flying {
            self.set_fate(index, Fate::Lost);
        }
        is_flying
    }

    /// After a timeout. A peer that listed the oldest segment and does not acknowledge it has
    /// dropped what it listed (RFC 2018 section 8).
    pub(in crate::scps::tcp) fn lose_all(&mut self) {
        let reneged = self.oldest().is_some_and(|oldest| oldest.fate == Fate::Arrived);
        for index in 0..self.entries.len() {
            if self.entries[index].fate == Fate::InFlight
                || (reneged && self.entries[index].fate == Fate::Arrived)
            {
                self.set_fate(index, Fate::Lost);
            }
        }
    }
}
