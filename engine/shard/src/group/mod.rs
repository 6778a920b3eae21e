//! The little that the shards of one gateway share: a mailbox each, the counts behind the limits,
//! and the registers of flows and identities.

mod command;
mod directory;
mod identities;
mod rate;
mod sharded;
mod sources;

use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam::queue::{ArrayQueue, SegQueue};
use crossbeam::utils::CachePadded;
use tpgate_io::{Datagram, NextHop, Path, SocketId, Waker};
use tpgate_transport::DropReason;

use crate::flow::FlowId;
pub use command::Command;
use directory::Directory;
pub(crate) use identities::Holder;
use identities::Identities;
pub(crate) use rate::RateLimiter;
use sources::Sources;
pub(crate) use sources::Usage;

const COMMAND_CAPACITY: usize = 256;
const STRAY_CAPACITY: usize = 1024;

/// A datagram that reached another shard than its flow's.
#[derive(Debug)]
pub(crate) struct Stray {
    pub(crate) socket: SocketId,
    pub(crate) path: Path,
    pub(crate) bytes: Vec<u8>,
    pub(crate) verified: bool,
    pub(crate) sender: NextHop,
}

#[derive(Debug)]
pub(crate) struct Mailbox {
    pub(crate) commands: ArrayQueue<Command>,
    pub(crate) strays: ArrayQueue<Stray>,
    /// Flows whose identity a newer flow has taken. None comes here twice, so `max_flows` bounds it.
    pub(crate) replaced: SegQueue<FlowId>,
    waker: Waker,
}

impl Mailbox {
    #[inline]
    pub(crate) fn has_mail_from_shards(&self) -> bool {
        !self.strays.is_empty() || !self.replaced.is_empty()
    }
}

/// The shards of one gateway.
#[derive(Debug)]
pub struct Group {
    mailboxes: Vec<Mailbox>,
    /// The count for `max_flows`. It changes when a flow begins or ends, never for a packet.
    flows: CachePadded<AtomicUsize>,
    /// Those of them that the gateway has opened, which have no source.
    dialled: CachePadded<AtomicUsize>,
    pub(crate) new_flows: CachePadded<RateLimiter>,
    pub(crate) sources: Sources,
    pub(crate) directory: Directory,
    pub(crate) identities: Identities,
}

impl Group {
    /// A group with one shard for each waker.
    pub fn new(wakers: impl IntoIterator<Item = Waker>) -> Self {
        let mailbox = |waker| Mailbox {
            commands: ArrayQueue::new(COMMAND_CAPACITY),
            strays: ArrayQueue::new(STRAY_CAPACITY),
            replaced: SegQueue::new(),
            waker,
        };
        Self {
            mailboxes: wakers.into_iter().map(mailbox).collect(),
            flows: CachePadded::default(),
            dialled: CachePadded::default(),
            new_flows: CachePadded::default(),
            sources: Sources::default(),
            directory: Directory::default(),
            identities: Identities::default(),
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

    /// Passes a datagram to another shard, if its queue has room.
    pub(crate) fn forward(
        &self,
        shard: usize,
        datagram: &Datagram,
        sender: NextHop,
    ) -> Result<(), DropReason> {
        let Datagram { socket, path, bytes, verified } = *datagram;
        let mailbox = &self.mailboxes[shard];
        let queued =
            mailbox.strays.push(Stray { socket, path, bytes: bytes.to_vec(), verified, sender });
        mailbox.waker.wake();
        queued.map_err(|_| DropReason::ShardBusy)
    }

    /// Has a flow ended by its own shard, because a newer flow has its identity.
    pub(crate) fn replace(&self, Holder { shard, flow, .. }: Holder) {
        self.mailboxes[shard].replaced.push(flow);
        self.mailboxes[shard].waker.wake();
    }

    /// Counts one more flow, unless `limit` are counted already.
    pub(crate) fn claim_flow(&self, limit: usize) -> bool {
        let claim = |flows| (flows < limit).then_some(flows + 1);
        self.flows.fetch_update(Ordering::Relaxed, Ordering::Relaxed, claim).is_ok()
    }

    pub(crate) fn flows(&self) -> usize {
        self.flows.load(Ordering::Relaxed)
    }

    /// Notes that the flow which was just claimed is one that the gateway opens.
    pub(crate) fn note_dialled(&self) {
        self.dialled.fetch_add(1, Ordering::Relaxed);
    }

    /// The flows that peers have opened.
    pub(crate) fn accepted_flows(&self) -> usize {
        self.flows().saturating_sub(self.dialled.load(Ordering::Relaxed))
    }

    pub(crate) fn release_flow(&self, is_dialled: bool) {
        if is_dialled {
            self.dialled.fetch_sub(1, Ordering::Relaxed);
        }
        self.flows.fetch_sub(1, Ordering::Relaxed);
    }
}
