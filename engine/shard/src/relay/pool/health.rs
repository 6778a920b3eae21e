//! Whether a server is up, judged by how connections to it have gone.

use std::fmt::Display;
use std::time::Duration;

use tpgate_transport::Instant;

use super::Pool;
use crate::settings::Mode;

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Health {
    /// No connection is tried before this time.
    pub(crate) retry_at: Instant,
    /// The server broke off after a TLS handshake, so another handshake does not prove it to be up.
    pub(crate) has_rejected_us: bool,
    /// The server answered its last health check badly, so only another check proves it to be up.
    pub(crate) has_failed_check: bool,
    /// This is zero while the last connection worked.
    backoff: Duration,
    logged_as_up: Option<bool>,
}

impl Pool {
    pub(crate) fn is_up(&self) -> bool {
        (0..self.servers.len()).any(|server| self.takes_flows(server))
    }

    pub(crate) fn takes_flows(&self, server: usize) -> bool {
        let settings = &self.settings.servers[server];
        !settings.draining && !settings.retired && self.server_is_up(server)
    }

    /// A server that has failed stays down until a connection to it succeeds.
    pub(crate) fn server_is_up(&self, number: usize) -> bool {
        let server = &self.servers[number];
        let has_address =
            !server.addresses.is_empty() || self.settings.servers[number].path.is_some();
        match self.settings.mode {
            Mode::Mux(_) => !server.links.is_empty(),
            _ => has_address && server.health.backoff.is_zero(),
        }
    }

    /// The time between two checks of a server, or `None` if it needs none now.
    pub(crate) fn check_interval(&self, server: usize) -> Option<Duration> {
        let backoff = Some(self.servers[server].health.backoff).filter(|it| !it.is_zero());
        // A mux server's links connect again by themselves.
        let is_checked = !matches!(self.settings.mode, Mode::Mux(_));
        self.settings.health_check.or(backoff).filter(|_| is_checked)
    }

    pub(crate) fn note_up(&mut self, server: usize) {
        if self.servers[server].health.has_failed_check && self.settings.health_check.is_some() {
            return;
        }
        let health = Health { logged_as_up: Some(true), ..Health::default() };
        if std::mem::replace(&mut self.servers[server].health, health).logged_as_up != Some(true) {
            let server = &self.settings.servers[server].name;
            tracing::info!(backend = self.settings.name, server, "server is up");
        }
    }

    pub(crate) fn note_down(&mut self, server: usize, cause: &dyn Display, now: Instant) {
        let has_links = !self.servers[server].links.is_empty();
        let health = &mut self.servers[server].health;
        // Connections that fail together are one failure.
        if health.retry_at <= now {
            health.backoff = (health.backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
            health.retry_at = now + health.backoff;
        }
        if !has_links && health.logged_as_up.replace(false) != Some(false) {
            let server = &self.settings.servers[server].name;
            tracing::warn!(backend = self.settings.name, server, %cause, "server is down");
        }
    }
}
