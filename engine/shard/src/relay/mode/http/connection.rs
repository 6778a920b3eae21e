//! Kept-alive connections: getting one for a request, sending the request, and waiting for the next.

use std::time::Duration;

use tpgate_io::Reads;
use tpgate_relay::http::{self, ResponseParser};

use super::request::Request;
use super::retry::Failure;
use super::{Http, settings};
use crate::env::Stage;
use crate::relay::upstream::{Phase, Profile, Retry, Role, Stream, Upstream};
use crate::session::Flows;

const PROFILE: Profile = Profile {
    role: Role::Http,
    reads: Reads::Continuous,
    // Another server may have no connection to spare, so the request decides where to go next.
    retry: Retry::Never,
    high_water: usize::MAX,
};
/// A connection without a request is closed after this time.
const MAX_IDLE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Connection {
    pub(super) request: Option<Request>,
    /// The request has been written, so input is its response.
    pub(super) is_sent: bool,
    /// It has been idle, so the server may have closed it just as the request went out.
    pub(super) may_be_stale: bool,
    pub(super) parser: ResponseParser,
}

impl Connection {
    pub(super) fn take_request(&mut self) -> Option<Request> {
        self.is_sent = false;
        self.request.take()
    }

    pub(super) fn buffered(&self) -> usize {
        self.request.as_ref().map_or(0, |request| request.len() + self.parser.buffered())
    }
}

impl Http {
    pub(super) fn connection(&mut self, id: usize, up: &Upstream) -> &mut Connection {
        &mut self.connections[up.streams[id].user_key as usize]
    }

    /// Sends a request to its server, as soon as a connection is free.
    pub(super) fn submit(&mut self, mut request: Request, up: &mut Upstream) {
        let pool = &mut up.pools[request.backend];
        // The server may have gone down or out of service while the flow waited for its permit.
        if !pool.takes_flows(request.server) {
            request.move_to_other_server(pool);
        }
        let (backend, server) = (request.backend, request.server);
        self.clients[request.client].set_server(server);
        self.hosts.get_mut(backend, server).requests.push_back(request);
        self.dispatch(backend, server, up);
    }

    /// Gives a server's waiting requests its idle connections, and then new ones up to the limit.
    pub(super) fn dispatch(&mut self, backend: usize, server: usize, up: &mut Upstream) {
        let limit = settings(&up.pools[backend]).connections.max(1);
        loop {
            let host = self.hosts.get_mut(backend, server);
            let Some(request) = host.requests.pop_front() else { return };
            let mut idle = std::iter::from_fn(|| host.idle.pop());
            if let Some(id) = idle.find(|&id| up.streams[id].phase == Phase::Up) {
                self.connection(id, up).request = Some(request);
                self.send(id, up);
            } else if host.connections < limit {
                host.connections += 1;
                let (mut stream, at) = (Stream::new(&PROFILE, backend, server), request.not_before);
                let connection = Connection { request: Some(request), ..Connection::default() };
                stream.user_key = self.connections.insert(connection) as u64;
                up.plan(stream, at);
            } else {
                return host.requests.push_front(request);
            }
        }
    }

    /// Writes the request of a stream that is up, or waits for the end of the request's pause.
    pub(super) fn send(&mut self, id: usize, up: &mut Upstream) {
        let Connection { request: Some(request), is_sent, parser, .. } = self.connection(id, up)
        else {
            return;
        };
        if up.env.now < request.not_before {
            return up.set_timer(id, Some(request.not_before));
        }
        let pool = &up.pools[request.backend];
        let (settings, server) = (settings(pool), &pool.settings.servers[request.server].name);
        let out = up.streams[id].pipe.output(&mut up.sockets.outbox);
        http::write_start("POST", &settings.path, server, &settings.headers, out);
        out.extend_from_slice(&request.bytes);
        parser.start(request.max_response);
        *is_sent = true;
        up.set_timer(id, Some(up.env.now + settings.response_timeout));
        up.mark_dirty(id);
    }

    /// Keeps a stream that has had its response for the next request.
    pub(super) fn keep_alive(&mut self, id: usize, up: &mut Upstream) {
        let Stream { backend, server, .. } = up.streams[id];
        self.connection(id, up).may_be_stale = true;
        up.set_timer(id, Some(up.env.now + MAX_IDLE));
        self.hosts.get_mut(backend, server).idle.push(id);
        self.dispatch(backend, server, up);
    }

    /// Whether a stream without a request may get another one.
    pub(super) fn keeps_idle(&self, stream: &Stream, up: &Upstream) -> bool {
        let pool = &up.pools[stream.backend];
        let host = self.hosts.get(stream.backend, stream.server);
        up.env.stage < Stage::Draining
            && host.is_some_and(|host| host.connections <= settings(pool).connections.max(1))
            // While no server takes flows, each flow goes on with its last one.
            && (pool.takes_flows(stream.server) || !pool.is_up())
    }

    /// Connects a stream's request anew to the same server.
    pub(super) fn reconnect(&mut self, id: usize, request: Request, up: &mut Upstream) {
        let at = request.not_before;
        let connection = self.connection(id, up);
        (connection.request, connection.may_be_stale) = (Some(request), false);
        up.streams[id].phase = Phase::Planned;
        up.set_timer(id, Some(at));
    }

    pub(super) fn time_out(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        match self.connection(id, up) {
            Connection { request: None, .. } => up.begin_flushing(id, true),
            Connection { is_sent: false, .. } => self.send(id, up),
            _ => self.fail(id, Failure::Timeout, up, flows),
        }
    }
}
