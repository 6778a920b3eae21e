//! One simulated peer, which plays the script in one session after another.

mod close;
mod secure;

use tpgate_transport::{Cause, Ending, Event};

use super::client::Client;
use super::context::{Context, NEVER, time_of};
use super::exchange::Exchange;
use super::phase::Phase;
use super::stats::{Disconnection, Failure};
use crate::campaign::{Campaign, Session};
use crate::scenario::{Cursor, Drive, Pause};
pub(super) use secure::within_push;

/// After a failure, so that a server that refuses or ends every flow is not hammered.
const REST: u64 = 1_000_000_000;
const STARVED_RETRY: u64 = 1_000_000;

pub(super) struct Card<P> {
    pub(super) flow: Option<P>,
    /// The secure card that has this slot for the session.
    pub(super) secure: Option<Box<Session>>,
    pub(super) slot: u32,
    pub(super) port: u16,
    /// Counts its sessions.
    pub(super) serial: u16,
    pub(super) profile: u8,
    pub(super) phase: Phase,
    pub(super) in_ready_queue: bool,
    /// It is in the list of those to serve in this turn.
    pub(super) is_touched: bool,
    /// Its TCP connection is being made.
    pub(super) awaits_network: bool,
    /// Its bearer's NAT has forgotten the connection, so silence or a reset is not a failure.
    pub(super) has_lost_binding: bool,
    /// It awaits the close, and the server owes it an acknowledgement.
    is_probing: bool,
    /// It has sent a packet again since its exchange began.
    pub(super) has_repeated: bool,
    has_reconnected: bool,
    has_opened: bool,
    has_ended: bool,
    /// Its last session ended in a failure.
    pub(super) has_failed: bool,
    pub(super) was_aborted: bool,
    /// When the phase began. For an exchange, when it was due.
    pub(super) since: u64,
    /// When the phase runs out.
    until: u64,
    session_due: u64,
    cursor: Cursor,
    exchange: Exchange,
    unacknowledged: usize,
}

impl<P: Client> Card<P> {
    pub(super) fn new(slot: u32, serial: u16) -> Self {
        Self {
            flow: None,
            secure: None,
            slot,
            port: 0,
            serial,
            profile: 0,
            phase: Phase::Vacant,
            in_ready_queue: false,
            is_touched: false,
            awaits_network: false,
            has_lost_binding: false,
            is_probing: false,
            has_repeated: false,
            has_reconnected: false,
            has_opened: false,
            has_ended: false,
            has_failed: false,
            was_aborted: false,
            since: 0,
            until: NEVER,
            session_due: 0,
            cursor: Cursor::default(),
            exchange: Exchange::default(),
            unacknowledged: 0,
        }
    }

    fn enter(&mut self, phase: Phase, time_allowed: u64, cx: &mut Context<'_>) {
        if self.phase == Phase::Opening && !self.has_reconnected {
            cx.tried += 1;
        }
        cx.census[self.phase as usize] -= 1;
        cx.census[phase as usize] += 1;
        if matches!(phase, Phase::Vacant | Phase::Resting)
            && let (Some(campaign), Some(session)) = (cx.campaign, self.secure.take())
        {
            campaign.end_session(session);
        }
        (self.phase, self.since, self.until) = (phase, cx.now, cx.now.saturating_add(time_allowed));
    }

    pub(super) fn connect(&mut self, flow: P, due: u64, cx: &mut Context<'_>) {
        (self.flow, self.session_due, self.has_opened) = (Some(flow), due, false);
        (self.cursor, self.unacknowledged) = (Cursor::default(), 0);
        (self.has_ended, self.was_aborted, self.has_failed) = (false, false, false);
        (self.has_lost_binding, self.has_reconnected) = (false, false);
        cx.totals.attempted += 1;
        self.enter(Phase::Opening, cx.timeout, cx);
    }

    /// Begins the script again. The session's time still counts from when it was first due.
    pub(super) fn reconnect(&mut self, flow: P, cx: &mut Context<'_>) {
        self.connect(flow, self.session_due, cx);
        self.has_reconnected = true;
    }

