//! Where a flow or a packet comes from.

use std::net::{IpAddr, SocketAddr};

use tpgate_io::Path;
use tpgate_transport::{FlowName, Ports, Protocol};

use super::id::FlowId;
use crate::settings::ListenerSettings;

pub(crate) struct Origin<'a> {
    pub(crate) id: FlowId,
    pub(crate) path: &'a Path,
    pub(crate) ports: Ports,
    /// Our address and the peer's, where the protocol's packets hold them.
    inner: Option<(IpAddr, IpAddr)>,
    pub(crate) protocol: &'static str,
    pub(crate) listener: &'a ListenerSettings,
}

impl<'a> Origin<'a> {
    pub(crate) fn new<P: Protocol>(
        id: FlowId,
        path: &'a Path,
        name: P::Name,
        listener: &'a ListenerSettings,
    ) -> Self {
        Self { id, path, ports: name.ports(), inner: name.addresses(), protocol: P::NAME, listener }
    }

    /// The peer's address and ours.
    pub(crate) fn addresses(&self) -> (SocketAddr, SocketAddr) {
        match self.inner {
            Some((local, peer)) => {
                ((peer, self.ports.peer).into(), (local, self.ports.local).into())
            }
            None => (self.path.peer, (self.path.local, self.listener.bind.port()).into()),
        }
    }

    /// The peer's address as a backend sees it, and on the carrier.
    pub(crate) fn peers(&self) -> [SocketAddr; 2] {
        [self.addresses().0, self.path.peer]
    }

    /// The address for access lists and limits. It is the outermost, since anybody can write an inner one.
    pub(crate) fn source(&self) -> IpAddr {
        if *self.path == Path::DEVICE { self.addresses().0.ip() } else { self.path.peer.ip() }
    }
}
