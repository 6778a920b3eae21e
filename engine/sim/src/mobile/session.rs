//! One OTA session: a plain card, its path through a mobile network, a whole shard and a backend.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tpgate_io::Waker;
use tpgate_shard::{ConnectionSettings, Group, Mode, ProtocolSettings, Shard};
use tpgate_transport::{Instant, cattp};

use super::backend::{self, Backend};
use super::card::{Connection, pdu};
use super::{Bearer, Card, Path};
use crate::host::{Host, Kernel, Network};
use crate::{Faults, Scenario};

/// A session that has not completed by then has failed.
const TIME_LIMIT: Duration = Duration::from_secs(2 * 3600);
/// From the end of a connection, or a restart, until the card's next SYN.
const RECONNECT_TIME: Duration = Duration::from_secs(2);
/// The card gives up after this many connections.
const MAX_CONNECTIONS: u32 = 4;
/// The command that comes before a pause, and the card's response to any command.
const SHORT_SDU: usize = 100;

/// Something that breaks a connection through no fault of the gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mishap {
    /// The card forgets its connection, and connects again from the same ports.
    Restart,
    /// The NAT forgets the card's binding.
    LostBinding,
}

/// A card connects, the backend sends it a download, and the card responds. The card connects again if
/// its connection ends before that, and the backend then starts again.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Session {
    /// The network.
    pub bearer: Bearer,
    /// The card.
    pub card: Card,
    /// The listener's settings.
    pub gateway: cattp::Settings,
    /// The length of the download, which is one SDU.
    pub download: usize,
    /// If set, a short exchange comes first, and the backend then pauses for this long.
    pub pause: Option<Duration>,
    /// What goes wrong, and when.
    pub mishap: Option<(Duration, Mishap)>,
}

/// What came of a [`Session`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Record {
    /// Whether the backend got the card's response to the download.
    pub is_complete: bool,
    /// The connections that the card began.
    pub connections: u32,
    /// Whether the card restarted, or the NAT forgot it.
    pub had_mishap: bool,
    /// From when the backend last wrote the download until the card had all of it.
    pub download_time: Duration,
    /// From the card's first SYN to the end.
    pub duration: Duration,
    /// The datagrams that the gateway sent.
    pub datagrams: u64,
}

impl Session {
    /// A download of 30,000 bytes, with no pause and no mishap.
    pub fn new(bearer: Bearer, card: Card, gateway: cattp::Settings) -> Self {
        Self { bearer, card, gateway, download: 30_000, pause: None, mishap: None }
    }

    /// The fewest datagrams that the gateway could send without a pause: a SYN+ACK and the segments.
    pub fn datagrams_needed(&self) -> u64 {
        let payload = usize::from(self.card.max_pdu.min(self.gateway.max_pdu)) - pdu::HEADER_LEN;
        1 + self.download.div_ceil(payload) as u64
    }

    /// Plays the session until it is complete or the card gives up.
    ///
    /// # Panics
    /// If the card gets an invalid PDU or a wrong SDU, or the backend a wrong ICCID.
    pub fn run(&self, seed: u64) -> Record {
        let mut world = World::new(self, seed);
        loop {
            world.run_card();
            while world.run_gateway() {}
            match world.deadline().filter(|&at| at <= TIME_LIMIT && !world.record.is_complete) {
                Some(at) => world.net.now = at,
                None => break,
            }
        }
        Record {
            duration: world.net.now,
            datagrams: world.net.downlink.traffic.sent,
            ..world.record
        }
    }
}

/// Datagrams in the order of the times at which they get somewhere.
type Transit<T> = VecDeque<(Duration, T)>;

fn arrived<T>(transit: &mut Transit<T>, now: Duration) -> Option<T> {
    transit.pop_front_if(|(at, _)| *at <= now).map(|(_, datagram)| datagram)
}

struct World<'a> {
    session: &'a Session,
    mishap: Option<(Duration, Mishap)>,
    record: Record,
    /// Its links are perfect, and lead from the gateway to the NAT. A peer is one of the NAT's ports.
    net: Network,
    shard: Shard,
    host: Host,
    backends: Vec<Backend>,
    path: Path,
    /// The NAT's port that the gateway last saw.
    port: Option<u16>,
    to_gateway: Transit<(u16, Vec<u8>)>,
    to_modem: Transit<Vec<u8>>,
    to_card: Transit<Vec<u8>>,
    connection: Option<Connection>,
    connects_at: Option<Duration>,
}

