//! The backend side of a shard: which TCP stream carries a flow, and what crosses it.
//!
//! A stream's events only fill buffers and wake flows. A flow's data moves when the flow is served,
//! and each stream is written once, at the end of the turn.

mod health_check;
mod mode;
mod pool;
mod serve;
mod unread;
mod upstream;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use slab::Slab;
use strum::VariantArray;
use tpgate_io::{StreamEvent, StreamId};
use tpgate_transport::Instant;

use crate::env::Env;
use crate::report::Report;
use crate::session::{Binding, Flows, Leg};
use crate::settings::{BackendSettings, Mode};
use crate::tcp::Sockets;
use health_check::HealthChecks;
use mode::connection::{Connections, outbound};
use mode::cotp::Cotp;
use mode::http::Http;
use mode::mux::Mux;
pub(crate) use mode::mux::WholeSdu;
use mode::split::Split;
use pool::Pool;
use unread::Unread;
use upstream::{Phase, Role, Schedule, Stream, StreamUser, Upstream};

/// The streams that one turn serves for their timers, and for memory that has come free.
const TIMER_BUDGET: usize = 256;
const STARVED_BUDGET: usize = 64;

/// Everything that uses streams.
struct Users {
    connections: Connections,
    mux: Mux,
    http: Http,
    cotp: Cotp,
    split: Split,
    health_checks: HealthChecks,
}

impl Users {
    fn all(&self) -> [&dyn StreamUser; 6] {
        [&self.connections, &self.mux, &self.http, &self.cotp, &self.split, &self.health_checks]
    }

    fn of(&mut self, stream: &Stream) -> &mut dyn StreamUser {
        self.in_role(stream.profile.role)
    }

    fn in_role(&mut self, role: Role) -> &mut dyn StreamUser {
        match role {
            Role::Connection => &mut self.connections,
            Role::Link => &mut self.mux,
            Role::Http => &mut self.http,
            Role::Cotp => &mut self.cotp,
            Role::Split => &mut self.split,
            Role::HealthCheck => &mut self.health_checks,
        }
    }
}

pub(crate) struct Relay {
    streams: Slab<Stream>,
    pools: Vec<Pool>,
    schedule: Schedule,
    users: Users,
    unread: Unread,
}

/// The relay together with the sockets that it works on.
pub(crate) struct RelayMut<'a> {
    up: Upstream<'a>,
    users: &'a mut Users,
    unread: &'a mut Unread,
}

impl Relay {
    /// `secret` is the shard's, and no other process has the same.
    pub(crate) fn new(secret: &[u8; 16], shard: usize) -> Self {
        let (streams, pools, schedule, mux, cotp, split, unread) = Default::default();
        let http = Http::new(secret, shard);
        let users =
            Users { connections: Connections, mux, http, cotp, split, health_checks: HealthChecks };
        Self { streams, pools, schedule, users, unread }
    }

    pub(crate) fn with_sockets<'a>(
        &'a mut self,
        sockets: &'a mut Sockets,
        env: &'a Env,
    ) -> RelayMut<'a> {
        let Self { streams, pools, schedule, users, unread } = self;
        RelayMut { up: Upstream { streams, pools, schedule, sockets, env }, users, unread }
    }

    pub(crate) fn is_up(&self, backend: usize) -> bool {
        self.pools[backend].is_up()
    }

    /// The binding of a flow that a peer has just asked for. Only a COTP server has a say in the
    /// handshake, so the other backends hear of the flow after it.
    pub(crate) fn first_binding(&self, backend: usize) -> Binding {
        match self.pools[backend].settings.mode {
            Mode::Cotp(_) => Binding::Leg(Leg::of_client(backend)),
            _ => Binding::Pending { backend: backend as u32 },
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.streams.is_empty()
    }

    /// When the relay next has work. `outbound_bytes` is the buffer memory in use for peers.
    pub(crate) fn deadline(&self, outbound_bytes: usize) -> Option<Instant> {
        if !self.schedule.woken.is_empty() || self.schedule.can_feed_starved(outbound_bytes) {
            return Some(Instant::ZERO);
        }
        self.schedule.timers.deadline()
    }

    pub(crate) fn reload(&mut self, backends: &[BackendSettings]) {
        self.pools.extend(backends.iter().skip(self.pools.len()).map(Pool::new));
        self.pools.iter_mut().zip(backends).for_each(|(pool, settings)| pool.reload(settings));
    }

    /// Takes a server's new addresses. The streams that waited for its first one connect at once.
    pub(crate) fn set_addresses(&mut self, backend: usize, server: usize, new: Vec<SocketAddr>) {
        let state = self.pools.get_mut(backend).and_then(|pool| pool.servers.get_mut(server));
        if state.is_some_and(|state| std::mem::replace(&mut state.addresses, new).is_empty()) {
            for (id, stream) in &self.streams {
                if (stream.backend, stream.server, stream.phase)
                    == (backend, server, Phase::Planned)
                {
                    self.schedule.timers.set(id as u32, Some(Instant::ZERO));
                }
            }
        }
    }

    pub(crate) fn report(&self, report: &mut Report) {
        report.backends = self.pools.iter().map(Pool::report).collect();
        let pipes = self.streams.iter().map(|(_, stream)| &stream.pipe);
        let buffered = pipes.map(|pipe| pipe.input.rest().len() + pipe.unwritten());
        report.stream_bytes = buffered.chain(self.users.all().map(|user| user.buffered())).sum();
    }
}

