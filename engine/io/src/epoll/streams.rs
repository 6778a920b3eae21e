//! TCP with non-blocking calls.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use socket2::Socket;

use super::poller::{Poller, Readiness, Source};
use crate::arrivals::Arrivals;
use crate::attachment::Attached;
use crate::mapping::Mapping;
use crate::{Outbox, Reads, SocketId, StreamCommand, StreamEvent, StreamId, sys, tcp};

/// The most bytes that one turn reads, in all and from one stream.
const TURN_BYTES: usize = 2 << 20;
const PACED_BYTES: usize = 64 << 10;
const CONTINUOUS_BYTES: usize = 256 << 10;

#[derive(Default)]
struct Stream {
    socket: Option<Socket>,
    read_len: usize,
    connecting: bool,
    /// The outstanding write, and how much of it is done.
    writing: Option<(Vec<u8>, usize)>,
    /// The socket may have data to read, or an end of file.
    readable: bool,
    /// A FIN or an error waits behind the data, and epoll will not report it again.
    ending: bool,
    read_ended: bool,
    paused: bool,
    /// The stream is in the `ready` queue.
    queued: bool,
}

/// The parts of the back end that a stream operation needs.
pub(super) struct Turn<'a> {
    pub(super) poller: &'a Poller,
    pub(super) attached: &'a Attached,
    pub(super) outbox: &'a mut Outbox,
    pub(super) arrivals: &'a mut Arrivals,
}

pub(super) struct Streams {
    pub(super) memory: Mapping,
    streams: Vec<Stream>,
    ready: VecDeque<usize>,
    accepting: Vec<(SocketId, StreamId)>,
}

