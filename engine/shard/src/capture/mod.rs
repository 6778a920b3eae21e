//! Packet capture. The packet path asks the [`Tap`] once for each flow or packet, and shows the
//! bytes to the [`Capture`] that it gets.

mod packet;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use crossbeam::channel::Sender;
use tpgate_io::Path;

use crate::inspect::Filter;
pub use packet::Captured;

/// Where a shard copies packets to.
#[derive(Clone, Debug)]
pub struct Tap {
    filter: Filter,
    packets: Sender<Captured>,
    missed: Arc<AtomicU64>,
}

impl Tap {
    /// Copies the packets that match `filter`, whether or not they belong to a flow.
    pub fn new(filter: Filter, packets: Sender<Captured>) -> Self {
        Self { filter, packets, missed: Arc::default() }
    }

    /// The packets for which the channel had no room, from all clones together.
    pub fn missed(&self) -> u64 {
        self.missed.load(Ordering::Relaxed)
    }

    pub(crate) fn select(
        &self,
        listener: usize,
        peers: [SocketAddr; 2],
        identity: &[u8],
    ) -> Option<Capture<'_>> {
        let capture = Capture { tap: self, listener };
        self.filter.matches(listener, peers, &identity.into()).then_some(capture)
    }
}

/// A tap whose filter has matched.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capture<'a> {
    tap: &'a Tap,
    listener: usize,
}

impl Capture<'_> {
    pub(crate) fn received(self, path: &Path, bytes: &[u8]) {
        self.copy(*path, false, bytes.to_vec());
    }

    pub(crate) fn sent(self, path: &Path, bytes: &[u8]) {
        self.copy(*path, true, bytes.to_vec());
    }

    fn copy(self, path: Path, is_outgoing: bool, bytes: Vec<u8>) {
        let (time, listener) = (SystemTime::now(), self.listener);
        if self.tap.packets.try_send(Captured { time, listener, path, is_outgoing, bytes }).is_err()
        {
            self.tap.missed.fetch_add(1, Ordering::Relaxed);
        }
    }
}
