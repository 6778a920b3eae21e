//! Getting a stream connected: every address of a server in turn, then the next server or a pause.
//! A server that fails gets a health check.

use std::fmt::Display;
use std::io;
use std::time::Duration;

use tpgate_io::{Reads, StreamCommand};
use tpgate_relay::proxy;
use tpgate_transport::Instant;

use super::{Phase, Profile, Retry, Role, Stream, Upstream};
use crate::report::{BackendFailure, CloseReason};
use crate::settings::Mode;
use crate::tcp::{Owner, Tls};

/// How long a link waits before it connects again, after this host lacked the means.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(100);

const CHECK: Profile = Profile {
    role: Role::HealthCheck,
    reads: Reads::Paced,
    retry: Retry::AtNextCheck,
    high_water: usize::MAX,
};

impl Upstream<'_> {
    /// The check that is planned or under way for a server.
    pub(crate) fn pending_check(&self, backend: usize, server: usize) -> Option<usize> {
        let is_check = |it: &Stream| {
            it.profile.role == Role::HealthCheck
                && it.server() == (backend, server)
                && !it.is_ending()
        };
        let last = self.pools[backend].servers[server].check;
        last.filter(|&id| self.streams.get(id).is_some_and(is_check))
    }

    /// Plans a check, if the server needs one and has none yet.
    pub(crate) fn plan_check(&mut self, backend: usize, server: usize, at_once: bool) {
        if let Some(interval) = self.pools[backend].check_interval(server)
            && self.wants_server(backend, server)
            && self.pending_check(backend, server).is_none()
        {
            let (pool, mut stream) =
                (&mut self.pools[backend], Stream::new(&CHECK, backend, server));
            if matches!(&pool.settings.mode, Mode::Connection(mode) if mode.proxy_protocol) {
                proxy::write_local_header(&mut stream.preamble);
            }
            pool.servers[server].check = Some(self.streams.vacant_key());
            self.plan(stream, if at_once { self.env.now } else { self.env.now + interval });
        }
    }

    pub(crate) fn connect(&mut self, id: usize) {
        let stream = &mut self.streams[id];
        let pool = &self.pools[stream.backend];
        let server = &pool.servers[stream.server];
        // Another connection may have proved the server to be up since this check was planned.
        if stream.profile.retry == Retry::AtNextCheck
            && pool.check_interval(stream.server).is_none()
        {
            return stream.phase = Phase::Dead(CloseReason::Shutdown);
        }
        // Only a round's first attempt reads the good address, since other streams may change it.
        let next =
            if stream.failed_addresses == 0 { server.good_address } else { stream.address + 1 };
        let (address, reads) = (next.checked_rem(server.addresses.len()), stream.profile.reads);
        let connect = match &pool.settings.servers[stream.server].path {
            Some(path) => Some(StreamCommand::ConnectUnix(path.clone(), reads)),
            None => address.map(|it| StreamCommand::Connect(server.addresses[it], reads)),
        };
        let Some(connect) = connect else {
            // The resolver logs why. A stream without a flow waits for `Relay::set_addresses`.
            if matches!(stream.profile.retry, Retry::OtherServer | Retry::Never) {
                self.try_next(id, &"its name has no address");
            }
            return;
        };
        stream.pipe.open(Owner::Relay(id), connect, self.sockets);
        (stream.phase, stream.address) = (Phase::Connecting, address.unwrap_or_default());
        self.set_timer(id, Some(self.env.now + pool.settings.connect_timeout));
    }

    /// Returns whether the stream is established, which it is unless TLS follows.
    pub(super) fn connected(&mut self, id: usize) -> bool {
        let stream = &mut self.streams[id];
        let pool = &mut self.pools[stream.backend];
        pool.counters.connects += 1;
        let server = &pool.settings.servers[stream.server].name;
        match pool.settings.tls.as_ref().map(|tls| Tls::new(tls, server)) {
            None => {}
            Some(Ok(tls)) => {
                (stream.pipe.tls, stream.phase) = (Some(Box::new(tls)), Phase::TlsHandshake);
            }
            Some(Err(error)) => {
                self.attempt_failed(id, BackendFailure::Tls, &error);
                return false;
            }
        }
        stream.pipe.start_with(&stream.preamble);
        stream.pipe.tls.is_none()
    }

    /// Acts on what TLS has found, and returns whether its handshake has just been completed.
    pub(super) fn check_tls(&mut self, id: usize) -> bool {
        let stream = &mut self.streams[id];
        let Some(tls) = &mut stream.pipe.tls else { return false };
        let pool = &mut self.pools[stream.backend];
        match (tls.error.take(), stream.phase) {
            (Some(error), Phase::TlsHandshake | Phase::Greeting) => {
                self.attempt_failed(id, BackendFailure::Tls, &error);
            }
            // Under TLS 1.3 a server rejects our certificate only after the handshake seems to be over.
            (Some(error), _) => {
                pool.counters.failures.count(BackendFailure::Tls);
                let (backend, server) = stream.server();
                pool.note_down(server, &error, self.env.now);
                pool.servers[server].health.has_rejected_us = true;
                self.plan_check(backend, server, false);
            }
            (None, Phase::TlsHandshake) if !tls.is_handshaking() => return true,
            (None, Phase::TlsHandshake) if stream.pipe.read_end.is_some() => {
                self.attempt_failed(id, BackendFailure::Tls, &"it closed in the TLS handshake");
            }
            (None, Phase::Greeting) => {}
            (None, _) if std::mem::take(&mut tls.has_accepted_us) => pool.note_up(stream.server),
            (None, _) => {}
        }
        false
    }

    pub(crate) fn mark_up(&mut self, id: usize) {
        let stream = &mut self.streams[id];
        let pool = &mut self.pools[stream.backend];
        pool.servers[stream.server].good_address = stream.address;
        if stream.pipe.tls.is_none() || !pool.servers[stream.server].health.has_rejected_us {
            pool.note_up(stream.server);
        }
        (stream.phase, stream.preamble, stream.failed_addresses) = (Phase::Up, Vec::new(), 0);
        stream.has_met_shortage = false;
        self.set_timer(id, None);
    }

    pub(super) fn connect_failed(&mut self, id: usize, error: &io::Error) {
        let failure = self.shortage(error).unwrap_or(match error.kind() {
            io::ErrorKind::TimedOut => BackendFailure::Timeout,
            _ => BackendFailure::Connect,
        });
        self.attempt_failed(id, failure, error);
    }

    /// Handles the failure of a stream that never came up.
    pub(crate) fn attempt_failed(
        &mut self,
        id: usize,
        failure: BackendFailure,
        cause: &dyn Display,
    ) {
        self.close_socket(id, StreamCommand::Close, Phase::Planned);
        let stream = &mut self.streams[id];
        self.pools[stream.backend].counters.failures.count(failure);
        let is_everywhere = matches!(failure, BackendFailure::Descriptors | BackendFailure::Memory);
        // Ports run out for one address at a time, so another address or server may do better.
        stream.has_met_shortage |= is_everywhere || failure == BackendFailure::Ports;
        if is_everywhere && matches!(stream.profile.retry, Retry::OtherServer | Retry::Never) {
            stream.phase = Phase::Dead(CloseReason::NoBackend);
        } else {
            self.try_next(id, cause);
        }
    }

    fn try_next(&mut self, id: usize, cause: &dyn Display) {
        let (stream, now) = (&mut self.streams[id], self.env.now);
        let (backend, server) = stream.server();
        stream.failed_addresses += 1;
        let mut earliest = now;
        if stream.failed_addresses >= self.pools[backend].servers[server].addresses.len() {
            stream.failed_addresses = 0;
            if std::mem::take(&mut stream.has_met_shortage) {
                earliest = now + SHORTAGE_PAUSE;
            } else {
                self.pools[backend].note_down(server, cause, now);
                self.plan_check(backend, server, false);
            }
            let (stream, pool) = (&mut self.streams[id], &mut self.pools[backend]);
            if stream.profile.retry == Retry::Never {
                return stream.phase = Phase::Dead(CloseReason::NoBackend);
            }
            if stream.profile.retry == Retry::OtherServer {
                stream.failed_servers.push(stream.server);
                let next = pool.pick_server(stream.affinity, &stream.failed_servers, |_| false);
                let Some(server) = next else {
                    return stream.phase = Phase::Dead(CloseReason::NoBackend);
                };
                pool.count_flows(std::mem::replace(&mut stream.server, server), -1);
                pool.count_flows(server, 1);
            }
        }
        self.schedule_connect(id, earliest);
    }

    /// A link that has tried all addresses waits for its server's backoff, and until `earliest`.
    fn schedule_connect(&mut self, id: usize, earliest: Instant) {
        let (stream, now) = (&self.streams[id], self.env.now);
        let pool = &self.pools[stream.backend];
        let at = match (stream.profile.retry, stream.failed_addresses) {
            (Retry::AfterBackoff, 0) => pool.servers[stream.server].health.retry_at.max(earliest),
            (Retry::AtNextCheck, 0) => now + pool.check_interval(stream.server).unwrap_or_default(),
            _ => now,
        };
        self.set_timer(id, Some(at));
    }
}
