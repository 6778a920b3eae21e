//! Which data goes next: lost before new, within the windows and the rate.

use super::pacing::RECORD_OPTION_LEN;
use super::timers::Timer;
use super::{Close, Tcp};
use crate::scps::counters::Counter;
use crate::{Buffers, Instant, Sent};

/// The second octet of a compressed header's bit-vector, padded.
const COMPRESSED_FLAGS_LEN: u64 = 2;

impl Tcp {
    pub(super) fn transmit_data(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        if let Some((start, end)) =
            self.sending.as_ref().map(|sending| sending.last_sent).filter(|_| self.owed.copies > 0)
        {
            if start >= self.acked {
                self.pace(start, end, now)?;
                self.owed.copies -= 1;
                self.emit_data(start, end, false, now, buffers, out);
                self.give_up_unrepeatable(now, buffers);
                return Some(Sent::Fresh);
            }
            self.owed.copies = 0;
        }
        self.join_path(now);
        let lost = self.next_lost(now, buffers);
        // A closed window gets one segment for each timeout (RFC 9293 3.8.6.1).
        let is_shut_out = !self.owed.forced && lost.is_some() && self.peer_window == 0;
        let Some((start, end)) =
            lost.or_else(|| self.next_new(now, buffers)).filter(|_| !is_shut_out)
        else {
            self.rest_on_path();
            return None;
        };
        // FIN may be all that there is to send.
        self.sending(&mut buffers.spares);
        if self.sent == self.acked && now - self.last_data_sent > self.retransmit_timeout() {
            self.congestion.restart();
        }
        if !self.owed.forced && !self.is_admitted(end - start, now) {
            return None;
        }
        self.pace(start, end, now)?;

        // 3.3.2.2.5: R1 is below R2.
        let r1 = self.settings.r1.min(self.transmission_limit().map_or(u8::MAX, |r2| r2 - 1));
        let sending = self.sending(&mut buffers.spares);
        sending.last_sent = (start, end);
        let stamp = sending.share.as_mut().map(|share| share.note_sent(end - start, now));
        if sending.board.transmit(start, end, stamp.unwrap_or_default(), now) == r1 {
            self.counts.add(Counter::R1Reached);
        }
        // The upper layer may have more, and would otherwise wait for an acknowledgement.
        if end == self.queued && std::mem::take(&mut self.has_met_goal) {
            self.timers.set(Timer::Pace, now);
        }
        (self.sent, self.last_data_sent, self.owed.forced) = (self.sent.max(end), now, false);
        self.owed.copies = self.link().transmissions.saturating_sub(1);
        if start == self.acked {
            self.timers.stop(Timer::Retransmit);
        }
        self.start_retransmit_timer(now);
        if lost.is_none() {
            self.note_new_segment(start, end);
            self.start_tail_timer(now);
        }
        self.emit_data(start, end, lost.is_none(), now, buffers, out);
        self.give_up_unrepeatable(now, buffers);
        Some(if lost.is_some() { Sent::Again } else { Sent::Fresh })
    }

    /// R2, where this connection gives segments up.
    fn transmission_limit(&self) -> Option<u8> {
        self.settings
            .best_effort
            .as_ref()
            .map(|limits| limits.r2)
            .filter(|&r2| r2 > 0 && self.agreed.best_effort)
    }

    /// 3.3.2.2.7 b
    fn give_up_unrepeatable(&mut self, now: Instant, buffers: &mut Buffers) {
        if self.transmission_limit() == Some(1)
            && self.owed.copies == 0
            && let Some(sending) =
                self.sending.as_mut().filter(|sending| sending.last_sent.1 <= self.queued)
        {
            sending.board.abandon(sending.last_sent.1);
            self.release_abandoned(now, buffers);
        }
    }

    pub(super) fn ends_record(&self, end: u64) -> bool {
        self.settings.records
            && self
                .sending
                .as_ref()
                .is_some_and(|sending| sending.buffer.sdu_end(end.saturating_sub(1)) == Some(end))
    }

    /// The room of a segment that ends a record.
    fn record_segment_len(&self) -> u64 {
        u64::from(self.segment_len)
            - if self.connection_id.is_some() { 0 } else { RECORD_OPTION_LEN }
    }

