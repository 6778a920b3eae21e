//! A flow as a client of the service: which event it reports next, and when its turn comes.

use tpgate_transport::Flow;

use super::host::Links;
use super::request::Event;
use super::{Http, settings};
use crate::flow::{FlowId, Origin};
use crate::relay::mode::{Pick, has_room};
use crate::relay::upstream::{MAX_LINGER, Upstream};
use crate::report::{CloseReason, RequestResult};
use crate::session::{FlowMut, HttpFlow};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Idle,
    /// It waits for a permit, in its server's queue.
    Queued,
    /// It has been given a permit, and makes its request when it is next served.
    Permitted,
    Requesting,
    /// Its `close` is over.
    Done,
}

/// What the mode keeps for a flow outside the flow's own slot.
pub(super) struct Client {
    pub(super) flow: FlowId,
    pub(super) step: Step,
    backend: u32,
    /// The server that it waits for, or else the one that had its last request.
    server: u32,
    /// The last `Tpgate-State`.
    pub(super) state: Option<Vec<u8>>,
    pub(super) links: Links,
}

impl Client {
    pub(super) fn new(flow: FlowId, to: Pick) -> Self {
        let (backend, server) = (to.backend as u32, to.server as u32);
        Self { flow, step: Step::Idle, backend, server, state: None, links: Links::default() }
    }

    /// The backend and the server.
    pub(super) fn server(&self) -> (usize, usize) {
        (self.backend as usize, self.server as usize)
    }

    pub(super) fn set_server(&mut self, server: usize) {
        self.server = server as u32;
    }

    pub(super) fn set_state(&mut self, value: &[u8]) {
        let state = self.state.get_or_insert_default();
        state.clear();
        state.reserve_exact(value.len());
        state.extend_from_slice(value);
    }
}

fn next_event(state: &HttpFlow, flow: &FlowMut<impl Flow>) -> Option<Event> {
    // A peer that is slow to take responses gets no more of them.
    let is_full = flow.session.is_sending() && !has_room(state.unacknowledged, flow.transport);
    match flow.next_sdu() {
        _ if state.sequence == 0 => Some(Event::Open),
        Some(_) if is_full => None,
        Some(len) => Some(Event::Sdu(len)),
        None => flow.session.outcome().map(Event::Close),
    }
}

impl Http {
    /// Starts the flow's next request if it can, and returns whether its last one is over.
    pub(super) fn serve_client(
        &mut self,
        state: &mut HttpFlow,
        flow: &mut FlowMut<impl Flow>,
        origin: &Origin,
        up: &mut Upstream,
    ) -> bool {
        let number = state.client as usize;
        let step = self.clients[number].step;
        match step {
            Step::Idle | Step::Permitted => {}
            Step::Queued => return self.leave_queue_if_late(number, flow, up),
            Step::Requesting => return false,
            Step::Done => return true,
        }
        match next_event(state, flow) {
            Some(event) if step == Step::Permitted || self.take_permit(state, up) => {
                let request = self.make_request(event, state, flow, origin, up);
                self.clients[number].step = Step::Requesting;
                self.submit(request, up);
            }
            Some(_) => {}
            // The SDU for which it queued has been discarded.
            None if step == Step::Permitted => {
                let (backend, server) = self.clients[number].server();
                self.clients[number].step = Step::Idle;
                up.pools[backend].count_flows(server, -1);
                let limit = settings(&up.pools[backend]).connections;
                let wake = |flow| up.schedule.woken.push((None, flow));
                self.hosts.get_mut(backend, server).return_permit(limit, &mut self.clients, wake);
            }
            // The peer has closed its own direction, and all that it sent has been answered.
            None if flow.transport.peer_finished() => flow.close(CloseReason::PeerClosed),
            None => {}
        }
        false
    }

    /// Picks a server, and takes one of its permits or else joins its queue.
    fn take_permit(&mut self, state: &HttpFlow, up: &mut Upstream) -> bool {
        let client = &mut self.clients[state.client as usize];
        let pool = &mut up.pools[client.server().0];
        // The server for `open` has just been picked. If none is up, the last one is the best guess.
        if state.sequence > 0
            && let Some(server) = pool.pick_server(state.affinity, &[], |_| false)
        {
            client.set_server(server);
        }
        let (backend, server) = client.server();
        pool.count_flows(server, 1);
        let host = self.hosts.get_mut(backend, server);
        host.take_permit(state.client, settings(pool).connections, &mut self.clients)
    }

    /// Gives up an ended flow that has waited too long for its turn, and returns whether it did.
    fn leave_queue_if_late(
        &mut self,
        number: usize,
        flow: &mut FlowMut<impl Flow>,
        up: &mut Upstream,
    ) -> bool {
        if !flow.session.has_ended() || flow.session.since_progress(up.env.now) < MAX_LINGER {
            return false;
        }
        let (backend, server) = self.clients[number].server();
        self.hosts.get_mut(backend, server).leave_queue(number as u32, &mut self.clients);
        up.pools[backend].count_flows(server, -1);
        up.pools[backend].counters.requests.count(RequestResult::Failed);
        flow.session.undelivered |= flow.stop_receiving();
        true
    }
}
