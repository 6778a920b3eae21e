//! The TCP connections that carry a listener's packets, and which flows are on each.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use slab::Slab;
use tpgate_io::Path;
use tpgate_transport::Instant;

use crate::tcp::Pipe;
use crate::wheel::Wheel;

/// With this many bytes waiting to be written, a connection's flows do not send.
const HIGH_WATER: usize = 64 << 10;
/// The pause before a flow that has lost its connection gets another. It doubles with each
/// connection that brings no packet.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// The connection has no socket yet, and connects when its timer fires.
    Planned,
    Connecting,
    Up,
    /// The connection has no flows, and writes what they left.
    Closing,
}

pub(super) struct Connection {
    pub(super) phase: Phase,
    /// When it entered its phase, lost its last flow, or last had input for a flow.
    pub(super) since: Instant,
    pub(super) pipe: Pipe,
    pub(super) path: Path,
    pub(super) is_dialled: bool,
    /// The slots of its flows.
    pub(super) flows: BTreeSet<u32>,
    /// The flow that has the connection to itself, as in class 0.
    pub(super) sole_flow: Option<u32>,
    /// The sole flow has finished, so the connection ends.
    pub(super) is_done: bool,
    /// The bytes of the first TPKT in the input whose packets have been handled.
    pub(super) handled: usize,
    /// The next packet in the input waits for buffer memory.
    pub(super) is_starved: bool,
    is_dirty: bool,
}

impl Connection {
    pub(super) fn has_room(&self) -> bool {
        self.pipe.waiting_output() < HIGH_WATER
    }

    pub(super) fn note_sole_flow(&mut self, slot: u32, is_alone: bool) {
        if is_alone && self.flows.len() == 1 {
            self.sole_flow = Some(slot);
        } else {
            self.sole_flow.take_if(|&mut sole| sole == slot);
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Assignment {
    pub(super) connection: Option<u32>,
    /// The peer's TCP port, which a backend or a flow record may need after the connection has gone.
    pub(super) port: u16,
}

#[derive(Default)]
pub(crate) struct Tpkt {
    pub(super) connections: Slab<Connection>,
    /// For each slot, its flow's connection.
    assignments: Vec<Assignment>,
    /// For each slot whose flow is trying to reconnect, the last pause.
    pub(super) backoffs: HashMap<u32, Duration>,
    pub(super) timers: Wheel,
    /// The connections to write when the turn ends.
    pub(super) dirty: Vec<usize>,
    /// The connections whose stalled input may be able to go on.
    pub(super) resumed: Vec<usize>,
    /// The number of connections without a flow.
    pub(super) unused: usize,
}

impl Tpkt {
    /// Adds a connection that is [`Phase::Up`] if we accepted it, or [`Phase::Planned`] if we dial it.
    pub(super) fn insert(&mut self, phase: Phase, path: Path, now: Instant) -> usize {
        self.unused += 1;
        self.connections.insert(Connection {
            phase,
            since: now,
            pipe: Pipe::default(),
            path,
            is_dialled: phase == Phase::Planned,
            flows: BTreeSet::new(),
            sole_flow: None,
            is_done: false,
            handled: 0,
            is_starved: false,
            is_dirty: false,
        })
    }

    /// Adds a connection that we dial after a pause.
    pub(super) fn plan(&mut self, path: Path, pause: Duration, now: Instant) -> u32 {
        let index = self.insert(Phase::Planned, path, now) as u32;
        self.timers.set(index, Some(now + pause));
        index
    }

    /// Plans a new connection for a flow that has lost its own.
    pub(super) fn reconnect(&mut self, slot: u32, path: Path, now: Instant) {
        let pause =
            self.backoffs.get(&slot).map_or(FIRST_BACKOFF, |&last| MAX_BACKOFF.min(2 * last));
        self.backoffs.insert(slot, pause);
        let index = self.plan(path, pause, now);
        self.attach(slot, index, now);
    }

    pub(super) fn assignment(&self, slot: u32) -> Assignment {
        self.assignments.get(slot as usize).copied().unwrap_or_default()
    }

    pub(super) fn attach(&mut self, slot: u32, index: u32, now: Instant) {
        self.detach(slot, now);
        self.unused -= usize::from(self.connections[index as usize].flows.is_empty());
        let connection = self.mark_dirty(index as usize);
        connection.flows.insert(slot);
        let port = connection.path.peer.port();
        self.assignments
            .resize(self.assignments.len().max(slot as usize + 1), Assignment::default());
        self.assignments[slot as usize] = Assignment { connection: Some(index), port };
    }

    pub(super) fn detach(&mut self, slot: u32, now: Instant) {
        let assignment = self.assignments.get_mut(slot as usize);
        let Some(index) = assignment.and_then(|it| it.connection.take()) else { return };
        let connection = self.mark_dirty(index as usize);
        connection.flows.remove(&slot);
        connection.is_done |= connection.sole_flow.take_if(|&mut sole| sole == slot).is_some();
        if connection.flows.is_empty() {
            connection.since = now;
            self.unused += 1;
        }
    }

    pub(super) fn mark_dirty(&mut self, index: usize) -> &mut Connection {
        let connection = &mut self.connections[index];
        if !std::mem::replace(&mut connection.is_dirty, true) {
            self.dirty.push(index);
        }
        connection
    }

    /// Skips connections that have been removed since they were marked.
    pub(super) fn next_dirty(&mut self) -> Option<usize> {
        std::iter::from_fn(|| self.dirty.pop()).find(|&index| {
            self.connections.get_mut(index).is_some_and(|it| std::mem::take(&mut it.is_dirty))
        })
    }
}
