//! The connections whose packets the kernel diverts to the gateway.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::Side;
use crate::bpf::{MAP_HASH, Map};

/// A key has the source and destination addresses and ports of a connection's arriving packets, and
/// a tag. An IPv4 address fills the start of its field.
pub(super) const KEY_LEN: usize = 40;
pub(super) const SOURCE: usize = 0;
pub(super) const DESTINATION: usize = 16;
pub(super) const PORTS: usize = 32;
pub(super) const TAG: usize = 36;

const CAPACITY: u32 = 1 << 19;
/// No connection is taken beyond this many claims. The rest is for those that have just been taken.
const MAX_CLAIMS: usize = 500_000;

pub(super) fn tag(side: Side, is_ipv4: bool) -> u32 {
    (side as u32) << 1 | u32::from(is_ipv4)
}

#[derive(Debug)]
struct Table {
    map: Map<KEY_LEN>,
    len: AtomicUsize,
}

/// The kernel's table of diverted connections, for both sides of one interception. Clones share it.
#[derive(Clone, Debug)]
pub struct Claims(Arc<Table>);

/// Diverts one connection on one side, until it is dropped.
#[derive(Debug)]
pub struct Claim {
    table: Arc<Table>,
    key: [u8; KEY_LEN],
    owner: u32,
}

impl Claims {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(Table { map: Map::new(MAP_HASH, CAPACITY)?, len: AtomicUsize::new(0) })))
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.0.map.0.as_raw_fd()
    }

    /// Whether a further connection fits.
    pub fn has_room(&self) -> bool {
        self.0.len.load(Ordering::Relaxed) < MAX_CLAIMS
    }

    /// Diverts the packets from `peer` to `local` that arrive on this side. A claim with another `owner`
    /// takes the connection over, so that dropping the older claim changes nothing.
    ///
    /// # Errors
    /// When the table is full, or the kernel is out of memory.
    pub fn claim(
        &self,
        side: Side,
        peer: SocketAddr,
        local: SocketAddr,
        owner: u32,
    ) -> io::Result<Claim> {
        let mut key = [0; KEY_LEN];
        for (at, address) in [(SOURCE, peer.ip()), (DESTINATION, local.ip())] {
            match address {
                IpAddr::V4(address) => key[at..][..4].copy_from_slice(&address.octets()),
                IpAddr::V6(address) => key[at..][..16].copy_from_slice(&address.octets()),
            }
        }
        let ports = [peer.port(), local.port()].map(u16::to_be_bytes);
        key[PORTS..TAG].copy_from_slice(ports.as_flattened());
        key[TAG..].copy_from_slice(&tag(side, peer.is_ipv4()).to_ne_bytes());
        self.0.map.insert(&key, owner)?;
        self.0.len.fetch_add(1, Ordering::Relaxed);
        Ok(Claim { table: self.0.clone(), key, owner })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.table.len.fetch_sub(1, Ordering::Relaxed);
        if self.table.map.get(&self.key) == Some(self.owner) {
            // It fails only if the key has gone already.
            let _ = self.table.map.remove(&self.key);
        }
    }
}
