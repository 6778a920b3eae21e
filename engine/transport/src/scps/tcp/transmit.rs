//! Chooses the next segment to send in each state, and writes its header.

use super::timers::Timer;
use super::{State, Tcp};
use crate::pool::Pool;
use crate::scps::counters::Counter;
use crate::scps::wire::compressed::{self, Compressor};
use crate::scps::wire::ip::Envelope;
use crate::scps::wire::options;
use crate::scps::wire::tcp::{CWR, ECE, FIN, Header, PSH, RST};
use crate::{Buffers, Instant, Sent};

/// A receiver may be far behind a sender that gave data up, and a probe has to be old for it too.
const BEST_EFFORT_PROBE_AGE: u32 = 1 << 30;

impl Tcp {
    pub(in crate::scps) fn transmit(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        if self.state == State::Ended {
            return self.transmit_last(now, buffers, out);
        }
        if let Some(seq) = self.owed.reset.take() {
            return Some(self.emit_reset(seq, None, out));
        }
        match self.state {
            State::SynSent | State::SynReceived => self.transmit_syn(now, buffers, out),
            State::Established => self.transmit_established(now, buffers, out),
            _ => (self.owed.acks > 0).then(|| self.emit_ack(now, &buffers.inbound, out)),
        }
    }

    fn transmit_established(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        // A peer in SYN-RECEIVED drops what has no acknowledgement, as full compressed segments do.
        if self.sent == 0 && self.owed.acks > 0 && !self.has_room_for_ack(self.queued) {
            return Some(self.emit_ack(now, &buffers.inbound, out));
        }
        let sent = if self.watch_route(now) {
            self.transmit_data(now, buffers, out)
        } else {
            self.transmit_link_probe(now, buffers, out)
        };
        if sent.is_some() {
            return sent;
        }
        // Giving up the last of the data may be all that a close was waiting for.
        self.end_if_done();
        if self.state == State::Ended {
            return self.transmit_last(now, buffers, out);
        }
        if std::mem::take(&mut self.owed.probe) {
            // An old number draws an answer from any TCP. It goes uncompressed, since a compressed
            // header without data has no number (6.2.4.2).
            let age = if self.agreed.best_effort { BEST_EFFORT_PROBE_AGE } else { 1 };
            let header = Header {
                seq: self.ours.seq(self.acked).wrapping_sub(age),
                ..self.header(true, now, &buffers.inbound)
            };
            header.emit(&self.envelope(false), out, |_| ());
            return Some(Sent::Fresh);
        }
        let snack_due = self.timers.fires(Timer::Snack, now) && self.snack_due(now);
        let is_due = self.owed.acks > 0
            || snack_due
            || self.corruption_notice_due(now)
            || self.window_update_due(&buffers.inbound);
        is_due.then(|| self.emit_ack(now, &buffers.inbound, out))
    }

