//! `protocol://host:port[/transport-port]`.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroU16;

use crate::address::{self, Address};

const FORM: &str =
    "write cattp://HOST:PORT or scps://HOST:PORT, with /PORT added for another transport port";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scheme {
    Cattp,
    Scps,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Url {
    pub(super) scheme: Scheme,
    address: Address,
    pub(super) transport_port: u16,
}

impl Url {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) =
            text.trim().split_once("://").ok_or(format!("the scheme is missing; {FORM}"))?;
        let scheme = match scheme.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "cattp" => Scheme::Cattp,
            "scps" | "scpstp" => Scheme::Scps,
            "cotp" | "efcp" => {
                return Err(format!("{scheme}:// is not supported by this version; {FORM}"));
            }
            _ => return Err(format!("the scheme {scheme}:// is unknown; {FORM}")),
        };
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let address = address::parse(authority).map_err(|fault| format!("{fault}; {FORM}"))?;
        if address.port() == 0 {
            return Err(format!("nothing can listen on UDP port 0; {FORM}"));
        }
        let transport_port = match path.trim_end_matches('/') {
            "" => address.port(),
            port => port.parse().map(NonZeroU16::get).map_err(|_| {
                format!("the transport port must be a number from 1 to 65535; {FORM}")
            })?,
        };
        Ok(Self { scheme, address, transport_port })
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
            assert_eq!(
                Url::parse(text),
                Ok(Url {
                    scheme: Scheme::Cattp,
                    address: address::parse(address).unwrap(),
                    transport_port
                })
            );
        }
    }
}
