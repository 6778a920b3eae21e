//! The loop that serves one flow: its socket, its timers and its callers' queues.

use std::fmt::Display;
use std::io;
use std::thread;
use std::time::{self, Duration};

use humantime::format_duration;
use mio::{Events, Poll};
use tpgate_text::Scheme;
use tpgate_transport::{Cause, Ending, Event, Instant, Protocol, SendError};

use crate::carrier::Carrier;
use crate::driver::Driver;
use crate::error::{Error, ErrorKind, Result};
use crate::options::Options;
use crate::peer::Peer;
use crate::shared::{Opened, QUEUED_SDUS, Request, Shared, State};

/// The flow takes SDUs this far ahead of the peer's acknowledgements, or further if the path holds more.
const MAX_UNACKNOWLEDGED_BYTES: usize = 256 << 10;
const MAX_UNACKNOWLEDGED_SDUS: usize = 1024;

pub(crate) struct Worker<'a, P: Protocol> {
    driver: Driver<P>,
    carrier: Carrier,
    peer: Peer,
    options: &'a Options,
    shared: &'a Shared,
    poll: &'a mut Poll,
    events: Events,
    buffer: Vec<u8>,
    /// The moment that the flow knows as `Instant::ZERO`.
    origin: time::Instant,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    is_open: bool,
    /// The cause with which we have closed. The flow may still wait for the peer after that.
    closing: Option<Cause>,
    unacknowledged_bytes: usize,
    unacknowledged_sdus: usize,
    /// When an SDU was last sent while none was unacknowledged.
    sending_since: Instant,
    /// When data last moved in either direction.
    last_data: Instant,
}

impl<'a, P: Protocol> Worker<'a, P> {
    pub(crate) fn new(
        driver: Driver<P>,
        carrier: Carrier,
        peer: Peer,
        options: &'a Options,
        shared: &'a Shared,
        poll: &'a mut Poll,
    ) -> Self {
        let (events, buffer) = (Events::with_capacity(2), vec![0; usize::from(u16::MAX)]);
        let (origin, progress) = (time::Instant::now(), Progress::default());
        Self { driver, carrier, peer, options, shared, poll, events, buffer, origin, progress }
    }

    /// Serves the flow to its end. However that comes, the callers get the SDUs that have arrived.
    pub(crate) fn run(mut self) -> Result<()> {
        let outcome = self.serve();
        self.abort();
        self.publish(&mut self.shared.lock(), usize::MAX);
        outcome
    }

    fn serve(&mut self) -> Result<()> {
        loop {
            let mut state = self.shared.lock();
            if let Some((ending, undelivered)) = self.take_events(&mut state) {
                self.publish(&mut state, usize::MAX);
                let has_lost_data = undelivered > 0 || !state.outgoing.is_empty();
                state.has_ended = true;
                drop(state);
                return self.conclude(ending, has_lost_data || self.carrier.has_unwritten());
            }
            self.check_peer()?;
            self.take_outgoing(&mut state)?;
            self.publish(&mut state, QUEUED_SDUS);
            let close_at = self.close_when_due(&state)?;
            drop(state);
            self.turn(close_at.into_iter().chain(self.give_up_at()).min())?;
        }
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.origin.elapsed()
    }

    /// Sends what is due, waits for a packet, a timer, a caller or `until`, and takes what came.
    fn turn(&mut self, until: Option<Instant>) -> io::Result<()> {
        let (now, was_idle) = (self.now(), self.carrier.is_idle());
        self.carrier.transmit(&mut self.driver, now);
        // A close or a flush may have waited for TCP to take the last bytes.
        let drained = (!was_idle && self.carrier.is_idle()).then_some(now);
        let carrier = self.carrier.deadline(&mut self.driver);
        let deadline = [until, drained, carrier, self.driver.flow.deadline()].into_iter().flatten();
        let wait = deadline.min().map(|at| at - self.now());
        if let Err(error) = self.poll.poll(&mut self.events, wait)
            && error.kind() != io::ErrorKind::Interrupted
        {
            return Err(error);
        }
        let now = self.now();
        self.carrier.receive(&mut self.driver, now, &mut self.buffer, self.poll.registry());
        self.driver.handle_timeout(self.now());
        Ok(())
    }

