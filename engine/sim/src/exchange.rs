//! Requests and replies through one shard in memory, with minimal peers and backend, for measurements.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tpgate_io::{
    Datagram, Io, IoCounters, Outbox, Path, SocketId, StreamCommand, StreamEvent, StreamId, Waker,
};
use tpgate_relay::mux::{Frame, Hello};
use tpgate_shard::{Group, HttpSettings, Mode, ProtocolSettings, Shard};
use tpgate_transport::{Buffers, FlowName, Instant, Ports, Protocol};

use crate::Scenario;
use crate::scenario::{GATEWAY, peer_address, peer_at};

const TURN: Duration = Duration::from_micros(20);
/// More than it takes to bring the links up, to open a flow, or to get a reply.
const MAX_TURNS: usize = 16;

/// Peers, one shard and an echo backend in memory. The steady state allocates nothing.
pub struct Exchange<P: Protocol> {
    shard: Shard,
    io: Loop<P>,
}

/// Plays the peers and the backend within [`Io::turn`].
struct Loop<P: Protocol> {
    now: Duration,
    /// The backend speaks HTTP, and otherwise mux.
    is_http: bool,
    settings: Arc<P::Settings>,
    peers: Vec<P>,
    buffers: Buffers,
    /// What the arrivals point into.
    bytes: Vec<u8>,
    datagrams: Vec<(usize, Range<usize>)>,
    /// Each event is followed by data.
    events: Vec<(StreamId, StreamEvent<'static>, Range<usize>)>,
    reply: Vec<u8>,
    replied_bytes: usize,
}

impl<P: Protocol> Exchange<P> {
    /// Opens `flows` flows.
    pub fn new(gateway: ProtocolSettings, peer: P::Settings, flows: usize) -> Self {
        Self::in_group(gateway, peer, flows, &Arc::new(Group::new([Waker::none()])), 0)
    }

    /// The same on shard number `index` of several, with flows that are steered to it.
    pub fn in_group(
        gateway: ProtocolSettings,
        peer: P::Settings,
        flows: usize,
        group: &Arc<Group>,
        index: usize,
    ) -> Self {
        Self::start(&Scenario::new(0, gateway.clone(), peer), &gateway, flows, group, index)
    }

    /// As [`new`](Self::new), before a backend in the mode `http`.
    pub fn over_http(gateway: ProtocolSettings, peer: P::Settings, flows: usize) -> Self {
        let mut scenario = Scenario::new(0, gateway.clone(), peer);
        scenario.mode = Mode::Http(HttpSettings::default());
        Self::start(&scenario, &gateway, flows, &Arc::new(Group::new([Waker::none()])), 0)
    }

    fn start(
        scenario: &Scenario<P>,
        gateway: &ProtocolSettings,
        flows: usize,
        group: &Arc<Group>,
        index: usize,
    ) -> Self {
        let steering = gateway.steering(group.shards());
        let io = Loop {
            now: Duration::ZERO,
            is_http: matches!(scenario.mode, Mode::Http(_)),
            settings: scenario.peer.clone(),
            peers: Vec::new(),
            buffers: Buffers::new(1 << 30),
            bytes: Vec::new(),
            datagrams: Vec::new(),
            events: Vec::new(),
            reply: Vec::new(),
            replied_bytes: 0,
        };
        let mut exchange =
            Self { shard: Shard::new(&scenario.settings(), group.clone(), index, [0; 16]), io };
        (0..MAX_TURNS).for_each(|_| exchange.turn());
        for flow in 0..flows {
            let is_ours = |&port: &u16| steering.shard_of(peer_address(flow), port, 1) == index;
            let local = (1024..=u16::MAX).find(is_ours).expect("some port leads to every shard");
            let ports = Ports { local, peer: 1 };
            let name = P::Name::new(ports, peer_address(flow).ip(), GATEWAY.ip());
            let now = Instant::ZERO + exchange.io.now;
            exchange.io.peers.push(P::connect(scenario.peer.clone(), name, flow as u64, now));
        }
        (0..MAX_TURNS).for_each(|_| exchange.turn());
        exchange
    }

    /// Has every peer send `request`, and runs until each has it back.
    ///
    /// # Panics
    /// If a reply does not come.
    pub fn round(&mut self, request: &[u8]) {
        self.io.replied_bytes = 0;
        for peer in &mut self.io.peers {
            peer.send(request, &mut self.io.buffers).expect("the flow is open");
        }
        let complete = (0..MAX_TURNS).any(|_| {
            self.turn();
            self.io.replied_bytes == request.len() * self.io.peers.len()
        });
        assert!(complete, "a reply is missing");
    }

