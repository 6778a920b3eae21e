//! What tells SCPS-TP flows apart.

use std::net::IpAddr;

use crate::{FlowName, Ports};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    /// IP protocols 6 and 106 share their ports.
    Tcp,
    Udp,
    /// The peer's connection id stands for the ports.
    Compressed(u8),
}

/// The addresses and ports inside a flow's packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub(super) local: IpAddr,
    pub(super) peer: IpAddr,
    pub(super) ports: Ports,
    pub(super) kind: Kind,
}

impl Name {
    pub(super) fn compressed(local: IpAddr, peer: IpAddr, id: u8) -> Self {
        Self { local, peer, ports: Ports { local: 0, peer: 0 }, kind: Kind::Compressed(id) }
    }
}

impl FlowName for Name {
    fn new(ports: Ports, local: IpAddr, peer: IpAddr) -> Self {
        Self { local, peer, ports, kind: Kind::Tcp }
    }

    fn ports(&self) -> Ports {
        self.ports
    }

    fn addresses(&self) -> Option<(IpAddr, IpAddr)> {
        Some((self.local, self.peer))
    }
}
