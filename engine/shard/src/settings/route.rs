//! Routes, and an index that finds the first match without trying each of them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::RangeInclusive;

use tpgate_transport::Identity;

/// Sends the flows that meet all of its conditions to one backend.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The gateway's transport ports.
    pub ports: RangeInclusive<u16>,
    /// The called TSAP.
    pub service: Option<Vec<u8>>,
    /// How the peer's identity starts, as text.
    pub identity: String,
    /// A position in [`Settings::backends`](super::Settings::backends).
    pub backend: usize,
}

impl Route {
    /// The `ports` of a route that goes by something else.
    pub const ANY_PORT: RangeInclusive<u16> = 0..=u16::MAX;

    /// A route by port.
    pub fn new(ports: RangeInclusive<u16>, backend: usize) -> Self {
        Self { ports, service: None, identity: String::new(), backend }
    }
}

/// A node of a trie, by its number.
type Node = u32;

/// The root of the trie for routes that name no service.
const ANY_SERVICE: Node = 0;

/// A trie of identity prefixes for each service. A node holds the ports of the routes that end there.
#[derive(Debug, Default)]
pub(super) struct RouteIndex {
    roots: HashMap<Vec<u8>, Node>,
    children: HashMap<(Node, u8), Node>,
    /// For a node and a port, the route that wins from that port up to the node's next entry.
    winners: BTreeMap<(Node, u16), Option<usize>>,
    /// Likewise for all routes that name ports, as if they were at one node.
    named_ports: BTreeMap<(Node, u16), Option<usize>>,
    backends: HashSet<usize>,
}

impl RouteIndex {
    pub(super) fn new(routes: &[Route]) -> Self {
        let mut index =
            Self { backends: routes.iter().map(|it| it.backend).collect(), ..Self::default() };
        // Earlier routes go in last, so that they overwrite the later ones.
        for (position, route) in routes.iter().enumerate().rev() {
            if let Some(node) = index.add_node(route) {
                assign(&mut index.winners, node, &route.ports, position);
            }
            if route.ports != Route::ANY_PORT {
                assign(&mut index.named_ports, ANY_SERVICE, &route.ports, position);
            }
        }
        index
    }

    /// Returns `None` for a prefix that is not hexadecimal, which no identity can match.
    fn add_node(&mut self, route: &Route) -> Option<Node> {
        let unused = |index: &Self| (1 + index.roots.len() + index.children.len()) as Node;
        let (mut node, next) = (ANY_SERVICE, unused(self));
        if let Some(service) = &route.service {
            node = *self.roots.entry(service.clone()).or_insert(next);
        }
        for digit in route.identity.chars() {
            let next = unused(self);
            node = *self.children.entry((node, digit.to_digit(16)? as u8)).or_insert(next);
        }
        Some(node)
    }

    /// The position of the first route that matches.
    pub(super) fn first_match(
        &self,
        port: u16,
        service: &[u8],
        identity: &Identity,
    ) -> Option<usize> {
        if self.winners.is_empty() {
            return None;
        }
        let path = |root| {
            let mut digits = identity.digits();
            let child = move |&node: &Node| self.children.get(&(node, digits.next()?)).copied();
            std::iter::successors(root, child)
        };
        let nodes = path(Some(ANY_SERVICE)).chain(path(self.roots.get(service).copied()));
        nodes.filter_map(|node| winner(&self.winners, node, port)).min()
    }

    pub(super) fn names_backend(&self, backend: usize) -> bool {
        self.backends.contains(&backend)
    }

    pub(super) fn names_port(&self, port: u16) -> bool {
        winner(&self.named_ports, ANY_SERVICE, port).is_some()
    }
}

fn winner(winners: &BTreeMap<(Node, u16), Option<usize>>, node: Node, port: u16) -> Option<usize> {
    *winners.range((node, 0)..=(node, port)).next_back()?.1
}

/// Gives `ports` to the route at `position`, and leaves all other ports as they were.
fn assign(
    winners: &mut BTreeMap<(Node, u16), Option<usize>>,
    node: Node,
    ports: &RangeInclusive<u16>,
    position: usize,
) {
    if ports.is_empty() {
        return;
    }
    if let Some(above) = ports.end().checked_add(1) {
        winners.insert((node, above), winner(winners, node, above));
    }
    let range = (node, *ports.start())..=(node, *ports.end());
    while let Some((&key, _)) = winners.range(range.clone()).next() {
        winners.remove(&key);
    }
    winners.insert(*range.start(), Some(position));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn route() -> impl Strategy<Value = Route> {
        let ports = prop_oneof![Just(Route::ANY_PORT), (0..8u16, 0..8u16).prop_map(|(a, b)| a..=b)];
        let service = prop::option::of(prop::collection::vec(0..2u8, 0..2));
        (ports, service, "[89aAx]{0,3}").prop_map(|(ports, service, identity)| Route {
            ports,
            service,
            identity,
            backend: 0,
        })
    }

    proptest! {
        #[test]
        fn the_index_agrees_with_trying_each_route(
            routes in prop::collection::vec(route(), 0..40),
            service in prop::collection::vec(0..2u8, 0..2),
            bytes in prop::collection::vec(prop::sample::select(&[0x89u8, 0x98, 0x8a, 0xa9][..]), 0..3),
        ) {
            let index = RouteIndex::new(&routes);
            prop_assert_eq!([0, 1].map(|it| index.names_backend(it)), [!routes.is_empty(), false]);
            let iccid = Identity::from_iccid("8989012345678901234").unwrap();
            for identity in [Identity::from(&bytes[..]), iccid] {
                for port in (0..9).chain([u16::MAX]) {
                    let expected = routes.iter().position(|route| {
                        route.ports.contains(&port)
                            && route.service.as_ref().is_none_or(|wanted| *wanted == service)
                            && identity.starts_with(&route.identity)
                    });
                    prop_assert_eq!(index.first_match(port, &service, &identity), expected);
                    let names = |it: &Route| it.ports != Route::ANY_PORT && it.ports.contains(&port);
                    prop_assert_eq!(index.names_port(port), routes.iter().any(names));
                }
            }
        }
    }
}
