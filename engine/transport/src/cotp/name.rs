//! The key by which a TPDU finds its connection: our reference, or the peer's before we have one (6.9).

use std::net::IpAddr;

use crate::{FlowName, Ports};

/// A connection's name: our reference, which shows as the local port. A CR cannot know that, so its
/// name has the local port 0, and the peer's reference as the peer's port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name(Key);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Key {
    Ours(u16),
    Peers(u16),
    Nobody,
}

impl Name {
    /// `source` counts only where `destination` is 0.
    pub(super) fn of(destination: u16, source: Option<u16>) -> Self {
        Self(match destination {
            0 => source.map_or(Key::Nobody, Key::Peers),
            reference => Key::Ours(reference),
        })
    }
}

impl FlowName for Name {
    fn new(ports: Ports, _local: IpAddr, _peer: IpAddr) -> Self {
        Self::of(ports.local, Some(ports.peer))
    }

    fn ports(&self) -> Ports {
        match self.0 {
            Key::Ours(local) => Ports { local, peer: 0 },
            Key::Peers(peer) => Ports { local: 0, peer },
            Key::Nobody => Ports { local: 0, peer: 0 },
        }
    }
}
