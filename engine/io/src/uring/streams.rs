//! TCP on io_uring.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr::null_mut;

use io_uring::types::Fd;
use io_uring::{opcode, squeue};
use socket2::{SockAddr, Socket};

use super::buffers::BufferRing;
use super::ring::{Completion, Op, Ring};
use crate::arrivals::Arrivals;
use crate::attachment::Attached;
use crate::{Outbox, Reads, SocketId, StreamCommand, StreamEvent, StreamId, sys, tcp};

const GROUP: u16 = 1;
const BUFFERS: u16 = 128;
const BUFFER_LEN: usize = (64 << 10) + 64;

#[derive(Default)]
struct Stream {
    socket: Option<Socket>,
    multishot: bool,
    /// The operation that is connecting or accepting, and the address that the kernel may still read.
    opening: Option<(Op, Option<Box<SockAddr>>)>,
    /// The outstanding write, and how much of it is done.
    writing: Option<(Vec<u8>, usize)>,
    /// A receive is in the kernel.
    reading: bool,
    /// That receive has brought data.
    has_read: bool,
    /// The stream is connected, and reading has not ended.
    readable: bool,
    paused: bool,
    closing: bool,
}

impl Stream {
    fn fd(&self) -> Fd {
        Fd(self.socket.as_ref().map_or(-1, AsRawFd::as_raw_fd))
    }

    fn outstanding(&self) -> impl Iterator<Item = Op> + use<> {
        let opening = self.opening.as_ref().map(|&(op, _)| op);
        [opening, self.writing.is_some().then_some(Op::Write), self.reading.then_some(Op::Read)]
            .into_iter()
            .flatten()
    }
}

/// The parts of the back end that a stream operation needs.
pub(super) struct Turn<'a> {
    pub(super) ring: &'a mut Ring,
    pub(super) attached: &'a mut Attached,
    pub(super) outbox: &'a mut Outbox,
    pub(super) arrivals: &'a mut Arrivals,
}

pub(super) struct Streams {
    pub(super) buffers: BufferRing,
    streams: Vec<Stream>,
    /// Streams that may need a receive armed, oldest first. That includes those that found no buffer.
    unarmed: VecDeque<usize>,
    /// Streams that just got data. They queue behind `unarmed`, or a busy one could always take all
    /// buffers.
    served: Vec<usize>,
}

impl Streams {
    /// # Safety
    /// The result must outlive the operations that it puts on `ring`.
    pub(super) unsafe fn new(ring: &Ring) -> io::Result<Self> {
        // SAFETY: the caller's promise.
        let buffers = unsafe { BufferRing::new(&ring.uring, GROUP, BUFFERS, BUFFER_LEN)? };
        Ok(Self { buffers, streams: Vec::new(), unarmed: VecDeque::new(), served: Vec::new() })
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.unarmed.is_empty()
    }

    /// Arms no more receives than there are buffers, since the others could only fail.
    pub(super) fn arm(&mut self, ring: &mut Ring) -> io::Result<()> {
        self.buffers.refill();
        self.unarmed.extend(self.served.drain(..));
        for index in self.unarmed.drain(..self.unarmed.len().min(self.buffers.offered())) {
            let stream = &mut self.streams[index];
            if stream.readable && !stream.reading && !stream.paused && !stream.closing {
                (stream.reading, stream.has_read) = (true, false);
                let entry = if stream.multishot {
                    opcode::RecvMulti::new(stream.fd(), GROUP).build()
                } else {
                    let receive = opcode::Recv::new(stream.fd(), null_mut(), BUFFER_LEN as u32)
                        .buf_group(GROUP);
                    receive.build().flags(squeue::Flags::BUFFER_SELECT)
                };
                // SAFETY: the buffers live as long as `self`.
                unsafe { ring.push(Op::Read, index, entry)? };
            }
        }
        Ok(())
    }

