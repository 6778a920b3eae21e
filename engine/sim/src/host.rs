//! A simulated kernel for one shard: it implements [`Io`] over the simulated links and TCP connections.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{DefaultHasher, Hash};
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use tpgate_io::{
    Datagram, Io, IoCounters, Outbox, Path, Reads, SocketId, StreamCommand, StreamEvent, StreamId,
};

use crate::link::{Faults, Link, Packet};
use crate::scenario::{GATEWAY, REFUSING, SILENT, peer_address, peer_at};
use crate::tcp::{self, Socket, Tcp};

const EPIPE: i32 = 32;
const ECONNRESET: i32 = 104;
const ECONNREFUSED: i32 = 111;
const ECANCELED: i32 = 125;
const MAX_CONNECT_MICROS: u64 = 50_000;
/// Turns in a row that move nothing and do not wait.
const MAX_IDLE_TURNS: u32 = 100;

/// What lies outside all shards.
pub(crate) struct Network {
    pub(crate) now: Duration,
    pub(crate) rng: Rng,
    pub(crate) uplink: Link,
    pub(crate) downlink: Link,
    /// Connections that the servers have yet to take.
    pub(crate) accepted: Vec<(SocketAddr, Socket)>,
    /// Those from peers, that the gateway has yet to take.
    pub(crate) calls: Vec<(usize, Socket)>,
    /// Of all that the shards send, and when.
    pub(crate) trace: DefaultHasher,
}

impl Network {
    pub(crate) fn new(uplink: Faults, downlink: Faults, mut rng: Rng) -> Self {
        Self {
            now: Duration::ZERO,
            uplink: Link::new(uplink, rng.fork()),
            downlink: Link::new(downlink, rng.fork()),
            rng,
            accepted: Vec::new(),
            calls: Vec::new(),
            trace: DefaultHasher::new(),
        }
    }
}

enum Arrival {
    Data(Range<usize>),
    Other(StreamEvent<'static>),
}

struct Stream {
    address: SocketAddr,
    reads: Reads,
    connects_at: Option<Duration>,
    is_accepting: bool,
    socket: Option<Socket>,
    /// The outstanding write, and how much of it the kernel has.
    write: Option<(Vec<u8>, usize)>,
    paused: bool,
    read_ended: bool,
    shut_down: bool,
}

#[derive(Default)]
pub(crate) struct Host {
    pub(crate) inbox: Vec<Packet>,
    pub(crate) backlog: VecDeque<(usize, Socket)>,
    pub(crate) woken: bool,
    now: Duration,
    wake_at: Option<Duration>,
    idle_turns: u32,
    streams: BTreeMap<u32, Stream>,
    datagrams: Vec<Packet>,
    events: Vec<(StreamId, Arrival)>,
    bytes: Vec<u8>,
    /// Whether the last turn did anything that the outside can see.
    pub(crate) acted: bool,
}

impl Host {
    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.streams.values().filter_map(|stream| stream.connects_at).chain(self.wake_at).min()
    }

    pub(crate) fn sockets(&self) -> usize {
        self.streams.len()
    }

    fn transmit(&mut self, outbox: &mut Outbox, net: &mut Network) {
        for train in outbox.transmits() {
            (net.now, train.path, train.bytes).hash(&mut net.trace);
            for bytes in train.bytes.chunks(train.segment) {
                net.downlink.send(peer_at(train.path.peer), bytes, net.now);
            }
            self.acted = true;
        }
        outbox.clear_transmits();
    }

    /// To its own address, it accepts.
    fn connect(&mut self, id: StreamId, address: SocketAddr, reads: Reads, net: &mut Network) {
        let delay = Duration::from_micros(net.rng.u64(..MAX_CONNECT_MICROS));
        let stream = Stream {
            address,
            reads,
            connects_at: (address != SILENT && address != GATEWAY).then_some(net.now + delay),
            is_accepting: address == GATEWAY,
            socket: None,
            write: None,
            paused: false,
            read_ended: false,
            shut_down: false,
        };
        let is_free = self.streams.insert(id.0, stream).is_none()
            && self.events.iter().all(|(other, _)| *other != id);
        assert!(is_free, "{id:?} is reused before Closed");
    }

