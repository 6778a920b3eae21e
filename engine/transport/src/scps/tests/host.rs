//! One SCPS-TP entity with a clock, driven as a shard drives it. The script is its peer.

use std::sync::Arc;
use std::time::Duration;

use super::notation::{Notation, matches, pattern};
use super::packet::{Packet, SYN, word};
use crate::scps::{Congestion, Connection, Route, RouteSettings, Settings};
use crate::{
    Buffers, Cause, DropReason, Ending, Event, Flow, Gap, Instant, Ports, Protocol, Refusal,
    SendError, Stranger,
};

/// More rounds than this at one instant are a loop.
const MAX_ROUNDS: usize = 200_000;

/// The defaults, but that it has a window and no pace, acknowledges at once, and times out after 1 s at the earliest.
pub(super) fn route() -> RouteSettings {
    RouteSettings {
        mtu: 1500,
        congestion: Congestion::VanJacobson,
        ack_every: 1,
        ack_delay: Duration::ZERO,
        min_timeout: Duration::from_secs(1),
        rtt: Duration::ZERO,
        ..RouteSettings::default()
    }
}

/// The defaults on [`route`], without keep-alive.
pub(super) fn settings() -> Settings {
    settings_on(route())
}

pub(super) fn settings_on(route: RouteSettings) -> Settings {
    Settings { keepalive: None, default_route: Arc::new(Route::new(route)), ..Settings::default() }
}

/// It checks that all data is the [`pattern`], and when it is dropped, that its connection leaves no
/// buffer and no timer behind.
pub(super) struct Host {
    pub(super) settings: Arc<Settings>,
    pub(super) connection: Option<Connection>,
    pub(super) buffers: Buffers,
    pub(super) now: Instant,
    pub(super) notation: Notation,
    /// For the next connection, and the secret of cookies.
    pub(super) entropy: u64,
    pub(super) refusal: Option<Refusal>,
    /// Whether a SYN is answered with a cookie.
    pub(super) cookies: bool,
    /// Whether the upper layer takes SDUs as they come.
    pub(super) reading: bool,
    /// Whether what it reads has to be the pattern.
    pub(super) checking: bool,
    pub(super) sdus: Vec<Vec<u8>>,
    pub(super) gaps: Vec<Gap>,
    pub(super) abandoned: Vec<Gap>,
    pub(super) events: Vec<Event>,
    /// The bytes that the upper layer has read or skipped, and written, on this connection.
    pub(super) read: u64,
    pub(super) written: u64,
    counters: Vec<u64>,
    sent: Vec<Packet>,
}

impl Host {
    /// LISTEN, over IPv4.
    pub(super) fn listening(settings: Settings) -> Self {
        Self {
            settings: Arc::new(settings),
            connection: None,
            buffers: Buffers::new(1 << 30),
            now: Instant::ZERO,
            notation: Notation {
                local: "192.0.2.1:5001".parse().unwrap(),
                peer: "192.0.2.2:40000".parse().unwrap(),
                protocol: 6,
                ours: 0,
                theirs: 7_000_000,
                epoch: 0,
            },
            entropy: 0x1234_5678_9ABC_DEF0,
            refusal: None,
            cookies: false,
            reading: true,
            checking: true,
            sdus: Vec::new(),
            gaps: Vec::new(),
            abandoned: Vec::new(),
            events: Vec::new(),
            read: 0,
            written: 0,
            counters: vec![0; Connection::COUNTERS.len()],
            sent: Vec::new(),
        }
    }

    pub(super) fn over_ipv6(mut self) -> Self {
        self.notation.local = "[2001:db8::1]:5001".parse().unwrap();
        self.notation.peer = "[2001:db8::2]:40000".parse().unwrap();
        self
    }

    /// SYN-SENT, with the SYN still to be expected.
    pub(super) fn connecting(settings: Settings) -> Self {
        let mut host = Self::listening(settings);
        host.connect();
        host
    }

    pub(super) fn connect(&mut self) {
        let Notation { local, peer, .. } = self.notation;
        let ports = Ports { local: local.port(), peer: peer.port() };
        let name = Connection::name_for(&self.settings, ports, local.ip(), peer.ip());
        self.adopt(Connection::connect(self.settings.clone(), name, self.entropy, self.now));
    }

    /// ESTABLISHED by a SYN with these fields, in no time. Both next numbers are 1.
    pub(super) fn established(settings: Settings, syn_fields: &str) -> Self {
        Self::listening(settings).opened_by(&format!("S 0 {syn_fields}"), ". 1 ack=1")
    }

    /// With a peer that knows no option but a segment size of 1,000.
    pub(super) fn plain() -> Self {
        Self::established(settings(), "mss=1000")
    }

