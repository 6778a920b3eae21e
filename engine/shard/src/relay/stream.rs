//! One TCP connection to a server: its buffers and its place in life.

use std::io::ErrorKind;

use tpgate_io::{Outbox, StreamCommand, StreamId};
use tpgate_transport::Instant;

use super::link::Link;
use crate::CloseReason;
use crate::context::Context;
use crate::flow_id::FlowId;

/// Flows stop writing to a stream that has this much waiting behind its outstanding write.
const CONNECTION_HIGH_WATER: usize = 64 << 10;
pub(super) const LINK_HIGH_WATER: usize = 256 << 10;
/// Flows that a link lets go on in one turn.
const WAKE_BUDGET: usize = 256;

pub(super) fn id(index: usize) -> StreamId {
    StreamId(index as u32)
}

pub(super) enum Role {
    /// Waits for a connection to this outbound listener.
    Accepting(usize),
    Connection(FlowId),
    Link(Box<Link>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// No socket. It connects when its timer fires.
    Planned,
    Connecting,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReadEnd {
    Clean,
    Broken,
}

/// Our direction's FIN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fin {
    NotYet,
    AfterOutput,
    Sent,
}

/// Bytes that were read and not yet used.
#[derive(Debug, Default)]
pub(super) struct Input {
    bytes: Vec<u8>,
    used: usize,
}

impl Input {
    pub(super) fn rest(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    pub(super) fn consume(&mut self, len: usize) {
        self.used += len;
    }

    /// Returns whether there was anything.
    pub(super) fn discard(&mut self) -> bool {
        std::mem::replace(&mut self.used, self.bytes.len()) < self.bytes.len()
    }
}

pub(super) struct Stream {
    pub(super) role: Role,
    pub(super) phase: Phase,
    pub(super) backend: usize,
    pub(super) server: usize,
    /// The address in use, and the addresses and servers that have failed in this round.
    pub(super) address: usize,
    pub(super) failed_addresses: usize,
    pub(super) failed_servers: usize,
    /// Sessions that refer to it. It stays until they have let go.
    pub(super) flows: usize,
    /// A socket was closed, and its number is not free yet.
    pub(super) closing_socket: bool,
    pub(super) dirty: bool,

    pub(super) input: Input,
    pub(super) read_end: Option<ReadEnd>,
    /// The input holds something whole that cannot be passed on yet.
    pub(super) stalled: bool,
    pub(super) starved: bool,
    paused: bool,

    output: Vec<u8>,
    /// The length of the outstanding write.
    writing: usize,
    write_error: Option<ErrorKind>,
    fin: Fin,
    /// The last sign that the server is at work.
    pub(super) alive_at: Instant,
}

impl Stream {
    pub(super) fn new(role: Role, backend: usize, server: usize) -> Self {
        Self {
            role,
            phase: Phase::Planned,
            backend,
            server,
            address: 0,
            failed_addresses: 0,
            failed_servers: 0,
            flows: 0,
            closing_socket: false,
            dirty: false,
            input: Input::default(),
            read_end: None,
            stalled: false,
            starved: false,
            paused: false,
            output: Vec::new(),
            writing: 0,
            write_error: None,
            fin: Fin::NotYet,
            alive_at: Instant::ZERO,
        }
    }

    pub(super) fn has_socket(&self) -> bool {
        !matches!(self.phase, Phase::Planned | Phase::Dead(_))
    }

    fn is_connected(&self) -> bool {
        self.has_socket() && self.phase != Phase::Connecting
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
        self.input.rest().len() + self.unwritten() + unfinished
    }

    pub(super) fn take_input(&mut self, bytes: &[u8], cx: &mut Context) {
        let input = &mut self.input;
        if input.bytes.capacity() == 0 {
            input.bytes = cx.outbox.buffer();
        }
        // Moving the rest down costs no more than using what is dropped did.
        if input.used >= input.rest().len() {
            input.bytes.drain(..std::mem::take(&mut input.used));
        }
        input.bytes.extend_from_slice(bytes);
        self.alive_at = cx.now;
    }

    /// A write may have taken the reset that the read would have reported. Linux gives EPIPE for a
    /// reset after FIN, and then the data is complete.
    pub(super) fn note_eof(&mut self) {
        let complete = matches!(self.write_error, None | Some(ErrorKind::BrokenPipe));
        self.read_end = Some(if complete { ReadEnd::Clean } else { ReadEnd::Broken });
    }

    /// Reads only while the input is being used, and gives an empty buffer back.
    pub(super) fn pace_input(&mut self, index: usize, outbox: &mut Outbox) {
        if self.input.rest().is_empty() {
            outbox.recycle(std::mem::take(&mut self.input).bytes);
        }
        if self.is_connected() && self.read_end.is_none() && self.paused != self.stalled {
            self.paused = self.stalled;
            outbox.command(
                id(index),
                if self.paused { StreamCommand::Pause } else { StreamCommand::Resume },
            );
        }
    }

    pub(super) fn output(&mut self, outbox: &mut Outbox) -> &mut Vec<u8> {
        if self.output.capacity() == 0 {
            self.output = outbox.buffer();
        }
        &mut self.output
    }

    pub(super) fn waiting_output(&self) -> usize {
        self.output.len()
    }

    pub(super) fn unwritten(&self) -> usize {
        self.output.len() + self.writing
    }

    pub(super) fn write_failed(&self) -> bool {
        self.write_error.is_some()
    }

    fn is_congested(&self) -> bool {
        self.output.len()
            >= match self.role {
                Role::Link(_) => LINK_HIGH_WATER,
                _ => CONNECTION_HIGH_WATER,
            }
    }

    pub(super) fn takes_output(&self) -> bool {
        !self.is_congested() && !self.write_failed()
    }

    pub(super) fn write(&mut self, index: usize, outbox: &mut Outbox) {
        if self.writing == 0
            && !self.output.is_empty()
            && self.is_connected()
            && !self.write_failed()
        {
            self.writing = self.output.len();
            outbox.command(id(index), StreamCommand::Write(std::mem::take(&mut self.output)));
        }
        if self.fin == Fin::AfterOutput && self.unwritten() == 0 && self.is_connected() {
            self.fin = Fin::Sent;
            outbox.command(id(index), StreamCommand::Shutdown);
        }
    }

    /// Has FIN follow what is in the output.
    pub(super) fn finish_output(&mut self) {
        if self.fin == Fin::NotYet {
            self.fin = Fin::AfterOutput;
        }
    }

    pub(super) fn note_written(&mut self, now: Instant) {
        self.writing = 0;
        // Only a server that reads lets a backlog move.
        if self.is_congested() {
            self.alive_at = now;
        }
    }

    pub(super) fn note_write_failed(&mut self, errno: i32) {
        self.write_error = Some(std::io::Error::from_raw_os_error(errno).kind());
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
        let unwritten = self.unwritten();
        outbox.recycle(std::mem::take(&mut self.output));
        self.input.discard();
        (self.phase, self.read_end, self.write_error) = (next, None, None);
        (self.writing, self.stalled, self.paused) = (0, false, false);
        unwritten
    }
}
