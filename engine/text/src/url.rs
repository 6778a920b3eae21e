//! `protocol://host:port[/transport-port]`, or with COTP `cotp://host:port[/tsap]`.

use std::io;
use std::net::SocketAddr;
use std::str::FromStr;

use crate::address::Address;
use crate::error::Error;
use crate::units::parse_octets;

const FORMS: &str =
    "write cattp://, scps:// or efcp://HOST:PORT[/PORT], or cotp://HOST:PORT[/TSAP]";
const LOAD_FORMS: &str = "write cattp://, scps:// or efcp://HOST:PORT[/PORT], \
                          cotp://HOST:PORT[/TSAP], or udp:// or tcp://HOST:PORT";

/// The protocol that a [`Url`] names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// CAT_TP.
    Cattp,
    /// SCPS-TP.
    Scps,
    /// ISO 8073.
    Cotp,
    /// EFCP.
    Efcp,
    /// Plain datagrams. Only [`Url::parse_load_target`] gives this.
    Udp,
    /// A plain stream. Only [`Url::parse_load_target`] gives this.
    Tcp,
}

/// Where a server is, and which protocol it speaks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Url {
    /// The protocol.
    pub scheme: Scheme,
    /// The UDP or TCP address. Its port is 0 if the URL has none, as with COTP directly on IP.
    pub address: Address,
    /// The protocol's own port, or EFCP's CEP-id. By default it has the number of the UDP port.
    pub transport_port: u16,
    /// COTP's called TSAP, which may be empty.
    pub tsap: Vec<u8>,
}

impl Url {
    /// Reads a URL of one of the four protocols. It asks no resolver.
    pub fn parse(text: &str) -> Result<Self, Error> {
        Self::read(text.trim(), false)
    }

    /// As [`parse`](Self::parse), for a load tester. It also takes `udp://`, `tcp://`, the transport
    /// port 0, and any host that the resolver may know, such as `127.1`. The port is required.
    pub fn parse_load_target(text: &str) -> Result<Self, Error> {
        // Spaces at the end of a TSAP in text are part of it.
        Self::read(if text.contains("/text:") { text.trim_start() } else { text.trim() }, true)
    }

    fn read(text: &str, is_load_target: bool) -> Result<Self, Error> {
        let refuse =
            |cause: &str| Error::new(cause, if is_load_target { LOAD_FORMS } else { FORMS });
        let (name, rest) = text.split_once("://").ok_or_else(|| refuse("the scheme is missing"))?;
        let scheme = match name.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "cattp" => Scheme::Cattp,
            "scps" | "scpstp" => Scheme::Scps,
            "cotp" => Scheme::Cotp,
            "efcp" => Scheme::Efcp,
            "udp" if is_load_target => Scheme::Udp,
            "tcp" if is_load_target => Scheme::Tcp,
            _ => return Err(refuse(&format!("the scheme {name}:// is unknown"))),
        };
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let address = match Address::parse(authority) {
            Ok(address) if address.port() == 0 => {
                return Err(refuse("nothing can listen on port 0"));
            }
            Err(error) if is_load_target => any_host(authority).ok_or(error),
            Err(error) if scheme == Scheme::Cotp => {
                Address::parse(&format!("{authority}:0")).map_err(|_| error)
            }
            other => other,
        };
        let address = address.map_err(|error| refuse(&error.cause))?;
        let mut url = Self { scheme, transport_port: address.port(), address, tsap: Vec::new() };
        match (scheme, path.trim_end_matches('/')) {
            (Scheme::Cotp, _) => url.tsap = parse_octets(path)?,
            (_, "") => {}
            (Scheme::Udp | Scheme::Tcp, _) => {
                return Err(refuse(&format!("{name}:// has no transport port")));
            }
            (_, port) => {
                let port = port.parse().ok().filter(|&port| port != 0 || is_load_target);
                url.transport_port = port
                    .ok_or_else(|| refuse("the transport port must be a number from 1 to 65535"))?;
            }
        }
        Ok(url)
    }

    /// Whether the URL has a UDP or TCP port. Only a COTP URL may lack one.
    pub fn has_port(&self) -> bool {
        self.address.port() != 0
    }

    /// All of the host's addresses, as [`Address::resolve`] finds them.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        self.address.resolve()
    }
}

fn any_host(authority: &str) -> Option<Address> {
    let (host, port) = authority.rsplit_once(':').filter(|(host, _)| !host.is_empty())?;
    Some(Address::Name(host.to_owned(), port.parse().ok()?))
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text)
    }
}
