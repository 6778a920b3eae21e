//! Connection establishment (6.5, 12.2.2).

use std::num::{NonZeroU16, NonZeroU32};
use std::sync::Arc;
use std::time::Duration;

use super::negotiate::{self, Terms};
use super::network::Link;
use super::release::AfterEnd;
use super::timers::{Timer, Timers};
use super::wire::{
    Address, Body, Connect, Format, MAX_CONNECT_DATA, MAX_NORMAL_CREDIT, MAX_REQUEST, Number, Tpdu,
    Window, reason,
};
use super::{Class, Connection, Owed, Settings, State};
use crate::congestion::Congestion;
use crate::events::PendingEvents;
use crate::pool::Pool;
use crate::receive_queue::ReceiveQueue;
use crate::rtt::Opener;
use crate::rtt::RttEstimator;
use crate::send_queue::SendQueue;
use crate::time::ShortInstant;
use crate::{Call, DropReason, Ending, Flow, Identity, Instant, Sent};

/// What TWR allows beyond the initiator's TTR, for the news of a failure and for transit (6.12.4).
const REASSIGNMENT_MARGIN_SECS: NonZeroU16 = NonZeroU16::new(10).unwrap();
/// A DR with its checksum (13.5).
const DISCONNECT_LEN: usize = 11;
/// A peer counts as restarted once it has repeated its CR this often and sent nothing else,
const RESTART_REQUESTS: u8 = 3;
/// for this long or for T1, whichever is longer.
const RESTART_SILENCE: Duration = Duration::from_secs(2);

/// What the peer's CR or CC said that is not negotiated.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PeerParameters {
    pub(super) ack_millis: u16,
    pub(super) inactivity_millis: Option<NonZeroU32>,
    /// The peer's TTR and a margin, in seconds.
    pub(super) reassignment_wait_secs: Option<NonZeroU16>,
    /// A CC answers in the parameters that the CR used.
    has_size: bool,
    has_preferred_size: bool,
    has_calling_tsap: bool,
    has_called_tsap: bool,
}

fn emit_request(request: &Connect<'_>, out: &mut Vec<u8>) {
    let checksum = request.class == Class::Four;
    Address { reference: 0, format: Format::Normal, checksum }.request(request, out);
}

pub(super) fn request_fits(settings: &Settings) -> bool {
    fits(&negotiate::request(settings, 0))
}

fn fits(request: &Connect<'_>) -> bool {
    let mut bytes = Vec::new();
    emit_request(request, &mut bytes);
    bytes.len() <= MAX_REQUEST
}

impl Connection {
    pub(super) fn new(settings: Arc<Settings>, entropy: u64, now: Instant) -> Self {
        let mut timers = Timers::default();
        timers.set(Timer::State, now + settings.handshake_timeout);
        Self {
            terms: Terms::proposed(&settings),
            settings,
            peer_parameters: PeerParameters::default(),
            state: State::RequestSent,
            is_initiator: false,
            was_open: false,
            reference: 0,
            peer_reference: 0,
            tsap: Identity::default(),
            peer_tsap: Identity::default(),
            network: None,
            link: Link::Up,
            is_alone: false,
            timers,
            connect_sent_at: None,
            confirm_repeats: Default::default(),
            repeated_requests: 0,
            owed: Owed { connect: Some(Sent::Fresh), ..Owed::default() },
            reason: reason::UNSPECIFIED,
            events: PendingEvents::default(),
            expedited: None,
            optional: None,
            outgoing: SendQueue::default(),
            peer_window: Window::default(),
            congestion: Congestion::default(),
            rtt: RttEstimator::default(),
            retries: 0,
            jitter: entropy as u8,
            incoming: ReceiveQueue::default(),
            expected: Number::default(),
            granted: 0,
            revoked: 0,
            announced: Window::default(),
            announced_closed_window: false,
            held_back: 0,
            reopenings: 0,
            takes_data: true,
            needs_confirmation: false,
            unconfirmed_reads: 0,
        }
    }

    pub(super) fn initiate(&mut self, reference: u16) {
        (self.is_initiator, self.reference) = (true, reference);
        self.tsap = self.settings.calling_tsap[..].into();
        self.peer_tsap = self.settings.called_tsap[..].into();
        // 6.5.4 h: no multiplexing while class 0 or 1 may be the answer.
        let request = negotiate::request(&self.settings, reference);
        self.is_alone = negotiate::is_valid_response(&request, Class::Zero);
    }