impl Streams {
    pub(super) fn new() -> io::Result<Self> {
        let memory = Mapping::new(TURN_BYTES + CONTINUOUS_BYTES)?;
        Ok(Self { memory, streams: Vec::new(), ready: VecDeque::new(), accepting: Vec::new() })
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(super) fn execute(&mut self, id: StreamId, command: StreamCommand, turn: &mut Turn<'_>) {
        let index = id.0 as usize;
        if self.streams.len() <= index {
            self.streams.resize_with(index + 1, Stream::default);
        }
        let stream = &mut self.streams[index];
        if let Some(reads) = command.reads() {
            stream.read_len = if reads == Reads::Paced { PACED_BYTES } else { CONTINUOUS_BYTES };
        }
        match command {
            StreamCommand::Connect(address, _) => stream.adopt(id, connect(address), turn),
            StreamCommand::ConnectUnix(path, _) => stream.adopt(id, tcp::connect_unix(&path), turn),
            StreamCommand::Accept(socket, _) => {
                self.accepting.push((socket, id));
                self.accept(socket, turn);
            }
            StreamCommand::StopAccepting => {
                if let Some(position) = self.accepting.iter().position(|&(_, it)| it == id) {
                    self.accepting.swap_remove(position);
                    turn.arrivals.push_event(id, StreamEvent::ConnectFailed(libc::ECANCELED));
                }
            }
            StreamCommand::Adopt(fd, _) => stream.adopt(id, Ok(fd.into()), turn),
            StreamCommand::Write(bytes) => {
                stream.writing = Some((bytes, 0));
                stream.write(id, turn);
            }
            StreamCommand::Pause => stream.paused = true,
            StreamCommand::Resume => {
                stream.paused = false;
                self.queue(index);
            }
            StreamCommand::Shutdown => stream.socket.iter().for_each(tcp::send_fin),
            StreamCommand::LimitUnread(bytes) => {
                stream.socket.iter().for_each(|socket| tcp::limit_unread(socket, bytes));
            }
            StreamCommand::LimitUnsent(bytes) => {
                stream.socket.iter().for_each(|socket| tcp::limit_unsent(socket, bytes));
            }
            StreamCommand::QueryUnsent => {
                turn.arrivals.push_event(id, tcp::unsent(stream.socket.as_ref()))
            }
            StreamCommand::Close | StreamCommand::Reset => {
                let vacant = Stream { queued: stream.queued, ..Stream::default() };
                let stream = std::mem::replace(stream, vacant);
                if matches!(command, StreamCommand::Reset) {
                    stream.socket.iter().for_each(tcp::reset_on_close);
                }
                if let Some((bytes, _)) = stream.writing {
                    turn.outbox.recycle(bytes);
                }
                self.accepting.retain(|&(_, waiting)| waiting != id);
                turn.arrivals.push_event(id, StreamEvent::Closed);
            }
        }
    }

    /// Gives the listener's connections to the streams that wait for one.
    pub(super) fn accept(&mut self, socket: SocketId, turn: &mut Turn<'_>) {
        while let Some(position) =
            self.accepting.iter().position(|&(listener, _)| listener == socket)
        {
            let acceptor =
                turn.attached.acceptor(socket).ok_or(io::Error::from_raw_os_error(libc::EBADF));
            let accepted = acceptor.and_then(|acceptor| {
                acceptor.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK)
            });
            if accepted.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                break;
            }
            let (_, id) = self.accepting.swap_remove(position);
            let stream = &mut self.streams[id.0 as usize];
            stream.adopt(id, accepted.map(|(socket, _)| socket), turn);
            if let Some(socket) = &stream.socket {
                stream.connecting = false;
                turn.arrivals.push_event(id, tcp::accepted(socket));
            }
        }
    }

    pub(super) fn note(&mut self, readiness: &Readiness, turn: &mut Turn<'_>) {
        let (id, stream) = (StreamId(readiness.index as u32), &mut self.streams[readiness.index]);
        let Some(socket) = &stream.socket else { return };
        if readiness.writable && std::mem::take(&mut stream.connecting) {
            // A stream that was reset after it had connected counts as connected. A read reports the reset.
            let has_data = || socket.peek(&mut [std::mem::MaybeUninit::uninit()]).map(drop);
            match socket.peer_addr().map(drop).or_else(|_| has_data()) {
                Ok(()) => turn.arrivals.push_event(id, StreamEvent::Connected),
                Err(error) => {
                    stream.read_ended = true;
                    turn.arrivals.push_event(id, StreamEvent::ConnectFailed(sys::errno(&error)));
                }
            }
        }
        if readiness.writable {
            stream.write(id, turn);
        }
        stream.readable |= readiness.readable;
        stream.ending |= readiness.ending;
        self.queue(readiness.index);
    }

    /// Reads each ready stream once, as far as the memory goes.
    pub(super) fn read(&mut self, arrivals: &mut Arrivals) {
        let mut used = 0;
        for _ in 0..self.ready.len() {
            let Some(index) = self.ready.pop_front_if(|_| used < TURN_BYTES) else { break };
            let (id, stream) = (StreamId(index as u32), &mut self.streams[index]);
            stream.queued = false;
            let Some(socket) = stream.socket.as_ref().filter(|_| stream.wants_read()) else {
                continue;
            };
            // SAFETY: the mapping has room for one read beyond TURN_BYTES, and no earlier turn still borrows it.
            let len = unsafe {
                libc::recv(socket.as_raw_fd(), self.memory.pointer(used).cast(), stream.read_len, 0)
            };
            match sys::check(len as i32).map(|len| len as usize) {
                Ok(len @ 1..) => {
                    arrivals.push_data(id, used..used + len);
                    used += len;
                    stream.readable = len == stream.read_len || stream.ending;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => stream.readable = false,
                end => {
                    stream.read_ended = true;
                    let failed = |error| StreamEvent::ReadFailed(sys::errno(&error));
                    arrivals.push_event(id, end.map_or_else(failed, |_| StreamEvent::Eof));
                }
            }
            self.queue(index);
        }
    }

    fn queue(&mut self, index: usize) {
        let stream = &mut self.streams[index];
        if stream.wants_read() && !std::mem::replace(&mut stream.queued, true) {
            self.ready.push_back(index);
        }
    }
}

fn connect(address: SocketAddr) -> io::Result<Socket> {
    let socket = tcp::open(address)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => {
            Err(io::Error::from_raw_os_error(tcp::connect_error(sys::errno(&error), address)))
        }
        _ => Ok(socket),
    }
}

impl Stream {
    fn wants_read(&self) -> bool {
        self.readable && !self.connecting && !self.read_ended && !self.paused
    }

    /// The stream counts as connected when its socket first becomes writable.
    fn adopt(&mut self, id: StreamId, socket: io::Result<Socket>, turn: &mut Turn<'_>) {
        match socket.and_then(|socket| {
            turn.poller.watch(socket.as_raw_fd(), Source::Stream, id.0 as usize).map(|()| socket)
        }) {
            Ok(socket) => (self.socket, self.connecting) = (Some(socket), true),
            Err(error) => {
                turn.arrivals.push_event(id, StreamEvent::ConnectFailed(sys::errno(&error)))
            }
        }
    }

    fn write(&mut self, id: StreamId, turn: &mut Turn<'_>) {
        let (Some(socket), Some((bytes, done))) = (&self.socket, &mut self.writing) else { return };
        let event = loop {
            match socket.send_with_flags(&bytes[*done..], libc::MSG_NOSIGNAL) {
                Ok(len) if *done + len < bytes.len() => *done += len,
                Ok(_) => break StreamEvent::Written,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => break StreamEvent::WriteFailed(sys::errno(&error)),
            }
        };
        turn.outbox.recycle(std::mem::take(bytes));
        self.writing = None;
        turn.arrivals.push_event(id, event);
    }
}
