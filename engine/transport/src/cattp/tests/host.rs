//! One CAT_TP entity with a clock, driven as a shard drives it. The script is its peer.

use std::sync::Arc;
use std::time::Duration;

use super::notation::{PORTS, SIZE, decode, encode};
use crate::cattp::{Connection, Settings};
use crate::{
    Buffers, Cause, DropReason, Ending, Event, Flow, Instant, Protocol, Refusal, SendError,
    Stranger,
};

/// Acknowledges at once, has no keep-alive or idle timeout, and times out after 1, 2, 4, 4... s.
pub(super) fn settings() -> Settings {
    Settings {
        window: 5,
        max_pdu: SIZE,
        max_sdu: SIZE,
        min_timeout: Duration::from_secs(1),
        max_timeout: Duration::from_secs(4),
        ack_delay: Duration::ZERO,
        keepalive: None,
        idle_timeout: None,
        ..Settings::default()
    }
}

/// When it is dropped, it checks that its connection leaves no buffer and no timer behind.
pub(super) struct Host {
    settings: Arc<Settings>,
    pub(super) connection: Option<Connection>,
    pub(super) buffers: Buffers,
    pub(super) now: Instant,
    /// The initial sequence number of the next connection.
    pub(super) initial: u16,
    pub(super) refusal: Option<Refusal>,
    /// Whether the upper layer takes SDUs as they come.
    pub(super) reading: bool,
    pub(super) sdus: Vec<String>,
    pub(super) events: Vec<Event>,
    sent: Vec<String>,
}

impl Host {
    /// LISTEN, to answer with number 200.
    pub(super) fn listening(settings: Settings) -> Self {
        Self {
            settings: Arc::new(settings),
            connection: None,
            buffers: Buffers::new(1 << 30),
            now: Instant::ZERO,
            initial: 200,
            refusal: None,
            reading: true,
            sdus: Vec::new(),
            events: Vec::new(),
            sent: Vec::new(),
        }
    }

    /// SYN-SENT, with the SYN still to be expected.
    pub(super) fn connecting(settings: Settings, initial: u16) -> Self {
        let mut host = Self::listening(settings);
        host.connection =
            Some(Connection::connect(host.settings.clone(), PORTS, initial.into(), host.now));
        host
    }

    /// OPEN. Its next number is 201, and the peer's is 101. Both windows are 5.
    pub(super) fn open() -> Self {
        Self::open_with(settings())
    }

    pub(super) fn open_with(settings: Settings) -> Self {
        Self::listening(settings).opened_by("SYN 100", "ACK 101 200/5")
    }

    pub(super) fn opened_by(mut self, syn: &str, ack: &str) -> Self {
        self.receive(syn).unwrap();
        assert_eq!(self.output().len(), 1);
        self.on(ack, &[]);
        assert_eq!(std::mem::take(&mut self.events), [Event::Opened]);
        self
    }

    pub(super) fn flow(&mut self) -> (&mut Connection, &mut Buffers) {
        (self.connection.as_mut().unwrap(), &mut self.buffers)
    }

    /// Takes a PDU and does not answer yet, as in the middle of a batch.
    pub(super) fn receive(&mut self, pdu: &str) -> Result<(), DropReason> {
        self.receive_bytes(&encode(pdu))
    }

    pub(super) fn receive_bytes(&mut self, datagram: &[u8]) -> Result<(), DropReason> {
        let mut intact = [false];
        Connection::verify(&[datagram], &mut intact);
        let pdu = Connection::parse(&self.settings, datagram, intact[0])?;
        if let Some(connection) = &mut self.connection {
            if !connection.yield_to(&pdu) {
                return connection.handle_packet(&pdu, self.now, &mut self.buffers);
            }
            self.serve();
            assert!(self.connection.is_none(), "a connection that gives way is finished");
        }
        let mut out = Vec::new();
        match (Connection::stranger(&pdu), self.refusal) {
            (Stranger::Opens, None) => {
                let (settings, entropy) = (self.settings.clone(), self.initial.into());
                self.connection = Some(Connection::accept(settings, &pdu, entropy, self.now));
                return Ok(());
            }
            (Stranger::Opens, Some(refusal)) | (Stranger::Refused(refusal), _) => {
                Connection::refuse(&pdu, refusal, &mut out);
            }
            (Stranger::Mistaken, _) => Connection::disown(&pdu, &mut out),
            (Stranger::Ignored, _) => return Err(DropReason::NoFlow),
        }
        self.sent.push(decode(&out));
        Ok(())
    }

    fn serve(&mut self) {
        let Some(connection) = &mut self.connection else { return };
        self.events.extend(std::iter::from_fn(|| connection.poll_event()));
        while (self.reading || connection.is_finished())
            && let Some(len) = connection.next_sdu(&self.buffers)
        {
            let mut sdu = Vec::new();
            connection.read_sdu(&mut self.buffers, &mut sdu);
            assert_eq!(sdu.len(), len);
            self.sdus.push(String::from_utf8(sdu).unwrap());
        }
        let mut out = Vec::new();
        while connection.poll_transmit(self.now, &mut self.buffers, &mut out).is_some() {
            self.sent.push(decode(&std::mem::take(&mut out)));
        }
        if connection.is_finished() && connection.next_sdu(&self.buffers).is_none() {
            assert_eq!(connection.deadline(), None);
            self.connection = None;
        } else if connection.is_finished() {
            self.serve();
        }
    }

    /// All that the host sends now.
    pub(super) fn output(&mut self) -> Vec<String> {
        self.serve();
        std::mem::take(&mut self.sent)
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

    pub(super) fn queue(&mut self, sdu: &str) -> Result<(), SendError> {
        let (connection, buffers) = self.flow();
        connection.send(sdu.as_bytes(), buffers)
    }

    /// The upper layer sends `sdu`.
    #[track_caller]
    pub(super) fn write(&mut self, sdu: &str, pdus: &[&str]) {
        assert_eq!(self.queue(sdu), Ok(()));
        self.expect(pdus);
    }

    #[track_caller]
    pub(super) fn close(&mut self, cause: Cause, pdus: &[&str]) {
        self.flow().0.close(cause);
        self.expect(pdus);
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

    /// How the connection ended, and how many SDUs it left undelivered.
    pub(super) fn ended(&self) -> Option<(Ending, u32)> {
        self.events.iter().find_map(|event| match *event {
            Event::Ended { ending, undelivered } => Some((ending, undelivered)),
            _ => None,
        })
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
        self.wait(self.settings.close_wait.as_millis() as u64);
        assert!(self.connection.is_none(), "the connection never finished");
        assert_eq!(self.held_bytes(), 0);
    }
}
