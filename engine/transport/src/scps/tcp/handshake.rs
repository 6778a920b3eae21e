//! Opening a connection (RFC 9293 3.5), also with data on the SYNs (RFC 1644).

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::congestion::CongestionWindow;
use super::path::PathState;
use super::timers::Timer;
use super::window::Tuning;
use super::{Close, NO_FIN, Numbering, Owed, State, Tcp};
use crate::rtt::Opener;
use crate::scps::counters::Counter;
use crate::scps::inbox::Inbox;
use crate::scps::wire::tcp::{FIN, Header, RST, SYN, Segment};
use crate::scps::wire::{Packet, ip};
use crate::scps::{Compression, Congestion, Name, Service, Settings};
use crate::{Buffers, DropReason, Ending, Instant, Sent};

/// What a SYN carries at most, beside options that may take 40 bytes of the default segment.
const MAX_SYN_DATA: u64 = 496;
const MAX_OPTIONS: u16 = 40;
/// A reset has no options.
const RESET_LEN: usize = 20;

/// CCgen of RFC 1644. Zero is no count.
fn next_count() -> u32 {
    static COUNT: AtomicU32 = AtomicU32::new(1);
    COUNT.fetch_add(1, Ordering::Relaxed).max(1)
}

impl Tcp {
    pub(super) fn new(
        settings: Arc<Settings>,
        name: Name,
        protocol: u8,
        entropy: u64,
        now: Instant,
    ) -> Self {
        let route = settings.route_to(name.peer).clone();
        let secret = (entropy >> 32) as u32;
        let mut tcp = Self {
            name,
            protocol,
            state: State::SynSent,
            opened: false,
            agreed: Default::default(),
            connection_id: None,
            owed: Owed { syn: Some(Sent::Fresh), ..Owed::default() },
            syn_repeats: Default::default(),
            path: PathState::new(&route),
            precedence: settings.precedence,
            timers: Default::default(),
            events: Default::default(),
            counts: Default::default(),
            timestamp_offset: Self::timestamp_offset(entropy),
            count: if settings.transactions { next_count() } else { 0 },
            started_at: now,
            challenged_at: Self::timestamp(u32::MAX / 2, now),
            // RFC 6528
            ours: Numbering { initial: secret.wrapping_add((now.as_micros() / 4) as u32) },
            acked: 0,
            sent: 0,
            queued: 0,
            sent_with_syn: 0,
            close: Close::NotYet,
            closed_first: false,
            sending: None,
            abandoned: None,
            peer_window: 0,
            max_peer_window: 0,
            peer_window_at: -1,
            segment_len: 1,
            congestion: CongestionWindow::new(route.settings().congestion, 1, None),
            size_search: None,
            carrier: 0,
            has_met_goal: false,
            reordering: Default::default(),
            peer_sacks: false,
            tuning: Tuning::new(now),
            reordering_millis: 0,
            rtt: Default::default(),
            min_rtt: None,
            waiting_since: Instant::NEVER,
            retries: 0,
            tail_probed: false,
            last_data_sent: now,
            echo_congestion: false,
            announce_reduction: false,
            theirs: Numbering::default(),
            received: 0,
            edge: 0,
            last_ack: 0,
            unconfirmed: Default::default(),
            unacknowledged: 0,
            peer_fin: NO_FIN,
            recent_timestamp: 0,
            timestamp_taken_at: now,
            takes_data: true,
            early: None,
            inbox: Inbox::new(settings.records),
            route,
            settings,
        };
        tcp.offer();
        tcp.timers.set(Timer::State, now + tcp.settings.handshake_timeout);
        tcp
    }

    pub(in crate::scps) fn connect(
        settings: Arc<Settings>,
        name: Name,
        entropy: u64,
        now: Instant,
    ) -> Self {
        let protocol = if settings.opens == Service::Scps { ip::SCPS } else { ip::TCP };
        let mut tcp = Self::new(settings, name, protocol, entropy, now);
        if let Some(timeout) = tcp.settings.connect_timeout {
            tcp.timers.set(Timer::State, now + timeout);
        }
        tcp.agreed.takes_compressed = tcp.link().compression == Compression::Offer;
        if tcp.agreed.takes_compressed {
            tcp.lease_connection_id();
        }
        if tcp.agreed.transactions && tcp.route.knows_count(name.peer) {
            tcp.open_early(now);
        }
        tcp
    }