    /// Puts the call's TSAPs and data into our CR, and returns whether they fit.
    pub(super) fn word_request(&mut self, call: &Call<'_>) -> bool {
        let len = |field: Option<&[u8]>| field.map_or(0, <[u8]>::len);
        if len(call.calling_tsap) + len(call.called_tsap) > MAX_REQUEST
            || len(call.connect_data) > MAX_CONNECT_DATA
        {
            return false;
        }
        if let Some(tsap) = call.calling_tsap {
            self.tsap = tsap.into();
        }
        if let Some(tsap) = call.called_tsap {
            self.peer_tsap = tsap.into();
        }
        if let Some(data) = call.connect_data.filter(|&data| data != self.settings.connect_data) {
            self.optional.get_or_insert_default().own_connect_data = Some(data.to_vec());
        }
        *call == Call::default() || fits(&self.request_tpdu())
    }

    pub(super) fn holds_confirm(&self) -> bool {
        self.optional.as_ref().is_some_and(|optional| optional.holds_confirm)
    }

    fn own_connect_data(&self) -> Option<&[u8]> {
        self.optional.as_ref()?.own_connect_data.as_deref()
    }

    fn request_tpdu(&self) -> Connect<'_> {
        let request = negotiate::request(&self.settings, self.reference);
        Connect {
            calling_tsap: Some(self.tsap.as_bytes()).filter(|tsap| !tsap.is_empty()),
            called_tsap: Some(self.peer_tsap.as_bytes()).filter(|tsap| !tsap.is_empty()),
            data: self.own_connect_data().unwrap_or(request.data),
            ..request
        }
    }

    pub(super) fn answer_request(&mut self, tpdu: &Tpdu<'_>, now: Instant) {
        let (Body::Request(request), Some(class)) = (&tpdu.body, tpdu.selected) else {
            return self.end(Ending::Incompatible, AfterEnd::Forget);
        };
        self.tsap = request.called_tsap.unwrap_or_default().into();
        self.peer_tsap = request.calling_tsap.unwrap_or_default().into();
        self.agree(Terms::selected(&self.settings, request, class), request);
        self.state = State::ConfirmSent;
        self.confirm_repeats.note_request(tpdu.bytes.len());
        if !class.retains() {
            self.open(Opener::Answer, now);
        }
    }

    fn agree(&mut self, terms: Terms, peer: &Connect<'_>) {
        (self.terms, self.peer_reference) = (terms, peer.source);
        self.is_alone = !terms.class.multiplexes();
        self.peer_window.credit = peer.credit.into();
        self.peer_parameters = PeerParameters {
            ack_millis: peer.ack_millis.unwrap_or(0),
            inactivity_millis: peer.inactivity_millis.and_then(|it| NonZeroU32::new(it.max(1))),
            reassignment_wait_secs: peer
                .reassignment_secs
                .map(|secs| REASSIGNMENT_MARGIN_SECS.saturating_add(secs)),
            has_size: peer.size.is_some(),
            has_preferred_size: peer.preferred_size.is_some(),
            has_calling_tsap: peer.calling_tsap.is_some(),
            has_called_tsap: peer.called_tsap.is_some(),
        };
        if !peer.data.is_empty() {
            self.optional.get_or_insert_default().connect_data = peer.data.to_vec();
        }
    }

    pub(super) fn open(&mut self, opener: Opener, now: Instant) {
        if let Some(sent_at) = self.connect_sent_at.take() {
            let wait = sent_at.elapsed(now);
            if self.retries == 0 && opener.measures(wait, self.settings.initial_timeout) {
                self.rtt.sample(wait);
            }
            self.owed.connect = None;
        }
        self.rtt.end_handshake();
        if self.terms.class == Class::Four {
            self.congestion = Congestion::after_handshake(self.rtt.smoothed());
        }
        (self.state, self.was_open, self.events.opened) = (State::Open, true, true);
        self.retries = 0;
        self.timers.stop(Timer::Retransmit);
        self.apply_confirmation();
        self.note_data_progress(now);
        self.note_peer_alive(now);
        self.start_window_timer(now);
    }

    pub(super) fn arrive_confirm(
        &mut self,
        tpdu: &Tpdu<'_>,
        confirm: &Connect<'_>,
        now: Instant,
    ) -> Result<(), DropReason> {
        let terms = Terms::confirmed(&self.settings, confirm);
        if terms.is_some_and(|terms| terms.checksum) && !tpdu.has_checksum {
            return Err(DropReason::Checksum);
        }
        self.owed.connect = None;
        self.note_resynchronised(now);
        let Some(terms) = terms else {
            // The peer is connected, in the class that it chose.
            (self.peer_reference, self.state) = (confirm.source, State::ConfirmSent);
            (self.terms.class, self.terms.checksum) = (confirm.class, tpdu.has_checksum);
            self.release(Ending::Incompatible, reason::NEGOTIATION_FAILED);
            return Ok(());
        };
        self.agree(terms, confirm);
        self.open(Opener::Answer, now);
        // Table 5, and the third step of 12.2.2.2 b 1.
        self.owed.ack = terms.class.retains();
        // A CR that asked for no flow control gave no credit.
        self.announced_closed_window = terms.flow_control && self.granted == 0;
        Ok(())
    }

    /// Whether this is the CR that made the connection, at a time when that can come again.
    pub(super) fn is_repeat(&self, tpdu: &Tpdu<'_>) -> bool {
        let Body::Request(request) = &tpdu.body else { return false };
        let can_come = match self.terms.class {
            Class::Four => true,
            class => class.retains() && !self.was_open,
        };
        can_come
            && !self.is_initiator
            && !self.is_released()
            && request.source == self.peer_reference
            && tpdu.selected == Some(self.terms.class)
            && Terms::selected(&self.settings, request, self.terms.class) == self.terms
            && request.calling_tsap.unwrap_or_default() == self.peer_tsap.as_bytes()
            && request.called_tsap.unwrap_or_default() == self.service()
            && request.data == self.connect_data()
    }

    /// A copy of the CR that made the connection (6.14.4.2 b 4, 12.2.2.2 b 2).
    pub(super) fn arrive_repeated_request(&mut self, tpdu: &Tpdu<'_>, now: Instant) {
        if self.state == State::ConfirmSent {
            self.confirm_repeats.note_request(tpdu.bytes.len());
            self.owed.connect.get_or_insert(Sent::Again);
            return self.note_resynchronised(now);
        }
        // A peer that restarts may choose its old reference again. One that is still open answers a
        // repeated AK (12.2.3.9 a), so the second copy draws one.
        self.repeated_requests = self.repeated_requests.saturating_add(1);
        self.owed.ack |= self.repeated_requests > 1;
        if self.repeated_requests < RESTART_REQUESTS {
            // The silence that shows a restart is counted from that AK, so the peer has time to answer.
            self.note_peer_alive(now);
        } else if self.silence(now) >= RESTART_SILENCE.max(self.timeout_without_back_off()) {
            // A DR would refuse the new connection, which the peer's next CR opens.
            self.abandon(Ending::PeerReset(reason::UNSPECIFIED));
        }
    }

    pub(super) fn emit_connect(
        &mut self,
        sent: Sent,
        now: Instant,
        inbound: &Pool,
        out: &mut Vec<u8>,
    ) {
        let is_timed = sent == Sent::Fresh && self.is_opening();
        self.connect_sent_at = is_timed.then(|| ShortInstant::new(now));
        if self.terms.flow_control && sent == Sent::Fresh {
            self.granted = self.window_to_offer(inbound).min(MAX_NORMAL_CREDIT);
        }
        self.announced.credit = self.granted;
        let credit = self.granted as u8;
        if self.is_initiator {
            emit_request(&Connect { credit, ..self.request_tpdu() }, out);
        } else {
            let start = out.len();
            self.address().confirm(&Connect { credit, ..self.confirm_tpdu() }, out);
            self.confirm_repeats.note_answer(out.len() - start, DISCONNECT_LEN);
        }
        // Where nothing is lost, a second CR might be taken for another connection's.
        if self.settings.connectionless {
            self.start_connect_timer(now);
        }
    }

    fn confirm_tpdu(&self) -> Connect<'_> {
        let (peer_parameters, size) = (self.peer_parameters, self.terms.tpdu_size);
        let confirm = self.terms.announce(&self.settings, self.reference);
        let is_implied = !peer_parameters.has_size && size == *Settings::TPDU_SIZE.end();
        Connect {
            calling_tsap: peer_parameters.has_calling_tsap.then(|| self.peer_tsap.as_bytes()),
            called_tsap: peer_parameters.has_called_tsap.then(|| self.service()),
            size: (!peer_parameters.has_preferred_size && !is_implied).then_some(size),
            preferred_size: peer_parameters.has_preferred_size.then_some(size),
            // A peer of the first edition would take it for a protocol error.
            inactivity_millis: peer_parameters.inactivity_millis.and(confirm.inactivity_millis),
            data: self.own_connect_data().unwrap_or_default(),
            ..confirm
        }
    }
}
