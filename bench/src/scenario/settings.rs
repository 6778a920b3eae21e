//! The values of keys that are no amounts.

use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

use tpgate_text::Address;

use super::values::deserialize_from_text;

deserialize_from_text!(Seed, Switch, MetricsAddress);

/// Any number of 64 bits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seed(pub(crate) u64);

impl FromStr for Seed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| format!("{text:?} is not a seed: write a whole number"))
    }
}

/// True or false, with or without quotes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Switch(pub(crate) bool);

impl FromStr for Switch {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        tpgate_text::parse_boolean(text).map(Self).map_err(String::from)
    }
}

/// Where to serve metrics. Without a host it is on loopback.
#[derive(Clone, Debug)]
pub(crate) struct MetricsAddress(Address);

impl MetricsAddress {
    pub(crate) fn resolve(&self) -> std::io::Result<SocketAddr> {
        self.0.resolve_one()
    }
}

impl FromStr for MetricsAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = match text.trim_start_matches(':').parse::<u16>() {
            Ok(port) => Address::parse(&format!("{}:{port}", Ipv4Addr::LOCALHOST)),
            Err(_) => Address::parse_local(text),
        };
        Ok(Self(address?))
    }
}
