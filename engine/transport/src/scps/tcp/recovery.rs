//! What the peer reports missing or doubled (SACK, D-SACK, SNACK, duplicates), and how the sender
//! responds.

use std::time::Duration;

use super::timers::Timer;
use super::{Sending, Tcp};
use crate::Instant;
use crate::scps::Congestion;
use crate::scps::counters::Counter;
use crate::scps::wire::tcp::Segment;

/// RFC 5681 3.2.
const DUPLICATE_THRESHOLD: u16 = 3;
/// The rounds with losses after which a widened reordering window narrows again (RFC 8985 6.2).
const REORDERING_PERSISTS: u8 = 16;
/// What scheduling may add to a round trip without a queue.
const DELAY_NOISE: Duration = Duration::from_millis(5);

/// How long a segment may be overtaken before it counts as lost.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reordering {
    /// In quarters of the least round trip. 0 until the path has reordered.
    steps: u8,
    recoveries: u8,
}

impl Tcp {
    /// `ack` is the segment's acknowledgement, which has been taken.
    pub(super) fn take_reports(
        &mut self,
        ack: u64,
        segment: &Segment<'_>,
        is_duplicate: bool,
        now: Instant,
    ) {
        self.take_sack(ack, segment, now);
        self.take_snacks(ack, segment, now);
        let is_partial = !self.agreed.sack && self.take_duplicate(is_duplicate, now);
        self.adapt_to_disorder();
        if self.detect_losses(now) | is_partial {
            self.respond_to_loss(now);
        }
        if !self.peer_sacks {
            self.presume_delivered(is_duplicate, now);
        }
        self.report_to_path(now);
    }

    /// Without SACK, nothing acknowledges what arrives beyond a hole, and it would stay in flight.
    fn presume_delivered(&mut self, is_duplicate: bool, now: Instant) {
        let (smoothed, snack) = (self.round_trip(), self.agreed.snack);
        let Some(Sending { board, share, latest_rtt, .. }) = self.sending.as_deref_mut() else {
            return;
        };
        if snack && board.has_hole() && (is_duplicate || share.is_some()) {
            // A round trip after a segment was sent, SNACK would have reported it.
            board.presume_delivered(now, smoothed.max(*latest_rtt));
        }
    }

    fn take_sack(&mut self, ack: u64, segment: &Segment<'_>, now: Instant) {
        let (ours, acked, sent, min_rtt) = (self.ours, self.acked, self.sent, self.min_rtt());
        if !self.agreed.sack || segment.options.sack_blocks.is_empty() {
            return;
        }
        self.peer_sacks = true;
        let blocks = segment.options.sack_blocks.iter().filter_map(|block| {
            let block = u64::from_be_bytes(*block);
            let [start, end] =
                [(block >> 32) as u32, block as u32].map(|seq| ours.offset(seq, acked));
            (0 <= start && start < end && end <= sent as i64).then_some((start as u64, end as u64))
        });
        // RFC 2883 section 5: a first block that was acknowledged already reports a duplicate.
        let mut leading = blocks.clone();
        let duplicate = leading.next().filter(|&(start, end)| {
            end <= ack || leading.next().is_some_and(|second| second.0 <= start && end <= second.1)
        });
        if duplicate.is_some() {
            self.counts.add(Counter::DuplicatesReported);
        }
        let Some(board) = self.board() else { return };
        if let Some((start, end)) = duplicate {
            board.note_needless(start, end);
        }
        if let Some(rtt) = board.take_sack(blocks, now, min_rtt) {
            self.take_round_trip(rtt);
        }
    }

    /// 3.5.3.3. SACK says all that SNACK does and more, so a peer that sends both is held to SACK.
    fn take_snacks(&mut self, ack: u64, segment: &Segment<'_>, now: Instant) {
        if !self.agreed.snack {
            return;
        }
        for snack in segment.options.snacks() {
            self.counts.add(Counter::SnacksReceived);
            let (unit, recent, is_needed) = (
                u64::from(self.full_segment(self.connection_id.is_some())),
                self.round_trip(),
                !self.peer_sacks,
            );
            for (offset, size) in snack.holes().filter(|&(_, size)| size > 0 && is_needed) {
                let start = ack + u64::from(offset) * unit;
                let hole = (start, start + u64::from(size) * unit);
                let rtt = self.board().and_then(|board| board.suspect(hole, now, recent));
                // A report that takes much longer is the repeat of one that was lost.
                if let Some(rtt) = rtt.filter(|&rtt| (recent / 2..recent * 2).contains(&rtt)) {
                    self.take_indirect_round_trip(rtt);
                }
            }
        }
    }

    /// While there are holes, these are all that a window without SACK learns of the queue.
    fn take_indirect_round_trip(&mut self, rtt: Duration) {
        let is_windowed = self.link().congestion != Congestion::Rate;
        if let Some(sending) = self.sending.as_mut().filter(|_| is_windowed) {
            (sending.board.feedback.rtt, sending.latest_rtt) = (Some(rtt), rtt);
            self.rtt.sample(rtt);
            self.congestion.note_rtt(rtt);
        }
    }

    /// Fast retransmit for peers without SACK. Returns whether the acknowledgement was a partial one
    /// (RFC 6582).
    fn take_duplicate(&mut self, is_duplicate: bool, now: Instant) -> bool {
        let acked = self.acked;
        if is_duplicate {
            self.congestion.note_duplicate_ack(acked);
        }
        // Copies that we sent on purpose draw duplicates of their own.
        let third = is_duplicate
            && self.congestion.duplicate_acks == DUPLICATE_THRESHOLD
            && self.link().transmissions <= 1;
        let Some(board) = self.board() else { return false };
        let is_partial = board.lose_oldest_if_overtaken();
        if third {
            board.suspect((acked, acked + 1), now, Duration::MAX);
        }
        // It goes whatever the window, since no further duplicates may come to open that.
        self.owed.forced |= is_partial;
        is_partial
    }

