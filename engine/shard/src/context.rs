//! What the listeners and the relay of one shard both work with.

use std::sync::Arc;

use tpgate_io::Outbox;
use tpgate_transport::{Buffers, Instant};

use crate::{Group, ListenerReport};

/// How far the shard is on its way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Serving,
    Draining,
    Aborting,
}

#[derive(Debug)]
pub(crate) struct Context {
    pub(crate) now: Instant,
    pub(crate) stage: Stage,
    pub(crate) buffers: Buffers,
    pub(crate) outbox: Outbox,
    pub(crate) counters: Vec<ListenerReport>,
    /// For each listener, whether packets come faster than they are served.
    pub(crate) overloaded: Vec<bool>,
    pub(crate) group: Arc<Group>,
    /// This shard's number in the group.
    pub(crate) shard: usize,
    pub(crate) max_flows: usize,
    /// Incomplete handshakes on this shard, and their limit.
    pub(crate) half_open: usize,
    pub(crate) max_half_open: usize,
}
