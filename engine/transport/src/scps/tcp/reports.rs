//! Telling the sender what is missing: SNACK (3.5) and SACK (RFC 2018). D-SACK tells it what came
//! twice (RFC 2883).

use std::time::Duration;

use arrayvec::ArrayVec;

use super::Tcp;
use super::reassembly::Reassembly;
use super::timers::Timer;
use crate::Instant;
use crate::scps::Snack;
use crate::scps::counters::Counter;
use crate::scps::wire::options::{self, OptionList};

const SHORT_SNACK_LEN: usize = 6;
/// A SACK option with two blocks, for which SNACK leaves room.
const TWO_BLOCKS_LEN: usize = 18;
/// Reports stop after this many with nothing from the peer, until something comes.
const MAX_UNANSWERED: u8 = 4;
/// Keeps repeats apart where the round trip is next to nothing.
const REPEAT_MARGIN: Duration = Duration::from_millis(5);

impl Tcp {
    /// How long a hole may be reordering: as configured, or as long as the path has shown.
    pub(super) fn snack_delay(&self) -> Duration {
        self.link().snack_delay.max(Duration::from_millis(self.reordering_millis.into()))
    }

    /// Data that fills a hole within half a round trip was not sent again, but overtaken.
    pub(super) fn measure_reordering(&mut self, offset: u64, now: Instant) {
        let Some(early) = self.early.as_ref().filter(|early| early.run_at(offset).is_none()) else {
            return;
        };
        let next = early.runs.get(early.runs.partition_point(|run| run.start <= offset));
        let age = next.map(|run| now - run.opened_at).filter(|&age| age < self.round_trip() / 2);
        let millis = age.map_or(0, |age| (age.as_micros() * 5 / 4).div_ceil(1000));
        self.reordering_millis = self.reordering_millis.max(millis.try_into().unwrap_or(u16::MAX));
    }

    /// These offsets have arrived for the second time, if they are any.
    pub(super) fn note_duplicate(&mut self, start: i64, end: i64) {
        if self.agreed.sack && 0 <= start && start < end {
            self.owed.duplicate = (self.theirs.seq(start as u64), (end - start) as u16);
            self.owe_ack();
        }
    }

    /// Whether a hole waits to be reported. If none does, sets the timer for the next.
    pub(super) fn snack_due(&mut self, now: Instant) -> bool {
        let early = self.early.as_ref().filter(|early| early.unanswered < MAX_UNANSWERED);
        let reach = self.acknowledgeable()
            + u64::from(u16::MAX) * u64::from(self.full_segment(self.agreed.peer_id != 0));
        let runs = early.iter().flat_map(|early| &early.runs);
        let starts = std::iter::once(self.received).chain(runs.clone().map(|run| run.end));
        let next = runs
            .zip(starts)
            .take_while(|&(_, hole)| hole <= reach)
            .map(|(run, _)| run.report_at)
            .min();
        self.timers.set(Timer::Snack, next.unwrap_or(Instant::NEVER));
        next.is_some_and(|next| next <= now)
    }

