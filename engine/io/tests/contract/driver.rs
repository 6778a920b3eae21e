//! Turns a back end until something has happened, and keeps all that did.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use tpgate_io::{
    Attachment, Epoll, Io, Outbox, Path, SocketId, StreamCommand, StreamEvent, StreamId, Uring,
    Waker,
};

pub(crate) const ANY_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(30);

pub(crate) trait BackEnd: Io {
    /// Whether it receives into a ring that can run empty.
    const HAS_RING: bool;
    fn create(sockets: &[Attachment], waker: &Waker) -> Self;
    fn wait_for_batches(&mut self, wait: Duration);
}

impl BackEnd for Epoll {
    const HAS_RING: bool = false;
    fn create(sockets: &[Attachment], waker: &Waker) -> Self {
        Self::new(sockets, waker).unwrap()
    }
    fn wait_for_batches(&mut self, wait: Duration) {
        self.set_batch_wait(wait);
    }
}

impl BackEnd for Uring {
    const HAS_RING: bool = true;
    fn create(sockets: &[Attachment], waker: &Waker) -> Self {
        Self::new(sockets, waker).unwrap()
    }
    fn wait_for_batches(&mut self, wait: Duration) {
        self.set_batch_wait(wait);
    }
}

#[derive(Default)]
pub(crate) struct StreamLog {
    pub(crate) data: Vec<u8>,
    /// All but the data, in their debug form.
    pub(crate) events: Vec<String>,
}

pub(crate) struct Driver<I> {
    pub(crate) io: I,
    pub(crate) outbox: Outbox,
    pub(crate) datagrams: Vec<(SocketId, Path, Vec<u8>)>,
    pub(crate) streams: HashMap<u32, StreamLog>,
}

impl<I: BackEnd> Driver<I> {
    pub(crate) fn new(sockets: impl IntoIterator<Item = impl Into<Attachment>>) -> Self {
        let sockets: Vec<_> = sockets.into_iter().map(Into::into).collect();
        Self {
            io: I::create(&sockets, &Waker::none()),
            outbox: Outbox::default(),
            datagrams: Vec::new(),
            streams: HashMap::new(),
        }
    }

    pub(crate) fn turn(&mut self) {
        self.io.turn(&mut self.outbox, Some(Duration::from_millis(5))).unwrap();
        self.datagrams.extend(
            self.io
                .datagrams()
                .map(|datagram| (datagram.socket, datagram.path, datagram.bytes.to_vec())),
        );
        for (id, event) in self.io.stream_events() {
            let log = self.streams.entry(id.0).or_default();
            match event {
                StreamEvent::Data(bytes) => log.data.extend_from_slice(bytes),
                event => log.events.push(format!("{event:?}")),
            }
        }
    }

    #[track_caller]
    pub(crate) fn until(&mut self, done: impl Fn(&Self) -> bool) {
        let start = Instant::now();
        while !done(self) {
            assert!(start.elapsed() < WAIT_LIMIT, "it did not happen");
            self.turn();
        }
    }

    pub(crate) fn send(&mut self, path: Path, bytes: &[u8]) {
        self.outbox.datagram(SocketId(0), &path, |out| out.extend_from_slice(bytes));
    }

    pub(crate) fn command(&mut self, stream: u32, command: StreamCommand) {
        self.outbox.command(StreamId(stream), command);
    }

    /// Takes the stream's oldest event.
    #[track_caller]
    pub(crate) fn event(&mut self, stream: u32) -> String {
        self.until(|driver| driver.streams.get(&stream).is_some_and(|log| !log.events.is_empty()));
        self.streams.get_mut(&stream).unwrap().events.remove(0)
    }
}

pub(crate) fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(len.div_ceil(251));
    bytes.truncate(len);
    bytes
}