    pub(in crate::scps) fn accept(
        settings: Arc<Settings>,
        packet: &Packet<'_>,
        syn: &Segment<'_>,
        entropy: u64,
        now: Instant,
    ) -> Self {
        let mut tcp = Self::new(settings, packet.name, packet.protocol, entropy, now);
        if tcp.may_compress_for(syn) {
            tcp.lease_connection_id();
        }
        tcp.learn_peer(packet, syn, now);
        tcp.state = State::SynReceived;
        match syn.options.count.filter(|_| tcp.agreed.transactions) {
            Some(_) if syn.options.count_is_new => tcp.route.note_count(tcp.name.peer, None),
            Some(count) if tcp.route.is_new_count(tcp.name.peer, count) => {
                tcp.counts.add(Counter::Transactions);
                tcp.open_early(now);
            }
            _ => {}
        }
        tcp
    }

    /// Whether we have answered a SYN whose source address may be forged.
    pub(super) fn is_half_open(&self) -> bool {
        self.state == State::SynReceived && !self.opened
    }

    pub(in crate::scps) fn hold_answer(&mut self) {
        self.owed.is_held = self.is_half_open() && !self.is_waiting();
    }

    pub(in crate::scps) fn answer(&mut self) {
        self.owed.is_held = false;
    }

    /// The few repeats of a SYN-ACK are spread over what is left of the handshake's time.
    fn start_syn_ack_timer(&mut self, now: Instant) {
        let spacing = self.syn_repeats.spacing(self.timers.get(Timer::State) - now);
        let wait = self.retransmit_timeout().max(spacing.min(self.link().max_timeout));
        self.timers.set(Timer::Retransmit, now + wait);
    }

    /// The SYN waits a moment for the upper layer's data, as an acknowledgement would.
    fn open_early(&mut self, now: Instant) {
        (self.opened, self.events.opened) = (true, true);
        self.timers.set(Timer::Ack, now + self.link().ack_delay);
    }

    /// Data on a SYN counts only where the connection count has proved the SYN new. Otherwise it
    /// goes unacknowledged, and comes again after the handshake.
    pub(in crate::scps) fn take_early_data(
        &mut self,
        syn: &Segment<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        self.extend_window(&buffers.inbound, true);
        if self.opened && syn.len() > 1 { self.take_payload(0, syn, now, buffers) } else { Ok(()) }
    }

    fn learn_peer(&mut self, packet: &Packet<'_>, syn: &Segment<'_>, now: Instant) {
        if self.settings.opens == Service::Either {
            self.protocol = packet.protocol;
        }
        self.theirs = Numbering { initial: syn.seq.unwrap_or(0) };
        (self.recent_timestamp, self.timestamp_taken_at) =
            (syn.options.timestamp.unwrap_or(0), now);
        // 3.2.2.2.3
        self.precedence = self.precedence.max(packet.precedence);
        // A SYN's window is never scaled.
        (self.peer_window, self.max_peer_window) = (syn.window.into(), syn.window.into());
        self.agree(syn);
        self.syn_repeats.note_request(packet.len.into());
    }

    /// How many of our numbers beyond the SYN `ack` covers, if it acknowledges the SYN.
    fn syn_acknowledged(&self, ack: u32) -> Option<u64> {
        u64::try_from(self.ours.offset(ack, 0))
            .ok()
            .filter(|&offset| offset <= self.sent_with_syn.into())
    }

