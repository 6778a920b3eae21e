//! What the listeners and the relay of one shard both work with.

use std::sync::Arc;

use crossbeam::channel::Sender;
use slab::Slab;
use tpgate_io::Outbox;
use tpgate_transport::{Buffers, Instant};

use crate::handover::Handover;
use crate::{FlowInfo, Group, Limits, ListenerReport, Tap};

/// How far the shard is on its way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Serving,
    /// Another process takes the new flows, and ours go on.
    Succeeded,
    Draining,
    Aborting,
}

pub(crate) struct Context {
    pub(crate) now: Instant,
    pub(crate) stage: Stage,
    pub(crate) stage_began: Instant,
    pub(crate) buffers: Buffers,
    pub(crate) outbox: Outbox,
    pub(crate) counters: Vec<ListenerReport>,
    /// For each listener, whether packets come faster than they are served.
    pub(crate) overloaded: Vec<bool>,
    pub(crate) group: Arc<Group>,
    /// This shard's number in the group.
    pub(crate) shard: usize,
    pub(crate) limits: Limits,
    pub(crate) handover: Handover,
    /// The listener of each network connection, and its position there. A closed one keeps its place
    /// until its stream's number is free.
    pub(crate) networks: Slab<Option<(usize, usize)>>,
    pub(crate) records: Option<Sender<FlowInfo>>,
    pub(crate) tap: Option<Tap>,
}

impl Context {
    /// This shard's part of a limit.
    pub(crate) fn share(&self, limit: usize) -> usize {
        limit.div_ceil(self.group.shards())
    }
}