    fn obey(&mut self, id: StreamId, command: StreamCommand, net: &mut Network) {
        match command {
            StreamCommand::Connect(address, reads) => return self.connect(id, address, reads, net),
            StreamCommand::Accept(_, reads) => return self.connect(id, GATEWAY, reads, net),
            _ => {}
        }
        let stream = self.streams.get_mut(&id.0).expect("a command is for an open stream");
        if matches!(command, StreamCommand::Close | StreamCommand::Reset) {
            stream.close(matches!(command, StreamCommand::Reset));
            self.streams.remove(&id.0);
            self.events.retain(|(other, _)| *other != id);
            return self.events.push((id, Arrival::Other(StreamEvent::Closed)));
        }
        if matches!(command, StreamCommand::StopAccepting) {
            let event = (id, Arrival::Other(StreamEvent::ConnectFailed(ECANCELED)));
            return self.events.extend(std::mem::take(&mut stream.is_accepting).then_some(event));
        }
        let mut tcp = stream.socket.as_ref().expect("the stream is connected").borrow_mut();
        match command {
            StreamCommand::Write(bytes) => {
                assert!(stream.write.is_none(), "a second write is outstanding");
                assert!(!stream.shut_down, "a write follows Shutdown");
                (net.now, &bytes).hash(&mut net.trace);
                stream.write = Some((bytes, 0));
            }
            StreamCommand::Pause => stream.paused = true,
            StreamCommand::Resume => stream.paused = false,
            StreamCommand::Shutdown => {
                assert!(stream.write.is_none(), "Shutdown comes during a write");
                stream.shut_down = true;
                tcp.to_server.fin |= !tcp.is_reset;
            }
            StreamCommand::QueryUnsent => {
                self.events.push((id, Arrival::Other(StreamEvent::Unsent(tcp.to_server.unsent()))));
            }
            StreamCommand::LimitUnread(_) | StreamCommand::LimitUnsent(_) => {}
            command => panic!("{command:?} is not simulated"),
        }
    }

    fn poll_streams(&mut self, outbox: &mut Outbox, net: &mut Network) {
        for (&id, stream) in &mut self.streams {
            let mut tell = |arrival| self.events.push((StreamId(id), arrival));
            if stream.connects_at.take_if(|at| *at <= net.now).is_some() {
                tell(Arrival::Other(stream.finish_connecting(net)));
            }
            if stream.is_accepting
                && let Some((peer, socket)) = self.backlog.pop_front()
            {
                (stream.is_accepting, stream.socket) = (false, Some(socket));
                let path = Path { peer: peer_address(peer), local: GATEWAY.ip() };
                tell(Arrival::Other(StreamEvent::Accepted(path)));
            }
            if let Some(event) = stream.push_write(outbox, &mut self.acted) {
                tell(Arrival::Other(event));
            }
            let reads = if stream.reads == Reads::Paced { 1 } else { 8 };
            (0..reads).map_while(|_| stream.read(&mut self.bytes, &mut net.rng)).for_each(tell);
        }
    }
}