    pub(super) fn arrive_syn_sent(
        &mut self,
        packet: &Packet<'_>,
        segment: &Segment<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        if let Some(ack) = segment.ack.filter(|&ack| self.syn_acknowledged(ack).is_none()) {
            self.owed.reset = (!segment.has(RST)).then_some(ack);
            return Err(DropReason::BadAck);
        }
        // RFC 1644 3.4: it answers the SYN of an earlier connection.
        if self.agreed.transactions
            && segment.options.count_echo.is_some_and(|echo| echo != self.count)
        {
            return Err(DropReason::BadAck);
        }
        match (segment.has(RST), segment.has(SYN), segment.ack) {
            (true, _, Some(_)) => self.end(Ending::Refused(0), false),
            (true, _, None) | (false, false, _) => return Err(DropReason::Unexpected),
            (false, true, ack) if !packet.welcome => {
                self.end(Ending::Incompatible, false);
                self.owed.reset = Some(ack.unwrap_or(self.ours.seq(0)));
            }
            // Both ends opened at once.
            (false, true, None) => {
                self.learn_peer(packet, segment, now);
                (self.state, self.owed.syn) = (State::SynReceived, Some(Sent::Fresh));
            }
            (false, true, Some(ack)) => {
                self.learn_peer(packet, segment, now);
                self.establish(ack, segment, now, buffers);
                self.owed.acks = 1;
                self.start_first_keepalive(now);
                if segment.len() > 1 {
                    self.take_payload(0, segment, now, buffers)?;
                }
                self.end_if_done();
            }
        }
        Ok(())
    }

    /// The segment has passed the checks of a synchronised connection. Unless this fails, it goes on
    /// to be treated as one of an established connection.
    pub(super) fn arrive_syn_received(
        &mut self,
        segment: &Segment<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let ack = segment.ack.filter(|_| !self.owed.is_held).ok_or(DropReason::Unexpected)?;
        if self.syn_acknowledged(ack).is_none() {
            self.owed.reset = Some(ack);
            return Err(DropReason::BadAck);
        }
        self.establish(ack, segment, now, buffers);
        Ok(())
    }

    fn establish(&mut self, ack: u32, segment: &Segment<'_>, now: Instant, buffers: &mut Buffers) {
        let measured = (self.retries == 0 && self.is_waiting()).then(|| now - self.last_data_sent);
        // The answer to a repeated SYN-ACK may still echo the first one's timestamp.
        let is_answer = segment.has(SYN) || (segment.len() == 0 && self.retries == 0);
        let opener = if is_answer { Opener::Answer } else { Opener::Later };
        let wait = measured.or_else(|| self.echoed_round_trip(segment, now));
        if let Some(rtt) = wait.filter(|&wait| opener.measures(wait, self.initial_timeout())) {
            self.rtt.sample(rtt);
        } else if self.retries > 0 {
            self.forget_syn_back_off();
        }
        self.events.opened |= !std::mem::replace(&mut self.opened, true);
        (self.state, self.owed.syn, self.owed.copies) = (State::Established, None, 0);
        (self.waiting_since, self.retries) = (Instant::NEVER, 0);
        self.timers.stop(Timer::Retransmit);
        self.segment_len = self.full_segment(self.connection_id.is_some());
        // A model needs to know what arrives beyond a hole, and a window that halves does not.
        let (is_blind, threshold) = (!self.agreed.sack && !self.agreed.snack, self.link().ssthresh);
        let algorithm = match self.link().congestion {
            Congestion::Bbr if is_blind || threshold.is_some() => Congestion::VanJacobson,
            algorithm => algorithm,
        };
        self.congestion = CongestionWindow::new(algorithm, self.segment_len, threshold);
        self.path.forget_outage();
        self.open_window();
        self.note_peer_alive(now);
        self.note_data_progress(now);
        if !self.agreed.scps {
            self.counts.add(Counter::PlainConnections);
        }
        if self.settings.transactions {
            self.route.note_count(
                self.name.peer,
                self.agreed.transactions.then_some(self.agreed.peer_count),
            );
        }
        // What the SYN carried beyond this goes again as ordinary data.
        self.sent = self.syn_acknowledged(ack).unwrap_or(0);
        if self.sent > 0 {
            self.release(self.sent, true, now, buffers);
        }
    }

    /// RFC 6298 5.7 starts data with three times the first timeout, however often the SYN went.
    /// Two doublings are the nearest above that.
    fn forget_syn_back_off(&mut self) {
        self.rtt = Default::default();
        (0..2).for_each(|_| self.rtt.back_off());
    }

