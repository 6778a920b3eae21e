//! One EFCP entity with a clock, driven as a shard drives it. The script is its peer.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use super::notation::{decode, encode};
use crate::efcp::{Connection, Cube, Policies, Rate, Settings};
use crate::{
    Buffers, Cause, DropReason, Ending, Event, Flow, Instant, Ports, Protocol, SendError, Stranger,
};

/// In milliseconds.
pub(super) const DELTA_T: u64 = 22_000;
pub(super) const PDU_LIFETIME: u64 = 2000;
/// The bytes of a full fragment.
pub(super) const FRAGMENT: usize = 40;

/// Each run starts with number 200.
#[derive(Debug)]
struct From200;

impl Policies for From200 {
    fn initial_sequence_number(&self, _random: u64) -> u64 {
        200
    }
}

pub(super) fn reliable() -> Cube {
    Cube { window: Some(6), ..Cube::reliable(1) }
}

pub(super) fn unreliable() -> Cube {
    Cube { retransmission: false, ..reliable() }
}

pub(super) fn each_second(pdus: u32) -> Option<Rate> {
    Some(Rate { pdus, time_unit: Duration::from_secs(1) })
}

/// A is 0, and the timeouts are 1, 2, 4, 4 s.
pub(super) fn settings(cube: Cube) -> Settings {
    Settings {
        cubes: vec![cube],
        max_pdu: 20 + FRAGMENT as u16,
        max_sdu: 200,
        pdu_lifetime: Duration::from_millis(PDU_LIFETIME),
        ack_delay: Duration::ZERO,
        retry_time: Duration::from_millis(DELTA_T - PDU_LIFETIME),
        max_retries: 3,
        min_timeout: Duration::from_secs(1),
        max_timeout: Duration::from_secs(4),
        policies: Arc::new(From200),
        ..Settings::default()
    }
}

/// A is 100 ms.
pub(super) fn timed(cube: Cube) -> Settings {
    Settings { ack_delay: Duration::from_millis(100), ..settings(cube) }
}

/// When it is dropped, it checks that its flow leaves no buffer and no timer behind.
pub(super) struct Host {
    settings: Arc<Settings>,
    pub(super) connection: Option<Connection>,
    pub(super) buffers: Buffers,
    pub(super) now: Instant,
    /// Whether the upper layer takes SDUs as they come.
    pub(super) reading: bool,
    /// Whether a flow that would follow another is turned down.
    pub(super) refuses: bool,
    pub(super) events: Vec<Event>,
    /// SDUs, parts that end in `..`, and gaps as `<offset:len>`.
    read: Vec<String>,
    totals: Vec<u64>,
    control_in: u32,
    control_out: u32,
}

impl Host {
    pub(super) fn listening(settings: Settings) -> Self {
        settings.check().unwrap();
        Self {
            settings: Arc::new(settings),
            connection: None,
            buffers: Buffers::new(1 << 30),
            now: Instant::ZERO,
            reading: true,
            refuses: false,
            events: Vec::new(),
            read: Vec::new(),
            totals: vec![0; Connection::COUNTERS.len()],
            control_in: 0,
            control_out: 0,
        }
    }

    /// With a flow on which nothing has been sent or received.
    pub(super) fn open(settings: Settings) -> Self {
        let mut host = Self::listening(settings);
        let (ports, ip) = (Ports { local: 80, peer: 4000 }, Ipv4Addr::LOCALHOST.into());
        let name = Connection::name_for(&host.settings, ports, ip, ip);
        host.connection = Some(Connection::connect(host.settings.clone(), name, 7, host.now));
        host.expect(&[]);
        assert_eq!(std::mem::take(&mut host.events), [Event::Opened]);
        host
    }

    /// With `a` to `d` in flight as 200 to 203.
    pub(super) fn sending(settings: Settings) -> Self {
        let mut host = Self::open(settings);
        host.write("a b c d", &["DT 200! a", "DT 201 b", "DT 202 c", "DT 203 d"]);
        host
    }

    /// It has received and read `a` as 100.
    pub(super) fn receiving(settings: Settings) -> Self {
        let mut host = Self::listening(settings);
        host.receive("DT 100! a").unwrap();
        host.output();
        host.run(100);
        host.has_read(&["a"]);
        host
    }

    pub(super) fn flow(&mut self) -> &mut Connection {
        self.connection.as_mut().unwrap()
    }

    /// Takes a PDU and does not answer yet, as in the middle of a batch.
    pub(super) fn receive(&mut self, pdu: &str) -> Result<(), DropReason> {
        let datagram = encode(pdu, &mut self.control_in);
        let pdu = Connection::parse(&self.settings, &datagram, true)?;
        if let Some(connection) = &mut self.connection {
            if !connection.yield_to(&pdu) {
                return connection.handle_packet(&pdu, self.now, &mut self.buffers);
            }
            if self.refuses {
                return Err(DropReason::Overloaded);
            }
            connection.replace();
            let control_out = self.control_out;
            self.expect(&[]);
            assert!(self.connection.is_none(), "a flow that gives way is finished");
            self.control_out = control_out;
        }
        if Connection::stranger(&pdu) != Stranger::Opens {
            return Err(DropReason::NoFlow);
        }
        let connection =
            self.connection.insert(Connection::accept(self.settings.clone(), &pdu, 7, self.now));
        connection.accept_data(&pdu, self.now, &mut self.buffers)
    }

