//! A model peer: one flow of any protocol, with its own address and memory.

use std::sync::Arc;
use std::time::Duration;

use tpgate_transport::{
    Buffers, Cause, Ending, Event, FlowName, Instant, Ports, Protocol, Refusal, Stranger,
};

use crate::application::{Application, Reader};
use crate::carrier::TpktCarrier;
use crate::host::Network;
use crate::scenario::{GATEWAY, peer_address};
use crate::tcp::{Socket, Tcp};
use crate::{End, Role, Script};

const MEMORY: usize = 256 << 20;
/// Unacknowledged bytes at which it stops queueing SDUs, beyond what fills the path.
const SEND_AHEAD: usize = 256 << 10;

pub(crate) struct Peer<'a, P: Protocol> {
    pub(crate) application: Application<'a>,
    /// The transport ports, from its own side.
    pub(crate) ports: Ports,
    number: usize,
    settings: Arc<P::Settings>,
    flow: Option<P>,
    /// Without it, packets are datagrams.
    carrier: Option<TpktCarrier<'a>>,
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
    pub(crate) fn new(
        number: usize,
        script: &'a Script,
        settings: Arc<P::Settings>,
        uses_tpkt: bool,
    ) -> Self {
        let port = peer_address(number).port();
        Self {
            application: Application::new(number, Role::Peer, script),
            ports: Ports { local: port, peer: port },
            number,
            settings,
            flow: None,
            carrier: uses_tpkt.then(|| TpktCarrier::new(&script.cuts)),
            buffers: Buffers::new(MEMORY),
            reader: Reader::new(script.peer_pace),
            may_send: false,
            unacknowledged: 0,
            resumes_at: None,
            deadline: (script.opener == Role::Peer).then_some(script.start),
            scratch: Vec::new(),
        }
    }

    /// Takes a TCP connection from the gateway.
    pub(crate) fn answer(&mut self, socket: Socket, now: Duration) {
        self.lose_network(false, now);
        self.carrier.as_mut().expect("the carrier is TPKT").attach(socket);
    }

    pub(crate) fn cuts(&self) -> usize {
        self.carrier
            .as_ref()
            .map_or(0, |carrier| self.application.script.cuts.len() - carrier.cuts.len())
    }

    /// Returns whether anything happened on its TCP connection.
    pub(crate) fn serve_carrier(&mut self, net: &mut Network) -> bool {
        let Some(carrier) = &mut self.carrier else { return false };
        let moved = carrier.transfer(&mut net.rng);
        let flow = self.flow.as_mut().and_then(P::assigned);
        if flow.is_none_or(|flow| flow.takes_input())
            && let Some(packet) = carrier.next_packet()
        {
            self.receive(&packet, net);
        } else if let Some(clean) = carrier.take_end(net.now) {
            self.lose_network(clean, net.now);
        } else {
            return moved;
        }
        true
    }

    fn lose_network(&mut self, clean: bool, now: Duration) {
        if let Some(flow) = self.flow.as_mut().and_then(P::assigned)
            && flow.network().is_some()
        {
            flow.lose_network(clean, Instant::ZERO + now, &mut self.buffers);
            self.wake(now);
        }
    }

    /// Connects if the flow needs that, or else says when it will.
    fn call(&mut self, flow: &mut P, net: &mut Network) -> Option<Duration> {
        let (carrier, flow) =
            (self.carrier.as_mut()?, flow.assigned().filter(|it| it.wants_network())?);
        if carrier.ready_at > net.now {
            return Some(carrier.ready_at);
        }
        let socket = Tcp::connect(&mut net.rng);
        net.calls.push((self.number, socket.clone()));
        carrier.attach(socket);
        flow.assign(carrier.number, Instant::ZERO + net.now);
        None
    }

    fn emit(&mut self, net: &mut Network) {
        match &mut self.carrier {
            Some(carrier) => carrier.send(&self.scratch),
            None => net.uplink.send(self.number, &self.scratch, net.now),
        }
        self.scratch.clear();
    }

    pub(crate) fn receive(&mut self, mut rest: &[u8], net: &mut Network) {
        while !rest.is_empty() {
            let bytes;
            (bytes, rest) = rest.split_at(P::separate(rest));
            self.receive_one(bytes, net);
        }
    }

    /// Whether the packet is for its flow, which it may move to the present TCP connection.
    fn belongs(&mut self, packet: &P::Packet<'_>, now: Instant) -> bool {
        let (Some(flow), Some(carrier)) = (&mut self.flow, &self.carrier) else { return true };
        let follows = flow.follows(packet);
        let Some(flow) = flow.assigned().filter(|it| it.network() != Some(carrier.number)) else {
            return true;
        };
        if follows {
            flow.assign(carrier.number, now);
        }
        follows
    }

    fn receive_one(&mut self, bytes: &[u8], net: &mut Network) {
        let (now, mut intact) = (Instant::ZERO + net.now, [false]);
        P::verify(&[bytes], &mut intact);
        let Ok(packet) = P::parse(&self.settings, bytes, intact[0]) else { return };
        self.scratch.clear();
        let belongs = self.belongs(&packet, now);
        match (self.flow.as_mut().filter(|_| belongs), P::stranger(&packet)) {
            (Some(flow), _) => drop(flow.handle_packet(&packet, now, &mut self.buffers)),
            (None, Stranger::Opens) if self.application.side.end == End::Unaware => {
                let flow = P::accept(self.settings.clone(), &packet, net.rng.u64(..), now);
                self.flow.insert(flow).accept_data(&packet, now, &mut self.buffers).ok();
                if let Some(flow) = self.flow.as_mut().and_then(P::assigned) {
                    flow.set_reference(self.ports.local);
                    flow.assign(self.carrier.as_ref().map_or(0, |carrier| carrier.number), now);
                }
                self.ports = P::name(&packet).ports();
                self.application.begin();
            }
            (None, Stranger::Opens) => P::refuse(&packet, Refusal::Full, &mut self.scratch),
            (None, Stranger::Mistaken) => P::disown(&packet, &mut self.scratch),
            (None, _) => {}
        }
        if !self.scratch.is_empty() {
            self.emit(net);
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
            self.application.begin();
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
        let call = self.call(&mut flow, net);
        self.scratch.clear();
        while flow.poll_transmit(now, &mut self.buffers, &mut self.scratch).is_some() {
            self.emit(net);
        }
        if let Some((carrier, flow)) = self.carrier.as_mut().zip(flow.assigned())
            && flow.is_done_with_network()
            && flow.network() == Some(carrier.number)
        {
            carrier.finish();
        }
        let has_events = self.take_events(&mut flow);

        let has_unread = flow.next_sdu(&self.buffers).is_some();
        let timer = flow.deadline().map(|deadline| deadline - Instant::ZERO);
        let read = self.reader.deadline(net.now).filter(|_| has_unread);
        let resume = self.resumes_at.filter(|&at| at > net.now && self.may_send);
        self.deadline =
            [timer, read, resume, call, has_events.then_some(net.now)].into_iter().flatten().min();
        if has_events || has_unread || !flow.is_finished() {
            self.flow = Some(flow);
        } else {
            self.deadline = None;
            let memory = self.buffers.inbound_bytes() + self.buffers.outbound_bytes();
            assert_eq!(memory, 0, "peer {} keeps buffers", self.number);
        }
    }

    /// Returns whether there were any.
    fn take_events(&mut self, flow: &mut P) -> bool {
        self.application.side.abandoned.extend(std::iter::from_fn(|| flow.take_abandoned()));
        let mut any = false;
        while let Some(event) = flow.poll_event() {
            any = true;
            match event {
                Event::Opened => {
                    self.may_send = true;
                    self.application.keeps_boundaries &= !flow.is_stream();
                }
                Event::Acknowledged { sdus, bytes } => {
                    self.application.side.confirmed += sdus as usize;
                    self.unacknowledged -= bytes as usize;
                }
                Event::Ended { ending, .. } => {
                    self.may_send = false;
                    self.application.side.end = match ending {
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
                self.application.skip(gap);
            }
            if flow.next_sdu(&self.buffers).is_none() || !self.reader.takes_turn(now) {
                break;
            }
            self.scratch.clear();
            let continues = flow.sdu_continues(&self.buffers);
            flow.read_sdu(&mut self.buffers, &mut self.scratch);
            self.application.receive_part(&self.scratch, continues, now);
        }
    }

    fn time_silence(&mut self, now: Duration) {
        let side = &self.application.side;
        if let Some(silence) = self.application.script.silence
            && side.confirmed >= silence.up
            && side.received >= silence.down
        {
            self.application.has_resumed =
                now >= *self.resumes_at.get_or_insert(now + silence.length);
        }
    }

    fn write(&mut self, flow: &mut P) {
        while self.may_send
            && self.unacknowledged < SEND_AHEAD + flow.send_pipe()
            && let Some(sdu) = self.application.next_sdu()
        {
            flow.send(&sdu, &mut self.buffers).expect("the script fits the gateway's limits");
            self.unacknowledged += sdu.len();
            self.application.sent += 1;
        }
        let follows = flow.peer_finished() && self.application.unsent() == 0;
        if self.may_send && (follows || self.application.wants_to_close()) {
            self.may_send = false;
            flow.close(Cause::Normal);
        }
    }
}
