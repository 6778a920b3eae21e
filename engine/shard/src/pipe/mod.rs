//! The buffers of one stream socket, whoever is at its other end.

mod tls;

use std::io::ErrorKind;

use tpgate_io::{Outbox, StreamCommand, StreamEvent, StreamId};

pub(crate) use tls::Tls;

/// Whose a stream is. It is all in the stream's number, so events need no table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// The stream at this position in the relay.
    Relay(usize),
    /// A network connection, at this position among the shard's.
    Network(usize),
    /// A link to another process.
    Handover(usize),
}

impl Owner {
    pub(crate) fn id(self) -> StreamId {
        StreamId(match self {
            Self::Relay(index) => 3 * index,
            Self::Network(index) => 3 * index + 1,
            Self::Handover(index) => 3 * index + 2,
        } as u32)
    }

    pub(crate) fn of(id: StreamId) -> Self {
        [Self::Relay, Self::Network, Self::Handover][id.0 as usize % 3](id.0 as usize / 3)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadEnd {
    Clean,
    Broken,
}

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

    /// Returns whether there was anything.
    pub(crate) fn discard(&mut self) -> bool {
        std::mem::replace(&mut self.used, self.bytes.len()) < self.bytes.len()
    }

    fn end(&mut self, outbox: &mut Outbox) -> &mut Vec<u8> {
        if self.bytes.capacity() == 0 {
            self.bytes = outbox.buffer();
        }
        // Moving the rest down costs no more than using what is dropped did.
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
    /// The input holds something whole that cannot be passed on yet.
    pub(crate) stalled: bool,
    pub(crate) tls: Option<Box<Tls>>,
    connected: bool,
    paused: bool,
    output: Vec<u8>,
    /// The length of the outstanding write.
    writing: usize,
    write_error: Option<ErrorKind>,
    fin: Fin,
}

impl Pipe {
    pub(crate) fn note(&mut self, event: StreamEvent<'_>, outbox: &mut Outbox) {
        match event {
            StreamEvent::Connected | StreamEvent::Accepted(_) => self.connected = true,
            StreamEvent::Written => self.writing = 0,
            StreamEvent::WriteFailed(errno) => {
                self.write_error = Some(std::io::Error::from_raw_os_error(errno).kind());
            }
            // TLS has ended the stream before TCP did.
            _ if self.read_end.is_some() => {}
            StreamEvent::Data(bytes) => match &mut self.tls {
                Some(tls) => self.read_end = tls.open(bytes, self.input.end(outbox)),
                None => self.input.end(outbox).extend_from_slice(bytes),
            },
            // A write may have taken the reset that the read would have reported. Linux gives EPIPE
            // for a reset after FIN, and then the data is complete. Under TLS, anybody can send FIN.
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

    /// Whether the next bytes from the socket would be all of the input.
    pub(crate) fn is_transparent(&self) -> bool {
        self.tls.is_none() && self.read_end.is_none() && self.input.rest().is_empty()
    }

    pub(crate) fn output(&mut self, outbox: &mut Outbox) -> &mut Vec<u8> {
        if self.output.capacity() == 0 {
            self.output = outbox.buffer();
        }
        &mut self.output
    }

    /// Has these bytes go first, and outside TLS.
    pub(crate) fn start_with(&mut self, preamble: &[u8]) {
        self.tls
            .as_mut()
            .map_or(&mut self.output, |tls| &mut tls.preamble)
            .extend_from_slice(preamble);
    }

    /// What waits behind the outstanding write.
    pub(crate) fn waiting_output(&self) -> usize {
        self.output.len()
    }

    pub(crate) fn unwritten(&self) -> usize {
        self.output.len() + self.writing
    }

    pub(crate) fn write_failed(&self) -> bool {
        self.write_error.is_some()
    }

    /// Has FIN follow what is in the output.
    pub(crate) fn finish_output(&mut self) {
        if self.fin == Fin::NotYet {
            self.fin = Fin::AfterOutput;
        }
    }

    pub(crate) fn write(&mut self, id: StreamId, outbox: &mut Outbox) {
        if self.writing > 0 || !self.connected || self.write_failed() || self.fin == Fin::Sent {
            return;
        }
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

    /// Reads only while the input is being used, and gives an empty buffer back.
    pub(crate) fn pace_input(&mut self, id: StreamId, outbox: &mut Outbox) {
        if self.input.rest().is_empty() {
            outbox.recycle(std::mem::take(&mut self.input).bytes);
        }
        // What follows the end of TLS is read and dropped.
        let pause = self.stalled && self.read_end.is_none();
        if self.connected && std::mem::replace(&mut self.paused, pause) != pause {
            outbox.command(id, if pause { StreamCommand::Pause } else { StreamCommand::Resume });
        }
    }

    /// Forgets the socket. Returns the bytes that were not written.
    pub(crate) fn reset(&mut self, outbox: &mut Outbox) -> usize {
        let unwritten = self.unwritten();
        let Self { input, output, .. } = std::mem::take(self);
        outbox.recycle(output);
        outbox.recycle(input.bytes);
        unwritten
    }
}
