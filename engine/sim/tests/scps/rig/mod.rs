//! Two SCPS-TP entities and a bottleneck, with no shards between, so that minutes of a fast link take
//! seconds. As on real hosts, timers tick in milliseconds and both ends pause now and then.

mod cubic;
mod link;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tpgate_transport::scps::{Connection, RouteSettings, Settings};
use tpgate_transport::{Buffers, Event, Flow, Instant, Ports, Protocol, Sent, Stranger};

use cubic::Cubic;
use link::Link;
pub(crate) use link::{Path, Swing};

const STEP_MICROS: u64 = 250;
/// The chance that the hosts pause in a step, and for how many at most.
const PAUSES: (f64, u64) = (0.001, 20);
/// IPv4 and UDP around each packet.
const CARRIER_LEN: usize = 28;
const CHUNK: [u8; 16 << 10] = [0; 16 << 10];
const ECHO_LEN: usize = 64;
const CLIENT: usize = 0;
const SERVER: usize = 1;

/// What a client does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Task {
    /// Asks for so many bytes.
    Download(u64),
    /// Reads an endless download at so many bytes a second.
    SlowDownload(f64),
    /// Has one small message after another echoed.
    Echo,
    /// An endless download by the kernel's CUBIC.
    Cubic,
}

pub(crate) const BULK: Task = Task::Download(u64::MAX);

enum Packet {
    Scps(Vec<u8>),
    Cubic(u64),
}

#[derive(Default)]
struct End {
    connection: Option<Connection>,
    is_open: bool,
    has_input: bool,
    unacknowledged: usize,
    /// What it has yet to queue, and what it has read.
    owed: u64,
    read: u64,
}

pub(crate) struct Client {
    task: Task,
    start: f64,
    ends: [End; 2],
    cubic: Cubic,
    /// All that it has read, or holds behind a hole, after each arrival.
    progress: Vec<(f64, u64)>,
    pub(crate) retransmissions: u64,
}

pub(crate) struct Rig {
    path: Path,
    settings: [Arc<Settings>; 2],
    pub(crate) buffers: [Buffers; 2],
    /// By their sender.
    links: [Link<(usize, Packet)>; 2],
    pub(crate) clients: Vec<Client>,
    rng: Rng,
    micros: u64,
}

impl Rig {
    pub(crate) fn new(path: &Path, route: &RouteSettings, rng: &mut Rng) -> Self {
        Self {
            path: path.clone(),
            settings: [(); 2].map(|()| Arc::new(crate::entity(route.clone()))),
            buffers: [(); 2].map(|()| Buffers::new(1 << 30)),
            links: [(); 2].map(|()| Link::new(path.clone(), rng.fork())),
            clients: Vec::new(),
            rng: rng.fork(),
            micros: 0,
        }
    }

    pub(crate) fn with(mut self, task: Task, start: f64) -> Self {
        let (ends, progress) = (Default::default(), vec![(start, 0)]);
        let cubic = Cubic::new();
        self.clients.push(Client { task, start, ends, cubic, progress, retransmissions: 0 });
        self
    }

    /// Runs the clock on to this second.
    pub(crate) fn until(mut self, end: f64) -> Self {
        while self.seconds() < end {
            let pause = if self.rng.f64() < PAUSES.0 { self.rng.u64(..PAUSES.1) } else { 0 };
            self.micros += STEP_MICROS * (1 + pause);
            for side in [CLIENT, SERVER] {
                while let Some((number, packet)) = self.links[1 - side].receive(self.seconds()) {
                    self.receive(number, side, packet);
                }
                (0..self.clients.len()).for_each(|number| self.serve(number, side));
            }
        }
        self
    }

    /// What a client read in this time, as a part of what the link could carry with all headers.
    pub(crate) fn share(&self, number: usize, from: f64, until: f64) -> f64 {
        let client = &self.clients[number];
        let rates =
            (0..1000).map(|n| self.path.rate(from + (until - from) * f64::from(n) / 1000.0));
        (client.read_by(until) - client.read_by(from)) as f64
            / (until - from)
            / (rates.sum::<f64>() / 1000.0)
    }

    /// The part of the server's packets that found the queue full.
    pub(crate) fn overflow(&self) -> f64 {
        self.links[SERVER].overflowed as f64 / self.links[SERVER].sent as f64
    }

    fn seconds(&self) -> f64 {
        self.micros as f64 / 1e6
    }

    fn now(&self) -> Instant {
        Instant::ZERO + Duration::from_micros(self.micros)
    }

    fn receive(&mut self, number: usize, side: usize, packet: Packet) {
        let (now, seconds) = (self.now(), self.seconds());
        let (client, settings) = (&mut self.clients[number], &self.settings[side]);
        let end = &mut client.ends[side];
        match packet {
            Packet::Cubic(sent) if side == SERVER => {
                client.cubic.acknowledge(sent, self.path.rtt, seconds)
            }
            Packet::Cubic(_) => {
                end.read += cubic::DATA;
                client.progress.push((seconds, end.read));
                self.links[CLIENT].send((number, packet), 52, seconds);
            }
            Packet::Scps(bytes) => {
                let packet =
                    Connection::parse(settings, &bytes, true).expect("the link damages nothing");
                end.has_input = true;
                if let Some(connection) = &mut end.connection {
                    let _ = connection.handle_packet(&packet, now, &mut self.buffers[side]);
                } else if Connection::stranger(&packet) == Stranger::Opens {
                    end.connection =
                        Some(Connection::accept(settings.clone(), &packet, self.rng.u64(..), now));
                }
            }
        }
    }

