//! The checks on an arriving segment, in the order of RFC 9293 3.10.7.4, with those of RFC 5961
//! against blind attacks and PAWS (RFC 7323 section 5).

use std::time::Duration;

use super::timers::Timer;
use super::{State, Tcp};
use crate::scps::counters::Counter;
use crate::scps::wire::tcp::{CWR, ECE, RST, SYN, Segment};
use crate::scps::wire::{Packet, ip};
use crate::{Buffers, DropReason, Ending, Instant, Sent};

/// Between the answers to segments without data that we reject, so that two confused ends cannot
/// keep each other busy (RFC 5961 section 7).
const CHALLENGE_MILLIS: u32 = 100;
/// After this long the peer's timestamp may have wrapped (RFC 7323 5.5), if it ticks in microseconds
/// as the reference implementation's does.
const TIMESTAMP_LIFETIME: Duration = Duration::from_secs(2000);
/// How far ahead a best-effort sender may have got without us.
const MAX_SKIP: i64 = 1 << 30;

impl Tcp {
    pub(in crate::scps) fn arrive(
        &mut self,
        packet: &Packet<'_>,
        segment: &Segment<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        if packet.protocol == ip::COMPRESSED {
            self.counts.add(Counter::CompressedReceived);
            self.check_pseudo_header(packet.summed_as)?;
        }
        match self.state {
            State::SynSent => return self.arrive_syn_sent(packet, segment, now, buffers),
            State::SynReceived => self.syn_repeats.note_request(packet.len.into()),
            State::Established => {}
            // The peer sends its FIN again if our last acknowledgement was lost. A reset does not
            // cut the wait short (RFC 1337).
            State::TimeWait if segment.len() > 0 && !segment.has(RST) => {
                self.prolong_time_wait(segment, now);
                return self.challenge(DropReason::Closed, segment, now);
            }
            _ => return Err(DropReason::Closed),
        }
        // 3.6.2.6: a compressed header without a number takes none.
        let start =
            segment.seq.map_or(self.received as i64, |seq| self.theirs.offset(seq, self.received));
        if segment.has(RST) {
            return self.arrive_reset(start, segment, now);
        }
        if segment.has(SYN) {
            return self.arrive_syn(start, segment, now, buffers);
        }
        if self.agreed.transactions && segment.options.count != Some(self.agreed.peer_count) {
            return Err(DropReason::Unexpected);
        }
        if let Err(reason) = self.check_timestamp(segment, now) {
            return self.challenge(reason, segment, now);
        }
        if let Err(reason) = self.check_window(start, segment) {
            // A repeat is echoed too, or a lost acknowledgement would lengthen the round trip.
            if self.is_plausible_repeat(start, segment) {
                self.take_timestamp(start, segment, now);
                if reason == DropReason::Duplicate && self.link().transmissions <= 1 {
                    self.note_duplicate(start, start + segment.data.len() as i64);
                }
            }
            return self.challenge(reason, segment, now);
        }
        if self.state == State::SynReceived {
            self.arrive_syn_received(segment, now, buffers)?;
        }
        if let Some(ack) = segment.ack
            && let Err(reason) = self.take_acknowledgement(ack, start, segment, now, buffers)
        {
            return self.challenge(reason, segment, now);
        }
        self.note_peer_alive(now);
        self.take_signals(packet, start, segment, now);
        let taken = if segment.len() > 0 {
            self.take_payload(start, segment, now, buffers)
        } else {
            Ok(())
        };
        self.end_if_done();
        taken
    }

    /// Whether the segment acknowledges all that the peer has before, and nothing that we have not sent.
    pub(in crate::scps) fn is_acknowledged_by(&self, segment: &Segment<'_>) -> bool {
        let offset = segment.ack.map(|ack| self.ours.offset(ack, self.acked));
        offset.is_some_and(|ack| (self.acked as i64..=self.sent as i64).contains(&ack))
    }

    /// 105 and 106 differ by one, so taking either would let single-bit errors pass the checksum. The
    /// peer is held to the number that it used first, unless the next two packets use the other.
    fn check_pseudo_header(&mut self, summed_as: Option<u8>) -> Result<(), DropReason> {
        let number = summed_as
            .filter(|&number| number == ip::COMPRESSED || number == self.protocol)
            .ok_or(DropReason::Checksum)?;
        let agreed = &mut self.agreed;
        let (usual, last) = agreed.summed_as.unwrap_or((number, number));
        agreed.sum_is_settled |= agreed.summed_as.is_some() && number == usual;
        let takes_over = number == last && !agreed.sum_is_settled;
        agreed.summed_as = Some((if takes_over { number } else { usual }, number));
        if number == usual { Ok(()) } else { Err(DropReason::Checksum) }
    }

    /// Answers with an acknowledgement that says where we are.
    pub(super) fn challenge(
        &mut self,
        reason: DropReason,
        segment: &Segment<'_>,
        now: Instant,
    ) -> Result<(), DropReason> {
        // Copies that were sent on purpose do not each need one (3.7.3).
        let retransmission =
            !segment.has(SYN | RST) && !segment.data.is_empty() && self.link().transmissions <= 1;
        let millis = Self::timestamp(0, now);
        if retransmission || millis.wrapping_sub(self.challenged_at) >= CHALLENGE_MILLIS {
            if !retransmission {
                self.challenged_at = millis;
            }
            self.owe_ack();
            if self.state == State::SynReceived {
                self.owed.syn.get_or_insert(Sent::Again);
            }
        }
        Err(reason)
    }