impl Stream {
    fn finish_connecting(&mut self, net: &mut Network) -> StreamEvent<'static> {
        if self.address == REFUSING {
            return StreamEvent::ConnectFailed(ECONNREFUSED);
        }
        let socket = self.socket.insert(Tcp::connect(&mut net.rng));
        net.accepted.push((self.address, socket.clone()));
        StreamEvent::Connected
    }

    fn push_write(
        &mut self,
        outbox: &mut Outbox,
        moved: &mut bool,
    ) -> Option<StreamEvent<'static>> {
        let (bytes, taken) = self.write.as_mut()?;
        let mut tcp = self.socket.as_ref()?.borrow_mut();
        let event = if tcp.is_reset {
            StreamEvent::WriteFailed(if tcp.to_gateway.fin { EPIPE } else { ECONNRESET })
        } else {
            let len = tcp.to_server.write(&bytes[*taken..]);
            *taken += len;
            *moved |= len > 0;
            (*taken == bytes.len()).then_some(StreamEvent::Written)?
        };
        outbox.recycle(self.write.take()?.0);
        Some(event)
    }

    fn read(&mut self, bytes: &mut Vec<u8>, rng: &mut Rng) -> Option<Arrival> {
        let mut tcp =
            self.socket.as_ref().filter(|_| !self.paused && !self.read_ended)?.borrow_mut();
        if !tcp.to_gateway.is_empty() {
            let len = tcp.to_gateway.read(tcp::cut(rng), bytes);
            return Some(Arrival::Data(bytes.len() - len..bytes.len()));
        }
        self.read_ended = tcp.to_gateway.fin || tcp.is_reset;
        let end =
            if tcp.to_gateway.fin { StreamEvent::Eof } else { StreamEvent::ReadFailed(ECONNRESET) };
        self.read_ended.then_some(Arrival::Other(end))
    }

    /// As in Linux, closing with unread input resets the connection.
    fn close(&self, reset: bool) {
        let Some(mut tcp) = self.socket.as_ref().map(|socket| socket.borrow_mut()) else { return };
        if reset || !tcp.to_gateway.is_empty() {
            tcp.reset();
        }
        tcp.to_server.fin |= !tcp.is_reset;
        tcp.is_orphan = true;
    }
}

/// A turn that would wait fails with `WouldBlock` instead, and the shard repeats it later. So a
/// shard never runs without a cause, which would hide a missing wake-up.
pub(crate) struct Kernel<'a> {
    pub(crate) host: &'a mut Host,
    pub(crate) net: &'a mut Network,
}

impl Io for Kernel<'_> {
    fn turn(&mut self, outbox: &mut Outbox, wait: Option<Duration>) -> io::Result<()> {
        let Self { host, net } = self;
        host.events.clear();
        host.bytes.clear();
        host.acted = false;
        host.transmit(outbox, net);
        while let Some((id, command)) = outbox.next_command() {
            host.obey(id, command, net);
            host.acted = true;
        }
        host.poll_streams(outbox, net);
        host.datagrams.clear();
        std::mem::swap(&mut host.datagrams, &mut host.inbox);

        let has_input = std::mem::take(&mut host.woken)
            || !host.events.is_empty()
            || !host.datagrams.is_empty();
        host.wake_at = wait.map(|wait| host.now + wait);
        if !has_input && host.wake_at.is_none_or(|at| at > net.now) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let is_idle = !has_input && !host.acted && host.now == net.now;
        host.idle_turns = if is_idle { host.idle_turns + 1 } else { 0 };
        assert!(host.idle_turns < MAX_IDLE_TURNS, "a shard spins at {:?}", net.now);
        (host.now, host.wake_at) = (net.now, None);
        Ok(())
    }

    fn now(&self) -> Duration {
        self.host.now
    }

    fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.host.datagrams.iter().map(|packet| Datagram {
            socket: SocketId(0),
            path: Path { peer: peer_address(packet.peer), local: GATEWAY.ip() },
            verified: false,
            bytes: &packet.bytes,
        })
    }

    fn stream_events(&self) -> impl Iterator<Item = (StreamId, StreamEvent<'_>)> {
        self.host.events.iter().map(|(id, arrival)| match arrival {
            Arrival::Data(range) => (*id, StreamEvent::Data(&self.host.bytes[range.clone()])),
            Arrival::Other(event) => (*id, *event),
        })
    }

    fn counters(&self) -> IoCounters {
        IoCounters::default()
    }
}
