//! `host:port` as people write it.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use crate::error::Error;

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// A literal address. Parsing turns an IPv4-mapped one into IPv4.
    Ip(SocketAddr),
    /// A host name that is not resolved yet, and a port.
    Name(String, u16),
}

impl Address {
    /// Checks the form alone, and asks no resolver.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let refuse = |cause| Error::new(cause, "write HOST:PORT, with an IPv6 address in brackets");
        if let Ok(mut address) = text.parse::<SocketAddr>() {
            address.set_ip(address.ip().to_canonical());
            return Ok(Self::Ip(address));
        }
        if text.contains("://") {
            return Err(refuse("it must not start with a scheme"));
        }
        if text.parse::<u16>().is_ok() {
            return Err(refuse("it is only a port, and the host is missing"));
        }
        let parts = text.rsplit_once(':').filter(|_| !text.ends_with(']'));
        let (host, port) = parts.ok_or_else(|| refuse("the port is missing"))?;
        if text.parse::<Ipv6Addr>().is_ok() || host.parse::<Ipv6Addr>().is_ok() {
            return Err(refuse("an IPv6 address needs brackets and a port"));
        }
        let port = port.parse().map_err(|_| refuse("the port must be a number up to 65535"))?;
        match host {
            "" => Err(refuse("the host is missing")),
            _ if is_host_name(host) => Ok(Self::Name(host.to_owned(), port)),
            _ => Err(refuse("the host is neither an IP address nor a host name")),
        }
    }

    /// As [`parse`](Self::parse), for an address to listen on: `:6001` and `*:6001` are `0.0.0.0:6001`.
    pub fn parse_local(text: &str) -> Result<Self, Error> {
        match text.strip_prefix('*').unwrap_or(text).strip_prefix(':') {
            Some(port) if !port.contains(':') => Self::parse(&format!("0.0.0.0:{port}")),
            _ => Self::parse(text),
        }
    }

    /// The port, which may be 0.
    pub fn port(&self) -> u16 {
        match self {
            Self::Ip(address) => address.port(),
            Self::Name(_, port) => *port,
        }
    }

    /// All of the host's addresses, in the resolver's order. It blocks while a name is looked up.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        match self {
            Self::Ip(address) => Ok(vec![*address]),
            // The names that a fuzzer invents must not reach a name server.
            Self::Name(_, port) if cfg!(fuzzing) => Ok(vec![([127, 0, 0, 1], *port).into()]),
            Self::Name(host, port) => (host.as_str(), *port)
                .to_socket_addrs()
                .map(Iterator::collect)
                .map_err(|error| io::Error::other(format!("cannot resolve {host}: {error}"))),
        }
    }

    /// One address, for a caller that cannot try several. It is IPv4 if the host has both kinds.
    pub fn resolve_one(&self) -> io::Result<SocketAddr> {
        let first = self.resolve()?.into_iter().min_by_key(SocketAddr::is_ipv6);
        first.ok_or_else(|| io::Error::other("the host has no address"))
    }
}

fn is_host_name(host: &str) -> bool {
    let mut labels = host.strip_suffix('.').unwrap_or(host).split('.');
    // A resolver would read "127.1" or "010.0.0.1" as some address, and rarely the one meant.
    let is_numeric = |label: &str| label.bytes().all(|byte| byte.is_ascii_digit());
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    !labels.clone().next_back().is_some_and(is_numeric) && labels.all(is_label)
}

/// An IP address, and its port if it has one. An IPv4-mapped address becomes IPv4.
pub fn parse_ip_and_port(text: &str) -> Option<(IpAddr, Option<u16>)> {
    let with_port = text.parse().map(|it: SocketAddr| (it.ip(), Some(it.port())));
    let (address, port) =
        with_port.or_else(|_| text.trim_matches(['[', ']']).parse().map(|it| (it, None))).ok()?;
    Some((address.to_canonical(), port))
}