    fn turn(&mut self) {
        self.shard.turn(&mut self.io).expect("the loop does not fail");
    }
}

impl<P: Protocol> Loop<P> {
    fn run_peers(&mut self, outbox: &mut Outbox) {
        let now = Instant::ZERO + self.now;
        for train in outbox.transmits() {
            let peer = &mut self.peers[peer_at(train.path.peer)];
            for mut rest in train.bytes.chunks(train.segment) {
                while !rest.is_empty() {
                    let bytes;
                    (bytes, rest) = rest.split_at(P::separate(rest));
                    let packet = P::parse(&self.settings, bytes, true).expect("a valid packet");
                    peer.handle_packet(&packet, now, &mut self.buffers).expect("a useful packet");
                }
            }
        }
        outbox.clear_transmits();
        for (number, peer) in self.peers.iter_mut().enumerate() {
            while peer.poll_event().is_some() {}
            while let Some(len) = peer.next_sdu(&self.buffers) {
                self.reply.clear();
                peer.read_sdu(&mut self.buffers, &mut self.reply);
                self.replied_bytes += len;
            }
            let mut start = self.bytes.len();
            while peer.poll_transmit(now, &mut self.buffers, &mut self.bytes).is_some() {
                self.datagrams.push((number, start..self.bytes.len()));
                start = self.bytes.len();
            }
        }
    }

    fn run_backend(&mut self, outbox: &mut Outbox) {
        while let Some((id, command)) = outbox.next_command() {
            let start = self.bytes.len();
            let event = match command {
                StreamCommand::Connect(..) if self.is_http => StreamEvent::Connected,
                StreamCommand::Connect(..) => {
                    Frame::Hello(Hello::default()).write(0, &mut self.bytes);
                    StreamEvent::Connected
                }
                StreamCommand::Write(bytes) => {
                    let echo = if self.is_http { echo_http } else { echo_mux };
                    echo(&bytes, &mut self.bytes);
                    outbox.recycle(bytes);
                    StreamEvent::Written
                }
                command => panic!("{command:?} is no part of an exchange"),
            };
            self.events.push((id, event, start..self.bytes.len()));
        }
    }
}

/// Each write of the gateway is one whole request.
fn echo_http(request: &[u8], out: &mut Vec<u8>) {
    let head = request.windows(4).position(|it| it == b"\r\n\r\n").expect("a whole head");
    let body = &request[head + 4..];
    write!(out, "HTTP/1.1 200 OK\r\nTpgate-State: 1\r\nContent-Length: {}\r\n\r\n", body.len())
        .and_then(|()| out.write_all(body))
        .expect("a vector takes it");
}

fn echo_mux(mut input: &[u8], out: &mut Vec<u8>) {
    while let Some((flow, frame, len)) = Frame::split(input).expect("a sound frame") {
        match frame {
            Frame::Data { .. } => frame.write(flow, out),
            Frame::Ping(bytes) => Frame::Pong(bytes).write(flow, out),
            _ => {}
        }
        input = &input[len..];
    }
}

impl<P: Protocol> Io for Loop<P> {
    fn turn(&mut self, outbox: &mut Outbox, _wait: Option<Duration>) -> io::Result<()> {
        self.now += TURN;
        self.bytes.clear();
        self.datagrams.clear();
        self.events.clear();
        self.run_peers(outbox);
        self.run_backend(outbox);
        Ok(())
    }

    fn now(&self) -> Duration {
        self.now
    }

    fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.datagrams.iter().map(|(peer, range)| Datagram {
            socket: SocketId(0),
            path: Path { peer: peer_address(*peer), local: GATEWAY.ip() },
            verified: false,
            bytes: &self.bytes[range.clone()],
        })
    }

    fn stream_events(&self) -> impl Iterator<Item = (StreamId, StreamEvent<'_>)> {
        self.events.iter().flat_map(|(id, event, range)| {
            let data = (!range.is_empty()).then(|| StreamEvent::Data(&self.bytes[range.clone()]));
            std::iter::once(*event).chain(data).map(|event| (*id, event))
        })
    }

    fn counters(&self) -> IoCounters {
        IoCounters::default()
    }
}
