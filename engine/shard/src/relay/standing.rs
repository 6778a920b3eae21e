//! The streams that stand ready without a flow: links, health checks and accepts. Which of them there
//! should be follows from the settings and the stage.

use std::collections::HashMap;
use std::net::SocketAddr;

use tpgate_io::StreamCommand;
use tpgate_relay::proxy;
use tpgate_transport::Instant;

use super::Relay;
use super::backend::Backend;
use super::stream::{self, Phase, Role, Stream};
use crate::context::{Context, Stage};
use crate::{CloseReason, Mode, Settings};

/// Connections that an outbound listener can accept in one turn.
const ACCEPTS: usize = 16;

impl Relay {
    pub(crate) fn reload(&mut self, settings: &Settings, cx: &mut Context) {
        self.listeners.clone_from(&settings.listeners);
        for (number, settings) in settings.backends.iter().enumerate() {
            match self.backends.get_mut(number) {
                Some(backend) => backend.reload(settings),
                None => self.backends.push(Backend::new(settings)),
            }
        }
        self.review(cx);
    }

    /// Starts those that are missing, and has every stream looked at, so that the others close.
    pub(crate) fn review(&mut self, cx: &mut Context) {
        let (mut to_servers, mut accepts) = (HashMap::new(), vec![0; self.listeners.len()]);
        for (id, stream) in &mut self.streams {
            stream.mark_dirty(id, &mut self.dirty);
            match stream.role {
                _ if stream.is_ending() => {}
                Role::Accepting(listener) => accepts[listener] += 1,
                Role::Connection(_) => {}
                _ => *to_servers.entry((stream.backend, stream.server)).or_insert(0) += 1,
            }
        }
        for (listener, present) in accepts.into_iter().enumerate() {
            (present..ACCEPTS).for_each(|_| self.await_connection(listener, cx));
        }
        for backend in 0..self.backends.len() {
            let settings = &self.backends[backend].settings;
            let wanted = if let Mode::Mux(mux) = &settings.mode { mux.links.max(1) } else { 1 };
            for server in 0..settings.servers.len() {
                for _ in to_servers.get(&(backend, server)).copied().unwrap_or(0)..wanted {
                    self.plan_link(backend, server, cx.now, cx);
                    self.plan_probe(backend, server, true, cx);
                }
            }
        }
    }

    pub(super) fn wants_server(&self, backend: usize, server: usize, cx: &Context) -> bool {
        cx.stage < Stage::Draining && !self.backends[backend].settings.servers[server].retired
    }

    pub(super) fn wants_accepts(&self, listener: usize, cx: &Context) -> bool {
        cx.stage == Stage::Serving && !self.listeners[listener].retired
    }

    /// Ends a standing stream that has no flows and is no longer wanted.
    pub(super) fn retire_if_unwanted(&mut self, id: usize, cx: &mut Context) {
        let stream = &self.streams[id];
        let wanted = match stream.role {
            _ if stream.flows > 0 || stream.is_ending() => true,
            Role::Connection(_) => true,
            Role::Accepting(listener) => self.wants_accepts(listener, cx),
            Role::Probe if self.backends[stream.backend].settings.health_check.is_none() => false,
            Role::Probe | Role::Link(_) => self.wants_server(stream.backend, stream.server, cx),
        };
        match (stream.phase, &stream.role) {
            _ if wanted => {}
            // It may have a connection by now, which a close would lose.
            (Phase::Connecting, Role::Accepting(_)) => {
                cx.outbox.command(stream::id(id), StreamCommand::StopAccepting);
            }
            (Phase::Up, _) => {
                self.begin_flushing(id, true, cx);
                self.withdraw_link(id);
            }
            _ => {
                let next = Phase::Dead(CloseReason::Shutdown);
                self.streams[id].close_socket(id, StreamCommand::Close, next, &mut cx.outbox);
            }
        }
    }

    pub(super) fn plan_probe(
        &mut self,
        backend: usize,
        server: usize,
        at_once: bool,
        cx: &Context,
    ) {
        let settings = &self.backends[backend].settings;
        if let (Mode::Connection(mode), Some(interval)) = (&settings.mode, settings.health_check)
            && self.wants_server(backend, server, cx)
        {
            let mut stream = Stream::new(Role::Probe, backend, server);
            if mode.proxy_protocol {
                proxy::write_local_header(&mut stream.preamble);
            }
            let id = self.streams.insert(stream);
            self.timers.set(id as u32, Some(if at_once { cx.now } else { cx.now + interval }));
        }
    }

    pub(super) fn probe_passed(&mut self, id: usize, cx: &Context) {
        self.mark_up(id);
        self.begin_flushing(id, true, cx);
        self.plan_probe(self.streams[id].backend, self.streams[id].server, false, cx);
    }

    /// What has waited for a server's first address goes on at once.
    pub(crate) fn set_addresses(
        &mut self,
        backend: usize,
        server: usize,
        addresses: Vec<SocketAddr>,
    ) {
        let Some(state) = self.backends.get_mut(backend).and_then(|it| it.servers.get_mut(server))
        else {
            return;
        };
        if std::mem::replace(&mut state.addresses, addresses).is_empty() {
            for (id, stream) in &self.streams {
                let is_waiting = stream.phase == Phase::Planned && !stream.closing_socket;
                if is_waiting && (stream.backend, stream.server) == (backend, server) {
                    self.timers.set(id as u32, Some(Instant::ZERO));
                }
            }
        }
    }
}
