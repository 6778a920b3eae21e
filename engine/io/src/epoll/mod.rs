//! The epoll back end, for hosts that refuse io_uring.

mod datagrams;
mod poller;
mod streams;

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use crate::alarm::Alarm;
use crate::arrivals::Arrivals;
use crate::attachment::Attached;
use crate::batching::{Batching, FULL_BATCH};
use crate::bypass::Watch;
use crate::{
    Attachment, Datagram, Io, IoCounters, NextHop, Outbox, SocketId, StreamEvent, StreamId, Waker,
};
use datagrams::Datagrams;
use poller::{Poller, Readiness, Source};
use streams::{Streams, Turn};

/// Sockets driven by one epoll instance.
pub struct Epoll {
    poller: Poller,
    datagrams: Datagrams,
    streams: Streams,
    attached: Attached,
    /// Keeps the eventfd open.
    _waker: Waker,
    alarm: Alarm,
    batching: Batching,
    ready: Vec<Readiness>,
    arrivals: Arrivals,
}

fn socket_fds(attached: &Attached, id: SocketId) -> impl Iterator<Item = (Source, RawFd)> + use<> {
    let udp = attached.udp(id).map(|socket| (Source::Udp, socket.as_fd().as_raw_fd()));
    let acceptor = attached.acceptor(id).map(|it| (Source::Acceptor, it.as_fd().as_raw_fd()));
    udp.into_iter().chain(acceptor)
}

impl Epoll {
    /// A back end for these sockets, whose wait `waker` ends.
    ///
    /// # Errors
    /// When the process is out of descriptors or memory.
    pub fn new(sockets: &[impl Clone + Into<Attachment>], waker: &Waker) -> io::Result<Self> {
        let (poller, attached) = (Poller::new()?, Attached::new(sockets)?);
        waker.fd().into_iter().try_for_each(|fd| poller.watch(fd, Source::Waker, 0))?;
        let alarm = Alarm::new()?;
        poller.watch(alarm.fd(), Source::Alarm, 0)?;
        for index in 0..attached.len() {
            socket_fds(&attached, SocketId(index as u16))
                .try_for_each(|(source, fd)| poller.watch(fd, source, index))?;
        }
        attached
            .device_fds()
            .try_for_each(|(number, fd)| poller.watch(fd, Source::Device, number))?;
        Ok(Self {
            poller,
            datagrams: Datagrams::new()?,
            streams: Streams::new()?,
            attached,
            _waker: waker.clone(),
            alarm,
            batching: Batching::default(),
            ready: Vec::new(),
            arrivals: Arrivals::default(),
        })
    }

    /// As [`Uring::set_batch_wait`](crate::Uring::set_batch_wait).
    pub fn set_batch_wait(&mut self, wait: Duration) {
        self.batching.wait = wait;
    }

    fn streams<'a>(&'a mut self, outbox: &'a mut Outbox) -> (&'a mut Streams, Turn<'a>) {
        let Self { streams, poller, attached, arrivals, .. } = self;
        (streams, Turn { poller, attached, outbox, arrivals })
    }
}

impl Io for Epoll {
    fn turn(&mut self, outbox: &mut Outbox, wait: Option<Duration>) -> io::Result<()> {
        let trains = self.arrivals.trains() + self.attached.bypassed();
        // Only a call would show how much is waiting, so the last turn stands for this one.
        let is_full = trains + self.arrivals.stream_events_len() >= FULL_BATCH;
        let batch_wait = self.batching.sleep_after(trains, self.attached.now).filter(|_| !is_full);
        self.arrivals.clear();
        self.attached.begin_turn(|watch| match watch {
            Watch::Start(number, fd) => self.poller.watch(fd, Source::Device, number),
            Watch::Stop(_, fd) => self.poller.unwatch(fd),
        })?;
        let (streams, mut turn) = self.streams(outbox);
        while let Some((id, command)) = turn.outbox.next_command() {
            streams.execute(id, command, &mut turn);
        }
        self.datagrams.send(&mut self.attached, outbox);
        outbox.clear_transmits();

        let has_backlog = self.datagrams.has_backlog() || self.streams.has_backlog();
        let mut wait = self.attached.before_wait(wait);
        if let Some(batch_wait) = batch_wait.filter(|_| !has_backlog) {
            self.alarm.sleep(wait.map_or(batch_wait, |wait| wait.min(batch_wait)))?;
            wait = Some(Duration::ZERO);
        } else if has_backlog || !self.arrivals.is_empty() {
            wait = Some(Duration::ZERO);
        }
        let mut ready = std::mem::take(&mut self.ready);
        self.poller.wait(self.alarm.timeout(wait, self.attached.now), &mut ready)?;
        for device in ready.iter().filter(|it| it.source == Source::Device) {
            self.attached.note_readable(device.index);
        }
        self.attached.after_wait()?;
        for readiness in ready.drain(..) {
            let socket = SocketId(readiness.index as u16);
            let (streams, mut turn) = self.streams(outbox);
            match readiness.source {
                Source::Stream => streams.note(&readiness, &mut turn),
                Source::Acceptor => streams.accept(socket, &mut turn),
                Source::Udp => self.datagrams.note_readable(socket),
                Source::Device | Source::Waker | Source::Alarm => {}
            }
        }
        self.ready = ready;

        self.datagrams.receive(&mut self.attached, &mut self.arrivals);
        self.streams.read(&mut self.arrivals);

        Ok(())
    }

    fn now(&self) -> Duration {
        self.attached.now
    }

    fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.datagrams_with_senders().map(|(datagram, _)| datagram)
    }

    fn datagrams_with_senders(&self) -> impl Iterator<Item = (Datagram<'_>, NextHop)> {
        // SAFETY: only `turn` writes to the memory, and this borrow keeps it out.
        unsafe { self.arrivals.datagrams() }
            .map(|datagram| (datagram, NextHop::UNKNOWN))
            .chain(self.attached.device_datagrams())
    }

    fn stream_events(&self) -> impl Iterator<Item = (StreamId, StreamEvent<'_>)> {
        // SAFETY: as for the datagrams.
        unsafe { self.arrivals.stream_events(&self.streams.memory) }
    }

    fn attach(&mut self, socket: SocketId, attachment: Option<Attachment>) -> io::Result<()> {
        let number = socket.0.into();
        let fds = |attached: &Attached| {
            let device = attached.device_fd(number).map(|fd| (Source::Device, fd));
            socket_fds(attached, socket).chain(device)
        };
        fds(&self.attached).try_for_each(|(_, fd)| self.poller.unwatch(fd))?;
        self.attached.set(socket, attachment)?;
        fds(&self.attached).try_for_each(|(source, fd)| self.poller.watch(fd, source, number))
    }

    fn set_reading(&mut self, socket: SocketId, reading: bool) {
        self.attached.set_reading(socket, reading);
        self.datagrams.note_readable(socket);
    }

    fn is_overloaded(&self, socket: SocketId) -> bool {
        self.attached.is_overloaded(socket)
    }

    fn counters(&self) -> IoCounters {
        self.attached.counters()
    }
}
