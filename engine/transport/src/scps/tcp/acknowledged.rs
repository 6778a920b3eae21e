//! What the peer says about our data: acknowledgement, window, SACK, SNACK and ECN echo.

use std::time::Duration;

use super::Tcp;
use super::scoreboard::Fate;
use super::timers::Timer;
use crate::scps::counters::Counter;
use crate::scps::wire::tcp::{ECE, Segment};
use crate::{Buffers, DropReason, Gap, Instant};

/// RFC 5681 3.2.
const DUPLICATE_THRESHOLD: u16 = 3;

impl Tcp {
    pub(super) fn take_acknowledgement(
        &mut self,
        ack: u32,
        start: i64,
        segment: &Segment<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let (ack, acked) = (self.ours.offset(ack, self.acked), self.acked as i64);
        // RFC 5961 5.2. A best-effort sender may have run far ahead of its receiver.
        if ack > self.sent as i64
            || ack < 0
            || (ack < acked - i64::from(self.max_peer_window) && !self.agreed.best_effort)
        {
            return Err(DropReason::BadAck);
        }
        let window =
            u32::from(segment.window) << self.agreed.shifts.map_or(0, |(theirs, _)| theirs);
        // SNACKs go out by a timer too, so they do not show that a segment has left the network.
        let is_duplicate = ack == acked
            && segment.options.snacks().next().is_none()
            && self.sent > self.acked
            && segment.len() == 0
            && window == self.peer_window;
        if ack > acked
            || (start >= self.peer_window_at && (ack == acked || self.agreed.best_effort))
        {
            (self.peer_window, self.peer_window_at) = (window, start);
            self.max_peer_window = self.max_peer_window.max(window);
        }
        // A peer that answers with a closed window is not dead (RFC 9293 3.8.6.1), nor is one that
        // still waits for what we gave up.
        if self.peer_window == 0
            || self.sent == self.acked
            || (ack < acked && self.agreed.best_effort)
        {
            self.waiting_since = None;
        }
        self.note_link_answer(now);
        if ack > acked {
            self.advance(ack as u64, segment, now, buffers);
        }
        let lost = self.take_sack(segment, now)
            | self.take_snacks(ack as u64, segment, now)
            | self.infer_loss(is_duplicate, now);
        if lost {
            self.respond_to_loss(now);
        }
        // 3.4.2.5: congestion, whatever the default source of loss.
        if self.agreed.ecn
            && segment.has(ECE)
            && !self.announce_reduction
            && self.congestion.reduce(self.acked, self.sent + 1, Instant::ZERO)
        {
            self.counts.add(Counter::CongestionEchoes);
            self.announce_reduction = true;
        }
        Ok(())
    }

    fn advance(&mut self, ack: u64, segment: &Segment<'_>, now: Instant, buffers: &mut Buffers) {
        let (bytes, min_rtt) = ((ack - self.acked) as u32, self.min_rtt());
        let measured = self.board().and_then(|board| board.acknowledge(ack, now, min_rtt));
        // A receiver that skipped a gap acknowledges late, with no segment to prompt it.
        let echoed = || self.echoed_round_trip(segment, now).filter(|_| !self.agreed.best_effort);
        if let Some(rtt) = measured.filter(|_| !self.path.was_interrupted()).or_else(echoed) {
            self.take_round_trip(rtt);
        }
        self.congestion.grow(bytes, ack, self.sent, self.min_rtt());
        self.release(ack, true, now, buffers);
        self.release_abandoned(now, buffers);
        self.path.note_progress();
    }

    /// The handshake's sample is only a stand-in, so that a slow one does not linger.
    fn take_round_trip(&mut self, rtt: Duration) {
        if self.min_rtt.is_none() {
            self.rtt = Default::default();
        }
        self.rtt.sample(rtt);
        self.congestion.note_rtt(rtt);
        let micros = rtt.as_micros().try_into().unwrap_or(u32::MAX);
        self.min_rtt = Some(self.min_rtt.map_or(micros, |lowest| lowest.min(micros)));
    }

    /// Moves SND.UNA to `end`, by an acknowledgement or by giving up.
    pub(super) fn release(
        &mut self,
        end: u64,
        delivered: bool,
        now: Instant,
        buffers: &mut Buffers,
    ) {
        let sdus = self
            .sending
            .as_mut()
            .map_or(0, |sending| sending.buffer.release(&mut buffers.outbound, end, delivered));
        self.events.acknowledge(sdus, (end.min(self.queued) - self.acked.min(self.queued)) as u32);
        self.acked = end;
        (self.retries, self.tail_probed) = (0, false);
        self.waiting_since = self.waiting_since.filter(|_| !delivered);
        self.note_data_progress(now);
        // RFC 6298 5.3
        self.timers.stop(Timer::Retransmit);
        self.timers.stop(Timer::Loss);
        if self.sent > end {
            self.start_retransmit_timer(now);
            self.start_tail_timer(now);
        } else if end >= self.queued {
            self.drop_sending(buffers);
        }
    }

