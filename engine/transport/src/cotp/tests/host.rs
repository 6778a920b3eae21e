//! One connection with the least of a carrier around it, for packet scripts and simulations.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use super::notation::{nsdu, show};
use crate::cotp::{Class, Connection, Name, Settings, reject};
use crate::{
    Assigned, Buffers, Cause, DropReason, Ending, Event, Flow, FlowName, Instant, Ports, Protocol,
    Stranger,
};

/// A script's connection is `000a`, and its peer's `000b`.
pub(super) const REFERENCE: u16 = 0x0A;
/// What our CC of class 4 has after its size.
pub(super) const CLASS_4_OPTIONS: &str = "c60101 85020000 ck";

pub(super) const MEMORY: usize = 8 << 20;

pub(super) fn name(local: u16, peer: u16) -> Name {
    let address = IpAddr::from(Ipv4Addr::LOCALHOST);
    Name::new(Ports { local, peer }, address, address)
}

/// Proposes `class`, accepts what the carrier allows, gives a credit of 4 and holds no AK back.
pub(super) fn settings(class: u8) -> Settings {
    let base = match class {
        4 => Settings::connectionless(),
        _ => Settings { classes: Class::ALL.into(), ..Settings::connection_oriented() },
    };
    Settings {
        preferred_class: Class::from_number(class).unwrap(),
        extended_format: false,
        tpdu_size: 128,
        credit: 4,
        ack_delay: Duration::ZERO,
        ..base
    }
}

pub(super) struct Host {
    pub(super) settings: Arc<Settings>,
    pub(super) connection: Option<Connection>,
    pub(super) buffers: Buffers,
    pub(super) now: Instant,
    pub(super) reference: u16,
    /// Where input arrives.
    pub(super) network: u32,
    pub(super) reading: bool,
    pub(super) confirming: bool,
    pub(super) events: Vec<Event>,
    /// An expedited one starts with `!`.
    pub(super) sdus: Vec<String>,
    /// CRs that asked for a second connection.
    pub(super) other_requests: u32,
    answers: Vec<Vec<u8>>,
}

impl Host {
    pub(super) fn listening(settings: Settings) -> Self {
        Self {
            settings: Arc::new(settings),
            connection: None,
            buffers: Buffers::new(MEMORY),
            now: Instant::ZERO + Duration::from_secs(1),
            reference: REFERENCE,
            network: 1,
            reading: true,
            confirming: false,
            events: Vec::new(),
            sdus: Vec::new(),
            other_requests: 0,
            answers: Vec::new(),
        }
    }

    pub(super) fn connecting(settings: Settings) -> Self {
        let mut host = Self::listening(settings);
        let mut connection =
            Connection::connect(host.settings.clone(), name(REFERENCE, 0), 0, host.now);
        connection.assign(host.network, host.now);
        host.connection = Some(connection);
        host
    }

    /// A responder in the normal format, to which the peer has given a credit of 3.
    pub(super) fn open(class: u8) -> Self {
        Self::listening(settings(class)).opened(class)
    }

    pub(super) fn opened(self, class: u8) -> Self {
        self.opened_by(match class {
            0 => &["e0 0000 000b 00"],
            1 => &["e0 0000 000b 10", "6f 000a 00"],
            2 => &["e3 0000 000b 20"],
            3 => &["e3 0000 000b 30", "63 000a 00"],
            _ => &["e3 0000 000b 40 ck", "63 000a 00 ck"],
        })
    }

    pub(super) fn opened_by(mut self, script: &[&str]) -> Self {
        self.output();
        for text in script {
            self.receive(text).unwrap();
            self.output();
        }
        assert_eq!(std::mem::take(&mut self.events), [Event::Opened]);
        self
    }

    pub(super) fn flow(&mut self) -> &mut Connection {
        self.connection.as_mut().unwrap()
    }

    pub(super) fn receive(&mut self, text: &str) -> Result<(), DropReason> {
        self.deliver(&nsdu(text))
    }

    /// Returns the first TPDU's error.
    pub(super) fn deliver(&mut self, mut nsdu: &[u8]) -> Result<(), DropReason> {
        let mut result = Ok(());
        while !nsdu.is_empty() {
            let (tpdu, mut answer);
            ((tpdu, nsdu), answer) = (nsdu.split_at(Connection::separate(nsdu)), Vec::new());
            result = result.and(self.dispatch(tpdu, &mut answer));
            self.answers.extend((!answer.is_empty()).then_some(answer));
        }
        result
    }

    fn dispatch(&mut self, bytes: &[u8], answer: &mut Vec<u8>) -> Result<(), DropReason> {
        let tpdu = Connection::parse(&self.settings, bytes, true).inspect_err(|_| {
            if !self.settings.connectionless {
                reject(bytes, answer);
            }
        })?;
        if let Some(flow) = &mut self.connection {
            let (named, is_here) = (Connection::name(&tpdu), flow.network() == Some(self.network));
            let is_named = named == name(self.reference, 77) || Some(named) == flow.alias();
            if (is_here && flow.is_alone())
                || (is_named && !flow.yield_to(&tpdu) && (is_here || flow.follows(&tpdu)))
            {
                if !is_here {
                    flow.assign(self.network, self.now);
                }
                return flow.handle_packet(&tpdu, self.now, &mut self.buffers);
            }
        }
        match Connection::stranger(&tpdu) {
            Stranger::Opens if self.connection.is_some() => self.other_requests += 1,
            Stranger::Opens => {
                let mut flow = Connection::accept(self.settings.clone(), &tpdu, 0, self.now);
                if self.confirming {
                    flow.require_confirmation();
                }
                flow.set_reference(self.reference);
                flow.assign(self.network, self.now);
                self.connection = Some(flow);
                return Ok(());
            }
            Stranger::Refused(refusal) => Connection::refuse(&tpdu, refusal, answer),
            Stranger::Mistaken => Connection::disown(&tpdu, answer),
            Stranger::Ignored => {}
        }
        Err(DropReason::NoFlow)
    }