    pub(super) fn is_connected(&self) -> bool {
        self.flow.is_some() && self.phase != Phase::Closing
    }

    /// Forgets the connection without a word to the server. An exchange that was under way keeps
    /// its place in the tail.
    pub(super) fn disconnect(&mut self, cx: &mut Context<'_>) {
        if self.phase == Phase::Exchanging {
            cx.record_latency(self.since, 1);
            cx.record_step(self.cursor, self.since);
        }
        if let Some(mut flow) = self.flow.take() {
            flow.abort(Cause::Fault, &mut cx.buffers);
            flow.stop_receiving(&mut cx.buffers);
        }
        self.enter(Phase::Disconnected, NEVER, cx);
    }

    /// Counts a disconnection, and returns whether the card is to [`reconnect`](Self::reconnect).
    pub(super) fn resolve_disconnection(
        &mut self,
        cause: Disconnection,
        may_reconnect: bool,
        cx: &mut Context<'_>,
    ) -> bool {
        if !may_reconnect {
            cx.record_failures(Failure::Disconnected(cause), 1);
            self.has_failed = true;
        } else if cx.may_begin {
            *cx.totals.reconnections.entry(cause.name()).or_default() += 1;
            return true;
        }
        self.vacate(cx);
        false
    }

    /// When it next has to be served, if no packet comes before.
    pub(super) fn deadline(&self, now: u64) -> u64 {
        let is_starved = self.phase == Phase::Exchanging && self.exchange.is_starved;
        let own = if is_starved { now + STARVED_RETRY } else { self.until };
        self.flow.as_ref().and_then(P::deadline).map_or(own, |flow| own.min(time_of(flow)))
    }

    /// Does all that follows from the flow's news and from the time. Packets may be left to send.
    pub(super) fn serve(&mut self, cx: &mut Context<'_>) {
        let ending = if self.awaits_network { None } else { self.take_events(cx) };
        self.play(cx);
        if ending.is_none() && self.until <= cx.now {
            self.run_out(cx);
            self.play(cx);
        }
        let Some(flow) = &mut self.flow else { return };
        while self.phase == Phase::Closing && flow.next_sdu(&cx.buffers).is_some() {
            cx.scratch.clear();
            flow.read_sdu(&mut cx.buffers, &mut cx.scratch);
        }
        let has_unread = flow.next_sdu(&cx.buffers).is_some();
        match (self.phase, ending.or(flow.peer_finished().then_some(Ending::PeerClosed))) {
            (Phase::AwaitingClose, _) if has_unread => self.fail(Failure::UnexpectedData, cx),
            (Phase::AwaitingClose, None) => self.watch_probe(cx),
            (Phase::Closing, _) | (_, None) => {}
            (_, Some(ending)) if self.secure.is_some() => self.end_secure(ending, cx),
            // A server's fault has the same reason as a missed close, but it answers no probe.
            (Phase::AwaitingClose, Some(ending))
                if ending == Ending::PeerClosed
                    || (self.is_probing && self.has_missed_close(ending)) =>
            {
                self.complete_closed_session(ending, cx)
            }
            (Phase::Exchanging, Some(ending)) if self.has_missed_last_ack(ending, cx) => {
                cx.record_latency(self.since, 1);
                cx.record_step(self.cursor, self.since);
                self.complete_closed_session(ending, cx)
            }
            (Phase::Parked, Some(Ending::PeerClosed)) => self.close(cx),
            (_, Some(ending)) => self.fail(Failure::Ended(ending), cx),
        }
    }

    fn take_events(&mut self, cx: &mut Context<'_>) -> Option<Ending> {
        loop {
            match self.flow.as_mut()?.poll_event()? {
                Event::Opened if self.phase == Phase::Opening => self.open(cx),
                Event::Acknowledged { bytes, .. } => {
                    self.unacknowledged = self.unacknowledged.saturating_sub(bytes as usize);
                    cx.totals.bytes_delivered_in_time += cx.if_measuring(bytes.into());
                }
                Event::Ended { ending, .. } => {
                    self.has_ended = true;
                    return Some(ending);
                }
                _ => {}
            }
        }
    }