    /// Once the flow is over, returns its ending and the number of SDUs that were never acknowledged.
    fn take_events(&mut self, state: &mut State) -> Option<(Ending, u32)> {
        let (now, flow, progress) = (self.now(), &mut self.driver.flow, &mut self.progress);
        while let Some(event) = flow.poll_event() {
            match event {
                Event::Opened => {
                    progress.is_open = true;
                    let (identity, max_sdu) = (flow.identity().clone(), flow.max_sdu());
                    let (local_address, peer_address) =
                        (self.carrier.local_address(), self.peer.address);
                    state.opened = Some(Opened { local_address, peer_address, identity, max_sdu });
                }
                Event::Acknowledged { sdus, bytes } => {
                    progress.unacknowledged_bytes -= bytes as usize;
                    // A flow without retransmission may report bytes alone.
                    progress.unacknowledged_sdus = match progress.unacknowledged_bytes {
                        0 => 0,
                        _ => progress.unacknowledged_sdus.saturating_sub(sdus as usize),
                    };
                }
                Event::Ended { ending, undelivered } => return Some((ending, undelivered)),
                _ => {}
            }
            progress.last_data = now;
        }
        None
    }

    fn take_outgoing(&mut self, state: &mut State) -> Result<()> {
        let (now, progress) = (self.now(), &mut self.progress);
        while progress.unacknowledged_bytes
            < MAX_UNACKNOWLEDGED_BYTES.max(self.driver.flow.send_goal().unwrap_or(0))
            && progress.unacknowledged_sdus < MAX_UNACKNOWLEDGED_SDUS
            && let Some(sdu) = state.outgoing.front()
        {
            match self.driver.send(sdu) {
                Ok(()) if progress.unacknowledged_bytes == 0 => progress.sending_since = now,
                Ok(()) => {}
                Err(SendError::NoBuffers) if progress.unacknowledged_bytes > 0 => break,
                Err(error) => {
                    return Err(Error::new(ErrorKind::Local, format!("cannot send: {error}")));
                }
            }
            progress.unacknowledged_sdus += 1;
            progress.unacknowledged_bytes += sdu.len();
            state.outgoing.pop_front();
        }
        Ok(())
    }

    /// Brings the callers up to date. SDUs beyond `room` stay in the flow, and close the peer's window.
    fn publish(&mut self, state: &mut State, room: usize) {
        let (now, driver) = (self.now(), &mut self.driver);
        while state.incoming.len() < room {
            let gap = driver.flow.take_gap(&mut driver.buffers).map(|_| Err(self.peer.gap()));
            let Some(next) = gap.or_else(|| driver.receive().map(Ok)) else { break };
            state.incoming.push_back(next);
            self.progress.last_data = now;
        }
        if !self.carrier.is_idle() {
            self.progress.last_data = now;
        }
        state.peer_finished = driver.flow.peer_finished();
        state.has_undelivered =
            self.progress.unacknowledged_bytes > 0 || self.carrier.has_unwritten();
        self.shared.changed.notify_all();
    }

    /// Acts on the callers' request to end the flow. Returns when to look at the flow again for it.
    fn close_when_due(&mut self, state: &State) -> Result<Option<Instant>> {
        // Part of an SDU, or one that waits to be received, counts as data under way.
        let is_quiet = !state.has_undelivered
            && self.carrier.is_idle()
            && self.driver.buffers.inbound_bytes() == 0;
        let Progress { is_open, closing, last_data, .. } = self.progress;
        let (at, cause) = match state.request {
            Some(Request::Abort(_)) => return Err(self.peer.ended(Ending::Aborted)),
            _ if !is_open || closing.is_some() || !state.outgoing.is_empty() => return Ok(None),
            Some(Request::Close) => (Instant::ZERO, Cause::Normal),
            Some(Request::CloseWhenQuiet(quiet, cause)) if is_quiet => {
                (if state.peer_finished { last_data } else { last_data + quiet }, cause)
            }
            _ => return Ok(None),
        };
        if at <= self.now() {
            self.progress.closing = Some(cause);
            self.driver.flow.close(cause);
        }
        Ok(Some(at))
    }

    fn check_peer(&mut self) -> Result<()> {
        match self.carrier.take_error() {
            Some(error) => Err(self.lost(error)),
            None if self.give_up_at().is_some_and(|at| at <= self.now()) => Err(self.silence()),
            None => Ok(()),
        }
    }

