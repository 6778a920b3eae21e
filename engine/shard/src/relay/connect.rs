//! Getting a stream connected: every address of a server in turn, then the next server or a pause.

use std::fmt::Display;
use std::io;
use std::time::Duration;

use tpgate_io::{Reads, StreamCommand};

use super::Relay;
use super::backend::{Backend, FIRST_BACKOFF};
use super::stream::{self, Phase, Role};
use crate::context::Context;
use crate::listener::Listeners;
use crate::pipe::Tls;
use crate::{BackendFailure, CloseReason};

const ENFILE: i32 = 23;
const EMFILE: i32 = 24;
const DESCRIPTOR_WARNING_INTERVAL: Duration = Duration::from_secs(10);

impl Relay {
    pub(super) fn connect(&mut self, id: usize, cx: &mut Context) {
        let stream = &mut self.streams[id];
        if let Role::Accepting(listener) = stream.role {
            return self.accept(id, listener, cx);
        }
        let backend = &self.backends[stream.backend];
        let server = &backend.servers[stream.server];
        // Other streams may change the good address in the middle of our round.
        let next =
            if stream.failed_addresses == 0 { server.good_address } else { stream.address + 1 };
        let Some(address) = next.checked_rem(server.addresses.len()) else {
            // The resolver logs why, and its answer starts the others.
            if let Role::Connection(_) = stream.role {
                self.try_next(id, &"its name has no address", cx);
            }
            return;
        };
        // There may be thousands of connections, so each reads no further than its flow takes.
        let reads = match stream.role {
            Role::Link(_) => Reads::Continuous,
            _ => Reads::Paced,
        };
        cx.outbox.command(stream::id(id), StreamCommand::Connect(server.addresses[address], reads));
        (stream.phase, stream.address) = (Phase::Connecting, address);
        self.timers.set(id as u32, Some(cx.now + backend.settings.connect_timeout));
    }

    pub(super) fn connected(&mut self, id: usize, listeners: &mut Listeners, cx: &mut Context) {
        let stream = &mut self.streams[id];
        let Backend { settings, counters, .. } = &mut self.backends[stream.backend];
        counters.connects += 1;
        if let Role::Accepting(listener) = stream.role {
            return self.accepted(id, listener, listeners, cx);
        }
        let server = &settings.servers[stream.server].name;
        stream.pipe.tls = match settings.tls.as_ref().map(|tls| Tls::new(tls, server)).transpose() {
            Ok(tls) => tls.map(Box::new),
            Err(error) => return self.attempt_failed(id, BackendFailure::Tls, &error, cx),
        };
        stream.pipe.start_with(&stream.preamble);
        match stream.pipe.tls {
            Some(_) => stream.phase = Phase::Securing,
            None => self.established(id, cx),
        }
    }

    /// Under TLS 1.3 a server turns our certificate down only after the handshake seems to be over.
    pub(super) fn check_tls(&mut self, id: usize, cx: &mut Context) {
        let stream = &mut self.streams[id];
        let Some(tls) = &mut stream.pipe.tls else { return };
        match (tls.error.take(), stream.phase) {
            (Some(error), Phase::Securing | Phase::Greeting) => {
                self.attempt_failed(id, BackendFailure::Tls, &error, cx);
            }
            (Some(error), _) => {
                let backend = &mut self.backends[stream.backend];
                backend.counters.failures.count(BackendFailure::Tls);
                backend.note_down(stream.server, &error, cx.now);
                backend.servers[stream.server].has_rejected_us = true;
            }
            (None, Phase::Securing) if !tls.is_handshaking() => self.established(id, cx),
            (None, Phase::Securing) if stream.pipe.read_end.is_some() => {
                self.attempt_failed(id, BackendFailure::Tls, &"it closed in the TLS handshake", cx);
            }
            (None, phase) if phase != Phase::Greeting && std::mem::take(&mut tls.has_spoken) => {
                self.backends[stream.backend].note_up(stream.server)
            }
            (None, _) => {}
        }
    }

    fn established(&mut self, id: usize, cx: &mut Context) {
        match self.streams[id].role {
            Role::Link(_) => self.greet(id, cx),
            Role::Probe => self.probe_passed(id, cx),
            _ => self.mark_up(id),
        }
    }

