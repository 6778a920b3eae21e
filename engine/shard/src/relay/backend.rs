//! The servers of a backend, and which of them are up.

use std::fmt::Display;
use std::net::SocketAddr;
use std::time::Duration;

use tpgate_transport::Instant;

use crate::{BackendReport, BackendSettings, Mode};

pub(super) const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

pub(super) struct Server {
    pub(super) addresses: Vec<SocketAddr>,
    /// The address that accepted last, to be tried first.
    pub(super) good_address: usize,
    /// Mux links that are up.
    pub(super) links: Vec<usize>,
    /// No connection is tried before this time.
    pub(super) retry_at: Instant,
    /// Zero while the last connection worked.
    backoff: Duration,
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
        let servers = settings.servers.iter().map(|server| Server {
            addresses: server.addresses.clone(),
            good_address: 0,
            links: Vec::new(),
            retry_at: Instant::ZERO,
            backoff: Duration::ZERO,
            logged_as_up: None,
        });
        Self {
            settings: settings.clone(),
            servers: servers.collect(),
            counters: BackendReport::default(),
            last_server: 0,
        }
    }

    /// A connection-mode server is not probed, since it would take each probe for a flow. It
    /// counts as up again when its back-off has passed, and the next flow finds out.
    pub(super) fn server_is_up(&self, server: usize, now: Instant) -> bool {
        let server = &self.servers[server];
        match self.settings.mode {
            Mode::Mux(_) => !server.links.is_empty(),
            Mode::Connection(_) => !server.addresses.is_empty() && server.retry_at <= now,
        }
    }

    pub(super) fn is_up(&self, now: Instant) -> bool {
        (0..self.servers.len()).any(|server| self.server_is_up(server, now))
    }

    /// The servers that are up take turns.
    pub(super) fn pick_server(&mut self, now: Instant) -> Option<usize> {
        let count = self.servers.len();
        let mut servers = (1..=count).map(|step| (self.last_server + step) % count);
        self.last_server = servers.find(|&server| self.server_is_up(server, now))?;
        Some(self.last_server)
    }

    pub(super) fn note_up(&mut self, server: usize) {
        let state = &mut self.servers[server];
        (state.backoff, state.retry_at) = (Duration::ZERO, Instant::ZERO);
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
        let servers_up =
            (0..self.servers.len()).map(|server| self.server_is_up(server, now)).collect();
        BackendReport { servers_up, ..self.counters.clone() }
    }
}
