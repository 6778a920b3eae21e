//! One stream socket with its input and output buffers.

use std::io::ErrorKind;

use tpgate_io::{Outbox, StreamCommand, StreamEvent, StreamId};
use tpgate_transport::Instant;

use super::ReadEnd;
use super::backlog::Backlog;
use super::sockets::{Owner, Sockets};
use super::tls::Tls;

/// Our direction's FIN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Fin {
    #[default]
    NotYet,
    AfterOutput,
    Sent,
}

/// Bytes that were read and not yet used.
#[derive(Debug, Default)]
pub(crate) struct Input {
    bytes: Vec<u8>,
    used: usize,
}

impl Input {
    pub(crate) fn rest(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    pub(crate) fn consume(&mut self, len: usize) {
        self.used += len;
    }

    /// Drops the rest, and returns whether there was any.
    pub(crate) fn discard(&mut self) -> bool {
        std::mem::replace(&mut self.used, self.bytes.len()) < self.bytes.len()
    }

    /// The buffer to append to.
    fn tail(&mut self, outbox: &mut Outbox) -> &mut Vec<u8> {
        if self.bytes.capacity() == 0 {
            self.bytes = outbox.buffer();
        }
        // Compacting only once half is used keeps the cost of the copies linear.
        if self.used >= self.rest().len() {
            self.bytes.drain(..std::mem::take(&mut self.used));
        }
        &mut self.bytes
    }
}

#[derive(Default)]
pub(crate) struct Pipe {
    pub(crate) input: Input,
    pub(crate) read_end: Option<ReadEnd>,
    /// The input holds a whole message that cannot be passed on yet, so reading pauses.
    pub(crate) stalled: bool,
    pub(crate) tls: Option<Box<Tls>>,
    socket: Option<StreamId>,
    connected: bool,
    paused: bool,
    output: Vec<u8>,
    /// The length of the outstanding write.
    writing: usize,
    write_error: Option<ErrorKind>,
    fin: Fin,
    backlog: Backlog,
}

impl Pipe {
    /// `how` is `Connect` or `Adopt`.
    pub(crate) fn open(&mut self, owner: Owner, how: StreamCommand, sockets: &mut Sockets) {
        self.socket = Some(sockets.open(owner, how));
    }

    /// Takes over a connection from an acceptor.
    pub(crate) fn adopt(&mut self, socket: StreamId, owner: Owner, sockets: &mut Sockets) {
        sockets.transfer(socket, owner);
        (self.socket, self.connected) = (Some(socket), true);
    }

    pub(crate) fn is_open(&self) -> bool {
        self.socket.is_some()
    }

    pub(crate) fn handle_event(&mut self, event: StreamEvent<'_>, outbox: &mut Outbox) {
        match event {
            StreamEvent::Connected => self.connected = true,
            StreamEvent::Written => self.writing = 0,
            StreamEvent::WriteFailed(errno) => {
                self.write_error = Some(std::io::Error::from_raw_os_error(errno).kind());
            }
            // TLS has ended the stream before TCP did.
            _ if self.read_end.is_some() => {}
            StreamEvent::Data(bytes) => match &mut self.tls {
                Some(tls) => self.read_end = tls.open(bytes, self.input.tail(outbox)),
                None => self.input.tail(outbox).extend_from_slice(bytes),
            },
            // A failed write can consume a reset, and the read then sees only EOF. EPIPE means that
            // FIN came before the reset, so the data is complete. Under TLS a FIN could be forged.
            StreamEvent::Eof
                if self.tls.is_none()
                    && matches!(self.write_error, None | Some(ErrorKind::BrokenPipe)) =>
            {
                self.read_end = Some(ReadEnd::Clean);
            }
            StreamEvent::Eof | StreamEvent::ReadFailed(_) => self.read_end = Some(ReadEnd::Broken),
            _ => {}
        }
    }

    /// Whether the next bytes from the socket can be used without passing through the input buffer.
    pub(crate) fn can_read_in_place(&self) -> bool {
        self.tls.is_none() && self.read_end.is_none() && self.input.rest().is_empty()
    }

