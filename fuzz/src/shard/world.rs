//! The kernel around the shard: honest cards on UDP, and the fuzzer at the end of each TCP connection.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tpgate_client::Driver;
use tpgate_io::{
    Datagram, Io, IoCounters, Outbox, Path, SocketId, StreamCommand, StreamEvent, StreamId,
};
use tpgate_transport::cattp::Connection;
use tpgate_transport::{Flow, Instant, Ports, Protocol};

pub const GATEWAY: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 6001);
const CARDS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
/// A peer that the world does not play.
pub const GUEST: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 1024);
const ECONNRESET: i32 = 104;
const ECANCELED: i32 = 125;

/// What the fuzzer does on a connection.
pub enum Event {
    Data(Vec<u8>),
    Eof,
    Reset,
}

struct Stream {
    id: StreamId,
    waiting: VecDeque<Event>,
    is_paused: bool,
    has_ended: bool,
    written: Vec<u8>,
}

#[derive(Default)]
pub struct World {
    pub now: Duration,
    /// A card's UDP port is its position plus 1.
    cards: Vec<Driver<Connection>>,
    streams: Vec<Stream>,
    /// Streams that wait for a TPKT peer, and peers that wait for such a stream.
    acceptors: VecDeque<StreamId>,
    callers: usize,
    /// Datagrams on their way, each with its listener.
    pub from_guest: Vec<(SocketId, Vec<u8>)>,
    pub to_guest: Vec<Vec<u8>>,
    datagrams: Vec<(SocketId, SocketAddr, Vec<u8>)>,
    completions: Vec<(StreamId, StreamEvent<'static>)>,
    reads: Vec<(StreamId, Event)>,
}

impl World {
    pub fn add_peer(&mut self) {
        if !self.acceptors.is_empty() {
            self.callers += 1;
            return;
        }
        let (ports, now) = (Ports { local: 1024, peer: 1 }, Instant::ZERO + self.now);
        let addresses = [CARDS.into(), GATEWAY.ip()];
        self.cards.push(Driver::connect(Arc::default(), ports, addresses, 0, now));
    }

    pub fn tell(&mut self, stream: usize, event: Event) {
        if let Some(index) = stream.checked_rem(self.streams.len()) {
            self.streams[index].waiting.push_back(event);
        }
    }

    /// What the shard has written to a connection since the last call.
    pub fn take_written(&mut self, stream: usize) -> Vec<u8> {
        std::mem::take(&mut self.streams[stream].written)
    }

    fn open(&mut self, id: StreamId) {
        let (waiting, written) = Default::default();
        self.streams.push(Stream { id, waiting, is_paused: false, has_ended: false, written });
    }

    fn stream(&mut self, id: StreamId) -> &mut Stream {
        self.streams.iter_mut().find(|stream| stream.id == id).expect("an open stream")
    }

    /// The cards answer each SDU with the same.
    fn run_cards(&mut self, outbox: &mut Outbox) {
        let now = Instant::ZERO + self.now;
        for train in outbox.transmits() {
            if train.path.peer == GUEST {
                self.to_guest.extend(train.bytes.chunks(train.segment).map(Vec::from));
            }
            if (train.socket, train.path.peer.ip()) != (SocketId(0), CARDS.into()) {
                continue;
            }
            let index = usize::from(train.path.peer.port()).wrapping_sub(1);
            let Some(card) = self.cards.get_mut(index) else { continue };
            for bytes in train.bytes.chunks(train.segment) {
                let packet =
                    Connection::parse(&Default::default(), bytes, true).expect("a valid PDU");
                card.handle_packet(&packet, now).ok();
            }
        }
        outbox.clear_transmits();
        self.datagrams.clear();
        self.datagrams.extend(self.from_guest.drain(..).map(|(socket, it)| (socket, GUEST, it)));
        for (port, card) in (1..).zip(&mut self.cards) {
            while card.flow.poll_event().is_some() {}
            while let Some(sdu) = card.receive() {
                card.send(&sdu).ok();
            }
            let from = SocketAddr::from((CARDS, port));
            self.datagrams.extend(card.transmits(now).map(|packet| (SocketId(0), from, packet)));
        }
    }

    fn obey(&mut self, id: StreamId, command: StreamCommand) -> Option<StreamEvent<'static>> {
        match command {
            StreamCommand::Connect(..) | StreamCommand::Adopt(..) => {
                self.open(id);
                Some(StreamEvent::Connected)
            }
            StreamCommand::Accept(..) => {
                self.acceptors.push_back(id);
                None
            }
            StreamCommand::StopAccepting => {
                self.acceptors.remove(self.acceptors.iter().position(|&it| it == id)?);
                Some(StreamEvent::ConnectFailed(ECANCELED))
            }
            StreamCommand::Write(bytes) => {
                self.stream(id).written.extend(bytes);
                Some(StreamEvent::Written)
            }
            StreamCommand::Pause | StreamCommand::Resume => {
                self.stream(id).is_paused = matches!(command, StreamCommand::Pause);
                None
            }
            StreamCommand::QueryUnsent => Some(StreamEvent::Unsent(0)),
            StreamCommand::Close | StreamCommand::Reset => {
                self.streams.retain(|stream| stream.id != id);
                self.acceptors.retain(|&acceptor| acceptor != id);
                self.completions.retain(|(stream, _)| *stream != id);
                Some(StreamEvent::Closed)
            }
            _ => None,
        }
    }
}

impl Io for World {
    fn turn(&mut self, outbox: &mut Outbox, _wait: Option<Duration>) -> io::Result<()> {
        self.run_cards(outbox);
        self.completions.clear();
        while let Some((id, command)) = outbox.next_command() {
            let completion = self.obey(id, command);
            self.completions.extend(completion.map(|event| (id, event)));
        }
        if self.callers > 0
            && let Some(id) = self.acceptors.pop_front()
        {
            self.callers -= 1;
            self.open(id);
            let peer = (CARDS, self.streams.len() as u16).into();
            self.completions.push((id, StreamEvent::Accepted(Path { peer, local: GATEWAY.ip() })));
        }
        self.reads.clear();
        for stream in self.streams.iter_mut().filter(|it| !it.is_paused && !it.has_ended) {
            match stream.waiting.pop_front() {
                Some(Event::Data(bytes)) if bytes.is_empty() => {}
                Some(event) => {
                    stream.has_ended = !matches!(event, Event::Data(_));
                    self.reads.push((stream.id, event));
                }
                None => {}
            }
        }
        Ok(())
    }

    fn now(&self) -> Duration {
        self.now
    }

    fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.datagrams.iter().map(|&(socket, peer, ref bytes)| Datagram {
            socket,
            path: Path { peer, local: GATEWAY.ip() },
            // So that a seed's packet still counts when the fuzzer has changed it.
            verified: peer == GUEST,
            bytes,
        })
    }

    fn stream_events(&self) -> impl Iterator<Item = (StreamId, StreamEvent<'_>)> {
        let reads = self.reads.iter().map(|(id, event)| match event {
            Event::Data(bytes) => (*id, StreamEvent::Data(bytes)),
            Event::Eof => (*id, StreamEvent::Eof),
            Event::Reset => (*id, StreamEvent::ReadFailed(ECONNRESET)),
        });
        self.completions.iter().copied().chain(reads)
    }

    fn counters(&self) -> IoCounters {
        IoCounters::default()
    }
}
