//! Data that has arrived beyond a hole.

use std::collections::VecDeque;

use arrayvec::ArrayVec;

use crate::pool::{Detached, Notes, Pool, Queue};
use crate::{DropReason, Instant};

/// Bounds the work for one segment, however the peer scatters them.
const MAX_HOLES: usize = 4096;
/// The runs that one batch may change, so that SACK still lists them all.
const MAX_LATEST: usize = 32;

/// Bytes that have all arrived, after a hole.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    pub(super) start: u64,
    pub(super) end: u64,
    /// When the hole before it opened, and when SNACK is to report that.
    pub(super) opened_at: Instant,
    pub(super) report_at: Instant,
    /// Its data, in order.
    pieces: Queue,
}

#[derive(Debug, Default)]
pub(super) struct Reassembly {
    /// Rising and apart. FIN's number is in its run, and in no piece.
    pub(super) runs: VecDeque<Run>,
    pub(super) bytes: usize,
    /// The pool's memory that it holds.
    pub(super) cost: usize,
    /// Offsets of the latest arrivals, newest first, whose runs SACK lists first (RFC 2018).
    pub(super) latest: ArrayVec<u64, MAX_LATEST>,
    /// How many of them no SACK has listed yet.
    pub(super) unlisted: usize,
    /// Rounds of SNACK since anything arrived.
    pub(super) unanswered: u8,
}

/// A segment beyond a hole.
#[derive(Clone, Copy, Debug)]
pub(super) struct Early<'a> {
    pub(super) start: u64,
    pub(super) data: &'a [u8],
    pub(super) ends_record: bool,
    pub(super) fin: bool,
}

impl Reassembly {
    /// Keeps what is new of a segment, within `budget` bytes of memory for all that is held. A
    /// hole that opens before it is to be reported at `report_at`.
    pub(super) fn insert(
        &mut self,
        pool: &mut Pool,
        early: Early<'_>,
        budget: usize,
        (now, report_at): (Instant, Instant),
    ) -> Result<(), DropReason> {
        let (start, data_end) = (early.start, early.start + early.data.len() as u64);
        let end = data_end + u64::from(early.fin);
        // The runs that it overlaps or touches.
        let first = self.runs.partition_point(|run| run.end < start);
        let after = self.runs.partition_point(|run| run.start <= end);
        self.note_arrival(start);
        if self.runs.get(first).is_some_and(|run| run.start <= start && end <= run.end) {
            return Err(DropReason::Duplicate);
        }
        let cost = 2 * early.data.len() + (after - first + 1) * Pool::cost(1);
        if cost > pool.available_without_reserve()
            || self.cost + cost > budget
            || (first == after && self.runs.len() >= MAX_HOLES)
        {
            return Err(DropReason::NoBuffers);
        }
        let (mut from, mut pieces) = (start, Queue::EMPTY);
        for index in first..=after {
            let run = self
                .runs
                .get(index)
                .filter(|_| index < after)
                .map_or(data_end..data_end, |run| run.start..run.end);
            let until = run.start.min(data_end);
            if from < until {
                let bytes = &early.data[(from - start) as usize..(until - start) as usize];
                let piece = self.store(pool, bytes, early.ends_record && until == data_end);
                pieces.push(pool, piece);
            }
            if index < after {
                pieces.append(pool, &mut self.runs[index].pieces);
            }
            from = from.max(run.end);
        }
        // A hole that it splits has been reported, both parts of it.
        let new = Run { start, end, opened_at: now, report_at, pieces };
        let mut merged = Run { start, end, pieces, ..self.runs.get(first).copied().unwrap_or(new) };
        if first < after {
            (merged.start, merged.end) =
                (start.min(self.runs[first].start), end.max(self.runs[after - 1].end));
            self.runs.drain(first + 1..after);
            self.runs[first] = merged;
        } else {
            self.runs.insert(first, merged);
        }
        Ok(())
    }

    fn note_arrival(&mut self, offset: u64) {
        let same_run = |other: &u64| {
            self.run_at(*other).is_some_and(|run| (run.start..=run.end).contains(&offset))
        };
        let place = self.latest.iter().position(same_run);
        self.unlisted += usize::from(place.is_none_or(|place| place >= self.unlisted));
        self.latest.pop_at(place.unwrap_or(MAX_LATEST - 1));
        self.latest.insert(0, offset);
        (self.unlisted, self.unanswered) = (self.unlisted.min(MAX_LATEST), 0);
    }

    fn store(&mut self, pool: &mut Pool, bytes: &[u8], ends_sdu: bool) -> Detached {
        (self.bytes, self.cost) = (self.bytes + bytes.len(), self.cost + Pool::cost(bytes.len()));
        pool.store(bytes, Notes { ends_sdu, ..Notes::default() })
    }

    pub(super) fn run_at(&self, offset: u64) -> Option<&Run> {
        self.runs
            .get(self.runs.partition_point(|run| run.end <= offset))
            .filter(|run| run.start <= offset)
    }

    /// Takes the next piece of the first run.
    pub(super) fn pop_piece(&mut self, pool: &Pool) -> Option<Detached> {
        let detached = self.runs.front_mut()?.pieces.pop(pool)?;
        let len = pool.get(&detached).bytes().len();
        (self.bytes, self.cost) = (self.bytes - len, self.cost - Pool::cost(len));
        Some(detached)
    }

    pub(super) fn clear(&mut self, pool: &mut Pool) {
        self.runs.drain(..).for_each(|mut run| run.pieces.clear(pool));
    }
}
