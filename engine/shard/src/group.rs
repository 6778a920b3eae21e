//! The little that the shards of one gateway share: a mailbox each, the count of flows, and a
//! directory.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam::channel::Sender;
use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;
use tpgate_io::{Path, SocketId, Waker};

use crate::Report;
use crate::directory::Directory;

const COMMAND_CAPACITY: usize = 256;
const STRAY_CAPACITY: usize = 1024;

/// A request from the control thread.
#[derive(Debug)]
#[non_exhaustive]
pub enum Command {
    /// Send a report, if the channel has room for it.
    Report(Sender<Report>),
    /// A server's name resolves to these addresses now.
    Addresses {
        /// A position in the settings' backends.
        backend: usize,
        /// A position in that backend's servers.
        server: usize,
        /// The addresses for new connections.
        addresses: Vec<SocketAddr>,
    },
    /// Serve every flow, because something that they share has changed, such as a route's state.
    Sweep,
    /// Refuse new flows, deliver what is in flight, and close every flow. The shard is finished
    /// when none is left.
    Drain,
    /// As `Drain`, but reset the flows without waiting for their peers.
    Abort,
}

/// A datagram that reached another shard than its flow's.
#[derive(Debug)]
pub(crate) struct Stray {
    pub(crate) socket: SocketId,
    pub(crate) path: Path,
    pub(crate) bytes: Vec<u8>,
    pub(crate) verified: bool,
}

#[derive(Debug)]
pub(crate) struct Mailbox {
    pub(crate) commands: ArrayQueue<Command>,
    pub(crate) strays: ArrayQueue<Stray>,
    waker: Waker,
}

/// The shards of one gateway.
#[derive(Debug)]
pub struct Group {
    mailboxes: Vec<Mailbox>,
    /// Touched when a flow opens or ends, never for its packets.
    flows: CachePadded<AtomicUsize>,
    pub(crate) directory: Directory,
}

impl Group {
    /// A group with one shard for each waker.
    pub fn new(wakers: impl IntoIterator<Item = Waker>) -> Self {
        let mailbox = |waker| Mailbox {
            commands: ArrayQueue::new(COMMAND_CAPACITY),
            strays: ArrayQueue::new(STRAY_CAPACITY),
            waker,
        };
        Self {
            mailboxes: wakers.into_iter().map(mailbox).collect(),
            flows: CachePadded::default(),
            directory: Directory::default(),
        }
    }

    /// The number of shards.
    pub fn shards(&self) -> usize {
        self.mailboxes.len()
    }

    /// Queues a command and wakes the shard.
    ///
    /// # Errors
    /// Gives the command back when the shard's queue is full.
    pub fn send(&self, shard: usize, command: Command) -> Result<(), Command> {
        let mailbox = &self.mailboxes[shard];
        mailbox.commands.push(command)?;
        mailbox.waker.wake();
        Ok(())
    }

    pub(crate) fn mailbox(&self, shard: usize) -> &Mailbox {
        &self.mailboxes[shard]
    }

    /// Returns whether the shard had room for it.
    pub(crate) fn forward(&self, shard: usize, stray: Stray) -> bool {
        let mailbox = &self.mailboxes[shard];
        let queued = mailbox.strays.push(stray).is_ok();
        mailbox.waker.wake();
        queued
    }

    /// Counts one more flow, unless `limit` are counted already.
    pub(crate) fn claim_flow(&self, limit: usize) -> bool {
        let claim = |flows| (flows < limit).then_some(flows + 1);
        self.flows.fetch_update(Ordering::Relaxed, Ordering::Relaxed, claim).is_ok()
    }

    pub(crate) fn flows(&self) -> usize {
        self.flows.load(Ordering::Relaxed)
    }

    pub(crate) fn release_flow(&self) {
        self.flows.fetch_sub(1, Ordering::Relaxed);
    }
}