impl RelayMut<'_> {
    /// Brings the links and health checks in line with the settings and the stage. Those that are
    /// missing start now, and those that are unwanted close when they are flushed.
    pub(crate) fn reconcile(&mut self) {
        let mut present = HashMap::new();
        for id in self.up.streams.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            self.up.mark_dirty(id);
            let stream = &self.up.streams[id];
            if !stream.is_ending() {
                *present.entry((stream.profile.role, stream.server())).or_insert(0) += 1;
            }
        }
        for backend in 0..self.up.pools.len() {
            for server in 0..self.up.pools[backend].servers.len() {
                for &role in Role::VARIANTS {
                    let present = present.get(&(role, (backend, server))).copied().unwrap_or(0);
                    self.users.in_role(role).replenish(backend, server, present, &mut self.up);
                }
            }
        }
    }

    /// Goes on with what waited for room. It comes before new input, so that nothing waits for ever.
    #[inline]
    pub(crate) fn resume(&mut self, flows: &mut dyn Flows) {
        for next in 0..self.up.schedule.woken.len() {
            let (id, flow) = self.up.schedule.woken[next];
            // Flushing the stream wakes the next flows in its queue, even if this one has gone.
            if let Some(id) = id.filter(|&id| self.up.streams.contains(id)) {
                self.up.mark_dirty(id);
            }
            flows.wake(flow).into_iter().for_each(|(_, binding)| binding.stop_waiting());
        }
        self.up.schedule.woken.clear();
        if self.up.schedule.can_feed_starved(flows.outbound_bytes()) {
            for _ in 0..self.up.schedule.starved.len().min(STARVED_BUDGET) {
                let Some(id) = self.up.schedule.starved.pop_front() else { break };
                self.up.streams[id].is_starved = false;
                self.advance(id, flows);
            }
        }
    }

    pub(crate) fn handle_event(
        &mut self,
        id: usize,
        mut event: StreamEvent,
        flows: &mut dyn Flows,
    ) {
        let user = self.users.of(&self.up.streams[id]);
        if let StreamEvent::Data(bytes) = &mut event {
            *bytes = &bytes[user.read_in_place(id, bytes, &mut self.up, flows)..];
        }
        if self.up.handle_event(id, event) {
            user.established(id, &mut self.up);
        }
        self.advance(id, flows);
    }

    pub(crate) fn handle_timeouts(&mut self, flows: &mut dyn Flows) {
        let mut budget = TIMER_BUDGET;
        while let Some(id) = self.up.schedule.timers.pop(self.up.env.now, &mut budget) {
            let id = id as usize;
            if self.up.handle_timeout(id) {
                self.users.of(&self.up.streams[id]).handle_timeout(id, &mut self.up, flows);
            }
            self.advance(id, flows);
        }
    }

    fn advance(&mut self, id: usize, flows: &mut dyn Flows) {
        self.up.mark_dirty(id);
        self.users.of(&self.up.streams[id]).advance(id, &mut self.up, flows);
    }

    /// Takes a TCP connection that an outbound listener has accepted.
    pub(crate) fn accept(&mut self, socket: StreamId, listener: usize, flows: &mut dyn Flows) {
        if let Some(settings) = &self.up.env.listeners[listener].outbound {
            outbound::accept(socket, listener, settings, &mut self.up, flows);
        }
    }

    pub(crate) fn accept_failed(&mut self, listener: usize, errno: i32) {
        if let Some(settings) = &self.up.env.listeners[listener].outbound
            && let Some(failure) = self.up.shortage(&io::Error::from_raw_os_error(errno))
        {
            self.up.pools[settings.backend].counters.failures.count(failure);
        }
    }

    /// Writes each stream that has changed, and removes those that are done.
    pub(crate) fn flush(&mut self) {
        while let Some(id) = self.up.schedule.dirty.pop() {
            let user = self.users.of(&self.up.streams[id]);
            self.up.flush(id, user);
        }
    }
}