    fn serve(&mut self, number: usize, side: usize) {
        let (now, seconds) = (self.now(), self.seconds());
        let (client, buffers) = (&mut self.clients[number], &mut self.buffers[side]);
        let (task, end, link) = (client.task, &mut client.ends[side], &mut self.links[side]);
        if task == Task::Cubic {
            // The handshake and the request take one and a half round trips.
            let is_asked = side == SERVER && seconds >= client.start + 1.5 * self.path.rtt;
            while is_asked && let Some(sent) = client.cubic.send() {
                link.send((number, Packet::Cubic(sent)), cubic::PACKET, seconds);
            }
            return;
        }
        if side == CLIENT && end.connection.is_none() && seconds >= client.start {
            let [local, peer] = [1, 2].map(|host| IpAddr::V4(Ipv4Addr::new(192, 0, 2, host)));
            let (settings, ports) =
                (self.settings[side].clone(), Ports { local: 1000 + number as u16, peer: 80 });
            let name = Connection::name_for(&settings, ports, local, peer);
            end.connection = Some(Connection::connect(settings, name, self.rng.u64(..), now));
            (end.has_input, end.owed) = (true, ECHO_LEN as u64);
        }
        let Some(connection) = &mut end.connection else { return };
        let is_due = connection
            .deadline()
            .is_some_and(|at| at.as_micros().next_multiple_of(1000) <= self.micros);
        let allowed = match task {
            Task::SlowDownload(rate) if side == CLIENT => (rate * (seconds - client.start)) as u64,
            _ => u64::MAX,
        };
        let may_read = |connection: &Connection, buffers: &Buffers, read: u64| {
            connection.next_sdu(buffers).is_some_and(|len| read + len as u64 <= allowed)
        };
        if !(std::mem::take(&mut end.has_input)
            || is_due
            || may_read(connection, buffers, end.read))
        {
            return;
        }
        if is_due {
            connection.handle_timeout(now, buffers);
        }
        while let Some(event) = connection.poll_event() {
            match event {
                Event::Opened => end.is_open = true,
                Event::Acknowledged { bytes, .. } => end.unacknowledged -= bytes as usize,
                event => panic!("flow {number} at {seconds} s: {event:?}"),
            }
        }
        let mut bytes = Vec::new();
        while may_read(connection, buffers, end.read + bytes.len() as u64) {
            connection.read_sdu(buffers, &mut bytes);
        }
        if !bytes.is_empty() {
            end.read += bytes.len() as u64;
            end.owed += match (task, side) {
                (Task::Echo, _) => bytes.len() as u64,
                (_, CLIENT) => 0,
                (Task::Download(len), _) => len,
                _ => u64::MAX,
            };
        }
        let arrived = end.read + connection.fragment_bytes(buffers) as u64;
        if side == CLIENT && client.progress.last().is_some_and(|&(_, last)| last < arrived) {
            client.progress.push((seconds, arrived));
        }
        while end.is_open && end.owed > 0 && Some(end.unacknowledged) < connection.send_goal() {
            let len = end.owed.min(CHUNK.len() as u64) as usize;
            connection.send(&CHUNK[..len], buffers).expect("the flow is open, and has memory");
            (end.owed, end.unacknowledged) = (end.owed - len as u64, end.unacknowledged + len);
        }
        bytes.clear();
        while let Some(sent) = connection.poll_transmit(now, buffers, &mut bytes) {
            client.retransmissions += u64::from(sent == Sent::Again);
            link.send((number, Packet::Scps(bytes.clone())), bytes.len() + CARRIER_LEN, seconds);
            bytes.clear();
        }
    }
}

impl Client {
    pub(crate) fn read_by(&self, time: f64) -> u64 {
        self.progress[self.progress.partition_point(|&(at, _)| at <= time).saturating_sub(1)].1
    }

    /// The seconds from its start until it had read so many bytes.
    pub(crate) fn time_for(&self, bytes: u64) -> f64 {
        let done = self.progress.iter().find(|&&(_, read)| read >= bytes);
        done.map_or(f64::INFINITY, |(at, _)| at - self.start)
    }

    /// The times between its reads after `from`, rising. For an echo they are the round trips.
    pub(crate) fn waits(&self, from: f64) -> Vec<f64> {
        let pairs = self.progress.windows(2).filter(|pair| pair[0].0 >= from);
        let mut waits: Vec<_> = pairs.map(|pair| pair[1].0 - pair[0].0).collect();
        waits.sort_by(f64::total_cmp);
        waits
    }
}