    fn arrive_reset(
        &mut self,
        start: i64,
        segment: &Segment<'_>,
        now: Instant,
    ) -> Result<(), DropReason> {
        // The peer may have numbered it before it knew that we had its FIN, or its last data.
        let exact = [self.received, self.last_ack, self.peer_fin.min(self.received)];
        if exact.iter().any(|&offset| offset as i64 == start) {
            self.end(if self.opened { Ending::PeerReset(0) } else { Ending::Refused(0) }, false);
            Ok(())
        } else if (self.received as i64..=self.edge as i64).contains(&start) {
            self.challenge(DropReason::Unexpected, segment, now)
        } else {
            Err(DropReason::OutOfWindow)
        }
    }

    fn arrive_syn(
        &mut self,
        start: i64,
        segment: &Segment<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let repeated = start == -1;
        match (self.state, segment.ack) {
            (State::SynReceived, None) if repeated => {
                // RFC 3168 6.1.1.1: a peer whose SYN went unanswered may try without ECN.
                self.agreed.ecn &= segment.has(ECE) && segment.has(CWR);
                if self.check_timestamp(segment, now).is_ok() {
                    self.take_timestamp(start, segment, now);
                }
                self.owed.syn.get_or_insert(Sent::Again);
                Err(DropReason::Duplicate)
            }
            // The other half of a simultaneous open.
            (State::SynReceived, Some(_)) if repeated => {
                self.arrive_syn_received(segment, now, buffers).map(|()| self.owe_ack())
            }
            _ => self.challenge(
                if repeated { DropReason::Duplicate } else { DropReason::Unexpected },
                segment,
                now,
            ),
        }
    }

    fn check_timestamp(&self, segment: &Segment<'_>, now: Instant) -> Result<(), DropReason> {
        let (recent, taken_at) = (self.recent_timestamp, self.timestamp_taken_at);
        let is_old = |stamp: u32| {
            stamp.wrapping_sub(recent).cast_signed() < 0 && now - taken_at < TIMESTAMP_LIFETIME
        };
        if self.agreed.timestamps && segment.options.timestamp.is_some_and(is_old) {
            Err(DropReason::Duplicate)
        } else {
            Ok(())
        }
    }

    /// A segment at the edge of a closed window passes, for its acknowledgement. So does a bare one
    /// that is numbered after the octet with which the peer probed the window.
    fn check_window(&self, start: i64, segment: &Segment<'_>) -> Result<(), DropReason> {
        let (received, end) = (self.received as i64, start + i64::from(segment.len()));
        let edge = self.edge.max(self.received) as i64
            + if self.agreed.best_effort { MAX_SKIP } else { 0 };
        if end < received || (end == received && start < end) {
            Err(DropReason::Duplicate)
        } else if start > edge + i64::from(start == end) {
            Err(DropReason::OutOfWindow)
        } else {
            Ok(())
        }
    }

    /// A forged timestamp would have PAWS reject the peer, so it has to be as hard to guess as
    /// forged data (RFC 5961 5.2).
    fn is_plausible_repeat(&self, start: i64, segment: &Segment<'_>) -> bool {
        let acceptable = self.acked as i64 - i64::from(self.max_peer_window)..=self.sent as i64;
        start >= self.received.saturating_sub(self.receive_pipe() as u64) as i64
            && segment.ack.is_none_or(|ack| acceptable.contains(&self.ours.offset(ack, self.acked)))
    }

    /// RFC 7323 4.3. A compressed acknowledgement has no number to prove it the latest.
    fn take_timestamp(&mut self, start: i64, segment: &Segment<'_>, now: Instant) {
        let counts = start <= self.last_ack as i64 && segment.seq.is_some();
        if let Some(stamp) = segment.options.timestamp.filter(|_| counts) {
            (self.recent_timestamp, self.timestamp_taken_at) = (stamp, now);
        }
    }

    fn take_signals(
        &mut self,
        packet: &Packet<'_>,
        start: i64,
        segment: &Segment<'_>,
        now: Instant,
    ) {
        self.take_timestamp(start, segment, now);
        // RFC 3168 6.1.3
        if self.agreed.ecn {
            self.echo_congestion &= !segment.has(CWR);
            if packet.congestion_experienced && !std::mem::replace(&mut self.echo_congestion, true)
            {
                self.owe_ack();
            }
        }
        if segment.options.corruption && self.agreed.scps {
            self.take_corruption_notice(now);
        }
        // Reports that had stopped for want of any answer go on.
        if let Some(early) =
            self.early.as_mut().filter(|_| self.agreed.snack && !self.timers.is_set(Timer::Snack))
        {
            early.unanswered = 0;
            self.timers.set(Timer::Snack, now);
        }
    }

    pub(super) fn owe_ack(&mut self) {
        self.owed.acks = self.owed.acks.max(1);
    }
}
