//! The little that the shards of one gateway share: a mailbox each, the counts behind the limits,
//! and a directory.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam::channel::Sender;
use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;
use tpgate_io::{Attachment, Path, SocketId, Waker};

use crate::directory::Directory;
use crate::rate::SharedRate;
use crate::sources::Sources;
use crate::{Cursor, Filter, FlowInfo, FlowPage, Report, Settings, Tap};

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
    /// Go on with these settings. They hold all that the present ones do, at the same positions, and
    /// no listener changes its protocol or carrier, nor any backend its mode.
    Reload {
        /// The same for every shard.
        settings: Arc<Settings>,
        /// For each listener that is new, or had its socket taken away, its position and socket.
        sockets: Vec<(usize, Attachment)>,
    },
    /// Let go of the socket of this retired listener, which has no flows left.
    Detach(usize),
    /// Send a page of flows.
    Flows {
        /// Which.
        filter: Filter,
        /// Where the last page stopped.
        from: Cursor,
        /// A channel with room for it.
        reply: Sender<FlowPage>,
    },
    /// Describe the flow of this number, if there is one, and perhaps reset it.
    Flow {
        /// As in [`FlowInfo::id`].
        id: u64,
        /// Whether to reset it.
        close: bool,
        /// A channel with room for it.
        reply: Sender<Option<FlowInfo>>,
    },
    /// Send a record of each flow that ends after it was open, or stop that.
    Records(Option<Sender<FlowInfo>>),
    /// Copy packets, or stop that.
    Capture(Option<Tap>),
    /// Take no new flows, and pass all packets that belong to none of ours down this stream socket,
    /// to the [same shard of another process](crate::Shard::succeed). The shard is finished when no
    /// flow is left. If the socket closes, it serves as before.
    HandOver(OwnedFd),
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
    pub(crate) new_flows: CachePadded<SharedRate>,
    pub(crate) sources: Sources,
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
            new_flows: CachePadded::default(),
            sources: Sources::default(),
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