    #[track_caller]
    pub(super) fn opened_by(mut self, syn: &str, ack: &str) -> Self {
        self.receive(syn).unwrap();
        assert!(self.packets()[0].has(SYN));
        self.on(ack, &[]);
        assert_eq!(std::mem::take(&mut self.events), [Event::Opened]);
        self
    }

    fn adopt(&mut self, connection: Connection) {
        assert!(self.connection.replace(connection).is_none());
        (self.read, self.written) = (0, 0);
    }

    pub(super) fn flow(&mut self) -> (&mut Connection, &mut Buffers) {
        (self.connection.as_mut().unwrap(), &mut self.buffers)
    }

    /// Takes a segment and does not answer yet, as in the middle of a batch.
    pub(super) fn receive(&mut self, segment: &str) -> Result<(), DropReason> {
        self.receive_bytes(&self.notation.read(segment).encode())
    }

    /// Whatever its name, a valid packet is for the connection if there is one.
    pub(super) fn receive_bytes(&mut self, bytes: &[u8]) -> Result<(), DropReason> {
        let mut intact = [false];
        Connection::verify(&[bytes], &mut intact);
        let packet = Connection::parse(&self.settings, bytes, intact[0])?;
        if let Some(connection) = &mut self.connection {
            if !connection.yield_to(&packet) {
                return connection.handle_packet(&packet, self.now, &mut self.buffers);
            }
            self.serve();
            assert!(self.connection.is_none(), "a connection that gives way is finished");
        }
        let (settings, entropy, now) = (self.settings.clone(), self.entropy, self.now);
        let mut out = Vec::new();
        match (Connection::stranger(&packet), self.refusal) {
            (Stranger::Opens, None) if self.cookies => {
                Connection::offer_cookie(&settings, &packet, entropy, now, &mut out);
            }
            (Stranger::Opens, None) => {
                self.adopt(Connection::accept(settings, &packet, entropy, now));
                let (connection, buffers) = self.flow();
                connection.accept_data(&packet, now, buffers).ok();
                return Ok(());
            }
            (Stranger::Opens, Some(refusal)) | (Stranger::Refused(refusal), _) => {
                Connection::refuse(&packet, refusal, &mut out);
            }
            (Stranger::Mistaken, _) => {
                if let Some(connection) =
                    Connection::redeem_cookie(&settings, &packet, entropy, now)
                {
                    self.adopt(connection);
                    self.notation.ours = Packet::decode(bytes).ack.wrapping_sub(1);
                    return self.receive_bytes(bytes);
                }
                Connection::disown(&packet, &mut out);
            }
            (Stranger::Ignored, _) => return Err(DropReason::NoFlow),
        }
        self.note_sent(&out);
        Ok(())
    }

    /// A SYN of ours says what the script's numbers are relative to.
    fn note_sent(&mut self, bytes: &[u8]) {
        let mtu = self.settings.route_to(self.notation.peer.ip()).settings().mtu();
        assert!(bytes.len() <= mtu.into(), "{} bytes are above the MTU", bytes.len());
        let packet = Packet::decode(bytes);
        if packet.has(SYN) {
            self.notation.ours = packet.seq;
            for (_, place) in packet.option_places().into_iter().filter(|(kind, _)| *kind == 8) {
                let millis = (self.now - Instant::ZERO).as_millis() as u32;
                self.notation.epoch = word(&packet.options[place]).wrapping_sub(millis);
            }
        }
        if matches!(packet.protocol, 6 | 106) && self.checking {
            let offset = packet.seq.wrapping_sub(self.notation.ours);
            let offset = offset.wrapping_sub((!packet.has(SYN)).into());
            assert!(packet.data == pattern(offset.into(), packet.data.len()), "wrong data sent");
        }
        self.sent.push(packet);
    }

    /// The upper layer takes all that is ready.
    pub(super) fn drain(&mut self) {
        let Some(connection) = &mut self.connection else { return };
        loop {
            if let Some(gap) = connection.take_gap(&mut self.buffers) {
                self.read += gap.len;
                self.gaps.push(gap);
                continue;
            }
            let Some(len) = connection.next_sdu(&self.buffers) else { return };
            let mut sdu = Vec::new();
            connection.read_sdu(&mut self.buffers, &mut sdu);
            assert_eq!(sdu.len(), len);
            assert!(!self.checking || sdu == pattern(self.read, len), "wrong data read");
            self.read += len as u64;
            self.sdus.push(sdu);
        }
    }