    /// RFC 8985 6.2, step 4. The window widens by one step in a round trip.
    pub(super) fn adapt_to_disorder(&mut self) {
        let Some(sending) = self.sending.as_mut() else { return };
        let (board, reordering) = (&mut sending.board, &mut self.reordering);
        let disorder = std::mem::take(&mut board.disorder);
        if disorder.all_needless {
            self.congestion.restore();
            self.congestion.end_recovery();
        }
        reordering.steps = reordering.steps.max(disorder.reordered.into());
        sending.had_needless |= disorder.needless;
        if disorder.needless && reordering.steps == 0 {
            (reordering.steps, sending.had_needless) = (1, false);
        }
        if self.acked < sending.round_end {
            return;
        }
        sending.round_end = self.sent;
        let had_losses = std::mem::take(&mut board.lost_in_round) > 0;
        reordering.recoveries += u8::from(had_losses);
        if std::mem::take(&mut sending.had_needless) {
            *reordering = Reordering { steps: reordering.steps.saturating_add(1), recoveries: 0 };
        } else if reordering.recoveries >= REORDERING_PERSISTS {
            *reordering = Reordering { steps: reordering.steps.min(1), recoveries: 0 };
        }
    }

    /// Returns whether a segment has turned out lost.
    pub(super) fn detect_losses(&mut self, now: Instant) -> bool {
        let quarter = self.min_rtt() / 4;
        let slack = (quarter * self.reordering.steps.into()).min(self.round_trip());
        let is_sure = self.reordering.steps == 0 && self.congestion.is_recovering(self.acked);
        // A model does not slow down for one loss, so an early retransmission risks little.
        let least = if self.congestion.is_bbr() { quarter / 4 } else { quarter };
        let sack_slack = if is_sure { Duration::ZERO } else { slack.max(least) };
        let Some(sending) = &mut self.sending else { return false };
        let reported = sending.board.convict(now, slack);
        let overtaken = match self.agreed.sack {
            true => sending.board.detect_losses(now, sack_slack),
            false => (false, None),
        };
        let due = reported.1.into_iter().chain(overtaken.1).min();
        let was_waiting = std::mem::replace(&mut sending.awaits_reordering, due.is_some());
        if let Some(due) = due {
            self.timers.set(Timer::Loss, due);
        } else if was_waiting {
            self.timers.stop(Timer::Loss);
            self.start_tail_timer(now);
        }
        reported.0 || overtaken.0
    }

    /// 3.4.2.8.2. A model of the path makes its own sense of losses.
    pub(super) fn respond_to_loss(&mut self, now: Instant) {
        if self.congestion.is_bbr() || self.has_lost_size_probe() {
            return;
        }
        let (acked, sent) = (self.acked, self.sent);
        let is_reduced = if self.loss_is_congestion(now) {
            self.congestion.reduce(acked, sent, now + self.retransmit_timeout())
        } else {
            self.overflow().is_some_and(|kept| self.congestion.reduce_to(kept, acked, sent))
        };
        if is_reduced {
            (self.owed.forced, self.announce_reduction) = (true, self.agreed.ecn);
            self.board().into_iter().for_each(|board| board.begin_recovery());
        }
    }

    /// RFC 8985 7.4.2: a tail loss probe has repaired a loss, unless the peer shows that it had both
    /// copies before it acknowledges later data. `ack` has not been taken yet.
    pub(super) fn judge_tail_probe(&mut self, ack: u64, segment: &Segment<'_>, now: Instant) {
        let Some(end) = self.congestion.answered_probe(ack) else { return };
        let is_later = ack as u32 != end;
        let is_needless = match segment.options.sack_blocks.first() {
            Some(block) => u64::from_be_bytes(*block) as u32 == self.ours.seq(end.into()),
            None => !is_later && ack == self.acked && segment.len() == 0,
        };
        if is_needless || is_later {
            self.congestion.forget_probe();
        }
        if is_needless || !is_later {
            return;
        }
        let (kept, undo_until) = match self.loss_is_congestion(now) {
            true => (Some(self.congestion.kept_after_loss()), now + self.retransmit_timeout()),
            false => (self.overflow(), Instant::ZERO),
        };
        if let Some(kept) = kept {
            self.congestion.reduce_after_repair(kept, undo_until);
            self.announce_reduction = self.agreed.ecn;
            self.board().into_iter().for_each(|board| board.forgo_undo());
        }
    }

    /// What a round trip may exceed the least by without a queue. The peer is taken to acknowledge as
    /// rarely as we do.
    pub(super) fn delay_noise(&self) -> Duration {
        let link = self.link();
        DELAY_NOISE + if link.ack_every > 2 { link.ack_delay } else { Duration::ZERO }
    }

    /// Whether a loss that would be put down to corruption comes from a full queue after all, and
    /// then the part of the window to keep. A long queue shows in the round trip, and a short one by
    /// losing more than noise would.
    fn overflow(&self) -> Option<f64> {
        let (link, least, rtt) = (self.link(), self.min_rtt(), self.round_trip());
        if link.congestion == Congestion::Rate {
            return None;
        }
        let lost = self.sending.as_ref()?.board.lost_in_round;
        if !least.is_zero() && rtt > least * 5 / 4 + self.delay_noise() {
            Some(least.div_duration_f64(rtt).max(0.5))
        } else {
            let is_heavy =
                lost >= 8 * u64::from(self.segment_len) && 6 * lost > self.congestion.window();
            is_heavy.then_some(0.7)
        }
    }
}
