//! Reads a response, and carries out what it means for its flow.

use tpgate_io::StreamCommand;
use tpgate_relay::http::{Close, Error, Response};
use tpgate_transport::{Flow, SendError};

use super::client::Step;
use super::connection::Connection;
use super::request::{Event, Request};
use super::retry::Failure;
use super::{Http, settings};
use crate::relay::upstream::{Phase, Upstream};
use crate::report::{CloseReason, RequestResult};
use crate::session::{Binding, FlowMut, Flows, HttpFlow};
use crate::tcp::{Pipe, ReadEnd};

/// A server may send this status as it closes a connection for being idle (RFC 9110 section 15.5.9).
const REQUEST_TIMEOUT: u16 = 408;

/// Whether the server is giving up a connection on which it owes no response.
fn is_closing(pipe: &Pipe) -> bool {
    pipe.read_end.is_some() || !pipe.input.rest().is_empty()
}

impl Connection {
    /// Moves the input into the parser.
    fn read(&mut self, pipe: &mut Pipe) -> Result<(), Failure> {
        let lost = if self.may_be_stale { Failure::Stale } else { Failure::Lost };
        // Until our request has left the buffer, any input can only be a surplus from an earlier one.
        if !self.is_sent || pipe.waiting_output() > 0 {
            return if is_closing(pipe) { Err(lost) } else { Ok(()) };
        }
        let used = self.parser.parse(pipe.input.rest()).map_err(Failure::Unusable)?;
        pipe.input.consume(used);
        if pipe.read_end == Some(ReadEnd::Clean) {
            self.parser.end_of_input();
        }
        match self.parser.status() {
            None if pipe.read_end.is_some() => return Err(lost),
            Some(REQUEST_TIMEOUT) if self.may_be_stale => return Err(Failure::Stale),
            _ => {}
        }
        match self.parser.response() {
            // The length was wrong, so the body may be only a part of an SDU.
            Some(response) if response.keeps_alive && !pipe.input.rest().is_empty() => {
                Err(Failure::Unusable(Error::Malformed("more bytes follow its end")))
            }
            None if pipe.read_end.is_some() => Err(Failure::Lost),
            _ => Ok(()),
        }
    }
}

impl Http {
    /// Acts on whatever has happened to a stream.
    pub(super) fn receive(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        let stream = &mut up.streams[id];
        let connection = &mut self.connections[stream.user_key as usize];
        match (stream.phase, &connection.request) {
            (Phase::Up, Some(_)) => match connection.read(&mut stream.pipe) {
                Ok(()) if connection.is_sent => self.take_response(id, up, flows),
                Ok(()) => {}
                Err(failure) => self.fail(id, failure, up, flows),
            },
            (Phase::Up, None) if is_closing(&stream.pipe) => up.begin_flushing(id, true),
            (Phase::Dead(_), Some(_)) => self.fail(id, Failure::Unreachable, up, flows),
            _ => {}
        }
    }

    fn take_response(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        let connection = &mut self.connections[up.streams[id].user_key as usize];
        let (Some(request), Some(response)) = (&connection.request, connection.parser.response())
        else {
            return;
        };
        let (status, keeps_alive) = (response.status, response.keeps_alive);
        let (client, is_retried) = (&mut self.clients[request.client], matches!(status, 502..=504));
        if let 200..300 = status
            && let Some((mut flow, Binding::Http(state))) = flows.wake(client.flow)
            && !deliver(&response, request.event, state, &mut flow)
        {
            // The response is complete, so the wait for memory has no time limit.
            up.streams[id].pipe.stalled = true;
            up.set_timer(id, None);
            return up.starve(id, flows.outbound_bytes());
        }
        if let Some(state) = response.state.filter(|_| !is_retried) {
            client.set_state(state);
        }
        let Some(request) = connection.take_request() else { return };
        if !is_retried {
            up.pools[request.backend].note_up(request.server);
        }
        self.after_response(id, keeps_alive, up);
        match status {
            200..300 => self.finish(request, RequestResult::Ok, up, flows),
            _ if is_retried => self.retry(request, CloseReason::BackendError, up, flows),
            _ => {
                self.warn(&request, &format_args!("it answered with status {status}"), up);
                self.give_up(request, RequestResult::Refused, CloseReason::BackendError, up, flows);
            }
        }
    }

    fn after_response(&mut self, id: usize, keeps_alive: bool, up: &mut Upstream) {
        let pipe = &mut up.streams[id].pipe;
        pipe.stalled = false;
        if pipe.waiting_output() > 0 || pipe.write_failed() {
            // The server has answered without reading its requests.
            up.close(id, StreamCommand::Reset, 0);
        } else if keeps_alive && pipe.read_end.is_none() {
            self.keep_alive(id, up);
        } else {
            pipe.input.discard();
            up.begin_flushing(id, true);
        }
    }

    /// Ends a request that the service has not accepted, and its flow with it.
    pub(super) fn give_up(
        &mut self,
        request: Request,
        result: RequestResult,
        reason: CloseReason,
        up: &mut Upstream,
        flows: &mut dyn Flows,
    ) {
        if !matches!(request.event, Event::Close(_))
            && let Some((mut flow, _)) = flows.wake(self.clients[request.client].flow)
        {
            flow.counters.undelivered_in += u64::from(request.event != Event::Open);
            flow.session.undelivered = true;
            flow.stop_receiving();
            flow.close(reason);
        }
        self.finish(request, result, up, flows);
    }

    /// Lets the flow go on to its next event, and frees the request's permit.
    fn finish(
        &mut self,
        request: Request,
        result: RequestResult,
        up: &mut Upstream,
        flows: &mut dyn Flows,
    ) {
        let (client, pool) = (&mut self.clients[request.client], &mut up.pools[request.backend]);
        client.step = if let Event::Close(_) = request.event { Step::Done } else { Step::Idle };
        flows.wake(client.flow);
        pool.counters.requests.count(result);
        pool.count_flows(request.server, -1);
        let host = self.hosts.get_mut(request.backend, request.permit);
        host.return_permit(settings(pool).connections, &mut self.clients, |it| _ = flows.wake(it));
        self.recycle(request);
    }
}

/// Gives a successful response to its flow. Returns false if that has to wait for buffer memory.
fn deliver(
    response: &Response<'_>,
    event: Event,
    state: &mut HttpFlow,
    flow: &mut FlowMut<dyn Flow>,
) -> bool {
    if let Event::Close(_) = event {
        return true;
    }
    if !response.body.is_empty() {
        let is_sending = flow.session.is_sending();
        match is_sending.then(|| flow.transport.send(response.body, flow.buffers)) {
            Some(Ok(())) => state.unacknowledged += response.body.len() as u32,
            Some(Err(SendError::NoBuffers)) => return false,
            unsent => {
                flow.session.undelivered = true;
                flow.counters.undelivered_out += 1;
                if unsent == Some(Err(SendError::TooLarge)) {
                    flow.close(CloseReason::BackendSduTooLarge);
                }
            }
        }
    }
    flow.note_response();
    if event != Event::Open {
        flow.counters.sdus_in += 1;
        flow.transport.confirm(1);
    }
    match response.close {
        Some(Close::Normal) => flow.close(CloseReason::BackendClosed),
        Some(Close::Failed) => flow.close(CloseReason::BackendError),
        None => {}
    }
    true
}
