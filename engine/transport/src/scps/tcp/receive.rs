//! The peer's data and FIN, and when to acknowledge.

use super::reassembly::Early;
use super::timers::Timer;
use super::{Close, NO_FIN, Tcp};
use crate::pool::Pool;
use crate::scps::counters::Counter;
use crate::scps::wire::tcp::{FIN, Segment};
use crate::{Buffers, DropReason, Ending, Instant};

/// A byte may cost this much of the pool before a peer's scattering or tiny records are refused.
const MEMORY_FACTOR: usize = 3;
/// Duplicate acknowledgements for one batch, to a peer that learns of a loss in no other way.
const MAX_DUPLICATE_ACKS: u8 = 3;

impl Tcp {
    /// The segment starts at `start`, and reaches beyond what has arrived in order.
    pub(super) fn take_payload(
        &mut self,
        start: i64,
        segment: &Segment<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        if self.has_peer_fin() {
            return Err(DropReason::Unexpected);
        }
        // A FIN beyond a hole is proof of data too.
        if !self.takes_data && (!segment.data.is_empty() || start > self.received as i64) {
            self.close = Close::Reset;
            return Err(DropReason::Closed);
        }
        let end = (start + segment.data.len() as i64) as u64;
        if self.agreed.best_effort {
            self.catch_up(start.max(0) as u64, end, now, buffers);
        }
        // 3.3.1.3.6: what is cut off takes its record boundary and FIN with it.
        let (from, until) = (
            (start.max(0) as u64).max(self.received),
            end.min(self.edge.max(self.received)).min(self.peer_fin),
        );
        let whole = until == end;
        let fin = whole
            && segment.has(FIN)
            && self
                .early
                .as_ref()
                .and_then(|early| early.runs.back())
                .is_none_or(|last| last.end <= end + u64::from(self.peer_fin != NO_FIN));
        if from > until || (from == until && !fin) || !self.is_live() {
            return self.challenge(DropReason::OutOfWindow, segment, now);
        }
        self.note_duplicate(start, end.min(self.received) as i64);
        let data = &segment.data[(from as i64 - start) as usize..(until as i64 - start) as usize];
        let early = Early {
            start: from,
            data,
            ends_record: whole && segment.options.ends_record && self.settings.records,
            fin,
        };
        self.unacknowledged = self.unacknowledged.saturating_add(data.len() as u32);
        self.tune_window(data.len(), now);
        self.measure_reordering(from, now);
        if from == self.received {
            self.take_in_order(early, now, buffers)?
        } else {
            match self.take_early(early, now, buffers) {
                Err(reason) if data.is_empty() => return self.challenge(reason, segment, now),
                taken => taken?,
            }
        };
        // The confirmation will bring the next acknowledgement.
        if whole && self.withheld() > 0 {
            return Ok(());
        }
        if !whole || segment.has(FIN) || self.unacknowledged as usize >= self.ack_threshold() {
            self.owe_ack();
        }
        self.timers.set_at_latest(Timer::Ack, now + self.link().ack_delay);
        Ok(())
    }

    /// 6.2.2.10. A sender is never left waiting with much of the window unacknowledged.
    fn ack_threshold(&self) -> usize {
        let segments = usize::from(self.link().ack_every.max(1))
            * usize::from(self.full_segment(self.agreed.peer_id != 0));
        segments.min(self.edge.saturating_sub(self.last_ack) as usize / 2)
    }

    fn take_in_order(
        &mut self,
        segment: Early<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let (mut data, pool, had_hole) = (segment.data, &mut buffers.inbound, self.early.is_some());
        let end = segment.start + data.len() as u64;
        while self.received < end && self.is_live() {
            // What is held already stays, and the segment only fills the holes around it.
            let hole = self
                .early
                .as_ref()
                .and_then(|early| early.runs.front())
                .map_or(u64::MAX, |run| run.start - self.received);
            let part = &data[..data.len().min(hole.try_into().unwrap_or(usize::MAX))];
            if Pool::cost(part.len()) > pool.available() || self.inbox_is_full() {
                self.owed.closed_window = true;
                self.owe_ack();
                return Err(DropReason::NoBuffers);
            }
            if self.fits_record(part.len()) {
                self.inbox.push(pool, part, segment.ends_record && part.len() == data.len());
                self.received += part.len() as u64;
                self.owed.closed_window = false;
                self.drain_early(pool, now);
                data = &segment.data[(self.received.min(end) - segment.start) as usize..];
            }
        }
        if segment.fin && self.received == end {
            self.peer_fin = end;
            self.take_fin(pool);
        }
        // RFC 5681 4.2
        if had_hole {
            self.owe_ack();
        }
        self.note_data_progress(now);
        Ok(())
    }

    fn inbox_is_full(&self) -> bool {
        self.inbox.cost() > MEMORY_FACTOR * (self.receive_pipe() + self.max_sdu())
    }

    /// Ends the connection if it does not.
    fn fits_record(&mut self, len: usize) -> bool {
        let fits = !self.settings.records || self.inbox.unfinished() + len <= self.max_sdu();
        if !fits {
            self.end(Ending::SduTooLarge, true);
        }
        fits
    }

