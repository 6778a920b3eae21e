//! `--xdp`: the cards' datagrams travel on a device's queues, past the kernel's stack.
//!
//! The device's own hash picks the queue of a reply, and so the thread that reads it. Each thread
//! therefore listens on all sockets, and passes on what is for another thread's cards.

use std::io::{self, ErrorKind};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use crossbeam::queue::ArrayQueue;
use tpgate_io::{
    Attachment, Datagram, Io, IoCounters, Outbox, Path, SocketId, StreamEvent, StreamId, UdpSocket,
    Waker,
};

/// Replies that may wait for one thread. More are lost, and counted with the kernel's drops.
const MAILBOX: usize = 16_384;
/// The kernel frees the queues of the last run a moment after it has ended.
const RELEASE_WAIT: Duration = Duration::from_secs(3);

/// For each thread its own sockets, then those of the next thread, and so on round.
pub(super) fn attach(
    device: &str,
    sockets: &[Vec<UdpSocket>],
) -> anyhow::Result<Vec<Vec<Attachment>>> {
    let addresses: Vec<_> = sockets.iter().flatten().map(UdpSocket::local_addr).collect();
    ensure!(addresses.len() <= u16::MAX.into(), "--xdp takes up to 65,535 sockets in all");
    let start = Instant::now();
    let queues = loop {
        match tpgate_io::open_xdp(device, &addresses, sockets.len()) {
            Err(error)
                if error.kind() == ErrorKind::ResourceBusy && start.elapsed() < RELEASE_WAIT =>
            {
                thread::sleep(Duration::from_millis(20));
            }
            queues => break queues.with_context(|| format!("cannot use AF_XDP on {device}"))?,
        }
    };
    let of_thread = |(thread, queues): (usize, tpgate_io::XdpQueues)| {
        let all = sockets[thread..].iter().chain(&sockets[..thread]).flatten();
        all.map(|socket| Attachment::from(socket.clone()).bypassing(queues.clone())).collect()
    };
    Ok(queues.into_iter().enumerate().map(of_thread).collect())
}

#[derive(Debug)]
struct Reply {
    socket: SocketId,
    path: Path,
    bytes: Vec<u8>,
}

/// The replies on their way to each thread.
#[derive(Debug)]
pub(super) struct Mailboxes(Vec<ArrayQueue<Reply>>);

impl Mailboxes {
    pub(super) fn new(threads: usize) -> Self {
        Self((0..threads).map(|_| ArrayQueue::new(MAILBOX)).collect())
    }
}

/// A back end on the result of [`attach`], as if it had only its own thread's sockets.
pub(super) struct Sorted<'a, I> {
    io: I,
    thread: usize,
    /// Of each thread. All have as many.
    sockets: &'a [Vec<UdpSocket>],
    mailboxes: &'a Mailboxes,
    wakers: &'a [Waker],
    has_mail: Vec<bool>,
    delivered: Vec<Reply>,
    lost: u64,
}

impl<'a, I: Io> Sorted<'a, I> {
    pub(super) fn new(
        io: I,
        thread: usize,
        sockets: &'a [Vec<UdpSocket>],
        mailboxes: &'a Mailboxes,
        wakers: &'a [Waker],
    ) -> Self {
        let has_mail = vec![false; wakers.len()];
        Self { io, thread, sockets, mailboxes, wakers, has_mail, delivered: Vec::new(), lost: 0 }
    }

    fn is_own(&self, socket: SocketId) -> bool {
        usize::from(socket.0) < self.sockets[0].len()
    }

    fn pass_on(&mut self) {
        for Datagram { socket, path, bytes, .. } in self.io.datagrams() {
            if !self.is_own(socket) {
                let (number, each) = (usize::from(socket.0), self.sockets[0].len());
                let owner = (self.thread + number / each) % self.wakers.len();
                let socket = SocketId((number % each) as u16);
                let reply = Reply { socket, path, bytes: bytes.to_vec() };
                self.lost += u64::from(self.mailboxes.0[owner].push(reply).is_err());
                self.has_mail[owner] = true;
            }
        }
        for (has_mail, waker) in self.has_mail.iter_mut().zip(self.wakers) {
            if std::mem::take(has_mail) {
                waker.wake();
            }
        }
    }
}

impl<I: Io> Io for Sorted<'_, I> {
    fn turn(&mut self, outbox: &mut Outbox, wait: Option<Duration>) -> io::Result<()> {
        self.io.turn(outbox, wait)?;
        self.pass_on();
        // Later ones come with a wake-up of their own.
        let mailbox = &self.mailboxes.0[self.thread];
        self.delivered.clear();
        self.delivered.extend((0..mailbox.len()).map_while(|_| mailbox.pop()));
        Ok(())
    }

    fn now(&self) -> Duration {
        self.io.now()
    }

    fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        let delivered = self.delivered.iter().map(|Reply { socket, path, bytes }| Datagram {
            socket: *socket,
            path: *path,
            bytes,
            verified: false,
        });
        self.io.datagrams().filter(|datagram| self.is_own(datagram.socket)).chain(delivered)
    }

    fn stream_events(&self) -> impl Iterator<Item = (StreamId, StreamEvent<'_>)> {
        self.io.stream_events()
    }

    fn counters(&self) -> IoCounters {
        let mut counters = self.io.counters();
        let others = self.sockets[..self.thread].iter().chain(&self.sockets[self.thread + 1..]);
        let others = others.flatten().map(UdpSocket::kernel_drops).sum();
        counters.kernel_drops = counters.kernel_drops.saturating_sub(others) + self.lost;
        counters
    }
}
