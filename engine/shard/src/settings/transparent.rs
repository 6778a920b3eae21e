//! Listeners that split the TCP connections which the host routes.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use tpgate_io::{Claims, Side};

/// One side of a transparent accelerator. A whole one is two SCPS-TP listeners on TUN devices, and the
/// link's comes directly after the LAN's.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TransparentSettings {
    /// The side whose packets this listener has.
    pub side: Side,
    /// A backend without servers, which counts the connections.
    pub backend: usize,
    /// The first rule that a connection matches decides. One that matches none is not accelerated.
    pub rules: Arc<[TransparentRule]>,
    /// The kernel's table of diverted connections. Without it, packets have to arrive by other means.
    pub claims: Option<Claims>,
}

impl TransparentSettings {
    /// A side with these rules.
    pub fn new(side: Side, backend: usize, rules: Arc<[TransparentRule]>) -> Self {
        Self { side, backend, rules, claims: None }
    }

    /// The precedence of a connection on the link, or `None` if it is not to be accelerated.
    pub(crate) fn precedence(&self, client: SocketAddr, server: SocketAddr) -> Option<u8> {
        self.rules.iter().find(|rule| rule.matches(client, server))?.precedence
    }
}

/// What becomes of the connections that meet all of its conditions. An empty list is no condition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TransparentRule {
    /// The networks of the host that opens the connection.
    pub clients: Vec<IpNet>,
    /// The networks of the host that accepts it.
    pub servers: Vec<IpNet>,
    /// The server's ports.
    pub ports: Vec<RangeInclusive<u16>>,
    /// Their precedence on the link. With `None` they are not accelerated.
    pub precedence: Option<u8>,
}

impl TransparentRule {
    fn matches(&self, client: SocketAddr, server: SocketAddr) -> bool {
        let has = |networks: &[IpNet], host: SocketAddr| {
            networks.is_empty() || networks.iter().any(|network| network.contains(&host.ip()))
        };
        has(&self.clients, client)
            && has(&self.servers, server)
            && (self.ports.is_empty() || self.ports.iter().any(|it| it.contains(&server.port())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_rule_whose_conditions_all_hold_decides() {
        let networks = |text: &str| text.split_whitespace().map(|it| it.parse().unwrap()).collect();
        let rule = |clients, servers, ports, precedence| TransparentRule {
            clients: networks(clients),
            servers: networks(servers),
            ports,
            precedence,
        };
        let rules = [
            rule("192.0.2.0/28", "", vec![22..=22, 80..=89], None),
            rule("", "198.51.100.0/24 2001:db8::/32", vec![], Some(4)),
            rule("", "", vec![443..=443], Some(0)),
        ];
        let settings = TransparentSettings::new(Side::Lan, 0, rules.into());
        for (client, server, precedence) in [
            ("192.0.2.1:9", "198.51.100.1:89", None),
            ("192.0.2.16:9", "198.51.100.1:89", Some(4)),
            ("192.0.2.1:22", "198.51.100.1:443", Some(4)),
            ("[2001:db9::1]:9", "[2001:db8::1]:22", Some(4)),
            ("198.51.100.1:9", "192.0.2.1:443", Some(0)),
            ("198.51.100.1:9", "192.0.2.1:444", None),
        ] {
            let found = settings.precedence(client.parse().unwrap(), server.parse().unwrap());
            assert_eq!(found, precedence, "{client} to {server}");
        }
    }
}
