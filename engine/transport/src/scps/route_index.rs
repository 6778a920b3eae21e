//! Finds the route with the longest prefix, in a time that does not grow with the number of routes.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use ipnet::IpNet;

use super::Route;

/// Up to this many routes are simply compared in turn.
const FEW: usize = 8;

/// It is built at the first lookup. Flows share their settings from then on, so the routes change
/// only in a clone, and a clone starts without an index.
#[derive(Debug, Default)]
pub(super) struct RouteIndex(OnceLock<Table>);

impl Clone for RouteIndex {
    fn clone(&self) -> Self {
        Self::default()
    }
}

#[derive(Debug)]
struct Table {
    /// The prefix lengths in use, longest first.
    lengths: Vec<u8>,
    positions: HashMap<IpNet, usize>,
}

fn network(address: IpAddr, len: u8) -> Option<IpNet> {
    Some(IpNet::new(address, len).ok()?.trunc())
}

fn network_of(route: &Route) -> Option<IpNet> {
    route.settings().prefix.and_then(|prefix| network(prefix.address, prefix.len))
}

impl Table {
    fn new(routes: &[Arc<Route>]) -> Self {
        let networks = routes.iter().zip(0..).filter_map(|(it, at)| Some((network_of(it)?, at)));
        let positions: HashMap<_, _> = networks.collect();
        let mut lengths: Vec<_> = positions.keys().map(IpNet::prefix_len).collect();
        lengths.sort_unstable_by(|a, b| b.cmp(a));
        lengths.dedup();
        Self { lengths, positions }
    }
}

impl RouteIndex {
    /// Of two routes with the same prefix, the later one wins.
    pub(super) fn find<'a>(
        &self,
        routes: &'a [Arc<Route>],
        peer: IpAddr,
    ) -> Option<&'a Arc<Route>> {
        if routes.len() <= FEW {
            let networks = routes.iter().filter_map(|route| Some((network_of(route)?, route)));
            let matching = networks.filter(|(network, _)| network.contains(&peer));
            return matching
                .max_by_key(|(network, _)| network.prefix_len())
                .map(|(_, route)| route);
        }
        let Table { lengths, positions } = self.0.get_or_init(|| Table::new(routes));
        routes.get(*lengths.iter().find_map(|&len| positions.get(&network(peer, len)?))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scps::{Prefix, RouteSettings, Settings};

    fn route(name: &str) -> Arc<Route> {
        let (address, len) = name.split_once('/').unwrap();
        let prefix = Prefix { address: address.parse().unwrap(), len: len.parse().unwrap() };
        let name = name.to_owned();
        Arc::new(Route::new(RouteSettings { name, prefix: Some(prefix), ..Default::default() }))
    }

    #[test]
    fn the_longest_prefix_wins_among_few_routes_and_among_many() {
        for others in [0, 1000] {
            let mut settings = Settings::default();
            settings.routes.extend(["192.0.2.0/24", "192.0.2.130/25", "2001:db8::/48"].map(route));
            settings.routes.extend((0..others).map(|it| route(&format!("2001:db8:1::{it}/128"))));
            let name = |settings: &Settings, peer: &str| {
                settings.route_to(peer.parse().unwrap()).settings().name.clone()
            };
            assert_eq!(name(&settings, "192.0.2.1"), "192.0.2.0/24");
            assert_eq!(name(&settings, "192.0.2.200"), "192.0.2.130/25");
            assert_eq!(name(&settings, "2001:db8::1"), "2001:db8::/48");
            assert_eq!(name(&settings, "198.51.100.1"), RouteSettings::default().name);

            let mut changed = settings.clone();
            changed.routes.insert(0, route("192.0.2.1/32"));
            assert_eq!(name(&changed, "192.0.2.1"), "192.0.2.1/32");
        }
    }
}