    pub(super) fn execute(
        &mut self,
        id: StreamId,
        command: StreamCommand,
        turn: &mut Turn<'_>,
    ) -> io::Result<()> {
        let index = id.0 as usize;
        if self.streams.len() <= index {
            self.streams.resize_with(index + 1, Stream::default);
        }
        let stream = &mut self.streams[index];
        if let Some(reads) = command.reads() {
            stream.multishot = reads == Reads::Continuous;
        }
        match command {
            StreamCommand::Connect(address, _) => connect(stream, id, address, turn)?,
            StreamCommand::ConnectUnix(path, reads) => match tcp::connect_unix(&path) {
                Ok(socket) => {
                    return self.execute(id, StreamCommand::Adopt(socket.into(), reads), turn);
                }
                Err(error) => {
                    turn.arrivals.push_event(id, StreamEvent::ConnectFailed(sys::errno(&error)));
                }
            },
            StreamCommand::Accept(socket, _) => accept(stream, id, socket, turn)?,
            StreamCommand::StopAccepting => {
                if matches!(stream.opening, Some((Op::Accept, _))) {
                    turn.ring.cancel(Op::Accept, index)?;
                }
            }
            StreamCommand::Adopt(fd, _) => {
                let socket = Socket::from(fd);
                // From Linux 6.17 a multishot receive on a Unix socket can miss an EOF that comes right
                // behind data: https://github.com/axboe/liburing/issues/1549.
                stream.multishot &= socket.local_addr().is_ok_and(|address| !address.is_unix());
                (stream.socket, stream.readable) = (Some(socket), true);
                self.unarmed.push_back(index);
                turn.arrivals.push_event(id, StreamEvent::Connected);
            }
            StreamCommand::Write(bytes) if stream.writing.is_some() => {
                turn.outbox.recycle(bytes);
                turn.arrivals.push_event(id, StreamEvent::WriteFailed(libc::EALREADY));
            }
            StreamCommand::Write(bytes) => write(stream, index, bytes, 0, turn.ring)?,
            StreamCommand::Pause => {
                stream.paused = true;
                if stream.reading && stream.multishot {
                    turn.ring.cancel(Op::Read, index)?;
                }
            }
            StreamCommand::Resume => {
                stream.paused = false;
                self.unarmed.push_back(index);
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
                if matches!(command, StreamCommand::Reset) {
                    stream.socket.iter().for_each(tcp::reset_on_close);
                }
                stream.closing = true;
                stream.outstanding().try_for_each(|op| turn.ring.cancel(op, index))?;
                close_if_done(stream, id, turn.arrivals);
            }
        }
        Ok(())
    }

    pub(super) fn complete(
        &mut self,
        completion: &Completion,
        turn: &mut Turn<'_>,
    ) -> io::Result<()> {
        let (index, id) = (completion.index, StreamId(completion.index as u32));
        let event = match completion.op {
            Op::Read => self.read(completion, turn),
            Op::Write => written(&mut self.streams[index], completion, turn)?,
            _ => self.opened(completion),
        };
        let stream = &mut self.streams[index];
        if let Some(event) = event.filter(|_| !stream.closing) {
            turn.arrivals.push_event(id, event);
        }
        close_if_done(stream, id, turn.arrivals);
        Ok(())
    }

