//! What holds for a whole turn of the loop. Only the loop writes it, and everything else reads it.

use std::sync::Arc;

use crossbeam::channel::Sender;
use tpgate_transport::Instant;

use crate::capture::Tap;
use crate::group::Group;
use crate::inspect::FlowInfo;
use crate::settings::{Limits, ListenerSettings};

/// How far the shard is on its way to stopping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Serving,
    /// After an upgrade the next process takes the new flows, and ours go on.
    HandedOver,
    Draining,
    Aborting,
}

pub(crate) struct Env {
    pub(crate) now: Instant,
    pub(crate) stage: Stage,
    pub(crate) stage_began: Instant,
    pub(crate) group: Arc<Group>,
    /// This shard's number in the group.
    pub(crate) shard: usize,
    pub(crate) listeners: Vec<ListenerSettings>,
    pub(crate) limits: Limits,
    pub(crate) records: Option<Sender<FlowInfo>>,
    pub(crate) tap: Option<Tap>,
}

impl Env {
    /// This shard's part of a limit for the whole gateway.
    pub(crate) fn share(&self, limit: usize) -> usize {
        limit.div_ceil(self.group.shards())
    }
}
