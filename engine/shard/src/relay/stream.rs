//! One TCP connection to a server: what it is for, and its place in life.

use tpgate_io::{Outbox, StreamCommand, StreamId};
use tpgate_transport::Instant;

use super::link::Link;
use crate::CloseReason;
use crate::flow_id::FlowId;
use crate::pipe::{Owner, Pipe};

/// Flows stop writing to a stream that has this much waiting behind its outstanding write.
const CONNECTION_HIGH_WATER: usize = 64 << 10;
pub(super) const LINK_HIGH_WATER: usize = 256 << 10;
/// Flows that a link lets go on in one turn.
const WAKE_BUDGET: usize = 256;

pub(super) fn id(index: usize) -> StreamId {
    Owner::Relay(index).id()
}

pub(super) enum Role {
    /// Waits for a connection to this outbound listener.
    Accepting(usize),
    Connection(FlowId),
    Link(Box<Link>),
    /// A health check.
    Probe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// No socket. It connects when its timer fires.
    Planned,
    Connecting,
    /// In the TLS handshake.
    Securing,
    /// A link that waits for HELLO.
    Greeting,
    Up,
    /// Its flows are gone, and it writes what they left.
    Flushing {
        clean: bool,
    },
    /// All is written, and it waits for the server's kernel to have it.
    Lingering {
        clean: bool,
        since: Instant,
    },
    /// No socket, and none to come. Its flows end for this reason.
    Dead(CloseReason),
}

pub(super) struct Stream {
    pub(super) role: Role,
    pub(super) phase: Phase,
    pub(super) pipe: Pipe,
    pub(super) backend: usize,
    pub(super) server: usize,
    /// A hash of its flow's identity, for the choice of another server.
    pub(super) affinity: u64,
    /// The address in use, and the addresses and servers that have failed in this round.
    pub(super) address: usize,
    pub(super) failed_addresses: usize,
    pub(super) failed_servers: Vec<usize>,
    /// The PROXY header, until a server has been found.
    pub(super) preamble: Vec<u8>,
    /// Sessions that refer to it. It stays until they have let go.
    pub(super) flows: usize,
    /// A socket was closed, and its number is not free yet.
    pub(super) closing_socket: bool,
    pub(super) dirty: bool,
    pub(super) starved: bool,
    /// The last sign that the server is at work.
    pub(super) alive_at: Instant,
}

impl Stream {
    pub(super) fn new(role: Role, backend: usize, server: usize) -> Self {
        Self {
            role,
            phase: Phase::Planned,
            pipe: Pipe::default(),
            backend,
            server,
            affinity: 0,
            address: 0,
            failed_addresses: 0,
            failed_servers: Vec::new(),
            preamble: Vec::new(),
            flows: 0,
            closing_socket: false,
            dirty: false,
            starved: false,
            alive_at: Instant::ZERO,
        }
    }

    pub(super) fn has_socket(&self) -> bool {
        !matches!(self.phase, Phase::Planned | Phase::Dead(_))
    }

    pub(super) fn is_ending(&self) -> bool {
        matches!(self.phase, Phase::Flushing { .. } | Phase::Lingering { .. } | Phase::Dead(_))
    }

    pub(super) fn mark_dirty(&mut self, index: usize, dirty: &mut Vec<usize>) {
        if !std::mem::replace(&mut self.dirty, true) {
            dirty.push(index);
        }
    }

    pub(super) fn buffered(&self) -> usize {
        let unfinished = match &self.role {
            Role::Link(link) => link.unfinished_bytes,
            _ => 0,
        };
        self.pipe.input.rest().len() + self.pipe.unwritten() + unfinished
    }

    pub(super) fn is_congested(&self) -> bool {
        self.pipe.waiting_output()
            >= match self.role {
                Role::Link(_) => LINK_HIGH_WATER,
                _ => CONNECTION_HIGH_WATER,
            }
    }

    pub(super) fn takes_output(&self) -> bool {
        !self.is_congested() && !self.pipe.write_failed()
    }

    pub(super) fn wake_waiting_flows(&mut self, index: usize, woken: &mut Vec<(usize, FlowId)>) {
        if self.takes_output()
            && let Role::Link(link) = &mut self.role
        {
            let flows = link.waiting.drain(..link.waiting.len().min(WAKE_BUDGET));
            woken.extend(flows.map(|flow| (index, flow)));
        }
    }

    /// Gives up the socket and all that belongs to it. Returns the bytes that were not written.
    pub(super) fn close_socket(
        &mut self,
        index: usize,
        how: StreamCommand,
        next: Phase,
        outbox: &mut Outbox,
    ) -> usize {
        if self.has_socket() {
            outbox.command(id(index), how);
            self.closing_socket = true;
        }
        self.phase = next;
        self.pipe.reset(outbox)
    }
}
