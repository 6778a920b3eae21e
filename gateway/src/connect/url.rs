//! `protocol://host:port[/transport-port]`, or with COTP `cotp://host:port[/tsap]`.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroU16;

use crate::address::{self, Address, OCTETS_REMEDY};

const FORM: &str = "write cattp://, scps:// or efcp://HOST:PORT[/PORT], or cotp://HOST:PORT[/TSAP]";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scheme {
    Cattp,
    Scps,
    Cotp,
    Efcp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Url {
    pub(super) scheme: Scheme,
    /// Its port is 0 if the URL has none, as with COTP directly on IP.
    address: Address,
    pub(super) transport_port: u16,
    pub(super) tsap: Vec<u8>,
}

impl Url {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) =
            text.trim().split_once("://").ok_or(format!("the scheme is missing; {FORM}"))?;
        let scheme = match scheme.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "cattp" => Scheme::Cattp,
            "scps" | "scpstp" => Scheme::Scps,
            "cotp" => Scheme::Cotp,
            "efcp" => Scheme::Efcp,
            _ => return Err(format!("the scheme {scheme}:// is unknown; {FORM}")),
        };
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let address = match address::parse(authority) {
            Ok(address) if address.port() == 0 => Err("nothing can listen on port 0"),
            Err(fault) if scheme == Scheme::Cotp => {
                address::parse(&format!("{authority}:0")).map_err(|_| fault)
            }
            other => other,
        };
        let address = address.map_err(|fault| format!("{fault}; {FORM}"))?;
        let mut url = Self { scheme, transport_port: address.port(), address, tsap: Vec::new() };
        if scheme == Scheme::Cotp {
            url.tsap = parse_octets(path)?;
        } else if !path.trim_end_matches('/').is_empty() {
            let port = path.trim_end_matches('/').parse().map(NonZeroU16::get);
            url.transport_port = port.map_err(|_| {
                format!("the transport port must be a number from 1 to 65535; {FORM}")
            })?;
        }
        Ok(url)
    }

    pub(super) fn has_port(&self) -> bool {
        self.address.port() != 0
    }

    pub(super) fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        match &self.address {
            Address::Ip(address) => Ok(vec![*address]),
            Address::Name(host, port) => match (host.as_str(), *port).to_socket_addrs() {
                Ok(addresses) => Ok(addresses.collect()),
                Err(error) => Err(io::Error::other(format!("cannot resolve {host}: {error}"))),
            },
        }
    }
}

pub(super) fn parse_octets(text: &str) -> Result<Vec<u8>, String> {
    address::octets(text).ok_or_else(|| format!("{text:?} is not octets; {OCTETS_REMEDY}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_transport_port_defaults_to_the_udp_port() {
        for (text, address, transport_port) in [
            ("cattp://127.0.0.1:6001", "127.0.0.1:6001", 6001),
            ("CAT_TP://localhost:6001/", "localhost:6001", 6001),
            ("cattp://[::1]:6001/500", "[::1]:6001", 500),
        ] {
            let address = address::parse(address).unwrap();
            let url = Url { scheme: Scheme::Cattp, address, transport_port, tsap: Vec::new() };
            assert_eq!(Url::parse(text), Ok(url));
        }
    }

    #[test]
    fn cotp_has_a_tsap_and_may_lack_a_port() {
        let parse = |text| Url::parse(text).map(|url| (url.has_port(), url.tsap));
        assert_eq!(parse("cotp://[::1]:102/01.02"), Ok((true, vec![1, 2])));
        assert_eq!(parse("cotp://[::1]/text:a/b"), Ok((false, b"a/b".to_vec())));
    }
}