    pub(super) fn envelope(&self, is_new_data: bool) -> Envelope<'_> {
        // RFC 3168 6.1.4 and 6.1.5
        let ecn_capable = is_new_data && self.agreed.ecn;
        Envelope {
            name: &self.name,
            protocol: self.protocol,
            precedence: self.precedence,
            ecn_capable,
        }
    }

    /// The same for each connection of these ports, so that timestamps rise across them.
    pub(super) fn timestamp_offset(entropy: u64) -> u32 {
        ((entropy >> 32) as u32).wrapping_mul(0x9E37_79B9)
    }

    pub(super) fn timestamp(offset: u32, now: Instant) -> u32 {
        offset.wrapping_add((now.as_micros() / 1000) as u32)
    }

    pub(super) fn timestamps(&self, now: Instant) -> Option<[u32; 2]> {
        self.agreed
            .timestamps
            .then(|| [Self::timestamp(self.timestamp_offset, now), self.recent_timestamp])
    }

    /// A header for our next number, with the options of every segment.
    fn header(&mut self, acknowledges: bool, now: Instant, inbound: &Pool) -> Header {
        let mut header = Header {
            seq: self.ours.seq(self.sent),
            timestamps: self.timestamps(now),
            ..Header::default()
        };
        if acknowledges {
            if !self.repeats_ack_for_hole() || self.window_update_due(inbound) {
                self.extend_window(inbound, false);
            }
            self.last_ack = self.acknowledgeable();
            let window = self.edge.saturating_sub(self.last_ack)
                >> self.agreed.shifts.map_or(0, |(_, ours)| ours);
            (header.ack, header.window) =
                (Some(self.theirs.seq(self.last_ack)), window.try_into().unwrap_or(u16::MAX));
            if std::mem::take(&mut self.owed.closed_window) {
                header.window = 0;
            }
            header.flags = if self.echo_congestion { ECE } else { 0 };
        }
        if self.agreed.transactions {
            header.options.push(options::CC, &self.count.to_be_bytes());
        }
        header
    }

    /// A sender that only counts duplicates takes none with a new window for one (RFC 5681 section 2).
    fn repeats_ack_for_hole(&self) -> bool {
        self.early.is_some()
            && self.last_ack == self.received
            && !self.agreed.sack
            && !self.agreed.snack
    }

    fn note_acknowledged(&mut self) {
        (self.owed.acks, self.unacknowledged) = (self.owed.acks.saturating_sub(1), 0);
        self.timers.stop(Timer::Ack);
    }

    /// Reports and notices travel only on bare acknowledgements, so that full segments keep one size.
    pub(super) fn emit_ack(&mut self, now: Instant, inbound: &Pool, out: &mut Vec<u8>) -> Sent {
        let mut header = self.header(true, now, inbound);
        self.note_acknowledged();
        if self.corruption_notice_due(now) {
            self.path.note_corruption_notice(now);
            header.options.push(options::CORRUPTION, &[]);
        }
        if self.agreed.snack
            && self.early.is_some()
            && self.timers.fires(Timer::Snack, now)
            && self.snack_due(now)
        {
            self.add_snacks(&mut header.options, now);
        }
        if self.agreed.sack {
            self.add_sack(&mut header.options);
        }
        let start = out.len();
        self.emit(&header, !self.peer_has_our_number(), false, out, |_| ());
        // It counts towards the rate, but never waits.
        self.route.reserve(out.len() - start + usize::from(self.link().overhead), now);
        self.count_compressed();
        Sent::Fresh
    }

    /// A decompressor may know no sequence number until a segment after the SYN has brought one, and
    /// the reference implementation then assumes 0. The peer has had such a segment once it
    /// acknowledges data, or sends beyond the window of our SYN.
    fn peer_has_our_number(&self) -> bool {
        self.acked > self.sent_with_syn.into() || self.received > u64::from(u16::MAX) + 1
    }

    /// Note 2 of 3.6.3: a compressed header acknowledges only where there is room.
    pub(super) fn has_room_for_ack(&self, len: u64) -> bool {
        self.connection_id.is_none() || len + compressed::ACK_LEN as u64 <= self.segment_len.into()
    }

    /// `end` is one past the data, or two for FIN, which travels alone.
    pub(super) fn emit_data(
        &mut self,
        start: u64,
        end: u64,
        is_new: bool,
        now: Instant,
        buffers: &Buffers,
        out: &mut Vec<u8>,
    ) {
        let acknowledges = self.has_room_for_ack(end - start);
        let mut header = self.header(acknowledges, now, &buffers.inbound);
        if acknowledges && self.early.is_none() && self.owed.duplicate.1 == 0 {
            self.note_acknowledged();
        }
        (header.seq, header.ends_record) =
            (self.ours.seq(start), end <= self.queued && self.ends_record(end));
        header.flags |= match end.cmp(&self.queued) {
            std::cmp::Ordering::Greater => FIN,
            std::cmp::Ordering::Equal => PSH,
            std::cmp::Ordering::Less if header.ends_record => PSH,
            std::cmp::Ordering::Less => 0,
        };
        if is_new && std::mem::take(&mut self.announce_reduction) {
            header.flags |= CWR;
        }
        self.emit(&header, true, is_new && end <= self.queued, out, |out| {
            self.sending
                .iter()
                .for_each(|sending| sending.buffer.copy(&buffers.outbound, start, end, out));
        });
        self.count_compressed();
    }

    fn emit(
        &self,
        header: &Header,
        with_seq: bool,
        is_new_data: bool,
        out: &mut Vec<u8>,
        data: impl FnOnce(&mut Vec<u8>),
    ) {
        let envelope = self.envelope(is_new_data);
        match &self.connection_id {
            Some(lease) => {
                Compressor { id: lease.id, with_seq, snack_field: self.link().compressed_snack }
                    .emit(header, &envelope, out, data)
            }
            None => header.emit(&envelope, out, data),
        }
    }

    fn count_compressed(&mut self) {
        if self.connection_id.is_some() {
            self.counts.add(Counter::CompressedSent);
        }
    }

    /// Never compressed: the reference implementation misreads AckR.
    pub(super) fn emit_reset(&mut self, seq: u32, ack: Option<u32>, out: &mut Vec<u8>) -> Sent {
        Header { seq, ack, flags: RST, ..Header::default() }.emit(
            &self.envelope(false),
            out,
            |_| (),
        );
        self.counts.add(Counter::ResetsSent);
        Sent::Fresh
    }
}
