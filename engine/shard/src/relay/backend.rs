//! The servers of a backend: which of them are up, and which gets a new flow.

use std::fmt::Display;
use std::net::SocketAddr;
use std::time::Duration;

use siphasher::sip::SipHasher13;
use tpgate_transport::Instant;

use crate::{BackendReport, BackendSettings, Balance, Mode};

pub(super) const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// The same in every process and release, so that all gateways agree on a server.
pub(super) fn stable_hash(seed: u64, bytes: &[u8]) -> u64 {
    SipHasher13::new_with_keys(seed, 0).hash(bytes)
}

#[derive(Default)]
pub(super) struct Server {
    pub(super) addresses: Vec<SocketAddr>,
    /// The address that accepted last, to be tried first.
    pub(super) good_address: usize,
    /// Mux links that are up.
    pub(super) links: Vec<usize>,
    pub(super) flows: usize,
    /// No connection is tried before this time.
    pub(super) retry_at: Instant,
    /// Zero while the last connection worked.
    backoff: Duration,
    /// Until then a flow is finding out whether it is back.
    trial_until: Instant,
    /// It broke off after a TLS handshake, so another handshake proves nothing.
    pub(super) has_rejected_us: bool,
    logged_as_up: Option<bool>,
}

pub(super) struct Backend {
    pub(super) settings: BackendSettings,
    pub(super) servers: Vec<Server>,
    pub(super) counters: BackendReport,
    last_server: usize,
}

impl Backend {
    pub(super) fn new(settings: &BackendSettings) -> Self {
        let (servers, counters) = Default::default();
        let mut backend = Self { settings: settings.clone(), servers, counters, last_server: 0 };
        backend.reload(settings);
        backend
    }

    /// A name keeps what it has resolved to.
    pub(super) fn reload(&mut self, settings: &BackendSettings) {
        self.settings = settings.clone();
        self.servers.resize_with(settings.servers.len(), Server::default);
        for (server, settings) in self.servers.iter_mut().zip(&settings.servers) {
            if !settings.addresses.is_empty() {
                server.addresses.clone_from(&settings.addresses);
            }
        }
    }

    /// Without health checks a connection-mode server counts as up again when its back-off has
    /// passed, and the next flow finds out.
    fn server_is_up(&self, server: usize, now: Instant) -> bool {
        let server = &self.servers[server];
        match (&self.settings.mode, self.settings.health_check) {
            (Mode::Mux(_), _) => !server.links.is_empty(),
            _ if server.addresses.is_empty() => false,
            (_, Some(_)) => server.backoff.is_zero(),
            (_, None) => server.retry_at <= now,
        }
    }

    fn takes_flows(&self, server: usize, now: Instant) -> bool {
        let settings = &self.settings.servers[server];
        !settings.draining && !settings.retired && self.server_is_up(server, now)
    }

    pub(super) fn is_up(&self, now: Instant) -> bool {
        (0..self.servers.len()).any(|server| self.takes_flows(server, now))
    }

    /// By least flows, equals take turns, and a server that `lags` is the last resort. By identity,
    /// the lowest hash of server and `affinity` wins, so a change of servers moves no other flows.
    pub(super) fn pick_server(
        &mut self,
        affinity: u64,
        failed: &[usize],
        lags: impl Fn(&Server) -> bool,
        now: Instant,
    ) -> Option<usize> {
        let count = self.servers.len();
        let servers = (1..=count).map(|step| (self.last_server + step) % count);
        let rank = |&server: &usize| {
            let (state, name) = (&self.servers[server], &self.settings.servers[server].name);
            match self.settings.balance {
                Balance::LeastFlows => (now < state.trial_until || lags(state), state.flows as u64),
                Balance::Identity => {
                    (now < state.trial_until, stable_hash(affinity, name.as_bytes()))
                }
            }
        };
        self.last_server = servers
            .filter(|it| self.takes_flows(*it, now) && !failed.contains(it))
            .min_by_key(rank)?;
        let server = &mut self.servers[self.last_server];
        // One flow at a time, since a server that drops SYNs holds each up for the timeout.
        if !server.backoff.is_zero() && server.links.is_empty() {
            server.trial_until = now + self.settings.connect_timeout;
        }
        Some(self.last_server)
    }

    /// The backend of an outbound listener has no servers to count for.
    pub(super) fn count_flows(&mut self, server: usize, change: isize) {
        if let Some(server) = self.servers.get_mut(server) {
            server.flows = server.flows.wrapping_add_signed(change);
        }
    }

    pub(super) fn note_up(&mut self, server: usize) {
        let state = &mut self.servers[server];
        (state.backoff, state.retry_at) = (Duration::ZERO, Instant::ZERO);
        (state.trial_until, state.has_rejected_us) = (Instant::ZERO, false);
        if state.logged_as_up.replace(true) != Some(true) {
            tracing::info!(
                backend = self.settings.name,
                server = self.settings.servers[server].name,
                "server is up"
            );
        }
    }

    pub(super) fn note_down(&mut self, server: usize, cause: &dyn Display, now: Instant) {
        let state = &mut self.servers[server];
        state.trial_until = Instant::ZERO;
        // Connections that fail together are one failure.
        if state.retry_at <= now {
            state.backoff = (state.backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
            state.retry_at = now + state.backoff;
        }
        if state.links.is_empty() && state.logged_as_up.replace(false) != Some(false) {
            let server = &self.settings.servers[server].name;
            tracing::warn!(backend = self.settings.name, server, %cause, "server is down");
        }
    }

    pub(super) fn report(&self, now: Instant) -> BackendReport {
        BackendReport {
            servers_up: (0..self.servers.len()).map(|it| self.server_is_up(it, now)).collect(),
            server_flows: self.servers.iter().map(|server| server.flows).collect(),
            ..self.counters.clone()
        }
    }
}