    pub(crate) fn output(&mut self, outbox: &mut Outbox) -> &mut Vec<u8> {
        if self.output.capacity() == 0 {
            self.output = outbox.buffer();
        }
        &mut self.output
    }

    /// Sends these bytes before all others, and outside TLS.
    pub(crate) fn start_with(&mut self, preamble: &[u8]) {
        self.tls
            .as_mut()
            .map_or(&mut self.output, |tls| &mut tls.preamble)
            .extend_from_slice(preamble);
    }

    /// The bytes that wait behind the outstanding write.
    pub(crate) fn waiting_output(&self) -> usize {
        self.output.len()
    }

    pub(crate) fn unwritten(&self) -> usize {
        self.output.len() + self.writing
    }

    pub(crate) fn write_failed(&self) -> bool {
        self.write_error.is_some()
    }

    /// Sends FIN once the output has been written.
    pub(crate) fn finish_output(&mut self) {
        if self.fin == Fin::NotYet {
            self.fin = Fin::AfterOutput;
        }
    }

    /// Starts the next write, unless one is outstanding.
    pub(crate) fn write(&mut self, outbox: &mut Outbox) {
        let is_writable = self.connected && !self.write_failed() && self.fin != Fin::Sent;
        let Some(id) = self.socket.filter(|_| is_writable && self.writing == 0) else { return };
        let is_last = self.fin == Fin::AfterOutput;
        let bytes = match &mut self.tls {
            Some(tls) => tls.seal(&mut self.output, is_last, outbox),
            None => std::mem::take(&mut self.output),
        };
        if !bytes.is_empty() {
            self.writing = bytes.len();
            return outbox.command(id, StreamCommand::Write(bytes));
        }
        outbox.recycle(bytes);
        if is_last {
            self.fin = Fin::Sent;
            outbox.command(id, StreamCommand::Shutdown);
        }
    }

    /// Pauses reading while the input is stalled, and gives an empty input buffer back.
    pub(crate) fn pace_input(&mut self, outbox: &mut Outbox) {
        if self.input.rest().is_empty() {
            outbox.recycle(std::mem::take(&mut self.input).bytes);
        }
        // What follows the end of TLS is read and dropped.
        let pause = self.stalled && self.read_end.is_none();
        if let Some(id) = self.socket.filter(|_| self.connected)
            && std::mem::replace(&mut self.paused, pause) != pause
        {
            outbox.command(id, if pause { StreamCommand::Pause } else { StreamCommand::Resume });
        }
    }

    /// Has the kernel's buffers follow the rate of a flow. So far, the flow's peer has acknowledged
    /// `delivered` bytes of the input, and has sent `written` bytes of output.
    #[inline]
    pub(crate) fn limit_kernel_buffers(
        &mut self,
        delivered: u64,
        written: u64,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        let Some(id) = self.socket.filter(|_| self.connected) else { return };
        if let Some(command) = self.backlog.limit_input(delivered, self.paused, now) {
            outbox.command(id, command);
        }
        if let Some(command) = self.backlog.limit_output(written, now) {
            outbox.command(id, command);
        }
    }

    /// Asks how many written bytes the other end's kernel has not acknowledged.
    pub(crate) fn query_unsent(&self, outbox: &mut Outbox) {
        self.socket.into_iter().for_each(|id| outbox.command(id, StreamCommand::QueryUnsent));
    }

    /// Closes the socket, if there is one, and starts afresh. Returns the bytes left unwritten.
    pub(crate) fn close(&mut self, how: StreamCommand, sockets: &mut Sockets) -> usize {
        let unwritten = self.unwritten();
        let Self { input, output, socket, .. } = std::mem::take(self);
        sockets.outbox.recycle(output);
        sockets.outbox.recycle(input.bytes);
        if let Some(id) = socket {
            sockets.close(id, how);
        }
        unwritten
    }
}
