//! A model peer: one flow of any protocol, with its own address and memory.

use std::sync::Arc;
use std::time::Duration;

use tpgate_transport::{
    Buffers, Cause, Ending, Event, FlowName, Instant, Ports, Protocol, Refusal, Stranger,
};

use crate::host::Network;
use crate::party::{Party, Reader};
use crate::scenario::{GATEWAY, peer_address};
use crate::{End, Role, Script};

const MEMORY: usize = 256 << 20;
/// Unacknowledged bytes at which it stops queueing SDUs, beyond what fills the path.
const SEND_AHEAD: usize = 256 << 10;

pub(crate) struct Peer<'a, P: Protocol> {
    pub(crate) party: Party<'a>,
    /// The transport ports, from its own side.
    pub(crate) ports: Ports,
    number: usize,
    settings: Arc<P::Settings>,
    flow: Option<P>,
    buffers: Buffers,
    reader: Reader,
    may_send: bool,
    unacknowledged: usize,
    /// When the script's silence ends, once it has begun.
    resumes_at: Option<Duration>,
    /// When it next has work.
    pub(crate) deadline: Option<Duration>,
    scratch: Vec<u8>,
}

impl<'a, P: Protocol> Peer<'a, P> {
    pub(crate) fn new(number: usize, script: &'a Script, settings: Arc<P::Settings>) -> Self {
        let port = peer_address(number).port();
        Self {
            party: Party::new(number, Role::Peer, script),
            ports: Ports { local: port, peer: port },
            number,
            settings,
            flow: None,
            buffers: Buffers::new(MEMORY),
            reader: Reader::new(script.peer_pace),
            may_send: false,
            unacknowledged: 0,
            resumes_at: None,
            deadline: (script.opener == Role::Peer).then_some(script.start),
            scratch: Vec::new(),
        }
    }

    pub(crate) fn receive(&mut self, bytes: &[u8], net: &mut Network) {
        let (now, mut intact) = (Instant::ZERO + net.now, [false]);
        P::verify(&[bytes], &mut intact);
        let Ok(packet) = P::parse(&self.settings, bytes, intact[0]) else { return };
        self.scratch.clear();
        match (&mut self.flow, P::stranger(&packet)) {
            (Some(flow), _) => drop(flow.handle_packet(&packet, now, &mut self.buffers)),
            (None, Stranger::Opens) if self.party.side.end == End::Unaware => {
                let flow = P::accept(self.settings.clone(), &packet, net.rng.u64(..), now);
                self.flow.insert(flow).accept_data(&packet, now, &mut self.buffers).ok();
                self.ports = P::name(&packet).ports();
                self.party.begin();
            }
            (None, Stranger::Opens) => P::refuse(&packet, Refusal::Full, &mut self.scratch),
            (None, Stranger::Mistaken) => P::disown(&packet, &mut self.scratch),
            (None, _) => {}
        }
        if !self.scratch.is_empty() {
            net.uplink.send(self.number, &self.scratch, net.now);
        }
        self.wake(net.now);
    }

    pub(crate) fn wake(&mut self, now: Duration) {
        self.deadline = self.flow.as_ref().map(|_| now).or(self.deadline);
    }

    /// To be called at its deadline.
    pub(crate) fn act(&mut self, net: &mut Network) {
        let now = Instant::ZERO + net.now;
        let mut flow = self.flow.take().unwrap_or_else(|| {
            self.party.begin();
            let name = P::name_for(
                &self.settings,
                self.ports,
                peer_address(self.number).ip(),
                GATEWAY.ip(),
            );
            P::connect(self.settings.clone(), name, net.rng.u64(..), now)
        });
        if flow.deadline().is_some_and(|deadline| deadline <= now) {
            flow.handle_timeout(now, &mut self.buffers);
        }
        self.take_events(&mut flow);
        self.read(&mut flow, net.now);
        self.time_silence(net.now);
        self.write(&mut flow);
        self.scratch.clear();
        while flow.poll_transmit(now, &mut self.buffers, &mut self.scratch).is_some() {
            net.uplink.send(self.number, &self.scratch, net.now);
            self.scratch.clear();
        }
        let has_news = self.take_events(&mut flow);

        let has_unread = flow.next_sdu(&self.buffers).is_some();
        let timer = flow.deadline().map(|deadline| deadline - Instant::ZERO);
        let read = self.reader.deadline(net.now).filter(|_| has_unread);
        let resume = self.resumes_at.filter(|&at| at > net.now && self.may_send);
        self.deadline =
            [timer, read, resume, has_news.then_some(net.now)].into_iter().flatten().min();
        if has_news || has_unread || !flow.is_finished() {
            self.flow = Some(flow);
        } else {
            let memory = self.buffers.inbound_bytes() + self.buffers.outbound_bytes();
            assert_eq!(memory, 0, "peer {} keeps buffers", self.number);
        }
    }

    /// Returns whether there were any.
    fn take_events(&mut self, flow: &mut P) -> bool {
        self.party.side.abandoned.extend(std::iter::from_fn(|| flow.take_abandoned()));
        let mut any = false;
        while let Some(event) = flow.poll_event() {
            any = true;
            match event {
                Event::Opened => {
                    self.may_send = true;
                    self.party.has_bounds &= !flow.is_stream();
                }
                Event::Acknowledged { sdus, bytes } => {
                    self.party.side.confirmed += sdus as usize;
                    self.unacknowledged -= bytes as usize;
                }
                Event::Ended { ending, .. } => {
                    self.may_send = false;
                    self.party.side.end = match ending {
                        Ending::Closed | Ending::PeerClosed => End::Clean,
                        ending => End::Failed(format!("{ending:?}")),
                    };
                }
                _ => {}
            }
        }
        any
    }

    fn read(&mut self, flow: &mut P, now: Duration) {
        loop {
            while let Some(gap) = flow.take_gap(&mut self.buffers) {
                self.party.skip(gap);
            }
            if flow.next_sdu(&self.buffers).is_none() || !self.reader.takes_turn(now) {
                break;
            }
            self.scratch.clear();
            let continues = flow.sdu_continues(&self.buffers);
            flow.read_sdu(&mut self.buffers, &mut self.scratch);
            self.party.receive_part(&self.scratch, continues, now);
        }
    }

    fn time_silence(&mut self, now: Duration) {
        let side = &self.party.side;
        if let Some(silence) = self.party.script.silence
            && side.confirmed >= silence.up
            && side.received >= silence.down
        {
            self.party.has_resumed = now >= *self.resumes_at.get_or_insert(now + silence.length);
        }
    }

    fn write(&mut self, flow: &mut P) {
        while self.may_send
            && self.unacknowledged < SEND_AHEAD + flow.send_pipe()
            && let Some(sdu) = self.party.next_sdu()
        {
            flow.send(&sdu, &mut self.buffers).expect("the script fits the gateway's limits");
            self.unacknowledged += sdu.len();
            self.party.sent += 1;
        }
        let follows = flow.peer_finished() && self.party.unsent() == 0;
        if self.may_send && (follows || self.party.wants_to_close()) {
            self.may_send = false;
            flow.close(Cause::Normal);
        }
    }
}
