//! On AF_XDP and memif, the far end or the device picks the queue of a reply, and so the thread that
//! reads it. Each thread therefore listens on all sockets, and passes on what is for another's cards.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use tpgate_io::{
    Datagram, Io, IoCounters, NextHop, Outbox, Path, SocketId, StreamEvent, StreamId, UdpSocket,
    Waker,
};

/// Replies that may wait for one thread. More are lost, and counted with the kernel's drops.
const MAILBOX: usize = 16_384;

#[derive(Debug)]
struct Reply {
    socket: SocketId,
    path: Path,
    sender: NextHop,
    bytes: Vec<u8>,
}

/// What the threads share.
#[derive(Debug)]
pub(super) struct Mailboxes {
    /// The replies on their way to each thread.
    queues: Vec<ArrayQueue<Reply>>,
    /// The sockets of each thread. A back end has its own thread's first, then the next one's, and so on.
    each: usize,
    server: IpAddr,
}

impl Mailboxes {
    pub(super) fn new(threads: usize, each: usize, server: IpAddr) -> Self {
        Self { queues: (0..threads).map(|_| ArrayQueue::new(MAILBOX)).collect(), each, server }
    }
}

/// A back end that has all threads' sockets, as if it had only its own thread's.
pub(super) struct Sorted<'a, I> {
    io: I,
    thread: usize,
    /// The kernel's sockets of each thread, if there are any.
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
        usize::from(socket.0) < self.mailboxes.each
    }

    /// The neighbour by which a reply of this turn has come from the server.
    fn way_to_server(&self) -> Option<NextHop> {
        let direct = self.io.datagrams_with_senders().map(|(it, sender)| (it.path, sender));
        let mut all = direct.chain(self.delivered.iter().map(|reply| (reply.path, reply.sender)));
        let found =
            all.find(|(path, hop)| hop.is_known() && path.peer.ip() == self.mailboxes.server);
        found.map(|(_, hop)| hop)
    }

    fn pass_on(&mut self) {
        for (Datagram { socket, path, bytes, .. }, sender) in self.io.datagrams_with_senders() {
            if !self.is_own(socket) {
                let (number, each) = (usize::from(socket.0), self.mailboxes.each);
                let owner = (self.thread + number / each) % self.wakers.len();
                let socket = SocketId((number % each) as u16);
                let reply = Reply { socket, path, sender, bytes: bytes.to_vec() };
                self.lost += u64::from(self.mailboxes.queues[owner].push(reply).is_err());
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
        if self.wakers.len() > 1 {
            self.pass_on();
        }
        // Later ones come with a wake-up of their own.
        let mailbox = &self.mailboxes.queues[self.thread];
        self.delivered.clear();
        self.delivered.extend((0..mailbox.len()).map_while(|_| mailbox.pop()));
        self.way_to_server().into_iter().for_each(|hop| outbox.set_next_hop(hop));
        Ok(())
    }

    fn now(&self) -> Duration {
        self.io.now()
    }

    fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        let delivered = self.delivered.iter().map(|Reply { socket, path, bytes, .. }| Datagram {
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