    /// Moves the run that is now in order to the inbox.
    fn drain_early(&mut self, pool: &mut Pool, now: Instant) {
        let received = self.received;
        let Some(mut early) =
            self.early.take_if(|early| early.runs.front().is_some_and(|run| run.start == received))
        else {
            return;
        };
        while let Some(detached) = early.pop_piece(pool) {
            let len = pool.get(&detached).bytes().len();
            if !self.fits_record(len) {
                pool.release(detached);
                early.clear(pool);
                break;
            }
            self.inbox.adopt(pool, detached);
            self.received += len as u64;
        }
        early.runs.pop_front();
        self.timers.stop(Timer::Gap);
        if early.runs.is_empty() {
            self.timers.stop(Timer::Snack);
        } else {
            self.early = Some(early);
            self.start_gap_timer(now);
        }
        if self.peer_fin == self.received {
            self.take_fin(pool);
        }
    }

    fn take_fin(&mut self, pool: &mut Pool) {
        self.discard_early(pool);
        if self.inbox.unfinished() > 0 {
            self.peer_fin = NO_FIN;
            self.end(Ending::Truncated, true);
        } else if self.is_live() {
            self.received += 1;
            self.owe_ack();
        }
    }

    pub(super) fn discard_early(&mut self, pool: &mut Pool) {
        if let Some(mut early) = self.early.take() {
            early.clear(pool);
        }
        self.timers.stop(Timer::Snack);
        self.timers.stop(Timer::Gap);
    }

    fn take_early(
        &mut self,
        segment: Early<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let (budget, report_at) = (MEMORY_FACTOR * self.receive_pipe(), now + self.snack_delay());
        let early = self.early.get_or_insert_default();
        let holes = early.runs.len();
        let kept = early.insert(&mut buffers.inbound, segment, budget, (now, report_at));
        let (new_hole, held) = (early.runs.len() > holes, early.bytes);
        self.early.take_if(|early| early.runs.is_empty());
        match kept {
            Err(_) if segment.data.is_empty() => return kept,
            Err(DropReason::Duplicate) => {
                let start = segment.start as i64;
                self.note_duplicate(start, start + segment.data.len() as i64);
            }
            _ => {}
        }

        if self.agreed.snack && new_hole {
            self.timers.set_at_latest(Timer::Snack, report_at);
        }
        // With SNACK the hole is reported by itself, so that duplicates need not be sent (6.2.2.10).
        if !self.agreed.snack && !self.agreed.sack {
            // One that acknowledges something new is no duplicate.
            let fresh = u8::from(self.last_ack < self.received);
            self.owed.acks = (self.owed.acks.max(fresh) + 1).min(fresh + MAX_DUPLICATE_ACKS);
        } else if !self.agreed.snack || self.link().ack_every <= 2 {
            self.owe_ack();
        }
        kept?;
        if segment.fin {
            self.peer_fin = segment.start + segment.data.len() as u64;
        }
        self.start_gap_timer(now);
        // 3.3.2.4.6
        if self.settings.best_effort.as_ref().is_some_and(|limits| {
            self.agreed.best_effort && held * 100 >= self.receive_pipe() * usize::from(limits.be1)
        }) {
            self.skip_gap(None, now, buffers);
        }
        Ok(())
    }

    /// 3.3.2.4.7
    fn start_gap_timer(&mut self, now: Instant) {
        if let Some(limits) =
            self.settings.best_effort.as_ref().filter(|_| self.agreed.best_effort && self.is_live())
        {
            self.timers.set_at_latest(Timer::Gap, now + limits.be2);
        }
    }

    /// Gives up the first hole, or with none the bytes up to `otherwise` (3.3.2.4.6).
    pub(super) fn skip_gap(&mut self, otherwise: Option<u64>, now: Instant, buffers: &mut Buffers) {
        let Some(end) = self
            .early
            .as_ref()
            .and_then(|early| early.runs.front())
            .map(|run| run.start)
            .or(otherwise)
        else {
            return;
        };
        self.inbox.push_gap(&mut buffers.inbound, (end - self.received) as u32);
        self.received = end;
        self.counts.add(Counter::GapsSkipped);
        self.drain_early(&mut buffers.inbound, now);
        self.note_data_progress(now);
        self.owe_ack();
    }

    /// A best-effort sender moves on without acknowledgements (3.3.2.2.8), so its data may be beyond
    /// our window. If only holes stand in the way, and not a slow reader, they are given up.
    fn catch_up(&mut self, start: u64, end: u64, now: Instant, buffers: &mut Buffers) {
        while end > self.edge
            && self.is_live()
            && self.peer_fin == NO_FIN
            && self.inbox.readable() < self.receive_pipe()
            && !self.inbox_is_full()
        {
            self.extend_window(&buffers.inbound, false);
            if end <= self.edge || start <= self.received {
                break;
            }
            self.skip_gap(Some(start), now, buffers);
        }
    }
}