    pub(super) fn mark_up(&mut self, id: usize) {
        let stream = &mut self.streams[id];
        let backend = &mut self.backends[stream.backend];
        backend.servers[stream.server].good_address = stream.address;
        if stream.pipe.tls.is_none() || !backend.servers[stream.server].has_rejected_us {
            backend.note_up(stream.server);
        }
        (stream.phase, stream.preamble) = (Phase::Up, Vec::new());
        self.timers.set(id as u32, None);
    }

    pub(super) fn connect_failed(&mut self, id: usize, error: &io::Error, cx: &mut Context) {
        let failure = match error.raw_os_error() {
            Some(EMFILE | ENFILE) => BackendFailure::Descriptors,
            _ if error.kind() == io::ErrorKind::TimedOut => BackendFailure::Timeout,
            _ => BackendFailure::Connect,
        };
        if failure == BackendFailure::Descriptors {
            self.warn_of_descriptors(cx);
        }
        self.attempt_failed(id, failure, error, cx);
    }

    /// A stream that never came up has failed.
    pub(super) fn attempt_failed(
        &mut self,
        id: usize,
        failure: BackendFailure,
        cause: &dyn Display,
        cx: &mut Context,
    ) {
        let stream = &mut self.streams[id];
        let is_accepting = matches!(stream.role, Role::Accepting(_));
        if !is_accepting || failure == BackendFailure::Descriptors {
            self.backends[stream.backend].counters.failures.count(failure);
        }
        stream.close_socket(id, StreamCommand::Close, Phase::Planned, &mut cx.outbox);
        self.timers.set(id as u32, None);
        // The server is not to blame, and no other would do better.
        match (failure, &stream.role) {
            (BackendFailure::Descriptors, Role::Connection(_)) => {
                stream.phase = Phase::Dead(CloseReason::NoBackend)
            }
            (BackendFailure::Descriptors, Role::Probe) | (_, Role::Accepting(_)) => {}
            _ => self.try_next(id, cause, cx),
        }
    }

    fn try_next(&mut self, id: usize, cause: &dyn Display, cx: &mut Context) {
        let stream = &mut self.streams[id];
        let backend = &mut self.backends[stream.backend];
        stream.failed_addresses += 1;
        if stream.failed_addresses >= backend.servers[stream.server].addresses.len() {
            stream.failed_addresses = 0;
            backend.note_down(stream.server, cause, cx.now);
            if let Role::Connection(_) = stream.role {
                stream.failed_servers.push(stream.server);
                match backend.pick_server(
                    stream.affinity,
                    &stream.failed_servers,
                    |_| false,
                    cx.now,
                ) {
                    Some(server) => {
                        backend.count_flows(std::mem::replace(&mut stream.server, server), -1);
                        backend.count_flows(server, 1);
                    }
                    None => stream.phase = Phase::Dead(CloseReason::NoBackend),
                }
            }
        }
        self.schedule_connect(id, cx);
    }

    pub(super) fn socket_closed(&mut self, id: usize, cx: &Context) {
        self.streams[id].closing_socket = false;
        self.schedule_connect(id, cx);
    }

    fn schedule_connect(&mut self, id: usize, cx: &Context) {
        let stream = &self.streams[id];
        if stream.phase == Phase::Planned && !stream.closing_socket {
            let at = match stream.role {
                Role::Link(_) if stream.failed_addresses == 0 => {
                    self.backends[stream.backend].servers[stream.server].retry_at
                }
                Role::Probe if stream.failed_addresses == 0 => {
                    cx.now + self.backends[stream.backend].settings.health_check.unwrap_or_default()
                }
                Role::Accepting(_) => cx.now + FIRST_BACKOFF,
                _ => cx.now,
            };
            self.timers.set(id as u32, Some(at));
        }
    }

    fn warn_of_descriptors(&mut self, cx: &Context) {
        if self
            .last_descriptor_warning
            .is_none_or(|last| cx.now - last >= DESCRIPTOR_WARNING_INTERVAL)
        {
            self.last_descriptor_warning = Some(cx.now);
            tracing::warn!(
                sockets = self.streams.len(),
                "no descriptor is left for a backend connection: raise RLIMIT_NOFILE (ulimit -n) above the number \
                 of connection-mode flows, or use mode = \"mux\""
            );
        }
    }
}