    fn opened(&mut self, completion: &Completion) -> Option<StreamEvent<'static>> {
        let stream = &mut self.streams[completion.index];
        let peer = stream.opening.take().and_then(|(_, peer)| peer?.as_socket());
        if completion.result < 0 {
            let errno = -completion.result;
            let errno = peer.map_or(errno, |peer| tcp::connect_error(errno, peer));
            return Some(StreamEvent::ConnectFailed(errno));
        }
        stream.readable = true;
        self.unarmed.push_back(completion.index);
        if completion.op == Op::Accept {
            // SAFETY: the descriptor is new, so nothing else owns it.
            let socket = unsafe { Socket::from_raw_fd(completion.result) };
            return Some(tcp::accepted(stream.socket.insert(socket)));
        }
        Some(StreamEvent::Connected)
    }

    fn read(
        &mut self,
        completion: &Completion,
        turn: &mut Turn<'_>,
    ) -> Option<StreamEvent<'static>> {
        let (stream, start) = (&mut self.streams[completion.index], self.buffers.take(completion));
        stream.reading = completion.has_more();
        stream.has_read |= start.is_some();
        match (completion.result, start) {
            (len @ 1.., Some(start)) if !stream.closing => {
                turn.arrivals
                    .push_data(StreamId(completion.index as u32), start..start + len as usize);
            }
            (1.., _) => {}
            (result, _) => match -result {
                libc::ENOBUFS => turn.attached.counters.ring_exhaustions += 1,
                libc::ECANCELED | libc::EINTR | libc::EAGAIN => {}
                0 => {
                    stream.readable = false;
                    return Some(StreamEvent::Eof);
                }
                errno => {
                    stream.readable = false;
                    return Some(StreamEvent::ReadFailed(errno));
                }
            },
        }
        match (stream.reading, stream.has_read) {
            (true, _) => {}
            (false, true) => self.served.push(completion.index),
            (false, false) => self.unarmed.push_back(completion.index),
        }
        None
    }
}

fn connect(
    stream: &mut Stream,
    id: StreamId,
    address: SocketAddr,
    turn: &mut Turn<'_>,
) -> io::Result<()> {
    match tcp::open(address) {
        Ok(socket) => stream.socket = Some(socket),
        Err(error) => {
            turn.arrivals.push_event(id, StreamEvent::ConnectFailed(sys::errno(&error)));
            return Ok(());
        }
    }
    let address = Box::new(SockAddr::from(address));
    let entry = opcode::Connect::new(stream.fd(), address.as_ptr().cast(), address.len()).build();
    stream.opening = Some((Op::Connect, Some(address)));
    // SAFETY: the stream keeps the address until the completion.
    unsafe { turn.ring.push(Op::Connect, id.0 as usize, entry) }
}

fn accept(
    stream: &mut Stream,
    id: StreamId,
    socket: SocketId,
    turn: &mut Turn<'_>,
) -> io::Result<()> {
    let listener =
        Fd(turn.attached.acceptor(socket).map_or(-1, |acceptor| acceptor.socket.as_raw_fd()));
    let accept = opcode::Accept::new(listener, null_mut(), null_mut())
        .flags(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK);
    stream.opening = Some((Op::Accept, None));
    // SAFETY: the entry points to nothing.
    unsafe { turn.ring.push(Op::Accept, id.0 as usize, accept.build()) }
}

fn write(
    stream: &mut Stream,
    index: usize,
    bytes: Vec<u8>,
    done: usize,
    ring: &mut Ring,
) -> io::Result<()> {
    let rest = &bytes[done..];
    let len = rest.len().min(i32::MAX as usize) as u32;
    let entry =
        opcode::Send::new(stream.fd(), rest.as_ptr(), len).flags(libc::MSG_NOSIGNAL).build();
    stream.writing = Some((bytes, done));
    // SAFETY: the stream keeps the buffer, unchanged, until the completion.
    unsafe { ring.push(Op::Write, index, entry) }
}

fn written(
    stream: &mut Stream,
    completion: &Completion,
    turn: &mut Turn<'_>,
) -> io::Result<Option<StreamEvent<'static>>> {
    let Some((bytes, done)) = stream.writing.take() else { return Ok(None) };
    let event = match usize::try_from(completion.result) {
        Ok(len) if done + len < bytes.len() && !stream.closing => {
            return write(stream, completion.index, bytes, done + len, turn.ring).map(|()| None);
        }
        Ok(_) => StreamEvent::Written,
        Err(_) => StreamEvent::WriteFailed(-completion.result),
    };
    turn.outbox.recycle(bytes);
    Ok(Some(event))
}

fn close_if_done(stream: &mut Stream, id: StreamId, arrivals: &mut Arrivals) {
    if stream.closing && stream.outstanding().next().is_none() {
        *stream = Stream::default();
        arrivals.push_event(id, StreamEvent::Closed);
    }
}