    fn serve(&mut self) {
        let mut out = Vec::new();
        for round in 0.. {
            assert!(round < MAX_ROUNDS, "it never comes to rest");
            if self.reading {
                self.drain();
            }
            let Some(connection) = &mut self.connection else { return };
            let sent = connection.poll_transmit(self.now, &mut self.buffers, &mut out);
            self.events.extend(std::iter::from_fn(|| connection.poll_event()));
            self.abandoned.extend(std::iter::from_fn(|| connection.take_abandoned()));
            connection.take_counters(&mut self.counters);
            if sent.is_some() {
                self.note_sent(&std::mem::take(&mut out));
            } else if connection.deadline().is_some_and(|at| at <= self.now) {
                connection.handle_timeout(self.now, &mut self.buffers);
            } else {
                break;
            }
        }
        if self.flow().0.is_finished() {
            self.drain();
            assert_eq!(self.connection.take().unwrap().deadline(), None);
        }
    }

    /// All that the host sends now.
    pub(super) fn packets(&mut self) -> Vec<Packet> {
        self.serve();
        std::mem::take(&mut self.sent)
    }

    /// The same as text.
    pub(super) fn output(&mut self) -> Vec<String> {
        self.packets().iter().map(|packet| self.notation.write(packet)).collect()
    }

    #[track_caller]
    pub(super) fn expect(&mut self, segments: &[&str]) {
        let output = self.output();
        let same = output.len() == segments.len()
            && output.iter().zip(segments).all(|(written, expected)| matches(written, expected));
        assert!(
            same,
            "at {:?}, expected {segments:#?}, sent {output:#?}",
            self.now - Instant::ZERO
        );
    }

    /// The host takes `segment`, and answers with exactly `answers`.
    #[track_caller]
    pub(super) fn on(&mut self, segment: &str, answers: &[&str]) {
        assert_eq!(self.receive(segment), Ok(()), "{segment}");
        self.expect(answers);
    }

    /// The host drops `segment`, and answers with exactly `answers`.
    #[track_caller]
    pub(super) fn drops(&mut self, segment: &str, reason: DropReason, answers: &[&str]) {
        assert_eq!(self.receive(segment), Err(reason), "{segment}");
        self.expect(answers);
    }

    /// The upper layer hands over one SDU of `len` bytes.
    pub(super) fn queue(&mut self, len: usize) -> Result<(), SendError> {
        let sdu = pattern(self.written, len);
        let (connection, buffers) = self.flow();
        connection.send(&sdu, buffers).map(|()| self.written += len as u64)
    }

    #[track_caller]
    pub(super) fn write(&mut self, len: usize, segments: &[&str]) {
        assert_eq!(self.queue(len), Ok(()));
        self.expect(segments);
    }

    #[track_caller]
    pub(super) fn close(&mut self, cause: Cause, segments: &[&str]) {
        self.flow().0.close(cause);
        self.expect(segments);
    }

    /// Runs the clock until the host has something to send, or for `millis`.
    pub(super) fn advance(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        for round in 0.. {
            assert!(round < MAX_ROUNDS, "its deadline never moves on");
            self.serve();
            if !self.sent.is_empty() {
                return;
            }
            let Some(connection) = &mut self.connection else { break };
            let Some(deadline) = connection.deadline().filter(|&at| at <= end) else { break };
            self.now = self.now.max(deadline);
            connection.handle_timeout(self.now, &mut self.buffers);
        }
        self.now = end;
    }

    /// As [`Self::advance`], with what the host then sends.
    pub(super) fn run(&mut self, millis: u64) -> Vec<String> {
        self.advance(millis);
        self.output()
    }

    /// The host stays silent for `millis`.
    #[track_caller]
    pub(super) fn wait(&mut self, millis: u64) {
        self.advance(millis);
        self.expect(&[]);
    }

    /// The host stays silent for `millis`, and then sends `segments`.
    #[track_caller]
    pub(super) fn after(&mut self, millis: u64, segments: &[&str]) {
        let start = self.now;
        self.advance(millis + 1);
        self.expect(segments);
        assert_eq!((self.now - start).as_millis(), millis.into());
    }

    /// How the connection ended, and how many SDUs it left undelivered.
    pub(super) fn ended(&self) -> Option<(Ending, u32)> {
        self.events.iter().rev().find_map(|event| match *event {
            Event::Ended { ending, undelivered } => Some((ending, undelivered)),
            _ => None,
        })
    }

    pub(super) fn counter(&self, name: &str) -> u64 {
        self.counters[Connection::COUNTERS.iter().position(|(known, _)| *known == name).unwrap()]
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.buffers.inbound_bytes() + self.buffers.outbound_bytes()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        if let Some(connection) = &mut self.connection {
            connection.abort(Cause::Fault, &mut self.buffers);
        }
        self.output();
        self.wait(self.settings.time_wait.as_millis() as u64 + 1);
        assert!(self.connection.is_none(), "the connection never finished");
        assert_eq!(self.held_bytes(), 0);
    }
}