impl<'a> World<'a> {
    fn new(session: &'a Session, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let protocol = ProtocolSettings::Cattp(session.gateway.clone());
        let mut scenario = Scenario::<cattp::Connection>::new(seed, protocol, Default::default());
        let mut mode = ConnectionSettings::default();
        (mode.framing, mode.proxy_protocol) = (backend::FRAMING, true);
        scenario.mode = Mode::Connection(mode);
        let group = Arc::new(Group::new([Waker::none()]));
        Self {
            session,
            mishap: session.mishap,
            record: Record::default(),
            shard: Shard::new(&scenario.settings(), group, 0, rng.u128(..).to_le_bytes()),
            host: Host::default(),
            backends: Vec::new(),
            path: Path::new(rng.u64(..)),
            port: None,
            net: Network::new(Faults::default(), Faults::default(), rng),
            to_gateway: Transit::new(),
            to_modem: Transit::new(),
            to_card: Transit::new(),
            connection: None,
            connects_at: Some(Duration::ZERO),
        }
    }

    /// `None` once the card has given up.
    fn deadline(&self) -> Option<Duration> {
        (self.connection.is_some() || self.connects_at.is_some()).then_some(())?;
        let deadlines = [
            self.host.deadline(),
            self.to_gateway.front().map(|it| it.0),
            self.to_modem.front().map(|it| it.0),
            self.to_card.front().map(|it| it.0),
            self.connection.as_ref().and_then(Connection::deadline),
            self.connects_at,
            self.mishap.map(|it| it.0),
        ];
        deadlines.into_iter().chain(self.backends.iter().map(|it| it.deadline)).flatten().min()
    }

    fn run_card(&mut self) {
        let (now, Session { bearer, card, .. }) = (self.net.now, self.session);
        if let Some((_, mishap)) = self.mishap.take_if(|(at, _)| *at <= now) {
            self.record.had_mishap = true;
            match mishap {
                Mishap::Restart => self.disconnect(),
                Mishap::LostBinding => self.path.forget_binding(),
            }
        }
        if self.connects_at.take_if(|at| *at <= now).is_some() {
            self.record.connections += 1;
            self.connection = Some(Connection::open(*card, self.path.initial_number(bearer), now));
        }
        while let Some(datagram) = arrived(&mut self.to_modem, now) {
            if let Ok(fetched_at) = self.path.receive(bearer, Instant::ZERO + now) {
                self.to_card.push_back((fetched_at - Instant::ZERO, datagram));
            }
        }
        while let Some(datagram) = arrived(&mut self.to_card, now) {
            self.connection.iter_mut().for_each(|connection| connection.receive(&datagram, now));
        }
        let Some(connection) = &mut self.connection else { return };
        for sdu in std::mem::take(&mut connection.sdus) {
            let is_download = sdu.len() == self.session.download;
            assert!(sdu == backend::command(if is_download { sdu.len() } else { SHORT_SDU }));
            if let Some(backend) = self.backends.last().filter(|_| is_download) {
                self.record.download_time = now - backend.commanded_at;
            }
            connection.send(vec![0x90; SHORT_SDU], now);
        }
        if connection.deadline().is_some_and(|at| at <= now) {
            connection.expire(now);
        }
        for datagram in connection.output.drain(..) {
            if let Ok(uplink) = self.path.send_up(bearer, datagram.len(), Instant::ZERO + now) {
                self.to_gateway
                    .push_back((uplink.arrival - Instant::ZERO, (uplink.port, datagram)));
            }
        }
        if connection.is_closed() {
            self.disconnect();
        }
    }

    fn disconnect(&mut self) {
        let tries_again = self.record.connections < MAX_CONNECTIONS;
        (self.connection, self.connects_at) =
            (None, tries_again.then(|| self.net.now + RECONNECT_TIME));
    }

    /// Runs one turn of the shard and the backends, and returns whether anything happened.
    fn run_gateway(&mut self) -> bool {
        let (now, session) = (self.net.now, self.session);
        while let Some((port, datagram)) = arrived(&mut self.to_gateway, now) {
            self.record.had_mishap |= self.port.replace(port).is_some_and(|last| last != port);
            self.net.uplink.send(port.into(), &datagram, now);
            self.host.inbox.extend(self.net.uplink.receive(now));
        }
        let kernel = &mut Kernel { host: &mut self.host, net: &mut self.net };
        let mut acted = self.shard.turn(kernel).is_ok() || self.host.acted;
        while let Some(packet) = self.net.downlink.receive(now) {
            let (len, port) = (packet.bytes.len(), packet.peer as u16);
            if let Ok(at) = self.path.send_down(&session.bearer, len, port, Instant::ZERO + now) {
                self.to_modem.push_back((at - Instant::ZERO, packet.bytes));
            }
        }
        for (_, socket) in self.net.accepted.drain(..) {
            let commands: &[_] = match session.pause {
                Some(pause) => &[(Duration::ZERO, SHORT_SDU), (pause, session.download)],
                None => &[(Duration::ZERO, session.download)],
            };
            self.backends.push(Backend::new(socket, commands, now));
        }
        for backend in &mut self.backends {
            acted |= backend.serve(now);
            self.record.is_complete |= backend.is_done;
        }
        acted
    }
}
