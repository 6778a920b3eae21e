//! Which server gets a new flow.

use std::net::IpAddr;

use siphasher::sip::SipHasher13;
use tpgate_transport::{Identity, Instant};

use super::{Pool, Server};
use crate::settings::Balance;

/// This hash is the same in every process and release, so that all gateways agree on a server.
fn stable_hash(seed: u64, bytes: &[u8]) -> u64 {
    SipHasher13::new_with_keys(seed, 0).hash(bytes)
}

/// What balancing by identity goes by. A peer without an identity goes by its address.
pub(crate) fn affinity(identity: &Identity, peer: IpAddr) -> u64 {
    match (identity.as_bytes(), peer) {
        ([], IpAddr::V4(peer)) => stable_hash(0, &peer.octets()),
        ([], IpAddr::V6(peer)) => stable_hash(0, &peer.octets()),
        (identity, _) => stable_hash(0, identity),
    }
}

impl Pool {
    /// Picks a server that is up and not among the `failed`. Servers that rank equally take turns.
    pub(crate) fn pick_server(
        &mut self,
        affinity: u64,
        failed: &[usize],
        is_congested: impl Fn(&Server) -> bool,
        now: Instant,
    ) -> Option<usize> {
        let rank = |&number: &usize| {
            let (server, name) = (&self.servers[number], &self.settings.servers[number].name);
            let is_on_trial = now < server.health.trial_until;
            match self.settings.balance {
                Balance::LeastFlows => (is_on_trial || is_congested(server), server.flows as u64),
                // With rendezvous hashing, a server that comes or goes moves no other server's flows.
                Balance::Identity => (is_on_trial, stable_hash(affinity, name.as_bytes())),
            }
        };
        let count = self.servers.len();
        self.last_server = (1..=count)
            .map(|step| (self.last_server + step) % count)
            .filter(|server| self.takes_flows(*server, now) && !failed.contains(server))
            .min_by_key(rank)?;
        let Server { health, links, .. } = &mut self.servers[self.last_server];
        // A server that drops SYNs holds each flow up for the timeout, so one flow tries at a time.
        if !health.backoff.is_zero() && links.is_empty() {
            health.trial_until = now + self.settings.connect_timeout;
        }
        Some(self.last_server)
    }
}