    /// One turn in the order that `Protocol` gives, and another while the deadline has passed.
    pub(super) fn output(&mut self) -> Vec<Vec<u8>> {
        let mut sent = std::mem::take(&mut self.answers);
        for turn in 0.. {
            let Some(flow) = &mut self.connection else { break };
            self.events.extend(std::iter::from_fn(|| flow.poll_event()));
            while let Some(len) = flow.next_sdu(&self.buffers).filter(|_| self.reading) {
                let mut sdu = if flow.next_is_expedited() { vec![b'!'] } else { Vec::new() };
                let start = sdu.len();
                flow.read_sdu(&mut self.buffers, &mut sdu);
                assert_eq!(sdu.len(), start + len);
                self.sdus.push(String::from_utf8_lossy(&sdu).into());
            }
            let mut out = Vec::new();
            while flow.poll_transmit(self.now, &mut self.buffers, &mut out).is_some() {
                assert!(!out.is_empty() && sent.len() < 5000);
                // A flow that has not heard of a cut writes into the old network connection.
                let nsdu = std::mem::take(&mut out);
                sent.extend((flow.network() == Some(self.network)).then_some(nsdu));
            }
            assert!(out.is_empty() && turn < 5, "the connection never comes to rest");
            if flow.is_finished() && flow.next_sdu(&self.buffers).is_none() {
                self.connection = None;
            } else if flow.deadline().is_some_and(|deadline| deadline <= self.now) {
                flow.handle_timeout(self.now, &mut self.buffers);
            } else {
                break;
            }
        }
        sent
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.connection.as_ref()?.deadline()
    }

    /// Lets time pass, and returns what was sent meanwhile.
    pub(super) fn run(&mut self, millis: u64) -> Vec<Vec<u8>> {
        let (end, mut sent) = (self.now + Duration::from_millis(millis), self.output());
        while let Some(deadline) = self.deadline().filter(|&deadline| deadline <= end) {
            self.now = deadline;
            sent.extend(self.output());
        }
        self.now = end;
        sent
    }

    #[track_caller]
    pub(super) fn after(&mut self, millis: u64, expected: &[&str]) {
        let sent: Vec<_> = self.run(millis).iter().map(|bytes| show(bytes)).collect();
        assert_eq!(sent, expected.iter().map(|text| show(&nsdu(text))).collect::<Vec<_>>());
    }

    #[track_caller]
    pub(super) fn sends(&mut self, expected: &[&str]) {
        self.after(0, expected);
    }

    #[track_caller]
    pub(super) fn on(&mut self, text: &str, expected: &[&str]) {
        assert_eq!(self.receive(text), Ok(()));
        self.sends(expected);
    }

    #[track_caller]
    pub(super) fn drops(&mut self, text: &str, why: DropReason, expected: &[&str]) {
        assert_eq!(self.receive(text), Err(why));
        self.sends(expected);
    }

    /// Queues an SDU, which is expedited if it starts with `!`.
    pub(super) fn queue(&mut self, sdu: &str) -> Result<(), crate::SendError> {
        let flow = self.connection.as_mut().unwrap();
        match sdu.strip_prefix('!') {
            Some(sdu) => flow.send_expedited(sdu.as_bytes(), &mut self.buffers),
            None => flow.send(sdu.as_bytes(), &mut self.buffers),
        }
    }

    #[track_caller]
    pub(super) fn write(&mut self, sdu: &str, expected: &[&str]) {
        self.queue(sdu).unwrap();
        self.sends(expected);
    }

    pub(super) fn abort(&mut self, cause: Cause) {
        self.connection.as_mut().unwrap().abort(cause, &mut self.buffers);
    }

    /// Further input comes on a new network connection.
    pub(super) fn lose_network(&mut self, clean: bool) {
        if let Some(flow) = &mut self.connection {
            flow.lose_network(clean, self.now, &mut self.buffers);
        }
        self.network += 1;
    }

    pub(super) fn reassign(&mut self) {
        let flow = self.connection.as_mut().unwrap();
        assert!(flow.wants_network());
        flow.assign(self.network, self.now);
    }

    pub(super) fn ending(&self) -> Option<Ending> {
        self.events.iter().find_map(|event| match event {
            Event::Ended { ending, .. } => Some(*ending),
            _ => None,
        })
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.buffers.inbound_bytes() + self.buffers.outbound_bytes()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if !std::thread::panicking() && self.connection.is_none() {
            assert_eq!(self.held_bytes(), 0, "a finished connection has kept buffers");
        }
    }
}