    fn next_lost(&mut self, now: Instant, buffers: &mut Buffers) -> Option<(u64, u64)> {
        // Segments are cut anew only after the path's MTU has shrunk.
        loop {
            let (full, short, records) =
                (u64::from(self.segment_len), self.record_segment_len(), self.settings.records);
            let sending = &mut **self.sending.as_mut()?;
            let ends_record = |end: u64| records && sending.buffer.sdu_end(end - 1) == Some(end);
            let lost =
                sending.board.next_lost(|lost| if ends_record(lost.end) { short } else { full })?;
            if self.suspect_black_hole(&lost, now) {
                continue;
            }
            // FIN is never given up.
            if lost.end > self.queued
                || self.transmission_limit().is_none_or(|r2| lost.transmissions < r2)
            {
                return Some((lost.start, lost.end));
            }
            self.board()?.abandon(lost.end);
            self.release_abandoned(now, buffers);
        }
    }

    fn next_new(&mut self, now: Instant, buffers: &mut Buffers) -> Option<(u64, u64)> {
        let start = self.sent;
        if start >= self.queued {
            return self.next_fin(now);
        }
        let sending = self.sending.as_ref().filter(|sending| !sending.board.is_full())?;
        // 3.3.1.3.4: a record's last byte is its segment's last.
        let limit =
            sending.buffer.sdu_end(start).filter(|_| self.settings.records).unwrap_or(self.queued);
        let flags_len = if self.announce_reduction && self.connection_id.is_some() {
            COMPRESSED_FLAGS_LEN
        } else {
            0
        };
        let mut len = (limit - start).min(u64::from(self.segment_len) - flags_len);
        if self.settings.records && start + len == limit {
            len = len.min(self.record_segment_len());
        }
        // A probe for a larger size needs data behind it, whose arrival shows its loss.
        let probe = self.size_to_probe(now).filter(|&probe| {
            flags_len == 0 && (limit - start).min(self.usable_window()) >= 2 * probe
        });
        len = probe.unwrap_or(len);
        let is_small =
            start + len == self.queued && len < self.record_segment_len() && !self.settings.records;
        if self.settings.nagle && is_small && self.sent > self.acked && self.close == Close::NotYet
        {
            return None;
        }
        if self.usable_window() < len {
            self.slide_best_effort_window(now, buffers);
        }
        // RFC 9293 3.8.6.2.1: no segment is cut small for the window's sake, unless the window is
        // small itself or the wait has grown long.
        let usable = self.usable_window();
        let widest = u64::from(self.max_peer_window).min(self.send_limit());
        if usable >= len || (usable > 0 && (self.owed.forced || 2 * usable >= widest)) {
            return Some((start, start + len.min(usable)));
        }
        if self.sent == self.acked {
            self.start_persist_timer(now);
        }
        None
    }

    /// FIN waits for room like data. Beyond the window it would make all of our later
    /// acknowledgements unacceptable too (RFC 9293 3.10.7.4).
    fn next_fin(&mut self, now: Instant) -> Option<(u64, u64)> {
        if self.sent >= self.end_of_output() {
            return None;
        }
        if self.usable_window() == 0 && self.sent == self.acked {
            self.start_persist_timer(now);
        }
        (self.usable_window() > 0).then_some((self.sent, self.sent + 1))
    }

    /// The end of what is queued, with FIN once that is to follow.
    pub(super) fn end_of_output(&self) -> u64 {
        self.queued + u64::from(self.close == Close::Fin)
    }

    /// Best effort gives data up when its pipe is full, so that keeps its size.
    fn send_limit(&self) -> u64 {
        let link = self.link();
        if self.agreed.best_effort { link.send_pipe() } else { link.send_limit() }.into()
    }

    pub(super) fn usable_window(&self) -> u64 {
        (self.acked + u64::from(self.peer_window).min(self.send_limit())).saturating_sub(self.sent)
    }

    /// 3.3.2.2.8: a full window gives up its oldest segment. We wait until that one's acknowledgement
    /// is overdue, or a sender would discard all that it has whenever the receiver is slower.
    fn slide_best_effort_window(&mut self, now: Instant, buffers: &mut Buffers) {
        let overdue = self.round_trip() * 2;
        if self.transmission_limit().is_some()
            && let Some(board) = self.board()
            && let Some(oldest) = board.oldest().filter(|oldest| now - oldest.sent_at > overdue)
        {
            board.abandon(oldest.end);
            self.release_abandoned(now, buffers);
        }
    }
}