    /// 3.3.2.2.8: as if the oldest segments had been acknowledged, where they were given up.
    pub(super) fn release_abandoned(&mut self, now: Instant, buffers: &mut Buffers) {
        while let Some(board) = self.board()
            && let Some(oldest) = board.oldest().filter(|oldest| oldest.fate == Fate::Abandoned)
        {
            board.acknowledge(oldest.end, now, Duration::ZERO);
            let abandoned = self.abandoned.get_or_insert_default();
            match abandoned.back_mut() {
                Some(last) if last.offset + last.len == oldest.start => {
                    last.len = oldest.end - last.offset
                }
                _ => abandoned
                    .push_back(Gap { offset: oldest.start, len: oldest.end - oldest.start }),
            }
            self.counts.add(Counter::Abandoned);
            self.release(oldest.end, false, now, buffers);
        }
    }

    fn take_sack(&mut self, segment: &Segment<'_>, now: Instant) -> bool {
        let (ours, acked, sent, min_rtt) = (self.ours, self.acked, self.sent, self.min_rtt());
        if !self.agreed.sack {
            return false;
        }
        let blocks = segment.options.sack_blocks.iter().filter_map(|block| {
            let block = u64::from_be_bytes(*block);
            let [start, end] =
                [(block >> 32) as u32, block as u32].map(|seq| ours.offset(seq, acked));
            (0 <= start && start < end && end <= sent as i64).then_some((start as u64, end as u64))
        });
        let any = !segment.options.sack_blocks.is_empty();
        if let Some(rtt) =
            self.board().filter(|_| any).and_then(|board| board.take_sack(blocks, now, min_rtt))
        {
            self.take_round_trip(rtt);
        }
        self.detect_losses(now)
    }

    /// RFC 8985 6.2. Returns whether a segment has turned out lost.
    pub(super) fn detect_losses(&mut self, now: Instant) -> bool {
        let recovering = self.congestion.is_recovering(self.acked);
        let slack = if recovering { Duration::ZERO } else { self.min_rtt() / 4 };
        let (any, again) =
            self.board().map_or((false, None), |board| board.detect_losses(now, slack));
        if let Some(again) = again {
            self.timers.set(Timer::Loss, again);
        }
        any
    }

    /// 3.5.3.3
    fn take_snacks(&mut self, ack: u64, segment: &Segment<'_>, now: Instant) -> bool {
        let mut any = false;
        if !self.agreed.snack {
            return any;
        }
        for snack in segment.options.snacks() {
            self.counts.add(Counter::SnacksReceived);
            let (unit, recent) =
                (u64::from(self.full_segment(self.connection_id.is_some())), self.round_trip());
            for (offset, size) in snack.holes().filter(|&(_, size)| size > 0) {
                let start = ack + u64::from(offset) * unit;
                any |= self.board().is_some_and(|board| {
                    board.lose_range(start, start + u64::from(size) * unit, now, recent)
                });
            }
        }
        any
    }

    /// Fast retransmit and the partial acknowledgement, for peers without SACK (RFC 6582).
    fn infer_loss(&mut self, is_duplicate: bool, now: Instant) -> bool {
        let acked = self.acked;
        if self.agreed.sack {
            return false;
        }
        if is_duplicate {
            self.congestion.note_duplicate_ack(acked);
        }
        // Copies that we sent on purpose draw duplicates of their own.
        let third = is_duplicate
            && self.congestion.duplicate_acks == DUPLICATE_THRESHOLD
            && self.link().transmissions <= 1;
        let Some(board) = self.board() else { return false };
        let partial = board.lose_oldest_if_overtaken();
        let fast = third && board.lose_range(acked, acked + 1, now, Duration::MAX);
        // It goes whatever the window, since no further duplicates may come to open that.
        self.owed.forced |= partial;
        partial || fast
    }

    /// 3.4.2.8.2
    pub(super) fn respond_to_loss(&mut self, now: Instant) {
        let undo_until = now + self.retransmit_timeout();
        if self.loss_is_congestion(now) && self.congestion.reduce(self.acked, self.sent, undo_until)
        {
            (self.owed.forced, self.announce_reduction) = (true, self.agreed.ecn);
        }
    }
}
