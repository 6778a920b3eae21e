//! Backend mode `http`: each event of a flow is one POST, on a pool of kept-alive connections.
//!
//! A flow with an event to report first needs a permit from a server's [`Host`]. Until it has one, its
//! SDUs stay unread and its peer's window closes. Then the event becomes a [`Request`], which finds a
//! connection and is tried again without the flow's help. The response frees the permit.

mod client;
mod connection;
pub(in crate::relay) mod health;
mod host;
mod request;
mod response;
mod retry;

use siphasher::sip128::SipHasher24;
use slab::Slab;
use tpgate_transport::{Flow, Instant};

use super::{BackendMode, Pick};
use crate::flow::Origin;
use crate::relay::pool::Pool;
use crate::relay::upstream::{Stream, StreamUser, Upstream};
use crate::session::{Binding, FlowMut, Flows, HttpFlow};
use crate::settings::{HttpSettings, Mode};
use client::{Client, Step};
use connection::Connection;
use host::{Host, Hosts};
use request::Request;

pub(crate) struct Http {
    /// What comes before a flow's number in `Tpgate-Flow`. No other shard or process has the same.
    flow_prefix: String,
    clients: Slab<Client>,
    hosts: Hosts,
    connections: Slab<Connection>,
    /// Finished requests, whose buffers the next ones use.
    spare_requests: Vec<Request>,
    next_warning: Instant,
}

impl Http {
    pub(crate) fn new(secret: &[u8; 16], shard: usize) -> Self {
        let instance = SipHasher24::new_with_key(secret).hash(b"Tpgate-Flow").as_u128();
        Self {
            flow_prefix: format!("{instance:032x}-{shard}-"),
            clients: Slab::new(),
            hosts: Hosts::default(),
            connections: Slab::new(),
            spare_requests: Vec::new(),
            next_warning: Instant::ZERO,
        }
    }

    fn client(&self, flow: &HttpFlow) -> &Client {
        &self.clients[flow.client as usize]
    }
}

/// The settings of a backend in this mode. A reload may change them, but not the mode.
fn settings(pool: &Pool) -> &HttpSettings {
    match &pool.settings.mode {
        Mode::Http(settings) => settings,
        _ => unreachable!("a backend keeps its mode"),
    }
}

impl StreamUser for Http {
    fn wants(&self, stream: &Stream, up: &Upstream) -> bool {
        self.connections[stream.user_key as usize].request.is_some() || self.keeps_idle(stream, up)
    }

    fn established(&mut self, id: usize, up: &mut Upstream) {
        up.mark_up(id);
        self.send(id, up);
    }

    fn advance(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        self.receive(id, up, flows);
    }

    fn handle_timeout(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        self.time_out(id, up, flows);
    }

    fn buffered(&self) -> usize {
        let requests = self.hosts.iter().flat_map(|host| &host.requests).map(Request::len);
        self.connections.iter().map(|(_, it)| it.buffered()).chain(requests).sum()
    }

    fn removed(&mut self, id: usize, stream: &Stream, up: &mut Upstream) {
        self.connections.remove(stream.user_key as usize);
        let Host { idle, connections, .. } = self.hosts.get_mut(stream.backend, stream.server);
        idle.retain(|&other| other != id);
        *connections -= 1;
        self.dispatch(stream.backend, stream.server, up);
    }
}

impl BackendMode for Http {
    type State = HttpFlow;

    fn bind(&mut self, to: Pick, _: &impl Flow, from: &Origin, _: &mut Upstream) -> Binding {
        let client = self.clients.insert(Client::new(from.id, to)) as u32;
        Binding::Http(HttpFlow { client, unacknowledged: 0, sequence: 0, affinity: to.affinity })
    }

    // Inlining this would cost the flows of the other modes registers.
    #[inline(never)]
    fn serve(
        &mut self,
        state: &mut HttpFlow,
        flow: &mut FlowMut<impl Flow>,
        origin: &Origin,
        up: &mut Upstream,
    ) -> bool {
        self.serve_client(state, flow, origin, up)
    }

    fn release(&mut self, state: &HttpFlow, _: &mut Upstream) {
        self.clients.remove(state.client as usize);
    }

    fn server(&self, state: &HttpFlow, _: &Upstream) -> (usize, usize) {
        self.client(state).server()
    }

    fn unacknowledged(&self, state: &HttpFlow, _: &impl Flow, _: &Upstream) -> u32 {
        state.unacknowledged
    }

    /// A request takes one SDU, so a flow that has the next one ready needs no more.
    fn is_stalled(&self, _: &HttpFlow, next_sdu: Option<usize>, _: &Upstream) -> bool {
        next_sdu.is_some()
    }

    fn is_queued(&self, state: &HttpFlow) -> bool {
        self.client(state).step == Step::Queued
    }

    fn confirms(&self, state: &HttpFlow, up: &Upstream) -> bool {
        settings(&up.pools[self.client(state).server().0]).confirm
    }
}