    pub(super) fn transmit_syn(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        if self.owed.is_held {
            return None;
        }
        self.watch_route_in_handshake(now);
        let has_nothing_yet = self.queued == 0 && self.close == Close::NotYet;
        if self.owed.syn == Some(Sent::Fresh) && self.timers.is_set(Timer::Ack) && has_nothing_yet {
            return None;
        }
        let sent = match self.owed.syn.take() {
            Some(sent) => {
                if (sent, self.state, self.settings.opens)
                    == (Sent::Again, State::SynSent, Service::Either)
                {
                    self.protocol = if self.protocol == ip::TCP { ip::SCPS } else { ip::TCP };
                }
                self.owed.copies = self.link().transmissions.saturating_sub(1);
                self.retries = self.retries.max(self.is_waiting().into());
                self.last_data_sent = now;
                sent
            }
            None => self
                .owed
                .copies
                .checked_sub(1)
                .map(|left| self.owed.copies = left)
                .and(Some(Sent::Fresh))?,
        };
        self.start_retransmit_timer(now);
        self.timers.stop(Timer::Ack);
        self.extend_window(&buffers.inbound, true);

        let answers = self.state == State::SynReceived;
        let mut header = Header {
            seq: self.ours.initial,
            timestamps: self.timestamps(now),
            ..Header::default()
        };
        header.flags = SYN | self.syn_options(answers, &mut header.options);
        self.last_ack = self.acknowledgeable();
        header.ack = answers.then(|| self.theirs.seq(self.last_ack));
        header.window = self.edge.saturating_sub(self.last_ack).try_into().unwrap_or(u16::MAX);

        let record_end = self
            .sending
            .as_ref()
            .and_then(|sending| sending.buffer.sdu_end(0))
            .filter(|_| self.settings.records);
        let len = record_end
            .unwrap_or(self.queued)
            .min(MAX_SYN_DATA)
            .min((self.agreed.mss - MAX_OPTIONS).into());
        let fin = self.close == Close::Fin && len == self.queued;
        header.flags |= if fin { FIN } else { 0 };
        header.ends_record = record_end == Some(len);
        self.sent_with_syn = self.sent_with_syn.max(len as u16 + u16::from(fin));
        let start = out.len() + ip::header_len(self.name.peer);
        header.emit(&self.envelope(false), out, |out| {
            self.sending
                .iter()
                .for_each(|sending| sending.buffer.copy(&buffers.outbound, 0, len, out));
        });
        if self.is_half_open() {
            self.syn_repeats.note_answer(out.len() - start, RESET_LEN);
            self.start_syn_ack_timer(now);
        }
        Some(sent)
    }

    /// RFC 6191, and RFC 1644 3.4: a SYN that is clearly new may end TIME-WAIT.
    pub(in crate::scps) fn yield_to(&mut self, segment: &Segment<'_>) -> bool {
        if self.is_live() || !segment.has(SYN) || segment.has(RST) || segment.ack.is_some() {
            return false;
        }
        let is_after = |new: u32, old: u32| new.wrapping_sub(old).cast_signed() > 0;
        let options = &segment.options;
        let is_new = segment.seq.is_some_and(|seq| is_after(seq, self.theirs.seq(self.received)))
            || options.timestamp.is_some_and(|stamp| {
                self.agreed.timestamps && is_after(stamp, self.recent_timestamp)
            })
            || options.count.is_some_and(|count| {
                self.agreed.transactions && is_after(count, self.agreed.peer_count)
            });
        if self.state == State::TimeWait && !is_new {
            return false;
        }
        self.forgo_time_wait();
        true
    }

    /// 3.4.1.3 c: timestamps measure retransmissions too.
    pub(super) fn echoed_round_trip(
        &self,
        segment: &Segment<'_>,
        now: Instant,
    ) -> Option<Duration> {
        let (echo, [ours, _]) = segment.options.timestamp_echo.zip(self.timestamps(now))?;
        Some(Duration::from_millis(ours.wrapping_sub(echo).into()))
            .filter(|&rtt| rtt <= now - self.started_at + Duration::from_millis(1))
    }
}