    fn open(&mut self, cx: &mut Context<'_>) {
        if P::HAS_HANDSHAKE {
            cx.totals.timings.handshake.record(cx.now - self.since, 1);
        }
        cx.totals.opened += 1;
        (self.has_opened, cx.last_opened) = (true, cx.now);
        self.open_secure(cx);
        self.enter(Phase::Parked, NEVER, cx);
        cx.totals.peak = cx.totals.peak.max(cx.open_flows() as u64);
        self.next_step(cx);
    }

    fn play(&mut self, cx: &mut Context<'_>) {
        if self.secure.is_some() {
            return self.take_commands(cx);
        }
        let script = &cx.scenario.script;
        while self.phase == Phase::Exchanging
            && let (Some(flow), Some(step)) = (&mut self.flow, script.step(self.cursor))
        {
            match self.exchange.advance(step, flow, &mut self.unacknowledged, cx) {
                Ok(false) => return,
                Ok(true) => {
                    cx.record_exchange(self.since);
                    cx.record_step(self.cursor, self.since);
                    script.advance(&mut self.cursor);
                    self.next_step(cx);
                }
                Err(failure) => self.fail(failure, cx),
            }
        }
    }

    fn next_step(&mut self, cx: &mut Context<'_>) {
        let script = &cx.scenario.script;
        match script.step(self.cursor) {
            None if script.server_closes => self.await_close(cx),
            None => self.complete_session(cx),
            Some(_) if cx.open_flows() > cx.wanted => self.close(cx),
            Some(step) if !step.sends() => self.think(0, cx),
            Some(_) if cx.cards_queue => {
                self.enter(Phase::Ready, NEVER, cx);
                if !std::mem::replace(&mut self.in_ready_queue, true) {
                    cx.ready.push_back(self.slot);
                }
            }
            Some(_) => self.think(self.pause(cx).draw_nanos(&mut cx.rng), cx),
        }
    }

    fn pause(&self, cx: &Context<'_>) -> Pause {
        cx.scenario
            .script
            .step(self.cursor)
            .and_then(|step| step.think)
            .unwrap_or(cx.scenario.think)
    }

    /// Starts a closed loop somewhere within the think time, so that the cards do not act as one.
    pub(super) fn set_off(&mut self, cx: &mut Context<'_>) {
        let time = self.pause(cx).draw_nanos(&mut cx.rng);
        self.think(cx.rng.u64(..=time), cx);
    }

    fn think(&mut self, time: u64, cx: &mut Context<'_>) {
        match time {
            0 if self.secure.is_some() => self.respond(cx),
            _ if !cx.may_begin => self.enter(Phase::Parked, NEVER, cx),
            0 => self.begin(cx.now, cx),
            _ => self.enter(Phase::Thinking, time, cx),
        }
    }

    pub(super) fn begin(&mut self, due: u64, cx: &mut Context<'_>) {
        let Some(step) = cx.scenario.script.step(self.cursor) else { return };
        if step.sends()
            && self.flow.as_ref().is_some_and(|flow| flow.next_sdu(&cx.buffers).is_some())
        {
            return self.fail(Failure::UnexpectedData, cx);
        }
        (self.exchange, self.has_repeated) = (Exchange::new(step, cx), false);
        self.enter(Phase::Exchanging, cx.timeout, cx);
        self.since = due;
    }

    fn run_out(&mut self, cx: &mut Context<'_>) {
        match self.phase {
            Phase::Resting => self.enter(Phase::Vacant, NEVER, cx),
            Phase::Opening => self.fail(Failure::HandshakeTimeout, cx),
            Phase::Thinking => self.think(0, cx),
            Phase::Exchanging => self.fail(Failure::Timeout, cx),
            Phase::AwaitingClose => self.probe_or_give_up(cx),
            Phase::Closing => self.abort(Cause::Normal, cx),
            Phase::Vacant | Phase::Disconnected | Phase::Ready | Phase::Parked => {}
        }
    }