    /// Reports the holes that are due, lowest first, as far as there is room. Each is reported again
    /// once its retransmission is overdue (note 2 of 3.5.3.2).
    pub(super) fn add_snacks(&mut self, list: &mut OptionList, now: Instant) {
        let unit = u64::from(self.full_segment(self.agreed.peer_id != 0));
        let again = now + self.round_trip() * 5 / 4 + REPEAT_MARGIN;
        let long = self.agreed.long_snack && self.link().snack == Snack::Long;
        let base = self.acknowledgeable();
        let least = SHORT_SNACK_LEN + if self.agreed.sack { TWO_BLOCKS_LEN } else { 0 };
        let least = least.min(list.room()).max(SHORT_SNACK_LEN);
        let Some(early) = &mut self.early else { return };
        let mut index = 0;
        while index < early.runs.len() && list.room() >= least {
            let hole_start =
                index.checked_sub(1).map_or(self.received, |before| early.runs[before].end);
            let Ok(offset) = u16::try_from((hole_start - base) / unit) else { break };
            let run = &mut early.runs[index];
            index += 1;
            if run.report_at > now {
                continue;
            }
            run.report_at = again;
            // 3.5.2.3.2 b and 3.5.2.4.2 b: what the offset rounds off goes into the size.
            let from = base + u64::from(offset) * unit;
            let size = u16::try_from((run.start - from).div_ceil(unit)).unwrap_or(u16::MAX);
            let mut value: ArrayVec<u8, { options::MAX_LEN }> =
                [offset, size].into_iter().flat_map(u16::to_be_bytes).collect();
            if long {
                let blocks = from + u64::from(size) * unit;
                let covered = add_vector(early, blocks, unit, list.room() - least, now, &mut value);
                early
                    .runs
                    .range_mut(index..)
                    .take_while(|run| run.start <= covered)
                    .for_each(|run| run.report_at = again);
            }
            list.push(options::SNACK, &value);
            self.counts.add(Counter::SnacksSent);
        }
        let more = self.snack_due(now);
        if let Some(early) = self.early.as_mut().filter(|_| !more) {
            early.unanswered += 1;
            self.snack_due(now);
        }
        self.owed.acks = self.owed.acks.max(more.into());
    }

    /// Where a batch has changed more runs than one option holds, further acknowledgements follow.
    /// They go through the runs from the oldest, or the sender would take those for lost.
    pub(super) fn add_sack(&mut self, list: &mut OptionList) {
        let room = (list.room().saturating_sub(2) / 8).min(4);
        let block = |start: u32, end: u32| (u64::from(start) << 32 | u64::from(end)).to_be_bytes();
        let mut blocks = ArrayVec::<[u8; 8], 4>::new();
        let (seq, len) = std::mem::take(&mut self.owed.duplicate);
        blocks.extend((len > 0 && room > 0).then(|| block(seq, seq.wrapping_add(len.into()))));
        let (theirs, first) = (self.theirs, blocks.len());
        if let Some(early) = &mut self.early {
            let skipped = early.unlisted.saturating_sub((room - first).max(1));
            early.unlisted = if skipped > 0 { early.unlisted - 1 } else { 0 };
            self.owed.acks = self.owed.acks.max((skipped > 0).into());
            let latest =
                early.latest.iter().skip(skipped).filter_map(|&offset| early.run_at(offset));
            for run in latest.chain(early.runs.iter().take(3)) {
                let block = block(theirs.seq(run.start), theirs.seq(run.end));
                if blocks.len() == room {
                    break;
                }
                if !blocks[first..].contains(&block) {
                    blocks.push(block);
                }
            }
        }
        if !blocks.is_empty() {
            list.push(options::SACK, blocks.as_flattened());
        }
    }
}

/// Appends a bit for each block from `start` on, up to the last hole that is due and that `room`
/// octets reach (3.5.2.5). Returns the offset up to which holes are covered.
fn add_vector(
    early: &Reassembly,
    start: u64,
    unit: u64,
    room: usize,
    now: Instant,
    value: &mut ArrayVec<u8, { options::MAX_LEN }>,
) -> u64 {
    let arrived = |block: u64| {
        early.run_at(start + block * unit).is_some_and(|run| run.end >= start + (block + 1) * unit)
    };
    // Zeroes count only before a one, so the vector ends with the first whole block after that hole.
    let ends = early
        .runs
        .iter()
        .filter(|run| run.start > start && run.report_at <= now)
        .map(|run| (run.start - start).div_ceil(unit));
    let Some(last) =
        ends.take_while(|&block| block < room as u64 * 8).filter(|&block| arrived(block)).last()
    else {
        return 0;
    };
    let octet = |first: u64| {
        (0..8).fold(0, |octet, bit| {
            octet << 1 | u8::from(first + bit <= last && arrived(first + bit))
        })
    };
    value.extend((0..=last).step_by(8).map(octet));
    start + last * unit
}
