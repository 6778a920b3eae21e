//! `host:port` as people write it.

use std::net::{Ipv6Addr, SocketAddr};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    /// IPv4 is never in its IPv6-mapped form.
    Ip(SocketAddr),
    Name(String, u16),
}

impl Address {
    pub(crate) fn port(&self) -> u16 {
        match self {
            Self::Ip(address) => address.port(),
            Self::Name(_, port) => *port,
        }
    }
}

/// Checks the form alone, and asks no resolver.
pub(crate) fn parse(text: &str) -> Result<Address, &'static str> {
    if let Ok(mut address) = text.parse::<SocketAddr>() {
        address.set_ip(address.ip().to_canonical());
        return Ok(Address::Ip(address));
    }
    if text.contains("://") {
        return Err("it must not start with a scheme");
    }
    let (host, port) =
        text.rsplit_once(':').filter(|_| !text.ends_with(']')).ok_or("the port is missing")?;
    if text.parse::<Ipv6Addr>().is_ok() || host.parse::<Ipv6Addr>().is_ok() {
        return Err("an IPv6 address needs brackets and a port");
    }
    let port = port.parse().map_err(|_| "the port must be a number up to 65535")?;
    if host.is_empty() {
        return Err("the host is missing");
    }
    let labels = || host.strip_suffix('.').unwrap_or(host).split('.');
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    // A resolver would read "127.1" or "010.0.0.1" as some address, and rarely the one meant.
    let is_numeric =
        labels().next_back().is_some_and(|label| label.bytes().all(|b| b.is_ascii_digit()));
    if is_numeric || !labels().all(is_label) {
        return Err("the host is neither an IP address nor a host name");
    }
    Ok(Address::Name(host.to_owned(), port))
}

pub(crate) const OCTETS_REMEDY: &str =
    r#"write hexadecimal as in "0102" or "01.02", or text as in "text:MMS""#;

/// A TSAP, or other octets that are written like one.
pub(crate) fn octets(text: &str) -> Option<Vec<u8>> {
    match text.strip_prefix("text:") {
        Some(text) => Some(text.into()),
        None => hex::decode(text.trim_start_matches("0x").replace(['.', ':', ' '], "")).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_and_names_parse() {
        let ip = |text: &str| Ok(Address::Ip(text.parse().unwrap()));
        assert_eq!(parse("[::1]:7"), ip("[::1]:7"));
        assert_eq!(parse("[::ffff:127.0.0.1]:7"), ip("127.0.0.1:7"));
        assert_eq!(parse("ota_1.example.:7000"), Ok(Address::Name("ota_1.example.".into(), 7000)));
    }

    #[test]
    fn each_fault_is_named() {
        for (text, fault) in [
            ("localhost", "port is missing"),
            ("[::1]", "port is missing"),
            ("::1", "brackets"),
            ("::1:6001", "brackets"),
            (":6001", "host is missing"),
            ("localhost:65536", "up to 65535"),
            ("tcp://localhost:1", "scheme"),
            ("127.0.0.256:1", "neither"),
            ("127.1:1", "neither"),
            ("a b:1", "neither"),
        ] {
            assert!(parse(text).unwrap_err().contains(fault), "{text}");
        }
    }
}
