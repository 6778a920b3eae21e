//! The AF_XDP carrier: UDP datagrams between a device's queues and the shards, past the kernel's stack.
//!
//! Every address keeps its UDP socket. That socket receives fragmented datagrams, and sends those that
//! have no known next hop or are too large for a frame. So routes, neighbours and fragments need no
//! second implementation here. It also carries everything while the queues are being opened again.

mod device;
mod echo;
mod facts;
mod program;
mod queue;
mod ring;
mod socket;

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use ipnet::IpNet;

use crate::SocketId;
use crate::bypass::{Binding, Handover};
pub use device::XdpDevice;
pub use echo::echo_xdp;
use program::Program;
use queue::Sockets;
pub(crate) use queue::XdpShard;

/// What all shards of a device share.
#[derive(Debug)]
struct Shared {
    /// The networks and UDP ports that the program takes, sorted by port.
    ports: Vec<(IpNet, u16)>,
    program: Mutex<Option<Program>>,
    is_zero_copy: AtomicBool,
}

/// The queues of a device that one shard serves. Clones share them. The XDP program is detached when
/// the device's last `XdpQueues` is dropped, or when the process ends in any way.
#[derive(Clone, Debug)]
pub struct XdpQueues {
    handover: Arc<Handover<Sockets>>,
    count: Arc<AtomicUsize>,
    device: Arc<Shared>,
}

impl XdpQueues {
    /// The number of queues. With more shards than the device has queues, some shards have none.
    pub fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }

    /// Whether the driver works in our memory. Otherwise the kernel copies each frame.
    pub fn is_zero_copy(&self) -> bool {
        self.device.is_zero_copy.load(Ordering::Relaxed)
    }

    /// A socket on a wildcard address stands for the network that was given with its port.
    pub(crate) fn binding(&self, socket: SocketId, address: SocketAddr) -> Binding {
        let ports = &self.device.ports;
        let listed = ports.binary_search_by_key(&address.port(), |&(_, port)| port).ok();
        let listed = listed.filter(|_| address.ip().is_unspecified());
        let network = listed.map_or(address.ip().into(), |index| ports[index].0);
        let mut binding = Binding::new(socket, network, address.port());
        if let SocketAddr::V6(address) = address {
            binding.scope = address.scope_id();
        }
        binding
    }
}

/// Takes the UDP datagrams for `addresses` off every queue of `device`, and leaves all else to the
/// kernel. Queue `q` goes to shard `q % shards`. An [`XdpDevice`] can also follow the device's changes.
///
/// # Errors
/// The error's text names the remedy. `ResourceBusy` may be temporary, if another user has just left.
pub fn open_xdp(
    device: &str,
    addresses: &[SocketAddr],
    shards: usize,
) -> io::Result<Vec<XdpQueues>> {
    let ports: Vec<_> = addresses.iter().map(|it| (it.ip().into(), it.port())).collect();
    let mut device = XdpDevice::new(device, &ports, shards)?;
    device.refresh()?;
    Ok(device.queues().to_vec())
}
