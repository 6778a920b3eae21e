//! The servers of one backend: which of them are up, and which gets a new flow.

mod balance;
mod dial_log;
mod health;

use std::net::SocketAddr;

use crate::report::BackendReport;
use crate::settings::BackendSettings;
pub(super) use balance::affinity;
use dial_log::DialLog;
use health::Health;

#[derive(Default)]
pub(super) struct Server {
    pub(super) addresses: Vec<SocketAddr>,
    /// The address that accepted last, to be tried first.
    pub(super) good_address: usize,
    /// The streams that are up and that many flows can share.
    pub(super) links: Vec<usize>,
    pub(super) health: Health,
    /// The stream that was last planned as its health check. It may have ended since.
    pub(super) check: Option<usize>,
    flows: usize,
    /// Among servers that rank equally, the one with the most credit has the next turn.
    credit: i64,
}

pub(super) struct Pool {
    pub(super) settings: BackendSettings,
    pub(super) servers: Vec<Server>,
    pub(super) counters: BackendReport,
    pub(super) dial_log: DialLog,
    last_server: usize,
    /// The servers that rank best, while one is being picked.
    tied: Vec<usize>,
}

impl Pool {
    /// The pool has no servers until its first [`reload`](Self::reload).
    pub(super) fn new(settings: &BackendSettings) -> Self {
        let (servers, counters, dial_log) = Default::default();
        Self {
            settings: settings.clone(),
            servers,
            counters,
            dial_log,
            last_server: 0,
            tied: Vec::new(),
        }
    }

    pub(super) fn reload(&mut self, settings: &BackendSettings) {
        self.settings = settings.clone();
        self.servers.resize_with(settings.servers.len(), Server::default);
        for (server, settings) in self.servers.iter_mut().zip(&settings.servers) {
            // A host name comes without addresses, and keeps those that it has resolved to.
            if !settings.addresses.is_empty() {
                server.addresses.clone_from(&settings.addresses);
            }
        }
    }

    /// Whether a reload has removed the backend.
    pub(super) fn is_retired(&self) -> bool {
        !self.servers.is_empty() && self.settings.servers.iter().all(|server| server.retired)
    }

    /// Changes a server's count of flows. The pool of an outbound listener has no servers.
    pub(super) fn count_flows(&mut self, server: usize, change: isize) {
        if let Some(server) = self.servers.get_mut(server) {
            server.flows = server.flows.wrapping_add_signed(change);
        }
    }

    pub(super) fn report(&self) -> BackendReport {
        BackendReport {
            servers_up: (0..self.servers.len()).map(|it| self.server_is_up(it)).collect(),
            server_flows: self.servers.iter().map(|server| server.flows).collect(),
            ..self.counters.clone()
        }
    }
}
