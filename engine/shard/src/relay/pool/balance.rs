//! Which server gets a new flow.

use std::net::IpAddr;

use siphasher::sip::SipHasher13;
use tpgate_transport::Identity;

use super::{Pool, Server};
use crate::settings::{Balance, ServerSettings};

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

/// A server's rank for one peer, lowest first. With rendezvous hashing, a server that comes, goes or
/// changes its weight moves no flows between the others.
fn rendezvous(affinity: u64, server: &ServerSettings) -> u64 {
    let uniform =
        (stable_hash(affinity, server.name.as_bytes()) >> 11) as f64 / (1u64 << 53) as f64;
    // The least of several exponential draws falls to each in proportion to its rate, the weight.
    let draw = (-uniform).ln_1p().abs() / f64::from(server.weight.get());
    // Numbers that are not negative have the order of their bits.
    draw.to_bits()
}

impl Pool {
    /// Picks a server that is up and not among the `failed`. Servers that rank equally take turns, as
    /// often as their weights say.
    pub(crate) fn pick_server(
        &mut self,
        affinity: u64,
        failed: &[usize],
        is_congested: impl Fn(&Server) -> bool,
    ) -> Option<usize> {
        let (mut best, count) = (None, self.servers.len());
        self.tied.clear();
        for number in (1..=count).map(|step| (self.last_server + step) % count) {
            if !self.takes_flows(number) || failed.contains(&number) {
                continue;
            }
            let (server, settings) = (&self.servers[number], &self.settings.servers[number]);
            let rank = match self.settings.balance {
                Balance::LeastFlows => {
                    let load = ((server.flows as u64) << 32) / u64::from(settings.weight.get());
                    (settings.backup, is_congested(server), load)
                }
                Balance::Identity => (settings.backup, false, rendezvous(affinity, settings)),
            };
            if best.is_none_or(|best| rank < best) {
                best = Some(rank);
                self.tied.clear();
            }
            if best == Some(rank) {
                self.tied.push(number);
            }
        }
        self.last_server = self.take_turn()?;
        Some(self.last_server)
    }

    /// Smooth weighted round robin among the tied servers: each earns its weight, and the richest pays
    /// for them all. Without it, weights would do nothing for flows that end before the next begins.
    fn take_turn(&mut self) -> Option<usize> {
        let mut total = 0;
        for &number in &self.tied {
            let weight = i64::from(self.settings.servers[number].weight.get());
            self.servers[number].credit += weight;
            total += weight;
        }
        let richest = *self.tied.iter().min_by_key(|&&number| -self.servers[number].credit)?;
        self.servers[richest].credit -= total;
        Some(richest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::{BackendSettings, Mode};

    fn pool(balance: Balance, weights: &[u16]) -> Pool {
        let server = |(port, &weight): (u16, &u16)| {
            let mut server =
                ServerSettings::new(format!("a:{port}"), vec![([127, 0, 0, 1], port).into()]);
            server.weight = weight.try_into().unwrap();
            server
        };
        let servers = (1..).zip(weights).map(server).collect();
        let mut settings = BackendSettings::new("b", servers, Mode::Connection(Default::default()));
        settings.balance = balance;
        let mut pool = Pool::new(&settings);
        pool.reload(&settings);
        pool
    }

    /// The server of each of 6,000 peers. Their flows stay if they are `lasting`.
    fn picks(mut pool: Pool, lasting: bool) -> Vec<usize> {
        let mut pick = |peer| {
            let server = pool.pick_server(peer, &[], |_| false).unwrap();
            pool.count_flows(server, lasting.into());
            server
        };
        (0..6000).map(&mut pick).collect()
    }

    fn shares(picks: &[usize]) -> [usize; 3] {
        [0, 1, 2].map(|server| picks.iter().filter(|&&it| it == server).count())
    }

    #[test]
    fn brief_and_lasting_flows_both_follow_the_weights() {
        for lasting in [false, true] {
            let picks = picks(pool(Balance::LeastFlows, &[1, 2, 3]), lasting);
            assert_eq!(shares(&picks), [1000, 2000, 3000]);
        }
    }

    #[test]
    fn a_heavier_server_takes_identities_and_moves_no_others() {
        let [equal, weighted] = [1, 4].map(|it| picks(pool(Balance::Identity, &[1, 1, it]), false));
        let near = |(share, expected): (usize, usize)| share.abs_diff(expected) < 150;
        assert!(shares(&weighted).into_iter().zip([1000, 1000, 4000]).all(near));
        assert!(weighted.iter().zip(&equal).all(|(now, was)| now == was || *now == 2));
        // Gateways of a release without weights choose the lowest hash, and have to agree.
        let lowest =
            |peer| (0..3).min_by_key(|it| stable_hash(peer, format!("a:{}", it + 1).as_bytes()));
        assert!((0..6000).filter_map(lowest).eq(equal));
    }
}