    /// All that the host sends now.
    pub(super) fn output(&mut self) -> Vec<String> {
        let (Some(flow), buffers) = (&mut self.connection, &mut self.buffers) else {
            return Vec::new();
        };
        while self.reading {
            if let Some(gap) = flow.take_gap(buffers) {
                self.read.push(format!("<{}:{}>", gap.offset, gap.len));
            }
            let Some(len) = flow.next_sdu(buffers) else { break };
            let (mut sdu, more) = (Vec::new(), if flow.sdu_continues(buffers) { ".." } else { "" });
            flow.read_sdu(buffers, &mut sdu);
            assert_eq!(sdu.len(), len);
            self.read.push(String::from_utf8(sdu).unwrap() + more);
        }
        self.events.extend(std::iter::from_fn(|| flow.poll_event()));
        let (mut sent, mut out) = (Vec::new(), Vec::new());
        while flow.poll_transmit(self.now, buffers, &mut out).is_some() {
            assert!(out.len() <= self.settings.max_pdu.into());
            sent.push(decode(&std::mem::take(&mut out), &mut self.control_out));
        }
        flow.take_counters(&mut self.totals);
        if flow.is_finished() && self.reading && flow.events.is_empty() {
            (self.connection, self.control_out) = (None, 0);
        }
        sent
    }

    #[track_caller]
    pub(super) fn expect(&mut self, pdus: &[&str]) {
        assert_eq!(self.output(), pdus);
    }

    /// The host takes `pdu`, and answers with exactly `answers`.
    #[track_caller]
    pub(super) fn on(&mut self, pdu: &str, answers: &[&str]) {
        assert_eq!(self.receive(pdu), Ok(()));
        self.expect(answers);
    }

    /// The host drops `pdu`, and answers with exactly `answers`.
    #[track_caller]
    pub(super) fn drops(&mut self, pdu: &str, reason: DropReason, answers: &[&str]) {
        assert_eq!(self.receive(pdu), Err(reason));
        self.expect(answers);
    }

    /// What the upper layer has read since it was last asked.
    #[track_caller]
    pub(super) fn has_read(&mut self, sdus: &[&str]) {
        assert_eq!(std::mem::take(&mut self.read), sdus);
    }

    pub(super) fn queue(&mut self, sdu: &str) -> Result<(), SendError> {
        self.connection.as_mut().unwrap().send(sdu.replace('_', "").as_bytes(), &mut self.buffers)
    }

    /// The upper layer sends each word of `sdus`.
    #[track_caller]
    pub(super) fn write(&mut self, sdus: &str, pdus: &[&str]) {
        sdus.split(' ').for_each(|sdu| self.queue(sdu).unwrap());
        self.expect(pdus);
    }

    #[track_caller]
    pub(super) fn close(&mut self, pdus: &[&str]) {
        self.flow().close(Cause::Normal);
        self.expect(pdus);
    }

    pub(super) fn abort(&mut self) {
        if let Some(flow) = &mut self.connection {
            flow.abort(Cause::Fault, &mut self.buffers);
        }
        self.output();
    }

    /// Runs the clock until the host sends something, or for `millis`.
    pub(super) fn run(&mut self, millis: u64) -> Vec<String> {
        let end = self.now + Duration::from_millis(millis);
        while let Some(connection) = &mut self.connection
            && let Some(deadline) = connection.deadline().filter(|&deadline| deadline <= end)
        {
            self.now = self.now.max(deadline);
            connection.handle_timeout(self.now, &mut self.buffers);
            let output = self.output();
            if !output.is_empty() {
                return output;
            }
        }
        self.now = end;
        Vec::new()
    }

    /// The host stays silent for `millis`.
    #[track_caller]
    pub(super) fn wait(&mut self, millis: u64) {
        assert_eq!(self.run(millis), [""; 0]);
    }

    /// The host stays silent for `millis`, and then sends `pdus`.
    #[track_caller]
    pub(super) fn after(&mut self, millis: u64, pdus: &[&str]) {
        let start = self.now;
        assert_eq!(self.run(millis + 1), pdus);
        assert_eq!((self.now - start).as_millis(), millis.into());
    }

    /// How the flow ended, and how many SDUs it left undelivered.
    pub(super) fn ended(&self) -> Option<(Ending, u32)> {
        self.events.iter().find_map(|event| match *event {
            Event::Ended { ending, undelivered } => Some((ending, undelivered)),
            _ => None,
        })
    }

    /// The SDUs and bytes that were acknowledged so far.
    pub(super) fn acknowledged(&self) -> (u32, u32) {
        self.events.iter().fold((0, 0), |sum, event| match *event {
            Event::Acknowledged { sdus, bytes } => (sum.0 + sdus, sum.1 + bytes),
            _ => sum,
        })
    }

    pub(super) fn counted(&self, name: &str) -> u64 {
        self.totals[Connection::COUNTERS.iter().position(|counter| counter.0 == name).unwrap()]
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
        self.reading = true;
        self.abort();
        self.wait(3 * self.settings.delta_t().as_millis() as u64);
        assert!(self.connection.is_none(), "the flow never finished");
        assert_eq!(self.held_bytes(), 0);
    }
}
