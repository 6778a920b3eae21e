//! `cattp://host:port[/cattp-port]`.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroU16;

use crate::address::{self, Address};

const FORM: &str = "write cattp://HOST:PORT, or cattp://HOST:PORT/CATTP-PORT";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Url {
    address: Address,
    pub(super) cattp_port: u16,
}

impl Url {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) =
            text.trim().split_once("://").ok_or(format!("the scheme is missing; {FORM}"))?;
        match scheme.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "cattp" => {}
            "scps" | "cotp" | "efcp" => {
                return Err(format!("{scheme}:// is not supported by this version; {FORM}"));
            }
            _ => return Err(format!("the scheme {scheme}:// is unknown; {FORM}")),
        }
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let address = address::parse(authority).map_err(|fault| format!("{fault}; {FORM}"))?;
        if address.port() == 0 {
            return Err(format!("nothing can listen on UDP port 0; {FORM}"));
        }
        let cattp_port = match path.trim_end_matches('/') {
            "" => address.port(),
            port => port
                .parse()
                .map(NonZeroU16::get)
                .map_err(|_| format!("the CAT_TP port must be a number from 1 to 65535; {FORM}"))?,
        };
        Ok(Self { address, cattp_port })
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
    fn the_cattp_port_defaults_to_the_udp_port() {
        for (text, address, cattp_port) in [
            ("cattp://127.0.0.1:6001", "127.0.0.1:6001", 6001),
            ("CAT_TP://localhost:6001/", "localhost:6001", 6001),
            ("cattp://[::1]:6001/500", "[::1]:6001", 500),
        ] {
            assert_eq!(
                Url::parse(text),
                Ok(Url { address: address::parse(address).unwrap(), cattp_port })
            );
        }
    }
}
