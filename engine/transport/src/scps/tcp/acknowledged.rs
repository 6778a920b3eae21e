//! What the peer says about our data: acknowledgement, window and ECN echo.

use std::num::NonZeroU32;
use std::time::Duration;

use super::Tcp;
use super::scoreboard::Fate;
use super::timers::Timer;
use crate::scps::counters::Counter;
use crate::scps::wire::tcp::{ECE, Segment};
use crate::{Buffers, DropReason, Gap, Instant};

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
            && (window == self.peer_window || (window > self.peer_window && self.agreed.snack));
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
            self.waiting_since = Instant::NEVER;
        }
        self.note_link_answer(now);
        self.judge_tail_probe(ack as u64, segment, now);
        if ack > acked {
            self.advance(ack as u64, segment, now, buffers);
        }
        self.take_reports(ack as u64, segment, is_duplicate, now);
        // 3.4.2.5: congestion, whatever the default source of loss.
        if self.agreed.ecn
            && segment.has(ECE)
            && !self.announce_reduction
            && self.congestion.reduce(self.acked, self.sent + 1, Instant::ZERO)
        {
            self.counts.add(Counter::CongestionEchoes);
            self.announce_reduction = true;
            self.board().into_iter().for_each(|board| board.forgo_undo());
            self.share().into_iter().for_each(|share| share.note_congestion(now));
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
            let is_blind = !self.peer_sacks;
            if let Some(board) = self.board().filter(|_| is_blind) {
                board.feedback.rtt.get_or_insert(rtt);
            }
        }
        self.note_probe_delivered(ack, now);
        if ack >= self.sent {
            // A probe that the pace has held back until now will never leave.
            if self.owed.forced {
                self.congestion.forget_probe();
            }
            // The scoreboard is about to go.
            self.adapt_to_disorder();
            self.report_to_path(now);
        }
        self.congestion.grow(bytes, ack, self.sent, (self.min_rtt(), self.delay_noise()));
        self.release(ack, true, now, buffers);
        self.release_abandoned(now, buffers);
        self.path.note_progress();
    }

    /// The handshake's sample is only a stand-in, so that a slow one does not linger.
    pub(super) fn take_round_trip(&mut self, rtt: Duration) {
        if self.min_rtt.is_none() {
            self.rtt = Default::default();
        }
        self.rtt.sample(rtt);
        self.congestion.note_rtt(rtt);
        self.sending.iter_mut().for_each(|sending| sending.latest_rtt = rtt);
        let micros = NonZeroU32::new(rtt.as_micros().try_into().unwrap_or(u32::MAX));
        let micros = micros.unwrap_or(NonZeroU32::MIN);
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
        self.waiting_since = if delivered { Instant::NEVER } else { self.waiting_since };
        self.note_data_progress(now);
        // RFC 6298 5.3
        self.timers.stop(Timer::Retransmit);
        if !self.awaits_reordering() {
            self.timers.stop(Timer::Loss);
        }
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
}