    /// When the peer will have been silent for too long. `None` while a live peer may be silent.
    fn give_up_at(&self) -> Option<Instant> {
        let heard = self.driver.last_heard.unwrap_or(Instant::ZERO);
        let since = match (&self.carrier, self.peer.scheme) {
            // TCP's keep-alive watches the peer.
            (Carrier::Tpkt(_), _) if self.progress.is_open => return None,
            (_, Scheme::Efcp) if self.progress.unacknowledged_bytes == 0 => return None,
            (_, Scheme::Efcp) => heard.max(self.progress.sending_since),
            _ => heard,
        };
        Some(since + self.options.silence?)
    }

    fn lost(&self, cause: impl Display) -> Error {
        let has_answered = self.progress.is_open && self.driver.last_heard.is_some();
        if has_answered { self.peer.lost(cause) } else { self.peer.unreachable(cause) }
    }

    fn silence(&self) -> Error {
        let within = |time: Duration| format!(" within the timeout of {}", format_duration(time));
        let hint = match self.peer.scheme {
            Scheme::Efcp => " (silence is also how EFCP refuses or ends a flow)",
            _ => "",
        };
        let within = self.options.silence.map(within).unwrap_or_default();
        self.lost(format!("no answer{within}{hint}"))
    }

    /// Turns the flow's ending into the outcome that the callers get.
    fn conclude(&mut self, ending: Ending, has_lost_data: bool) -> Result<()> {
        let is_normal = self.progress.closing.is_none_or(|cause| cause == Cause::Normal);
        match ending {
            Ending::PeerClosed if has_lost_data => Err(self.peer.ended(ending)),
            Ending::Closed | Ending::PeerClosed if is_normal => self.release(),
            Ending::Closed | Ending::PeerClosed => Ok(()),
            Ending::HandshakeTimeout => Err(self.silence()),
            Ending::RetriesExceeded if self.peer.scheme == Scheme::Cotp => Err(self.silence()),
            Ending::NetworkLost => {
                Err(self.carrier.tcp_error().map_or(self.lost("it closed TCP"), |it| self.lost(it)))
            }
            _ => Err(self.peer.ended(ending)),
        }
    }

    /// Completes a normal end of COTP: the DR has to be confirmed, and TCP to be closed. In class 0
    /// the orderly end of TCP is all that confirms the data, so only there a failure is an error.
    fn release(&mut self) -> Result<()> {
        let is_alone = self.driver.is_alone();
        let limit = self.now() + self.options.cotp.handshake_timeout;
        while self.now() < limit && self.carrier.take_error().is_none() {
            if let Some(Request::Abort(_)) = self.shared.lock().request {
                return Err(self.peer.ended(Ending::Aborted));
            }
            let now = self.now();
            self.carrier.transmit(&mut self.driver, now);
            let is_done = self.driver.flow.assigned().is_none_or(|it| it.is_done_with_network());
            if is_done && self.carrier.shut_down() {
                let error = self.carrier.tcp_error().filter(|_| is_alone);
                return error.map_or(Ok(()), |error| Err(self.lost(error)));
            }
            self.turn(Some(limit))?;
        }
        let unanswered = "the peer did not answer the close within the timeout";
        if is_alone { Err(self.lost(unanswered)) } else { Ok(()) }
    }

    /// Resets a flow that has not ended, so that the peer does not take its end for a normal close.
    fn abort(&mut self) {
        let (now, request) = (self.now(), self.shared.lock().request);
        let cause =
            if let Some(Request::Abort(cause)) = request { cause } else { Cause::Unavailable };
        self.driver.flow.abort(cause, &mut self.driver.buffers);
        self.carrier.transmit(&mut self.driver, now);
        while self.driver.flow.owes_last_packet()
            && let Some(due) = self.driver.flow.deadline()
        {
            thread::sleep(due - self.now());
            let now = self.now();
            self.driver.handle_timeout(now);
            self.carrier.transmit(&mut self.driver, now);
        }
        // Class 0 has no packet for a reset, so TCP has to tell the peer.
        if self.driver.is_alone()
            && self.driver.flow.assigned().is_some_and(|it| it.is_done_with_network())
        {
            self.carrier.reset();
        }
    }
}
