//! The connections whose packets the kernel diverts to the gateway.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use super::Side;
use super::watchdog::Watchdog;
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
    next_owner: AtomicU32,
    watchdog: Watchdog,
}

/// The kernel's table of diverted connections, for both sides of one interception. Clones share it.
#[derive(Clone, Debug)]
pub struct Claims(Arc<Table>);

/// Diverts one connection on one side, until it is dropped.
#[derive(Debug)]
pub struct Claim {
    table: Arc<Table>,
    key: [u8; KEY_LEN],
    /// Tells this claim from a later one of the same connection.
    owner: u32,
}

impl Claims {
    pub(super) fn new() -> io::Result<Self> {
        let (map, watchdog) = (Map::new(MAP_HASH, CAPACITY)?, Watchdog::new()?);
        Ok(Self(Arc::new(Table { map, len: 0.into(), next_owner: 0.into(), watchdog })))
    }

    pub(super) fn watchdog(&self) -> &Watchdog {
        &self.0.watchdog
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.0.map.0.as_raw_fd()
    }

    /// Whether a further connection may be taken. None may if the table is full, or just after a stall.
    pub fn takes_more(&self) -> bool {
        self.0.len.load(Ordering::Relaxed) < MAX_CLAIMS && self.0.watchdog.is_in_time()
    }

    /// Diverts the packets from `peer` to `local` that arrive on this side. A later claim takes the
    /// connection over, so that dropping the older one changes nothing.
    ///
    /// # Errors
    /// When the table is full, or the kernel is out of memory.
    pub fn claim(&self, side: Side, peer: SocketAddr, local: SocketAddr) -> io::Result<Claim> {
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
        let owner = self.0.next_owner.fetch_add(1, Ordering::Relaxed);
        self.0.map.insert(&key, owner)?;
        self.0.len.fetch_add(1, Ordering::Relaxed);
        Ok(Claim { table: self.0.clone(), key, owner })
    }
}

impl Claim {
    /// Ends the diversion before the claim is dropped.
    pub fn release(&self) {
        if self.table.map.get(&self.key) == Some(self.owner) {
            // It fails only if the key has gone already.
            let _ = self.table.map.remove(&self.key);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.table.len.fetch_sub(1, Ordering::Relaxed);
        self.release();
    }
}
