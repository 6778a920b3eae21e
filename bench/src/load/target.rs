//! The URL that is tested.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, bail, ensure};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scheme {
    Cattp,
    Scps,
    Udp,
}

#[derive(Clone, Debug)]
pub(super) struct Target {
    pub(super) url: String,
    pub(super) scheme: Scheme,
    pub(super) address: SocketAddr,
    /// The transport's port, which by default has the UDP port's number.
    pub(super) port: u16,
}

impl Target {
    pub(super) fn resolve(url: &str) -> anyhow::Result<Self> {
        const FORMS: &str =
            "write cattp://HOST:PORT[/PORT], scps://HOST:PORT[/PORT] or udp://HOST:PORT";
        let (scheme, rest) =
            url.split_once("://").with_context(|| format!("{url:?} is not a URL: {FORMS}"))?;
        let scheme = match scheme.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "cattp" => Scheme::Cattp,
            "scps" | "scpstp" => Scheme::Scps,
            "udp" => Scheme::Udp,
            _ => bail!("{scheme:?} is not a known protocol: {FORMS}"),
        };
        let (authority, port) = rest.split_once('/').unwrap_or((rest, ""));
        let mut addresses = authority
            .to_socket_addrs()
            .with_context(|| format!("cannot resolve {authority:?} as HOST:PORT"))?
            .collect::<Vec<_>>();
        // Nothing tells which family a UDP server listens on, and IPv4 is the likelier.
        addresses.sort_by_key(SocketAddr::is_ipv6);
        let mut address =
            *addresses.first().with_context(|| format!("{authority} has no address"))?;
        address.set_ip(address.ip().to_canonical());
        ensure!(
            address.port() != 0 && !address.ip().is_unspecified() && !address.ip().is_multicast(),
            "{address} is not one server's address: give one such as 127.0.0.1:6001"
        );
        ensure!(port.is_empty() || scheme != Scheme::Udp, "udp:// has no transport port: {FORMS}");
        let port = match port {
            "" => address.port(),
            _ => port.parse().ok().with_context(|| format!("{port:?} is not a port: {FORMS}"))?,
        };
        Ok(Self { url: url.to_owned(), scheme, address, port })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_transport_port_defaults_to_the_udp_port() {
        let port = |url| Target::resolve(url).map(|target| target.port).ok();
        assert_eq!(port("cattp://127.0.0.1:6001"), Some(6001));
        assert_eq!(port("CAT_TP://[::1]:6001/7"), Some(7));
        for url in ["127.0.0.1:1", "http://127.0.0.1:1", "cattp://127.0.0.1", "udp://127.0.0.1:1/2"]
        {
            assert_eq!(port(url), None, "{url}");
        }
    }
}