    fn complete_session(&mut self, cx: &mut Context<'_>) {
        if cx.measured.contains(&self.session_due) {
            cx.totals.timings.session.record(cx.now - self.session_due, 1);
        }
        self.close(cx);
    }

    /// An exchange that is given up keeps its place in the tail, with the time that it had taken.
    fn fail(&mut self, failure: Failure, cx: &mut Context<'_>) {
        if self.has_lost_binding && failure.is_silence_or_reset() {
            return self.disconnect(cx);
        }
        let was_given_up = matches!(
            failure,
            Failure::Timeout | Failure::Interrupted | Failure::Ended(Ending::RetriesExceeded)
        );
        if was_given_up && self.phase == Phase::Exchanging {
            cx.record_latency(self.since, 1);
            cx.record_step(self.cursor, self.since);
        }
        cx.record_failures(failure, 1);
        self.has_failed = true;
        self.abort(Cause::Fault, cx);
    }

    pub(super) fn fail_unless_closing(&mut self, failure: Failure, cx: &mut Context<'_>) {
        if self.phase != Phase::Closing {
            self.fail(failure, cx);
        }
    }

    /// Its TCP connection has gone. What came before still counts.
    pub(super) fn lose_network(&mut self, clean: bool, cx: &mut Context<'_>) {
        self.awaits_network = false;
        match self.flow.as_mut().and_then(P::assigned) {
            Some(flow) => flow.lose_network(clean, cx.instant, &mut cx.buffers),
            None => self.fail_unless_closing(Failure::Ended(Ending::NetworkLost), cx),
        }
    }

    fn close(&mut self, cx: &mut Context<'_>) {
        if let Some(flow) = &mut self.flow {
            flow.close(Cause::Normal);
            self.enter(Phase::Closing, cx.timeout, cx);
        }
    }

    fn abort(&mut self, cause: Cause, cx: &mut Context<'_>) {
        if let Some(flow) = &mut self.flow {
            flow.abort(cause, &mut cx.buffers);
            self.was_aborted = true;
            self.enter(Phase::Closing, NEVER, cx);
        }
    }

    /// Ends its session because the run is over.
    pub(super) fn leave(&mut self, cx: &mut Context<'_>) {
        match self.phase {
            Phase::Exchanging => self.fail(Failure::Interrupted, cx),
            Phase::Resting => self.enter(Phase::Vacant, NEVER, cx),
            Phase::Closing => {}
            _ => self.close(cx),
        }
    }

    /// Lets go of a flow that has sent its last packet.
    pub(super) fn release_if_finished(&mut self, cx: &mut Context<'_>) {
        if self.phase != Phase::Closing {
            return;
        }
        self.take_events(cx);
        let is_spent = P::LINGERS && self.has_ended;
        let Some(mut flow) = self.flow.take_if(|flow| is_spent || flow.is_finished()) else {
            return;
        };
        flow.stop_receiving(&mut cx.buffers);
        self.vacate(cx);
    }

    /// Frees the card for its next session. After a failure it rests first, unless arrivals, pushes
    /// or a rate of requests already bound how often it connects.
    fn vacate(&mut self, cx: &mut Context<'_>) {
        let is_paced = match cx.scenario.drive {
            Drive::Arrivals(_) => true,
            Drive::Requests(rate) => self.has_opened && rate > 0.0,
            Drive::Closed => self.has_opened && cx.campaign.is_some_and(Campaign::is_pushed),
        };
        if is_paced || !cx.may_begin || (self.has_opened && !self.has_failed) {
            self.enter(Phase::Vacant, NEVER, cx);
        } else {
            self.enter(Phase::Resting, self.pause(cx).draw_nanos(&mut cx.rng).max(REST), cx);
        }
    }
}
